"""A formula and a table turned into checked, sorted arrays: the input of every model and baseline."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from hazardry.core import outcomes
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.errors import AssumptionWarning, DataError, refuse_rows, warn
from hazardry.core.formats.conventions import Conventions
from hazardry.core.formula.design import Design, Groups, check_rank, per_row
from hazardry.core.formula.doubts import check_group_count, review
from hazardry.core.formula.expressions import tokenize
from hazardry.core.formula.kinds import RANDOM, predictor_kinds
from hazardry.core.formula.parsing import Formula, parse_formula
from hazardry.core.formula.ranges import Ranges
from hazardry.core.formula.shorthand import spelt_out, subtracted
from hazardry.core.formula.specials import NO_CLUSTER, Clusters, Reader, reader
from hazardry.core.lifetimes.modifiers import Modifiers
from hazardry.core.lifetimes.mortality import BACKGROUND, Keys, Mortality, require_fixed_keys
from hazardry.core.limits import MAX_ROWS, check_count
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.admission import (
    check_formula,
    check_outcome_is_no_covariate,
    check_specials,
    checked_weights,
    complete_rows,
)
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import ENTRY_STATE, EntryStates, Transition, warn_of_recurrences
from hazardry.core.outcomes.visits import IntervalCompeting, Panel
from hazardry.core.rows import CLUSTER, FRAILTY, Rows
from hazardry.core.subjects.schema import Schema, column_named
from hazardry.core.subjects.subjects import Subjects
from hazardry.core.subjects.succession import Succession, entry_of
from hazardry.core.tables import as_frame, find_column, select_columns, with_column
from hazardry.core.terms import flexible  # noqa: F401  (its classes make their calls known to formulas)
from hazardry.core.times import snap_times

OutcomeT = TypeVar("OutcomeT", bound=Outcome, covariant=True)
RightSide = Literal["groups", "relative", "intercept"]
OUTCOMES: dict[str, type[Outcome]] = {
    kind.__name__: kind for kind in (outcomes.Surv, outcomes.Competing, outcomes.Interval, outcomes.DoubleInterval)
} | {kind.__name__: kind for kind in (Transition, Recurrent, Panel, IntervalCompeting)}
NEW_CLUSTER = "(new cluster)"
"""The label of the cluster of subjects whose table does not give one."""
_RELABELLING = ("subject", "groups", "weights")


@record("data")
@dataclass(eq=False, repr=False)
class SurvivalData(Generic[OutcomeT]):
    """The rows of an analysis. Build it with `prepare`.

    The fields are what the user gave. The attributes below follow from them. In those, identical rows are
    merged into one with their summed weight, and rows are sorted by group, outcome and covariates. So
    neither the order of the rows nor the choice between weights and repeats can change any result.

    Attributes
    ----------
    outcome : Outcome
    x : ndarray, shape (rows, terms)
    terms : list of str
    logistic : ndarray of bool, shape (terms,)
        The terms written inside `logistic()`.
    specials : list of Special
        The terms that are no plain columns. `fitted_rows.extra` has what they read.
    readers : dict
        What read that, by the same names.
    weights : ndarray, shape (rows,)
        Whole numbers, as floats.
    spell_weights : ndarray, shape (rows,)
        The same, but a row that only goes on with its subject's last counts for nothing. Means and scales of the
        covariates use these, so that they do not depend on how the follow-up was cut.
    follows, is_followed : ndarray of bool, shape (rows,)
        Whether a row starts where its subject's last one ends, and whether it ends where the next starts.
    group : ndarray of int, shape (rows,)
        Each row's stratum or group, an index into `groups`.
    groups : DataFrame
        The labels of each group. Without strata or groups it has one row and no columns.
    cluster, clusters : ndarray
        Each row's index into the labels of the clusters; all 0 without `cluster_column`.
    row_of : ndarray of int, shape (len(frame),)
        For each of the user's rows, the merged row that holds it.
    labels : ndarray, shape (rows,)
        For each merged row, the index label of one of the user's rows, for messages.
    """

    formula: str
    frame: pd.DataFrame
    right_side: RightSide
    weights_column: str | None
    cluster_column: str | None
    merge_times: bool
    n_dropped: int
    is_sampled: bool = False
    """Whether the weights are sampling weights. Then no rows are merged, and each counts as one subject."""
    id_column: str | None = None
    kept_apart: str | None = None
    """A column that the estimator reads for itself, so that rows which differ in it are not merged."""
    modifiers: Modifiers | None = None
    conventions: Conventions = field(default_factory=Conventions)

    _merges_rows = True
    source: ClassVar[Any] = None
    """The table as it was given, for columns that the model does not use. A saved or pickled copy has None."""

    def __post_init__(self) -> None:
        parsed, frame = self._parsed(), self.frame
        given = None if self.weights_column is None else self.row_weights
        frequencies = None if self.is_sampled else given
        outcome: Any = OUTCOMES[parsed.outcome].read(parsed, frame, self.merge_times)
        self._schema = Schema.of(
            parsed, outcome, self.merge_times, self.id_column, self.cluster_column, self.weights_column, self.is_sampled
        )
        if self.modifiers:
            self._schema = self._schema.reading(self.modifiers.columns)
        follows, is_followed, repeats = self._links(outcome)
        if repeats.any():
            frequencies = ~repeats * (1.0 if frequencies is None else frequencies)
        grouping = parsed.strata
        if self.right_side == "groups":
            grouping, parsed.factors, parsed.terms = [*parsed.factors.values(), *grouping], {}, []
        self._design = self.conventions.design(parsed, frame, frequencies, self.right_side == "intercept")
        self._groups = Groups(grouping, frame)
        self._covariates = [c for factor in parsed.factors.values() for c in factor.columns]
        self.specials = parsed.specials
        readers = {CLUSTER if s.kind == CLUSTER else s.name: reader(s, frame, frequencies) for s in parsed.specials}
        self.readers: dict[str, Reader] = {name: one for name, one in readers.items() if one}
        if self.modifiers:
            self.readers |= self.modifiers.readers(frame, frequencies)
        cluster, self.clusters = np.zeros(len(frame), dtype=np.int64), np.zeros(1)
        if self.cluster_column is not None:
            self.clusters, cluster = np.unique(np.asarray(frame[self.cluster_column]), return_inverse=True)

        x = self._design.matrix
        extra = [column for one in self.readers.values() for column in one.values.T]
        extra += [follows, is_followed] * bool(follows.any())
        extra += [] if self.kept_apart is None else [pd.factorize(frame[self.kept_apart], sort=True)[0]]
        extra += [self.row_weights, np.arange(len(frame))] * (self.is_sampled or not self._merges_rows)
        first, self.row_of = _merge_rows([self._groups.codes, *outcome.arrays().values(), cluster, *x.T, *extra])
        self._extra = {name: one.values[first] for name, one in self.readers.items()}
        self.outcome: OutcomeT = outcome.take(first)
        self.x, self.terms, self.logistic = x[first], self._design.terms, self._design.logistic
        self.references = self._design.references
        self.weights = np.bincount(self.row_of, weights=given).astype(float)
        self.spell_weights = np.bincount(self.row_of, self.row_weights * ~repeats)
        self.follows, self.is_followed = follows[first], is_followed[first]
        self.group, self.groups = self._groups.codes[first], self._groups.labels
        self.cluster = cluster[first]
        self.labels = frame.index.to_numpy()[first]
        self.time_name = parsed.arguments[-2].name if isinstance(outcome, outcomes.Surv) else "time"

    def _parsed(self) -> Formula:
        return self.conventions.parse(self.formula)

    def _links(self, outcome: Outcome) -> tuple[np.ndarray, ...]:
        """For the user's rows: `follows`, `is_followed`, and whether each only goes on with the one before."""
        if not self.conventions.joins_spells or (labels := self.identifiers) is None:
            return (np.zeros(len(self.frame), dtype=bool),) * 3
        self._schema.check(outcome, labels, self.row_weights, self.frame.index)
        rows = Succession.of(outcome, pd.factorize(labels)[0])
        others = [name for name in self._schema.optional if name != self.cluster_column]
        repeats = rows.repeats(outcome, self.frame[[*self._schema.covariates, *others]])
        return tuple(map(rows.unsorted, (rows.follows, np.roll(rows.follows, -1), repeats)))

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be given another outcome, so it reads its subjects anew."""
        return {name: value for name, value in vars(self).items() if name not in ("subjects", "source")}

    @property
    def whole(self) -> "SurvivalData[OutcomeT]":
        """The same merged rows, with a frame that has any historical rows too, after the study's own."""
        return self

    @property
    def own_weights(self) -> np.ndarray:
        """`weights`, with 0 for any historical rows."""
        return self.weights

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of the study's own rows and events."""
        return self.n_subjects, self.n_events

    @property
    def own_variables(self) -> list[str]:
        """The variables of a user's own model that a summary shows."""
        return []

    @property
    def identifiers(self) -> pd.Series | None:
        """The subject of each of the user's rows, if that is stated."""
        identifier = self._schema.id
        return None if identifier is None else per_row(identifier, self.frame, None).rename(identifier.name)

    @property
    def schema(self) -> Schema:
        """How these rows, and any others, are read as subjects."""
        return replace(self._schema, like=self.outcome)

    @cached_property
    def subjects(self) -> Subjects:
        """The fitted subjects."""
        return self.schema.subjects(self.frame, self.outcome.take(self.row_of), self.row_weights, self.identifiers)

    def subjects_of(self, table: Any, name: str = "data", **options: Any) -> Subjects:
        """The subjects of a table, or by default the fitted ones. `options` are those of `Schema.read`."""
        if table is None and not options.get("unread") and all(options.get(key) is None for key in _RELABELLING):
            return self.subjects
        table = self.frame if table is None else as_frame(table, name)
        if options.get("weights") is None and self.weights_column == "(weights)" and "(weights)" not in table:
            if self._is_fitted(table):
                options["weights"] = self.row_weights
            else:
                message = (
                    f"The fit's weights were given as numbers and not as a column, so the rows of {name} have none."
                )
                warn(AssumptionWarning, f"{message} Give theirs as weights=, which may be all 1.")
        return self.schema.read(table, name=name, **options)

    def _is_fitted(self, table: pd.DataFrame) -> bool:
        names, available = self.frame.columns.drop("(weights)"), [str(name) for name in table]
        is_alike = len(table) == len(self.frame) and all(find_column(available, name) for name in names)
        return is_alike and select_columns(table, names).equals(self.frame[names])

    def __repr__(self) -> str:
        parts = [f"{count:,} {what}" for count, what in zip(self.counts, ("rows", "events"), strict=True)]
        if self.id_column is not None:
            parts.insert(0, f"{self.subjects.size:,} subjects")
        if len(self.groups) > 1:
            parts.append(f"{len(self.groups)} {'groups' if self.right_side == 'groups' else 'strata'}")
        if self.n_dropped:
            parts.append(f"{self.n_dropped:,} incomplete rows left out")
        return f"{self.formula} ({', '.join(parts)})"

    @property
    def n_subjects(self) -> int:
        """The number of rows, each counted as often as its weight says."""
        return len(self.weights) if self.is_sampled else int(self.weights.sum())

    @property
    def n_events(self) -> int:
        """The number of events, likewise."""
        return int((self.outcome.is_event if self.is_sampled else self.weights[self.outcome.is_event]).sum())

    @property
    def left_side(self) -> str:
        """The outcome as it was written."""
        return self.formula[: next(t.start for t in tokenize(self.formula) if t[:2] == ("symbol", "~"))].strip()

    @property
    def row_weights(self) -> np.ndarray:
        """The weight of each of the user's rows."""
        column = self.weights_column
        return np.ones(len(self.frame)) if column is None else self.frame[column].to_numpy(dtype=float)

    @property
    def row_options(self) -> dict[str, Any]:
        """The arguments that make another estimator read these rows alike."""
        weights = {"sampling_weights" if self.is_sampled else "weights": self.weights_column}
        return {"id": self.id_column, **weights, "merge_times": self.merge_times}

    @property
    def used_columns(self) -> list[Any]:
        """The columns on which a prediction depends."""
        return list(self.rows(self.frame.head(1)).labels)

    @property
    def entry(self) -> np.ndarray:
        """Each fitted row's entry, which is minus infinity unless it is delayed."""
        return entry_of(self.outcome)

    @cached_property
    def x_mean(self) -> np.ndarray:
        """The average subject."""
        return self.spell_weights @ self.x / self.spell_weights.sum()

    @cached_property
    def x_spread(self) -> np.ndarray:
        """Each column's standard deviation."""
        return np.sqrt(self.spell_weights @ (self.x - self.x_mean) ** 2 / self.spell_weights.sum())

    @cached_property
    def follow_up(self) -> np.ndarray:
        """For each group, the last time that its rows say anything about."""
        last = np.zeros(len(self.groups))
        np.maximum.at(last, self.group, self.outcome.last_seen)
        return last

    @cached_property
    def observed_times(self) -> np.ndarray:
        """The distinct times in the outcome, sorted."""
        return np.unique(self.outcome.times)

    def snap(self, times: np.ndarray) -> np.ndarray:
        """Times to look up, with those that are an observed time but for rounding error made equal to it."""
        return snap_times(times, self.observed_times) if self.merge_times else times

    @property
    def background(self) -> Mortality | None:
        """Any life table."""
        return self.modifiers.background if self.modifiers else None

    @property
    def is_net(self) -> bool:
        """Whether these are the rows of `for_net_survival`."""
        return self.background is not None and BACKGROUND not in self.readers

    def for_net_survival(self) -> Self:
        """The same rows, for which new ones need no keys of the life table."""
        assert self.modifiers
        view = copy.copy(self)
        view.readers = {name: one for name, one in self.readers.items() if name != BACKGROUND}
        needed = [*self._parsed().right_columns, *self.modifiers.cure_columns]
        view._schema = replace(self._schema, covariates=[name for name in self._schema.covariates if name in needed])
        return view

    def on_lattice(self, points: np.ndarray) -> Self:
        """The same rows, with times to look up matched to a lattice's `points` rather than to the rows' own."""
        view = copy.copy(self)
        view.observed_times = np.unique(points)
        view.follow_up = view.snap(self.follow_up)
        return view

    def group_name(self, group: int) -> str:
        """A group as text, such as `treatment=heavy`; empty if there is only the one."""
        return ", ".join(f"{name}={column.iloc[group]}" for name, column in self.groups.items())

    @property
    def fitted_rows(self) -> Rows:
        """The merged rows themselves."""
        extra = {} if self.cluster_column is None else {FRAILTY: self.cluster[:, None]}
        return Rows(self.x, self.group, pd.DataFrame(index=range(len(self.x))), self._extra | extra)

    def rows(self, newdata: Any = None) -> Rows:
        """The subjects in `newdata`; by default the average subject of the whole sample, in each group."""
        if isinstance(newdata, Rows):
            return newdata
        if newdata is None:
            n_groups, keys = len(self.groups), self.readers.get(BACKGROUND)
            typical = keys.typical if isinstance(keys, Keys) else {}
            x = np.tile(self.x_mean, (n_groups, 1))
            return Rows(
                x,
                np.arange(n_groups),
                self.groups.assign(**{name: value for name, value in typical.items() if name not in self.groups}),
                {name: np.tile(one.average, (n_groups, 1)) for name, one in self.readers.items()},
            )
        table, readers = as_frame(newdata, "newdata"), self.readers | self._frailty_reader
        readers |= self._state_reader(table)
        needed = self._covariates + self._groups.columns + [c for one in readers.values() for c in one.columns(table)]
        frame = select_columns(table, needed, "newdata")
        if len(frame) == 0:
            raise DataError("newdata has no rows. Give one row for each subject to predict for.")
        for name, column in frame.items():
            refuse_rows(column.isna(), frame.index, f"{name!r} is missing in newdata", "Fill it in.")
        x, group = self._design.transform(frame), self._groups.transform(frame)
        self.ranges.warn_if_far_outside(frame)
        return Rows(
            x, group, frame.reset_index(drop=True), {name: one.transform(frame) for name, one in readers.items()}
        )

    def read_alone(self, reader: Reader, newdata: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels and the numbers of one reader, for rows that need no other columns; or of the average subject."""
        if newdata is None:
            return pd.DataFrame(index=range(1)), reader.average[None]
        table = as_frame(newdata, "newdata")
        frame = select_columns(table, reader.columns(table), "newdata").reset_index(drop=True)
        for name, column in frame.items():
            refuse_rows(column.isna(), table.index, f"{name!r} is missing in newdata", "Fill it in.")
        self.ranges.warn_if_far_outside(frame)
        return frame, reader.transform(frame)

    def table_of(self, newdata: Any) -> pd.DataFrame:
        """All the columns of `newdata`, among which any subjects and their times are found."""
        return as_frame(newdata, "newdata")

    def members(self, table: pd.DataFrame) -> Rows:
        """As `rows`, for members of a population. Those whose cluster is not given are in a new one."""
        return self.rows(table.assign(**dict.fromkeys(self.lacking_clusters(table), NEW_CLUSTER)))

    def lacking_clusters(self, table: pd.DataFrame) -> list[str]:
        """The columns of frailties and random effects that a table does not have."""
        return [name for by in self._schema.effects for one in by for name in one.columns if name not in table]

    def set_by_clock(self, subjects: Subjects) -> dict[str, np.ndarray]:
        """The covariates that stand for periods of time, among the fitted subjects or among some others."""
        return subjects.set_by_clock | self.subjects.set_by_clock

    def cluster_codes(self, rows: Rows) -> dict[str, np.ndarray]:
        """For each frailty or random effect, the codes of some rows' clusters."""
        names = [FRAILTY, *(special.name for special in self.specials if special.kind == RANDOM)]
        return {name: rows.extra[name][:, 0] for name in names if name in rows.extra}

    def is_in_new_cluster(self, rows: Rows) -> np.ndarray:
        """Whether each row is in a cluster that was not fitted."""
        each = [codes < NO_CLUSTER for codes in self.cluster_codes(rows).values()]
        return np.any([np.zeros(len(rows.x), dtype=bool), *each], axis=0)

    @cached_property
    def ranges(self) -> Ranges:
        """Those of the numeric covariates."""
        return Ranges(self.frame[self._ranged])

    @property
    def _ranged(self) -> list[str]:
        own = [c for one in self.specials if one.reads_numbers and one.kind != "offset" for c in one.columns]
        own += self.modifiers.cure_columns if self.modifiers else []
        return list(dict.fromkeys(self._covariates + own))

    def _state_reader(self, table: pd.DataFrame) -> dict[str, Reader]:
        if not isinstance(self.outcome, Transition) or self.outcome.n_transient == 1:
            return {}
        state, available = self._schema.formula.arguments[self.outcome.state_argument], [str(name) for name in table]
        is_given = all(find_column(available, name) for name in state.columns)
        return {ENTRY_STATE: EntryStates(state, self.outcome)} if is_given else {}

    def columns_of(self, term: str) -> list[int]:
        """The columns of `x` that belong to a term as it was written, or the one column of that name."""
        return self._design.columns_of(term)

    @property
    def design(self) -> Design:
        """How the plain terms become the columns of `x`."""
        return self._design

    @cached_property
    def _frailty_reader(self) -> dict[str, Reader]:
        if (name := self.cluster_column) is None:
            return {}
        labels = pd.DataFrame({name: pd.Categorical(self.clusters, self.clusters)})
        return {FRAILTY: Clusters([column_named(name)], labels, None, [name])} if "`" not in name else {}


def prepare(
    formula: str,
    data: Any,
    *,
    outcomes: tuple[type[OutcomeT], ...],
    right_side: RightSide,
    id: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
    cluster: str | None = None,
    strata: bool = True,
    logistic: bool = False,
    specials: Collection[str] | None = None,
    wide: bool = False,
    kept_apart: str | None = None,
    modifiers: Modifiers | None = None,
) -> SurvivalData[OutcomeT]:
    """Check a formula and a table, and return the rows to analyse. The table is not changed.

    Parameters
    ----------
    outcomes
        The outcomes that the caller can fit.
    right_side
        "groups": the terms define groups. "relative": covariates beside a baseline hazard, so with no
        intercept. "intercept": covariates with an `Intercept` column first, unless the formula drops it.
    id
        The name of the column of subjects.
    weights
        The name of a column of frequencies, or the frequencies themselves.
    sampling_weights
        In their place, weights that may be fractions. Only for callers whose errors allow for them.
    missing
        "raise" or "drop".
    merge_times
        Whether times that differ only by rounding error are the same time.
    cluster
        The name of a column that says which rows share a frailty.
    strata, logistic
        Whether the caller understands `strata()` and `logistic()`.
    specials
        The kinds of `Special` term that it understands. By default, with a "relative" right side, all that a
        `Predictor` takes; and otherwise none.
    wide
        Whether there may be more columns than rows, as under a proper prior.
    kept_apart
        The name of a further column that the caller reads.
    modifiers
        A background, a cured share and the like, whose columns are read too.
    """
    one_of("missing", missing, ("raise", "drop"))
    one_of("merge_times", merge_times, (True, False))
    for option, name in (("id", id), ("frailty", cluster), ("censoring_by", kept_apart)):
        if name is not None and not isinstance(name, str):
            raise DataError(f"{option} must be the name of a column of labels, not {name!r}.")
    table = as_frame(data)
    named = [one.name if isinstance(one, pd.Series) else one for one in (id, cluster, weights, sampling_weights)]
    columns = [str(name) for name in table]
    parsed = parse_formula(formula := spelt_out(formula, columns, [name for name in named if isinstance(name, str)]))
    kind = check_formula(parsed, outcomes, strata, logistic)
    check_specials(parsed, predictor_kinds() * (right_side == "relative") if specials is None else specials)
    if is_sampled := sampling_weights is not None:
        if weights is not None:
            raise DataError("Give weights= for frequencies or sampling_weights=, not both. Repeat the rows instead.")
        weights = sampling_weights
    if id is not None and "id" in parsed.options and parsed.options["id"].name != id:
        raise DataError(
            f"The formula gives the subjects as {parsed.options['id'].name!r}, and id= as {id!r}. Drop one."
        )
    check_count("rows", len(table), MAX_ROWS, "Merge identical rows and pass their counts as weights=.")
    table, weights = with_column(table, weights, "weights")
    others = [*parsed.right_columns, *(name for name in (weights, cluster, id, kept_apart) if name is not None)]
    others += modifiers.columns if modifiers else []
    frame = select_columns(table, [*parsed.left_columns, *others, *subtracted(formula, columns)])
    frame = kind.with_idle_cells(parsed, frame, [name for name in others if name not in parsed.left_columns])
    lacking = kind.needed(parsed, frame) | {name: frame[name].isna().to_numpy() for name in others}
    frame, n_dropped = complete_rows(frame, lacking, missing)
    if weights is not None:
        frame = frame[checked_weights(frame[weights], weights, is_sampled) > 0]
    if len(frame) == 0:
        raise DataError("There are no rows to analyse. Check the data, and any weights and missing values.")
    if right_side == "groups":
        check_group_count(parsed, frame)
    prepared: SurvivalData[OutcomeT]
    prepared = SurvivalData(
        formula,
        frame,
        right_side,
        weights,
        cluster,
        merge_times,
        n_dropped,
        is_sampled,
        id,
        kept_apart,
        modifiers,
    )
    vars(prepared)["source"] = table
    if isinstance(keys := prepared.readers.get(BACKGROUND), Keys) and prepared.identifiers is not None:
        require_fixed_keys(keys.values, prepared.identifiers)
    if right_side == "intercept" and not prepared.terms:
        raise DataError(f"The formula {formula!r} has no terms. Write ~ 1 for an intercept alone.")
    check_rank(prepared.x, prepared.terms, within=prepared.group if right_side == "relative" else None, wide=wide)
    if right_side != "groups":
        check_outcome_is_no_covariate(parsed, prepared)
    review(parsed, frame)
    _review_recurrences(prepared, parsed, has_robust_errors=CLUSTER in (specials or ()))
    return prepared


def origin_data(data: SurvivalData[Any]) -> SurvivalData[Any]:
    """The same rows, with the origin as their outcome."""
    view = copy.copy(data)
    view.outcome = data.outcome.origin
    for cached in ("follow_up", "observed_times"):
        vars(view).pop(cached, None)
    return view


def _review_recurrences(data: SurvivalData[Any], parsed: Formula, has_robust_errors: bool) -> None:
    """Warn where events recur, and the outcome or the method does not allow for that."""
    if isinstance(data.outcome, Recurrent):
        data.outcome.require_both()
        if data.id_column is None:
            raise DataError("Events that recur need to be told by subject. Name the column of subjects with id=.")
    elif type(data.outcome) is Transition:
        warn_of_recurrences(parsed, data.frame)
    elif isinstance(data.outcome, Transition) or not (data.entry > 0).any():
        return
    elif parsed.outcome == "Competing" and data.subjects.recurs:
        warn(
            AssumptionWarning,
            "These rows look like the spells of subjects who are followed on after an event, but a competing cause "
            "ends the follow-up, so the incidences would mean nothing. Keep each subject's rows up to the first event, "
            "or write Recurrent(entry, exit, event, terminal=column). If each row is a subject, say so with id=.",
        )
    elif data.id_column is not None and not (has_robust_errors or data.schema.effects) and data.subjects.recurs:
        warn(
            AssumptionWarning,
            f"Events recur within the subjects of {data.id_column!r}, and are taken as independent. If some subjects "
            "are more prone to them than others, the intervals are too narrow. A Cox-type model allows for that with "
            f'frailty="{data.id_column}", and hz.baselines.cox and nelson_aalen with robust errors.',
        )


def _merge_rows(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One of each distinct row, sorted by the keys in turn, and each row's place among those."""
    order = np.lexsort(keys[1::-1])
    tied = (keys[0][order][1:] == keys[0][order][:-1]) & (keys[1][order][1:] == keys[1][order][:-1])
    places = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
    order[places] = order[places][np.lexsort([key[order[places]] for key in reversed(keys)])]
    pairs = np.flatnonzero(tied)
    for key in keys[2:]:
        pairs = pairs[key[order[pairs]] == key[order[pairs + 1]]]
    is_new = np.ones(len(order), dtype=bool)
    is_new[pairs + 1] = False
    row_of = np.empty(len(order), dtype=np.int64)
    row_of[order] = np.cumsum(is_new) - 1
    return order[is_new], row_of
