"""`Stacking`: competing risks or multi-state data as ordinary stratified survival data.

The likelihood of a Markov model is a product over its transitions, each of which is a survival likelihood of the rows
in the state that it leaves (Andersen, Borgan, Gill and Keiding 1993, VII.1). So each row is copied once for each
transition that it is at risk of, each transition gets its own strata, and each coefficient gets a column that is 0 in
the transitions that it does not act on. Any Cox-type fit of those rows is a fit of the whole model.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import Rows, SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.formula.design import check_rank
from hazardry.core.limits import MAX_TERMS, check_count, check_memory
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.results.spells import SPELL
from hazardry.core.states.transition import Transition


class Effect(NamedTuple):
    """A column of the stacked design: a `column` of the formula's, in the transitions that it `acts_on`."""

    name: str
    column: int
    acts_on: np.ndarray


class StackedRows(NamedTuple):
    """Copies of some rows, with the row and the transition that each stands for. They are sorted by those."""

    rows: Rows
    source: np.ndarray
    transition: np.ndarray


class Stacking:
    """The rows of a `Competing` or `Transition` outcome, stacked by transition.

    Parameters
    ----------
    terms
        For some transitions by name, the terms that they have. The others have all.
    shared
        The terms that have one coefficient in all their transitions; or for each, the transitions that share one.

    Attributes
    ----------
    names : list
        Of the transitions: the causes, or text such as `ill -> dead`.
    moves : ndarray, shape (transitions, 2)
        The states that each leaves and enters.
    effects : list of Effect
    data : SurvivalData
        The stacked rows. Their covariates are measured from the mean of the original rows.
    source, transition : ndarray
        For each row of `data.frame`, the row of the original frame and the transition that it stands for.
    stratum : ndarray, shape (transitions, original strata)
        The stratum of `data`, or -1 if no row of that original stratum is at risk of the transition.
    """

    def __init__(self, original: SurvivalData[Any], terms: Any = None, shared: Any = None) -> None:
        self.original, self.outcome = original, Transition.of(original.outcome)
        self.moves, states = self.outcome.transitions, self.outcome.states
        if not len(self.moves):
            raise DataError("There are no events, so there is no transition to estimate. Check censored=.")
        is_competing = isinstance(original.outcome, Competing)
        self.dimension = "cause" if is_competing else "transition"
        self.names = [states[b] if is_competing else f"{states[a]} -> {states[b]}" for a, b in self.moves]
        self._offsets = [special.name for special in original.specials if special.kind == "offset"]
        self._has = self._terms_by_transition(terms)
        self.effects = self._effects(shared)
        check_count("coefficients", len(self.effects), MAX_TERMS, "Give some transitions fewer with terms=.")

        at_risk = self.outcome.state[original.row_of, None] == self.moves[:, 0]
        self.source, self.transition = np.nonzero(at_risk)
        check_memory("The rows of all transitions", 3 * len(self.source) * len(self.effects), "Use fewer terms.")
        is_used = np.zeros((len(self.moves), len(original.groups)), dtype=bool)
        is_used[self.transition, original.group[original.row_of[self.source]]] = True
        self.stratum = np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1)
        self.data = self._stacked()

    def check_rank(self, wide: bool = False) -> None:
        """Refuse columns that have no effect to estimate in their transitions."""
        try:
            check_rank(self.data.x, self.data.terms, self.data.group, wide=wide)
        except DataError as error:
            raise DataError(f"{error} terms= says which terms each {self.dimension} has.") from None

    def rows(self, rows: Rows) -> StackedRows:
        """Rows of the original kind as rows of `data`: one for each transition that their stratum has."""
        source, transition = np.nonzero(self.stratum.T[rows.group] >= 0)
        copies = rows.take(source)
        extra = {SPELL: copies.extra[SPELL]} if SPELL in copies.extra else {}
        if self._offsets:
            extra["offset((offset))"] = self._offset(copies, transition)[:, None]
        stacked = Rows(self._design(copies, transition), self.stratum[transition, copies.group], copies.labels, extra)
        return StackedRows(stacked, source, transition)

    def _design(self, rows: Rows, transition: np.ndarray) -> np.ndarray:
        x = np.zeros((len(transition), len(self.effects)))
        for j, (_, column, acts_on) in enumerate(self.effects):
            x[:, j] = np.where(acts_on[transition], rows.x[:, column] - self.original.x_mean[column], 0.0)
        return x

    def _offset(self, rows: Rows, transition: np.ndarray) -> np.ndarray:
        return np.sum([self._has[name][transition] * rows.extra[name][:, 0] for name in self._offsets], axis=0)

    def _stacked(self) -> SurvivalData[Surv]:
        original, transition = self.original, self.transition
        merged = original.row_of[self.source]
        outcome, rows = self.outcome.take(merged), original.fitted_rows.take(merged)
        strata = [
            ", ".join(filter(None, [str(self.names[q]), original.group_name(g)]))
            for q, g in np.argwhere(self.stratum >= 0)
        ]
        columns: dict[str, Any] = {"(entry)": outcome.entry} if np.isfinite(outcome.entry).all() else {}
        columns |= {"(exit)": outcome.exit, "(event)": outcome.next_state == self.moves[transition, 1]}
        left = ", ".join(f"`{name}`" for name in columns)
        right = [*(f"`{effect.name}`" for effect in self.effects), f"strata({self.dimension})"]
        columns |= dict(zip([effect.name for effect in self.effects], self._design(rows, transition).T, strict=True))
        columns[self.dimension] = pd.Categorical.from_codes(self.stratum[transition, rows.group], pd.Index(strata))
        columns["(weights)"] = original.row_weights[self.source]
        if self._offsets:
            columns["(offset)"] = self._offset(rows, transition)
            right.append("offset(`(offset)`)")
        stacked: SurvivalData[Surv] = SurvivalData(
            formula=f"Surv({left}) ~ {' + '.join(right)}",
            frame=pd.DataFrame(columns, original.frame.index[self.source]),
            right_side="relative",
            weights_column="(weights)",
            cluster_column=None,
            merge_times=False,
            n_dropped=0,
            format_1=False,
            is_sampled=original.is_sampled,
        )
        stacked.time_name = original.time_name
        return stacked

    def _terms_by_transition(self, terms: Any) -> dict[Any, np.ndarray]:
        """For each column by its number, and each special term by its name, the transitions that have it."""
        if terms is not None and not isinstance(terms, Mapping):
            raise DataError(f"terms= is a dict such as {{{self.names[0]!r}: ['age']}}, not {terms!r}.")
        keys = [*range(len(self.original.terms)), *self._offsets]
        has = {key: np.ones(len(self.moves), dtype=bool) for key in keys}
        for name, own in (terms or {}).items():
            transition, kept = self._find(name), [key for term in _listed(own) for key in self._keys(term)]
            for key in keys:
                has[key][transition] = key in kept
        return has

    def _effects(self, shared: Any) -> list[Effect]:
        """In the order of their first transition, and then of their column."""
        partners = {column: np.zeros(len(self.moves), dtype=bool) for column in range(len(self.original.terms))}
        for term, names in (shared if isinstance(shared, Mapping) else dict.fromkeys(_listed(shared))).items():
            for column in set(self._keys(term)) & set(partners):
                chosen = self._has[column] if names is None else [self._find(name) for name in _listed(names)]
                partners[column][chosen] = True
                if lacking := self._named(partners[column] & ~self._has[column]):
                    raise DataError(f"shared= gives {term!r} to {lacking}, from which terms= leaves it out.")
        effects = []
        for transition, alone in enumerate(np.eye(len(self.moves), dtype=bool)):
            for column, term in enumerate(self.original.terms):
                acts_on = partners[column] if partners[column][transition] else alone
                if self._has[column][transition] and acts_on.argmax() == transition:
                    effects.append(Effect(f"{self._named(acts_on)}: {term}".replace("`", "'"), column, acts_on))
        return effects

    def _named(self, chosen: np.ndarray) -> str:
        return ", ".join(str(self.names[transition]) for transition in np.flatnonzero(chosen))

    def _find(self, name: Any) -> int:
        spellings = ["".join(str(own).split()) for own in self.names]
        if (spelling := "".join(str(name).split())) not in spellings:
            raise DataError(f"{name!r} is no {self.dimension} of these data. They have {listing(self.names, 20)}.")
        return spellings.index(spelling)

    def _keys(self, term: Any) -> list[Any]:
        """The columns of a term, or its name if it is a special one."""
        keys: list[Any] = [term] if term in self._offsets else self.original.columns_of(str(term))
        if not keys:
            known = listing([*self.original.terms, *self._offsets], 20)
            raise DataError(f"{term!r} is no term of the formula, whose columns are {known or 'none'}.")
        return keys


def _listed(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]
