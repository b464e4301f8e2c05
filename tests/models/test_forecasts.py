"""The rest of a running trial, against the closed forms of constant hazards."""

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from monte_carlo import Z

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.ExtrapolationWarning")]
FORMULA, N = "Surv(time, event) ~ arm", 4000
DESIGN = {"baseline": 0.4, "coefficients": {"arm": -0.5}, "accrual": 60, "random_seed": 1}
ROWS = hz.simulate({"arm": [0, 1] * 60}, **DESIGN, stop_after=40)
NOW, GOING = ROWS.eval("enrolled + time").max(), ROWS.query("event == 0")


def fitted(rows=ROWS, distribution="exponential", formula=FORMULA, **options):
    model = hz.ParametricSurvival(formula, rows, distribution=distribution, **options)
    return model.fit(N // 4, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def assert_counts(counts, chances):
    """Against independent events whose chances have the shape (draws, patients)."""
    counts = counts.draws.to_numpy().ravel() - 40
    within = (chances * (1 - chances)).sum(axis=1).mean()
    assert abs(counts.mean() - chances.sum(axis=1).mean()) < Z * np.sqrt(within / N)
    assert counts.var() == pytest.approx(within + chances.sum(axis=1).var(), rel=Z * np.sqrt(2 / N))


def rates(fit, rows):
    return fit.hazard(rows, 1).draws.to_numpy().reshape(N, -1)


def test_a_cut_trial_is_the_start_of_the_whole_one():
    whole = hz.simulate({"arm": [0, 1] * 60}, **DESIGN)
    assert pytest.approx(np.sort(whole.eval("enrolled + time"))[39]) == NOW
    np.testing.assert_allclose(ROWS["time"], np.minimum(whole["time"], NOW - whole["enrolled"])[lambda t: t > 0])
    assert ROWS["event"].sum() == 40


def test_each_patient_goes_on_from_their_own_time():
    rows = hz.simulate({"arm": [0, 1] * 60}, **DESIGN | {"baseline": lambda t: 0.9 * t**2}, stop_after=40)
    fit, going = fitted(rows, "weibull"), rows.query("event == 0")
    survival = [
        fit.survival({"arm": arm}, [t, t + 0.3]).draws.to_numpy().reshape(N, 2)
        for arm, t in going[["arm", "time"]].to_numpy()
    ]
    later = rows.eval("enrolled + time").max() + 0.3
    assert_counts(fit.forecast("enrolled", replications=N).events(later), 1 - np.divide(*np.array(survival).T[::-1]))


def test_dropping_out_and_new_patients(fit):
    new = pd.DataFrame({"arm": [0, 1, 1] * 10, "enrolled": NOW + np.linspace(0, 1.5, 30)})
    hazard, spans = rates(fit, pd.concat([GOING, new])), np.append(np.ones(len(GOING)), NOW + 1 - new["enrolled"])
    chances = hazard / (hazard + 0.5) * -np.expm1(-(hazard + 0.5) * spans.clip(0))
    assert_counts(fit.forecast("enrolled", accrual=new, dropout=0.5, replications=N).events(NOW + 1), chances)


def test_patients_who_arrive_at_a_rate(fit):
    counts = fit.forecast("enrolled", accrual=(30, 100), ongoing=[0] * len(ROWS), dropout=0, replications=N)
    hazard, counts = rates(fit, ROWS), counts.events(NOW + 1).draws.to_numpy().ravel() - 40
    expected = 30 * (1 + np.expm1(-hazard) / hazard).mean()
    assert abs(counts.mean() - expected) < Z * counts.std() / np.sqrt(N)


def test_the_rate_of_dropping_out_is_learnt():
    rows = hz.simulate({"arm": [0, 1] * 300}, **DESIGN | {"accrual": 300}, censoring=0.2, stop_after=150)
    fit, now = fitted(rows), rows.eval("enrolled + time").max()
    rate = len(rows.query("event == 0 and enrolled + time < @now - 1e-3")) / rows["time"].sum()
    learnt, stated, none = (
        fit.forecast("enrolled", dropout=one).events(now + 2).to_frame().iloc[0] for one in (None, rate, 0)
    )
    reach = Z * learnt["sd"] * np.sqrt(2 / 1000)
    assert abs(learnt["estimate"] - stated["estimate"]) < reach < none["estimate"] - learnt["estimate"]


def test_times_counts_and_final_tables_agree(fit):
    rest = fit.forecast("enrolled", accrual=(30, 20), dropout=0.05, replications=100)
    times = rest.time_of([30, 70]).draws.to_numpy()[0]
    np.testing.assert_allclose(times[:, 0], np.sort(ROWS.query("event == 1").eval("enrolled + time"))[29])
    np.testing.assert_array_equal(times[:, 1] <= NOW + 1.2, rest.events(NOW + 1.2).draws.to_numpy().ravel() >= 70)
    final = rest.table(7, events=70)
    assert (final["event"].sum(), final.eval("enrolled + time").max()) == (70, pytest.approx(times[7, 1]))
    np.testing.assert_allclose(rest.table(7, time=NOW + 1e-9)[list(ROWS)], ROWS, atol=1e-8)
    chance = rest.probability(lambda table: table["event"].sum() >= 70, time=NOW + 1.2)
    assert float(chance) == pytest.approx(np.mean(times[:, 1] <= NOW + 1.2))


def test_dates_weights_spells_and_saving_change_nothing(fit, tmp_path):
    def counts(one, entry="enrolled", when=NOW + 1, **options):
        return one.forecast(entry, replications=500, **options).events(when).draws.to_numpy()

    start, year = pd.Timestamp("2020-01-01"), pd.Timedelta(days=365.25)
    dated = counts(fit, start + ROWS["enrolled"] * year, start + (NOW + 1) * year, unit="years")
    np.testing.assert_array_equal(dated, counts(fit))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(counts(hz.load(tmp_path / "fit.nc"), data=ROWS), counts(fit))
    twice = fitted(pd.concat([ROWS, ROWS], ignore_index=True))
    np.testing.assert_array_equal(counts(fitted(ROWS.assign(n=2), weights="n")), counts(twice))
    rows = ROWS.assign(id=ROWS.index, start=0.0)
    halves = pd.concat([rows.eval("time = time / 2").assign(event=0), rows.eval("start = time / 2")], ignore_index=True)
    spells, plain = counts(fitted(halves, formula="Surv(start, time, event) ~ arm", id="id")), counts(fit)
    assert abs(spells.mean() - plain.mean()) < Z * plain.std() * np.sqrt(2 / 500)


def test_historical_subjects_are_not_followed():
    past = hz.simulate({"arm": [0] * 100}, baseline=0.4, follow_up=1, random_seed=2)
    fit = fitted(borrow=hz.CommensuratePrior(past))
    assert_counts(fit.forecast("enrolled", replications=N).events(NOW + 1), -np.expm1(-rates(fit, GOING)))


def test_warnings_and_refusals(fit):
    with pytest.warns(hz.AssumptionWarning, match="ongoing="):
        fit.forecast("enrolled", now=NOW + 0.1)
    with pytest.warns(hz.NotReachedWarning, match="never reach"):
        fit.forecast("enrolled", dropout=1).time_of(100)
    with pytest.warns(hz.ExtrapolationWarning, match="new events come later"):
        fit.forecast("enrolled").events(NOW + 6)
    steps = hz.PartialLikelihoodCox(FORMULA, ROWS).fit(500, random_seed=1, progressbar=False)
    for call, words in [
        (lambda: fit.forecast("enrolled", now=NOW - 0.1), "seen after now"),
        (lambda: fit.forecast("enrolled", accrual=5), r"\(rate, number\)"),
        (lambda: fit.forecast("enrolled").probability(len, events=50), "True or False"),
        (lambda: fit.forecast("enrolled").table(events=500), "cannot have 500 events"),
        (lambda: steps.forecast("enrolled"), "cannot forecast"),
    ]:
        with pytest.raises(hz.DataError, match=words):
            call()


def test_patients_who_may_be_missing_from_the_forecast_are_warned_of(fit):
    early = ROWS.assign(time=ROWS["time"] * np.where(ROWS.index.isin(GOING.index[::5]), 0.995, 1))
    with pytest.warns(hz.AssumptionWarning, match="shortly before now"):
        fitted(early).forecast("enrolled", replications=10)
    with pytest.warns(hz.MissingDataWarning):
        partial = fitted(ROWS.assign(arm=ROWS["arm"].mask(ROWS.index == 3)), missing="drop")
    with pytest.warns(hz.AssumptionWarning, match="lacks those patients"):
        partial.forecast("enrolled", replications=10)
    with pytest.warns(hz.NotReachedWarning, match="never reach"):
        fit.forecast("enrolled", dropout=1, replications=10).probability(lambda table: True, events=100)


def test_a_fixed_follow_up_ends_each_patients_risk_and_is_no_dropping_out():
    rows = hz.simulate({"arm": [0, 1] * 150}, **DESIGN, follow_up=1, stop_after=40)
    fit, going = fitted(rows), rows.query("event == 0 and time < 1")
    with pytest.warns(hz.AssumptionWarning, match="follow_up="):
        fit.forecast("enrolled", replications=10)
    counts = fit.forecast("enrolled", follow_up=1, replications=N).events(rows["enrolled"].max() + 2)
    assert_counts(counts, -np.expm1(-rates(fit, going) * (1 - going["time"].to_numpy())))
