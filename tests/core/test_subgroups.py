"""A treatment's ratio within subgroups, against separate fits and against the draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazardry as hz
from hazardry.core.effects.subgroups import p_of_equality
from hazardry.core.results.uncertainty import Draws

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
SHORT = {"draws": 300, "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def colon():
    rows = hz.datasets.colon().query("rx != 'Lev'")
    return rows.assign(rx=pd.Categorical(rows["rx"], ["Obs", "Lev+5FU"]))


@pytest.mark.parametrize(
    ("column", "expected"), [("sex", [[0.863, 0.628, 1.186], [0.519, 0.365, 0.737]]), ("node4", [[0.659], [0.732]])]
)
def test_with_a_stratum_for_each_they_are_those_of_separate_fits_in_r(colon, column, expected):
    fit = hz.baselines.cox(f"Surv(time, status) ~ rx + rx:{column} + strata({column})", colon)
    table = fit.hazard_ratios(of="rx", by=column).to_frame()[1:]
    np.testing.assert_allclose(table[["estimate", "lower", "upper"][: len(expected[0])]], expected, atol=6e-4)
    counts = colon.groupby([column, "rx"], observed=True)["status"].agg(["sum", "size"]).to_numpy().reshape(2, 4)
    np.testing.assert_array_equal(table[["reference_events", "reference_subjects", "events", "subjects"]], counts)
    np.testing.assert_allclose(table["p_interaction"], fit.summary()["p_value"].iloc[-1])


def test_the_test_of_several_levels_is_walds(colon):
    """The likelihood-ratio test of the same hypothesis is close to it."""
    rows = colon.eval("site = id % 8")
    fits = [hz.baselines.cox(f"Surv(time, status) ~ rx {sign} factor(site)", rows) for sign in "+*"]
    gain = np.diff([fit.tests()["statistic"].filter(regex="(?i)likelihood").item() for fit in fits]).item()
    found = fits[1].hazard_ratios(of="rx", by="site").to_frame()["p_interaction"].iloc[1]
    assert stats.chi2.isf(found, 7) == pytest.approx(gain, rel=0.05)


@pytest.mark.slow
def test_under_a_horseshoe_each_is_the_mean_of_its_subjects_and_is_pulled_to_the_whole(colon):
    formula, shrunk = "Surv(time, status) ~ rx * (sex + node4)", dict.fromkeys(["rx:sex", "rx:node4"], hz.Horseshoe())
    gaps = []
    for prior in (None, shrunk):
        fit = hz.BetaProcessCox(formula, colon, coef_prior=prior).fit(**SHORT)
        ratios, coef = fit.hazard_ratios(of="rx", by=["sex", "node4"]), fit.posterior["coef"].to_numpy()[0]
        logs = np.log(ratios.draws.to_numpy()[0])
        men = coef[:, 0] + coef[:, 3] + coef[:, 4] * colon.query("sex == 1")["node4"].mean()
        np.testing.assert_allclose(logs[:, 2], men, atol=1e-9)
        gaps.append(np.mean(logs[:, 1] - logs[:, 2]))
    assert 0 < gaps[1] < 0.7 * gaps[0]
    assert {"sex", "75/163", "77/149"} <= {text.get_text() for text in ratios.plot().texts}


@pytest.mark.slow
def test_random_slopes_give_each_centre_its_own(colon):
    fit = hz.BetaProcessCox("Surv(time, status) ~ rx + (rx | centre)", colon.eval("centre = id % 9")).fit(**SHORT)
    logs = np.log(fit.hazard_ratios(of="rx", by="centre").draws.to_numpy()[0])
    slopes = fit.random_effects().draws.to_numpy()[0, :, 1::2]
    np.testing.assert_allclose(logs[:, 1:], fit.posterior["coef"].to_numpy()[0] + slopes, atol=1e-9)


def test_each_cause_has_its_own_events():
    mgus = hz.datasets.mgus2().eval("cause = pstat + 2 * death * (1 - pstat)").eval("old = age > 70")
    table = hz.baselines.cox("Competing(ptime, cause) ~ sex * old", mgus).hazard_ratios(of="sex", by="old").to_frame()
    second = (
        hz.baselines.cox("Surv(ptime, cause == 2) ~ sex * old", mgus, robust=True)
        .hazard_ratios(of="sex", by="old")
        .to_frame()
    )
    columns = ["estimate", "upper", "events", "reference_events"]
    np.testing.assert_allclose(table[columns][3:], second[columns], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("rx + sex", {"of": "rx", "by": "sex"}, r"Fit rx \* sex"),
        ("rx * sex", {"by": "sex"}, "of= must name"),
        ("rx * sex", {"of": "rx"}, "by= must name"),
    ],
)
def test_refusals(colon, terms, options, words):
    with pytest.raises(hz.DataError, match=words):
        hz.baselines.cox(f"Surv(time, status) ~ {terms}", colon).hazard_ratios(**options)


@pytest.mark.parametrize("arm", ["C(name, ref='Obs')", "I(name != 'Obs')", "C(code, ref=1)"])
def test_the_reference_is_the_models(colon, arm):
    rows = colon.assign(name=colon["rx"].astype(str), code=1 * (colon["rx"] == "Obs"))
    found, expected = (
        hz.baselines.cox(f"Surv(time, status) ~ {term} * sex", rows).hazard_ratios(of=of, by="sex").to_frame()
        for term, of in ((arm, arm[2:6]), ("rx", "rx"))
    )
    columns = ["estimate", "events", "reference_events"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-6)


@pytest.mark.parametrize("by", ["age", "I(age>70)"])
def test_a_split_in_the_formula_gives_the_subgroups(colon, by):
    fit = hz.baselines.cox("Surv(time, status) ~ rx * I(age > 70)", colon)
    np.testing.assert_allclose(fit.hazard_ratios(of="rx", by=by).values[1:], fit.hazard_ratios().values[:2])


def test_ratios_on_a_fitted_line_say_so(colon):
    fit = hz.baselines.cox("Surv(time, status) ~ rx * (extent + age)", colon)
    with pytest.warns(hz.AssumptionWarning, match=r"factor\(extent\)"):
        fit.hazard_ratios(of="rx", by="extent")
    assert "one fitted trend" in repr(fit.hazard_ratios(of="rx", by="age"))


def test_draws_show_one_outlier_and_keep_the_level():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((1, 1000, 12))
    assert p_of_equality(Draws(errors + 4 * (np.arange(12) == 5))) < 0.005
    p = np.array([p_of_equality(Draws(errors[..., :4] + rng.standard_normal(4))) for _ in range(100)])
    assert stats.kstest(p, "uniform").pvalue > 0.001
