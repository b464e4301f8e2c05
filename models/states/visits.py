"""The baseline and the fit of states or causes that are seen only at visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.archive import record
from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, DataError, PriorWarning, listing
from hazardry.core.formula.expressions import as_numbers
from hazardry.core.guess import crude_rate
from hazardry.core.likelihood.arithmetic import Math
from hazardry.core.likelihood.distributions import ConstantRate
from hazardry.core.likelihood.forms import Form, FormulaForm
from hazardry.core.likelihood.hazard import Hazard
from hazardry.core.likelihood.smooth import SmoothLikelihood
from hazardry.core.likelihood.spline import Spline, SplineForm
from hazardry.core.outcomes import Outcome
from hazardry.core.outcomes.transition import ENTRY_STATE, FROM_STATE
from hazardry.core.outcomes.visits import Panel, Visits
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.tail import Tail
from hazardry.core.results.covariate_paths import Who
from hazardry.core.results.spells import during, spells_of
from hazardry.core.rows import Rows
from hazardry.core.states.stacking import Stacking
from hazardry.core.states.visits import Runs
from hazardry.core.tables import as_frame, find_column, select_columns
from hazardry.core.terms.priors import Prior
from hazardry.core.thresholds import MOST_STAYS_IN_A_GAP, SHORT_GAP, UNIDENTIFIED_SD
from hazardry.models.composed.baseline import Baseline, symbolic
from hazardry.models.smooth.cox import smooth_form
from hazardry.models.states.fit import MultiStateFit
from hazardry.samplers.chains import Sampler
from hazardry.samplers.regression.hamiltonian import Hamiltonian
from hazardry.samplers.regression.smooth import smooth_sampler

_LEVEL_SD, _SLOPE_SD = 1.5, 0.5
_N_PAIRS = 4
"""Where hazards change with time, no pair of pieces is longer than one of so many stretches of the follow-up."""


class VisitRows:
    """Each piece of each run, once for each transition. It stands in for the rows of a `SmoothLikelihood`.

    A run's term is given to one stretch of its last piece.
    """

    size = 0

    def __init__(self, stacking: Stacking, predictor: Predictor, form: Form) -> None:
        original, data = stacking.original, stacking.data
        outcome, first = original.outcome, np.unique(original.row_of, return_index=True)[1]
        assert isinstance(outcome, Visits)
        is_constant = isinstance(form, FormulaForm) and isinstance(form.hazard, ConstantRate)
        self.runs = runs = Runs(outcome, predictor.breaks, None if is_constant else _marks(original, _N_PAIRS))
        stacked = np.zeros((len(original.frame), len(stacking.moves)), dtype=np.int64)
        stacked[stacking.source, stacking.transition] = data.row_of
        row = stacked[first[runs.row]].ravel()
        order = np.argsort(data.group[row], kind="stable")
        runs.arrange(order)
        self.rows, piece = data.fitted_rows.take(row[order]), order // len(stacking.moves)
        self.ends, self.row_of_run = (runs.start[piece], runs.stop[piece]), runs.row[runs.last_piece]
        self.log_risk = predictor.log_risk(self.rows, self.ends[1] if len(predictor.breaks) else None)
        self.weights, self._run_weights = original.weights[runs.row[piece]], original.weights[self.row_of_run]
        self._stretch_of_run = runs.place[runs.last_piece, 0]

    def of_runs(self, terms: np.ndarray) -> np.ndarray:
        """The terms of the runs, from those of the stretches."""
        return terms[..., self._stretch_of_run]

    def terms(self, math: Math, own: Any, rise: np.ndarray, log_rate: np.ndarray) -> np.ndarray:
        terms, log_rate = np.zeros(rise.shape), np.broadcast_to(log_rate, rise.shape)
        for draw, (rises, log_rates) in enumerate(zip(rise, log_rate, strict=True)):
            terms[draw, self._stretch_of_run] = self.runs.log_chances(rises, log_rates)
        return terms

    def value_and_slopes(self, own: np.ndarray, rise: np.ndarray, log_rate: np.ndarray) -> tuple[Any, ...]:
        value, by_rise, by_log_rate = self.runs.with_slopes(rise, log_rate, self._run_weights)
        return value, np.zeros(0), by_rise, by_log_rate


def visits_likelihood(stacking: Stacking, predictor: Predictor, form: Form) -> SmoothLikelihood[Any]:
    """That of the stacking's original rows."""
    rows = VisitRows(stacking, predictor, form)
    return SmoothLikelihood(form, rows, rows.log_risk, rows.rows.group, rows.ends)  # type: ignore[type-var]


def form_for_visits(
    stacking: Stacking, predictor: Predictor, baseline: Spline | Hazard, tail: Any
) -> tuple[Form, Tail | None]:
    """Visits blur each move, and cannot tell a rare one from none. So priors are tighter than for exact times."""
    data, moves = stacking.original, stacking.moves
    exposure = data.weights @ (data.outcome.exit - data.outcome.entry.clip(0.0))
    rate = crude_rate(data.n_events, exposure * len(moves) / data.outcome.n_transient)
    if isinstance(baseline, Spline):
        knots = int(np.clip((data.n_events / len(moves)) ** (1 / 3) / 2, 2, 6))
        baseline = replace(
            baseline, knots=knots if baseline.knots is None else baseline.knots, rate=baseline.rate or rate
        )
    is_constant = isinstance(baseline, ConstantRate)
    form, tail = smooth_form(predictor, ConstantRate(_LEVEL_SD) if is_constant else baseline, tail)  # type: ignore[call-arg]
    if isinstance(form, SplineForm):
        return replace(form, level_sd=_LEVEL_SD, slope_sd=_SLOPE_SD), tail
    return replace(form, unit=1 / rate) if is_constant and isinstance(form, FormulaForm) else form, tail


class VisitsBaseline(Baseline):
    """A smooth baseline for each transition. In PyMC its likelihood is one compiled operation."""

    ties = None

    def __init__(self, stacking: Stacking, predictor: Predictor, form: Form, tail: Tail | None) -> None:
        self._predictor, self.form, self.tail = predictor, form, tail
        self._likelihood = visits_likelihood(stacking, predictor, form)
        self.variables: list[Prior] = form.priors

    def describe(self) -> dict[str, str]:
        return self.form.describe()

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        parts = [prior.add_to_model(pm) for prior in self.variables] + ([] if coefficients is None else [coefficients])
        return symbolic(self._likelihood, pm.math.concatenate(parts), self._likelihood.size)

    def sampler(self, method: str) -> Sampler | None:
        return None if method == "nuts" else self._sampler

    @cached_property
    def _sampler(self) -> Sampler:
        sampler = smooth_sampler(self._likelihood, [*self.variables, *self._predictor.priors])
        if isinstance(sampler, Hamiltonian):  # two routes that explain the same visits leave a curved ridge
            sampler.longest, sampler.n_walks = 2.0, 2
        return sampler


@record("multi_state_visits")
@dataclass(eq=False, repr=False, kw_only=True)
class VisitsFit(MultiStateFit):
    """The posterior for states or causes seen at visits. It has the calls of `MultiStateFit`, and a log likelihood.

    A row of `newdata` that has the outcome's time and state is a visit, and its prediction starts there.
    """

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Refused, since the times of the moves are not known."""
        raise DataError("This check needs exact times. Fit tv(x), and see whether its coefficient changes.")

    def predictive_check(self, *arguments: Any, **options: Any) -> Any:
        """Refused, for the same reason."""
        raise DataError("Visits have no predictive draws. Compare fits by the log likelihood of to_arviz().")

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        return self.predictive_check()

    @property
    def _has_log_likelihood(self) -> bool:
        return True

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        stacked, rows = self._stacked, self._likelihood.rows
        own = [prior.coefficients(self._variables)[draws] for prior in self.baseline_priors[0].priors]
        terms = np.zeros((len(self.data.weights), len(draws)))
        for k, point in enumerate(np.hstack([*own, stacked._parameters[draws]])):
            terms[:, k] = np.bincount(
                rows.row_of_run, rows.of_runs(self._likelihood.of_draws(point[None]))[0], len(terms)
            )
        return terms.T

    @cached_property
    def _likelihood(self) -> SmoothLikelihood[Any]:
        return visits_likelihood(self._stacking, self._stacked._predictor, self.baseline_priors[0])

    def _cautions(self) -> list[Caution]:
        (start, end), copies = self._typical_span(), self._stacking.rows(self.data.rows())
        rises = self._stacked._own_curves.answer("cumulative_hazard", during(copies.rows, start), np.array([end]))
        outcome, rates = self._outcome, rises[..., 0].clip(1e-300) / (end - start)
        legs = outcome.legs()  # type: ignore[attr-defined]
        gap = np.quantile((legs.stop - legs.start)[~legs.is_entry | legs.is_entry.all()], SHORT_GAP) * (
            outcome.n_transient > 1
        )
        is_vague = (np.log(rates).std(axis=0) > UNIDENTIFIED_SD) | (
            np.quantile(rates, 0.975, axis=0) * gap > MOST_STAYS_IN_A_GAP
        )
        names = [self._stacking.names[q] for q in np.unique(copies.transition[is_vague])]
        message = (
            f"The visits do not identify the rate of {listing(names, 10)}, so its prior sets one end of its interval. "
            "Such a move is too rare or too quick, or another route explains the same visits. State probabilities at "
            "the spacing of the visits may still be sound. Drop it, merge states, or use shared_baseline=."
        )
        return super()._cautions() + [(PriorWarning, message)] * bool(names)

    def _check_gaps(self, rows: Rows, times: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """What came before a visit is not worked out."""
        flags = super()._check_gaps(rows, times, is_rate)
        return flags | (times < spells_of(rows)[0][:, None]) if FROM_STATE in rows.extra else flags

    def _starting_in(
        self,
        newdata: Any,
        state: Any,
        subject: str | None = None,
        given: float | None = None,
        entered: float | None = None,
    ) -> Who:
        rows, time = (
            super()._starting_in(newdata, state, subject, given, entered),
            self.data.schema.formula.arguments[0],
        )
        if not (isinstance(self._outcome, Panel) and isinstance(rows, Rows)) or state is not None or rows is newdata:
            return rows
        if newdata is None or not all(find_column([str(c) for c in as_frame(newdata)], name) for name in time.columns):
            return rows
        if ENTRY_STATE not in rows.extra and self._outcome.n_transient > 1:
            return rows
        seen = as_numbers(
            pd.Series(time.evaluate(select_columns(as_frame(newdata), time.columns))), time.name
        ).to_numpy()
        if not (seen >= 0).all() or (given is not None and (seen != given).any()):
            raise DataError(
                f"newdata has {time.name!r}, so each row is a visit from which its prediction starts. That needs times "
                "from 0 on, and no other given=. Or drop the column."
            )
        rows = rows.having(FROM_STATE, rows.extra[ENTRY_STATE]) if ENTRY_STATE in rows.extra else rows
        return during(rows, np.where(seen > 0, self.data.snap(seen), -np.inf))


def _marks(data: SurvivalData[Any], n: int) -> np.ndarray:
    """The ends of n stretches of the follow-up. They are shorter where visits are many, as a spline's knots are."""
    outcome, shares = data.outcome, np.linspace(0, 1, n + 1)
    weights = data.weights * (outcome.exit > outcome.entry)
    quantiles = np.quantile(outcome.exit, shares[1:], weights=weights, method="inverted_cdf")
    return 0.75 * np.append(outcome.origin, quantiles) + 0.25 * (
        outcome.origin + shares * (quantiles[-1] - outcome.origin)
    )
