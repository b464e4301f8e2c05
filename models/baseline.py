"""What a family of baseline hazards supplies to a Cox-type model, and to its fit. It sees only log relative risks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hazardry.core import paths
from hazardry.core.errors import Caution
from hazardry.core.paths import Paths
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.regression.problem import Differentiable, Regression

NO_BREAKS = np.zeros(0)


class Baseline:
    """The prior of the baseline hazard, and the likelihood of a predictor's rows under it."""

    ties: str | None = "efron"
    """The rule of the partial likelihood that fits are held against. None if no prior can move their coefficients."""

    def describe(self) -> dict[str, str]:
        """The priors as text, with every default filled in."""
        return {}

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> None:
        """Add any variables and the likelihood to the PyMC model in context, given the predictor's parameters."""
        raise NotImplementedError

    def sampler(self, method: str) -> Sampler | None:
        """The sampler of the whole posterior, or None to leave it to NUTS."""
        return None

    def cautions(self) -> list[Caution]:
        """Warnings that every fit raises."""
        return []

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        """Independent draws of any variables."""
        return {}

    def log_prior(self, point: Point) -> Point:
        """As `Prior.top_level`, for any variables."""
        return {}

    def coords(self) -> dict[str, Any]:
        """The labels of the variables' dimensions."""
        return {}

    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable."""
        return {}


def as_potential(pm: Any, regression: Regression, coefficients: Any, kappa: Any) -> None:
    """Add a compiled likelihood to the PyMC model in context."""
    pm.Potential(
        "likelihood",
        symbolic(
            regression.likelihood,
            regression.argument.graph(pm, coefficients, kappa),
            len(regression.argument.columns.x),
        ),
    )


def symbolic(likelihood: Differentiable, log_risk: Any, n_rows: int) -> Any:
    """A compiled likelihood of a PyTensor vector, as a PyTensor scalar."""
    from hazardry.samplers.ops import LogLikelihood

    return LogLikelihood(likelihood.value_and_gradient, n_rows)(log_risk)[0]


class BaselinePaths:
    """The posterior paths of a baseline, under the rules of `BayesianFit._paths`.

    Attributes
    ----------
    draw : callable
        From the draws' numbers, a stratum and a horizon to the paths at a relative risk of 1.
    length, batch : int
        Roughly the work of one path, and the multiples in which draws are best taken.
    """

    batch = 1
    is_proportional = True
    """Whether a relative risk multiplies -log S."""

    def __init__(self, draw: Callable[[np.ndarray, int, float], Paths], length: int = 200) -> None:
        self.draw, self.length = draw, length

    def levels(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        """The paths at some sorted times, of shape (draws, times)."""
        return paths.accumulate(self.draw(draws, group, times[-1]), times, False)

    def at_risk(self, baseline: Paths, r: np.ndarray, breaks: np.ndarray = NO_BREAKS) -> Paths:
        """The paths of a subject, whose relative risk has the shape (draws,) or (draws, periods between breaks)."""
        return paths.reweighted(baseline, breaks, np.ascontiguousarray(r).reshape(len(r), -1))


class LogisticPaths(BaselinePaths):
    """Paths under the logistic link, where a relative risk multiplies each jump's chance of failing."""

    is_proportional = False

    def at_risk(self, baseline: Paths, r: np.ndarray, breaks: np.ndarray = NO_BREAKS) -> Paths:
        if len(breaks):
            baseline = super().at_risk(baseline, np.ones((1, r.shape[1])), breaks)  # an entry at each break
            r = r[np.repeat(np.arange(len(r)), np.diff(baseline.bounds)), np.searchsorted(breaks, baseline.time)]
        else:
            r = np.repeat(r.ravel(), np.diff(baseline.bounds))
        return baseline._replace(drift=baseline.drift * r, jump=paths.with_chances_times(baseline.jump, r))
