"""The region of covariates over which a signed additive hazard is kept positive.

It starts as the box of the covariates' ranges. Where a corner that nobody occupies would hold the effects back, it is
cut off along a face of the subjects' convex hull. A hazard that is linear in the covariates is positive on the region
exactly if it is a sum of its faces with positive weights (Farkas's lemma), so each cut is one more part of the model.

A *face* is a column f for which x @ f is 0 on the face and positive inside. The first term of x is the intercept.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.monotone import constant_effects

NEAR_ZERO = 2.0
"""A corner holds the effects back if least squares puts its hazard fewer standard errors than this above 0."""
WORTH_A_CUT = 0.5
"""It is cut off if the lowest hazard of any subject is higher by so many of those errors."""
CUTS_FOR_A_TERM = 2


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
            corner = lowest_corner(data, faces, effects)
            hazard, error = corner @ effects, np.linalg.norm(errors @ corner)
            if not error or hazard >= min(NEAR_ZERO * error, least - WORTH_A_CUT * error):
                break
            faces = np.column_stack([faces, _face_towards(data, corner)])
    return faces[:, box.shape[1] :]


def lowest_corner(data: SurvivalData[Any], faces: np.ndarray, effects: np.ndarray) -> np.ndarray:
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
