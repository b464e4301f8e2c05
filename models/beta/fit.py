"""The fit of `BetaProcessCox` and `LogisticCox`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hazardry.core.archive import record
from hazardry.core.data import Rows
from hazardry.core.errors import DataError
from hazardry.core.paths import Paths
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.results.estimate import Estimate
from hazardry.models.cox_type import CoxTypeFit
from hazardry.samplers.beta.layout import LOG_RISK_LIMIT
from hazardry.samplers.beta.paths import Stratum
from hazardry.samplers.beta.risks import MOST_ROWS, Risks
from hazardry.samplers.numeric.lanes import WIDTH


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

    @property
    def _in_lanes(self) -> bool:
        return not self._is_logistic and len(self.data.x) <= MOST_ROWS

    @property
    def _is_linear(self) -> bool:
        """Whether log r is x'β and no more."""
        return not self._link.bounded.any() and "frailty" not in self.posterior

    def _judged_parts(self) -> list[Estimate]:
        return self._summarised  # given the parameters, paths are independent draws

    def _path_length(self) -> int:
        length = sum(stratum.path_length for stratum in self._strata)
        return length // 6 + 1 if self._in_lanes else length  # batches should fill the lanes

    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        stratum = self._strata[group]
        if self._in_lanes:
            return stratum.draw_in_lanes(self._lane_risks(stratum, draws), self.path_seed, draws, horizon)
        if self._is_logistic:
            r = self._risks(self.data.x[stratum.rows], draws)
        else:
            r = np.exp(np.clip(self._stratum_log_risks(stratum, draws), -LOG_RISK_LIMIT, LOG_RISK_LIMIT))
        return stratum.draw(r, self._is_logistic, self.path_seed, draws, horizon)

    def _exponent(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        if not self._in_lanes:
            return super()._exponent(rows, times)
        self._check_size(rows, times[-1])
        groups, place = np.unique(rows.group, return_inverse=True)

        def exponent(draws: np.ndarray) -> np.ndarray:
            strata = (self._strata[group] for group in groups)
            levels = [s.levels(self._lane_risks(s, draws), self.path_seed, draws, times) for s in strata]
            with np.errstate(over="ignore"):
                return np.stack(levels, axis=1)[:, place] * self._risks(rows.x, draws)[..., None]

        length = 500 + len(self.data.x) / (16 if self._is_linear else 1) + 4 * len(times)
        return self._map_draws(exponent, length, multiple=WIDTH)

    def _lane_risks(self, stratum: Stratum, draws: np.ndarray) -> Risks:
        if self._is_linear:
            return Risks.linear(self._centred[stratum.rows], self._parameters[draws])
        return Risks.listed(self._stratum_log_risks(stratum, draws))

    def _stratum_log_risks(self, stratum: Stratum, draws: np.ndarray) -> np.ndarray:
        """log r of a stratum's own rows, with their frailties, of shape (draws, rows)."""
        log_risks = self._log_risks(self.data.x[stratum.rows], draws)
        if "frailty" in self.posterior:
            with np.errstate(divide="ignore"):
                log_risks += np.log(self._pooled("frailty")[draws])[:, self.data.cluster[stratum.rows]]
        return log_risks

    @cached_property
    def _centred(self) -> np.ndarray:
        return self._link.centred(self.data.x)

    def _risks(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        if not self._is_logistic:
            return super()._risks(x, draws)
        logit = self._parameters[draws] @ self._link.centred(x).T
        return 1 / (1 + np.exp(-np.clip(logit, -LOG_RISK_LIMIT, LOG_RISK_LIMIT)))

    def _at_risk(self, baseline: Paths, r: np.ndarray) -> Paths:
        if not self._is_logistic:
            return super()._at_risk(baseline, r)
        r = np.repeat(r, np.diff(baseline.bounds))
        with np.errstate(divide="ignore"):
            return baseline._replace(drift=baseline.drift * r, jump=-np.log1p(r * np.expm1(-baseline.jump)))
