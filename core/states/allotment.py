"""Which terms act on which transitions, and which transitions share a coefficient: `terms=` and `shared=`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.kinds import DRIFT
from hazardry.core.limits import MAX_TERMS, check_count
from hazardry.core.rows import CLUSTER

BASELINE = "(baseline)"
"""The key of the effect by which a transition's hazard differs from one whose baseline it shares."""


class Effect(NamedTuple):
    """A column by its number, or a special term by its name, with the transitions in which it has one coefficient."""

    name: str
    key: Any
    acts_on: np.ndarray


class Allotment:
    """The terms of a formula, shared out among transitions.

    Attributes
    ----------
    has : dict
        For each column and special term, whether each transition has it.
    effects : list of Effect
        Of the plain columns, in the order of their first transition and then of their column; and any of baselines.
    leader : ndarray
        For each transition, the one whose baseline it has.
    """

    def __init__(
        self, data: SurvivalData[Any], names: list[Any], dimension: str, terms: Any, shared: Any, baselines: Any
    ) -> None:
        self._data, self._names, self._dimension = data, names, dimension
        self._specials = {_squeezed(special.name): special for special in data.specials if special.kind != CLUSTER}
        keys = [*range(len(data.terms)), *(special.name for special in self._specials.values())]
        if terms is not None and not isinstance(terms, Mapping):
            raise DataError(f"terms= is a dict such as {{{names[0]!r}: ['age']}}, not {terms!r}.")
        self.has = {key: np.ones(len(names), dtype=bool) for key in keys}
        for name, own in (terms or {}).items():
            transition, kept = self.find(name), [key for term in _listed(own) for key in self._keys(term)]
            for key in keys:
                self.has[key][transition] = key in kept or key == DRIFT

        self._partners = {key: np.zeros(len(names), dtype=bool) for key in keys}
        for term, chosen in (shared if isinstance(shared, Mapping) else dict.fromkeys(_listed(shared))).items():
            for key in self._keys(term):
                self._partners[key][
                    self.has[key] if chosen is None else [self.find(one) for one in _listed(chosen)]
                ] = True
                if lacking := self._named(self._partners[key] & ~self.has[key]):
                    raise DataError(f"shared= gives {term!r} to {lacking}, from which terms= leaves it out.")
        self.effects = [
            effect._replace(name=f"{effect.name}: {data.terms[effect.key]}".replace("`", "'"))
            for effect in self.shared_out(keys[: len(data.terms)])
        ]
        self.leader, each = self._leaders(baselines), np.arange(len(names))
        self.effects += [Effect(f"{names[q]}: {BASELINE}", BASELINE, each == q) for q in each[self.leader != each]]
        check_count("coefficients", len(self.effects), MAX_TERMS, "Give some transitions fewer with terms=.")

    def find(self, name: Any) -> int:
        """The number of a transition. Spaces do not count."""
        spellings = [_squeezed(own) for own in self._names]
        if _squeezed(name) not in spellings:
            raise DataError(f"{name!r} is no {self._dimension} of these data. They have {listing(self._names, 20)}.")
        return spellings.index(_squeezed(name))

    def effects_of(self, term: str) -> list[Effect]:
        """The plain effects of a term in all its transitions or, if it is written `transition: term`, in one."""
        chosen = np.ones(len(self._names), dtype=bool)
        for transition, name in enumerate(self._names):
            if _squeezed(term).startswith(f"{_squeezed(name)}:") and not self._data.columns_of(term):
                chosen, term = (
                    np.arange(len(chosen)) == transition,
                    term.split(":", 1 + str(name).count(":"))[-1].strip(),
                )
                break
        keys = self._keys(term)
        chosen &= self.has[keys[0]]
        return [effect for effect in self.effects if effect.key in keys and (effect.acts_on & chosen).any()]

    def shared_out(self, keys: list[Any]) -> list[Effect]:
        """The effects of some columns or special terms, named after their transitions."""
        effects = []
        for transition, alone in enumerate(np.eye(len(self._names), dtype=bool)):
            for key in keys:
                acts_on = self._partners[key] if self._partners[key][transition] else alone
                if self.has[key][transition] and acts_on.argmax() == transition:
                    effects.append(
                        Effect("all" if acts_on.sum() == len(acts_on) > 1 else self._named(acts_on), key, acts_on)
                    )
        return effects

    def _leaders(self, baselines: Any) -> np.ndarray:
        leader, taken = np.arange(len(self._names)), set[int]()
        for names in _listed(baselines):
            own = [self.find(name) for name in _listed(names)]
            if len(set(own)) < 2 or taken & set(own):
                raise DataError(
                    f"shared_baseline= is a list of separate lists of {self._dimension}s, with two or more in each, "
                    f"such as {[self._names[:2]]!r}; not {baselines!r}."
                )
            leader[own], taken = own[0], taken | set(own)
        return leader

    def _named(self, chosen: np.ndarray) -> str:
        return ", ".join(str(self._names[transition]) for transition in np.flatnonzero(chosen))

    def _keys(self, term: Any) -> list[Any]:
        """The columns of a term. A special term has its name first, and then any plain columns that come with it."""
        if special := self._specials.get(_squeezed(term)):
            return [special.name, *(self._data.columns_of(special.expressions[0].name) if special.factor else [])]
        if not (columns := self._data.columns_of(str(term))):
            known = listing([*self._data.terms, *(special.name for special in self._specials.values())], 20)
            raise DataError(f"{term!r} is no term of the formula, which has {known or 'none'}.")
        return columns


def _listed(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]


def _squeezed(name: Any) -> str:
    return "".join(str(name).split())
