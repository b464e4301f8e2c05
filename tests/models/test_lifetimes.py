"""Backgrounds, cure, outside counts, waning and discounting: against R, brute force and their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry import cli
from hazardry.core import compat
from hazardry.reporting import markup
from monte_carlo import assert_agree, assert_differ, of_draws, of_weighted

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")
any_warning = pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
QUIET, US = {"random_seed": 1, "progressbar": False}, hz.datasets.us_mortality()
MGUS, FOR_MGUS = hz.datasets.mgus2(), hz.Mortality(US, age="age", sex="sex", year="dxyr", unit="months")
COLON = hz.datasets.colon().query("rx != 'Lev'").eval("years = time / 365.25").replace({"sex": {0: "F", 1: "M"}})
FOR_COLON = hz.Mortality(US, age="age", sex="sex", year=1985, unit="years")
TABLE = pd.DataFrame({"age": [0, 62, 70], "rate": [0.01, 0.03, 0.1]})
ROWS = ordinary(40).eval("age = 55 + g").eval("entry = (g % 3) * left / 4").eval("id = index")
COUNTS = pd.DataFrame(
    {"start": [16, 22], "stop": [22, 30], "at_risk": [30, 12], "survived": [14, 4], "x": 0, "age": 60}
)


def assert_near(estimate, best):
    table = estimate.to_frame()
    assert (np.abs(table["estimate"] - best) < table["sd"] / 3).all(), table


def test_expected_and_net_survival_are_relsurvs():
    """R moves the year on at birthdays, and the times are whole months."""
    np.testing.assert_allclose(FOR_MGUS.survival(MGUS, [12, 60, 120]), [0.950, 0.762, 0.558], atol=0.005)
    fit = hz.baselines.pohar_perme("Surv(futime, death) ~ 1", MGUS, background=FOR_MGUS)
    net = fit.survival(times=[12, 60, 120]).to_frame()
    np.testing.assert_allclose(net["estimate"], [0.921, 0.869, 0.699], atol=0.01)
    np.testing.assert_allclose(net["sd"], [0.009, 0.019, 0.040], atol=0.001)


@any_warning
def test_an_excess_hazard_lies_near_flexsurvs():
    fit = hz.ParametricSurvival("Surv(futime, death) ~ sex", MGUS, background=FOR_MGUS).fit(300, **QUIET)
    assert_near(fit.net.survival({"sex": "F"}, [12, 60, 120]), [0.9468, 0.8624, 0.7967])


@any_warning
@pytest.mark.parametrize(("table", "best"), [(None, [0.4155, 0.5587]), (FOR_COLON, [0.5156, 0.6592])])
def test_cured_shares_lie_near_flexsurvcures(table, best):
    fit = hz.ParametricSurvival("Surv(years, status) ~ 1", COLON, cure="~ rx", background=table).fit(**QUIET)
    assert_near(fit.cure_fraction({"rx": ["Obs", "Lev+5FU"]}), best)


@given(st.floats(0, 5), st.floats(1999, 2003), st.floats(0.01, 8), st.sampled_from(["years", "months", "days"]))
def test_a_subject_goes_through_the_table_by_age_and_year(age, year, years, unit):
    table = pd.DataFrame([(a, y, 0.01 * (1 + a) * (y - 1999)) for a in range(6) for y in (2000, 2002)])
    table.columns = ["age", "year", "rate"]
    lived = (np.arange(4000) + 0.5) * years / 4000
    rates = 0.01 * (1 + np.minimum(np.floor(age + lived), 5)) * np.where(year + lived < 2002, 1, 3)
    mortality, per_year = hz.Mortality(table, age="a", year="y", unit=unit), {"years": 1, "months": 12, "days": 365.25}
    found = mortality.survival({"a": [age], "y": [year]}, years * per_year[unit])
    assert found[0] == pytest.approx(np.exp(-rates.mean() * years), abs=3e-4)


def of_table(age, times):
    """The cumulative hazard of `TABLE` from an age on, and its hazard."""
    by = [np.interp(at, [0, 62, 70, 1070], [0, 0.62, 0.86, 100.86]) for at in (age, age + times)]
    return by[1] - by[0], np.select([age + times <= 62, age + times <= 70], [0.01, 0.03], 0.1)


def everything(make, left="Surv(entry, t, e)", right="x", **options):
    table = hz.Mortality(TABLE, age="age", unit="years", multiplier=compat.pymc().LogNormal.dist(0.1, 0.3))
    parts = {"background": table, "cure": "~ x", "cured_after": 26, "external": hz.Counts(COUNTS, bias=0.4)}
    return make(f"{left} ~ {right}", ROWS, id="id", **parts | options)


@pytest.mark.slow
@any_warning
@pytest.mark.parametrize("left", ["Surv(entry, t, e)", "Interval(left, right, entry=entry)"])
def test_all_the_parts_together_agree_with_brute_force(left):
    model = everything(hz.ParametricSurvival, left, "1", distribution="exponential", cure=True)
    fit, rng, n = model.fit(2000, **QUIET), np.random.default_rng(0), 150_000
    location, logit, bias, log_factor = rng.normal([0, 0, 0, 0.1], [5, 1.5, 0.4, 0.3], (n, 4)).T[..., None]
    rate, cured = np.exp(-location) / model._baseline.form.unit, special.expit(logit)

    def net(t):
        return cured + (1 - cured) * np.exp(-rate * np.minimum(t, 26))

    def survival(name):
        t = ROWS[name].to_numpy().clip(max=1e3)
        return net(t) * np.exp(-np.exp(log_factor) * of_table(ROWS["age"].to_numpy(), t)[0]) * (t < 1e3)

    t, dies = ROWS["t"].to_numpy(), ROWS["e"].to_numpy() == 1
    hazard = rate * (1 - cured / net(t)) + np.exp(log_factor) * of_table(ROWS["age"].to_numpy(), t)[1]
    chances = survival("t") * hazard**dies if "Surv" in left else survival("left") - survival("right")
    start, stop = COUNTS["start"].to_numpy(), COUNTS["stop"].to_numpy()
    others = np.exp(log_factor) * (of_table(60, stop)[0] - of_table(60, start)[0])
    lives = (net(stop) / net(start)) ** np.exp(bias) * np.exp(-others)
    own = np.log(chances / survival("entry")).sum(axis=1)
    outside = stats.binom.logpmf(COUNTS["survived"], COUNTS["at_risk"], lives).sum(axis=1)
    names, values = ["log_bias", "log_multiplier"], np.hstack([bias, log_factor, cured, net(np.array([5, 40]))])
    ours = of_draws(
        *(fit.posterior[name] for name in names), fit.cure_fraction().draws, fit.net.survival(times=[5, 40]).draws
    )
    assert_agree(ours, of_weighted(values, own + outside))
    assert_differ(ours, of_weighted(values, own))


@pytest.mark.slow
def test_the_graph_and_the_gradient_are_those_of_the_likelihood():
    model = everything(hz.SplineCox, "Interval(left, right, entry=entry)", "strata(x)")
    for likelihood in (model._baseline._likelihood, everything(hz.SplineCox, right="tv(x, k=3)")._baseline._likelihood):
        point = np.random.default_rng(0).normal(0, 0.3, likelihood.size)
        steps = 1e-5 * np.eye(len(point))
        totals = likelihood.of_draws(np.vstack([point + steps, point - steps])) @ likelihood.rows.weights
        slopes = np.subtract(*np.split(totals, 2)) / 2e-5
        np.testing.assert_allclose(likelihood.value_and_gradient(point)[1], slopes, rtol=1e-5, atol=1e-6)
    own, likelihood = model.pymc_model, model._baseline._likelihood
    graph = own.compile_fn(
        own.replace_rvs_by_values([own.observedlogp + own.potentiallogp])[0],
        on_unused_input="ignore",
        mode="FAST_COMPILE",
        inputs=own.value_vars,
    )
    values = {
        name: np.full_like(value, 0.0 if name.endswith("log__") else 0.2) for name, value in own.initial_point().items()
    }
    assert graph(values) == pytest.approx(likelihood.value_and_gradient(np.full(likelihood.size, 0.2))[0], rel=1e-9)


@pytest.mark.study
@any_warning
def test_a_gamma_chain_with_all_the_parts_agrees_with_the_spline():
    chain, spline = (
        everything(make).fit(150, chains=1, tune=150, **QUIET) for make in (hz.GammaChainCox, hz.SplineCox)
    )
    for ask in (lambda fit: fit.survival({"x": [0, 1], "age": 60}, [5, 15, 40]), lambda fit: fit.net.survival(times=8)):
        ours, theirs = ask(chain).to_frame(), ask(spline).to_frame()
        assert (np.abs(ours["estimate"] - theirs["estimate"]) < theirs["sd"]).all()


@pytest.mark.slow
@any_warning
def test_a_gamma_chain_with_all_the_parts_is_sampled_and_has_the_log_likelihood_of_its_curves():
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # compiling would take far longer than these few draws
        chain = everything(hz.GammaChainCox).fit(4, chains=1, tune=4, **QUIET)
    assert np.ptp(chain.posterior["log_levels"].to_numpy()[..., 0]) > 0
    row = ROWS.iloc[[7]]
    when = {"newdata": row, "times": row["t"].item(), "given": row["entry"].item()}
    by_hand = np.log(chain.survival(**when).draws) + row["e"].item() * np.log(chain.hazard(**when).draws)
    np.testing.assert_allclose(chain.idata.log_likelihood["outcome"][..., 7], by_hand[..., 0, 0], rtol=1e-8)


@pytest.mark.slow
@any_warning
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("Surv(entry, t, e)", "tv(x, k=3) + s(age, k=4) + (1 | g)"),
        ("Interval(left, right, entry=entry)", "strata(x) + s(age, k=4) + (1 | g)"),
    ],
)
def test_the_graph_of_a_gamma_chain_with_all_the_parts_is_the_likelihood_of_its_curves(left, right):
    model = everything(
        hz.GammaChainCox, left, right, external=hz.Counts(COUNTS), coef_prior=compat.pymc().Normal.dist()
    )
    fit, own = model.sample_prior(3, random_seed=1), model.pymc_model
    terms = [compat.pymc().logp(own["outcome"], own.rvs_to_values[own["outcome"]]), own["outside_counts"]]
    graph = own.compile_fn(terms, inputs=own.free_RVs, on_unused_input="ignore", mode="FAST_COMPILE")
    found = [graph({one.name: fit.posterior[one.name][0, k].values for one in own.free_RVs}) for k in range(3)]

    def at(call, name):
        times, place = np.unique(ROWS[name].clip(1e-12, 1e3), return_inverse=True)
        return call(ROWS, times, given=0).draws.to_numpy()[0][:, ROWS.index, place]

    entered, died = at(fit.cumulative_hazard, "entry"), ROWS["e"].to_numpy() == 1
    if "Surv" in left:
        by_hand = entered - at(fit.cumulative_hazard, "t") + died * np.log(at(fit.hazard, "t"))
    else:
        before, after = (at(fit.cumulative_hazard, name) for name in ("left", "right"))
        by_hand = entered - before + died * np.log(-np.expm1(before - after))
    np.testing.assert_allclose([rows for rows, _ in found], by_hand, rtol=1e-6)
    curve = fit.survival({"x": 0, "age": 60}, [16, 22, 30]).draws.to_numpy()[0, :, 0]
    lives, died = curve[:, 1:] / curve[:, :-1], COUNTS["at_risk"] - COUNTS["survived"]
    outside = np.log(lives) @ COUNTS["survived"] + np.log1p(-lives) @ died
    np.testing.assert_allclose([counts for _, counts in found], outside, rtol=1e-6)


@any_warning
@pytest.mark.parametrize("make", [hz.SplineCox, hz.ParametricSurvival])
def test_every_answer_follows_from_the_net_survival(make):
    fit, grid = everything(make).fit(6, chains=1, tune=30, **QUIET), np.linspace(0, 200, 10_001)
    who, factor = {"x": [0, 1], "age": 58}, np.exp(fit.posterior["log_multiplier"].to_numpy()[0, :, :, None])
    net, curves = (one.survival(who, grid).draws.to_numpy()[0] for one in (fit.net, fit))
    np.testing.assert_allclose(curves, net * np.exp(-factor * of_table(58, grid)[0]), rtol=1e-9)
    np.testing.assert_allclose(net[..., -1], net[..., 1300])
    assert (net[..., -1] >= fit.cure_fraction(who).draws[0] - 1e-12).all()
    mean = fit.restricted_mean(np.inf, who, discount=0.03).draws[0]
    np.testing.assert_allclose(mean, integrate.trapezoid(curves * 1.03**-grid, grid), rtol=2e-3)
    np.testing.assert_allclose(fit.quantile(0.8, who).draws[0], grid[(curves > 0.2).sum(axis=-1)], atol=0.05)

    middles = (grid[1:] + grid[:-1]) / 2
    first, own = np.swapaxes(fit.net.hazard(who, middles).draws.to_numpy()[0], 0, 1)
    power = np.interp(middles, [3, 9], [1, 0])
    rise = 0.02 * np.cumsum((own**power * first ** (1 - power))[:, 150:], axis=-1)[:, [99, 849]]
    waned = fit.standardize({"x": [0, 1]}, over={"age": [58]}, waning=(3, 9)).survival([5, 20]).draws.to_numpy()[0]
    others = factor[:, 0] * (of_table(58, np.array([5, 20]))[0] - of_table(58, 3)[0])
    np.testing.assert_allclose(waned[:, 1], curves[:, 1, [150]] * np.exp(-rise - others), rtol=2e-3)
    np.testing.assert_allclose(waned[:, 0], curves[:, 0, [250, 1000]], rtol=1e-9)


@any_warning
@pytest.mark.slow
@pytest.mark.parametrize("entry", [one for one in ENTRIES if one.is_bayesian or one.name == "parametric"], ids=str)
def test_every_route_to_a_mean_discounts_or_refuses(entry):
    fit, grid = entry.fit(ROWS, draws=4), np.linspace(2, 12, 4001)
    if entry.name in ("CauseSpecificCox", "MultiStateCox"):
        with pytest.raises(hz.DataError, match="A discount or an infinite tau needs"):
            fit.restricted_mean(12, discount=0.1)
        return
    for who in ({"x": [0, 1]}, {"x": np.arange(300) % 2 if entry.kind == "groups" else np.linspace(0, 1, 300)}):
        who["g"], ends = 0, {"x": np.asarray(who["x"])[[0, -1]], "g": 0}
        later = integrate.trapezoid(fit.survival(ends, grid, given=2).values * 1.1**-grid, grid)
        found = fit.restricted_mean(12, who, given=2, discount=0.1).values
        np.testing.assert_allclose(found[[0, -1]], (1 - 1.1**-2) / np.log(1.1) + later, rtol=1e-3)
        mean = fit.standardize(over=who).restricted_mean(12, discount=0.1).values
        np.testing.assert_allclose(mean, fit.restricted_mean(12, who, discount=0.1).values.mean(), rtol=1e-6)


def test_pohar_perme_warns_of_a_table_in_the_wrong_unit_and_a_late_discount_says_where_it_starts():
    with pytest.warns(hz.AssumptionWarning, match="healthier"):
        hz.baselines.pohar_perme("Surv(years * 12, status) ~ 1", COLON, background=FOR_COLON)
    with pytest.warns(hz.AssumptionWarning, match="multiply a difference of means by 1.21"):
        hz.baselines.parametric("Surv(t, e) ~ 1", ROWS).restricted_mean(9, given=2, discount=0.1)


SPLIT = {"a": [0, 5], "b": [5, 8], "e": [0, 1], "age": [60, 65], "sex": "F", "id": 1}
DOOMED = {"start": [0], "stop": [3], "at_risk": [500], "survived": [150]}


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (COLON.assign(age=88), {"background": FOR_COLON}, "healthier than the population"),
        (
            COLON.assign(years=COLON["years"].clip(upper=2), status=COLON.eval("status * (years < 2)")),
            {"cure": True},
            "cannot tell cure",
        ),
        (COLON, {"background": FOR_COLON, "cured_after": 2}, "cannot fit all its evidence"),
        (
            COLON,
            {"external": hz.Counts(DOOMED | {"start": [10], "stop": [40], "at_risk": [5000], "survived": [4900]})},
            "cannot fit",
        ),
        (COLON, {"background": hz.Mortality(TABLE.eval("rate = rate / 9"), age=50, unit="years")}, "ends at age 70"),
        (COLON, {"background": hz.Mortality(US, age="age", sex="sex", year=1985, unit="days")}, "lasts 9.06 days"),
        (COLON, {"external": hz.Counts(DOOMED)}, "conflict with the study"),
        (COLON, {"external": hz.Counts(DOOMED, bias=0.05)}, "conflict with the study"),
        (COLON, {"external": hz.Counts(DOOMED | {"survived": [350]}), "cure": True, "background": None}, None),
    ],
)
@any_warning
def test_a_fit_warns_of_what_the_data_do_not_bear_out(rows, options, words):
    fit = hz.ParametricSurvival("Surv(years, status) ~ 1", rows, **options).fit(100, chains=1, **QUIET)
    said = [text for name, text in fit.warnings if name == "AssumptionWarning"]
    assert words in said[0] if words else not said


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hz.Mortality(US, age="age", unit="years"), "a keyword for each other column"),
        (lambda: hz.Mortality(TABLE.eval("rate = rate / 365"), age="age", unit="days"), "rate per day"),
        (lambda: hz.Mortality(TABLE.eval("rate = rate * 1e5"), age="age", unit="days"), "per 100,000"),
        (lambda: FOR_COLON.survival(COLON.eval("age = age * 365"), 1), "years, not days"),
        (lambda: FOR_COLON.survival(COLON.assign(sex=1), 1), "life table has no"),
        (
            lambda: hz.baselines.pohar_perme("Surv(a, b, e) ~ 1", SPLIT, background=FOR_COLON, id="id"),
            "differs between",
        ),
        (lambda: hz.baselines.parametric("Surv(t, e) ~ 1", ROWS).restricted_mean(9, discount=3.5), "such as 0.035"),
        (lambda: hz.Counts(COUNTS.assign(survived=99)), "from 0 to at_risk"),
        (lambda: hz.SplineCox("Surv(t, e) ~ g", ROWS, external=hz.Counts(COUNTS)), "whom they are of"),
        (lambda: hz.SplineCox("Surv(t, e) ~ x", ROWS, cured_after=3), "events after cured_after"),
        (lambda: hz.baselines.cox("Surv(t, e) ~ x", ROWS).restricted_mean(3, discount=0.1), "needs a Bayesian fit"),
        (lambda: hz.baselines.cox("Surv(t, e) ~ x", ROWS).standardize({"x": [0, 1]}, waning=(1, 2)), "SplineCox"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(hz.DataError, match=words):
        call()


@pytest.mark.parametrize(
    "entry",
    [one for one in ENTRIES if one.is_bayesian and not one.is_among("Spline* Parametric* GammaChainCox*")],
    ids=str,
)
def test_the_other_models_say_where_to_go(entry):
    with pytest.raises(hz.DataError, match="takes no cure=. Use hz.SplineCox"):
        entry.build(ROWS, cure=True)


@pytest.mark.slow
@any_warning
def test_the_command_fits_reports_and_writes_draws_by_cycle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(markup, "image", lambda figure, caption: caption)
    for name, table in {"rows": ROWS, "table": TABLE, "counts": COUNTS}.items():
        table.to_csv(f"{name}.csv", index=False)
    model = ["--model", "spline-cox", "--background", "table.csv", "--keys", "age=age, unit=years", "--cure", "~ x"]
    more = [
        "--external",
        "counts.csv",
        "--option",
        "tail=Tail(trend=1)",
        "--draws",
        "20",
        "--seed",
        "1",
        "--out",
        "out",
    ]
    assert cli.main(["fit", "rows.csv", "Surv(t, e) ~ x", *model, *more]) == 0
    page, fit = (tmp_path / "out/report.html").read_text(encoding="utf-8"), hz.load("out/fit.nc")
    assert page.index("all-cause survival") < page.index("Dashed: Kaplan-Meier") < page.index("Dashed: Pohar-Perme")
    assert page.index(">Survival at") < page.index("Dashed: Pohar-Perme") < page.index(">Net survival at")
    assert fit.tail == hz.Tail(trend=1)
    asked = ["--net", "--by", "x", "--waning", "2", "4", "--cycles", "0.5", "10", "--draws", "40", "--out", "draws.csv"]
    assert cli.main(["predict", "out", *asked]) == 0
    draws = fit.net.standardize({"x": [0, 1]}, waning=(2, 4)).survival(np.arange(11) / 2).draws.to_numpy()
    np.testing.assert_allclose(pd.read_csv("draws.csv").loc[:, "draw_1":], draws.reshape(80, -1)[::2].T)


@any_warning
def test_the_command_discounts_and_gives_the_cured_share(tmp_path, monkeypatch, capsys):
    """An exponential hazard with a cured share has its discounted mean in closed form."""
    monkeypatch.chdir(tmp_path)
    model = hz.ParametricSurvival("Surv(t, e) ~ 1", ROWS, distribution="exponential", cure="~ x")
    (fit := model.fit(20, chains=1, tune=30, **QUIET)).save("fit.nc")
    pd.DataFrame({"x": [0, 1]}).to_csv("arms.csv", index=False)

    def predicted(*options):
        assert cli.main(["predict", "fit.nc", *options, "--out", "out.csv", "--overwrite"]) == 0
        return pd.read_csv("out.csv")["estimate"]

    cured, force = fit.cure_fraction({"x": [0, 1]}).draws.to_numpy()[0], np.log(1.05)
    rate = fit.hazard({"x": [0, 1]}, 1e-9).draws.to_numpy()[0, :, :, 0] / (1 - cured)
    np.testing.assert_allclose(predicted("arms.csv", "--quantity", "cure-fraction"), cured.mean(axis=0), rtol=1e-5)
    for tau, who in ((12, ["arms.csv"]), (np.inf, ["--by", "x"])):
        means = -cured * np.expm1(-force * tau) / force - (1 - cured) * np.expm1(-(force + rate) * tau) / (force + rate)
        found = predicted(*who, "--quantity", "restricted-mean", "--tau", str(tau), "--discount", "0.05")
        np.testing.assert_allclose(found, means.mean(axis=0), rtol=1e-3)
    for options, words in (
        (["--discount", "0.05"], "--discount does not apply to a survival"),
        (["--quantity", "restricted-mean", "--tau", "9", "--discount", "5"], "such as 0.035"),
        (["--quantity", "cure-fraction", "--times", "3"], "--times does not apply to a cure-fraction"),
    ):
        assert cli.main(["predict", "fit.nc", "arms.csv", *options])
        assert words in capsys.readouterr().err
