"""DirichletSurvival against brute force, closed forms and published values."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from stick_breaking import Distributions, log_of

import hazardry as hz
import monte_carlo as mc
from hazardry.core import compat
from hazardry.models.dirichlet import model as dirichlet_model
from hazardry.samplers.dirichlet import sampler as dirichlet
from hazardry.samplers.dirichlet.hamiltonian import trajectory
from hazardry.samplers.dirichlet.rows import Problem
from hazardry.samplers.redraw.weights import Imputed, weights_by_blocks

INF = np.inf
GUESS = stats.weibull_min(1.3, scale=5)
PRIOR = hz.DirichletProcess(GUESS, 2.5)
FORMULA = "Interval(left, right) ~ 1"
MIXED = pd.DataFrame({"left": [0, 1, 1, 2, 3, 3, 3, 4, 6], "right": [2, 4, 4, 7, 3, 3, INF, 6, INF]})
TIMES = [0.4, 1.0, 2.5, 3.0, 3.5, 5.0, 6.6]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
short = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")


def moments(fit):
    return mc.of_draws(fit.survival(times=TIMES).draws, fit.restricted_mean(5.5).draws)


def visits(n, rng):
    time = 10 * rng.weibull(1.5, n)
    seen = np.column_stack([np.zeros(n), np.cumsum(rng.uniform(0.5, 4, (n, 8)), axis=1), np.full(n, INF)])
    after = (seen < time[:, None]).sum(axis=1)
    return pd.DataFrame({"left": seen[np.arange(n), after - 1], "right": seen[np.arange(n), after]})


@pytest.fixture(scope="module")
def brute():
    prior = Distributions.draw(np.random.default_rng(0), 120_000, GUESS, 2.5, exact=[3.0, 3.0])
    values = np.column_stack([prior.survival(TIMES), prior.restricted_mean(5.5)])
    rows = MIXED[MIXED.left < MIXED.right].to_numpy()
    terms = {
        "right": [log_of(prior.chance((prior.times > a) & (prior.times <= b))) for a, b in rows],
        "both": [log_of(prior.chance((prior.times >= a) & (prior.times <= b))) for a, b in rows],
    }
    return {closed: mc.of_weighted(values, sum(parts)) for closed, parts in terms.items()} | {
        "short of a row": mc.of_weighted(values, sum(terms["right"][1:]))
    }


@pytest.fixture(scope="module")
def cosmesis_model():
    prior = hz.DirichletProcess(stats.expon(scale=30), 7)
    return hz.DirichletSurvival("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis(), prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hybrid", "gibbs"])
@pytest.mark.parametrize("compact", [False, True])
def test_agrees_with_brute_force_on_and_between_the_ends(brute, method, compact, monkeypatch):
    if compact:
        monkeypatch.setattr(dirichlet_model, "MOST_KEPT_CELLS", 0)
    fit = hz.DirichletSurvival(FORMULA, MIXED, prior=PRIOR).fit(2500, method=method, **QUIET)
    assert (fit.imputed is not None) == compact
    found = moments(fit)
    mc.assert_agree(found, brute["right"])
    mc.assert_differ(found, brute["both"])
    mc.assert_differ(found, brute["short of a row"])


@pytest.mark.slow
def test_resplits_agree_with_brute_force(brute, monkeypatch):
    """They are used only on more rows than brute force can take, so here they are asked for."""
    monkeypatch.setattr(dirichlet.Augmentation, "_plan", lambda *_: dirichlet.Plan(1, 0.0, False, 30, 6.0))
    model = hz.DirichletSurvival(FORMULA, MIXED, prior=PRIOR)
    mc.assert_agree(moments(model.fit(2500, **QUIET)), brute["right"])
    index = dirichlet.RunsByEnd.of(model._problems[0])
    index.first[0] = 0  # overlook the rows that start between the two cells
    monkeypatch.setattr(dirichlet.RunsByEnd, "of", lambda _: index)
    mc.assert_differ(moments(model.fit(2500, **QUIET)), brute["right"])


def test_closed_intervals_hold_an_exact_time_at_their_left_end(brute):
    fit = hz.DirichletSurvival('Interval(left, right, closed="both") ~ 1', MIXED, prior=PRIOR).fit(**QUIET)
    mc.assert_agree(moments(fit), brute["both"])


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
def test_a_trajectory_alone_leaves_the_posterior_invariant(paired):
    """Nested runs, and pairs whose origin is known, keep the posterior a product of Dirichlet distributions."""
    shape, rng = np.array([0.05, 0.6, 2.0, 0.3, 0.2, 1.5]), np.random.default_rng(2)
    pairs = np.array([[1, 2, 1, 3]])[: int(paired)]
    problem = Problem(shape, 3, np.array([[0, 2]]), np.array([4.0]), pairs, np.full(len(pairs), 3.0))
    known = shape + np.array([0, 3, 0, 0, 0, 0]) * paired
    joint = known[:2].sum() + 4, known[3:5].sum() + 3 * paired
    blocks = [rng.gamma(joint[0], size=(6000, 1)) * rng.dirichlet(known[:2], 6000), rng.gamma(2.0, size=(6000, 1))]
    blocks += [rng.gamma(joint[1], size=(6000, 1)) * rng.dirichlet(known[3:5], 6000), rng.gamma(1.5, size=(6000, 1))]
    mean = np.concatenate(
        [joint[0] * known[:2] / known[:2].sum(), [2], joint[1] * known[3:5] / known[3:5].sum(), [1.5]]
    )
    totals = np.repeat([known[:2].sum(), 2, known[3:5].sum(), 1.5], [2, 1, 2, 1])
    sizes = np.repeat([joint[0], 2, joint[1], 1.5], [2, 1, 2, 1])
    exact = mc.exact(mean, mean * (sizes + 1) * (known + 1) / (totals + 1) - mean**2)

    def moved(target):
        weights = np.hstack(blocks)
        accepted = [trajectory(target, row, 0.6, 6, rng) for row in weights for _ in range(4)]
        assert np.mean(accepted) > 0.5
        return mc.of_draws(weights.reshape(4, -1, 6))

    mc.assert_agree(moved(problem), exact)
    mc.assert_differ(moved(problem._replace(run_count=np.array([3.0]))), exact)


def susarla_van_ryzin(time, event, t, power):
    """E S(t)^power, as their theorem gives it."""
    total = 1.0
    for s in range(power):
        total *= (2.5 * GUESS.sf(t) + s + np.sum(time > t)) / (2.5 + s + len(time))
        for z in np.unique(time[~event & (time <= t)]):
            later = 2.5 * GUESS.sf(z) + s + np.sum(time > z)
            total *= (later + np.sum(~event & (time == z))) / later
    return total


@pytest.mark.parametrize("method", [None, "hybrid", "gibbs"])
def test_right_censored_rows_give_the_susarla_van_ryzin_moments(method):
    time, event = np.array([0, 1, 1, 2, 3, 3, 3, 4.5, 7]), np.array([1, 1, 0, 0, 1, 1, 0, 0, 0], dtype=bool)
    mean, square = (np.array([susarla_van_ryzin(time, event, t, p) for t in TIMES]) for p in (1, 2))
    model = hz.DirichletSurvival("Surv(time, event) ~ 1", {"time": time, "event": event}, prior=PRIOR)
    table = model.closed_form(TIMES)
    np.testing.assert_allclose([table.estimate, table.sd**2], [mean, square - mean**2], rtol=1e-10)
    fit = model.fit(2000, method=method, **QUIET)
    assert fit.settings["method"] == (method or "exact")
    found = mc.of_draws(fit.survival(times=TIMES).draws)
    mc.assert_agree(found, mc.exact(mean, square - mean**2))
    mc.assert_differ(found, mc.exact(mean, 0.8 * (square - mean**2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
@pytest.mark.parametrize("concentration", [0.3, 40.0, 3000.0])
def test_uncensored_rows_give_fergusons_posterior_far_into_the_tail(concentration):
    model = hz.DirichletSurvival(
        "Surv(t, e) ~ 1", {"t": [1, 2], "e": [1, 1]}, prior=hz.DirichletProcess(GUESS, concentration)
    )
    fit, times = model.fit(150 if concentration > 100 else 1000, **QUIET), np.array([0.5, 1.5, 4.0, 9.0])
    mean = (concentration * GUESS.sf(times) + [2, 1, 0, 0]) / (concentration + 2)
    mc.assert_agree(
        mc.of_draws(fit.survival(times=times).draws), mc.exact(mean, mean * (1 - mean) / (concentration + 3))
    )
    if concentration < 100:  # past the data, the mean cumulative hazard rises as the guess's does
        rise = np.diff(fit.cumulative_hazard(times=[20, 60]).draws, axis=-1)
        found = mc.of_draws(rise)
        assert abs(found.mean - (GUESS.logsf(20) - GUESS.logsf(60))) < mc.Z * found.mean_error


@pytest.mark.slow
def test_delayed_entry_agrees_with_brute_force():
    rows = {"entry": [0, 0, 0, 1, 2, 2], "exit": [1.5, 4, 5, 3, 3, 7], "event": [1, 0, 0, 1, 0, 0]}
    prior = Distributions.draw(np.random.default_rng(3), 60_000, GUESS, 2.5, exact=[1.5, 3.0])
    values = np.column_stack([prior.survival(TIMES), prior.restricted_mean(5.5)])
    censored, entered = (log_of(prior.survival(times)).sum(axis=1) for times in ([4, 5, 3, 7], [1, 2, 2]))
    model = hz.DirichletSurvival("Surv(entry, exit, event) ~ 1", rows, prior=PRIOR)
    found = moments(model.fit(**QUIET))
    mc.assert_agree(found, mc.of_weighted(values, censored - entered))
    mc.assert_differ(found, mc.of_weighted(values, censored))
    with pytest.raises(hz.DataError, match="delayed entry"):
        model.fit(method="gibbs")


def test_a_vanishing_concentration_gives_kaplan_meier(melanoma):
    formula, times = "Surv(years, died) ~ ulcer", [1, 3, 5, 9]
    model = hz.DirichletSurvival(formula, melanoma, prior=hz.DirichletProcess(concentration=1e-9))
    table = model.closed_form(times)
    np.testing.assert_allclose(
        table.estimate, hz.baselines.kaplan_meier(formula, melanoma).survival(times=times).values.ravel(), atol=1e-8
    )
    found = mc.of_draws(model.fit(500, **QUIET).survival(times=times[1:]).draws)
    mc.assert_agree(found, mc.exact(table.estimate[table.time > 1], table.sd[table.time > 1] ** 2))
    rows = {"entry": [0, 0, 1, 1, 2, 2], "exit": [2, 3, 3, 4, 5, 6], "e": [1] * 6}
    late = hz.DirichletSurvival("Surv(entry, exit, e) ~ 1", rows, prior=hz.DirichletProcess(GUESS, 1e-9))
    assert late.closed_form(2).estimate[0] == pytest.approx(0.75)


def test_an_atom_moves_however_small_the_concentration():
    """With no room for a second atom, the one atom lies where all the rows allow, as the guess has it."""
    model = hz.DirichletSurvival(
        FORMULA, {"left": [0, 1, 2], "right": [9, 8, 6]}, prior=hz.DirichletProcess(GUESS, 1e-9)
    )
    mean = (GUESS.sf(3.0) - GUESS.sf(6)) / (GUESS.sf(2) - GUESS.sf(6))
    found = mc.of_draws(model.fit(**QUIET).survival(times=3).draws)
    assert abs(found.mean - mean) < mc.Z * found.mean_error


@pytest.mark.parametrize("method", ["hybrid", "gibbs"])
def test_rows_far_in_the_tail_of_the_guess_go_where_the_guess_puts_them(method):
    rows = {"left": [0, 1, 60, 50, 70], "right": [2, 3, INF, 200, 150]}
    model = hz.DirichletSurvival(FORMULA, rows, prior=hz.DirichletProcess(stats.expon(), 2))
    survival = model.fit(method=method, **QUIET).survival(times=[40, 70, 85]).values[0]
    assert survival[0] == pytest.approx(3 / 7, abs=0.02)
    assert survival[2] < 1e-3


@pytest.mark.slow
def test_cosmesis_values(cosmesis_model):
    mean = np.array([0.8842, 0.4975, 0.3506, 0.1771, 0.8206, 0.7164, 0.6089, 0.4916])
    sd = np.array([0.044, 0.086, 0.073, 0.063, 0.056, 0.065, 0.074, 0.085])
    published = mc.Moments(mean, sd**2, 0.0003, sd * 0.0006)
    mc.assert_agree(mc.of_draws(cosmesis_model.fit(10_000, **QUIET).survival(times=[10, 20, 30, 40]).draws), published)


@pytest.mark.slow
def test_prob_outlives_agrees_with_brute_force():
    rows = {"left": [1, 3, 0, 3, 4], "right": [4, 3, 2, 3, INF], "arm": list("aaabb")}
    rng = np.random.default_rng(4)
    a, b = (Distributions.draw(rng, 12_000, GUESS, 1.0, exact=[3.0]) for _ in "ab")
    capped = np.minimum(b.times, 4.0 + 1e-9)
    chance = sum(
        mass * b.chance((np.sign(capped - time[:, None]) + 1) / 2)
        for time, mass in zip(np.minimum(a.times, 4.0 + 1e-9).T, a.mass.T, strict=True)
    )
    weights = log_of(a.chance((a.times > 1) & (a.times <= 4)) * a.chance(a.times <= 2) * b.chance(b.times > 4))
    fit = hz.DirichletSurvival("Interval(left, right) ~ arm", rows, prior=hz.DirichletProcess(GUESS, 1.0)).fit(**QUIET)
    found = fit.prob_outlives("b", {"arm": "a"})
    mc.assert_agree(mc.of_draws(found.draws), mc.of_weighted(chance[:, None], weights))
    mc.assert_differ(mc.of_draws(found.draws), mc.of_weighted(chance[:, None], 0 * weights))
    np.testing.assert_allclose(found.draws.to_numpy() + fit.prob_outlives("a", "b").draws.to_numpy(), 1.0)
    with pytest.raises(hz.DataError, match="names no group.*arm=a"):
        fit.prob_outlives("a", "c")


def test_a_draw_is_one_path_in_every_call(cosmesis_model):
    cosmesis_fit = cosmesis_model.fit(**QUIET)
    fine = cosmesis_fit.survival(times=np.linspace(0, 40, 801)).draws
    np.testing.assert_array_equal(fine.sel(time=[12.5]), cosmesis_fit.survival(times=12.5).draws)
    area = cosmesis_fit.restricted_mean(40).draws.to_numpy()
    assert (fine[..., 1:].sum("time") * 0.05 <= area + 1e-9).all()
    assert (fine[..., :-1].sum("time") * 0.05 >= area - 1e-9).all()
    np.testing.assert_array_equal(cosmesis_fit.quantile(0.25).draws <= 20, fine.sel(time=20) <= 0.75)
    assert cosmesis_fit.idata.posterior["survival"].shape == (4, 1000, 6)


def test_prior_draws_ignore_the_rows():
    fit = hz.DirichletSurvival(FORMULA, MIXED, prior=PRIOR).sample_prior(4000, random_seed=1)
    mean = GUESS.sf(TIMES)
    mc.assert_agree(mc.of_draws(fit.survival(times=TIMES).draws), mc.exact(mean, mean * (1 - mean) / 3.5))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["visits", "current status"])
def test_the_default_fit_converges_on_a_thousand_continuous_rows(kind):
    rng = np.random.default_rng(5)
    rows = visits(1000, rng)
    if kind == "current status":
        visit = rng.uniform(0, 20, 1000)
        ended = 10 * rng.weibull(1.5, 1000) < visit
        rows = pd.DataFrame({"left": np.where(ended, 0, visit), "right": np.where(ended, visit, INF)})
    fit = hz.DirichletSurvival(FORMULA, rows).fit(**QUIET)
    assert fit.summary().r_hat.max() < 1.01
    table = fit.survival(times=[4, 8, 12]).to_frame()
    assert (abs(table.estimate - np.exp(-((table.time / 10) ** 1.5))) < mc.Z * table.sd).all()


@pytest.mark.slow
@short
def test_memory_does_not_grow_with_rows_times_draws():
    model = hz.DirichletSurvival(FORMULA, visits(10_000, np.random.default_rng(6)))
    model.fit(8, chains=1, tune=0, **QUIET)
    tracemalloc.start()
    fit = model.fit(600, chains=1, tune=100, method="gibbs", **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    dense = 8 * 600 * len(model.cells)
    assert peak < dense / 3
    assert sum(part.nbytes for part in fit.imputed) < dense / 30
    with pytest.raises(hz.DataError, match="fewer draws"):
        model.fit(1_000_000)


def test_large_weights_are_imputed_as_their_rows_would_be():
    rows = {"left": [0, 1, 0, 2], "right": [1, 2, 2, INF], "n": [30, 10, 5000, 2000]}
    model = hz.DirichletSurvival(FORMULA, rows, prior=PRIOR, weights="n")
    a, b, c = -2.5 * np.diff(GUESS.sf([0, 1, 2, INF])) + [30, 10, 2000]
    early, share = stats.beta(a + b + 5000, c), stats.beta(a, b)
    mean, square = early.mean() * share.mean(), early.moment(2) * share.moment(2)
    found = mc.of_draws(model.fit(**QUIET).survival(times=[1, 2]).draws)
    mc.assert_agree(found, mc.exact([1 - mean, 1 - early.mean()], [square - mean**2, early.var()]))


@short
def test_order_weights_cores_and_the_unit_of_time_change_nothing():
    def curve(rows, scale=1.0, cores=1, **options):
        fit = hz.DirichletSurvival(FORMULA, rows, **options).fit(20, tune=0, **QUIET | {"cores": cores})
        return fit.survival(times=np.multiply(TIMES, scale)).draws.to_numpy()

    counted = MIXED.groupby(["left", "right"]).size().reset_index(name="n")
    np.testing.assert_array_equal(curve(MIXED), curve(MIXED[::-1], cores=2))
    np.testing.assert_array_equal(curve(MIXED), curve(counted, weights="n"))
    days, years = (hz.DirichletSurvival(FORMULA, MIXED * scale).cells["shape"] for scale in (365.25, 1))
    np.testing.assert_allclose(days, years, rtol=1e-9)


def test_the_default_guess_is_each_groups_weibull_maximum():
    fit = hz.DirichletSurvival("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis()).sample_prior(2)
    found = [(p.guess.keywords["scale"], *p.guess.arguments, (2 * p.concentration) ** 3) for p in fit.processes]
    np.testing.assert_allclose(found, [(29.0166, 1.961448, 49), (55.75065, 1.175938, 47)], rtol=1e-6)


@short
@pytest.mark.parametrize("kind", ["exact", "weights", "counts"])
def test_a_saved_fit_predicts_identically(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(dirichlet_model, "MOST_KEPT_CELLS", 0 if kind == "counts" else 1000)
    rows = MIXED[(MIXED.left == MIXED.right) | (MIXED.right == INF)] if kind == "exact" else MIXED
    fit = hz.DirichletSurvival(FORMULA, rows).fit(30, tune=10, **QUIET)
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.survival().draws, fit.survival().draws)
    assert repr(loaded) == repr(fit)


@pytest.mark.slow
def test_the_pymc_model_has_the_true_density_and_samples(brute):
    model = hz.DirichletSurvival(FORMULA, MIXED, prior=PRIOR)
    cells, logs = model.cells, np.random.default_rng(7).normal(size=len(model.cells))
    mass, middle = special.softmax(logs), (cells.left + cells.right.clip(upper=99)) / 2
    expected = stats.loggamma.logpdf(logs, cells["shape"]).sum()
    expected += sum(np.log(mass[(middle > a) & (middle <= b)].sum()) for a, b in MIXED.to_numpy() if a < b)
    assert model.pymc_model.compile_logp(mode="FAST_COMPILE")({"log_weight": logs}) == pytest.approx(expected)
    options = {"chains": 2, "tune": 100, "compute_convergence_checks": False, **QUIET}
    idata = compat.pymc().sample(1200, model=model.pymc_model, step=model.step(), **options)
    mc.assert_agree(moments(model.result(idata)), brute["right"])
    total = np.exp(idata.posterior["log_weight"].to_numpy()).sum(axis=-1)
    mc.assert_agree(mc.of_draws(total), mc.exact(4.5, 4.5))


def test_the_exact_step_draws_the_models_variable():
    rows = {"entry": [0, 0, 1], "exit": [2, 5, 4], "e": [1, 0, 1]}
    model = hz.DirichletSurvival("Surv(entry, exit, e) ~ 1", rows, prior=PRIOR)
    fit, table = model.fit(800, chains=2, discard_tuned_samples=True, **QUIET), model.closed_form([1.5, 4.5])
    assert dirichlet.LOG_WEIGHT in fit.posterior
    mc.assert_agree(mc.of_draws(fit.survival(times=[1.5, 4.5]).draws), mc.exact(table.estimate, table.sd**2))


@pytest.mark.parametrize(
    ("time", "event"),
    [([3], [1]), ([2, 2, 2], [1, 1, 1]), ([0, 1, 2], [1, 1, 0]), ([3, 5, 7, *[10] * 100], [1, 1, 1, *[0] * 100])],
)
def test_defaults_cope_with_poor_data(time, event):
    table = hz.DirichletSurvival("Surv(t, e) ~ 1", {"t": time, "e": event}).fit(50, **QUIET).summary()
    assert table.estimate.between(0, 1, inclusive="neither").all()


def test_a_group_with_no_events_borrows_the_guess_and_says_so():
    rows = {"t": [1, 2, 4, 3, 5], "e": [1, 1, 1, 0, 0], "g": list("aaabb")}
    assert "fitted to all the groups" in hz.DirichletSurvival("Surv(t, e) ~ g", rows).priors()["prior (g=b)"]


def test_times_that_differ_by_rounding_error_are_tied():
    rows = {"t": [0.3, 0.1 + 0.2, 1], "e": [0, 1, 1]}
    model = hz.DirichletSurvival("Surv(t, e) ~ 1", rows, prior=hz.DirichletProcess(GUESS, 1e-9))
    np.testing.assert_allclose(model.closed_form([0.3, 0.1 + 0.2]).estimate, 2 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hz.DirichletProcess("gamma"), "guess must be"),
        (lambda: hz.DirichletProcess(stats.norm()), "no mass below"),
        (lambda: hz.DirichletProcess(concentration=0), "above 0"),
        (lambda: hz.DirichletSurvival(FORMULA, MIXED, prior=GUESS), "must be an hz.DirichletProcess"),
        (lambda: hz.DirichletSurvival("Surv(t, e) ~ 1", {"t": [1, 2], "e": [0, 0]}), "no events"),
        (lambda: hz.DirichletSurvival(FORMULA, MIXED, prior=hz.DirichletProcess(stats.uniform(0, 5))), "row 8"),
        (lambda: hz.DirichletSurvival(FORMULA, MIXED).fit(method="exact"), "right-censored"),
        (lambda: hz.DirichletSurvival(FORMULA, MIXED).closed_form(1), "right-censored"),
        (lambda: hz.DirichletSurvival(FORMULA, MIXED).sample_prior(2).prob_outlives(0, 1), "one group"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hz.DataError, match=message):
        call()


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.sampled_from([0, 1, 3, INF])), min_size=1, max_size=8),
    st.sampled_from([GUESS, stats.uniform(0, 10), stats.lognorm(0.2)]),
    st.sampled_from([1e-6, 1.0, 50.0]),
)
def test_every_path_is_a_survival_curve_that_allows_every_row(rows, guess, concentration):
    left, right = np.array([(a, a + width) for a, width in rows], dtype=float).T
    prior = hz.DirichletProcess(guess, concentration)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hz.HazardryWarning)
        fit = hz.DirichletSurvival(FORMULA, {"left": left, "right": right}, prior=prior).fit(
            7, tune=5, chains=1, **QUIET
        )
        curve = fit.survival(times=np.arange(0, 10.5, 0.5)).draws.to_numpy()[0, :, 0]
    curve = np.pad(curve, ((0, 0), (1, 1)), constant_values=(1, 0))
    assert (np.diff(curve) <= 0).all()
    before = np.where((left == right) | ((left == 0) & (right < INF)), 2 * left, 2 * left + 1).astype(int)
    assert (curve[:, before] > curve[:, np.minimum(2 * right + 1, 22).astype(int)]).all()


def test_weights_by_blocks_are_dirichlet_and_do_not_depend_on_the_blocks_drawn():
    shape, n = np.array([0.5, 0.3, 2.0, 1e-5, 0.05, 0.2, 0.02, 0.4]), 40_000
    imputed = Imputed(2 * np.arange(n + 1), np.tile([1, 6], n), np.tile([3.0, 1.0], n))
    whole = weights_by_blocks(shape, imputed, 3, np.arange(3), 1, np.arange(n))
    shape[[1, 6]] += [3.0, 1.0]
    survival, onward = np.exp(whole.onward - whole.onward[:, :1]), np.cumsum(shape[::-1])[::-1]
    for j in range(1, 8):
        assert stats.kstest(survival[:, j], stats.beta(onward[j], onward[0] - onward[j]).cdf).pvalue > 1e-5
    np.testing.assert_allclose(-np.diff(survival), np.exp(whole.own - whole.onward[:, :1]), atol=1e-10)
    shape[[1, 6]] = [0.3, 0.02]
    middle = weights_by_blocks(shape, imputed, 3, np.array([1]), 1, np.arange(n))
    np.testing.assert_array_equal(middle.onward[:, 3:7], whole.onward[:, 3:7])
    np.testing.assert_array_equal(middle.own[:, 3:6], whole.own[:, 3:6])
