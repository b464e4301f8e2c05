"""Historical subjects: their weight in the likelihood, the drift, and that they are none of the study's subjects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from crossing import Form, simulated
from scipy import special, stats

import hazardry as hz
from catalogue import ENTRIES, ordinary
from expected_warnings import warns_exactly
from monte_carlo import Z, assert_agree, assert_differ, exact, of_draws

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
FORMULA, UNSHRUNK = "Surv(time, event) ~ arm", "unshrunk drift (log hazard ratio)"
SHORT = {"draws": 100, "chains": 1, "tune": 100, "random_seed": 1, "progressbar": False}
LONG = {"draws": 2000, "chains": 2, "random_seed": 1, "progressbar": False}


def trial(n=120, seed=1):
    arms = {"arm": np.arange(n) % 2}
    return hz.simulate(arms, baseline=0.3, coefficients={"arm": -0.4}, follow_up=3, random_seed=seed)


def history(n=200, baseline=0.3, seed=2):
    return hz.simulate({"arm": [0] * n}, baseline=baseline, follow_up=3, random_seed=seed)


def breslow(rows, borrow, formula=FORMULA, **options):
    return hz.PartialLikelihoodCox(formula, rows, ties="breslow", borrow=borrow, **options)


def on_a_grid(own, past, power, drifts):
    """Breslow's log likelihood with the default prior, over the effects and some drifts."""
    both = pd.concat([own.assign(w=1.0, h=0), past.assign(w=power, h=1)]).sort_values("time", ascending=False)
    effects, w, events = np.linspace(-1.8, 1.0, 141), both["w"].to_numpy(), both.eval("w * event").to_numpy()
    eta = effects[:, None, None] * both["arm"].to_numpy() + drifts[:, None] * both["h"].to_numpy()
    return effects, (eta - np.log(np.cumsum(w * np.exp(eta), axis=-1))) @ events - (effects[:, None] / 5) ** 2 / 2


def moments(log_density, *axes):
    weights, grids = special.softmax(log_density), np.meshgrid(*axes, indexing="ij")
    means = [np.sum(weights * grid) for grid in grids]
    return exact(means, [np.sum(weights * (grid - mean) ** 2) for grid, mean in zip(grids, means, strict=True)])


@pytest.mark.parametrize(
    ("power", "effect", "error"), [(0, -0.4036, 0.1251), (0.25, -0.4071, 0.1150), (1, -0.4322, 0.1082)]
)
def test_rotterdam_for_gbsg_agrees_with_weighted_coxph(power, effect, error):
    past = hz.datasets.rotterdam().query("nodes > 0 and hormon == 0")
    past = past.assign(
        rfstime=past["rtime"].where(past["recur"] == 1, past["dtime"]), status=past.eval("recur | death")
    )
    formula = "Surv(rfstime, status) ~ hormon + log(nodes)"
    fit = breslow(hz.datasets.gbsg(), hz.PowerPrior(past, power), formula).fit(**LONG | {"draws": 1000})
    row = fit.summary().loc["hormon"]
    assert abs(row["estimate"] - effect) < error / 6
    assert row["sd"] == pytest.approx(error, rel=Z / np.sqrt(2 * row["ess_bulk"]))
    if power:
        table = fit.borrowing()
        assert table.loc[UNSHRUNK, ["estimate", "sd"]].tolist() == pytest.approx([0.069, 0.079], abs=0.01)
        assert table.loc["events borrowed", "estimate"] == power * past["status"].sum()
        assert table.loc["hormon, without borrowing", "estimate"] == pytest.approx(-0.4036, abs=0.025)


def test_a_fractional_power_against_quadrature():
    own, past = trial(), history(baseline=0.45)
    drawn = of_draws(breslow(own, hz.PowerPrior(past, 0.3)).fit(**LONG).posterior["coef"])
    for power, check in ((0.3, assert_agree), (0.5, assert_differ)):
        effects, heights = on_a_grid(own, past, power, np.zeros(1))
        check(drawn, moments(heights[:, 0], effects))


@pytest.mark.parametrize("baseline", [0.3, 0.45, 1.0])
def test_the_drift_against_quadrature(baseline):
    """With the middle hazard the drift has two modes."""
    own, past, drifts = trial(), history(baseline=baseline), np.linspace(-1, 2.2, 321)
    fit = breslow(own, hz.CommensuratePrior(past)).fit(**LONG)
    drawn = of_draws(fit.posterior["coef"], fit.coefficients().sel(term="historical drift").draws)
    effects, heights = on_a_grid(own, past, 1.0, drifts)
    narrow, wide = stats.norm.logpdf(drifts, 0, [[0.05], [1.0]])
    assert_agree(drawn, moments(heights + np.logaddexp(narrow, wide), effects, drifts))
    assert_differ(drawn, moments(heights + (narrow if baseline > 0.3 else wide), effects, drifts))


@pytest.mark.parametrize("make", [breslow, hz.GammaChainCox, hz.SplineCox, hz.ParametricSurvival])
def test_half_of_two_copies_is_one(make):
    def fit(borrow):
        return (make(trial(), borrow) if make is breslow else make(FORMULA, trial(), borrow=borrow)).fit(**SHORT)

    once, twice = fit(hz.PowerPrior(history(), 1)), fit(hz.PowerPrior(pd.concat([history()] * 2), 0.5))
    np.testing.assert_allclose(twice.posterior["coef"], once.posterior["coef"], atol=1e-6)
    np.testing.assert_allclose(twice.survival(times=2).values, once.survival(times=2).values, atol=1e-6)


def test_a_fractional_power_in_an_exponential_model_has_the_closed_form():
    own, past = trial(), history(baseline=0.6)
    borrow = hz.PowerPrior(past, 0.25)
    fit = hz.ParametricSurvival("Surv(time, event) ~ 1", own, distribution="exponential", borrow=borrow).fit(**LONG)
    events, exposure = (own[name].sum() + 0.25 * past[name].sum() for name in ("event", "time"))
    row = fit.hazard(times=1).to_frame().iloc[0]
    assert abs(row["estimate"] - events / exposure) < row["sd"] / 6
    assert row["sd"] == pytest.approx(np.sqrt(events) / exposure, rel=0.08)


COX_TYPE = [
    one for one in ENTRIES if one.is_bayesian and one.kind == "cox" and not one.is_among("*Double* *CompetingRisks*")
]


@pytest.mark.parametrize("entry", COX_TYPE, ids=str)
def test_every_cox_type_model_borrows_agreeing_rows_and_lets_go_of_others(entry, tmp_path):
    rows = ordinary(120).assign(id=np.arange(120), n=lambda table: 1 + (table["id"] % 5 == 0))
    agreeing = rows.query("x == 0").assign(n=3)
    faster = agreeing.assign(**{name: agreeing[name] / 5 for name in ("t", "left", "right")})
    fits = [entry.fit(rows, id="id", weights="n", borrow=hz.CommensuratePrior(past)) for past in (agreeing, faster)]
    near, far = (fit.borrowing() for fit in fits)
    n_events = agreeing["n"] @ agreeing["e"]
    assert near.loc["events borrowed", "estimate"] > 0.3 * n_events > 5 * far.loc["events borrowed", "estimate"]
    assert ["conflict" in str(fit.warnings) for fit in fits] == [False, True]
    assert fits[0].data.counts == (144, rows["n"] @ rows["e"])
    assert "144 fitted subjects" in fits[0].standardize().describe()

    fits[0].save(tmp_path / "fit.nc")
    copy = pickle.loads(pickle.dumps(hz.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(copy.borrowing(), near)
    np.testing.assert_array_equal(copy.survival({"x": 1}, 5).values, fits[0].survival({"x": 1}, 5).values)


@pytest.mark.parametrize("center", [None, True])
def test_historical_subjects_are_in_no_average_score_or_count(center, tmp_path):
    own = trial().assign(z=np.arange(120) % 3)
    fit = hz.GammaChainCox(
        f"{FORMULA} + z", own, center=center, borrow=hz.CommensuratePrior(history().assign(z=4))
    ).fit(**SHORT)
    each = fit.survival(own, 2).values
    assert fit.standardize().survival(2).values.item() == pytest.approx(each.mean(), abs=1e-6)
    assert fit.survival(times=2).values == pytest.approx(fit.survival({"arm": 0.5, "z": 1}, 2).values)
    pd.testing.assert_frame_equal(fit.score(times=2), fit.score(own, times=2))
    assert fit.calibration(None, 2, groups=1)["n"].item() == 120
    assert fit.to_arviz(2).log_likelihood["outcome"].shape[-1] == 120
    shown = fit.borrowing().filter(regex="survival.*with borrowing", axis=0)["estimate"]
    times = [float(label.split()[2].rstrip(",")) for label in shown.index]
    np.testing.assert_allclose(shown, fit.survival(own, times).values.mean(axis=0), atol=1e-6)

    hz.report(fit, tmp_path / "page.html", by="arm")
    page, controls = (tmp_path / "page.html").read_text(encoding="utf-8"), own.query("arm == 0")
    assert f"120 rows with {own['event'].sum()} events" in page
    assert f""">60</td><td class="number">{controls["event"].sum()}</td>""" in page
    assert "events borrowed" in page


def test_subjects_start_in_the_states_of_the_study():
    rows = ordinary().assign(state=["well", "well", "ill"] * 20, to=lambda t: np.where(t["e"], "dead", "none"))
    formula, past = 'Transition(0, t, state, to, censored="none") ~ x', rows.assign(state="ill")
    fit = hz.MultiStateCox(formula, rows, borrow=hz.CommensuratePrior(past)).fit(**SHORT)
    assert fit.state_probabilities(times=0.01).sel(state="ill").values.item() == pytest.approx(1 / 3, abs=0.04)
    late = rows.assign(entry=2.5, t=rows["t"] + 3)
    with pytest.raises(hz.DataError, match="nobody in the study is at risk"):
        hz.CauseSpecificCox("Competing(entry, t, cause) ~ x", late, borrow=hz.CommensuratePrior(rows))


@pytest.mark.parametrize("form", ["reset", "recurrences", "visits"])
def test_event_histories_borrow_at_the_power_1_as_if_the_tables_were_joined(form):
    """The two sources number their subjects alike, and are still kept apart."""
    visits = [(i, k, "well" if k <= i % 5 else "ill", i % 2) for i in range(60) for k in range(min(i % 5 + 2, 4))]
    formula, rows, options = {
        "reset": (
            'Transition(entry, t, state, to, censored="none") ~ x',
            simulated(Form(), 80, True),
            {"clock": "reset"},
        ),
        "recurrences": (
            "Recurrent(start, stop, status == 1, terminal=status > 1) ~ x",
            hz.datasets.bladder1().query("stop > start").eval("x = treatment == 'thiotepa'"),
            {},
        ),
        "visits": (
            'Panel(t, state, id=id, transitions=["well -> ill"]) ~ x',
            pd.DataFrame(visits, columns=["id", "t", "state", "x"]),
            {"baseline": "exponential"},
        ),
    }[form]
    options, past = options | ({} if form == "visits" else {"id": "id"}), rows.query("id % 3 > 0")
    joined = pd.concat([rows, past.eval("id = id + 1000")], ignore_index=True)
    models = [
        hz.MultiStateCox(formula, rows, borrow=hz.PowerPrior(past, 1), **options),
        hz.MultiStateCox(formula, joined, **options),
    ]
    fits = [model.fit(**LONG | {"draws": 300}) for model in models]
    assert_agree(*(of_draws(fit.posterior["coef"]) for fit in fits))
    assert fits[0].data.subjects.size == rows["id"].nunique()


def test_a_conflict_in_shape_alone_warns():
    """The historical hazard starts lower and ends higher, so there is little drift."""
    own = trial(400)
    with warns_exactly([]):
        hz.BetaProcessCox(FORMULA, own, borrow=hz.CommensuratePrior(history(800))).fit(**LONG | {"draws": 500})
    past = history(800, stats.weibull_min(2.5, scale=2.9))
    fit = hz.BetaProcessCox(FORMULA, own, borrow=hz.CommensuratePrior(past)).fit(**LONG | {"draws": 500})
    drift = fit.borrowing().loc[UNSHRUNK]
    assert abs(drift["estimate"]) < 2.5 * drift["sd"]
    assert "they move 'survival at" in dict(fit.warnings)["PriorWarning"]


def test_a_study_with_one_arm_is_compared_with_its_history():
    own, past = trial().query("arm == 1"), history()
    fit = breslow(own, hz.PowerPrior(past, 1)).fit(**LONG)
    effects, heights = on_a_grid(own, past, 1.0, np.zeros(1))
    assert_agree(of_draws(fit.posterior["coef"]), moments(heights[:, 0], effects))
    assert not fit.borrowing().index.str.contains("without").any()


@pytest.mark.parametrize("borrow", [hz.PowerPrior(history(), 0.3), hz.CommensuratePrior(history())], ids=repr)
def test_the_pymc_model_has_the_density_that_is_sampled(borrow):
    model, is_fixed = breslow(trial(), borrow).pymc_model, isinstance(borrow, hz.PowerPrior)
    drifts = np.zeros(2) if is_fixed else np.array([0.02, 0.4])
    effects, heights = on_a_grid(trial(), history(), 0.3 if is_fixed else 1.0, drifts)
    heights = heights + np.logaddexp(*stats.norm.logpdf(drifts, 0, [[0.05], [1.0]]))
    logp, others = model.compile_logp(mode="FAST_COMPILE"), set(model.initial_point()) - {"coef"}
    found = [logp({"coef": effects[[40 * (1 + k)]]} | dict.fromkeys(others, drifts[[k]])) for k in range(2)]
    assert found[1] - found[0] == pytest.approx(heights[80, 1] - heights[40, 0])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda d: hz.BetaProcessCox(FORMULA, d, borrow=hz.PowerPrior(d)), "cannot count a part of a subject"),
        (lambda d: hz.PartialLikelihoodCox(FORMULA, d, borrow=hz.PowerPrior(d)), 'ties="efron"'),
        (lambda d: hz.GammaChainAalen(FORMULA, d, borrow=hz.PowerPrior(d)), "a Cox-type model"),
        (lambda d: hz.SplineCox(FORMULA, d, borrow=d), "borrow must be a hz.PowerPrior"),
        (lambda d: hz.SplineCox(FORMULA, d, borrow=hz.PowerPrior(d.drop(columns="arm"))), "historical table"),
        (lambda d: hz.SplineCox(FORMULA, d, borrow=hz.PowerPrior(d.astype({"arm": str}))), "of one type"),
        (lambda d: hz.PowerPrior(d, 1.5), "from 0 to 1"),
        (lambda d: hz.CommensuratePrior(d[:0]), "no rows"),
        (lambda d: breslow(d, None).fit(**SHORT).borrowing(), "borrowed nothing"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(hz.DataError, match=words):
        build(trial())


@pytest.mark.parametrize(("distribution", "scale", "drift"), [("weibull", "hazard", 1), ("lognormal", "time", -1 / 4)])
def test_a_power_of_time_changes_nothing_that_is_borrowed(distribution, scale, drift):
    def table(power):
        own, past = (rows.eval(f"time = time ** {power}") for rows in (trial(), history(baseline=0.45)))
        model = hz.ParametricSurvival(FORMULA, own, distribution=distribution, borrow=hz.CommensuratePrior(past))
        return model.fit(**SHORT | {"draws": 1000}).borrowing()

    plain, steep, name = table(1), table(1 / 4), f"unshrunk drift (log {scale} ratio)"
    assert steep.loc[name, "estimate"] == pytest.approx(abs(drift) * plain.loc[name, "estimate"], rel=0.15)
    assert steep.loc[name, "estimate"] * drift > 0
    gap = steep.loc["events borrowed", "estimate"] - plain.loc["events borrowed", "estimate"]
    assert abs(gap) < Z * plain.loc["events borrowed", "sd"] / 10


@pytest.mark.parametrize(("terms", "label"), [("", "control"), (" + (1 | study)", "placebo")])
def test_events_that_a_term_absorbs_are_not_counted_as_borrowed(terms, label):
    own, past = trial().assign(arm=["placebo", "drug"] * 60, study=0), history().assign(arm=label, study=[1, 2] * 100)
    fit = breslow(own, hz.PowerPrior(past, 1), FORMULA + terms).fit(**SHORT)
    assert ("Only historical rows have 'arm = control'" in str(fit.warnings)) == (label == "control")
    with pytest.warns(hz.RangeWarning) as caught:
        assert "events borrowed" not in fit.borrowing().index
    assert len(caught) == 1 + bool(terms)


def test_with_causes_the_study_must_be_at_risk_at_the_first_historical_event():
    rows, formula = (
        hz.datasets.melanoma().assign(entry=0.0),
        'Competing(entry, years, status, censored="alive") ~ ulcer',
    )
    assert hz.CauseSpecificCox(formula, rows, borrow=hz.CommensuratePrior(rows)).data.terms == ["ulcer"]
    with pytest.raises(hz.DataError, match="first historical event"):
        hz.CauseSpecificCox(formula, rows.query("years > 2").assign(entry=2.0), borrow=hz.CommensuratePrior(rows))
