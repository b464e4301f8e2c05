"""How far predicted risks are from observed ones, without groups: by regressions of the outcome on the prediction.

They are binomial regressions of having failed by one time, under the link log(-log(1 - p)), with the weights of
`Censoring` (Scheike, Zhang and Gerds 2008). So they serve competing causes too. The weights are estimated within
groups of like predicted risk, so censoring may depend on that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry.core.errors import DataError
from hazardry.core.newton import Step, climb
from hazardry.core.scoring.held_out import Cohort, HeldOut
from hazardry.core.scoring.metrics import Censoring

_POINTS = 101


class _Height(NamedTuple):
    value: float
    score: np.ndarray
    """Each subject's, in its linear predictor."""
    information: np.ndarray


class _CensoringByRisk:
    """`Censoring` within each of ∛n groups by predicted risk. One that is not followed to the time joins the next."""

    def __init__(self, cohort: Cohort, risk: np.ndarray, time: float, n: float) -> None:
        n_groups, risk = round(n ** (1 / 3)), risk.round(12)
        edges = np.quantile(risk, np.arange(1, n_groups) / n_groups, weights=cohort.weights, method="inverted_cdf")
        group = np.searchsorted(edges, risk)
        self._members: list[np.ndarray] = []
        waiting = np.zeros(0, dtype=np.int64)
        for number in np.unique(group):
            waiting = np.append(waiting, np.flatnonzero(group == number))
            if cohort.take(waiting).is_known_at(time):
                self._members.append(waiting)
                waiting = waiting[:0]
        while len(waiting) and self._members and not cohort.take(waiting).is_known_at(time):
            waiting = np.append(self._members.pop(), waiting)
        self._members += [waiting] * bool(len(waiting))
        self._parts = [Censoring(cohort.take(own), time) for own in self._members]
        self._order = np.argsort(np.concatenate(self._members))
        self.weights = np.concatenate([part.weights for part in self._parts])[self._order]

    def influence(self, by_log_weight: np.ndarray) -> np.ndarray:
        each = [part.influence(by_log_weight[own]) for part, own in zip(self._parts, self._members, strict=True)]
        return np.concatenate(each)[self._order]


class Recalibration:
    """For the predicted `risk` of each member of a cohort by one time."""

    def __init__(self, held: HeldOut, risk: np.ndarray, time: float) -> None:
        self._held, self._cohort, self._risk = held, held.cohort, risk
        self._censoring = _CensoringByRisk(held.cohort, risk, time, held.subjects.counts[held.cohort.spell].sum())
        self._is_case = held.cohort.is_case & (held.cohort.time <= time)
        self._link = np.log(-np.log1p(-risk.clip(1e-12, 1 - 1e-12)))

    def metrics(self, prob: float) -> pd.DataFrame:
        """Observed over expected, and the slope. The slope is left out if all the risks are alike."""
        weights, z = self._cohort.weights, special.ndtri((1 + prob) / 2)
        cases = self._censoring.weights * self._is_case
        observed, expected = np.average([cases, self._risk], axis=1, weights=weights)
        influence = cases + self._censoring.influence(weights * cases)
        of_log = self._sd((influence / observed - self._risk / expected) / weights.sum())
        ratio = observed / expected
        rows = {"observed_over_expected": (ratio, ratio * of_log, *(ratio * np.exp([-z * of_log, z * of_log])))}
        if np.ptp(self._link) > 1e-9:
            (_, slope), influences = self._regression(np.column_stack([np.ones(len(weights)), self._link]))
            sd = self._sd(influences[:, 1])
            rows["slope"] = slope, sd, slope - z * sd, slope + z * sd
        return pd.DataFrame(rows, pd.Index(["estimate", "sd", "lower", "upper"])).T.rename_axis("metric")

    def curve(self, prob: float) -> pd.DataFrame:
        """A natural spline with three knots, over all but the outer hundredths of the predicted risks."""
        shares = [0.01, 0.1, 0.5, 0.9, 0.99]
        first, *knots, last = np.quantile(self._link, shares, weights=self._cohort.weights, method="inverted_cdf")
        if np.diff(knots).min() < 1e-9:
            raise DataError("Too few of the predicted risks differ for a smooth curve. Use calibration().")

        def basis(x: np.ndarray) -> np.ndarray:
            low, middle, high = np.maximum(x - np.array(knots)[:, None], 0.0) ** 3
            bend = (low - high) / (knots[2] - knots[0]) - (middle - high) / (knots[2] - knots[1])
            return np.column_stack([np.ones(len(x)), x, bend])

        coefficients, influences = self._regression(basis(self._link))
        grid = basis(np.linspace(first, last, _POINTS))
        link, sd = grid @ coefficients, np.array([self._sd(influences @ point) for point in grid])
        reach = special.ndtri((1 + prob) / 2) * sd
        links = {"predicted": grid[:, 1], "observed": link, "lower": link - reach, "upper": link + reach}
        table = -np.expm1(-np.exp(pd.DataFrame(links)))
        table.insert(2, "sd", sd * np.exp(link - np.exp(link)))
        return table

    def _sd(self, influence: np.ndarray) -> float:
        return self._held.subjects.sd(influence, self._cohort.spell)

    def _regression(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and their derivatives in each subject's weight."""
        omega, is_case = self._censoring.weights, self._is_case
        weights = self._cohort.weights * omega

        def height(at: np.ndarray) -> _Height:
            hazard = np.exp((x @ at).clip(-30.0, 6.0))
            ratio = hazard / np.expm1(hazard)
            value = weights @ np.where(is_case, np.log(-np.expm1(-hazard)), -hazard)
            curvature = np.where(is_case, ratio * (hazard + ratio - 1), hazard)
            return _Height(value, np.where(is_case, ratio, -hazard), (x.T * weights * curvature) @ x)

        def step_from(at: np.ndarray, state: _Height) -> Step:
            step = np.linalg.lstsq(state.information, score := (weights * state.score) @ x)[0]
            return Step(step, step @ score)

        coefficients, state, step, converged = climb(height, step_from, np.eye(x.shape[1])[1])
        if not converged or np.abs(x @ step).max() > 0.01:
            raise DataError("The predicted risks part those who fail from the others, so no slope or curve fits them.")
        terms = (omega * state.score)[:, None] * x
        of_weights = [self._censoring.influence(self._cohort.weights * column) for column in terms.T]
        return coefficients, (terms + np.transpose(of_weights)) @ np.linalg.inv(state.information)
