"""The models with a smooth baseline. Each is a constructor of one composed model."""

from typing import Any

from hazardry.core.borrowing.data import prepare_study
from hazardry.core.borrowing.drift import Drift
from hazardry.core.borrowing.priors import CommensuratePrior, PowerPrior
from hazardry.core.checks import one_of
from hazardry.core.errors import Caution, DataError
from hazardry.core.lifetimes.modifiers import Counts, Modifiers
from hazardry.core.lifetimes.mortality import Mortality
from hazardry.core.likelihood.distributions import DISTRIBUTIONS
from hazardry.core.likelihood.forms import Form, FormulaForm
from hazardry.core.likelihood.hazard import Hazard
from hazardry.core.likelihood.spline import Spline, SplineForm
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.predictor.predictor import Predictor
from hazardry.core.priors.tail import Tail
from hazardry.core.terms.centring import RISK_SET
from hazardry.models.composed.model import ComposedModel
from hazardry.models.curves.tails import chosen_tail
from hazardry.models.lifetimes.rows import end_of_evidence
from hazardry.models.smooth.baseline import SmoothBaseline
from hazardry.models.smooth.fit import SmoothFit


def smooth_form(predictor: Predictor, baseline: Any, tail: Any) -> tuple[Form, Tail | None]:
    """From a `Spline` or a `Hazard`, and a tail, as a user gave them."""
    if isinstance(baseline, Spline):
        data = predictor.data
        form = SplineForm.of(baseline, data, (data.modifiers or Modifiers()).later_times, end_of_evidence(data))
        return form, chosen_tail(tail)
    if not isinstance(baseline, Hazard):
        raise DataError(f"The baseline must be a hz.Spline() or an instance of a hz.parts.Hazard, not {baseline!r}.")
    if tail is not None:
        raise DataError("A hazard that is a formula holds for ever, so it takes no tail=. Drop that, or use a spline.")
    if baseline.accelerates and predictor.data.cluster_column is not None:
        raise DataError("A frailty multiplies the hazard, but here covariates act on time. Write (1 | g) instead.")
    for term in predictor.terms:
        if baseline.accelerates and isinstance(term, Drift):
            term.act_on_time(predictor.data, is_exponential=len(baseline.parameters) == 1)
    return FormulaForm.of(baseline, predictor.data), None


class Cox(ComposedModel[SmoothFit]):
    """Any smooth baseline, with any terms. `SplineCox` and `ParametricSurvival` are this model.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and then `~ terms`. Each stratum has its own baseline, which is the hazard of
        its average subject.
    baseline
        A `Spline`, or an instance of a `Hazard`.
    tail
        For a spline, a `Tail`.
    background, cure, cured_after, external
        As in `SplineCox`.
    coef_prior, sd_prior, borrow, frailty, frailty_prior, id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.parts.Cox("Surv(years, died) ~ ulcer", hz.datasets.melanoma(), baseline=hz.Spline()).methods
    ('default', 'nuts')
    """

    methods = ("default", "nuts")
    _baseline: SmoothBaseline

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        baseline: Spline | Hazard,
        tail: Tail | None = None,
        background: Mortality | None = None,
        cure: bool | str | None = None,
        cured_after: float | None = None,
        external: Counts | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare_study(
            formula,
            data,
            borrow,
            outcomes=(Surv, Interval),
            right_side="relative",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
            cluster=frailty,
            wide=True,
            modifiers=Modifiers.of(background, cure, cured_after, external),
        )
        self._hold(Predictor(self.data, "exp", RISK_SET, frailty_prior), coef_prior, sd_prior)
        self._baseline = SmoothBaseline(self._predictor, *smooth_form(self._predictor, baseline, tail))

    def _remedy(self) -> str:
        return "Give the spline more knots, or use hz.PartialLikelihoodCox, which has no prior on the baseline."

    def _inflation_cautions(self, fit: SmoothFit) -> list[Caution]:
        return [] if self._baseline.form.accelerates else super()._inflation_cautions(fit)

    def _make_fit(self, **shared: Any) -> SmoothFit:
        shared |= self._link_options | {"from_first_entry": True}
        return SmoothFit(**shared, _form=self._baseline.form, tail=self._baseline.tail)


class SplineCox(Cox):
    """Cox's model with a smooth baseline hazard whose roughness is learnt. It is the model to extrapolate with.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and then `~ terms`. `strata(g)` gives each stratum its own hazard.
    prior
        A `Spline`. What is left out is scaled to the data.
    tail
        A `Tail`, which says what the hazard does past the follow-up.
    background
        A `Mortality`. The formula then describes the excess over its hazard. Predictions are for all causes, and
        `fit.net` has those without the background.
    cure
        True, or terms such as "~ arm", for a share who have no hazard beyond any background. It is logistic in them.
    cured_after
        A time from which nobody has any hazard beyond the background.
    external
        `Counts` of survivors from another source, which may go on long after the study.
    coef_prior, sd_prior, borrow, frailty, frailty_prior, id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "default", which compiles no graph, or "nuts".

    References
    ----------
    Jackson (2023). survextrap: a package for flexible and transparent survival extrapolation. BMC Medical Research
    Methodology 23, 282.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.SplineCox("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
    >>> float(model.fit(random_seed=1, progressbar=False).summary().loc["ulcer", "estimate"].round(1))
    1.5
    """

    _prior_type = Spline

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: Spline | None = None,
        tail: Tail | None = None,
        background: Mortality | None = None,
        cure: bool | str | None = None,
        cured_after: float | None = None,
        external: Counts | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        frailty: str | None = None,
        frailty_prior: float = 1.0,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        if not isinstance(prior, Spline | None):
            raise DataError(f"prior must be a hz.Spline, not {prior!r}.")
        rows: dict[str, Any] = {"id": id, "weights": weights, "missing": missing, "merge_times": merge_times}
        rows |= {"background": background, "cure": cure, "cured_after": cured_after, "external": external}
        rows |= {"borrow": borrow, "sd_prior": sd_prior}
        terms = {"coef_prior": coef_prior, "frailty": frailty, "frailty_prior": frailty_prior}
        super().__init__(formula, data, baseline=prior or Spline(), tail=tail, **rows, **terms)  # type: ignore[arg-type]


class ParametricSurvival(Cox):
    """One of the seven standard distributions of a lifetime.

    Covariates act on time, as in `baselines.aft`: a positive coefficient lengthens life. Under the Gompertz
    distribution they multiply the hazard instead. No prior depends on the unit of time or of a covariate.

    Parameters
    ----------
    formula, data
        `Surv(...)` or `Interval(...)`, and then `~ terms`. `strata(g)` gives each stratum its own parameters.
    distribution
        "exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic" or "gengamma". The summary has the
        parameters of `baselines.parametric`.
    background, cure, cured_after, external
        As in `SplineCox`.
    coef_prior, sd_prior, borrow, id, weights, missing, merge_times
        As in `BetaProcessCox`.

    Notes
    -----
    `fit(method=)` takes "default", which compiles no graph, or "nuts".

    References
    ----------
    Prentice (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61, 539-544.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.ParametricSurvival("Surv(years, died) ~ ulcer", hz.datasets.melanoma(), distribution="lognormal")
    >>> list(model.fit(random_seed=1, progressbar=False).summary().index)
    ['ulcer', 'Intercept', 'log(scale)']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        distribution: str = "weibull",
        background: Mortality | None = None,
        cure: bool | str | None = None,
        cured_after: float | None = None,
        external: Counts | None = None,
        coef_prior: Any = None,
        sd_prior: Any = None,
        borrow: PowerPrior | CommensuratePrior | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        one_of("distribution", distribution, tuple(DISTRIBUTIONS))
        rows: dict[str, Any] = {"id": id, "weights": weights, "missing": missing, "merge_times": merge_times}
        rows |= {"background": background, "cure": cure, "cured_after": cured_after, "external": external}
        rows |= {"borrow": borrow, "sd_prior": sd_prior}
        super().__init__(formula, data, baseline=DISTRIBUTIONS[distribution](), coef_prior=coef_prior, **rows)
