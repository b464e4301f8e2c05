"""A spline hazard, h(t) = Σ_k w_k b_k(t), with quadratic B-splines b_k and a random walk on log w_k.

The b_k are nowhere negative and add up to 1, and H(t) is Σ_k w_k B_k(t) exactly, with B_k their integrals. Let u_k be
the logarithm of the time at which b_k is centred. Then

    log w_k = level + slope u_k + σ W_k,

where W is a Brownian motion with its mean taken out. As σ falls to 0, the hazard becomes much like a Weibull's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hazardry.core.archive import record
from hazardry.core.checks import positive, whole
from hazardry.core.errors import DataError
from hazardry.core.events.whereabouts import event_quantiles, rough_spells, tied_events
from hazardry.core.guess import crude_rate
from hazardry.core.likelihood.arithmetic import ARRAYS, Math
from hazardry.core.likelihood.forms import Form, OverStretches, strata_of
from hazardry.core.limits import check_count, check_memory
from hazardry.core.outcomes import Interval
from hazardry.core.rows import Sample
from hazardry.core.terms.priors import NamedNormal, Prior
from hazardry.core.terms.scaled_normal import ScaledNormal

MOST_KNOTS = 100
_DEGREE = 2
_LEVEL_SD, _SLOPE_SD = 3.0, 1.0
_EVEN_SHARE = 0.2
"""How much of the default knots' spacing is even in time, so that a long stretch with few events has some."""


@dataclass(frozen=True, kw_only=True)
class Spline:
    """The prior of a smooth baseline hazard: a spline whose roughness is learnt from the data.

    The logarithm of the hazard is a line in log time, plus a random walk. With few events the fit is close to a
    Weibull hazard, and with many it follows any gradual shape. No default depends on the unit of time.

    Parameters
    ----------
    knots
        The number of inner knots, or their times. By default it is 1.5 times the cube root of the number of events,
        from 3 to 30, and the knots have about equal numbers of events between them.
    roughness
        The prior mean of the walk's root mean square on the log hazard. Its prior is exponential.
    rate
        The hazard to expect. The log hazard's level is normal about its logarithm, with sd 3. By default it is the
        number of events over the time at risk.

    References
    ----------
    Jackson (2023). survextrap: a package for flexible and transparent survival extrapolation. BMC Medical Research
    Methodology 23, 282.

    Examples
    --------
    >>> Spline(knots=[1, 2, 5])
    Spline(knots=(1.0, 2.0, 5.0), roughness=0.5, rate=None)
    """

    knots: Any = None
    roughness: float = 0.5
    rate: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "roughness", positive("roughness", self.roughness))
        if self.rate is not None:
            object.__setattr__(self, "rate", positive("rate", self.rate))
        if np.ndim(self.knots) == 1:
            object.__setattr__(
                self, "knots", tuple(sorted({positive("Each knot", t) for t in np.array(self.knots).tolist()}))
            )
        if self.knots is not None:
            count = len(self.knots) if isinstance(self.knots, tuple) else whole("knots", self.knots, least=0)
            check_count("knots", count, MOST_KNOTS, "Use fewer.")


@record("spline_form")
@dataclass(eq=False)
class SplineForm(Form):
    """All the strata have the same knots and the same σ.

    Attributes
    ----------
    knots : ndarray
        From the first entry to the end of the follow-up. Before the first, the hazard is constant.
    rate, early : float
        The hazard about which the level's prior lies; and what is added to the time since the first entry
        before its logarithm is taken.
    """

    knots: np.ndarray
    rate: float
    early: float
    roughness: float
    strata: list[str]
    level_sd: float = _LEVEL_SD
    slope_sd: float = _SLOPE_SD

    @classmethod
    def of(cls, prior: Spline, data: Sample, later: np.ndarray, end: float) -> "SplineForm":
        """The spline goes up to `end`. `later` has the ends of any periods of outside evidence."""
        seen, (start, stop) = Interval.of(data.outcome), rough_spells(data.outcome)
        first, last = float(start.min()), min(float(seen.last_seen.max()), end)
        if not last > first:
            raise DataError("Every time is 0, so no hazard can be estimated. Check the time column.")
        beyond, kept = (
            np.append(later[(later > last) & (later < end)], [end] * (end > last)),
            np.flatnonzero(stop <= last),
        )
        if isinstance(prior.knots, tuple):
            inner = np.array(prior.knots)
            if ((inner <= first) | (inner >= end)).any():
                raise DataError(f"The knots must lie inside the follow-up, {first:g} to {end:g}. Are they in its unit?")
        else:
            count = int(np.clip(1.5 * data.n_events ** (1 / 3), 3, 30)) if prior.knots is None else prior.knots
            inner = (
                _default_knots(seen.take(kept), data.weights[kept], count, first, last) if kept.size else np.zeros(0)
            )
            if beyond.size:  # as many again, at most, evenly among the periods
                places = np.linspace(0, len(beyond), min(len(beyond), max(count // 2, 2)) + 1)[:-1].astype(int)
                inner = np.append(inner, np.append(last, beyond)[places])
        early = (np.append(inner, last)[0] - first) / 2
        rate = prior.rate or crude_rate(data.n_events, data.weights @ (stop - start))
        return cls(np.concatenate([[first], inner, [end]]), rate, float(early), prior.roughness, strata_of(data))

    @property
    def end(self) -> float:  # type: ignore[override]
        return float(self.knots[-1])

    @property
    def title(self) -> str:
        return "Spline"

    @cached_property
    def priors(self) -> list[Prior]:  # type: ignore[override]
        n_steps = len(self.strata) * (len(self._walk) - 2)
        return [
            NamedNormal("hazard_level", "stratum", self.strata, 0.0, self.level_sd),
            NamedNormal("hazard_slope", "stratum", self.strata, 0.0, self.slope_sd),
            ScaledNormal("hazard", n_steps, ["sd(hazard)"], 1 / self.roughness),
        ]

    def describe(self) -> dict[str, str]:
        digits = 3 + int(np.log10(self.end / (self.end - self.knots[0])))
        inner = ", ".join(f"{knot:.{digits}g}" for knot in self.knots[1:-1])
        return {
            "Baseline": f"a spline from {self.knots[0]:g} to {self.end:g}, with knots at [{inner}]",
            "Prior of the log hazard": f"level Normal(log {self.rate:.3g}, {self.level_sd:g}), slope in log time "
            f"Normal(0, {self.slope_sd:g}), and a random walk",
        } | self.priors[-1].describe()

    def over(self, start: np.ndarray, stop: np.ndarray, group: np.ndarray) -> OverStretches:
        check_memory("The spline at each row", 4.0 * len(stop) * len(self._walk), "Use fewer knots.")
        return _BySpline(self, self._integrals(stop) - self._integrals(start), self._values(stop), group)

    def weights(self, math: Math, own: Any, stratum: int) -> Any:
        """The w_k of one stratum, with a last axis of k."""
        return self.rate * math.exp(own[..., self.places(stratum)] @ self._walk)

    def places(self, stratum: int) -> np.ndarray:
        """Those of a stratum's level, slope and steps among the coefficients."""
        n, n_steps = len(self.strata), len(self._walk) - 2
        return np.concatenate([[stratum, n + stratum], 2 * n + stratum * n_steps + np.arange(n_steps)])

    @cached_property
    def _basis(self) -> Any:
        from scipy.interpolate import BSpline

        padded = np.pad(self.knots - self.knots[0], _DEGREE, "edge")
        return BSpline(padded, np.eye(len(padded) - _DEGREE - 1), _DEGREE)

    @cached_property
    def _walk(self) -> np.ndarray:
        """From a stratum's coefficients to its log w_k. The walk's clock is half log time and half the knots' order."""
        centres = np.convolve(self._basis.t[1:-1], np.full(_DEGREE, 1 / _DEGREE), "valid")
        u = np.log(centres + self.early)
        steps = np.sqrt(np.diff(u) / np.ptp(u) + 1 / (len(u) - 1))
        walk = np.triu(np.ones((len(u) - 1, len(u))), 1) * steps[:, None]
        walk -= walk.mean(axis=1, keepdims=True)
        return np.vstack([np.ones(len(u)), u - u.mean(), self.roughness * walk / np.sqrt((walk**2).sum(axis=0).mean())])

    def _values(self, times: np.ndarray) -> np.ndarray:
        return self._basis(np.clip(times, self.knots[0], self.end) - self.knots[0]).clip(0.0)

    def _integrals(self, times: np.ndarray) -> np.ndarray:
        """From the first knot, and so negative before it."""
        inside = self._basis.antiderivative()(np.clip(times, self.knots[0], self.end) - self.knots[0])
        inside[:, 0] += np.minimum(times - self.knots[0], 0.0)
        return inside


class _BySpline:
    def __init__(self, form: SplineForm, integrals: np.ndarray, values: np.ndarray, group: np.ndarray) -> None:
        present, first = np.unique(group, return_index=True)
        places = [slice(*ends) for ends in zip(first, [*first[1:], len(group)], strict=True)]
        self._form = form
        self._strata = [
            (int(stratum), own, np.ascontiguousarray(integrals[own].T.clip(0.0)), np.ascontiguousarray(values[own].T))
            for stratum, own in zip(present, places, strict=True)
        ]

    def __call__(self, math: Math, own: Any, eta: Any) -> tuple[Any, Any]:
        each = [
            (w @ integrals, w @ values)
            for stratum, _, integrals, values in self._strata
            for w in [self._form.weights(math, own, stratum)]
        ]
        rise, rate = (
            each[0] if len(each) == 1 else (math.concatenate(parts, axis=-1) for parts in zip(*each, strict=True))
        )
        return rise * math.exp(eta), math.log(rate) + eta

    def pullback(
        self, own: np.ndarray, eta: np.ndarray, by_rise: np.ndarray, by_log_rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        by_own, by_eta, pull = np.zeros(len(own)), by_log_rate.astype(float), by_rise * np.exp(eta)
        for stratum, rows, integrals, values in self._strata:
            w = self._form.weights(ARRAYS, own, stratum)
            by_eta[rows] += pull[rows] * (w @ integrals)
            by_w = integrals @ pull[rows] + values @ (by_log_rate[rows] / (w @ values))
            by_own[self._form.places(stratum)] = self._form._walk @ (w * by_w)
        return by_own, by_eta


def _default_knots(seen: Interval, weights: np.ndarray, count: int, first: float, last: float) -> np.ndarray:
    """If events are tied, no two knots are within a recorded time of each other, or a tie could become a spike."""
    shares = np.linspace(0, 1, 201)[1:-1]
    quantiles = event_quantiles(seen, weights, shares, first)
    times = np.concatenate([[first], quantiles.clip(max=last), [last]])
    even = (times - first) / (last - first)
    passed = (1 - _EVEN_SHARE) * np.concatenate([[0.0], shares, [1.0]]) + _EVEN_SHARE * even if quantiles.size else even
    knots = np.interp(np.arange(1, count + 1) / (count + 1), passed, times)
    if tied_events(seen, weights)[1].max(initial=0) > 1:
        recorded = np.unique(np.append(seen.times, first))
        place, kept = np.searchsorted((recorded[1:] + recorded[:-1]) / 2, knots), [0]
        for own in place[place < len(recorded) - 2]:
            kept += [own] if own >= kept[-1] + 2 else []
        knots = recorded[kept[1:]]
    is_apart = np.diff(knots, prepend=first) > 1e-9 * (last - first)
    return knots[is_apart & (knots < last - 1e-9 * (last - first))]
