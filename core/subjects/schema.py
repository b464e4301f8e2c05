"""`Schema`: the columns by which a fit finds the subjects in its own table, and in any other."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.formula.design import Groups, per_row
from hazardry.core.formula.doubts import review
from hazardry.core.formula.expressions import Expression, as_numbers
from hazardry.core.formula.parsing import Formula
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.admission import complete_rows
from hazardry.core.outcomes.transition import Transition
from hazardry.core.outcomes.visits import Panel
from hazardry.core.subjects.labels import labels_for
from hazardry.core.subjects.subjects import Subjects
from hazardry.core.subjects.succession import Succession, check_subjects, linkage_of
from hazardry.core.tables import as_frame, find_column, select_columns, with_column
from hazardry.core.thresholds import FEWEST_CLUSTERS


@dataclass(frozen=True)
class Schema:
    """How to read subjects.

    Attributes
    ----------
    formula : Formula
        Its outcome has been read once, so new rows need not hold every label that it mentions.
    like : Outcome
        The fitted outcome, whose states new rows share.
    covariates, optional : list of str
        The columns that a prediction needs; and those that it reads if they are there, such as a cluster or a state.
    id, cluster : Expression or None
        What labels the subjects, and the argument of any `cluster()`.
    effects : list of list of Expression
        The groupings whose members share a frailty or a random effect.
    """

    formula: Formula
    like: Outcome
    merge_times: bool
    covariates: list[str]
    optional: list[str]
    id: Expression | None
    cluster: Expression | None
    effects: list[list[Expression]]
    weights_column: str | None
    is_sampled: bool

    @classmethod
    def of(
        cls,
        formula: Formula,
        outcome: Outcome,
        merge_times: bool,
        id_column: str | None,
        frailty: str | None,
        weights_column: str | None,
        is_sampled: bool,
    ) -> "Schema":
        """From a fit's formula, its outcome and its options."""
        clusters, random = ([one for one in formula.specials if one.kind == kind] for kind in ("cluster", "random"))
        plain = [*formula.factors.values(), *formula.strata]
        plain += [part for one in formula.specials if one not in [*clusters, *random] for part in one.expressions]
        covariates = list(dict.fromkeys(column for expression in plain for column in expression.columns))
        effects = [one.expressions for one in random]
        effects += [[column_named(frailty)]] if frailty and "`" not in frailty else []
        optional = [column for by in effects for one in by for column in one.columns]
        optional += [column for one in random for column in one.columns]
        if isinstance(outcome, Transition) and outcome.n_transient > 1:
            optional += formula.arguments[outcome.state_argument].columns
        optional = [name for name in dict.fromkeys(optional) if name not in covariates]
        identifier = formula.options.get("id") if id_column is None else column_named(id_column)
        cluster = clusters[0].expressions[0] if clusters else None
        return cls(
            formula,
            outcome,
            merge_times,
            covariates,
            optional,
            identifier,
            cluster,
            effects,
            weights_column,
            is_sampled,
        )

    def reading(self, columns: list[str]) -> "Schema":
        """With more covariates."""
        covariates = list(dict.fromkeys([*self.covariates, *columns]))
        return replace(self, covariates=covariates, optional=[name for name in self.optional if name not in covariates])

    def read(
        self,
        data: Any,
        *,
        subject: Any = None,
        groups: Any = None,
        weights: Any = None,
        missing: str = "raise",
        needs_outcome: bool = True,
        unread: Collection[str] = (),
        name: str = "data",
    ) -> Subjects:
        """The subjects of a table.

        Parameters
        ----------
        subject, groups
            A column, or a label for each row: of the subjects, in place of the fit's `id=`; and of sets of subjects.
        weights
            A column, or a number for each row. By default the fit's own column, if the table has it.
        needs_outcome
            If not, the outcome serves only to tell the subjects' first rows, and may be left out.
        unread
            Columns that the caller is going to set.
        name
            The argument that the table was given as.
        """
        one_of("missing", missing, ("raise", "drop"))
        table, weights = with_column(as_frame(data, name), weights, "weights")
        weights = weights or (self.weights_column if _has(table, [self.weights_column]) else None)
        wanted = [column for column in [*self.covariates, *self._present(table)] if column not in unread]
        frame = select_columns(table, wanted if weights is None else [*wanted, weights], name)
        lacking = {str(column): values.isna().to_numpy() for column, values in frame.items()}
        given = [_labels(table, one, argument) for one, argument in ((subject, "subject"), (groups, "groups"))]
        if given[0] is None and self.id is not None and _has(table, self.id.columns):
            given[0] = per_row(self.id, own := select_columns(table, self.id.columns, name), None).rename(self.id.name)
            lacking[self.id.name] = own.isna().any(axis=1).to_numpy()
        has_repeats = given[0] is not None and given[0].duplicated().any()
        times = self._outcome_columns(table, name, needs_outcome or has_repeats)
        if times is not None and (needs_outcome or has_repeats):
            lacking |= type(self.like).needed(self._left_side, times)
        numbered = complete_rows(frame.assign(**{"(row)": np.arange(len(frame))}), lacking, missing)[0]
        if not len(kept := numbered["(row)"].to_numpy()):
            raise DataError(f"{name} has no rows. Give one row for each subject.")
        frame, (labels, sets) = frame.iloc[kept], (None if one is None else one.iloc[kept] for one in given)
        outcome = None if times is None else self._outcome(times.iloc[kept], needs_outcome or has_repeats)
        row_weights = np.ones(len(frame)) if weights is None else as_numbers(frame[weights], weights).to_numpy()
        rule = f"Weights in {weights!r} must be finite and from 0 on"
        refuse_rows(~(np.isfinite(row_weights) & (row_weights >= 0)), frame.index, rule, "Correct them.")
        if not row_weights.any():
            raise DataError(f"No row of {name} has any weight. Check {weights!r}.")
        schema = replace(self, is_sampled=self.is_sampled or bool((row_weights % 1).any()))
        return schema.subjects(frame, outcome, row_weights, labels, sets, is_identifier=subject is None)

    def subjects(
        self,
        frame: pd.DataFrame,
        outcome: Outcome | None,
        weights: np.ndarray,
        labels: pd.Series | None,
        sets: pd.Series | None = None,
        is_identifier: bool = True,
    ) -> Subjects:
        """Those of complete rows.

        Labels that are no identifier of the fit's may turn out to be of sets, as two eyes are. And without any, sets
        whose rows follow each other as spells do are the subjects.
        """
        counts = np.ones(len(frame)) if self.is_sampled else weights
        linkage = "rows" if outcome is None else linkage_of(outcome, counts)
        if labels is not None and not is_identifier and _overlap(outcome, labels):
            labels, sets = None, labels if sets is None else sets
        elif labels is None and sets is not None and linkage != "rows" and not _overlap(outcome, sets):
            labels, sets = sets, None
        if labels is not None and outcome is not None:
            self.check(outcome, labels, weights, frame.index)
        table = frame[[name for name in dict.fromkeys([*self.covariates, *self.optional]) if name in frame]]
        row, cluster = np.arange(len(frame)), self._clusters(frame, sets)
        covariates = [name for name in self.covariates if name in frame]
        found = Subjects(
            table, covariates, outcome, row, row, weights, cluster, frame.index, row, self.is_sampled, linkage
        )
        found = found if labels is None else found.linked(labels)
        return found if weights.all() else found.take(np.flatnonzero(found.weights))

    def check(self, outcome: Outcome, labels: pd.Series, weights: np.ndarray, index: pd.Index) -> None:
        """Refuse rows that cannot be those of the subjects labelled."""
        owner = pd.factorize(labels)[0]
        check_subjects(outcome, owner, index, str(labels.name))
        if not self.is_sampled:
            rule = "A frequency counts copies of a subject, so it must be the same in all the rows of an id"
            first = np.unique(owner, return_index=True)[1]
            refuse_rows(weights != weights[first[owner]], index, rule, "Correct them, or use sampling_weights=.")

    @property
    def _left_side(self) -> Formula:
        """The outcome alone, without any identifier among its options. Visits cannot be read without theirs."""
        is_needed = isinstance(self.like, Panel)
        options = {name: option for name, option in self.formula.options.items() if name != "id" or is_needed}
        return replace(self.formula, options=options, factors={}, terms=[], strata=[], specials=[])

    def _present(self, table: pd.DataFrame) -> list[str]:
        columns = [*self.optional, *(self.cluster.columns if self.cluster else [])]
        return [column for column in columns if _has(table, [column])]

    def _outcome_columns(self, table: pd.DataFrame, name: str, is_needed: bool) -> pd.DataFrame | None:
        columns = self._left_side.left_columns
        if is_needed and self.formula.outcome != type(self.like).__name__:
            raise DataError("The origin of doubly censored rows cannot be read from another table. Use the whole fit.")
        is_telling = bool((getattr(self.like, "entry", np.zeros(1)) >= 0).any()) and _has(table, columns)
        return select_columns(table, columns, name) if is_needed or is_telling else None

    def _outcome(self, times: pd.DataFrame, is_needed: bool) -> Outcome | None:
        try:
            outcome = self.like.read_like(self._left_side, times, self.merge_times)
        except DataError:
            if is_needed:
                raise
            return None  # subjects to predict for need no follow-up
        if is_needed:
            review(self._left_side, times)
        return outcome

    def _clusters(self, frame: pd.DataFrame, sets: pd.Series | None) -> np.ndarray | None:
        """Those of `cluster()`, or else the largest sets of which there are enough."""
        if self.cluster is not None and _has(frame, self.cluster.columns):
            stated = Groups([self.cluster], frame).codes
            return stated if stated.any() else None
        found = [Groups(by, frame).codes for by in self.effects if all(_has(frame, one.columns) for one in by)]
        found += [] if sets is None else [pd.factorize(sets)[0]]
        return min((codes for codes in found if codes.max() + 1 >= FEWEST_CLUSTERS), key=np.max, default=None)


def column_named(name: str) -> Expression:
    """The expression that is one column."""
    return Expression(f"`{name}`")


def _has(table: pd.DataFrame, columns: list[Any]) -> bool:
    names = [str(name) for name in table]
    return all(column is not None and find_column(names, column) is not None for column in columns)


def _labels(table: pd.DataFrame, given: Any, argument: str) -> pd.Series | None:
    if given is None:
        return None
    return labels_for(
        table,
        select_columns(table, [given])[given].set_axis(table.index) if isinstance(given, str) else given,
        argument,
    )


def _overlap(outcome: Outcome | None, labels: pd.Series) -> bool:
    return outcome is not None and bool(Succession.of(outcome, pd.factorize(labels)[0]).overlaps(outcome).any())
