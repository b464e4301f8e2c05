"""`pool`, against Rubin's rules by hand and against the stacked draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazardry as hz

FORMULA, M = "Surv(time, event) ~ arm + z", 6
_RNG = np.random.default_rng(0)
ROWS = hz.simulate(
    {"arm": [0, 1] * 60, "z": _RNG.normal(size=120)},
    baseline=0.3,
    coefficients={"z": 0.6},
    accrual=60,
    stop_after=70,
    random_seed=1,
)
TABLES = [ROWS.assign(z=ROWS["z"].mask(ROWS.index % 3 == 0, _RNG.normal(size=len(ROWS)))) for _ in range(M)]


def rubin(values, sds):
    """The estimate, its sd and its 95% limits."""
    added = (1 + 1 / M) * np.var(values, ddof=1)
    total = np.mean(np.square(sds)) + added
    reach = stats.t.ppf(0.975, (M - 1) * (total / added) ** 2) * np.sqrt(total)
    return np.array([np.mean(values), np.sqrt(total), np.mean(values) - reach, np.mean(values) + reach])


@pytest.fixture(scope="module")
def classical():
    return hz.pool(hz.baselines.cox(FORMULA, table) for table in TABLES)


def test_coefficients_and_ratios_follow_rubins_rules(classical):
    expected = rubin(*np.transpose([fit.summary().loc["z", ["estimate", "sd"]] for fit in classical.fits]))
    np.testing.assert_allclose(classical.summary().loc["z", ["estimate", "sd", "lower", "upper"]], expected)
    ratio = classical.hazard_ratios().sel(term="z").to_frame()[["estimate", "lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(np.log(ratio), expected[[0, 2, 3]], rtol=1e-6)


def test_a_contrast_of_pooled_answers_is_the_pooled_contrast(classical):
    def gain(fit):
        curves = fit.standardize({"arm": [0, 1]}).survival(2)
        return (curves.sel(arm=1) - curves.sel(arm=0)).to_frame()[["estimate", "sd"]].to_numpy()[0]

    np.testing.assert_allclose(gain(classical), rubin(*np.transpose([gain(fit) for fit in classical.fits]))[:2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning", "ignore::hazardry.ExtrapolationWarning")
def test_posteriors_are_stacked_and_are_saved_and_reported(tmp_path):
    models = [hz.ParametricSurvival(FORMULA, table) for table in TABLES]
    fits = [model.fit(50, chains=2, random_seed=k, progressbar=False) for k, model in enumerate(models)]
    hz.pool(fits).save(tmp_path / "fit.nc")
    pooled = hz.load(tmp_path / "fit.nc")
    for ask in (lambda fit: fit.hazard_ratios(), lambda fit: fit.standardize({"arm": [0, 1]}).restricted_mean(2)):
        np.testing.assert_array_equal(ask(pooled).draws, np.concatenate([ask(fit).draws for fit in fits]))
    assert pooled.summary().loc["z", "sd"] == pytest.approx(
        np.std([fit.posterior["coef"][..., 1] for fit in fits]), rel=0.01
    )
    assert pooled.to_arviz().posterior.sizes["chain"] == 2 * M

    later = ROWS.eval("enrolled + time").max() + 1
    counts = pooled.forecast("enrolled", data=ROWS, replications=600).events(later).draws
    each = [float(fit.forecast("enrolled").events(later)) for fit in fits]
    assert counts.size == 600
    assert abs(counts.mean() - np.mean(each)) < 4.5 * counts.std() / np.sqrt(500)
    hz.report(pooled, tmp_path / "page.html", by="arm", validation=ROWS)
    assert "pooled over 6 imputed tables" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_tests_of_alike_tables_are_their_own():
    fit = hz.baselines.cox(FORMULA, ROWS)
    with pytest.warns(hz.AssumptionWarning, match="all the same"):
        twice = hz.pool([fit, fit])
    pd.testing.assert_frame_equal(twice.tests(), fit.tests())
    pd.testing.assert_frame_equal(twice.hazard_ratios().to_frame(), fit.hazard_ratios().to_frame())


def test_a_pooled_test_is_near_the_pooled_coefficients():
    pooled = hz.pool(hz.baselines.cox("Surv(time, event) ~ z", table) for table in TABLES)
    row = pooled.summary().loc["z"]
    wald = pooled.tests()["statistic"].filter(regex="(?i)wald").item()
    assert wald == pytest.approx((row["estimate"] / row["sd"]) ** 2, rel=0.15)


def test_warnings_and_refusals(classical):
    with pytest.warns(hz.AssumptionWarning, match="only 2 imputed"):
        hz.pool(classical.fits[:2])
    with pytest.warns(hz.AssumptionWarning, match="knots or its scale"):
        hz.pool(hz.baselines.cox("Surv(time, event) ~ bs(z, df=4)", table) for table in TABLES)
    first = classical.fits[0]
    for call, words in [
        (lambda: hz.pool([first]), "two fits or more"),
        (lambda: hz.pool([first, hz.baselines.cox("Surv(time, event) ~ z", ROWS)]), "of one model"),
        (lambda: hz.pool([first, hz.baselines.cox(FORMULA, ROWS[1:])]), "same outcomes"),
        (classical.residuals, "no rule for pooling"),
    ]:
        with pytest.raises(hz.DataError, match=words):
            call()


def test_two_subgroups_are_compared_by_rubins_test_even_if_sampling_weights_differ():
    tables = [table.assign(high=table["z"] > 0, w=np.exp(table["z"] / 4)) for table in TABLES]
    pooled = hz.pool(hz.baselines.cox("Surv(time, event) ~ arm * high", one, sampling_weights="w") for one in tables)
    found = pooled.hazard_ratios(of="arm", by="high").to_frame()["p_interaction"]
    np.testing.assert_allclose(found[1:], pooled.summary()["p_value"].iloc[-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
def test_fits_that_borrow_are_pooled_if_they_borrow_alike():
    def fit(table, power):
        borrow = hz.PowerPrior(ROWS.query("arm == 0"), power)
        model = hz.ParametricSurvival("Surv(time, event) ~ arm * I(z > 0)", table, borrow=borrow)
        return model.fit(100, chains=1, random_seed=1, progressbar=False)

    pooled = hz.pool(fit(table, 1) for table in TABLES[:2])
    assert pooled.borrowing().loc["arm, with borrowing", "sd"] == pytest.approx(pooled.summary().loc["arm", "sd"])
    row, ratios = pooled.summary().iloc[2], pooled.hazard_ratios(of="arm", by="z").to_frame()
    assert ratios["p_interaction"][1] == pytest.approx(2 * stats.norm.sf(abs(row["estimate"]) / row["sd"]), rel=0.2)
    with pytest.raises(hz.DataError, match="differ in borrow="):
        hz.pool([pooled.fits[0], fit(TABLES[1], 0)])
