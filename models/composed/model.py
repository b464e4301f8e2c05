"""`ComposedModel`: a family of baseline hazards that holds a predictor."""

import inspect
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from hazardry.baselines.inflation import inflation_cautions
from hazardry.baselines.partial.likelihood import unbounded_terms
from hazardry.core.borrowing.data import BorrowingData
from hazardry.core.borrowing.priors import CommensuratePrior
from hazardry.core.errors import AssumptionWarning, Caution, DataError, SeparationWarning, listing
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.terms.centring import RISK_SET
from hazardry.core.terms.flexible import Varying
from hazardry.models.checking.moved import by_profile, by_sampling, doubt_of_efron, tiny_strata_cautions
from hazardry.models.checking.partial import partial_regression
from hazardry.models.coefficients.choices import chosen_prior
from hazardry.models.coefficients.scales import set_sd_priors
from hazardry.models.composed import borrowing
from hazardry.models.composed.baseline import Baseline
from hazardry.models.composed.fit import ComposedFit
from hazardry.models.model import GenerativeModel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.exact import PATH_KEY
from hazardry.samplers.regression.choice import regression_sampler

FitT = TypeVar("FitT", bound=ComposedFit)
_DRAWS_OF_A_REFIT = 2000


class ComposedModel(GenerativeModel[FitT]):
    """A predictor and a baseline. A subclass is a constructor: it sets `data`, calls `_hold`, and sets `_baseline`."""

    _baseline: Baseline
    _is_checked = True
    """False for a model that is fitted only to be set beside another."""
    _for_recurrences: ClassVar[tuple[Any, str] | None] = None
    """The class that stands in for this one given a `Recurrent` outcome, and its `baseline=`. Subclasses have none."""

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        formula, stand_in = arguments[0] if arguments else options.get("formula"), vars(cls).get("_for_recurrences")
        if not (stand_in and isinstance(formula, str) and formula.partition("(")[0].strip() == "Recurrent"):
            return super().__new__(cls, *arguments, **options)
        other, baseline = stand_in
        if others := sorted(options.keys() - (inspect.signature(other.__init__).parameters.keys() - {"baseline"})):
            raise DataError(f"With a Recurrent(...) outcome, {cls.__name__} takes no {others[0]}=.")
        return other(*arguments, baseline=baseline, **options)

    def priors(self) -> dict[str, str]:
        return self._baseline.describe() | self._predictor.describe()

    def _hold(self, predictor: Predictor, coef_prior: Any, sd_prior: Any = None) -> None:
        self._predictor = predictor
        set_sd_priors(sd_prior, predictor)
        self._link_options: dict[str, Any] = {"relative_risk": predictor.link, "center": predictor.centring.center}
        prior = predictor.coefficients.prior = chosen_prior(coef_prior, predictor)
        if predictor.free_kappa and any(one.n_scales for one in predictor.priors):
            raise DataError('relative_risk="extended" takes no term or prior that learns a scale. Drop one of them.')
        if not prior.is_proper and self._unbounded:
            raise DataError(
                f"The data set no bound on the coefficient of {listing(self._unbounded)} (separation), so with the "
                f"improper {coef_prior} prior there may be no posterior. Use the default or another "
                "proper coef_prior."
            )

    @cached_property
    def _unbounded(self) -> list[str]:
        """The terms whose coefficients the data do not bound."""
        return (
            np.array(self._predictor.data.terms)[self._find_unbounded()].tolist() if self._predictor.data.terms else []
        )

    def _find_unbounded(self) -> np.ndarray:
        """For intervals, a bound must fail both with every event at its left end and with each at its right."""
        rows = self._predictor.data
        if isinstance(outcome := rows.outcome, Surv):
            return unbounded_terms(rows)
        earliest = np.nextafter(outcome.entry, np.inf)
        ends = (np.maximum(times, earliest) for times in (outcome.left, outcome.last_seen))
        return np.all([unbounded_terms(rows, Surv(times, outcome.entry, outcome.is_event)) for times in ends], axis=0)

    def _cautions(self) -> list[Caution]:
        message = (
            f"The data set no bound on the coefficient of {listing(self._unbounded)}: its maximum likelihood "
            "estimate is infinite or undefined, so its prior sets its size, and with it the average subject's "
            "curve. Merge rare levels, or try other priors and report that."
        )
        is_news = not self._predictor.coefficients.prior.n_scales and self._unbounded  # a horseshoe is meant for it
        found: list[Caution] = [(SeparationWarning, message)] if is_news else []
        if isinstance(self.data, BorrowingData) and (levels := self.data.foreign_levels):
            message = (
                f"Only historical rows have {listing(levels)}. That gets its own coefficient, so those rows tell "
                "nothing of the level of the study's hazard. If it is the study's under another name, rename it."
            )
            found.append((AssumptionWarning, message))
        return found + self._baseline.cautions()

    def _finish(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> FitT:
        if not self._is_checked:
            return self._assemble(posterior, stats, settings)
        fit = super()._finish(posterior, stats, settings)
        cautions = self._leak_cautions(fit) + self._inflation_cautions(fit) + self._change_cautions(fit)
        if isinstance(data := self.data, BorrowingData):
            fit._borrowing = borrowing.compare(data, self._predictor, fit, partial(self._refit, fit))
            cautions += borrowing.cautions(fit._borrowing, isinstance(data.borrow, CommensuratePrior))
        for caution in cautions:
            warn_of(fit, *caution)
        return fit

    def _refit(self, fit: FitT, borrow: Any) -> tuple[Predictor, FitT]:
        other = self.builder()(self.data.frame, borrow=borrow)  # type: ignore[call-arg]
        other._is_checked = False
        draws = min(fit._extent.n_draws, _DRAWS_OF_A_REFIT)
        return other._predictor, other.fit(draws, chains=1, random_seed=fit.path_seed, progressbar=False)

    def _leak_cautions(self, fit: FitT) -> list[Caution]:
        """A warning if the baseline's prior has moved a coefficient, or else if the design leaves it room to."""
        data, ties = self._predictor.data, self._baseline.ties
        if not (ties and data.terms and data.n_events):
            return []
        own, labels = fit.posterior["coef"].to_numpy(), fit.posterior["term"].to_numpy().tolist()
        if not isinstance(data.outcome, Surv):
            found = None if self._unbounded or own[..., 0].size <= len(labels) else by_profile(self._predictor)
            remedy = "Weaken that prior, or use hz.baselines.cox, which has none."
            return found.cautions(labels, own, remedy) if found else []
        risk = RiskSets.of(data)
        doubt, unbounded = doubt_of_efron(risk) if ties == "efron" else 0.0, np.isin(data.terms, self._unbounded)
        found = by_sampling(self._reference_sampler(ties), own, doubt, unbounded, fit.data.n_events, fit.path_seed)
        moved = found.cautions(labels, own, self._remedy()) if found else []
        return moved or tiny_strata_cautions(risk, self._remedy())

    def _inflation_cautions(self, fit: FitT) -> list[Caution]:
        """A warning if the coefficients, or the strata of intervals, are many for the events."""
        rows, prior = self._predictor.data, self._predictor.coefficients.prior
        is_one_each = len(prior.mean) == len(rows.terms) > 0  # not so for causes that share a baseline
        if rows.modifiers or not is_one_each or len(own := fit._pooled("coef")) <= len(rows.terms):
            return []
        return inflation_cautions(rows, own.mean(axis=0), np.atleast_2d(np.cov(own.T)), prior)

    def _change_cautions(self, fit: FitT) -> list[Caution]:
        """A warning for each `tv()` term that changes too fast for its prior."""
        predictor = self._predictor
        if not (terms := [term for term in predictor.terms if isinstance(term, Varying)]):
            return []
        draws = predictor.parameters(fit._variables)
        return [caution for term in terms for caution in term.cautions(draws, draws[:, predictor.span(term)])]

    def _reference_sampler(self, ties: str) -> Sampler:
        """The sampler of the same predictor under the partial likelihood."""
        sampler = regression_sampler(partial_regression(self._predictor, ties))
        assert sampler
        return sampler

    def _remedy(self) -> str:
        if not self._predictor.is_exponential:
            return "Under this link, weaken the baseline's prior, or use hz.baselines.cox or hz.PartialLikelihoodCox."
        instead = "" if self._predictor.centring.moves else f'Pass center="{RISK_SET}", or else use'
        return f"{instead or 'Use'} hz.PartialLikelihoodCox, which has no such prior and suits small strata."

    def _coords(self) -> dict[str, Any]:
        return self._predictor.coords() | self._baseline.coords()

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return self._predictor.dims() | self._baseline.dims()

    def _build(self, pm: Any) -> Any:
        terms = self._baseline.add_to_model(pm, *self._predictor.add_to_model(pm))
        if not pm.modelcontext(None).free_RVs:
            pm.Uniform(PATH_KEY, 0.0, 1.0, default_transform=None)
        return terms[self._predictor.data.whole.row_of] if terms.ndim else terms

    def _sampler(self, method: str) -> Sampler | None:
        return self._baseline.sampler(method)

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        return (self._baseline.draw_prior(rng, n) | self._predictor.draw_prior(rng, n)) or {PATH_KEY: rng.random(n)}

    def _log_prior(self, point: Point) -> Point:
        parts = [self._baseline.log_prior(point), *(prior.top_level(point) for prior in self._predictor.priors)]
        return {name: values for part in parts for name, values in part.items()}

    def _nuts_options(self, rngs: list[np.random.Generator]) -> dict[str, Any]:
        """NUTS's own jitter of ±1 would be far too wide for a covariate such as age in days."""
        prior = self._predictor.coefficients.prior
        scale = (
            np.resize(self._predictor.centring.sd(self._predictor.data.x), len(prior.mean)) ** 2
            * (1 + self._predictor.data.n_events)
            + prior.precision
        ) ** -0.5
        starts = np.array([prior.mean + scale * rng.standard_normal(len(scale)) for rng in rngs])
        options = super()._nuts_options(rngs)
        if starts.size and not prior.n_scales and np.isfinite(prior.log_density(starts)).all():
            free = {variable.name for variable in self.pymc_model.free_RVs}
            point = {name: values for name, values in prior.variables(starts, starts[:, :0]).items() if name in free}
            initvals = [{name: values[chain] for name, values in point.items()} for chain in range(len(rngs))]
            options |= {"init": "adapt_diag", "initvals": initvals}
        return options


def default_centre(center: Any, prior: Any) -> Any:
    """`center=`, filled in. A prior that the user wrote describes the average subject, and keeps that meaning."""
    is_written = prior not in (None, BetaProcess(), GammaChain(), {})
    return True if center is None and is_written else center
