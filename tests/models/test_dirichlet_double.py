"""DirichletDoubleInterval against brute force, and its lattice."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from stick_breaking import Distributions, log_of

import hazardry as hz
import monte_carlo as mc
from hazardry.core import compat
from hazardry.core.events.lattice import Lattice
from hazardry.core.outcomes import DoubleInterval
from hazardry.models.dirichlet import model as dirichlet_model
from hazardry.samplers.dirichlet import pairs as interval_pairs
from hazardry.samplers.dirichlet import sampler

INF = np.inf
ORIGIN, ELAPSED = stats.expon(scale=3), stats.weibull_min(1.5, scale=3)
PRIORS = {"origin_prior": hz.DirichletProcess(ORIGIN, 4), "prior": hz.DirichletProcess(ELAPSED, 3)}
FORMULA = "DoubleInterval(a, b, c, d) ~ 1"
ROWS = pd.DataFrame(
    [(0, 2, 2, 5), (0, 2, 2, 5), (1, 4, 5, INF), (0, 1, 0, 3), (2, 5, 4, 7), (4, INF, 0, INF)], columns=list("abcd")
)
COUNTED = pd.DataFrame([(1, 3, 4, 4), (1, 2, 4, INF), (2, 2, 3, 6), (3, INF, 0, INF)], columns=list("abcd"))
TIMES = [0.3, 1.0, 1.5, 2.2, 3.0, 3.7]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
short = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")


def moments(fit, times=TIMES):
    elapsed, origin = (part.survival(times=times).draws.to_numpy() for part in (fit, fit.origin))
    return mc.of_draws(elapsed, origin, elapsed * origin)


def weighted(elapsed, origin, log_weights):
    return mc.of_weighted(np.hstack([elapsed, origin, elapsed * origin]), log_weights)


def log_likelihood(w, f, allowed):
    """`allowed(origin, end)` gives one mask over the pairs of points for each row."""
    j, k = np.ogrid[: w.shape[1], : f.shape[1]]
    return sum(log_of(((w @ np.broadcast_to(mask, (j + k).shape)) * f).sum(axis=1)) for mask in allowed(j, j + k))


def open_rows(origin, end):
    return [(a < origin) & (origin <= b) & ((c < end) & (end <= d) | (b == INF)) for a, b, c, d in ROWS.to_numpy()]


@pytest.fixture(scope="module")
def prior_draws():
    rng = np.random.default_rng(0)
    return Distributions.draw(rng, 100_000, ORIGIN, 4), Distributions.draw(rng, 100_000, ELAPSED, 3)


@pytest.fixture(scope="module")
def brute(prior_draws):
    origin, elapsed = prior_draws
    w = origin.on_points(np.ceil, 10)
    f = elapsed.on_points(np.round, 10)
    curves = (elapsed.survival(TIMES), origin.survival(TIMES))
    return {
        "right": weighted(*curves, log_likelihood(w, f, open_rows)),
        "a step off": weighted(*curves, log_likelihood(w, f, lambda origin, end: open_rows(origin, end + 1))),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("method", "compact"), [("hybrid", False), ("gibbs", False), ("hybrid", True)])
def test_agrees_with_brute_force_on_and_between_lattice_points(brute, method, compact, monkeypatch):
    monkeypatch.setattr(dirichlet_model, "MOST_KEPT_CELLS", 0 if compact else 1000)
    fit = hz.DirichletDoubleInterval(FORMULA, ROWS, resolution=1, **PRIORS).fit(1500, method=method, **QUIET)
    found = moments(fit)
    mc.assert_agree(found, brute["right"])
    mc.assert_differ(found, brute["a step off"])


@pytest.mark.slow
@pytest.mark.parametrize("plan", [sampler.Plan(1, 0.0, True), sampler.Plan(1, 0.0, False, 30, 6.0)])
def test_the_urn_and_resplits_agree_with_brute_force(brute, plan, monkeypatch):
    """They are used only on more rows than brute force can take, so here they are asked for."""
    monkeypatch.setattr(sampler.Augmentation, "_plan", lambda *_: plan)
    found = moments(hz.DirichletDoubleInterval(FORMULA, ROWS, resolution=1, **PRIORS).fit(2500, **QUIET))
    mc.assert_agree(found, brute["right"])
    mc.assert_differ(found, brute["a step off"])


@pytest.mark.slow
def test_discrete_time_agrees_with_brute_force(prior_draws):
    w, f = (part.on_points(np.round, 9) for part in prior_draws)
    curves = [1 - np.cumsum(mass, axis=1)[:, [1, 1, 2, 3]] for mass in (f, w)]

    def rows(origin, end, censored_from=5):
        return [
            (origin >= 1) & (origin <= 3) & (end == 4),
            (origin >= 1) & (origin <= 2) & (end >= censored_from),
            (origin == 2) & (end > 3) & (end <= 6),
            origin >= 3,
        ]

    model = hz.DirichletDoubleInterval('DoubleInterval(a, b, c, d, closed="both") ~ 1', COUNTED, **PRIORS)
    assert (model.resolution, model.discrete) == (1, True)
    fit = model.fit(1500, **QUIET)
    with pytest.warns(hz.ExtrapolationWarning):
        fit.origin.survival(times=3.5)
    elapsed, origin = (fit.survival(times=[1, 1.9, 2, 3]).draws, fit.origin.survival(times=[1, 1.9, 2, 3]).draws)
    values = np.hstack(curves)
    mc.assert_agree(mc.of_draws(elapsed, origin), mc.of_weighted(values, log_likelihood(w, f, rows)))
    inclusive = log_likelihood(w, f, lambda origin, end: rows(origin, end, 4))
    mc.assert_differ(mc.of_draws(elapsed, origin), mc.of_weighted(values, inclusive))


@pytest.mark.slow
def test_the_default_lattice_is_close_to_continuous_time(prior_draws):
    """Here the likelihood is that of the atoms themselves, with no lattice at all."""
    origin, elapsed = (Distributions(part.times[:25_000], part.mass[:25_000]) for part in prior_draws)
    rows, total = ROWS.iloc[[0, 2, 4]], 0.0
    for a, b, c, d in rows.to_numpy():
        chance = 0.0
        for time, mass in zip(origin.times.T, origin.mass.T, strict=True):
            end = elapsed.times + time[:, None]
            chance += mass * ((a < time) & (time <= b)) * elapsed.chance((c < end) & (end <= d))
        total += log_of(chance)
    fit = hz.DirichletDoubleInterval(FORMULA, rows, **PRIORS).fit(**QUIET)
    assert not fit.discrete
    mc.assert_agree(moments(fit), weighted(elapsed.survival(TIMES), origin.survival(TIMES), total))


def test_exact_origins_and_a_vanishing_concentration_give_kaplan_meier():
    time, event = np.array([1, 1, 2, 2, 2, 3, 4, 4]), np.array([1, 1, 1, 1, 0, 1, 1, 0])
    origin = np.array([0, 3, 1, 7, 2, 4, 4, 0])
    rows = {"a": origin, "b": origin, "c": origin + time, "d": np.where(event, origin + time, INF)}
    rows = {name: column / 10 for name, column in rows.items()}
    fit = hz.DirichletDoubleInterval(FORMULA, rows, prior=hz.DirichletProcess(concentration=1e-6)).fit(**QUIET)
    found = mc.of_draws(fit.survival(times=[0.1, 0.2, 0.3]).draws)
    assert (abs(found.mean - [0.75, 0.5, 1 / 3]) < mc.Z * found.mean_error).all()


@pytest.mark.slow
def test_the_pymc_model_has_the_true_density_and_samples(brute):
    model = hz.DirichletDoubleInterval(FORMULA, ROWS, resolution=1, **PRIORS)
    cells, logs = model.cells, np.random.default_rng(7).normal(size=len(model.cells))
    w, f = (special.softmax(logs[cells.part == part])[None] for part in ("origin", "elapsed"))
    expected = stats.loggamma.logpdf(logs, cells["shape"]).sum() + log_likelihood(
        np.pad(w, ((0, 0), (1, 0))), f, open_rows
    )
    assert model.pymc_model.compile_logp(mode="FAST_COMPILE")({"log_weight": logs}) == pytest.approx(expected[0])
    options = {"chains": 2, "tune": 100, "compute_convergence_checks": False, **QUIET}
    idata = compat.pymc().sample(1200, model=model.pymc_model, step=model.step(), **options)
    mc.assert_agree(moments(model.result(idata)), brute["right"])


@pytest.mark.slow
def test_haemophilia_converges_and_round_trips(tmp_path):
    outcome = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both")'
    fit = hz.DirichletDoubleInterval(f"{outcome} ~ treatment", hz.datasets.haemophilia()).fit(**QUIET)
    assert len(fit.summary()) == 12
    assert fit.summary().r_hat.max() < 1.01
    assert fit.origin.prob_outlives("light", "heavy").to_frame().lower[0] > 0.5
    fit.save(tmp_path / "fit.nc")
    fit.origin.save(tmp_path / "origin.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.survival().draws, fit.survival().draws)
    for origin in (loaded.origin, hz.load(tmp_path / "origin.nc")):
        np.testing.assert_array_equal(origin.survival().draws, fit.origin.survival().draws)


@short
def test_an_origin_and_an_end_in_the_same_interval_are_accepted():
    rows = {"a": [0, 0], "b": [1, 1], "c": [0, 2], "d": [1, 3]}
    for resolution in (None, 1):
        fit = hz.DirichletDoubleInterval(FORMULA, rows, resolution=resolution).fit(100, **QUIET)
        assert 0.2 < fit.survival(times=1).values[0, 0] < 0.8


@pytest.mark.parametrize("rows", [ROWS, COUNTED])
def test_the_unit_of_time_changes_nothing(rows):
    days, years = (hz.DirichletDoubleInterval(FORMULA, rows * scale) for scale in (365.25, 1))
    assert days.resolution == pytest.approx(365.25 * years.resolution)
    np.testing.assert_allclose(days.cells["shape"], years.cells["shape"], rtol=1e-6)
    np.testing.assert_array_equal(days._problems[0].pairs, years._problems[0].pairs)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"resolution": 1e-12}, "limit is 2,000.*Raise resolution="),
        (ROWS, {"resolution": 0}, "above 0"),
        (ROWS, {"discrete": "yes"}, "discrete must be"),
        (ROWS, {"origin_prior": ORIGIN}, "origin_prior must be"),
        (ROWS, {"prior": hz.DirichletProcess(stats.uniform(0, 0.5))}, "no probability"),
        (ROWS[5:], {}, "No row has a finite right end"),
    ],
)
def test_bad_input_is_refused(rows, options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.DirichletDoubleInterval(FORMULA, rows, **options)


widths = st.sampled_from([0.0, 0.01, 0.7, 3.0])


@given(st.floats(0.01, 9), widths, st.floats(0, 5), widths | st.just(INF), st.sampled_from([0.3, 1.0]), st.booleans())
def test_every_row_keeps_a_pair_of_points_within_a_step_of_it(a, width, gap, end_width, step, discrete):
    ends = [np.array([value]) for value in (a, a + width, a + width + gap, a + width + gap + end_width)]
    lattice = Lattice.of(DoubleInterval(*ends, "right"), step, discrete)
    assert 0 <= lattice.origin_lo < lattice.origin_hi <= lattice.end_hi
    assert lattice.end_lo < lattice.end_hi
    first, last = (np.array([lattice.origin_lo, lattice.origin_hi - 1]) - 0.5 + lattice.shift) * step
    assert abs(first - a) <= 1.001 * step
    assert abs(last - a - width) <= 1.001 * step


@pytest.mark.parametrize("kernel", [interval_pairs.pair_scores_by_row, interval_pairs.pair_scores_by_table])
def test_likelihood_and_gradient_of_the_pairs(kernel):
    outcome = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both")'
    (problem,) = hz.DirichletDoubleInterval(f"{outcome} ~ 1", hz.datasets.haemophilia())._problems
    weights, scores = np.random.default_rng(0).exponential(size=(2, len(problem.shape)))
    origin, elapsed = np.arange(problem.split)[:, None], np.arange(len(weights) - problem.split)
    allowed = np.array(
        [
            (a <= origin) & (origin < b) & (c <= origin + elapsed) & (origin + elapsed < d)
            for a, b, c, d in problem.pairs
        ]
    )
    w, f = np.split(weights, [problem.split])
    chances = allowed @ f @ w
    assert kernel(problem, weights, scores, True) == pytest.approx(problem.pair_count @ np.log(chances), rel=1e-12)
    pull = np.tensordot(problem.pair_count / chances, allowed, 1)
    np.testing.assert_allclose(scores, np.append(pull @ f, w @ pull), rtol=1e-9, atol=1e-10)
