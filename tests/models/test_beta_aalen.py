"""`BetaProcessAalen`, against brute force, discrete time and its closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import hazardry as hz
import monte_carlo as mc
from hazardry.core import compat

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.InconsistentEstimatorWarning")

MELANOMA = "Surv(days, died) ~ male + thickness + ulcer"
THESIS_PRIOR = hz.BetaProcess(rate=0.001, concentration=0.001)
QUIET = {"progressbar": False, "random_seed": 1}
# Delayed entry, zeros, a tie that either term can take (at 0.5), and one that neither can (at 0.8).
SMALL = pd.DataFrame(
    {
        "entry": [0, 0, 0, 0.3, 0, 0, 0.5, 0, 0],
        "exit": [0.3, 0.5, 0.5, 0.8, 0.8, 0.8, 1.0, 0.6, 1.2],
        "event": [1, 1, 1, 1, 1, 1, 0, 0, 0],
        "a": [1.0, 0.5, 2.0, 0.0, 1.5, 0.4, 0.5, 0.0, 0.3],
        "b": [0.6, 1.5, 0.3, 2.0, 0.0, 0.5, 0.0, 0.0, 0.2],
        "id": range(9),
    }
)
FORMULA, TIMES = "Surv(entry, exit, event) ~ 0 + a + b", np.array([0.4, 0.5, 1.1])
PRIORS = {
    "a": hz.BetaProcess(rate=0.6, concentration=2),
    "b": hz.BetaProcess(guess=stats.weibull_min(2.0, scale=1.2), prior_size=4),
}
CONCENTRATION = [lambda t: 2 + 0 * t, lambda t: 4 * np.exp(-((t / 1.2) ** 2))]
GUESS = [lambda t: 0.6 + 0 * t, lambda t: 2 * t / 1.2**2]


def brute_force(ties, n=200_000, guess_counts=True):
    """Prior paths with a jump added for each event, weighted by the likelihood.

    Returns A_a and A_b at `TIMES`, their sum, and the average intensity, all from the same draws.
    """
    rng, x = np.random.default_rng(0), SMALL[["a", "b"]].to_numpy()
    entry, exit, event = (SMALL[name].to_numpy() for name in ("entry", "exit", "event"))
    values, log_weight = np.zeros((n, 3, len(TIMES))), np.zeros(n)

    def add(path, j, time, size, at_risk):
        for k, end in enumerate(TIMES):
            values[:, j, k] += np.bincount(path, size * (time <= end), n)
            values[:, 2, k] += np.bincount(path, size * (time <= end) * at_risk / len(x), n)

    edges = np.unique([*entry, *exit])
    totals = np.array([x[(entry < t) & (t <= exit)].sum(axis=0) for t in edges])
    for j, most in enumerate([1.2, 2.9]):  # thin log-uniform jumps above 1e-4; `most` bounds c α0
        path = np.repeat(np.arange(n), rng.poisson(most * 1.2 * np.log(1e4), n))
        time, size = rng.uniform(0, 1.2, len(path)), 1e-4 ** rng.random(len(path))
        c = CONCENTRATION[j](time)
        kept = rng.random(len(path)) * most < c * GUESS[j](time) * (1 - size) ** (c - 1)
        path, time, size = path[kept], time[kept], size[kept]
        at_risk = totals[np.searchsorted(edges, time), j]
        log_weight += np.bincount(path, at_risk * np.log1p(-size), n)
        add(path, j, time, size, at_risk)
    for t in np.unique(exit[event == 1]):
        dying, total = x[(exit == t) & (event == 1)], totals[edges == t][0]
        turns = dying[rng.random((n, len(dying))).argsort(axis=1)]
        as_one = ties == "true" and (dying > 0).all(axis=0).any()
        left = np.tile(total, (n, 1))
        for group in [turns] if as_one else np.split(turns, len(dying), axis=1):
            cause, left, c = rng.integers(2, size=n), left - group.sum(axis=1), [f(t) for f in CONCENTRATION]
            c, own = np.take(c, cause), group[np.arange(n), :, cause]
            v = rng.exponential(1 / (c + 1))  # against the Lévy density c α0 exp(-cv) / (1 - exp(-v))
            size = -np.expm1(-v)
            with np.errstate(divide="ignore"):
                log_weight += np.log(np.take([f(t) for f in GUESS], cause) ** guess_counts * c / (c + 1) / size) + v
                log_weight += np.log(-np.expm1(-own * v[:, None])).sum(axis=1)
            log_weight -= left[np.arange(n), cause] * v
            for j in range(2):
                add(np.arange(n), j, t, size * (cause == j), total[j])
    return mc.of_weighted(np.hstack([values.reshape(n, -1), values[:, 0] + values[:, 1]]), log_weight)


def drawn(fit):
    terms = fit.cumulative_coefficients(TIMES).draws
    return mc.of_draws(terms, fit.average_intensity(TIMES).draws, terms.sum("term"))


def closed_form(moments):
    """Each term and their sum, whose variance holds the cross-covariance."""
    mean, total = moments["estimate"], moments["covariance"].sum(["term", "other_term"])
    return mc.exact(np.vstack([mean, mean.sum("term")]), np.vstack([moments["sd"] ** 2, total]))


def of_terms(fit, times):
    terms = fit.cumulative_coefficients(times).draws
    return mc.of_draws(terms, terms.sum("term"))


@pytest.fixture(scope="module")
def reference():
    return {ties: brute_force(ties) for ties in ("true", "rounded")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ties", "method", "epsilon"),
    [("true", "exact", None), ("rounded", "exact", None), ("true", "gibbs", None), ("rounded", "gibbs", 0.01)],
)
def test_samplers_agree_with_brute_force_and_the_closed_form(reference, ties, method, epsilon):
    model = hz.BetaProcessAalen(FORMULA, SMALL, prior=PRIORS, ties=ties, epsilon=epsilon, id="id")
    fit = model.fit(2500 if epsilon else 5000, method=method, **QUIET)
    draws = drawn(fit)
    mc.assert_agree(draws, reference[ties])
    mc.assert_differ(draws, reference["true" if ties == "rounded" else "rounded"])
    mc.assert_agree(of_terms(fit, TIMES), closed_form(model.moments(TIMES)))


@pytest.mark.slow
def test_brute_force_notices_a_missing_factor(reference):
    mc.assert_differ(brute_force("true", 50_000, guess_counts=False), reference["true"])


def test_a_true_tie_is_the_limit_of_discrete_time():
    """Beta increments over a short step, with no assumption that only one term jumps."""
    x, c, alpha, step = (np.array([[1.0, 2.0], [1.0, 0.5], [1.0, 0.5], [1.0, 3.0]]), np.array([1.5, 0.4]), [2, 5], 1e-6)
    a, b = c * np.multiply(alpha, step), c * (1 - np.multiply(alpha, step))

    def expectation(powers):
        signed = [((-1) ** sum(s), x[3] + np.array(s) @ x[:3]) for s in itertools.product([0, 1], repeat=3)]
        return sum(
            sign * np.exp((special.betaln(a + powers, b + r) - special.betaln(a, b)).sum()) for sign, r in signed
        )

    prior = {name: hz.BetaProcess(rate=alpha[j], concentration=c[j]) for j, name in enumerate(["Intercept", "x"])}
    model = hz.BetaProcessAalen("Surv(t, e) ~ x", {"t": 1e-9, "e": [1, 1, 1, 0], "x": x[:, 1]}, prior=prior)
    expected = [expectation(powers) / expectation(0) for powers in np.eye(2)]
    np.testing.assert_allclose(model.moments(1e-9)["estimate"][:, 0], expected, rtol=1e-4)


def test_melanoma_values(melanoma):
    model, t = hz.BetaProcessAalen(MELANOMA, melanoma, prior=THESIS_PRIOR), 5 * 365.25
    with pytest.warns(hz.InconsistentEstimatorWarning, match="GammaChainAalen"):
        moments = model.moments(t)
    np.testing.assert_allclose(moments["estimate"][:, 0], [0.055861, 0.148808, 0.029997, 0.207798], atol=6e-7)
    np.testing.assert_allclose(moments["sd"][:, 0], [0.023431, 0.062128, 0.010776, 0.070679], atol=6e-7)
    for method in model.methods:
        with pytest.warns(hz.InconsistentEstimatorWarning):
            mc.assert_agree(of_terms(model.fit(method=method, **QUIET), t), closed_form(moments))


def test_large_sample_forms_approach_the_exact_ones_but_not_as_printed():
    x = pd.DataFrame(np.random.default_rng(0).exponential(size=(5000, 2)), columns=["a", "b"])
    rows = hz.simulate(x, additive={"a": 2, "b": 1}, random_seed=1)
    model = hz.BetaProcessAalen("Surv(time, event) ~ 0 + a + b", rows, prior={"a": PRIORS["a"]})
    exact, large, printed = (model.moments(0.3, form=form) for form in ("exact", "large_sample", "as_printed"))
    for name in ("estimate", "covariance"):  # what is dropped is of the order (c + x) / R, with R above 1,000
        np.testing.assert_allclose(large[name], exact[name], rtol=5e-3)
    assert (printed["sd"] > 1.25 * exact["sd"]).all()


def test_the_beta_levy_density_gives_the_closed_form(melanoma):
    def density(c, alpha):
        return lambda s, t: c(t) * alpha(t) / s * (1 - s) ** (c(t) - 1)

    densities = dict(zip("ab", map(density, CONCENTRATION, GUESS), strict=True))
    vague = density(lambda t: 0.001, lambda t: 0.001)
    for model, times, given_density in (
        (hz.BetaProcessAalen(FORMULA, SMALL, prior=PRIORS), [0, *TIMES, 2], densities),
        (hz.BetaProcessAalen(MELANOMA, melanoma, prior=THESIS_PRIOR), [1000, 6000], vague),
    ):
        for name, values in model.moments(times, levy_density=given_density).items():
            np.testing.assert_allclose(values, model.moments(times)[name], rtol=1e-6, atol=1e-12)


def test_a_gamma_process_gives_its_own_closed_form():
    """With the density exp(-3v) / v in v = -log(1 - s), the integrals are logarithms."""
    model = hz.BetaProcessAalen("Surv(t, e) ~ 0 + x", {"t": 1.0, "e": [1, 0], "x": [2.0, 0.5]})
    mean = model.moments(1, levy_density=lambda s, t: (1 - s) ** 2 / -np.log1p(-s))["estimate"].item()
    assert mean == pytest.approx(np.log(6.5 / 5.5) + 1 - np.log(6.5 / 4.5) / np.log(5.5 / 3.5))
    for bad in (lambda s, t: s**-2.0, lambda s, t: -s, lambda s, t: 0 * s, {"y": np.exp}):
        with pytest.raises(hz.DataError):
            model.moments(1, levy_density=bad)


@pytest.mark.parametrize("ties", ["true", "rounded"])
def test_one_sample_is_hjorts_estimator(ties):
    rows = {"t": [0, 1, 2], "e": [1, 1, 0], "n": [1, 6, 3]}
    model = hz.BetaProcessAalen("Surv(t, e) ~ 1", rows, prior=PRIORS["a"], ties=ties, weights="n")
    tie = 6 / 11 if ties == "true" else np.sum(1 / np.arange(6, 12))
    assert model.moments(2)["estimate"].item() == pytest.approx(1 / 12 + 1.2 / 11 + tie + 1.2 / 5)
    fit = model.fit(**QUIET)
    assert not fit.warnings
    mc.assert_agree(of_terms(fit, [0, 1, 2]), closed_form(fit.moments([0, 1, 2])))


def test_one_term_is_the_one_sample_cox_model(melanoma):
    rows, times = melanoma.assign(years=np.ceil(melanoma["years"])), [1, 4.5, 12]

    def survival(kind, prior_size):
        model = kind("Surv(years, died) ~ 1", rows, prior=hz.BetaProcess(rate=0.2, prior_size=prior_size))
        return mc.of_draws(model.fit(**QUIET).survival(times=times).draws)

    mc.assert_agree(survival(hz.BetaProcessAalen, 10), survival(hz.BetaProcessCox, 10))
    mc.assert_differ(survival(hz.BetaProcessAalen, 10), survival(hz.BetaProcessCox, 15))


def test_survival_has_the_closed_form_mean():
    """With one term of 1, S is the product of independent factors 1 - dA."""
    fit = hz.BetaProcessAalen("Surv(t, e) ~ 1", {"t": [1, 1, 2], "e": [1, 1, 0]}, prior=PRIORS["a"]).fit(**QUIET)
    draws = mc.of_draws(fit.survival(times=2).draws)
    assert abs(draws.mean - np.exp(-1.2 / 5 - 1.2 / 3) * 3 / 5) < mc.Z * draws.mean_error


def test_the_pymc_model_has_the_posterior_density():
    rows = {"t": [1, 2], "e": [1, 0], "x": [2.0, 0.5]}
    model = hz.BetaProcessAalen("Surv(t, e) ~ x", rows, prior=PRIORS["a"]).pymc_model
    v, x, b = np.array([0.3, 0.7]), np.array([1.0, 2.0]), np.array([3.0, 2.5])
    mass = special.digamma(b + x) - special.digamma(b)
    expected = np.log(v * np.expm1(-x * v) * np.exp(-b * v) / np.expm1(-v) / mass).sum() + np.log(mass[1] / mass.sum())
    value = model.compile_logp(mode="FAST_COMPILE")({"cause": np.array([1]), "log_jump": np.log(v)})
    assert value == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_the_steps_run_in_pm_sample(method):
    model = hz.BetaProcessAalen(FORMULA, SMALL, prior=PRIORS)
    options = {"tune": 50, "chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}
    fit = model.result(compat.pymc().sample(1500, model=model.pymc_model, step=model.step(method), **options))
    mc.assert_agree(of_terms(fit, TIMES), closed_form(model.moments(TIMES)))


def test_order_weights_and_units_change_nothing(melanoma):
    rows = melanoma.assign(days=np.ceil(melanoma["days"] / 100) * 100, n=1 + melanoma["age"] % 3)
    new = {"male": [1], "thickness": [4.0], "ulcer": [0]}

    def fit(table, **options):
        return hz.BetaProcessAalen(MELANOMA, table, **options).fit(50, **QUIET)

    first = fit(rows, weights="n")
    repeated = fit(rows.loc[rows.index.repeat(rows["n"])].sample(frac=1, random_state=0))
    np.testing.assert_array_equal(repeated.survival(new, 2000).draws, first.survival(new, 2000).draws)
    other = fit(rows.eval("days = days / 100\nthickness = thickness * 1000"), weights="n")
    np.testing.assert_allclose(other.survival(new | {"thickness": [4000.0]}, 20).draws, first.survival(new, 2000).draws)
    np.testing.assert_allclose(other.average_intensity(20).draws, first.average_intensity(2000).draws)
    per_unit = np.array([[1], [1], [1000], [1]])
    np.testing.assert_allclose(other.moments(20)["sd"] * per_unit, first.moments(2000)["sd"])
    np.testing.assert_allclose(
        other.cumulative_coefficients(20).values * per_unit, first.cumulative_coefficients(2000).values
    )


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
@pytest.mark.parametrize(("method", "epsilon"), [("exact", None), ("gibbs", 0.05)])
def test_a_draw_is_one_path_in_every_call_and_after_loading(method, epsilon, tmp_path):
    fit = hz.BetaProcessAalen(FORMULA, SMALL, prior=PRIORS, epsilon=epsilon).fit(40, method=method, **QUIET)
    together = fit.cumulative_coefficients([0.1, 0.8, 1.2]).draws
    fit.save(tmp_path / "fit.nc")
    for same, t in itertools.product((fit, hz.load(tmp_path / "fit.nc")), (0.1, 0.8)):
        np.testing.assert_array_equal(same.cumulative_coefficients(t).draws, together.sel(time=[t]))
    assert "cumulative_coefficient" in fit.idata.posterior


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans(), st.integers(0, 3)), max_size=6), st.booleans())
def test_draws_are_survival_curves_whatever_the_data(extra, rounded):
    rows = pd.DataFrame([(1, False, 0), (1, False, 2), *extra], columns=["t", "e", "x"])
    model = hz.BetaProcessAalen("Surv(t, e) ~ x", rows, ties="rounded" if rounded else "true")
    curves = model.fit(10, chains=1, **QUIET).survival({"x": [0, 3]}).draws.to_numpy()
    assert (np.diff(curves, prepend=1.0) <= 1e-15).all()
    assert (curves[:, :, 1] >= 0).all()
    assert (curves[:, :, 1] <= curves[:, :, 0] + 1e-15).all()
    assert np.isfinite(model.moments()["covariance"]).all()


def test_without_events_the_posterior_is_a_beta_process():
    model = hz.BetaProcessAalen("Surv(t, e) ~ 1", {"t": [1], "e": [0]}, prior=PRIORS["a"])
    fit = model.fit(method="gibbs", **QUIET)
    with pytest.warns(hz.ExtrapolationWarning):
        draws = mc.of_draws(fit.cumulative_coefficients([1, 3]).draws)
    mc.assert_agree(draws, mc.exact([0.4, 1.6], [0.1, 0.5]))
    for options in ({"form": "large_sample"}, {"levy_density": lambda s, t: 1 / s}):
        assert np.isfinite(model.moments(1, **options)["sd"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": SMALL.assign(a=SMALL["a"] - 0.1)}, "adds hazard"),
        ({"data": SMALL.assign(event=1)}, "all 0 cannot have an event: see row 7"),
        ({"prior": {"c": THESIS_PRIOR}}, "the terms are 'a', 'b'"),
        ({"prior": 1.0}, "must be a hz.BetaProcess"),
        ({"prior": hz.BetaProcess(guess=stats.uniform(0.4, 5))}, "times 0.3 are impossible"),
        ({"ties": "efron"}, "ties must be"),
        ({"epsilon": 1e-9}, "Raise epsilon"),
        ({"data": SMALL.assign(n=10**9), "weights": "n"}, "GB of memory"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.BetaProcessAalen(FORMULA, **({"data": SMALL} | options))


def test_a_negative_covariate_is_refused_in_prediction():
    with pytest.raises(hz.DataError, match="'b' cannot be negative"):
        hz.BetaProcessAalen(FORMULA, SMALL).fit(10, **QUIET).survival({"a": [1], "b": [-1]})


def test_paths_by_epsilon_reach_zero_far_past_the_follow_up():
    data = {"t": [0.2, 0.5, 1.0], "e": [1, 1, 0]}
    model = hz.BetaProcessAalen("Surv(t, e) ~ 1", data, prior=hz.BetaProcess(rate=10), epsilon=0.1)
    fit = model.fit(50, chains=1, random_seed=1, progressbar=False)
    with pytest.warns(hz.ExtrapolationWarning):
        assert (fit.survival(times=63).draws == 0).all()


def test_the_average_intensity_says_how_many_subjects_it_has_guessed():
    guessed, stated = (hz.baselines.aalen(FORMULA, SMALL, method="nonnegative", id=name) for name in (None, "id"))
    with pytest.warns(hz.AssumptionWarning, match="over 7 subjects.*id="):
        total = 7 * guessed.average_intensity(0.5).values
    np.testing.assert_allclose(total, 9 * stated.average_intensity(0.5).values)
