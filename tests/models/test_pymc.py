"""The models as PyMC models: their densities, their steps, and their likelihoods inside a user's own model."""

import pickle

import numpy as np
import pytest
from scipy import stats

import hazardry as hz
from brute_force import DATA, TIMES
from hazardry.core import compat
from hazardry.samplers.regression.plain import PlainTarget
from monte_carlo import assert_agree, of_draws

pm = compat.pymc()
pytestmark = [pytest.mark.both_versions, pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")]
MELANOMA = "Surv(years, died) ~ thickness + ulcer"
QUIET = {"progressbar": False, "random_seed": 1}
CHAIN = {"first_shape": 2.0, "first_rate": 4.0, "smoothness": 3.0}


def log_density(model):
    """Of the untransformed variables. Interpreted, since compiling would take far longer than running."""
    own, values = model.pymc_model, {}
    function = own.compile_logp(jacobian=False, mode="FAST_COMPILE")

    def density(point):
        for variable in own.free_RVs:
            value, transform = point[variable.name], own.rvs_to_transforms[variable]
            if transform is not None:
                value = transform.forward(pm.math.constant(value, dtype="float64"), *variable.owner.inputs).eval(
                    mode="FAST_COMPILE"
                )
            values[own.rvs_to_values[variable].name] = value
        return function(values)

    return density


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["CVM", "NUMBA"])
@pytest.mark.parametrize(("link", "center"), [("exp", None), ("exp", False), ("logistic", None)])
def test_building_block_and_its_gradient_on_both_back_ends(mode, link, center):
    import pytensor
    import pytensor.tensor as pt

    shuffled, eta = DATA.iloc[[5, 2, 7, 1, 0, 3, 6, 4, 4]], pt.dvector()
    block = hz.models.BetaProcessLikelihood("Surv(entry, time, event) ~ strata(z)", shuffled, link=link, center=center)
    total = 3 * block(eta)
    function = pytensor.function([eta], [total, pt.grad(total, eta)], mode=mode)
    point = (shuffled["x"] - shuffled["x"].mean()).to_numpy() * 0.7
    value, gradient = function(point)
    numerical = [(function(point + h)[0] - function(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(9)]
    np.testing.assert_allclose(gradient, numerical, atol=1e-6)
    model = (hz.LogisticCox if link == "logistic" else hz.BetaProcessCox)(
        "Surv(entry, time, event) ~ x + strata(z)",
        shuffled,
        center="risk-set" if (link, center) == ("exp", None) else True,
    )
    assert value == pytest.approx(
        3 * model._baseline.marginal.value_and_gradient(0.7 * model._predictor.fitted.columns.x[:, 0])[0]
    )
    assert function(point * np.nan)[0] == -np.inf


@pytest.mark.parametrize(
    "build",
    [
        lambda d: hz.LogisticCox(MELANOMA, d, coef_prior="jeffreys"),
        lambda d: hz.BetaProcessCox(MELANOMA, d, relative_risk="extended"),
        lambda d: hz.BetaProcessCox("Surv(age, age + days / 365, died) ~ thickness + strata(ulcer)", d),
        lambda d: hz.PartialLikelihoodCox("Surv(year - 1960, died) ~ thickness + ulcer", d),
        lambda d: hz.BetaProcessCox(
            MELANOMA.replace("ulcer", "logistic(age)"), d, coef_prior=pm.StudentT.dist(3, sigma=[1, 0.1])
        ),
        lambda d: hz.BetaProcessCompetingRisks('Competing(years, status, censored="alive") ~ thickness + ulcer', d),
    ],
)
def test_pymc_density_is_the_samplers_target(build, melanoma):
    model = build(melanoma)
    target, density = getattr(model, "_target", None) or PlainTarget(model._baseline.regression), log_density(model)
    points = np.random.default_rng(0).normal(size=(3, len(target.scale))) * target.scale * 3
    variables = target.to_variables(points)
    theirs = np.array([density({name: values[i] for name, values in variables.items()}) for i in range(3)])
    if "kappa" in variables:  # the target is over logit κ and log ratios of shares
        theirs += np.log(variables["kappa"] * (1 - variables["kappa"]))
    if "share" in variables:
        theirs += np.log(variables["share"]).sum(axis=1)
    np.testing.assert_allclose(np.diff(theirs), np.diff(target.log_density(points)), atol=1e-7)
    numerical = [
        (target.guide(points[0] + h)[0] - target.guide(points[0] - h)[0]) / 2e-6 for h in 1e-6 * np.eye(points.shape[1])
    ]
    np.testing.assert_allclose(target.guide(points[0])[1], numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
@pytest.mark.parametrize("case", ["additive", "interval"])
def test_gamma_chain_density_is_prior_times_likelihood(case):
    prior = hz.GammaChain(**CHAIN, jump_rate=2, jump_decay=0.5)
    data = DATA.assign(left=DATA["time"] * [0, 0.5, 1, 1, 0.3, 1, 1, 1], right=DATA["time"].where(DATA["event"] == 1))
    if case == "additive":
        model = hz.GammaChainAalen("Surv(entry, time, event) ~ x", data, prior=prior)
    else:
        model = hz.GammaChainCox("Interval(left, right) ~ x + strata(z)", data, prior=prior, frailty="g")
    fit, density, differences = model.fit(4, chains=1, tune=5, **QUIET), log_density(model), []
    for draw in range(4):
        point = {name: values.to_numpy()[0, draw] for name, values in fit.posterior.items()}
        expected = compat.group_of(fit.idata, "log_likelihood")["outcome"].to_numpy()[0, draw].sum()
        for m, knots, levels in zip(point["n_knots"], point["knots"], point["log_levels"], strict=True):
            steps = np.diff(levels[: m + 1], prepend=0)
            expected += np.sum(stats.gamma([2] + [3] * m, scale=[1 / 4] + [1 / 3] * m).logpdf(np.exp(steps)) + steps)
            expected += np.sum(np.log(2) - 0.5 * knots[:m])
        if case == "interval":
            nu = 1 / point["frailty_variance"]
            expected += stats.norm(0, 2.5 / data["x"].std(ddof=0)).logpdf(point["coef"][0]) - 1 / nu
            expected += stats.gamma(nu, scale=1 / nu).logpdf(point["frailty"]).sum()
        differences.append(density(point) - expected)
    np.testing.assert_allclose(differences, differences[0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda d: hz.LogisticCox(MELANOMA, d),
        lambda d: hz.BetaProcessCox("Surv(years, died) ~ 1", d),
        lambda d: hz.GammaChainCox(MELANOMA, d, frailty="year"),
    ],
)
def test_pm_sample_with_the_steps_gives_the_same_kind_of_fit(build, melanoma):
    model = build(melanoma)
    idata = pm.sample(
        600,
        tune=100,
        chains=2,
        cores=1,
        model=model.pymc_model,
        step=model.step(),
        compute_convergence_checks=False,
        **QUIET,
    )
    ours, theirs = model.fit(**QUIET), model.result(idata)
    assert type(ours) is type(theirs)
    assert list(ours.summary().index) == list(theirs.summary().index)
    assert_agree(*(of_draws(fit.survival(melanoma.head(1), [2, 8]).draws) for fit in (ours, theirs)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning", "ignore:.*fork.*:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:The effect of .* is within:hazardry.PriorWarning")
def test_a_seed_repeats_under_sequential_fork_and_spawn_sampling():
    """Tempering keeps replicas and temperatures inside the step, and none of that may leak between chains."""
    model = hz.GammaChainAalen("Surv(entry, time, event) ~ x", DATA)
    seen, options = [], {"draws": 20, "tune": 30, "chains": 3, "method": "tempered", **QUIET}
    sequential = model.fit(cores=1, callback=lambda trace, draw: seen.append(draw.chain), **options)
    assert len(seen) == 150  # so other keywords do reach pm.sample
    levels = sequential.posterior["log_levels"].to_numpy()
    assert not np.array_equal(levels[0], levels[1])
    for context in ("fork", "spawn"):
        parallel = model.fit(cores=2, mp_ctx=context, **(options | {"chains": 2}))
        np.testing.assert_array_equal(parallel.posterior["log_levels"], levels[:2])


@pytest.mark.slow
def test_a_posterior_that_defeats_the_proposal_goes_to_nuts(melanoma, monkeypatch):
    model = hz.BetaProcessCox(MELANOMA, melanoma, coef_prior=pm.HalfNormal.dist(1))
    independent = model.fit(**QUIET)
    monkeypatch.setattr("hazardry.samplers.independence.LEAST_EFFICIENCY", 1.0)
    nuts = hz.BetaProcessCox(MELANOMA, melanoma, coef_prior=pm.HalfNormal.dist(1)).fit(
        800, tune=400, chains=2, cores=1, **QUIET
    )
    assert (independent.settings["method"], nuts.settings["method"]) == ("marginal", "nuts")
    assert_agree(*(of_draws(fit.coefficients().draws) for fit in (independent, nuts)))


@pytest.mark.slow
def test_fixed_knots_inside_a_users_model_agree_with_the_kernel():
    prior = hz.GammaChain(**CHAIN, knots=[0.7, 1.1])
    chain = hz.models.GammaChainLikelihood("Surv(entry, time, event) ~ 1", DATA, prior=prior)
    with pm.Model():
        coef = pm.Normal("coef", 0, 2.5 / DATA["x"].std(ddof=0))
        pm.Potential("survival", chain(chain.add_levels(), coef * (DATA["x"] - DATA["x"].mean()).to_numpy()).sum())
        posterior = pm.sample(
            1000, tune=400, chains=2, cores=1, nuts_sampler="pymc", compute_convergence_checks=False, **QUIET
        ).posterior
    fit = hz.GammaChainCox("Surv(entry, time, event) ~ x", DATA, prior=prior).fit(**QUIET)
    assert_agree(
        of_draws(posterior["coef"], posterior["log_levels"]),
        of_draws(fit.coefficients().draws, np.log(fit.hazard(times=[0.7, 1.0, TIMES[2]]).draws)),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hz.BetaProcessCox(MELANOMA, d, coef_prior="normal"), "coef_prior must be"),
        (lambda d: hz.BetaProcessCox(MELANOMA, d, coef_prior=pm.Normal.dist(0, [1, 2, 3])), "has 2 coefficients"),
        (lambda d: hz.BetaProcessCox(MELANOMA, d, coef_prior=pm.Normal.dist(pm.Normal.dist(), 1)), "fixed parameters"),
        (
            lambda d: hz.BetaProcessCox(MELANOMA, d, coef_prior=pm.HalfStudentT.dist(3, pm.HalfNormal.dist())),
            "fixed parameters",
        ),
        (lambda d: hz.BetaProcessCox(MELANOMA, d, coef_prior=pm.Normal.dist(0, -1)), "cannot be drawn from"),
        (lambda d: hz.BetaProcessCox(MELANOMA, d, prior=hz.GammaChain()), "must be a hz.BetaProcess"),
        (lambda d: hz.BetaProcessCox("Surv(days, died) ~ age", d, prior=hz.BetaProcess(rate=0.5)), "unit of time"),
        (lambda d: hz.GammaChainCox("Surv(days, died) ~ age", d, prior=hz.GammaChain(jump_rate=3)), "unit of time"),
        (lambda d: hz.GammaChainAalen(MELANOMA, d, prior={"age": hz.GammaChain()}), "prior names 'age'"),
        (lambda d: hz.GammaChainAalen(MELANOMA, d).fit(method="nuts"), "Only fixed knots"),
        (lambda d: hz.BetaProcessCox(MELANOMA, d).fit(method="hmc"), "method must be one of"),
        (lambda d: hz.BetaProcess(rate=1, guess=stats.expon()), "not both"),
        (lambda d: hz.BetaProcess(guess=stats.norm()), "no mass below time 0"),
        (lambda d: hz.models.BetaProcessLikelihood("Surv(years, died) ~ 1", d)(np.zeros(3)), "each of 205 rows"),
    ],
)
def test_bad_priors_and_arguments_are_explained(call, message, melanoma):
    with pytest.raises(hz.DataError, match=message):
        call(melanoma)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_accept": 0.9}, 'method="nuts"'),
        ({"return_inferencedata": False}, "bare trace"),
        ({"kwargs": 1}, "no option"),
    ],
)
def test_options_that_pymc_would_misread_are_refused(melanoma, options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.BetaProcessCox("Surv(years, died) ~ thickness", melanoma).fit(**options)


def test_a_model_that_has_built_its_pymc_model_can_be_pickled(melanoma):
    model = hz.BetaProcessCox("Surv(years, died) ~ thickness", melanoma)
    names = list(model.pymc_model.named_vars)
    assert list(pickle.loads(pickle.dumps(model)).pymc_model.named_vars) == names
