"""Additive effects of either sign, written as a monotone Aalen model (§4.4 of the monotone Aalen thesis asks for them).

Scale each covariate to u in [0, 1] over its fitted range. Every additive hazard that is not negative on that box is

    α_0(t) + Σ_j [α_j⁺(t) u_j + α_j⁻(t) (1 - u_j)]

for some *parts* α_0, α⁺ and α⁻ that are not negative. The effect α_j⁺ - α_j⁻ is identified, although the parts are not.
A factor has one part for each level, so that no two of its levels are ever combined.

Where a corner that nobody occupies would hold the effects back, it is cut off along a face of the subjects' convex
hull. A linear hazard is positive on what is left exactly if it is a sum of the faces with positive weights (Farkas's
lemma), so each cut is one more part. A *face* is a column f for which x @ f is 0 on it, and positive inside.
"""

import copy
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.errors import AssumptionWarning, Caution, DataError, PriorWarning, listing
from hazardry.core.fits.monotone import constant_effects, event_influence
from hazardry.core.thresholds import NEAR_ZERO, PROTECTIVE_DEVIATE

WORTH_A_CUT = 0.5
"""It is cut off if the lowest hazard of any subject is higher by so many of those errors."""
CUTS_FOR_A_TERM = 2


class Parts(NamedTuple):
    """A row with the terms x has the multiples x @ matrix of the parts. So the coefficients are matrix @ parts."""

    names: list[str]
    matrix: np.ndarray
    family: np.ndarray
    """Equal for the parts of one covariate or factor, whose multiples add up to 1."""
    low: np.ndarray
    high: np.ndarray
    """The range of each term."""

    @classmethod
    def of(cls, data: SurvivalData[Any]) -> "Parts":
        """Those of the box, for a design whose first term is the intercept."""
        if data.terms[0] != "Intercept":
            raise DataError("Effects of either sign need the intercept. Drop the 0 +.")
        low, high, unit = data.x.min(axis=0), data.x.max(axis=0), np.eye(len(data.terms))
        names, columns, family = ["Intercept"], [unit[0]], [0]
        for number, own in enumerate(_exclusive(data), 1):
            rising = [(unit[j] - low[j] * unit[0]) / (high[j] - low[j]) for j in own]
            names += [*(f"+{data.terms[j]}" for j in own), f"-{data.terms[own[0]].rsplit('[T.', 1)[0]}"]
            columns += [*rising, unit[0] - sum(rising)]
            family += [number] * (len(own) + 1)
        return cls(names, np.column_stack(columns), np.array(family), low, high)

    def cut_by(self, faces: np.ndarray | None) -> "Parts":
        """With a further part for each column of `faces`."""
        if faces is None:
            return self
        numbers = 1 + np.arange(faces.shape[1])
        return self._replace(
            names=[*self.names, *(f"(cut {number})" for number in numbers)],
            matrix=np.hstack([self.matrix, faces]),
            family=np.append(self.family, self.family.max() + numbers),
        )

    def is_cut_off(self, x: np.ndarray) -> np.ndarray:
        """Whether each row of the design lies beyond a cut."""
        return (x.clip(self.low, self.high) @ self.matrix < -1e-6).any(axis=1)

    def multiples(self, x: np.ndarray) -> np.ndarray:
        """For rows of the design. A value outside the fitted range counts as its nearer end, and no part is below 0."""
        values = x.clip(self.low, self.high) @ self.matrix
        return np.where(values < 1e-9, 0.0, values)

    def as_terms(self, data: SurvivalData[Any]) -> SurvivalData[Any]:
        """The same rows, with the parts as their terms."""
        view = copy.copy(data)
        view.x, view.terms = self.multiples(data.x), self.names
        return view

    def cautions(self, data: SurvivalData[Any], expected: Callable[[], np.ndarray], is_default: bool) -> list[Caution]:
        """A warning if least squares with constant effects puts the region's lowest hazard below 0, or near it.

        The hazard at that corner is a sum of one positive part for each family. Under the default prior, k of those
        raise it by about k / 2z standard errors, where z is its height in standard errors. That matters from a half
        on. `expected` gives the posterior's number of events for each row.
        """
        if len(data.terms) == 1:
            return []
        effects, errors = constant_effects(data)
        corner = _lowest_corner(data, self.matrix, effects)
        hazard, error, n_families = corner @ effects, np.linalg.norm(errors @ corner), len(_exclusive(data)) + 1
        shown = np.where(np.abs(corner) < 1e-9 * (self.high - self.low), 0.0, corner)
        where = listing([f"{term} = {value:.4g}" for term, value in zip(data.terms[1:], shown[1:], strict=True)], 10)
        if hazard < -PROTECTIVE_DEVIATE * error:
            fitted = (data.weights * expected()) @ event_influence(data, data.outcome.duration)
            j = 1 + int(np.argmax(np.abs(fitted - effects)[1:] * data.x_spread[1:]))
            message = (
                f"The effects are shrunk, and their bands are not to be trusted: {data.terms[j]!r} adds "
                f"{fitted[j]:.3g} to the hazard on average, where least squares gives {effects[j]:.3g} (se "
                f"{np.linalg.norm(errors[:, j]):.2g}). By least squares the hazard is negative at {where}, and in "
                f"{data.weights @ (data.x @ effects < 0):,.0f} of the {data.n_subjects:,} rows, which this model rules "
                "out. If the hazard curves upwards, as it does with age, use a Cox model. For a linear summary, "
                "use hz.baselines.aalen, which allows negative hazards."
            )
            return [(AssumptionWarning, message)]
        message = (
            f"The hazard is near 0 at {where}, and keeping it positive raises it there and shrinks the effects. Bands "
            "for such subjects may cover too seldom. hz.baselines.aalen has no such bound."
        )
        return [(PriorWarning, message)] if is_default and hazard < n_families * error else []


def cuts(data: SurvivalData[Any], box: np.ndarray) -> np.ndarray:
    """The faces to add to those of the box, as columns. Each is at most 1 among the subjects.

    This is Kelley's (1960) method of cutting planes, for the least-squares hazard of each period in turn. The outcomes
    choose only which faces are used: the covariates alone say where those lie.
    """
    faces = box
    for period in _periods(data):
        effects, errors = constant_effects(data, *period)
        least = (data.x @ effects).min()
        while faces.shape[1] - box.shape[1] < CUTS_FOR_A_TERM * (len(data.terms) - 1):
            corner = _lowest_corner(data, faces, effects)
            hazard, error = corner @ effects, np.linalg.norm(errors @ corner)
            if not error or hazard >= min(NEAR_ZERO * error, least - WORTH_A_CUT * error):
                break
            faces = np.column_stack([faces, _face_towards(data, corner)])
    return faces[:, box.shape[1] :]


def _lowest_corner(data: SurvivalData[Any], faces: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The point within some faces at which the hazard with these effects is lowest."""
    mean, spread = data.x_mean, data.x_spread[1:]
    step = _minimiser(effects[1:] * spread, faces[1:].T * spread, mean @ faces)
    return mean + np.append(0.0, step * spread)


def _face_towards(data: SurvivalData[Any], corner: np.ndarray) -> np.ndarray:
    """The face of the convex hull that the line from the average subject to a corner passes through."""
    mean, spread = data.x_mean[1:], data.x_spread[1:]
    subjects = (np.unique(data.x[:, 1:], axis=0) - mean) / spread
    slope = _minimiser((corner[1:] - mean) / spread, subjects, np.ones(len(subjects))) / spread
    heights = data.x[:, 1:] @ slope
    return np.append(-heights.min(), slope) / np.ptp(heights)


def _minimiser(cost: np.ndarray, slopes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The v with the least cost @ v, among those for which no entry of heights + slopes @ v is negative."""
    from scipy import optimize

    return optimize.linprog(cost / (np.abs(cost).max() or 1.0), -slopes, heights, bounds=(None, None)).x


def _periods(data: SurvivalData[Any]) -> Iterator[tuple[float, float]]:
    """The whole follow-up, and then its parts with a third of the events each. One covariate leaves no corner empty."""
    if len(data.terms) > 2 and data.n_events:
        deaths = data.weights * data.outcome.event
        thirds = np.quantile(data.outcome.exit, [1 / 3, 2 / 3], weights=deaths, method="inverted_cdf")
        yield -np.inf, np.inf
        yield from pairwise([-np.inf, *np.unique(thirds), np.inf])


def _exclusive(data: SurvivalData[Any]) -> list[list[int]]:
    """The columns after the intercept: those of one factor together, and every other alone."""
    groups: dict[Any, list[int]] = {}
    for j, term in list(enumerate(data.terms))[1:]:
        factor = next((name for name in data.references if j in data.columns_of(name) and term.startswith(name)), j)
        groups.setdefault(factor, []).append(j)
    return list(groups.values())
