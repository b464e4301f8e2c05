"""Turnbull's nonparametric maximum-likelihood estimator for interval-censored times.

It maximises Π_i Σ_j α_ij s_j, equation (2.9) of the interval-censoring thesis. s_j, `mass`, is the probability of
the j-th innermost interval [q_j, p_j], and α_ij says whether row i's interval holds that one. `core.events.cuts`
finds the innermost intervals, and `baselines.interval.mixture_solver` the maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hazardry.baselines.interval import mixture_solver, truncated
from hazardry.baselines.interval.mass_errors import interval_errors
from hazardry.baselines.interval.mass_fit import Masses, MassFit, bootstrap, check_options, stretches, unmet_conditions
from hazardry.baselines.interval.mixture_solver import Mixture
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import refuse_rows
from hazardry.core.events.cuts import Cuts, Innermost, merge_runs
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Interval, Surv

FitT = TypeVar("FitT", bound=MassFit)
LEAST_ROWS = 1e-6
"""A mass worth less than this many rows is left over from the iteration, and is 0."""


def turnbull(
    formula: str,
    data: Any,
    *,
    variance: str = "information",
    interval: str = "log-log",
    n_resamples: int = 200,
    random_seed: int = 0,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "TurnbullFit":
    """The distribution F in each group that maximises Π F(left, right] (Turnbull 1976).

    It assumes that the times of the visits say nothing of the event time. The maximum is proved by the
    Kuhn-Tucker conditions. With right-censored rows it is the Kaplan-Meier estimate, with Greenwood's variance.

    Parameters
    ----------
    formula, data
        `Interval(left, right) ~ 1`, or `~ group`; or `Surv(time, event)`. With `Interval(left, right, entry=)` the
        curve is for those who survive to the first entry, and a warning says if it is not identified.
    variance
        "information": the inverse observed information of the positive masses. "bootstrap": the variance over
        `n_resamples` resamples of each group, drawn with `random_seed`. "none": no standard errors. Both are
        large-sample results for visits on a fixed schedule, and only rough guides for continuous visit times.
    interval
        The scale on which limits are symmetric: "log-log", "log" or "plain".
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    TurnbullFit
        With `support` and the usual predictions. Times inside an interval that has mass are marked
        `undetermined`.

    References
    ----------
    The interval-censoring thesis (see Sources in the manual), section 2.5: the likelihood is (2.9), and self-
    consistency (2.10).

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.turnbull("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
    >>> round(fit.log_likelihood, 3)
    -127.014
    """
    check_options(variance, interval, n_resamples, random_seed)
    rows = prepare(
        formula,
        data,
        outcomes=(Interval, Surv),
        right_side="groups",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
    )
    if isinstance(rows.outcome, Surv):
        remedy = "Use kaplan_meier(), which is the same estimator and allows for it."
        refuse_rows(rows.outcome.entry > 0, rows.labels, "turnbull() takes delayed entry only with Interval()", remedy)
    return estimate(TurnbullFit, rows, variance, interval, n_resamples, np.random.default_rng(random_seed))


def estimate(
    make: Callable[..., FitT],
    rows: SurvivalData[Any],
    variance: str,
    interval: str,
    n_resamples: int = 0,
    rng: Any = None,
) -> FitT:
    """Maximise in each group, and `make` a fit."""
    seen = Interval.of(rows.outcome)
    masses, log_likelihood, worst = [], 0.0, 0.0
    for group in range(len(rows.groups)):
        chosen = np.flatnonzero(rows.group == group)
        part, count = seen.take(chosen), rows.weights[chosen]
        if part.start.any():
            point = truncated.maximum(part, count)
            masses.append(truncated.as_masses(point, variance == "information"))
            value, breach, refit = point.value, point.breach, partial(_refit_truncated, part)
        else:
            cuts = Cuts.of(part.left, part.right, part.includes_left)
            best = Solution.of_intervals(cuts.start, cuts.stop, count)
            masses.append(best.between(cuts.times))
            if variance == "information":
                masses[-1].errors = interval_errors(best.rows.lo, best.rows.hi, best.rows.frequency, best.mass)
            value, breach, refit = best.log_likelihood, best.breach, partial(_refit, cuts)
        if variance == "bootstrap":
            (masses[-1].errors,) = bootstrap(refit, count, n_resamples, rng)
        log_likelihood, worst = log_likelihood + value, max(worst, breach)
    fit = make(
        data=rows, masses=masses, variance=variance, interval=interval, kuhn_tucker=worst, log_likelihood=log_likelihood
    )
    for caution in unmet_conditions(fit.kuhn_tucker) + thin_risk_sets(rows, "falls to 0"):
        warn_of(fit, *caution)
    return fit


@record("turnbull")
@dataclass(eq=False, repr=False, kw_only=True)
class TurnbullFit(MassFit):
    """What `turnbull` returns."""

    @property
    def title(self) -> str:
        return "Turnbull"


class Solution(NamedTuple):
    """The positive masses of a maximum. Mass j lies between the cuts `start[j]` and `stop[j]`."""

    start: np.ndarray
    stop: np.ndarray
    mass: np.ndarray
    rows: Mixture
    """The rows, in terms of these masses."""
    breach: float

    @classmethod
    def of_intervals(cls, start: np.ndarray, stop: np.ndarray, count: np.ndarray) -> "Solution":
        """Turnbull's estimate for rows that each lie between two cuts."""
        sets = Innermost.of(start[count > 0], stop[count > 0])
        runs, count = merge_runs([sets.lo, sets.hi], count[count > 0])
        lo, hi = np.ascontiguousarray(runs.T)
        return cls.of(sets, Mixture(np.arange(len(lo)), lo, hi, np.ones(len(lo)), count))

    @classmethod
    def of(cls, sets: Innermost, rows: Mixture) -> "Solution":
        """The maximum for rows that are mixtures of runs of these sets."""
        mass = np.full(len(sets.start), 1 / len(sets.start))
        return cls.at(sets, rows, mass, mixture_solver.maximise(rows, mass, mixture_solver.MAX_ITERATIONS))

    @classmethod
    def at(cls, sets: Innermost, rows: Mixture, mass: np.ndarray, breach: float) -> "Solution":
        """Keep the masses that are positive."""
        kept = mass * rows.frequency.sum() > LEAST_ROWS
        place = np.append(0, np.cumsum(kept))
        rows = rows._replace(lo=place[rows.lo], hi=place[rows.hi])
        return cls(sets.start[kept], sets.stop[kept], mass[kept] / mass[kept].sum(), rows, breach)

    @property
    def log_likelihood(self) -> float:
        return float(self.rows.frequency @ np.log(mixture_solver.chances(self.rows, self.mass)))

    def between(self, times: np.ndarray) -> Masses:
        """The masses, where the cuts are those of `times`."""
        left, right = times[self.start // 2], times[self.stop // 2]
        return Masses(left, right, self.mass, stretches(left, right, self.start % 2 == 0)[left < right])


def _refit(cuts: Cuts, count: np.ndarray) -> list[Masses]:
    return [Solution.of_intervals(cuts.start, cuts.stop, count).between(cuts.times)]


def _refit_truncated(seen: Interval, count: np.ndarray) -> list[Masses]:
    return [truncated.as_masses(truncated.maximum(seen, count))]
