"""`Stacking`: competing risks or multi-state data as ordinary stratified survival data.

The likelihood of a Markov model is a product over its transitions, each of which is a survival likelihood of the rows
in the state that it leaves (Andersen, Borgan, Gill and Keiding 1993, VII.1). So each row is copied once for each
transition that it is at risk of, each transition gets its own strata, and each coefficient gets a column that is 0 in
the transitions that it does not act on. Any Cox-type fit of those rows is a fit of the whole model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.formula.design import check_rank
from hazardry.core.formula.expressions import Expression
from hazardry.core.formula.kinds import DRIFT
from hazardry.core.formula.parsing import Formula, Special
from hazardry.core.formula.specials import NO_CLUSTER, Clusters
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Surv
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import STOPS_AT, Transition
from hazardry.core.results.spells import SPELL
from hazardry.core.rows import FRAILTY, NODE, OWN, Rows
from hazardry.core.states.allotment import BASELINE, Allotment, Effect
from hazardry.core.states.sojourns import since_entering


class StackedRows(NamedTuple):
    """Copies of some rows, with the row and the transition that each stands for. They are sorted by those."""

    rows: Rows
    source: np.ndarray
    transition: np.ndarray


@dataclass(eq=False, repr=False, kw_only=True)
class StackedData(SurvivalData[Surv]):
    """Rows whose terms are given as objects. Their `formula` is only a description."""

    parsed: Formula
    own: np.ndarray | None
    """For a user's own model, each row's linear predictor in each draw. No rows are then merged."""

    def __post_init__(self) -> None:
        self._merges_rows = self.own is None
        super().__post_init__()
        if self.own is not None:
            self._extra[OWN] = self.own[np.argsort(self.row_of)]

    def _parsed(self) -> Formula:
        return self.parsed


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
    baselines
        Lists of transitions that share their strata. All but the first of a list get an effect for the difference.
    clock
        "forward", or "reset" for times that are measured from the entry to each state.

    Attributes
    ----------
    names : list
        Of the transitions: the causes, or text such as `ill -> dead`.
    moves : ndarray, shape (transitions, 2)
        The states that each leaves and enters.
    allotment : Allotment
        Which terms act on which transitions.
    timed : Transition
        The rows of the original frame, on the clock of the hazards.
    data : SurvivalData
        The stacked rows.
    source, transition : ndarray
        For each row of `data.frame`, the row of the original frame and the transition that it stands for.
    stratum : ndarray, shape (transitions, original strata)
        The stratum of `data`, or -1 if no row of that original stratum is at risk of the transition.
    transition_of_stratum : ndarray, shape (strata of `data`,)
        Of several that share it, the first.
    """

    def __init__(
        self,
        original: SurvivalData[Any],
        terms: Any = None,
        shared: Any = None,
        center: bool = True,
        baselines: Any = None,
        clock: str = "forward",
    ) -> None:
        self._center = center
        self.original, self.outcome = original, Transition.of(original.outcome)
        self.moves, self.names = self.outcome.transitions, self.outcome.names
        if not len(self.moves):
            raise DataError("There are no events, so there is no transition to estimate. Check censored=.")
        self.dimension = "cause" if self.outcome.by_cause else "transition"
        self.allotment = Allotment(original, self.names, self.dimension, terms, shared, baselines)
        if baselines and isinstance(self.outcome, Recurrent):
            raise DataError("A recurrence and the terminal event cannot share a baseline. Drop shared_baseline=.")
        self.timed = since_entering(original) if clock == "reset" else self.outcome.take(original.row_of)

        self.source, self.transition = np.nonzero(self.outcome.at_risk(self.moves)[original.row_of])
        check_memory(
            "The rows of all transitions", 3 * len(self.source) * len(self.allotment.effects), "Use fewer terms."
        )
        is_used = np.zeros((len(self.moves), len(original.groups)), dtype=bool)
        is_used[self.transition, original.group[original.row_of[self.source]]] = True
        leader, is_own = self.allotment.leader, np.zeros_like(is_used)
        np.logical_or.at(is_own, leader, is_used)
        self.stratum = np.where(is_used, (np.cumsum(is_own).reshape(is_own.shape) - 1)[leader], -1)
        self.transition_of_stratum, self._group_of_stratum = np.nonzero(is_own)
        self._readers: list[tuple[Special, Effect]] = []
        self.data = self._stacked()

    @property
    def places(self) -> dict[str, dict[int, int]]:
        """For each transition by name, the column of `data` that holds each of its original columns."""
        effects = list(enumerate(self.allotment.effects))
        return {
            str(name): {e.key: k for k, e in effects if e.acts_on[q] and e.key != BASELINE}
            for q, name in enumerate(self.names)
        }

    def check_rank(self, wide: bool = False) -> None:
        """Refuse columns that have no effect to estimate in their transitions."""
        try:
            check_rank(self.data.x, self.data.terms, self.data.group, wide=wide)
        except DataError as error:
            raise DataError(f"{error} terms= says which terms each {self.dimension} has.") from None

    @property
    def shares_baselines(self) -> bool:
        return any(effect.key == BASELINE for effect in self.allotment.effects)

    def moving(self, rows: Rows) -> StackedRows:
        """As `rows`, for the transitions that change the state and do not leave any that a row `STOPS_AT`."""
        source, target = self.moves.T
        return self.rows(rows, (source != target) & (source != rows.extra.get(STOPS_AT, -1)))

    def rows(self, rows: Rows, is_wanted: np.ndarray | bool = True) -> StackedRows:
        """Rows of the original kind as rows of `data`: one for each transition that their stratum has."""
        source, transition = np.nonzero((self.stratum.T[rows.group] >= 0) & is_wanted)
        copies = rows.take(source)
        extra = {key: copies.extra[key] for key in (SPELL, NODE) if key in copies.extra}
        if FRAILTY in copies.extra:
            extra[FRAILTY] = self._recoded(FRAILTY, copies)
        if OWN in copies.extra:
            extra[OWN] = copies.extra[OWN][np.arange(len(source)), :, transition]
        for special, effect in self._readers:
            codes = [self._recoded(effect.key, copies)] if special.slopes else []
            extra[special.name] = np.hstack([*codes, self._values(special, effect, copies, transition)])
        stacked = Rows(self._design(copies, transition), self.stratum[transition, copies.group], copies.labels, extra)
        return StackedRows(stacked, source, transition)

    def at_start(self) -> tuple[np.ndarray, np.ndarray]:
        """The original rows at risk at their stratum's first transition, and their weight by stratum and state."""
        data, outcome = self.original, self.outcome
        is_there = outcome.at_first_move(data.group, data.follow_up)
        rows = np.flatnonzero(is_there & (outcome.state >= 0) & (outcome.state < outcome.n_transient))
        counts = np.zeros((len(data.follow_up), len(outcome.states)))
        np.add.at(counts, (data.group[rows], outcome.state[rows]), data.own_weights[rows])
        return rows, counts

    def _stacked(self) -> SurvivalData[Surv]:
        original, transition, effects = self.original, self.transition, self.allotment.effects
        merged = original.row_of[self.source]
        outcome, rows = self.timed.take(self.source), original.fitted_rows.take(merged)
        columns: dict[str, Any] = {"(entry)": outcome.entry} if np.isfinite(outcome.entry).all() else {}
        columns |= {"(exit)": outcome.exit, "(event)": self.outcome.makes(self.moves)[merged, transition]}
        arguments = [_column(name) for name in columns]
        columns |= dict(zip([effect.name for effect in effects], self._design(rows, transition).T, strict=True))
        strata = [
            ", ".join(filter(None, [str(self.names[q]), original.group_name(int(g))]))
            for q, g in zip(self.transition_of_stratum, self._group_of_stratum, strict=True)
        ]
        columns[self.dimension] = pd.Categorical.from_codes(self.stratum[transition, rows.group], pd.Index(strata))
        columns["(weights)"] = original.row_weights[self.source]
        if original.cluster_column is not None:
            columns["(frailty)"] = original.clusters[original.cluster[merged]]
        plain = Formula.of_columns([effect.name for effect in effects])
        specials = list(self._copies(plain, columns, rows))
        stacked = StackedData(
            formula=f"{original.formula}, by {self.dimension}",
            parsed=replace(
                plain,
                outcome="Surv",
                arguments=arguments,
                intercept=True,
                strata=[_column(self.dimension)],
                specials=specials,
            ),
            own=rows.extra[OWN][np.arange(len(merged)), :, transition] if OWN in rows.extra else None,
            frame=pd.DataFrame(columns, original.frame.index[self.source]),
            right_side="relative",
            weights_column="(weights)",
            cluster_column=original.cluster_column and "(frailty)",
            merge_times=False,
            n_dropped=0,
            is_sampled=original.is_sampled,
        )
        stacked.time_name = original.time_name
        return stacked

    def _copies(self, plain: Formula, columns: dict[str, Any], rows: Rows) -> Iterator[Special]:
        """A copy of each special term for each of its effects. The columns that they read are added."""
        placeholders = {expression.name: key for key, expression in plain.factors.items()}
        for special in self.original.specials:
            for effect in self.allotment.effects_of(special.name) if special.factor else ():
                name, key = f"{special.kind}({effect.name})", placeholders[effect.name]
                yield replace(special, name=name, expressions=[plain.factors[key]], factor=key, copy_of=special.name)
        reading = {one.name: one for one in self.original.specials if one.reads_numbers or one.slopes}
        for effect in self.allotment.shared_out(list(reading)):
            special = reading[effect.key]
            if self.shares_baselines and not special.slopes and special.kind not in ("offset", DRIFT):
                raise DataError(f"shared_baseline= cannot be combined with {special.name}. Write it as bs() or cr().")
            values = self._values(special, effect, rows, self.transition)
            if special.slopes:
                reader = self._reader(effect.key)
                by, codes = ":".join(reader.labels).replace("`", "'"), rows.extra[effect.key][:, 0].astype(np.int64)
                names = [f"{effect.name}: ({slope})".replace("`", "'") for slope in reader.slopes]
                columns[by] = pd.Categorical.from_codes(codes, pd.Index(reader.names))
                label = f"(0 + {' + '.join(f'`{name}`' for name in names)} {'|' if special.correlated else '||'} {by})"
                copy = replace(special, name=label, expressions=[_column(by)], slopes=Formula.of_columns(names))
            else:
                label = f"{special.kind}({effect.name}: {special.expressions[0].name})"
                names = [label.replace("`", "'")]
                copy = replace(special, name=label, expressions=[_column(names[0])])
            columns |= dict(zip(names, values.T, strict=True))
            self._readers.append((copy, effect))
            acts_in = effect.acts_on[self.transition_of_stratum]
            yield replace(copy, acts_in=acts_in, copy_for=effect.name, copy_of=special.name)

    def _design(self, rows: Rows, transition: np.ndarray) -> np.ndarray:
        x = np.zeros((len(transition), len(self.allotment.effects)))
        for j, (_, column, acts_on) in enumerate(self.allotment.effects):
            x[:, j] = acts_on[transition]
            if column != BASELINE:  # centred as the leader is, so that baselines are compared at covariates of 0
                mean = self._center * self.original.x_mean[column] * acts_on[self.allotment.leader[transition]]
                x[:, j] = x[:, j] * rows.x[:, column] - mean + 0.0
        return x

    def _values(self, special: Special, effect: Effect, rows: Rows, transition: np.ndarray) -> np.ndarray:
        """The numbers that a copy reads. An offset and the slopes of a random effect are centred here, as x is."""
        values, acts = rows.extra[effect.key], effect.acts_on[transition, None]
        if special.slopes:
            is_slope = np.array(self._reader(effect.key).slopes) != "Intercept"
            mean = np.average(self.original.fitted_rows.extra[effect.key][:, 1:], 0, self.original.weights)
            return (values[:, 1:] - mean * is_slope * (not is_slope.all())) * acts
        if special.kind == "offset":
            return (values - self._center * self.original.readers[effect.key].average) * acts
        return values * acts if special.kind == DRIFT else values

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


def _column(name: str) -> Expression:
    return Expression(f"`{name}`")
