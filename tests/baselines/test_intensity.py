"""Jacobsen's estimator and the transition probabilities behind it."""

from decimal import Decimal, localcontext
from math import prod

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import hazardry as hz
from hazardry.baselines import intensity_mle
from hazardry.baselines.intensity.pure_birth import transition_probabilities
from monte_carlo import Z

SPELLS = "Surv(start, stop, event) ~ 1"
COX = "Surv(years, died) ~ male + thickness + ulcer"
COLUMNS = ["estimate", "sd", "lower", "upper"]
SET_T = pd.DataFrame({"t": [1, 1, 2, 2, 2, 3, 4, 4], "e": [1, 1, 1, 1, 0, 1, 1, 0], "x": [1, 1, 1, 0, 1, 0, 1, 0]})


def table(estimate):
    return estimate.to_frame()[COLUMNS].to_numpy()


def chance(rates, intensity):
    """π_k by SciPy's matrix exponential."""
    return linalg.expm(intensity * (np.diag(rates[:-1], 1) - np.diag(rates)))[0, -1]


@given(st.lists(st.sampled_from([1e-3, 1.0, 1 + 1e-13, 1 + 1e-7, 2.5, 40.0, 1e9]), max_size=8), st.floats(0, 20))
def test_transition_probabilities_sum_to_one(rates, intensity):
    assert transition_probabilities([*rates, 0], intensity).sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    "rates", [1 + 1e-12 * np.arange(9), [3, 3 + 1e-9, 0.5, 0.5 + 1e-14, 700], [1e9, 2, 2 + 1e-10, 1e7, 1]]
)
def test_transition_probabilities_match_divided_differences_in_200_digits(rates):
    with localcontext(prec=200):
        a = [Decimal(float(rate)) for rate in rates]
        exact = [
            prod(a[:k])
            * sum((-v * Decimal("0.75")).exp() / prod(w - v for w in a[: k + 1] if w != v) for v in a[: k + 1])
            for k in range(len(a))
        ]
    np.testing.assert_allclose(transition_probabilities(rates, 0.75), np.array(exact, dtype=float), rtol=1e-9)


def test_equal_and_evenly_spaced_rates_give_the_familiar_laws():
    k = np.arange(300)
    np.testing.assert_allclose(transition_probabilities(np.full(300, 2.0), 30), stats.poisson.pmf(k, 60), rtol=1e-9)
    np.testing.assert_allclose(
        transition_probabilities(k[::-1], 0.5), stats.binom.pmf(k, 299, -np.expm1(-0.5)), rtol=1e-9
    )
    np.testing.assert_allclose(transition_probabilities(k + 1, 2), stats.geom.pmf(k + 1, np.exp(-2)), rtol=1e-9)
    assert transition_probabilities([2, 1, 0, 0], np.inf).tolist() == [0, 0, 1, 0]
    for rates, intensity in (([], 1), ([1, -1], 1), ([1], -1), ("ab", 1)):
        with pytest.raises(hz.DataError):
            transition_probabilities(rates, intensity)


@pytest.mark.parametrize("rates", [[2, 2, 2, 2], [2, 2 + 1e-12, 2 - 1e-9, 2], [1, 5, 0.3, 2]])
def test_transition_probabilities_match_simulation(rates):
    waits = np.random.default_rng(0).exponential(1 / np.array(rates), (100_000, 4))
    seen = np.bincount((waits.cumsum(axis=1) < 1.2).sum(axis=1)) / len(waits)

    def distance(intensity):
        p = transition_probabilities([*rates, 0], intensity)
        return np.max(np.abs(seen - p) / np.sqrt(p * (1 - p) / len(waits)))

    assert distance(1.2) < Z < distance(1.25)


def test_lifetimes_give_kaplan_meier_with_nelson_aalen_beside_it(melanoma):
    rows = melanoma.assign(years=np.ceil(melanoma["years"]), entry=melanoma["age"] % 2 * 0.5 * melanoma["years"])
    fit, formula = (intensity_mle("Surv(entry, years, died) ~ strata(ulcer)", rows), "Surv(entry, years, died) ~ ulcer")
    product_limit = hz.baselines.kaplan_meier(formula, rows)
    sums, times = hz.baselines.nelson_aalen(formula, rows), range(4, 11)  # both groups have had events by then
    np.testing.assert_allclose(table(fit.survival(times=times)), table(product_limit.survival(times=times)))
    np.testing.assert_allclose(table(fit.aalen_estimate(times=times)), table(sums.cumulative_hazard(times=times)))
    np.testing.assert_allclose(table(fit.survival())[:, :2], table(product_limit.survival())[:, :2])
    binomial = hz.baselines.nelson_aalen(formula, rows, variance="binomial")
    np.testing.assert_allclose(
        table(fit.cumulative_hazard(times=times)), table(binomial.cumulative_hazard(times=times))
    )
    assert fit.log_likelihood == pytest.approx(product_limit.log_likelihood)


def test_a_poisson_process_gives_its_count():
    spells = {"start": [0, 1, 2.5, 4], "stop": [1, 2.5, 4, 6], "event": [1, 1, 1, 0], "y": [1, 400, 2, np.nan]}
    fit = intensity_mle(SPELLS, spells, exposure_after=1, jump_size="y")
    counts = np.array([0, 1, 401, 403])
    np.testing.assert_allclose(table(fit.integrated_intensity(times=[0.5, 1, 3, 6]))[:, :2].T, [counts, counts**0.5])
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf([1, 400, 2], [1, 400, 2]).sum())
    assert (fit.integrated_intensity(times=6) - fit.aalen_estimate(times=6)).to_frame()["sd"].item() < 1e-6
    assert list(fit.summary().index) == ["A(1)", "A(2)", "A(3.6)"]


@pytest.mark.parametrize("change", [-1, 1, 2.5, -3, 1e-13])
def test_a_single_jump_has_the_closed_form(change):
    rows = {"t": [1, 2], "e": [1, 0], "z": [3.0, 4.0], "after": [3.0 + change, None]}
    mu = intensity_mle("Surv(t, e) ~ 1", rows, exposure="z", exposure_after="after").event_table()["mu"].item()
    assert mu == pytest.approx(-np.expm1(-np.log1p(change / 7) / change))


def test_a_death_process_is_its_lifetimes():
    spells = {"start": [0, 1, 2], "stop": [1, 2, 3], "event": 1, "y": [2, 1, 3], "z": [6, 4, 3], "left": [4, 3, 0]}
    fit = intensity_mle(SPELLS, spells, exposure="z", exposure_after="left", jump_size="y")
    lifetimes = hz.baselines.kaplan_meier("Surv(t, e) ~ 1", {"t": [1, 1, 2, 3, 3, 3], "e": 1})
    np.testing.assert_allclose(table(fit.survival()), table(lifetimes.survival()))
    assert fit.integrated_intensity(times=3).values.item() == np.inf


def test_any_jumps_and_coefficients_maximise_the_likelihood():
    """Against the whole likelihood, written with matrix exponentials and maximised over everything at once."""
    paths = [[2, 3, 7, 1], [1, 0], [4, 4, 4], [2, 5], [1.5], [3, 1, 0], [2]]
    stop, x = np.array([1, 1, 2, 2, 2, 3, 3]), np.array([0.5, -1, 1, 0, 2, 1.5, -0.5])
    rows = pd.DataFrame([dict(zip(["z", "z1", "z2", "z3"], p, strict=False)) for p in paths]).assign(
        t=stop, x=x, y=[len(p) - 1 for p in paths]
    )
    fit = intensity_mle(
        "Surv(t, y > 0) ~ x", rows, exposure="z", exposure_after=["z1", "z2", "z3"], jump_size="y", center=False
    )

    def loss(point):
        return -sum(
            np.log(chance(np.array(path if t == end else path[:1], dtype=float), np.exp(point[t] + point[0] * own)))
            for path, end, own in zip(paths, stop, x, strict=True)
            for t in range(1, end + 1)
        )

    peak = optimize.minimize(loss, [0, -1, -1, -1], method="BFGS", tol=1e-9)
    assert fit.log_likelihood == pytest.approx(-peak.fun)
    np.testing.assert_allclose(fit.event_table()["mu"], -np.expm1(-np.exp(peak.x[1:])), rtol=1e-5)
    steps = 1e-3 * np.eye(4)
    second = [
        [sum(i * j * loss(peak.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps] for b in steps
    ]
    covariance, jumps = np.linalg.inv(np.array(second) / 4e-6), np.exp(peak.x[1:] + 2 * peak.x[0])
    gradient = np.append(2 * jumps.sum(), jumps)
    np.testing.assert_allclose(table(fit.coefficients())[0, :2], [peak.x[0], covariance[0, 0] ** 0.5], rtol=1e-4)
    expected = [jumps.sum(), np.sqrt(gradient @ covariance @ gradient)]
    np.testing.assert_allclose(table(fit.integrated_intensity({"x": [2]}, 3))[0, :2], expected, rtol=1e-4)


def test_cox_model_has_the_profile_likelihood_of_the_paper(melanoma):
    rows = melanoma.assign(years=melanoma["years"] + 1e-6 * np.arange(len(melanoma))).sort_values("years")
    x, died, fit = (rows[["male", "thickness", "ulcer"]].to_numpy(), rows["died"] == 1, intensity_mle(COX, rows))

    def shares(beta):
        r = np.exp(x @ beta)
        return (r / np.cumsum(r[::-1])[::-1])[died], r[died]

    def loss(beta):
        share = shares(beta)[0]
        return -np.sum(np.log(share) + (1 / share - 1) * np.log1p(-share))

    peak = optimize.minimize(loss, np.zeros(3), tol=1e-9)
    np.testing.assert_allclose(fit.parameters, peak.x, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-peak.fun)
    share, r = shares(fit.parameters)
    baseline = fit.survival({"male": [0], "thickness": [0], "ulcer": [0]}, 10).values.item()
    assert baseline == pytest.approx(np.prod((1 - share) ** (1 / r)))
    gap = np.abs(fit.parameters - hz.baselines.cox(COX, rows).parameters) / fit.summary()["sd"]
    assert 1e-3 < gap.max() < 0.1


def test_order_weights_units_and_saving_change_nothing(tmp_path):
    rows = SET_T.assign(n=[1, 2, 1, 3, 1, 1, 2, 1], z=[1, 2, 1, 1, 3, 2, 1, 2], after=[0, 3, 1, 2, 0, 1, 0, 0])
    new = {"x": [1]}
    options = {"exposure": "z", "exposure_after": "after"}
    fit = intensity_mle("Surv(t, e) ~ x", rows, weights="n", **options)
    expected = table(fit.survival(new, 3))
    repeated = rows.loc[rows.index.repeat(rows["n"])].sample(frac=1, random_state=0)
    np.testing.assert_array_equal(
        table(intensity_mle("Surv(t, e) ~ x", repeated, **options).survival(new, 3)), expected
    )
    moved = intensity_mle("Surv(t, e) ~ x", rows.eval("t = t * 365\nx = 2000 + x / 4"), weights="n", **options)
    np.testing.assert_allclose(table(moved.survival({"x": [2000.25]}, 3 * 365)), expected)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(table(hz.load(tmp_path / "fit.nc").survival(new, 3)), expected)
    assert "(exposure)" not in rows


@pytest.mark.parametrize(("t", "e"), [([1, 2], [0, 0]), ([1], [1]), ([2, 2, 2], [1, 1, 1]), ([0, 1, 2], [1, 0, 1])])
def test_degenerate_samples_give_kaplan_meier(t, e):
    fit, other = (method("Surv(t, e) ~ 1", {"t": t, "e": e}) for method in (intensity_mle, hz.baselines.kaplan_meier))
    compared = slice(None if any(e) else 2)  # without events, Kaplan-Meier's limits are widened and these are marked
    np.testing.assert_allclose(table(fit.survival())[:, compared], table(other.survival())[:, compared])
    assert ("no_events" in fit.survival(times=t[-1]).to_frame()) == (not any(e))
    assert "Log likelihood" in repr(fit)


def test_separation_and_a_flat_likelihood_are_reported():
    with pytest.warns(hz.SeparationWarning, match="'x' is infinite"):
        intensity_mle("Surv(t, e) ~ x", {"t": range(1, 7), "e": 1, "x": [1, 1, 1, 0, 0, 0]})
    for event in (0, 1):
        with pytest.raises(hz.DataError, match="does not depend on the coefficient of 'x'"):
            intensity_mle("Surv(t, e) ~ x", {"t": 1, "e": event, "x": [0, 1, 2]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "x"}, "Give exposure_after"),
        ({"exposure": "x", "exposure_after": 0}, "while its exposure 'x' is 0: see rows 3, 5"),
        ({"exposure_after": "below"}, "'below' must be finite and not negative"),
        ({"exposure_after": "gap"}, "'gap' are missing: see row 0"),
        ({"exposure_after": 1, "jump_size": "x"}, "whole number from 1"),
        ({"exposure_after": ["t"], "jump_size": "t"}, "lists 1 columns"),
        ({"exposure_after": ["x"] * 4, "jump_size": "t"}, "while its exposure 'x' is 0"),
        ({"exposure_after": -1}, "from 0 on"),
        ({"exposure_after": "z"}, "no column 'z'"),
    ],
)
def test_bad_exposures_are_refused(options, message):
    with pytest.raises(hz.DataError, match=message):
        intensity_mle("Surv(t, e) ~ 1", SET_T.assign(below=-1, gap=[None, *range(7)]), **options)


def test_rows_that_lack_an_exposure_are_dropped_on_request():
    rows = SET_T.assign(after=[None, *range(7)])
    with pytest.warns(hz.MissingDataWarning, match="rows 0"):
        fit = intensity_mle("Surv(t, e) ~ 1", rows, exposure_after="after", missing="drop")
    assert fit.log_likelihood == intensity_mle("Surv(t, e) ~ 1", rows[1:], exposure_after="after").log_likelihood
