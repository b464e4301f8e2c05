"""The term by which the hazard of historical rows differs from the study's."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.formula.kinds import DRIFT, KINDS, Kind
from hazardry.core.formula.parsing import Special
from hazardry.core.rows import Rows, Sample
from hazardry.core.terms.centring import Centring
from hazardry.core.terms.log_risk import Columns
from hazardry.core.terms.plain import Term
from hazardry.core.terms.priors import NormalPrior, Point
from hazardry.core.terms.scaled_normal import variable_name

_SLACK = 1.3


class TwoNormals(NormalPrior):
    """A mixture of a narrow and a wide normal about 0, for one coefficient.

    `narrow` and `wide` are for a log hazard ratio. If the coefficient is a log time ratio, `spread` of it make one.
    """

    is_its_own_guide = False

    def __init__(self, label: str, weight: float, narrow: float, wide: float, spread: float | None = None) -> None:
        self.shares, self._of_hazard = np.array([weight, 1 - weight]), np.array([narrow, wide])
        self.sds, self.name, self._spread = self._of_hazard * (spread or 1.0), variable_name(label), spread
        super().__init__([label], self.sds[self.shares > 0][-1:])

    def coefficients(self, point: Point) -> np.ndarray:
        return point[self.name]

    def variables(self, coefficients: np.ndarray, scales: np.ndarray) -> Point:
        return {self.name: coefficients}

    def by_part(self, coefficients: np.ndarray) -> np.ndarray:
        """The log of each part's share times its density, of shape (draws, 2)."""
        with np.errstate(divide="ignore"):
            return np.log(self.shares / self.sds) - (coefficients / self.sds) ** 2 / 2

    def log_density(self, coefficients: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        return np.logaddexp(*self.by_part(coefficients).T)

    def guided_near(self, posterior: Callable[[int], tuple[float, float]]) -> "TwoNormals":
        """The guide that gives the posterior its true mean, and a little more than its true variance (Minka 2001)."""
        mean, variance = posterior(0)
        information = max(1 / variance - self.precision[0], 1e-9)
        pull, totals = mean / variance, information + self.sds**-2
        with np.errstate(divide="ignore"):
            chances = special.softmax(np.log(self.shares / self.sds / np.sqrt(totals)) + pull**2 / totals / 2)
        mean = chances @ (pull / totals)
        variance = _SLACK * chances @ (1 / totals + (pull / totals - mean) ** 2)
        guided = copy.copy(self)
        guided.precision = np.maximum(1 / variance - information, self.precision)
        guided.mean = (mean * (information + guided.precision) - pull) / guided.precision
        return guided

    def events_borrowed(self, drift: np.ndarray, n_events: float) -> np.ndarray:
        """For each draw, the study's events that would tell as much of its hazard as so many historical ones do.

        Under a drift with the sd τ, D historical events give the log hazard with the variance 1 / D + τ².
        """
        chances = special.softmax(self.by_part(drift[:, None]), axis=1)
        return chances @ (n_events / (1 + n_events * self._of_hazard**2))

    def top_level(self, point: Point) -> Point:
        return {self.name: self.log_density(point[self.name])}

    def draw(self, rng: np.random.Generator, n: int) -> Point:
        return {self.name: rng.choice(self.sds, (n, 1), p=self.shares) * rng.standard_normal((n, 1))}

    def add_to_model(self, pm: Any, name: str = "") -> Any:
        if not self.shares.all():
            return pm.Normal(self.name, 0.0, self.sd, shape=1)
        return pm.NormalMixture(self.name, self.shares, np.zeros(2), self.sds, shape=1)

    def describe(self) -> dict[str, str]:
        parts = [f"{share:g} Normal(0, {sd:g})" for share, sd in zip(self.shares, self.sds, strict=True) if share]
        return {f"Prior of {self.labels[0]}": " + ".join(parts) + ", as a log time ratio" * bool(self._spread)}

    def summarised(self, point: Point) -> Point:
        return {self.labels[0]: point[self.name][:, 0]}

    def coords(self) -> dict[str, Any]:
        return {}

    def dims(self) -> dict[str, tuple[str, ...]]:
        return {}


class Drift(Term):
    """Its column is 1 in historical rows and is not centred, so that it has no part in any prediction."""

    prior: TwoNormals

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name = special.name
        self._options = {name: float(value.evaluate(pd.DataFrame())) for name, value in special.options.items()}
        label = f"{special.copy_for}: " * bool(special.copy_for) + DRIFT
        self.prior = TwoNormals(label, **self._options)
        self.n_events = float((data.weights * data.outcome.is_event) @ data.fitted_rows.extra[self.name][:, 0])

    def columns(self, rows: Rows) -> Columns:
        return Columns.of(len(rows.x), x=rows.extra[self.name])

    def act_on_time(self, data: Sample, is_exponential: bool) -> None:
        """Scale the prior for a model of log time, so that it says about the same of the hazard."""
        x = np.hstack([data.x, data.fitted_rows.extra[self.name]])
        spread = 1.0 if is_exponential else _spread_of_log_times(data, x)
        self.prior = TwoNormals(self.prior.labels[0], **self._options, spread=spread)


def _spread_of_log_times(data: Sample, x: np.ndarray) -> float:
    """To two digits, the scale σ of a rough Weibull regression on `x`, with each stratum's level profiled out."""
    start, stop = rough_spells(data.outcome)
    kept = stop > np.maximum(start, 0.0)
    start, stop, x, group, weights = (values[kept] for values in (start, stop, x, data.group, data.weights))
    events = weights * data.outcome.is_event[kept]
    x = (x - weights @ x / weights.sum()) / np.maximum(np.ptp(x, axis=0), 1e-300)
    log_time, entered, n_events = np.log(stop / stop.max()), start.clip(0.0) / stop, np.bincount(group, events)

    def cost(at: np.ndarray) -> tuple[float, np.ndarray]:
        shape = np.exp(at[0])
        eta, before = shape * log_time + x @ at[1:], entered**shape
        risks = weights * np.exp(eta - eta.max())
        totals = np.maximum(np.bincount(group, risks * (1 - before)), 1e-300)
        risks *= (n_events / totals)[group]
        residuals = events - risks * (1 - before)
        height = events @ (at[0] + eta - eta.max()) - n_events @ np.log(totals)
        by_shape = events.sum() + shape * (residuals @ log_time + risks @ special.xlogy(before, entered))
        precision = np.append(1.5, np.full(x.shape[1], 20.0)) ** -2
        return precision @ at**2 / 2 - height, precision * at - np.append(by_shape, residuals @ x)

    bounds = [(-5.0, 5.0), *[(None, None)] * x.shape[1]]
    return float(f"{np.exp(-optimize.minimize(cost, np.zeros(len(bounds)), jac=True, bounds=bounds).x[0]):.2g}")


KINDS[DRIFT] = Kind("", make=Drift)
