"""What the Bayesian Cox-type models share: coefficients, their prior, and a shared gamma frailty."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hazardry.baselines.proportional.partial_likelihood import unbounded_terms
from hazardry.core import paths
from hazardry.core.checks import positive
from hazardry.core.data import Rows
from hazardry.core.errors import Caution, DataError, SeparationWarning, listing
from hazardry.core.paths import Paths
from hazardry.core.priors.frailty import check_clusters, gamma_log_laplace
from hazardry.core.relative_risk import RelativeRisk
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.uncertainty import Draws
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.coefficient_prior import CoefficientPrior
from hazardry.models.model import GenerativeModel
from hazardry.samplers.beta.layout import LOG_RISK_LIMIT
from hazardry.samplers.chains import Point
from hazardry.samplers.regression import RegressionBlock


@dataclass(eq=False, repr=False, kw_only=True)
class CoxTypeFit(BayesianFit):
    """The posterior of a baseline hazard and of coefficients. With a frailty, curves are for a frailty of 1."""

    relative_risk: str
    center: bool

    def coefficients(self) -> Estimate:
        """The coefficients, over `term`, followed by `kappa` and `frailty_variance` if the model has them."""
        extras = [name for name in ("kappa", "frailty_variance") if name in self.posterior]
        terms = [*(self.posterior["term"].to_numpy() if "coef" in self.posterior else []), *extras]
        if not terms:
            raise DataError("This model has no coefficients. Use survival() or cumulative_hazard().")
        values = np.column_stack([self._pooled(name) for name in ("coef", *extras) if name in self.posterior])
        return labelled("Coefficient", self._draws(values), {"term": terms})

    def cumulative_baseline(self, times: Any = None) -> Estimate:
        """A(t), the cumulative hazard at a relative risk of 1, with a `row` for each stratum.

        With the exponential link and centred covariates that is the average subject's; with the logistic link
        it is twice the average subject's.
        """

        def each_stratum(draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
            return (self._baseline(draws, group, horizon) for group in rows.group)

        def baseline(rows: Rows, times: np.ndarray) -> Draws:
            return self._draws(
                self._map_paths(rows, times[-1], lambda p: paths.accumulate(p, times, True), source=each_stratum)
            )

        return self._curve("Cumulative baseline hazard", baseline, self.data.rows(), times)

    def population_survival(self, newdata: Any = None, times: Any = None) -> Estimate:
        """Survival of a subject from a new cluster: the average over the gamma frailty."""
        variance = self._frailty_variable("frailty_variance")[:, None, None]

        def averaged(rows: Rows, times: np.ndarray) -> Draws:
            return self._draws(np.exp(gamma_log_laplace(self._exponent(rows, times), variance)))

        return self._curve("Population survival", averaged, self.data.rows(newdata), times)

    def frailties(self) -> Estimate:
        """Each cluster's frailty, over `cluster`."""
        return labelled("Frailty", self._draws(self._frailty_variable("frailty")), {"cluster": self.data.clusters})

    @abstractmethod
    def _baseline(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        """The paths of one stratum at a relative risk of 1."""

    def _at_risk(self, baseline: Paths, r: np.ndarray) -> Paths:
        """The paths of a subject with one relative risk for each."""
        return paths.scaled(baseline, r)

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        baselines: dict[int, Paths] = {}
        for i, group in enumerate(rows.group):
            if group not in baselines:
                baselines[group] = self._baseline(draws, group, horizon)
            yield self._at_risk(baselines[group], self._risks(rows.x[i : i + 1], draws)[:, 0])

    @cached_property
    def _link(self) -> RelativeRisk:
        return RelativeRisk.of(self.data, self.relative_risk, self.center)

    @cached_property
    def _parameters(self) -> np.ndarray:
        """The draws of what `RelativeRisk` takes."""
        parts = [self._pooled(name) for name in ("coef", "kappa") if name in self.posterior]
        return np.column_stack([np.zeros((np.prod(self._shape), 0)), *parts])

    def _log_risks(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Log relative risks, of shape (draws, rows)."""
        return self._link.log_risk(x, self._parameters[draws])

    def _risks(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self._log_risks(x, draws), -LOG_RISK_LIMIT, LOG_RISK_LIMIT))

    def _summary_parts(self) -> list[Estimate]:
        has_coefficients = "coef" in self.posterior or "frailty" in self.posterior
        return [self.coefficients() if has_coefficients else self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        return [*self._summarised, self._summary_curves()]

    def _frailty_variable(self, name: str) -> np.ndarray:
        if name not in self.posterior:
            raise DataError('This model has no frailty. Build it with frailty="column".')
        return self._pooled(name)


FitT = TypeVar("FitT", bound=CoxTypeFit)


class CoxTypeModel(GenerativeModel[FitT]):
    """A model with a baseline hazard and a relative risk."""

    def _set_up_regression(
        self, relative_risk: str, center: bool, coef_prior: Any, frailty_prior: float = 1.0, repeats: int = 1
    ) -> None:
        """Call this once `data` is set."""
        data = self.data
        self._link = RelativeRisk.of(data, relative_risk, center)
        self._link_options: dict[str, Any] = {"relative_risk": relative_risk, "center": center}
        self._x = data.x - self._link.centre
        self._coef_prior = CoefficientPrior(coef_prior, data, self._x, self._link.bounded, repeats)
        self._variance_mean = positive("frailty_prior", frailty_prior) * (data.cluster_column is not None)
        if self._variance_mean:
            check_clusters(data, exponential=not self._link.bounded.any())
        if not self._coef_prior.is_proper and self._unbounded:
            raise DataError(
                f"The data set no bound on the coefficient of {listing(self._unbounded)} (separation), so with the "
                f"improper {self._coef_prior.kind} prior there may be no posterior. Use the default or another "
                "proper coef_prior."
            )

    @cached_property
    def _unbounded(self) -> list[str]:
        """The terms whose coefficients the data do not bound."""
        return np.array(self.data.terms)[self._find_unbounded()].tolist() if self.data.terms else []

    def _find_unbounded(self) -> np.ndarray:
        return unbounded_terms(self.data)

    def _cautions(self) -> list[Caution]:
        message = (
            f"The data set no bound on the coefficient of {listing(self._unbounded)}: its maximum likelihood "
            "estimate is infinite or undefined, so its prior sets its size, and with it the average subject's "
            "curve. Merge rare levels, or try other priors and report that."
        )
        return ([(SeparationWarning, message)] if self._unbounded else []) + super()._cautions()

    def _regression_priors(self) -> dict[str, str]:
        priors = {"Coefficient prior": str(self._coef_prior)} if self.data.terms else {}
        if self._link.free_kappa:
            priors["Prior of kappa"] = "Uniform(0, 1)"
        if self._variance_mean:
            priors["Prior of frailty_variance"] = f"Exponential with mean {self._variance_mean:g}"
        return priors

    def _coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {"term": self.data.terms} if self.data.terms else {}
        return coords | ({"cluster": self.data.clusters.tolist()} if self._variance_mean else {}) | super()._coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {"coef": ("term",), "frailty": ("cluster",)} | super()._dims()

    def _build_linear_predictor(self, pm: Any) -> tuple[Any, Any]:
        """Add the coefficients and any frailties. Returns `coef`, and x'coef + log frailty for each row."""
        coef = self._coef_prior.add_to_model(pm) if self.data.terms else None
        linear = np.zeros(len(self._x)) if coef is None else pm.math.sum(self._x * coef, axis=1)
        if self._variance_mean:
            nu = 1 / pm.Exponential("frailty_variance", 1 / self._variance_mean)
            linear = linear + pm.math.log(pm.Gamma("frailty", nu, nu, dims="cluster"))[self.data.cluster]
        return coef, linear

    def _nuts_options(self, rngs: list[np.random.Generator]) -> dict[str, Any]:
        """NUTS's own jitter of ±1 would be far too wide for a covariate such as age in days."""
        prior = self._coef_prior
        scale = (
            np.resize(self.data.x_spread, len(prior.mean)) ** 2 * (1 + self.data.n_events) + prior.precision
        ) ** -0.5
        starts = np.array([prior.mean + scale * rng.standard_normal(len(scale)) for rng in rngs])
        options = super()._nuts_options(rngs)
        if starts.size and np.isfinite(prior.log_density(starts)).all():
            options |= {"init": "adapt_diag", "initvals": [{"coef": start} for start in starts]}
        return options

    def _regression_block(self) -> RegressionBlock:
        deaths = self.data.weights * self.data.outcome.is_event
        return RegressionBlock(self._x, deaths, self.data.cluster, self._coef_prior, self._variance_mean)

    def _draw_regression(self, rng: np.random.Generator, n: int) -> Point:
        """Prior draws of the coefficients, κ and the frailties."""
        draws = {"coef": self._coef_prior.draw(rng, n)} if self.data.terms else {}
        if self._link.free_kappa:
            draws["kappa"] = rng.random(n)
        if self._variance_mean:
            variance = draws["frailty_variance"] = rng.exponential(self._variance_mean, n)
            draws["frailty"] = rng.gamma(1 / variance[:, None], variance[:, None], (n, len(self.data.clusters)))
        return draws
