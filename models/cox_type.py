"""The private hooks that an earlier manual taught, for programs that still use them. Nothing in the package does.

A new baseline is a `hazardry.parts.Hazard`.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hazardry.core.errors import DataError
from hazardry.core.paths import Paths
from hazardry.core.predictor.predictor import Predictor
from hazardry.models.composed.baseline import Baseline
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.composed.model import ComposedModel
from hazardry.models.curves.baselines import BaselinePaths
from hazardry.samplers.chains import Point

FitT = TypeVar("FitT", bound=ComposedFit)


class CoxTypeFit(ComposedFit):
    """A fit that supplies `_baseline`."""

    @abstractmethod
    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        """The paths of one stratum at a relative risk of 1."""

    @cached_property
    def _source(self) -> BaselinePaths:  # type: ignore[override]
        return BaselinePaths(self._baseline)


class CoxTypeModel(ComposedModel[FitT]):
    """A model that supplies `priors`, `_draw_prior`, `_build` and `_sampler` in place of a `Baseline`."""

    _baseline = Baseline()

    def _set_up_regression(self, relative_risk: str, center: Any, coef_prior: Any, frailty_prior: float = 1.0) -> None:
        self._hold(Predictor(self.data, relative_risk, center, frailty_prior), coef_prior)

    def _regression_priors(self) -> dict[str, str]:
        return self._predictor.describe()

    def _draw_regression(self, rng: np.random.Generator, n: int) -> Point:
        return self._predictor.draw_prior(rng, n)

    def _build_linear_predictor(self, pm: Any) -> tuple[Any, Any]:
        """Add the predictor's variables. Returns the coefficients, and each row's log relative risk."""
        if len(self._predictor.breaks):
            raise DataError(f"{type(self).__name__} gives each row one relative risk, so it cannot take tv().")
        coefficients, kappa = self._predictor.add_to_model(pm)
        return coefficients, self._predictor.fitted.graph(pm, coefficients, kappa)
