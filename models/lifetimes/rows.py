"""`ModifiedRows`: a predictor's rows and any further evidence, as stretches under the modifiers."""

from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.lifetimes.likelihood import Background, Bias, Cure, Ended
from hazardry.core.lifetimes.modifiers import CURE_TERMS, CureTerms, Modifiers
from hazardry.core.lifetimes.mortality import BACKGROUND
from hazardry.core.likelihood.arithmetic import Math
from hazardry.core.likelihood.smooth import Modified, Modifier
from hazardry.core.likelihood.stretches import Stretches
from hazardry.core.outcomes import Interval
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.rows import Rows
from hazardry.core.terms.centring import Centring
from hazardry.core.terms.plain import DEFAULT_SCALE
from hazardry.core.terms.priors import NamedNormal

CURE_COEF, LOG_BIAS, LOG_MULTIPLIER = "cure_coef", "log_bias", "log_multiplier"
N_ANCHORS = 100.0
"""A flexible hazard could fall to 0, which no data can tell from a cure. So with a cured share, its prior has the
weight of this many uncured, average subjects of each stratum who are known to have failed by the end of the data."""
_CURE_SD = 1.5
_FITTED, _OUTSIDE, _ANCHOR = range(3)


def end_of_evidence(data: SurvivalData[Any]) -> float:
    """The last time at which the rows or any outside counts say something of the model's own hazard."""
    modifiers = data.modifiers or Modifiers()
    return float(min(modifiers.later_times.max(initial=data.follow_up.max()), modifiers.cured_after or np.inf))


def ends_by_stratum(data: SurvivalData[Any]) -> np.ndarray:
    """The same for each stratum. With a cured share they are alike, since the uncured fail by one time."""
    given, ends = data.modifiers or Modifiers(), data.follow_up.astype(float)
    if given.external:
        np.maximum.at(ends, data.rows(given.external.table).group, given.external._numbers[1])
    return np.minimum(np.inf * np.ones(len(ends)) if given.cure else ends, end_of_evidence(data))


class ModifiedRows(Modified):
    """The stretches are sorted by stratum.

    Attributes
    ----------
    rows : Rows
        Those of the stretches, whose log relative risks are `log_risk`.
    start, stop : ndarray
        Their ends, as the baseline sees them.
    """

    def __init__(self, predictor: Predictor, is_flexible: bool) -> None:
        data, self._end = predictor.data, end_of_evidence(predictor.data)
        self._given = given = data.modifiers or Modifiers()
        parts = {_FITTED: (data.fitted_rows, Interval.of(data.outcome), data.weights)}
        if given.external:
            period, seen, weights = given.external._as_rows()
            parts[_OUTSIDE] = _outside_rows(data, predictor.breaks).take(period), seen, weights
        self._is_anchored = bool(given.cure) and is_flexible
        origin = float(min(part[1].start.min() for part in parts.values()))
        self.origin = float(data.outcome.start.min())
        if given.cure:
            _require_single_lifetimes(data, origin < self.origin)
        if self._is_anchored:
            first, n = np.full(len(data.groups), self.origin), len(data.groups)
            parts[_ANCHOR] = data.rows(), Interval(first, np.full(n, self._end), "right", first), np.full(n, N_ANCHORS)
        source = np.repeat(list(parts), [len(part[2]) for part in parts.values()])
        rows, seen, weights = _joined(list(parts.values()))
        order = np.argsort(rows.group, kind="stable")
        self._place, self._n_fitted = np.argsort(order), len(data.weights)
        stretches = Stretches.of(seen.take(order), predictor.breaks, self.origin if given.cure else None)
        self.rows, self._source = rows.take(order[stretches.row]), source[order[stretches.row]]
        is_anchor, timed = self._source == _ANCHOR, stretches.stop if len(predictor.breaks) else None
        self.log_risk = predictor.log_risk(self.rows, timed)
        self.start, self.stop = (np.minimum(ends, given.cured_after or np.inf) for ends in stretches[1:3])
        super().__init__(stretches, weights[order], self._modifiers(data, stretches, is_anchor))

    def of_fitted(self, math: Math, terms: Any) -> Any:
        """From a term for each stretch to one for a copy of each fitted row."""
        return self.by_row(math, terms)[..., self._place[: self._n_fitted]]

    def add_evidence(self, pm: Any, math: Math, terms: Any) -> None:
        """Add the terms that are no fitted row's to the PyMC model in context."""
        for name, source in (("outside_counts", _OUTSIDE), ("uncured_fail", _ANCHOR)):
            if (own := np.flatnonzero(self._source == source)).size:
                pm.Potential(name, terms[own] @ self.weights[own])

    def describe(self) -> dict[str, str]:
        given = self._given
        lines = {"Background": repr(given.background)} if given.background else {}
        if given.cure:
            anchor = f"; 99 in 100 of the others are taken to fail by time {self._end:g}" if self._is_anchored else ""
            lines["Cure"] = f"a share that is logistic in {given.cure}{anchor}"
            lines["Prior of the cure's coefficients"] = self.priors[0].describe()[f"Prior of {CURE_COEF}"]
        if given.cured_after:
            lines["Cured after"] = (
                f"no {'excess ' if given.background else ''}hazard from time {given.cured_after:g} on"
            )
        return lines | ({"Outside counts": repr(given.external)} if given.external else {})

    def _modifiers(self, data: SurvivalData[Any], stretches: Stretches, is_anchor: np.ndarray) -> list[Modifier]:
        given, found = self._given, list[Modifier]()
        if given.cured_after:
            _require_possible(
                data, given, stretches.start[stretches.is_inside & (self._source == _OUTSIDE)], self.origin
            )
            found.append(Ended(stretches.stop > given.cured_after))
        if isinstance(terms := data.readers.get(CURE_TERMS), CureTerms):
            spread = Centring(data, True).spread(data.fitted_rows.extra[CURE_TERMS][:, 1:])
            prior = NamedNormal(CURE_COEF, "cure_term", terms.terms, 0.0, np.append(_CURE_SD, DEFAULT_SCALE / spread))
            found.append(Cure(prior, terms.centred(self.rows.extra[CURE_TERMS]), stretches.row, is_anchor))
        if given.external and given.external.bias:
            found.append(
                Bias(NamedNormal(LOG_BIAS, "source", ["outside"], 0.0, given.external.bias), self._source == _OUTSIDE)
            )
        if given.background:
            cumulative, rate = given.background._hazards(self.rows.extra[BACKGROUND], np.column_stack(stretches[1:3]))
            mean, sd = given.background._log_multiplier
            learnt = NamedNormal(LOG_MULTIPLIER, "table", ["background"], mean, sd) if sd else None
            found.append(Background(learnt, mean, np.diff(cumulative)[:, 0] * ~is_anchor, rate[:, 1]))
        return found


def _outside_rows(data: SurvivalData[Any], breaks: np.ndarray) -> Rows:
    assert data.modifiers
    assert data.modifiers.external
    start, stop = data.modifiers.external._numbers[:2]
    table = data.modifiers.external.table
    is_cut = np.searchsorted(breaks, start, "right") < np.searchsorted(breaks, stop)
    rule = f"With tv(), an effect changes up to time {breaks.max(initial=0):g}, which is inside a period of the counts"
    refuse_rows(is_cut, table.index, rule, "Keep only later periods, or use strata() in place of tv().")
    try:
        return data.rows(table)
    except DataError as error:
        raise DataError(
            f"The outside counts must say whom they are of. {str(error).replace('newdata', 'their table')}"
        ) from None


def _joined(parts: list[tuple[Rows, Interval, np.ndarray]]) -> tuple[Rows, Interval, np.ndarray]:
    """End to end. Rows without a cluster are in none."""
    rows, seen, weights = zip(*parts, strict=True)
    extra = {
        name: np.concatenate([one.extra.get(name, np.full((len(one.x), 1), NO_CLUSTER)) for one in rows])
        for name in rows[0].extra
    }
    x, group = np.concatenate([one.x for one in rows]), np.concatenate([one.group for one in rows])
    left, right, entry = (np.concatenate([one.arrays()[name] for one in seen]) for name in ("left", "right", "entry"))
    return (
        Rows(x, group, pd.DataFrame(index=range(len(x))), extra),
        Interval(left, right, "right", entry),
        np.concatenate(weights),
    )


def _require_single_lifetimes(data: SurvivalData[Any], counts_start_sooner: bool) -> None:
    subjects = data.subjects
    if subjects.linkage == "spells" or len(subjects.first) < len(subjects.row):
        raise DataError(
            "A cured share needs covariates that stay as they were, and one event at most for each subject, but these "
            "rows are spells. If each is a subject, say so with id=."
        )
    if counts_start_sooner:
        raise DataError("The cured share is that at the first entry, so outside counts cannot start before that.")


def _require_possible(data: SurvivalData[Any], given: Modifiers, outside_deaths: np.ndarray, origin: float) -> None:
    """`outside_deaths` are the starts of the periods in which some died."""
    assert given.cured_after
    if given.cured_after <= origin:
        raise DataError(f"cured_after={given.cured_after:g} is before the first entry. Is it in the outcome's unit?")
    if given.background:
        return
    seen, remedy = Interval.of(data.outcome), "Give a background= for those deaths, or a later cured_after."
    is_late = seen.is_event & (
        (seen.left > given.cured_after) | ((seen.left == given.cured_after) & (seen.left < seen.right))
    )
    refuse_rows(is_late, data.labels, f"There are events after cured_after={given.cured_after:g}", remedy)
    if (outside_deaths >= given.cured_after).any():
        raise DataError(f"The outside counts have deaths after cured_after={given.cured_after:g}. {remedy}")
