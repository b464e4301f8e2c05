"""What a family of baseline hazards supplies to a Cox-type model, and to its fit. It sees only log relative risks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hazardry.core.errors import Caution
from hazardry.core.terms.priors import Prior
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.regression.problem import Differentiable, Regression


class Baseline:
    """The prior of the baseline hazard, and the likelihood of a predictor's rows under it."""

    ties: str | None = "efron"
    """The rule of the partial likelihood that fits are held against. None if no prior can move their coefficients."""
    variables: Sequence[Prior] = ()
    """The priors of those of its variables that are coefficients."""

    def describe(self) -> dict[str, str]:
        """The priors as text, with every default filled in."""
        return {}

    def add_to_model(self, pm: Any, coefficients: Any, kappa: Any) -> Any:
        """Add any variables to the PyMC model in context, given the predictor's parameters.

        Returns the log likelihood: a term for one copy of each of the predictor's merged rows, or else the total.
        """
        raise NotImplementedError

    def sampler(self, method: str) -> Sampler | None:
        """The sampler of the whole posterior, or None to leave it to NUTS."""
        return None

    def cautions(self) -> list[Caution]:
        """Warnings that every fit raises."""
        return []

    def draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        """Independent draws of any variables."""
        return {name: values for prior in self.variables for name, values in prior.draw(rng, n).items()}

    def log_prior(self, point: Point) -> Point:
        """As `Prior.top_level`, for any variables."""
        return {name: values for prior in self.variables for name, values in prior.top_level(point).items()}

    def coords(self) -> dict[str, Any]:
        """The labels of the variables' dimensions."""
        return {dim: labels for prior in self.variables for dim, labels in prior.coords().items()}

    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable."""
        return {name: dims for prior in self.variables for name, dims in prior.dims().items()}


def total_graph(pm: Any, regression: Regression, coefficients: Any, kappa: Any) -> Any:
    """A compiled likelihood of a predictor, as a PyTensor scalar."""
    argument = regression.argument
    return symbolic(regression.likelihood, argument.graph(pm, coefficients, kappa), len(argument.columns.x))


def symbolic(likelihood: Differentiable, log_risk: Any, n_rows: int) -> Any:
    """A compiled likelihood of a PyTensor vector, as a PyTensor scalar."""
    from hazardry.samplers.ops import LogLikelihood

    return LogLikelihood(likelihood.value_and_gradient, n_rows)(log_risk)[0]
