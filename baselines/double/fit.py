"""Nonparametric estimates of the time from an interval-censored origin to a censored end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.double import estimators, information
from hazardry.baselines.double.estimators import Estimates
from hazardry.baselines.double.reliability import few_at_risk, room_in_empty_sets
from hazardry.baselines.interval.mass_fit import Masses, MassFit, bootstrap, check_options, unmet_conditions
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import origin_data, prepare
from hazardry.core.errors import AssumptionWarning, DataError
from hazardry.core.events.lattice import Lattice, choose_lattice, require_origins
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import DoubleInterval
from hazardry.core.results.estimate import Estimate
from hazardry.core.rows import Rows
from hazardry.core.thresholds import SETTLED_SHARE
from hazardry.core.times import TOLERANCE

TITLES = {"modgl": "Modified Gómez-Lagakos", "gl": "Gómez-Lagakos", "dgl": "De Gruttola-Lagakos"}
UNRELIABLE = "unreliable_sd"


def double_interval(
    formula: str,
    data: Any,
    *,
    method: str = "modgl",
    resolution: float | None = None,
    variance: str = "information",
    interval: str = "log-log",
    n_resamples: int = 200,
    random_seed: int = 0,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "DoubleIntervalFit":
    """The distributions of an origin X and of the time T from it to an end Z = X + T, in each group.

    X and T are assumed independent, and the visits to say nothing of either. A row contributes Σ w_j f_k over
    the origins j and elapsed times k that it allows. The fit describes T, and `fit.origin` describes X.

    Parameters
    ----------
    formula, data
        `DoubleInterval(origin_left, origin_right, end_left, end_right) ~ 1`, or `~ group`.
    method
        "dgl" maximises the joint likelihood on a lattice (De Gruttola and Lagakos 1989), from up to 256 starts,
        since it has local maxima. "gl" maximises the origin's marginal likelihood and then the conditional one of T
        (Gómez and Lagakos 1994). "modgl" does that on innermost intervals, with no lattice, and is the Kaplan-Meier
        estimate if the origins are exact.
    resolution
        The spacing of the lattice, which may have at most 2,000 points. By default the unit in which the times
        were recorded, or else 1/199 of their span.
    variance
        "information": from the observed information of the positive masses, allowing for the origin being
        estimated and for no mass being negative. Results get the column `unreliable_sd` where the data are too
        thin for it. "bootstrap": the variance over `n_resamples` refits to resamples of each group. "none": no
        standard errors. Both of the first two draw with `random_seed`.
    interval
        The scale on which limits are symmetric: "log-log", "log" or "plain".
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    DoubleIntervalFit
        The estimate of T, with `support` and the usual predictions. Its `origin` answers the same calls for X.

    References
    ----------
    The interval-censoring thesis (see Sources in the manual), sections 2.3 ("dgl"), 2.4 ("gl") and 2.5 ("modgl").

    Examples
    --------
    >>> import hazardry as hz
    >>> outcome = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both")'
    >>> fit = hz.baselines.double_interval(f"{outcome} ~ treatment", hz.datasets.haemophilia())
    >>> fit.survival(times=5).values.round(3)
    array([[0.868],
           [0.92 ]])
    """
    one_of("method", method, tuple(TITLES))
    check_options(variance, interval, n_resamples, random_seed)
    if method == "modgl" and resolution is not None:
        raise DataError('method="modgl" has no lattice. Leave resolution= out, or use method="gl" or "dgl".')
    rows = prepare(
        formula,
        data,
        outcomes=(DoubleInterval,),
        right_side="groups",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
    )
    require_origins(rows)
    if method != "modgl":
        resolution, _ = choose_lattice(rows.outcome, resolution, discrete=True)
        lattice = Lattice.of(rows.outcome, resolution, discrete=True)
    results, unsettled, rng = [], [], np.random.default_rng(random_seed)
    for group in range(len(rows.groups)):
        chosen = np.flatnonzero(rows.group == group)
        seen, count = rows.outcome.take(chosen), rows.weights[chosen]
        estimator: Callable[[np.ndarray], Estimates]
        if method == "modgl":
            estimator = partial(estimators.modified, seen, merge_times=merge_times)
        else:
            on_lattice = estimators.joint if method == "dgl" else estimators.two_step
            estimator = partial(on_lattice, lattice.take(chosen))
        results.append(best := estimator(count))
        origin, elapsed = best.origin.masses, best.elapsed.masses
        _mark_ambiguous(best, method)
        if variance == "information":
            constrained = _add_information_errors(best, method, seen, count, random_seed)
            if method == "dgl" and constrained > SETTLED_SHARE:
                unsettled.append(rows.group_name(group) or "the rows")
        elif variance == "bootstrap":
            refit = partial(_refit, estimator, np.isfinite(seen.origin_right))
            origin.errors, elapsed.errors = bootstrap(refit, count, n_resamples, rng)
    fit = DoubleIntervalFit(
        data=rows,
        masses=[best.elapsed.masses for best in results],
        origin_masses=[best.origin.masses for best in results],
        method=method,
        resolution=resolution,
        variance=variance,
        interval=interval,
        kuhn_tucker=max(part.solution.breach for best in results for part in (best.origin, best.elapsed)),
        log_likelihood=sum(best.log_likelihood for best in results),
    )
    for caution in unmet_conditions(fit.kuhn_tucker):
        warn_of(fit, *caution)
    if unsettled:
        warn_of(
            fit,
            AssumptionWarning,
            f"For {', '.join(unsettled)}, the data do not settle which times have mass. The joint maximum can "
            "then jump to others, which the information cannot see, so a standard error may be as little as "
            'half its true size. Use variance="bootstrap", or method="modgl".',
        )
    return fit


@record("double_interval")
@dataclass(eq=False, repr=False, kw_only=True)
class DoubleIntervalFit(MassFit):
    """What `double_interval` returns: the estimate of the elapsed time, with `origin` beside it.

    `log_likelihood` is the joint one at the two estimates.

    Attributes
    ----------
    part : str
        The time that this object describes: "elapsed" or "origin".
    """

    origin_masses: list[Masses]
    method: str
    resolution: float | None
    part: str = "elapsed"

    def __post_init__(self) -> None:
        if self.part == "origin":
            self.data = origin_data(self.data)
        self._slack = 2 * TOLERANCE * self.data.merge_times

    @property
    def title(self) -> str:
        return f"{TITLES[self.method]}: {'origin' if self.part == 'origin' else 'elapsed time'}"

    @cached_property
    def origin(self) -> "DoubleIntervalFit":
        """The estimate of the origin, with the same calls."""
        return self if self.part == "origin" else replace(self, masses=self.origin_masses, part="origin")

    def details(self) -> dict[str, str]:
        lattice = {} if self.resolution is None else {"Lattice": f"resolution {self.resolution:.6g}"}
        return {**lattice, **super().details()}

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The curves at a few times.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        DataFrame
            `estimate`, `sd`, `lower`, `upper` and an empty `p_value`, indexed by labels such as `S(5)`; and
            `unreliable_sd`, if the data are too thin for any of those errors.
        """
        table, times = super().summary(prob), self.data.snap(self.summary_times())
        flags = self._unreliable(self.data.rows(), times, times).ravel()
        return table.assign(**{UNRELIABLE: flags}) if flags.any() else table

    def restricted_mean(
        self,
        tau: float,
        newdata: Any = None,
        *,
        given: float | None = None,
        subject: str | None = None,
        discount: float = 0.0,
    ) -> Estimate:
        """The area under the survival curve up to `tau`.

        Parameters
        ----------
        tau : float
            Where the area ends.
        newdata, given, subject
            As in `survival`.
        discount
            This estimator takes none.

        Returns
        -------
        Estimate
            Over `row`. It has the column `unreliable_sd` if the curve has it just before `tau`.
        """
        mean, end = (
            super().restricted_mean(tau, newdata, given=given, subject=subject, discount=discount),
            np.array([tau * (1 - 1e-6)]),
        )
        return _flagged(mean, self._unreliable(self.data.rows(newdata), end, end))

    def _passage(self, name: str, rows: Any, level: float, origin: float) -> Estimate:
        """A quantile's limits are unreliable if the curve's error is so anywhere between them."""
        passage = super()._passage(name, rows, level, origin)
        limits = passage.to_frame()[["lower", "upper"]].to_numpy() + origin
        first, last = np.hsplit(limits.clip(max=self._follow_up[rows.group, None]), 2)
        return _flagged(passage, self._unreliable(rows, first, last))

    def _marks(self, rows: Rows, times: np.ndarray) -> Mapping[str, np.ndarray]:
        flags = self._unreliable(rows, times, times)
        return {**super()._marks(rows, times), **({UNRELIABLE: flags} if flags.any() else {})}

    def _unreliable(self, rows: Rows, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether the error is unreliable anywhere from `first` to `last`, which broadcast to (rows, times)."""
        first, last, _ = np.broadcast_arrays(first, last, rows.group[:, None])
        flags = np.zeros(first.shape, dtype=bool)
        for group in np.unique(rows.group):
            own = rows.group == group
            begun, ended = np.sort(self.masses[group].unreliable, axis=0).T / (1 + self._slack)
            flags[own] = np.searchsorted(begun, last[own], "right") > np.searchsorted(ended, first[own], "right")
        return flags


def _flagged(estimate: Estimate, flags: np.ndarray) -> Estimate:
    """Mark the rows of an estimate over `row`, if any has a flag."""
    if flags.any():
        estimate._cells[UNRELIABLE] = ("row", flags.ravel())
    return estimate


def _mark_ambiguous(best: Estimates, method: str) -> None:
    """Add the stretches in which the maximum is not unique. Turnbull's masses always are."""
    for part in (best.elapsed, best.origin)[: 1 + (method == "dgl")]:
        lo, hi = part.candidates.lo, part.candidates.hi
        more = information.ambiguous(part, part.solution.rows._replace(lo=lo, hi=hi))
        part.masses.undetermined = np.vstack([part.masses.undetermined, more])


def _add_information_errors(best: Estimates, method: str, seen: DoubleInterval, count: np.ndarray, seed: int) -> float:
    """Give both curves their errors, and mark where those are not to be trusted. Returns `Both.constrained`."""
    origin, elapsed = best.origin.masses, best.elapsed.masses
    errors = information.joint_errors if method == "dgl" else information.two_step_errors
    origin.errors, elapsed.errors, constrained = errors(best, seed)
    known = np.isfinite(seen.origin_right)
    middle = (seen.origin_left + np.minimum(seen.origin_right, seen.end_right))[known] / 2
    origin.unreliable = few_at_risk(origin, seen.origin_left, count)
    elapsed.unreliable = few_at_risk(elapsed, (seen.end_left[known] - middle).clip(0), count[known])
    for part in (best.elapsed, best.origin)[: 1 + (method == "dgl")]:
        more = np.array([[0.0, np.inf]]) if np.isnan(constrained) else room_in_empty_sets(part)
        part.masses.unreliable = np.vstack([part.masses.unreliable, more])
    return constrained


def _refit(estimator: Callable[[np.ndarray], Estimates], has_origin: np.ndarray, count: np.ndarray) -> list[Masses]:
    """Both curves of a resample. One with no origins has seen no ends either, so its elapsed curve stays at 1."""
    if count[has_origin].any():
        best = estimator(count)
        return [best.origin.masses, best.elapsed.masses]
    return [Masses(np.zeros(1), np.full(1, np.inf), np.ones(1), np.zeros((0, 2)))] * 2
