"""`Stacking`: competing risks or multi-state data as ordinary stratified survival data.

The likelihood of a Markov model is a product over its transitions, each of which is a survival likelihood of the rows
in the state that it leaves (Andersen, Borgan, Gill and Keiding 1993, VII.1). So each row is copied once for each
transition that it is at risk of, each transition gets its own strata, and each coefficient gets a column that is 0 in
the transitions that it does not act on. Any Cox-type fit of those rows is a fit of the whole model.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import FRAILTY, Rows, SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.formula.design import check_rank
from hazardry.core.formula.parsing import Special
from hazardry.core.formula.specials import NO_CLUSTER, Clusters
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.results.spells import SPELL
from hazardry.core.states.allotment import Allotment, Effect
from hazardry.core.states.transition import Transition
from hazardry.core.subjects.rows import NODE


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
    center
        Whether covariates and offsets are measured from their mean in the original rows, and not from 0.

    Attributes
    ----------
    names : list
        Of the transitions: the causes, or text such as `ill -> dead`.
    moves : ndarray, shape (transitions, 2)
        The states that each leaves and enters.
    allotment : Allotment
        Which terms act on which transitions.
    data : SurvivalData
        The stacked rows.
    source, transition : ndarray
        For each row of `data.frame`, the row of the original frame and the transition that it stands for.
    stratum : ndarray, shape (transitions, original strata)
        The stratum of `data`, or -1 if no row of that original stratum is at risk of the transition.
    transition_of_stratum : ndarray, shape (strata of `data`,)
    """

    def __init__(self, original: SurvivalData[Any], terms: Any = None, shared: Any = None, center: bool = True) -> None:
        self._center = center
        self.original, self.outcome = original, Transition.of(original.outcome)
        self.moves, states = self.outcome.transitions, self.outcome.states
        if not len(self.moves):
            raise DataError("There are no events, so there is no transition to estimate. Check censored=.")
        is_competing = isinstance(original.outcome, Competing)
        self.dimension = "cause" if is_competing else "transition"
        self.names = [states[b] if is_competing else f"{states[a]} -> {states[b]}" for a, b in self.moves]
        self.allotment = Allotment(original, self.names, self.dimension, terms, shared)

        at_risk = self.outcome.state[original.row_of, None] == self.moves[:, 0]
        self.source, self.transition = np.nonzero(at_risk)
        check_memory(
            "The rows of all transitions", 3 * len(self.source) * len(self.allotment.effects), "Use fewer terms."
        )
        is_used = np.zeros((len(self.moves), len(original.groups)), dtype=bool)
        is_used[self.transition, original.group[original.row_of[self.source]]] = True
        self.stratum = np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1)
        self.transition_of_stratum = np.nonzero(is_used)[0]
        self.data = self._stacked()

    @property
    def places(self) -> dict[str, dict[int, int]]:
        """For each transition by name, the column of `data` that holds each of its original columns."""
        effects = list(enumerate(self.allotment.effects))
        return {str(name): {e.key: k for k, e in effects if e.acts_on[q]} for q, name in enumerate(self.names)}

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
        extra = {key: copies.extra[key] for key in (SPELL, NODE) if key in copies.extra}
        if FRAILTY in copies.extra:
            extra[FRAILTY] = self._recoded(FRAILTY, copies)
        for special in self.data.specials:
            if special.kind == "offset":
                extra[special.name] = self._offset(copies, transition)[:, None]
        random = [special.name for special in self.data.specials if special.kind == "random"]
        for name, effect in zip(random, self.allotment.random_effects, strict=True):
            extra[name] = np.hstack([self._recoded(effect.key, copies), self._slopes(effect, copies, transition)])
        stacked = Rows(self._design(copies, transition), self.stratum[transition, copies.group], copies.labels, extra)
        return StackedRows(stacked, source, transition)

    def at_start(self) -> tuple[np.ndarray, np.ndarray]:
        """The original rows at risk at their stratum's first transition, and their weight by stratum and state."""
        data, outcome = self.original, self.outcome
        first = data.follow_up.copy()
        np.minimum.at(first, data.group[outcome.is_event], outcome.exit[outcome.is_event])
        rows = np.flatnonzero((outcome.entry < first[data.group]) & (first[data.group] <= outcome.exit))
        counts = np.zeros((len(first), len(outcome.states)))
        np.add.at(counts, (data.group[rows], outcome.state[rows]), data.weights[rows])
        return rows, counts

    def _stacked(self) -> SurvivalData[Surv]:
        original, transition, effects = self.original, self.transition, self.allotment.effects
        merged = original.row_of[self.source]
        outcome, rows = self.outcome.take(merged), original.fitted_rows.take(merged)
        columns: dict[str, Any] = {"(entry)": outcome.entry} if np.isfinite(outcome.entry).all() else {}
        columns |= {"(exit)": outcome.exit, "(event)": outcome.next_state == self.moves[transition, 1]}
        left = ", ".join(f"`{name}`" for name in columns)
        columns |= dict(zip([effect.name for effect in effects], self._design(rows, transition).T, strict=True))
        strata = [
            ", ".join(filter(None, [str(self.names[q]), original.group_name(g)]))
            for q, g in np.argwhere(self.stratum >= 0)
        ]
        columns[self.dimension] = pd.Categorical.from_codes(self.stratum[transition, rows.group], pd.Index(strata))
        columns["(weights)"] = original.row_weights[self.source]
        if original.cluster_column is not None:
            columns["(frailty)"] = original.clusters[original.cluster[merged]]
        right = [*(f"`{effect.name}`" for effect in effects), *self._specials(columns, rows)]
        stacked: SurvivalData[Surv] = SurvivalData(
            formula=f"Surv({left}) ~ {' + '.join([*right, f'strata({self.dimension})'])}",
            frame=pd.DataFrame(columns, original.frame.index[self.source]),
            right_side="relative",
            weights_column="(weights)",
            cluster_column=original.cluster_column and "(frailty)",
            merge_times=False,
            n_dropped=0,
            format_1=False,
            format_3=original.format_3,
            is_sampled=original.is_sampled,
        )
        stacked.time_name = original.time_name
        return stacked

    def _specials(self, columns: dict[str, Any], rows: Rows) -> Iterator[str]:
        """The text of each special term of the stacked formula. The columns that they read are added."""
        if self._of_kind("offset"):
            columns["(offset)"] = self._offset(rows, self.transition)
            yield "offset(`(offset)`)"
        for special in self._of_kind("s", "tv"):
            options = "".join(f", {name}={value.text}" for name, value in special.options.items())
            for effect in self.allotment.effects_of(special.name):
                yield f"{special.kind}(`{effect.name}`{options})"
        correlated = {special.name: special.correlated for special in self._of_kind("random")}
        for effect in self.allotment.random_effects:
            reader = self._reader(effect.key)
            by, codes = ":".join(reader.labels).replace("`", "'"), rows.extra[effect.key][:, 0].astype(np.int64)
            columns[by] = pd.Categorical.from_codes(codes, pd.Index(reader.names))
            slopes = [f"{effect.name}: ({slope})".replace("`", "'") for slope in reader.slopes]
            columns |= dict(zip(slopes, self._slopes(effect, rows, self.transition).T, strict=True))
            written, bar = " + ".join(f"`{slope}`" for slope in slopes), "|" if correlated[effect.key] else "||"
            yield f"(0 + {written} {bar} `{by}`)"

    def _design(self, rows: Rows, transition: np.ndarray) -> np.ndarray:
        x = np.zeros((len(transition), len(self.allotment.effects)))
        for j, (_, column, acts_on) in enumerate(self.allotment.effects):
            x[:, j] = np.where(
                acts_on[transition], rows.x[:, column] - self._center * self.original.x_mean[column], 0.0
            )
        return x

    def _offset(self, rows: Rows, transition: np.ndarray) -> np.ndarray:
        names, readers = [special.name for special in self._of_kind("offset")], self.original.readers
        parts = [
            self.allotment.has[name][transition] * (rows.extra[name] - self._center * readers[name].average)[:, 0]
            for name in names
        ]
        return np.sum(parts, axis=0)

    def _slopes(self, effect: Effect, rows: Rows, transition: np.ndarray) -> np.ndarray:
        """The covariates of a random effect. Beside an intercept they are centred, as they are for a single event."""
        is_slope = np.array(self._reader(effect.key).slopes) != "Intercept"
        mean = np.average(self.original.fitted_rows.extra[effect.key][:, 1:], 0, self.original.weights)
        return (rows.extra[effect.key][:, 1:] - mean * is_slope * (not is_slope.all())) * effect.acts_on[
            transition, None
        ]

    def _recoded(self, key: str, rows: Rows) -> np.ndarray:
        """The clusters' codes in `data`. One that is at risk of no transition is not there, and so is a new one."""
        fitted = np.unique(self.original.fitted_rows.extra[key][self.original.row_of[self.source], 0])
        codes = rows.extra[key][:, :1]
        unfitted = np.where(codes < 0, codes, NO_CLUSTER - 1 - codes)
        return np.where(np.isin(codes, fitted), np.searchsorted(fitted, codes), unfitted)

    def _reader(self, name: str) -> Clusters:
        reader = self.original.readers[name]
        assert isinstance(reader, Clusters)
        return reader

    def _of_kind(self, *kinds: str) -> list[Special]:
        return [special for special in self.original.specials if special.kind in kinds]
