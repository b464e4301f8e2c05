"""`SmoothFit`: the posterior of `SplineCox`, `ParametricSurvival` or `parts.Cox`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.archive import record
from hazardry.core.effects import ratios
from hazardry.core.effects.ratios import LogRatios
from hazardry.core.errors import DataError
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.forms import Form
from hazardry.core.likelihood.smooth import SmoothLikelihood
from hazardry.core.priors.tail import Tail
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.rows import Rows
from hazardry.models.curves.by_risk import RiskCurves
from hazardry.models.curves.tails import advice, tail_spans
from hazardry.models.lifetimes.fit import LifetimeFit
from hazardry.models.lifetimes.rows import ModifiedRows, ends_by_stratum
from hazardry.models.smooth.baseline import likelihood_of
from hazardry.models.smooth.curves import SmoothPaths, smooth_curves


@record("smooth_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class SmoothFit(LifetimeFit):
    """The posterior of a smooth baseline hazard and of coefficients. It has a hazard rate and a log likelihood.

    Where covariates act on time, a coefficient is the logarithm of a ratio of times, and a positive one lengthens life.

    Attributes
    ----------
    tail : Tail or None
        None if the baseline is a formula, which holds for ever.
    """

    _form: Form
    tail: Tail | None = None

    _has_rate = True

    @property
    def title(self) -> str:
        return self._titled(
            f"{self._form.title} {'accelerated failure time' if self._form.accelerates else 'Cox'} model"
        )

    def time_ratios(self, per: Mapping[str, float] | None = None, *, at: Mapping[str, Any] | None = None) -> Estimate:
        """The factor by which each term multiplies the lifetime, if covariates act on time.

        Parameters
        ----------
        per, at
            As in `hazard_ratios`.

        Returns
        -------
        Estimate
            Over `term`, with a `label`.
        """
        if not self._form.accelerates:
            raise DataError(f"In a {self.title} covariates multiply the hazard, not the time. Use hazard_ratios().")
        return ratios.hazard_ratios(self.data, self._by_term(1.0), per, at, "Time ratio")

    @property
    def _acts_on_time(self) -> bool:  # type: ignore[override]
        return self._form.accelerates

    @property
    def _beyond_follow_up(self) -> str:  # type: ignore[override]
        return self._with_evidence("the assumed distribution" if self.tail is None else "the prior and the tail")

    @property
    def _advice_past_follow_up(self) -> str:  # type: ignore[override]
        if self.tail is None:
            return "Its interval leaves out the doubt about that choice. Set it beside hz.SplineCox."
        return advice(self.tail)

    @property
    def _log_hazard_ratio(self) -> np.ndarray | float | None:
        """What one unit of η adds to the log hazard in each draw, if the hazards are proportional."""
        return None if self._acts_on_time and self._predictor.breaks.size else self._form.log_hazard_ratio(self._own)

    def _log_ratios(self) -> LogRatios:
        """Of the distributions in which covariates act on time, only the Weibull and the exponential have them."""
        if (factor := self._log_hazard_ratio) is None:
            is_tv = self._form.log_hazard_ratio(self._own) is not None
            why = " with tv()" if is_tv else " over strata" * (len(self.data.groups) > 1)
            raise DataError(f"{self._form.title} hazards are not proportional{why}. Use time_ratios().")
        return LogRatios(
            self._ratio_name,
            self._by_term(factor),
            others=lambda *rows: {"": self._draws(self._beyond_plain(*rows) * factor)},
        )

    def _by_term(self, factor: Any) -> Estimate:
        if not self.data.terms:
            raise self._no_coefficients()
        return labelled("", self._draws(self._pooled("coef") * factor), {"term": self.data.terms})

    @cached_property
    def _own(self) -> np.ndarray:
        """The draws of the form's coefficients."""
        return np.hstack([prior.coefficients(self._variables) for prior in self._form.priors])

    @cached_property
    def _source(self) -> SmoothPaths:
        spans = tail_spans(float(self.data.outcome.start.min()), ends_by_stratum(self.data))
        return SmoothPaths(self._form, self._own, self._extent, self.tail, spans, self.path_seed)

    @cached_property
    def _own_curves(self) -> RiskCurves:
        return smooth_curves(self._extent, self._source, self._log_risks, self._predictor.breaks)

    @cached_property
    def _likelihood(self) -> SmoothLikelihood[ModifiedRows]:
        return likelihood_of(self._form, self._predictor)

    @property
    def _has_log_likelihood(self) -> bool:
        return True

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        rows = self._likelihood.rows
        others = [prior.coefficients(self._variables)[draws] for prior in rows.priors]
        return rows.of_fitted(
            ARRAYS, self._likelihood.of_draws(np.hstack([self._own[draws], *others, self._parameters[draws]]))
        )

    def _idata_groups(self) -> dict[str, Any]:
        return super()._idata_groups() | {"log_likelihood": self._log_likelihood(None)}

    def _summary_parts(self) -> list[Estimate]:
        n_strata, p = len(self.data.groups), len(self.data.terms)
        zeros = Rows(np.zeros((n_strata, p)), np.arange(n_strata), pd.DataFrame())
        at_zero = self._parameters[:, :p] @ self._predictor.coefficients.columns(zeros).x.T
        numbers = self._form.reported(self._own, at_zero) or self._form.priors[-1].summarised(self._variables)
        terms = [f"{name}_" if name in self.data.terms else name for name in numbers]
        own = labelled("Parameter", self._draws(np.column_stack(list(numbers.values()))), {"term": terms})
        return [*super()._summary_parts(), own]
