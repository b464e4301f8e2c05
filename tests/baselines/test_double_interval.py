"""The maximum-likelihood estimators for doubly censored rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy import sparse as sparse_arrays

import hazardry as hz
from hazardry.baselines import double_interval
from hazardry.baselines.double import joint_em
from hazardry.baselines.interval.mass_projection import project
from monte_carlo import Z

pytestmark = pytest.mark.filterwarnings("ignore:.*do not settle:hazardry.AssumptionWarning")
INF = np.inf
METHODS = ["modgl", "gl", "dgl"]
FORMULA, CLOSED = "DoubleInterval(a, b, c, d) ~ 1", 'DoubleInterval(a, b, c, d, closed="both") ~ 1'
HAEMOPHILIA = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both") ~ treatment'


def scheduled(n, rng):
    """Origins at 1 to 4, known exactly or to one of two overlapping schedules; elapsed times of 2 to 5."""
    origin, end = np.cumsum(rng.integers(1, 5, (2, n)) + np.array([[0], [1]]), axis=0)
    first = origin - (origin + rng.integers(0, 2, n)) % 2
    first, last = np.where(rng.random(n) < 0.15, origin, (first, first + 1))
    return pd.DataFrame({"a": first, "b": last, "c": np.minimum(end, 7), "d": np.where(end <= 7, end, INF)})


def sparse(n, rng):
    """Like the haemophilia data: origins in wide intervals or not yet seen, and most ends censored."""
    origin, width = np.ceil(13 * rng.weibull(4, n)), rng.choice([1, 2, 3, 5, 8, 12], n)
    end, first = origin + np.ceil(15 * rng.weibull(2, n)), origin - rng.integers(0, width)
    last = np.where(first + width > 19, INF, first + width - 1)
    return pd.DataFrame(
        {"a": first.clip(1, 19), "b": last, "c": np.minimum(end, 23), "d": np.where(end <= 23, end, INF)}
    )


def unrounded(n, rng):
    """Origins seen to within 1 to 5 units, and ends in continuous time, so that the masses are many and small."""
    origin, width = rng.uniform(1, 16, n), rng.integers(1, 6, n)
    end, first = origin + 10 * rng.weibull(2, n), np.floor(origin) - rng.integers(0, width)
    return pd.DataFrame(
        {"a": first.clip(0), "b": first + width, "c": np.minimum(end, 21), "d": np.where(end <= 21, end, INF)}
    )


def allowed_pairs(rows):
    """The thesis's α_ijk, for closed origins and whole times below 25."""
    j, k = np.ogrid[:25, :25]
    return np.array([
        (a <= j) & (j <= b) & ((b == INF) | (j + k == d) | ((d == INF) & (j + k > c))) for a, b, c, d in rows.to_numpy()
    ])  # fmt: skip


def highest_by_em(rows, rng, n_starts, n_steps):
    """The highest log likelihood that (2.2) and (2.3) reach from random starts."""
    allowed, count = np.unique(allowed_pairs(rows), axis=0, return_counts=True)
    allowed = sparse_arrays.csr_array(allowed.reshape(len(count), -1).astype(float))
    w, f = rng.dirichlet(np.ones(25), (2, n_starts)).transpose(0, 2, 1)
    for _ in range(n_steps):
        pairs = (w[:, None] * f).reshape(625, -1)
        chances = allowed @ pairs
        expected = (pairs * (allowed.T @ (count[:, None] / chances))).reshape(25, 25, -1) / count.sum()
        w, f = expected.sum(axis=1) + 1e-30, expected.sum(axis=0) + 1e-30
    return (count @ np.log(chances)).max()


def test_haemophilia_values():
    fit = double_interval(HAEMOPHILIA, hz.datasets.haemophilia())
    origin = [[0.8624, 0.5915, 0.2853, 0.0615], [0.9666, 0.9031, 0.5307, 0.4135]]
    elapsed = [[0.9549, 0.8681, 0.7588, 0.7127], [0.9694, 0.9205, 0.9055, 0.8122]]
    np.testing.assert_allclose(fit.origin.survival(times=[7, 10, 13, 15]).values, origin, atol=6e-5)
    np.testing.assert_allclose(fit.survival(times=[3, 5, 7, 9]).values, elapsed, atol=6e-5)
    assert fit.origin.survival(times=6).to_frame().sd[0] == pytest.approx(0.0363, abs=6e-5)
    alone = hz.baselines.turnbull(
        'Interval(infection_left, infection_right, closed="both") ~ treatment', hz.datasets.haemophilia()
    )
    pd.testing.assert_frame_equal(
        fit.origin.survival().to_frame().drop(columns="unreliable_sd"), alone.survival().to_frame()
    )


@pytest.mark.parametrize("method", METHODS)
def test_exact_origins_give_kaplan_meier(method):
    rng = np.random.default_rng(0)
    origin, time, event = rng.integers(0, 50, 80) / 10, rng.integers(0, 30, 80) / 10, rng.random(80) < 0.7
    origin = rng.uniform(0, 5, 80) if method == "modgl" else origin
    rows = {
        "a": origin,
        "b": origin,
        "c": origin + time,
        "d": np.where(event, origin + time, INF),
        "t": time,
        "e": event,
    }
    fits = double_interval(FORMULA, rows, method=method), hz.baselines.kaplan_meier("Surv(t, e) ~ 1", rows)
    ours, theirs = (fit.survival(times=np.arange(26) / 10).to_frame()[["estimate", "sd"]] for fit in fits)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_variance_agrees_with_the_bootstrap(method):
    rows = scheduled(4000, np.random.default_rng(1))
    fits = [
        double_interval(CLOSED, rows, method=method, variance=v, n_resamples=400) for v in ("information", "bootstrap")
    ]
    for (information, bootstrap), times in ((fits, [2, 3, 4]), ([fit.origin for fit in fits], [1, 2, 3])):
        table = information.survival(times=times).to_frame()
        np.testing.assert_allclose(table.sd, bootstrap.survival(times=times).to_frame().sd, rtol=4.5 / np.sqrt(800))
        assert (abs(table.estimate - [0.75, 0.5, 0.25]) < 4.5 * table.sd).all()


def test_the_two_step_variance_is_that_of_the_estimators_own_influence():
    """Nudging each row's count gives the delta-method variance, which includes the origin's share."""
    rows = scheduled(200_000, np.random.default_rng(2)).value_counts().reset_index(name="n")

    def curve(count, **options):
        return double_interval(CLOSED, rows, method="gl", weights=count, **options).survival(times=[2, 3, 4])

    nudged = [curve(rows.n * 1000 + 1000 * (rows.index == i), variance="none").values[0] for i in rows.index]
    influence = np.array(nudged) - curve(rows.n).values[0]
    np.testing.assert_allclose(curve(rows.n).to_frame().sd, np.sqrt(rows.n.to_numpy() @ influence**2), rtol=0.005)


@pytest.mark.slow
def test_late_haemophilia_latencies_agree_with_the_bootstrap():
    """The linear formula gives 0.26 to 0.63 here. The bound is the simulation error of the two sides."""
    heavy, times, n = hz.datasets.haemophilia().query("treatment == 'heavy'"), [10, 11, 12], 400
    ours, theirs = (
        double_interval(HAEMOPHILIA, heavy, variance=v, n_resamples=n).survival(times=times).to_frame()
        for v in ("information", "bootstrap")
    )
    assert "unreliable_sd" not in ours
    assert np.abs(np.log(ours.sd / theirs.sd)).max() < Z * np.sqrt(1 / (2 * n) + 1 / 1000)


@pytest.mark.slow
@pytest.mark.parametrize("design", [sparse, unrounded])
def test_the_standard_error_is_the_spread_over_replications(design):
    rng, n, times = np.random.default_rng(3), 80, [4, 6, 8, 10, 12]
    rows = pd.concat([design(100, rng).assign(g=g) for g in range(n)], ignore_index=True)
    fit = double_interval(CLOSED.replace("~ 1", "~ g"), rows)
    table = pd.concat([fit.survival({"g": range(g, g + 10)}, times).to_frame() for g in range(0, n, 10)])
    estimate, sd = (table[name].to_numpy().reshape(n, -1) for name in ("estimate", "sd"))
    squares = (estimate - estimate.mean(axis=0)) ** 2 * n / (n - 1)
    error = squares.std(axis=0) / np.sqrt(n)  # not the reported variances' too, which a few wild ones would swell
    assert (np.abs(np.nanmean(sd**2, axis=0) - squares.mean(axis=0)) < Z * error).all()


def test_the_projection_is_the_nearest_feasible_point():
    rng, mass = np.random.default_rng(4), np.full(12, 1 / 12)
    root = rng.standard_normal((11, 11))
    inverse, errors = np.linalg.inv(root.T @ root), rng.standard_normal((30, 11)) / 10
    later = np.triu(np.ones((12, 12)))[1:]  # from masses to the curve between them
    design = np.vstack([root @ later, np.full(12, 1e5)])  # the last row holds the total at 1
    nearest = [optimize.nnls(design, design @ mass + np.append(root @ error, 0))[0] for error in errors]
    np.testing.assert_allclose(project(errors, inverse, [mass]), (nearest - mass) @ later.T, atol=1e-5)
    np.testing.assert_array_equal(project(errors / 100, inverse, [mass]), errors / 100)


@pytest.mark.parametrize("method", METHODS)
def test_errors_repeat_whatever_the_order_and_the_other_groups(method):
    rows = hz.datasets.haemophilia()
    light = rows.query("treatment == 'light'")[::-1]
    both, alone = (double_interval(HAEMOPHILIA, table, method=method) for table in (rows, light))
    np.testing.assert_allclose(
        *(fit.survival({"treatment": "light"}, [4, 9]).to_frame().sd for fit in (both, alone)), rtol=1e-9
    )


@pytest.mark.filterwarnings("ignore::hazardry.NotReachedWarning")
def test_an_error_that_misses_empty_sets_is_flagged():
    """Two light rows could have latencies past 11, where the estimate has no mass and few are at risk."""
    fit, light = double_interval(HAEMOPHILIA, hz.datasets.haemophilia()), {"treatment": "light"}
    for curve in (fit.survival, fit.cumulative_hazard):
        assert curve(light, [5, 9, 12, 13]).to_frame().unreliable_sd.tolist() == [False, False, True, True]
    assert fit.origin.survival(light, [16, 17]).to_frame().unreliable_sd.tolist() == [False, True]
    assert fit.restricted_mean(14).to_frame().unreliable_sd.tolist() == [False, True]
    assert fit.quantile(0.15).to_frame().unreliable_sd.tolist() == [False, True]
    assert fit.summary().unreliable_sd.tolist() == [False] * 5 + [True]
    assert "unreliable_sd" not in fit.restricted_mean(9).to_frame()
    resampled = double_interval(HAEMOPHILIA, hz.datasets.haemophilia(), variance="bootstrap", n_resamples=2)
    assert "unreliable_sd" not in resampled.survival().to_frame()


def test_information_that_is_only_the_solvers_error_counts_as_none():
    """Some origins have equal masses here, which leaves directions flat. Inverting them gave errors of 1e12."""
    first = [2, 10, 9, 1, 0, 6, 3, 8, 7, 1, 7, 9, 5, 12, 10, 13, 14, 7, 4, 4]
    last = [4, 13, 11, 3, 4, 7, 7, 10, 9, 6, 8, 14, 6, 13, 12, 15, 15, 8, 6, 5]
    end = np.array([
        6.03, 17.05, 17.62, 9.54, 8.88, 18.52, 11.49, INF, 17.9, 8.78,
        17.75, 15.64, 15.63, 16.64, 20.22, INF, 20.21, INF, 17.13, 10.91,
    ])  # fmt: skip
    rows = {"a": first, "b": last, "c": end.clip(max=21), "d": end}
    table = double_interval(CLOSED, rows, method="gl").survival().to_frame()
    assert table.sd.max() <= 0.5
    assert table.undetermined[table.sd.isna()].all()


def test_the_joint_estimator_warns_if_its_masses_are_not_settled():
    with pytest.warns(hz.AssumptionWarning, match="treatment=heavy.*do not settle"):
        double_interval(HAEMOPHILIA, hz.datasets.haemophilia(), method="dgl")
    assert not double_interval(CLOSED, scheduled(4000, np.random.default_rng(1)), method="dgl").warnings


@pytest.mark.parametrize("method", ["gl", "dgl"])
def test_no_lattice_point_can_raise_the_likelihood(method):
    rows = hz.datasets.haemophilia().query("treatment == 'heavy'")
    fit = double_interval(HAEMOPHILIA, rows, method=method)
    w, f = np.zeros((2, 25))
    for mass, part in ((w, fit.origin), (f, fit)):
        for left, right, amount in part.support()[["left", "right", "mass"]].to_numpy():
            mass[int(left) : int(min(right, 24)) + 1] += amount / (min(right, 24) - left + 1)
    allowed = allowed_pairs(rows.iloc[:, 1:])
    chances = allowed @ f @ w
    assert fit.log_likelihood == pytest.approx(np.log(chances).sum())
    assert (w @ allowed / chances[:, None]).sum(axis=0).max() == pytest.approx(len(rows))
    gain = (allowed @ f / chances[:, None]).sum(axis=0).max() / len(rows) - 1
    assert (gain < 1e-7) == (method == "dgl")


@pytest.mark.parametrize(("group", "highest"), [("heavy", -243.91788), ("light", -234.84836)])
def test_the_joint_maximum_on_haemophilia_is_the_highest(group, highest):
    """The values are the best of 512 random starts. In the light group 3% reach it, and equal masses give -234.929."""
    rows = hz.datasets.haemophilia().query("treatment == @group")
    fit = double_interval(HAEMOPHILIA, rows, method="dgl", variance="none")
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-5)


@pytest.mark.slow
def test_no_random_start_beats_the_joint_maximum(monkeypatch):
    rng = np.random.default_rng(5)
    tables = [design(n, rng).round() for design in (sparse, unrounded) for n in (15, 30) for _ in range(5)]
    highest = np.array([highest_by_em(rows, rng, n_starts=100, n_steps=150) for rows in tables])

    def shortfall():
        fits = [double_interval(CLOSED, rows, method="dgl", resolution=1, variance="none") for rows in tables]
        return highest - [fit.log_likelihood for fit in fits]

    searched = shortfall()
    assert searched.max() < 1e-6
    assert np.median(searched) > -0.01  # so both speak of one likelihood
    monkeypatch.setattr(joint_em, "best_starts", lambda *_: [])
    assert shortfall().max() > 0.05


@pytest.mark.parametrize("method", METHODS)
def test_an_origin_and_an_end_in_the_same_interval_are_accepted(method):
    fit = double_interval(FORMULA, {"a": [0, 0], "b": [1, 1], "c": [0, 2], "d": [1, 3]}, method=method)
    assert fit.log_likelihood == pytest.approx(2 * np.log(0.5))
    assert fit.survival(times=1).values[0, 0] == pytest.approx(0.5)


def test_an_origin_cannot_follow_its_end():
    rows = {"a": [1, 5], "b": [10, 10], "c": [3, 12], "d": [3, 12]}
    assert double_interval(CLOSED, rows).origin.support().right.tolist() == [3, 10]


def test_a_maximum_that_is_not_unique_is_marked():
    """The last row's origin is 1 or 3, with equal chances, so its elapsed time is 9 or 7."""
    rows = {"a": [1, 3, 1], "b": [1, 3, 3], "c": [2, 4, 10], "d": [2, 4, 10]}
    table = double_interval(CLOSED, rows).survival(times=[6, 7, 8, 9]).to_frame()
    assert table.undetermined.tolist() == [False, True, True, False]


def test_where_the_origin_has_not_happened_the_end_is_ignored():
    rows = pd.DataFrame({"a": [1, 2, 3], "b": [2, 3, INF], "c": [4, 6, np.nan], "d": [4, INF, np.nan]})
    blank, filled = (double_interval(FORMULA, table).support() for table in (rows, rows.fillna(1)))
    pd.testing.assert_frame_equal(blank, filled)


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_fit_predicts_identically(method, tmp_path):
    fit = double_interval(HAEMOPHILIA, hz.datasets.haemophilia(), method=method)
    fit.save(tmp_path / "fit.nc")
    loaded = hz.load(tmp_path / "fit.nc")
    for ours, theirs in ((loaded, fit), (loaded.origin, fit.origin)):
        pd.testing.assert_frame_equal(ours.survival().to_frame(), theirs.survival().to_frame(), check_exact=True)
        assert repr(ours) == repr(theirs)


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ((2, 3, 1, 1), {}, "before the origin"),
        ((2, 3, 2, 2), {}, "before the origin"),
        ((2, 3, np.nan, np.nan), {}, "missing"),
        ((2, INF, 0, 0), {}, "No row has a finite right end"),
        ((2, 3, 5, 5), {"resolution": 1}, "has no lattice"),
        ((2, 3, 5, 5), {"method": "dgl", "resolution": 1e-9}, "limit is 2,000"),
        ((2, 3, 5, 5), {"variance": "jackknife"}, "variance must be"),
    ],
)
def test_bad_input_is_refused(row, options, message):
    with pytest.raises(hz.DataError, match=message):
        double_interval(FORMULA, pd.DataFrame([row], columns=list("abcd")), **options)


@given(
    st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(1, 6), st.sampled_from([0, 2, INF])),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from([FORMULA, CLOSED]),
    st.sampled_from(METHODS),
)
def test_any_rows_give_a_proved_maximum_whatever_their_unit_and_order(rows, formula, method):
    table = pd.DataFrame([(a, a + w, a + gap, a + gap + v) for a, w, gap, v in rows], columns=list("abcd"))
    fit, scaled = (double_interval(formula, rows, method=method) for rows in (table, table[::-1] * 0.1))
    assert np.isfinite(fit.log_likelihood)
    assert scaled.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert (np.diff(fit.survival().values) <= 0).all()
    if method == "dgl":
        assert fit.log_likelihood >= double_interval(formula, table, method="gl").log_likelihood - 1e-6
