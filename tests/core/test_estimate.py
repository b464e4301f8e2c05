"""`Estimate`: selection, contrasts, bands and plots; and the summaries of paths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hazardry as hz
from hazardry.core import compat, paths
from hazardry.core.results.estimate import labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Draws, Normal
from hazardry.models.curves.passages import rises_to_times
from monte_carlo import Z

WALKS = np.random.default_rng(0).normal(size=(4, 1000, 2, 25)).cumsum(axis=-1)
ESTIMATE = labelled(
    "Walk", Draws(WALKS.reshape(4, 1000, -1)), {"row": pd.DataFrame({"arm": ["$a$", "_b"]}), "time": np.arange(25) / 10}
)


def test_a_simultaneous_band_holds_that_share_of_whole_paths():
    for simultaneous, share in ((True, 0.9), (False, 0.6)):
        band = ESTIMATE.sel(row=1).to_frame(0.9, simultaneous)
        inside = (
            ((band["lower"].to_numpy() <= WALKS[:, :, 1]) & (WALKS[:, :, 1] <= band["upper"].to_numpy()))
            .all(axis=-1)
            .mean()
        )
        assert 0.9 <= inside < 0.905 if simultaneous else inside < share + 0.1


def test_the_classical_band_for_independent_cells_is_sidaks():
    cells = Normal(np.zeros(10), Noise.linear(Source(np.eye(10)[None]), np.eye(10)))
    reach = cells.band(0.9)[1][0]
    assert abs((2 * stats.norm.cdf(reach) - 1) ** 10 - 0.9) < Z * np.sqrt(0.09 / 10_000)


def test_contrasts_go_draw_by_draw():
    np.testing.assert_array_equal((ESTIMATE.sel(arm="_b") - ESTIMATE.sel(row=0)).draws, WALKS[:, :, 1] - WALKS[:, :, 0])
    np.testing.assert_array_equal((ESTIMATE / ESTIMATE.sel(time=0.1 + 0.2)).draws, WALKS / WALKS[..., 3:4])
    np.testing.assert_array_equal((np.float64(1) - 2 * ESTIMATE).sel(time=slice(1, 2)).draws, 1 - 2 * WALKS[..., 10:21])
    assert compat.arviz().summary(ESTIMATE.sel(time=[0.1]).draws).shape[0] == 2


def test_one_minus_a_classical_curve_keeps_its_limits(melanoma):
    curve = hz.baselines.kaplan_meier("Surv(years, died) ~ ulcer", melanoma).survival(times=[3, 6])
    np.testing.assert_allclose((1 - curve).to_frame()[["upper", "lower"]], 1 - curve.to_frame()[["lower", "upper"]])
    early, late = curve.sel(time=3), curve.sel(time=6)
    greenwood = [(e.to_frame()["sd"] / e.values) ** 2 for e in (early, late)]
    ratio = (late / early).to_frame()
    np.testing.assert_allclose((ratio["sd"] / ratio["estimate"]) ** 2, greenwood[1] - greenwood[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e, km: e.to_frame(95), "strictly between 0 and 1"),
        (lambda e, km: e.sel(term="x"), "no label 'term'"),
        (lambda e, km: e.sel(time=7), "time=7 is not among"),
        (lambda e, km: e - e.sel(time=[0.1, 0.2]), "same times"),
        (lambda e, km: e.sel(row=0, time=1) - km.survival(times=1), "Bayesian and a classical"),
        (lambda e, km: km.quantile(0.1) - km.quantile(0.2), "no covariance"),
        (lambda e, km: km.survival(times=[-1]), "times must be"),
        (lambda e, km: km.hazard(), "no hazard rate"),
    ],
)
def test_misuse_is_explained(call, message, melanoma):
    with pytest.raises(hz.DataError, match=message):
        call(ESTIMATE, hz.baselines.kaplan_meier("Surv(years, died) ~ 1", melanoma))


def test_hazard_ratios(melanoma):
    coefficients = hz.baselines.cox("Surv(years, died) ~ age + ulcer", melanoma).coefficients()
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(coefficients.exp().to_frame()[columns], np.exp(coefficients.to_frame()[columns]))
    np.testing.assert_array_equal(ESTIMATE.exp().draws, np.exp(WALKS))


def test_labels_stay_text_in_plots():
    ax = ESTIMATE.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"arm=\$a\$", "arm=_b"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), WALKS[:, :, 1].mean(axis=(0, 1)))
    assert [tick.get_text() for tick in ESTIMATE.sel(time=1).plot().get_yticklabels()] == [
        r"arm=\$a\$, time=1",
        "arm=_b, time=1",
    ]


ENTRIES = st.lists(
    st.tuples(st.sampled_from([0.0, 0.5, 1.0, 1.5]), st.floats(0, 2), st.floats(0, 1)), min_size=1, max_size=5
)


def as_path(entries):
    gaps, drift, jump = map(np.array, zip(*entries, strict=True))
    return paths.Paths(np.array([0, len(gaps)]), np.cumsum(gaps), drift * (gaps > 0), jump)


def passages(path, rises, after):
    values = np.array([rises])
    rises_to_times(path, values, np.full(len(rises), after), np.arange(len(rises)))
    return values[0]


@given(st.integers(1, 3000), st.floats(-12, 3), st.sampled_from([1, 200]), st.sampled_from([-1.0, 0.0, 0.4, 1.0]))
def test_a_lookup_is_a_plain_search_however_entries_crowd(n, log_size, n_rows, after):
    rng = np.random.default_rng(n)
    time, jump = np.arange(1, n + 1) / n, rng.exponential(np.exp(log_size), n) * (rng.random(n) < 0.8)
    rises = rng.uniform(0, 1.1, n_rows) * jump.sum() + 1e-3 * np.exp(log_size)
    expected = np.append(time, np.inf)[np.searchsorted(np.cumsum(jump * (time > after)), rises)]
    found = passages(paths.Paths(np.array([0, n]), time, np.zeros(n), jump), rises, after)
    np.testing.assert_array_equal(found, expected)


@given(ENTRIES, ENTRIES, st.floats(0.05, 3))
def test_summaries_of_paths_agree_with_a_fine_grid(first, second, rise):
    a, b, grid = as_path(first), as_path(second), np.linspace(0, 8, 8001)
    total = paths.weighted_sum(a, 2.0, b, 0.5)
    values = paths.accumulate(total, grid, False)[0]
    np.testing.assert_allclose(
        values, (2 * paths.accumulate(a, grid, False) + 0.5 * paths.accumulate(b, grid, False))[0], atol=1e-12
    )
    assert paths.area(total, 3.0)[0] == pytest.approx(np.exp(-values[:3000]).sum() / 1000, abs=2e-3)
    passage = passages(total, [rise], -1.0)[0]
    assert (passages(total, [rise] * 40, -1.0) == passage).all()  # by the guide table
    assert (values[grid < passage - 1e-9] < rise + 1e-9).all()
    assert (values[grid > passage + 1e-9] > rise - 1e-9).all()


def test_errors_that_cancel_but_for_rounding_leave_limits_that_are_numbers():
    error = Noise.linear(Source(np.ones((1, 1, 1))), np.ones((1, 1)))
    ratio = Normal(np.ones(1), error * (0.1 + 0.2) + error * -0.3, "log-log")
    assert ratio.noise.variance() > 0
    hazard = ratio.minus_log()
    assert np.ravel([hazard.interval(0.95), hazard.band(0.95)]).tolist() == [0, 0, 0, 0]
    assert hazard.above(0.1).point() == 0
    assert Normal(np.array([1e-20]), error * 1e-20, "log").sd() == pytest.approx(1e-20, abs=0)
