"""Proportional hazards with a gamma-chain baseline."""

from typing import Any

from hazardry.core.borrowing.data import prepare_study, require_whole_weights
from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.events.lattice import choose_lattice, require_origins
from hazardry.core.lifetimes.modifiers import Counts, Modifiers
from hazardry.core.lifetimes.mortality import Mortality
from hazardry.core.outcomes import DoubleInterval, Interval, Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.priors.tail import Tail
from hazardry.models.composed.model import ComposedModel, default_centre
from hazardry.models.curves.tails import chosen_tail
from hazardry.models.gamma.baseline import GammaBaseline, ModifiedChains
from hazardry.models.gamma.chains import GammaChains
from hazardry.models.gamma.cox_fit import DoubleCoxFit, GammaCoxFit
from hazardry.models.gamma.double import DoubleBaseline, TwoTimes


class GammaChainCox(ComposedModel[GammaCoxFit]):
    """Cox's model, h_i(t) = α(t) exp(x_i'β), with a gamma chain on α.

    The hazard exists, so there is a likelihood for each subject, and it may be interval-censored.

    Parameters
    ----------
    formula, data
        `Surv(...)`, `Interval(...)` or `DoubleInterval(...)`, and then `~ terms`. `strata(g)` gives each stratum its
        own chain. For doubly censored rows the terms describe the elapsed time. The origin has a Cox model of its own
        in the plain terms, which the fit holds as `origin`.
    prior
        A `GammaChain`; what is left out is scaled to the data. With strata, also a dict by labels such as "g=a".
    center
        "risk-set" makes α the mean hazard of those at risk, so that the coefficients' posterior is that of the partial
        likelihood; with intervals, it is the hazard of each stratum's average subject. True makes it that of the whole
        sample's average subject, and False that at covariates of 0. The default is "risk-set" unless `prior` is given.
    tail
        A `Tail`, which says what the hazard does past the follow-up; or "prior", for the chain to go on under its own
        prior. The default is `Tail()` unless `prior` is given.
    background, cure, cured_after, external
        As in `SplineCox`. With any of them PyMC samples the model, which takes a minute or more.
    origin_prior, resolution
        For doubly censored rows: a `GammaChain` with `knots=` for the origin, by default with ten equal pieces and
        symmetric steps; and the step of the lattice that origins lie on, as in `DirichletDoubleInterval`.
    coef_prior, sd_prior, borrow, frailty, frailty_prior, id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "plain" or, if the knots are fixed, "nuts".

    References
    ----------
    Arjas and Gasbarra (1994). Nonparametric Bayesian inference from right censored survival data, using the Gibbs
    sampler. Statistica Sinica 4, 505-524.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.GammaChainCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> float(model.fit(random_seed=1, progressbar=False).summary().loc["ulcer", "estimate"].round(1))
    1.5
    """

    methods = ("plain", "nuts")
    _prior_type = GammaChain

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Any = None,
        tail: Tail | str | None = None,
        background: Mortality | None = None,
        cure: bool | str | None = None,
        cured_after: float | None = None,
        external: Counts | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        center: bool | str | None = None,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        origin_prior: GammaChain | None = None,
        resolution: float | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare_study(
            formula,
            data,
            borrow,
            outcomes=(Surv, Interval, DoubleInterval),
            right_side="relative",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            wide=True,
            modifiers=Modifiers.of(background, cure, cured_after, external),
        )
        rows: SurvivalData[Any] = self.data
        self._lattice, self._tail = None, chosen_tail(tail, prior not in (None, GammaChain(), {}))
        if not (isinstance(rows.outcome, Surv) or rows.modifiers):
            require_whole_weights(rows, "A gamma chain with intervals")
        if isinstance(rows.outcome, DoubleInterval):
            if rows.modifiers or borrow:
                raise DataError("Doubly censored rows take no background=, cure=, cured_after=, external= or borrow=.")
            require_origins(rows)
            self._lattice = choose_lattice(rows.outcome, resolution, None)
            rows = (times := TwoTimes.of(rows, *self._lattice)).elapsed
        elif origin_prior is not None or resolution is not None:
            raise DataError("origin_prior= and resolution= are for a DoubleInterval(...) outcome. Leave them out.")
        self._hold(
            predictor := Predictor(rows, "exp", default_centre(center, prior), frailty_prior), coef_prior, sd_prior
        )
        baseline: GammaChains
        if self._lattice:
            baseline = DoubleBaseline(predictor, prior, times, origin_prior)
        else:
            baseline = (ModifiedChains if rows.modifiers else GammaBaseline)(predictor, prior)
        self._baseline, self.prior = baseline, baseline.priors

    def _make_fit(self, **shared: Any) -> GammaCoxFit:
        shared |= self._link_options | {"chains": list(self.prior.values()), "tail": self._tail}
        if not (self._lattice and isinstance(self._baseline, DoubleBaseline)):
            return GammaCoxFit(**shared)
        (resolution, discrete), origin_chains = self._lattice, self._baseline.origin.space.priors
        return DoubleCoxFit(**shared, origin_chains=origin_chains, resolution=resolution, discrete=discrete)
