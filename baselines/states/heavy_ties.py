"""State probabilities at a time when many leave a state at once, as they do if times are whole years.

Each transition's own step is then too small, since those who leave by the others stay in its risk set. So the steps
h_q out of that state are found anew. With R = Σ_q r_q h_q, a subject leaves with the chance 1 - exp(-R), by transition
q in proportion to r_q h_q, and moves only once. The steps are those for which the subjects at risk are expected to
make just the moves that were seen, much as in Kalbfleisch and Prentice's (1973) estimator for a single event. Without
covariates that gives the shares of the Aalen-Johansen estimator.
"""

import numpy as np

_ALL_LEAVE = 1e30
_MOST_ROUNDS = 200


def matching_steps(risks: np.ndarray, weights: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For relative risks of shape (subjects, transitions), and the weight that made each transition."""
    total, leaving = weights.sum(), moved.sum()
    steps, spares_none = moved / (weights @ risks), leaving >= total * (1 - 1e-12)
    for _ in range(_MOST_ROUNDS):
        hazard = risks @ steps
        expected = (weights * (1.0 if spares_none else -np.expm1(-hazard)) / hazard) @ risks * steps
        factor = moved / expected
        if not spares_none:  # on the scale of the hazard, which is exact at once if all the subjects are alike
            factor *= expected.sum() / leaving * np.log1p(-leaving / total) / np.log(weights @ np.exp(-hazard) / total)
        steps = steps * factor
        if np.abs(factor - 1).max() < 1e-12:
            break
    return steps * (_ALL_LEAVE if spares_none else 1.0)


def elasticity(hazard: np.ndarray) -> np.ndarray:
    """d log(1 - exp(-R)) / d log R, which falls from 1 to 0 as the chance of leaving nears 1."""
    bounded = np.clip(hazard, 1e-300, 700.0)
    return bounded / np.expm1(bounded)
