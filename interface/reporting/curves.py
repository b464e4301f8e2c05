"""The curves that a report leads with: whose they are, their figure, and their contrasts."""

from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hazardry.baselines.marginal import nonparametric
from hazardry.core.checks import checked_times, positive
from hazardry.core.effects.grouping import MOST_VALUES, grouping
from hazardry.core.errors import DataError, listing
from hazardry.core.fits.fit import forecaster
from hazardry.core.formula.design import plain_name
from hazardry.core.outcomes import Competing, Surv
from hazardry.core.outcomes.recurrent import Recurrent
from hazardry.core.outcomes.transition import ENTRY_STATE
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.plots import add_count_table, literal
from hazardry.core.results.rounding import p_value, with_limits
from hazardry.core.results.spells import Gaps
from hazardry.core.subjects.subjects import why_not_held
from hazardry.core.tables import as_frame, find_column, is_categorical
from hazardry.reporting import markup
from hazardry.reporting.words import Words, ending

MOST_ROWS = 12
_MOST_TIMES = 250
_MOST_SUBJECTS, _MOST_COSTLY_SUBJECTS, _MOST_CELLS = 5_000, 200, 10_000_000
"""A larger population is thinned. Only a Cox-type fit averages thousands of subjects quickly."""


@dataclass
class Shown:
    """Some curves of a fit: of standardised scenarios, of given subjects, or of its groups.

    Attributes
    ----------
    names
        What to call each.
    groups
        The curve to which each fitted row belongs, if the curves stand for groups of those rows.
    """

    fit: Any
    standardized: Any
    newdata: Any
    names: list[str]
    groups: pd.Series | None
    given: float | None
    times: np.ndarray
    words: Words
    note: str = ""
    until: float = np.inf
    """Where the curves must end, because a covariate stands for a period of time."""
    call: str = field(init=False)
    """The prediction that is drawn and tabulated."""

    @classmethod
    def of(cls, fit: Any, newdata: Any, by: str | None, given: float | None, times: Any, words: Words) -> list["Shown"]:
        """The curves by a column and those of `newdata`; or, with neither, the groups' or the whole population's."""
        data, entries = fit.data, Gaps(fit.data).first_entry
        if given is None and entries.min() > 0 and len(entries) <= MOST_ROWS:
            given = float(entries.max())
        start, end = positive("given", given or 0.0, zero=True), data.follow_up.max()
        first, last = max(fit._typical_span()[0], start), fit._typical_span()[1]
        chosen = (
            checked_times(times)
            if times is not None
            else words.round_times(first, last)
            if last > first
            else fit.summary_times()
        )
        if given is not None and not (chosen := chosen[chosen > start]).size:
            if times is not None or start >= end:
                raise DataError(f"given={start:g} must come before the times to report and the end of the follow-up.")
            chosen = np.array([float(f"{(start + end) / 2:.6g}")])
        make, shown = partial(cls, fit, given=given, times=chosen, words=words), []
        is_read = data.modifiers and (data.modifiers.cure_columns if data.is_net else data.modifiers.columns)
        has_covariates = bool(set(data.terms) - {"Intercept"} or is_read)
        if by is not None or (has_covariates and newdata is None):
            scenarios, names, groups = scenarios_by(data, by, from_reference=True)
            standardized, thinned = _standardized(fit, scenarios)
            shown.append(
                make(standardized, None, names, groups, note=thinned + standardized.describe())._within_period(by)
            )
        if newdata is not None:
            labels = data.rows(table := as_frame(newdata, "newdata").head(MOST_ROWS)).labels
            more = f"Only the first {MOST_ROWS} rows are shown." * (len(as_frame(newdata, "newdata")) > MOST_ROWS)
            shown.append(make(None, table, _names(labels), None, note=more))
        elif not shown:
            is_few = len(data.groups) <= MOST_ROWS
            groups = pd.Series(data.group[data.row_of], data.frame.index, dtype="category") if is_few else None
            more = "" if is_few else f"Only the first {MOST_ROWS} groups are shown."
            shown.append(make(None, None, _names(data.groups.head(MOST_ROWS)), groups, note=more))
        if isinstance(data.outcome, Recurrent):  # a count can be low because life is short
            return [each for one in shown for each in (one, one._of_survival())]
        return shown

    def __post_init__(self) -> None:
        self.names, self.call = list(map(self.words, self.names)), _leading_call(self.fit)

    def _of_survival(self) -> "Shown":
        other = copy(self)
        other.call = "survival"
        return other

    @property
    def is_of_terminal_event(self) -> bool:
        """Whether these are the survival curves that follow the mean counts."""
        return self.call == "survival" and isinstance(self.fit.data.outcome, Recurrent)

    def _within_period(self, by: str | None) -> "Shown":
        clock = {name: times for name, times in self.fit.data.subjects.set_by_clock.items() if name != by}
        if not clock:
            return self
        until, note = min(times[0] for times in clock.values()), why_not_held(clock, -np.inf, np.inf)
        self.until, self.times, self.note = until, np.unique(np.minimum(self.times, until)), f"{self.note} {note}"
        return self

    def ask(self, call: str, first: Any = None, fit: Any = None) -> Estimate:
        """A prediction, by its name and its times, tau or q; of this fit, or for the same rows of another."""
        if self.standardized is not None:
            return getattr(self.standardized, call)(first, given=self.given)
        method = getattr(fit or self.fit, call)
        arguments = (first, self.newdata) if call in ("quantile", "restricted_mean") else (self.newdata, first)
        return method(*arguments, given=self.given).sel(row=slice(0, MOST_ROWS - 1))

    @property
    def condition(self) -> str:
        """Whom the curves are for, if they start late."""
        if not self.given:
            return ""
        if self.fit._recurs:
            return f", counted from {self.words.time(self.given)}"
        if hasattr(self.fit, "cause"):
            return f", among those without {self.fit.cause} by {self.words.time(self.given, True)}, alive or not"
        time, end = self.words.time(self.given, True), ending(self.fit.data.outcome, self.words)
        if self.call == "mean_count":
            return f", counted from {time} among those who are alive then"
        return f", among those who have not reached {end} by {time}" if end else f", among those who survive to {time}"

    def figure(self, other: Any, prob: float) -> str:
        """The curves with their numbers at risk, beside a classical estimate of the very same curves."""
        curves = self.ask(self.call, self._grid)
        layer = next((dim for dim in curves.dims if dim not in ("row", "time")), None)
        labels = list(dict.fromkeys(curves.to_frame()[layer]))[:6] if layer else [None]
        counts_rows = self.groups is not None and hasattr(self.fit.data.outcome, "exit")
        n_columns, height = min(len(labels), 2), 3.9 + (0.35 + 0.18 * len(self.names)) * counts_rows
        figure = Figure(figsize=(6.6 + 1.2 * n_columns, height * -(-len(labels) // 2)), layout="constrained")
        beside, title = self._beside(other)
        for place, label in enumerate(labels):
            ax, part = figure.add_subplot(-(-len(labels) // 2), n_columns, place + 1), {layer: label} if layer else {}
            for row, name in enumerate(self.names):
                curves.sel(row=row, **part).plot(ax, prob, label=name, color=f"C{row}")
                if beside is not None:
                    dashed: dict[str, Any] = {
                        "linestyle": "--",
                        "linewidth": 1.0,
                        "color": f"C{row}" if self.names[1:] else "black",
                    }
                    is_last = row == len(self.names) - 1
                    beside.sel(row=row, **part).plot(ax, band=False, label=title if is_last else "", **dashed)
            ax.set(ylabel=literal(curves.name), title=literal(self.words(label)) if layer else "", ylim=(0, None))
            ax.set_xlabel(literal(self.words.axis(self.fit.data.time_name)))
            ax.spines[["top", "right"]].set_visible(False)
            if place > 0 and (legend := ax.get_legend()):
                legend.remove()
            if counts_rows and place == 0:
                ticks = [tick for tick in ax.get_xticks() if self._grid_start <= tick <= ax.get_xlim()[1]]
                add_count_table(ax, "At risk", self._at_risk(ticks), [f"C{row}" for row in range(len(self.names))])
        dashed_lines = f" Dashed: {title}." * (beside is not None)
        if beside is not None and self.fit.data.is_net:
            dashed_lines += (
                " It can rise, and is erratic where few of the old are left. A gap before then may mean that the "
                "excess hazard depends on age, which the formula then needs."
            )
        dotted = " Dotted stretches are extrapolated." * ("extrapolated" in curves.to_frame())
        meaning = " It is that of the terminal event, whatever the recurrences." * self.is_of_terminal_event
        if self.call == "mean_count":
            meaning = " It counts the recurrences of a subject, who has no more after the terminal event."
        elif self.call == "state_probabilities" and counts_rows:
            meaning = " The numbers at risk are of those in any state that can be left."
        caption = f"{curves.name}, with {100 * prob:g}% pointwise bands.{meaning}{dashed_lines}{dotted} {self.note}"
        return markup.image(figure, caption.strip())

    def table(self, prob: float) -> str:
        """Each curve at a few times, with its restricted mean, and then each one's difference from the first."""
        curves, quantities = self.ask(self.call, self.times), {}
        layer = next((dim for dim in curves.dims if dim not in ("row", "time")), None)
        for label in dict.fromkeys(curves.to_frame()[layer]) if layer else [None]:
            what = (
                "Survival" if layer is None else f"{'Incidence of' if layer == 'cause' else 'In'} {self.words(label)}"
            )
            what = "Mean number of events" if self.fit._recurs else "Net survival" if self.fit.data.is_net else what
            what = "Mean number of recurrences" if self.call == "mean_count" else what
            for time in self.times:
                quantities[f"{what} at {self.words.time(time, True)}"] = curves.sel(
                    time=time, **{layer: label} if layer else {}
                )
        if self.call == "survival" and self.times[-1] > 0:
            quantities[f"Restricted mean to {self.words.time(self.times[-1], True)}"] = self.ask(
                "restricted_mean", self.times[-1]
            )
        interval = f"with {100 * prob:g}% intervals{self.condition}"
        columns = {key: _texts(estimate, prob) for key, estimate in quantities.items()}
        is_few = len(self.names) <= 4
        rows = (
            [[key, *texts] for key, texts in columns.items()]
            if is_few
            else zip(self.names, *columns.values(), strict=True)
        )
        parts = [markup.table(["", *(self.names if is_few else columns)], list(rows))]
        parts.append(markup.tag("p", f"Estimates {interval}.{_footnotes(parts[0])}", "note"))
        if len(self.names) > 1 and self.newdata is None:
            parts.append(self._contrasts(quantities, prob))
        return "".join(parts)

    def _contrasts(self, quantities: dict[str, Estimate], prob: float) -> str:
        is_bayesian, rows = self.fit._is_bayesian, []
        for row, name in list(enumerate(self.names))[1:]:
            for key, estimate in quantities.items():
                gap = estimate.sel(row=row) - estimate.sel(row=0)
                above = float(gap.prob_above(0))
                chance = "> 0.99" if above > 0.995 else "< 0.01" if above < 0.005 else f"{above:.2f}"
                two_sided = p_value(2 * min(above, 1 - above)) if gap.to_frame()["sd"].item() > 0 else ""
                rows.append(
                    [f"{name}: {key[0].lower()}{key[1:]}", *_texts(gap, prob), chance if is_bayesian else two_sided]
                )
        headings = ["", f"Difference ({100 * prob:g}% interval)", "P(difference > 0)" if is_bayesian else "p"]
        heading = markup.tag("h3", f"Differences from {self.names[0]}")
        return heading + markup.table(headings, rows) + markup.tag("p", self._assumption, "note")

    @property
    def _assumption(self) -> str:
        """What the model takes for granted about how the curves differ."""
        fit, formula = self.fit, self.fit.data.schema.formula
        if self.standardized is None or fit.data.right_side == "intercept":
            return ""
        (by,) = self.standardized.scenarios
        free = [*formula.strata, *(special.expressions[0] for special in formula.specials if special.kind == "tv")]
        if any(by in one.columns for one in free):
            return f"These differences do not assume proportional hazards for {self.words(by)}."
        if fit._acts_on_time:
            return f"These differences assume that {self.words(by)} stretches all lifetimes by one factor."
        what = "subdistribution hazards" if hasattr(fit, "cause") else "hazards"
        what += "" if fit._hazard_name == "the hazard" else f", which here means {fit._hazard_name}"
        each = f", for each {fit._stacking.dimension}" if hasattr(fit, "transition_hazards") else ""
        each = ", for each kind of event" if isinstance(fit.data.outcome, Recurrent) else each
        return (
            f"These differences rest on proportional {what}: the model gives {self.words(by)} one hazard ratio at all "
            f"times{each}. To drop that assumption, put it in strata()."
        )

    @property
    def _grid_start(self) -> float:
        return self.given or 0.0

    @property
    def _grid(self) -> np.ndarray | None:
        """A classical mean over many subjects is drawn at some of the event times only."""
        if self.standardized is None or (self.fit._is_bayesian and np.isinf(self.until)):
            return None
        outcome, end = self.fit.data.outcome, min(self.fit.data.follow_up.min(), self.until)
        events = np.unique(outcome.last_seen[outcome.is_event])
        some = np.quantile(events, np.linspace(0, 1, _MOST_TIMES), method="nearest") if len(events) else events
        grid = np.union1d(some, np.linspace(self._grid_start, max(end, self._grid_start), 51))
        return grid[(grid >= self._grid_start) & (grid <= max(end, self._grid_start))]

    def _beside(self, other: Any) -> tuple[Estimate | None, str]:
        """A population's curve is set beside the marginal estimate, and a subject's only beside the same subject's."""
        data = self.fit.data
        try:
            if self.standardized is None:
                is_alike = other is not None and other.data.formula == data.formula
                return (self.ask(self.call, None, other), other.title) if is_alike else (None, "")
            subjects = data.subjects
            is_marginal = not (
                subjects.linkage == "spells" or subjects.changing or self.fit._recurs or hasattr(self.fit, "cause")
            )
            if self.groups is not None and is_marginal and self.call != "state_probabilities":
                marginal = nonparametric(data, self.groups)
                unadjusted = ", unadjusted" * (len(self.names) > 1)
                return getattr(marginal, self.call)(given=self.given), marginal.title + unadjusted
        except DataError:
            pass  # the comparison is optional, and the section on the estimates says why a counterpart fails
        return None, ""

    def _at_risk(self, times: list[float]) -> pd.DataFrame:
        """Those who enter at the start count there too."""
        data = self.fit.data
        outcome, codes = data.outcome.take(data.row_of), self.groups.cat.codes.to_numpy()  # type: ignore[union-attr]
        weights = np.ones(len(codes)) if data.is_sampled else data.row_weights
        counts = [
            np.bincount(
                codes,
                weights * (outcome.entry < t if t > self._grid_start else outcome.entry <= t) * (t <= outcome.exit),
            )
            for t in times
        ]
        return pd.DataFrame(np.reshape(counts, (len(times), len(self.names))).T.astype(int), self.names, times)


_MARKS = {
    "*": ("extrapolated", "Extrapolated."),
    "†": ("no_events", "Nobody has failed there yet. The interval of a difference or a ratio is then too narrow."),
}


def _leading_call(fit: Any) -> str:
    """The curve that answers the question."""
    if isinstance(fit.data.outcome, Competing):
        return "cumulative_incidence"
    if isinstance(fit.data.outcome, Recurrent):
        return "mean_count"
    if fit._recurs:
        return "cumulative_hazard"
    return "state_probabilities" if hasattr(fit, "state_probabilities") else "survival"


def _texts(estimate: Estimate, prob: float) -> list[str]:
    rows = estimate.to_frame(prob).to_dict("records")
    return [
        with_limits(r["estimate"], r["lower"], r["upper"])
        + "".join(sign for sign, (mark, _) in _MARKS.items() if r.get(mark))
        for r in rows
    ]


def _footnotes(table: str) -> str:
    return "".join(
        f" {sign} {meaning}" for sign, (_, meaning) in _MARKS.items() if f"){sign}" in table or f"*{sign}" in table
    )


def _names(labels: pd.DataFrame) -> list[str]:
    def text(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    rows = [[f"{name} = {text(column.iloc[i])}" for name, column in labels.items()] for i in range(len(labels))]
    return [", ".join(row) or "all subjects" for row in rows]


def scenarios_by(data: Any, by: str | None, from_reference: bool = False) -> tuple[Any, list[str], pd.Series | None]:
    """A column's levels, or its quartiles if it has many numbers. `from_reference` puts the model's reference first."""
    if by is None:
        return None, ["all subjects"], grouping(data, None)
    used = data.used_columns
    if not isinstance(by, str) or (name := find_column(used, by)) is None:
        raise DataError(f"by={by!r} must be one of the model's covariates: {listing(used, 20) or 'it has none'}.")
    column, groups = data.frame[name], None
    if is_categorical(column) or column.nunique() <= MOST_VALUES:
        groups = grouping(data, name)
        values = groups.cat.categories.tolist()
    else:
        subjects = data.subjects.at_entry
        order = np.argsort((column := subjects.table[name]).to_numpy(), kind="stable")
        quartiles = np.quantile(
            np.arange(len(order)), [0.25, 0.5, 0.75], weights=subjects.weights[order], method="inverted_cdf"
        )
        values = column.iloc[order[quartiles.astype(np.int64)]].unique().tolist()
    references = [level for factor, level in data.references.items() if plain_name(factor) == name]
    if from_reference and references and (column == references[0]).any():
        values = list(dict.fromkeys([column[column == references[0]].tolist()[0], *values]))
        groups = None if groups is None else groups.cat.reorder_categories(values)
    if len(values) > MOST_ROWS:
        raise DataError(f"by={by!r} has {len(values)} levels, and a report draws up to {MOST_ROWS}. Use standardize().")
    return {name: values}, _names(pd.DataFrame({name: values})), groups


def _standardized(fit: Any, scenarios: Any) -> tuple[Any, str]:
    """Over the fitted subjects or, if all would take too long, over some that are evenly spaced in their risk."""
    data, is_bayesian = fit.data, fit._is_bayesian
    subjects, has_states = data.subjects.at_entry, hasattr(fit, "cumulative_incidence") and not hasattr(fit, "cause")
    is_quick = data.right_side == "relative" and (not has_states or (is_bayesian and hasattr(fit, "states")))
    most = _MOST_SUBJECTS if is_quick else _MOST_COSTLY_SUBJECTS
    if not is_bayesian and isinstance(data.outcome, Surv):
        most = min(most, max(_MOST_COSTLY_SUBJECTS, _MOST_CELLS // max(data.n_events, 1)))
    whole = fit.standardize(scenarios)  # which also says what is held fixed
    if len(subjects.table.drop_duplicates()) <= most:
        return whole, ""
    rows, weights = data.rows(subjects.table), subjects.weights
    ranking = rows.x @ (1 / data.x_spread.clip(1e-300)) if has_states else forecaster(fit).ranking(rows)[0]
    order = np.lexsort([ranking, rows.group, *(rows.extra[key][:, 0] for key in {ENTRY_STATE} & {*rows.extra})])
    chosen = np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) / most * weights.sum())
    note = f"Subjects evenly spaced in risk stand for all {subjects.size:,}. "
    return fit.standardize(scenarios, over=subjects.table.iloc[order[chosen]], weights=np.ones(most)), note
