"""The fit of `BetaProcessCox` and `LogisticCox`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hazardry.core.archive import record
from hazardry.core.beta_process import BetaProcess
from hazardry.core.errors import DataError
from hazardry.core.paths import Paths
from hazardry.models.cox_type import CoxTypeFit
from hazardry.samplers.beta_layout import LOG_RISK_LIMIT
from hazardry.samplers.beta_paths import Stratum, expected_entries


@record("beta_process_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class BetaCoxFit(CoxTypeFit):
    """The posterior of a Beta-process regression.

    Only the parameters are stored. Each draw's path is drawn given them whenever it is needed, from its own
    seed, so that memory does not grow with events × draws.
    """

    prior: BetaProcess

    @property
    def title(self) -> str:
        return "Beta-process logistic-risk model" if self._is_logistic else "Beta-process Cox model"

    def prob_logistic(self) -> float:
        """For the extended model, the chance that κ exceeds 1/2: that the risk is nearer logistic than Cox's."""
        if "kappa" not in self.posterior:
            raise DataError('Only a model with relative_risk="extended" has a κ to choose between the links.')
        return float((self._pooled("kappa") > 0.5).mean())

    def details(self) -> dict[str, str]:
        link = (
            {"P(kappa > 1/2), nearer logistic than Cox": f"{self.prob_logistic():.3f}"}
            if "kappa" in self.posterior
            else {}
        )
        return super().details() | link

    @property
    def _is_logistic(self) -> bool:
        return self.relative_risk == "logistic"

    @cached_property
    def _strata(self) -> list[Stratum]:
        return Stratum.each(self.data, self.prior, observed=not self._is_prior)

    def _path_length(self) -> int:
        return sum(expected_entries(stratum.line, stratum.layout) for stratum in self._strata)

    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        stratum = self._strata[group]
        r = self._risks(self.data.x[stratum.rows], draws)
        if "frailty" in self.posterior:
            frailty = self._pooled("frailty")[draws][:, self.data.cluster[stratum.rows]]
            r = np.maximum(r * frailty, np.exp(-LOG_RISK_LIMIT))
        return stratum.draw(r, self._is_logistic, self.path_seed, draws, horizon)

    def _risks(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        if not self._is_logistic:
            return super()._risks(x, draws)
        return 1 / (
            1
            + np.exp(
                np.clip(self._parameters[draws] @ (self._link.centre - x).T, -LOG_RISK_LIMIT, LOG_RISK_LIMIT)
            )
        )

    def _at_risk(self, baseline: Paths, r: np.ndarray) -> Paths:
        if not self._is_logistic:
            return super()._at_risk(baseline, r)
        r = np.repeat(r, np.diff(baseline.bounds))
        with np.errstate(divide="ignore"):
            return baseline._replace(drift=baseline.drift * r, jump=-np.log1p(r * np.expm1(-baseline.jump)))
