"""A reset clock, shared baselines, recurrences and visits, against closed forms, brute force and simulation."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg

import hazardry as hz
from hazardry.core import compat
from hazardry.core.states.renewal import Renewal
from monte_carlo import Z, assert_agree, assert_differ, of_draws, of_weighted

sys.path.insert(0, str(Path(__file__).parents[2] / "case_studies"))
from checks.histories import at_visits, shares, state_at, walk

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
GRID, MOVES = np.linspace(0, 8, 1601), [(0, 1), (0, 2), (1, 0), (1, 2)]
NAMES = [f"{a} -> {b}" for a, b in MOVES]
LEVELS = np.array([0.4 * GRID, 0.03 * GRID**1.5, 0.8 * GRID**2, 0.4 * GRID**0.5])
STATES, COUNTS = (
    "Transition(start, stop, state, to, censored=[-1])",
    "Recurrent(start, stop, to == 0, terminal=to == 1)",
)
PANEL = "Panel(time, state, id=id, exact=2)"
SHORT = {"draws": 100, "chains": 1, "tune": 100, "random_seed": 1, "progressbar": False}


def spells(n, reset=True, levels=LEVELS, seed=0):
    rng, x = np.random.default_rng(seed), np.arange(n) % 2
    return walk(rng, MOVES, GRID, levels, np.exp(np.outer(x, [0.5, 0, 0, 0.3])), rng.uniform(3, 7, n), reset).eval(
        "x = id % 2"
    )


def recurrences(n, spread=0.9):
    rng, x = np.random.default_rng(0), np.arange(n) % 2
    risks = np.column_stack([np.exp(0.4 * x + spread * rng.normal(size=n)), np.ones(n)])
    return walk(rng, [(0, 0), (0, 1)], GRID, np.array([0.7 * GRID, 0.15 * GRID]), risks, rng.uniform(3, 7, n)).eval(
        "x = id % 2"
    )


def visits(n):
    rows = spells(n, False, np.outer([0.4, 0.1, 0.3, 0.3], GRID))
    return at_visits(rows, partial(np.random.default_rng(1).uniform, 0.5, 1.5), dead=2).eval("x = id % 2")


def generator(rates, moves=MOVES):
    matrix = np.zeros((3, 3))
    matrix[tuple(np.transpose(moves))] = rates
    return matrix - np.diag(matrix.sum(axis=1))


# A reset clock.


@given(
    st.lists(st.floats(-3, 2.5), min_size=4, max_size=4),
    st.floats(0.01, 6),
    st.sampled_from(["value", "area", "slope"]),
)
def test_with_constant_rates_the_renewal_equation_is_the_matrix_exponential(log_rates, time, measure):
    rates, moves = np.exp(log_rates), np.array(MOVES)
    matrix, out = generator(rates), np.bincount(moves[:, 0], rates)[moves[:, 0], None]
    (renewal,) = Renewal.each(moves, 3, 1.0, 0.0, np.array([time]), measure)

    def ended(times):
        return rates[:, None] / out * -np.expm1(-out * times.clip(0))

    own = ended(renewal.first_nodes) * (moves[:, :1] == 0)
    first = np.vstack([1 - own.sum(axis=0), 0 * own[:2], own])
    exact = {
        "value": lambda: linalg.expm(matrix * time)[0],
        "slope": lambda: linalg.expm(matrix * time)[0] @ matrix,
        "area": lambda: integrate.quad_vec(lambda t: linalg.expm(matrix * t)[0], 0, time)[0],
    }[measure]()
    scale = {"value": 1, "area": time, "slope": 5 * rates.max()}[measure]
    np.testing.assert_allclose(
        renewal.solve(first[None], ended(renewal.later_nodes)[None]).ravel(), exact, atol=2e-3 * scale
    )


@pytest.mark.parametrize("make", [hz.baselines.cox, partial(hz.MultiStateCox, baseline="gamma-chain")])
def test_a_reset_clock_predicts_what_is_simulated(make):
    fit = make(f"{STATES} ~ x", spells(1200), id="id", clock="reset")
    fit = fit.fit(**SHORT) if hasattr(fit, "fit") else fit
    n = 60_000
    many = walk(np.random.default_rng(1), MOVES, GRID, LEVELS, np.ones((n, 4)), np.full(n, 4.5), True)
    at_2 = state_at(many, np.arange(n), np.full(n, 2.0))
    fell_ill = many.query("state == 1 and 1.45 < start < 1.55 and stop > 2")["id"]
    ever = many.query("to == 1 and stop <= 4")["id"].nunique() / n
    spent = (many["stop"].clip(upper=4) - many["start"].clip(upper=4)).groupby(many["state"]).sum() / n
    pairs = [
        (fit.state_probabilities({"x": 0}, [1, 4]), shares(many, [1, 4], 3), n),
        (fit.state_probabilities({"x": 0}, 4, given=2), shares(many[at_2[many["id"]] < 2], [4], 3), n / 2),
        (
            fit.state_probabilities({"x": 0}, 2.5, given=2, from_state=1, entered=1.5),
            shares(many[many["id"].isin(fell_ill)], [2.5], 3),
            len(fell_ill),
        ),
        (fit.ever_in_state({"x": 0}, 4).sel(state=1), ever, n),
        (fit.time_in_state(4, {"x": 0}), [*spent, 4 - spent.sum()], n / 16),
    ]
    for ours, truth, size in pairs:
        table = ours.to_frame()
        assert (np.abs(table["estimate"] - np.ravel(truth)) < Z * np.sqrt(table["sd"] ** 2 + 0.25 / size)).all(), ours
    median = fit.quantile(0.3, {"x": 0}).values.item()
    assert fit.survival({"x": 0}, median).values.item() == pytest.approx(0.7, abs=0.01)


def test_the_errors_of_a_reset_clock_are_each_subject_s_influence():
    rows = spells(40).assign(w=1.0)

    def answers(table):
        fit = hz.baselines.cox(
            f"{STATES} ~ x", table, id="id", clock="reset", sampling_weights="w", ties="breslow", heavy_ties="hazards"
        )
        asked = [
            fit.state_probabilities({"x": 1}, [0.7, 3]),
            fit.time_in_state(3, {"x": 1}, given=1),
            fit.survival({"x": 1}, 3, given=1.2, from_state=1, entered=1),
        ]
        return pd.concat([one.to_frame() for one in asked])

    whole = answers(rows)
    moved = [answers(rows.assign(w=1 + 1e-5 * (rows["id"] == k)))["estimate"] for k in range(40)]
    np.testing.assert_allclose(
        whole["sd"], np.linalg.norm(np.array(moved) - whole["estimate"].to_numpy(), axis=0) / 1e-5, rtol=1e-3
    )


def test_constant_rates_do_not_mind_the_clock():
    rows = spells(200, False, np.outer([0.4, 0.1, 0.3, 0.3], GRID))
    model = partial(hz.MultiStateCox, f"{STATES} ~ 1", rows, id="id", baseline="exponential")
    reset, plain = (model(clock=clock).fit(**SHORT | {"draws": 400}) for clock in ("reset", "forward"))
    for ask in (lambda fit: fit.hazard(times=[1, 3]), lambda fit: fit.restricted_mean(4, given=1)):
        assert_agree(of_draws(ask(reset).draws), of_draws(ask(plain).draws))


def test_a_markov_fit_warns_if_the_time_of_entering_matters():
    for make in (hz.baselines.cox, lambda *given, **options: hz.MultiStateCox(*given, **options).fit(**SHORT)):
        with pytest.warns(hz.AssumptionWarning, match="time of entering a state"):
            make(f"{STATES} ~ x", spells(300), id="id")
    curves = hz.baselines.aalen_johansen(f"{STATES} ~ 1", spells(300), id="id")
    curves.state_probabilities(times=3)
    with pytest.warns(hz.AssumptionWarning, match="time of entering a state"):
        curves.state_probabilities(times=3, given=2, from_state=1)


@pytest.mark.filterwarnings("ignore::hazardry.AssumptionWarning")
def test_the_markov_test_has_its_level():
    levels = np.array([0.4 * GRID, 0.03 * GRID**1.5, 0.2 * GRID**2, 0.4 * GRID**0.5])
    tables = [
        hz.baselines.cox(f"{STATES} ~ x", spells(100, False, levels, seed), id="id").test_markov() for seed in range(60)
    ]
    assert abs(np.mean([table.loc["GLOBAL", "statistic"] for table in tables]) - 4) < Z * (8 / 60) ** 0.5
    assert all(table.loc["GLOBAL", "df"] == 4 for table in tables)


def test_what_a_reset_clock_cannot_know_is_refused():
    rows = spells(60)
    fit = hz.baselines.cox(f"{STATES} ~ x", rows, id="id", clock="reset")
    for call, words in [
        (lambda: hz.baselines.cox(f"{STATES} ~ x", rows, clock="reset"), "needs id="),
        (
            lambda: hz.baselines.cox(f"{STATES} ~ x", rows[rows["start"] + rows["id"] % 2 > 0], id="id", clock="reset"),
            "when each state was entered",
        ),
        (lambda: fit.survival({"x": 0}, 3, given=1, from_state=1), "entered="),
        (lambda: fit.survival({"x": 0}, 3, given=1, from_state=1, entered=2), "entered="),
        (lambda: fit.standardize().survival(3, given=1, from_state=1), "entered="),
        (
            lambda: fit.survival({"id": 1, "start": [0, 1], "stop": [1, 2], "x": [0, 1]}, 2, subject="id"),
            "no covariate path",
        ),
    ]:
        with pytest.raises(hz.DataError, match=words):
            call()


# Shared baselines, and the order of states.


@pytest.mark.parametrize("baseline", ["beta-process", "gamma-chain", "spline"])
def test_a_shared_baseline_agrees_with_its_classical_twin_wherever_zero_is(baseline):
    rows = spells(400, False, np.outer([0.4, 0.1, 0.3, 0.3], GRID**1.3)).eval("year = 2000 + x")
    options = {"id": "id", "shared_baseline": [["0 -> 2", "1 -> 2"]]}
    twin = hz.baselines.cox(f"{STATES} ~ year", rows, **options)
    fit = hz.MultiStateCox(f"{STATES} ~ year", rows, baseline=baseline, **options).fit(**SHORT | {"draws": 300})
    for ask in (lambda f: f.coefficients(), lambda f: f.state_probabilities({"year": 2001}, 3, given=1, from_state=1)):
        ours, theirs = (ask(one).to_frame()[: len(twin.parameters)] for one in (fit, twin))
        assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.75 * theirs["sd"]).all()
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.35)


def test_ever_in_a_state_is_the_share_who_were_and_plots_follow_the_passage():
    rows = walk(
        np.random.default_rng(0), MOVES, GRID, np.outer([0.4, 0.1, 0.3, 0.3], GRID), np.ones((50, 4)), np.full(50, 5.0)
    )
    named = rows.replace({name: {0: "well", 1: "ill", 2: "dead", -1: "none"} for name in ("state", "to")})
    fit = hz.baselines.aalen_johansen(
        'Transition(start, stop, state, to, censored="none") ~ 1', named.groupby("id").head(2), id="id"
    )
    first = rows.groupby("id").head(1)
    assert fit.ever_in_state(times=0.8).sel(state="ill").values.item() == pytest.approx(
        first.eval("to == 1 and stop <= 0.8").mean(), abs=0.02
    )
    assert fit.ever_in_state(times=3).sel(state="well").values.item() == 1
    assert [text.get_text() for text in fit.plot_states().legends[0].texts] == ["well", "ill", "dead"]


# Recurrences.


def test_without_censoring_the_mean_count_and_its_error_are_those_of_a_mean():
    rows = recurrences(80).query("start < 3").eval("to = to - (to + 1) * (stop > 3)")
    rows = rows.assign(stop=rows["stop"].clip(upper=3))
    counts = rows["to"].eq(0).groupby(rows["id"]).sum()
    found = hz.baselines.nelson_aalen(f"{COUNTS} ~ 1", rows, id="id").mean_count(times=3).to_frame().iloc[0]
    assert (found["estimate"], found["sd"]) == pytest.approx((counts.mean(), counts.std(ddof=0) / 80**0.5))


@pytest.mark.parametrize("make", [hz.BetaProcessCox, hz.GammaChainCox, hz.SplineCox])
def test_a_bayesian_mean_count_allows_for_subjects_who_differ(make):
    rows, arms = recurrences(300), {"x": [0, 1]}
    twin = hz.baselines.cox(f"{COUNTS} ~ x", rows, id="id")
    with pytest.warns(hz.AssumptionWarning, match="more prone"):
        fit = make(f"{COUNTS} ~ x", rows, id="id").fit(**SHORT | {"draws": 400})
    for ask in (
        lambda f: f.mean_count(arms, [1, 4]),
        lambda f: f.standardize(arms).mean_count(4, given=1),
        lambda f: f.survival(arms, 4),
    ):
        ours, theirs = (ask(one).to_frame() for one in (fit, twin))
        assert (np.abs(ours["estimate"] - theirs["estimate"]) < theirs["sd"]).all()
        assert (ours["sd"] / theirs["sd"]).between(0.7, 1.6).all()


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 1])
def test_a_frailty_that_the_terminal_event_does_not_share_is_named(power):
    rng = np.random.default_rng(0)
    risks = rng.gamma(0.5, 2, (300, 1)) ** [1, power]
    rows = walk(rng, [(0, 0), (0, 1)], GRID, np.array([GRID, 0.2 * GRID]), risks, rng.uniform(3, 7, 300))
    with warnings.catch_warnings(action="ignore"):
        fit = hz.BetaProcessCox(f"{COUNTS} ~ 1", rows, id="id", frailty="id").fit(**SHORT)
    assert any("bears less on the terminal event" in text for _, text in fit.warnings) == (power == 0)


def test_coarse_recurrences_need_breslow_s_rule():
    rows = recurrences(300, 0.0).eval("event = to == 0").eval("died = to == 1")
    years = rows.assign(stop=np.ceil(rows["stop"])).groupby(["id", "stop"])[["event", "died", "x"]].max().reset_index()
    years["start"], formula = (
        years.groupby("id")["stop"].shift(fill_value=0),
        "Recurrent(start, stop, event, terminal=died)",
    )
    with pytest.warns(hz.TiesWarning, match="breslow"):
        hz.baselines.cox(f"{formula} ~ x", years, id="id")
    counts = hz.baselines.cox(f"{formula} ~ x", years, id="id", ties="breslow").mean_count({"x": [0, 1]}, 3).to_frame()
    crude = years.query("stop <= 3").groupby("x")["event"].sum() / 150
    assert (abs(counts["estimate"] - crude) < counts["sd"]).all()


@pytest.mark.slow
def test_cross_validation_keeps_the_clock_and_the_recurrences():
    for make, formula, rows in (
        (partial(hz.baselines.cox, clock="reset"), STATES, spells(60)),
        (hz.baselines.nelson_aalen, COUNTS, recurrences(60)),
    ):
        build = partial(make, f"{formula} ~ x", id="id")
        with warnings.catch_warnings(action="ignore", category=hz.HazardryWarning):
            tables = [
                hz.cross_validate(model, 2, times=2, random_seed=0, **data)
                for model, data in ((build(rows), {}), (build, {"data": rows}))
            ]
        pd.testing.assert_frame_equal(*tables)


def test_constant_rates_give_the_mean_count_in_closed_form():
    fit = hz.MultiStateCox(f"{COUNTS} ~ 1", recurrences(100, 0.0), id="id", baseline="exponential").fit(**SHORT)
    rate, death = np.moveaxis(fit.transition_hazards(times=1).draws.to_numpy()[0, :, 0, :, 0], -1, 0)
    assert fit.mean_count(times=4).values.item() == pytest.approx(
        np.mean(rate * -np.expm1(-4 * death) / death), rel=1e-4
    )


# Visits.


def by_expm(rows, rates):
    """The log likelihood of each subject, one visit at a time."""
    matrix, terms = generator(rates), []
    for _, own in rows.sort_values("time").groupby("id"):
        p = np.eye(3)[own["state"].iloc[0]]
        for gap, state in zip(np.diff(own["time"]), own["state"].iloc[1:], strict=True):
            p = p @ linalg.expm(matrix * gap)
            p = p @ matrix * np.eye(3)[2] if state == 2 else p * ([1, 1, 0] if state == 9 else np.eye(3)[state])
        terms.append(np.log(p.sum()))
    return np.array(terms)


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
def test_each_subject_s_likelihood_is_a_product_of_matrix_exponentials():
    rows = visits(30)
    rows.loc[(rows.index % 3 == 0) & (rows["time"] > 0) & (rows["state"] < 2), "state"] = 9
    formula = "Panel(time, state, id=id, exact=2, censored=9) ~ 1"
    fit = hz.MultiStateCox(formula, rows, transitions=NAMES, baseline="exponential").fit(**SHORT | {"draws": 3})
    terms = compat.group_of(fit.to_arviz(), "log_likelihood")["outcome"].to_numpy()[0]
    for own, rates in zip(terms, fit.transition_hazards(times=1).draws.to_numpy()[0, :, 0, :, 0], strict=True):
        np.testing.assert_allclose(own, by_expm(rows, rates), atol=1e-6)


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
def test_hazards_that_change_are_followed_closely_between_visits():
    rows = at_visits(spells(60, False, LEVELS / 2), partial(np.random.default_rng(1).uniform, 0.5, 1.5), dead=2)
    fit = hz.MultiStateCox(f"{PANEL} ~ 1", rows, transitions=NAMES).fit(**SHORT | {"draws": 4})
    fine = np.linspace(0, rows["time"].max(), 4001)
    terms = compat.group_of(fit.to_arviz(), "log_likelihood")["outcome"].to_numpy()[0].sum(axis=1)
    for total, levels in zip(terms, fit.transition_hazards(times=fine).draws.to_numpy()[0, :, 0], strict=True):
        rates, exact = np.gradient(levels, fine, axis=1), 0.0

        def matrix(t, rates=rates):
            return generator([np.interp(t, fine, own) for own in rates])

        for _, own in rows.sort_values("time").groupby("id"):
            for (start, a), (stop, b) in zip(
                own[["time", "state"]].to_numpy()[:-1], own[["time", "state"]].to_numpy()[1:], strict=True
            ):
                p = integrate.solve_ivp(
                    lambda t, p: p @ matrix(t), (start, stop), np.eye(3)[int(a)], rtol=1e-5, atol=1e-8
                ).y[:, -1]
                exact += np.log((p @ matrix(stop) if b == 2 else p)[int(b)])
        assert abs(total - exact) < 0.15  # far less than the log likelihood varies over a posterior


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
def test_the_posterior_of_causes_at_visits_is_the_weighted_prior():
    rows = pd.DataFrame(
        {
            "left": [0, 1, 1, 2, 2.5, 3, 0.5],
            "right": [1, 2, 1, 4, np.inf, np.inf, 3],
            "cause": [1, 2, 1, 1, 0, 0, 2],
            "entry": [0, 0, 0.5, 1, 0, 2, 0.5],
        }
    )
    model = hz.CauseSpecificCox(
        "Competing(Interval(left, right, entry=entry), cause) ~ 1", rows, baseline="exponential"
    )
    rates = model.sample_prior(40_000, random_seed=1).transition_hazards(times=1).draws.to_numpy()[0, :, 0, :, 0]
    total, own = rates.sum(axis=1, keepdims=True), rates[:, rows["cause"] - 1]
    left, width = rows.eval("left - entry").to_numpy(), rows.eval("right - left").to_numpy()
    ends = np.where(width == 0, own, np.where(np.isinf(width), 1.0, own / total * -np.expm1(-total * width)))
    weights = (np.log(ends) - total * left).sum(axis=1)
    ours = of_draws(
        np.log(model.fit(1500, chains=2, random_seed=1, progressbar=False).transition_hazards(times=1).draws)
    )
    assert_agree(ours, of_weighted(np.log(rates), weights))
    assert_differ(ours, of_weighted(np.log(rates), weights / 2))


def test_the_gradient_of_visits_with_every_kind_of_term():
    rows = visits(40).eval("g = id % 5").eval("u = id / 40")
    formula = "Panel(time, state, id=id, exact=[1, 2]) ~ tv(x, k=3) + s(u, k=4) + (1 | g)"
    likelihood = hz.MultiStateCox(formula, rows, transitions=NAMES)._baseline._likelihood
    point, step = np.random.default_rng(0).normal(size=(2, likelihood.size)) * [[0.2], [1e-6]]
    ahead, behind = likelihood.of_draws(np.array([point + step, point - step])) @ likelihood.rows.weights
    assert likelihood.value_and_gradient(point)[1] @ step == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_visits_recover_their_rates_and_say_when_they_cannot():
    fit = hz.MultiStateCox(f"{PANEL} ~ x", visits(300), transitions=NAMES, baseline="exponential").fit(**SHORT)
    table = fit.state_probabilities({"x": 0, "time": 1.0, "state": 1}, 3).to_frame()
    assert (np.abs(table["estimate"] - linalg.expm(2 * generator([0.4, 0.1, 0.3, 0.3]))[1]) < Z * table["sd"]).all()
    quick = spells(100, False, np.outer([9, 0.1, 9, 0.1], GRID))
    seen = at_visits(quick, partial(np.random.default_rng(1).uniform, 0.9, 1.1), dead=2)
    with pytest.warns(hz.PriorWarning, match="do not identify the rate of '0 -> 1'"):
        hz.MultiStateCox(f"{PANEL} ~ 1", seen, transitions=NAMES, baseline="exponential").fit(**SHORT)


@pytest.mark.parametrize(
    ("states", "times", "words"),
    [
        ("bac", [0, 1, 2], "Subject 'Ann', at time 0, is on its way from 'b' to 'a'"),
        ("b?a", [0, 1, 2], "Subject 'Ann', at time 1, is on its way from 'b' to 'a'"),
        ("acb", [0, 1, 2], "Subject 'Ann', at time 1, is in a state that cannot be left"),
        ("abc", [0, 1, 1], "Subject 'Ann', at time 1, has two visits"),
        ("?bc", [0, 1, 2], "first seen in a state that is not known"),
        ("abd", [0, 1, 2], "must be a state of transitions="),
    ],
)
def test_impossible_visits_name_their_subject(states, times, words):
    rows = {"id": ["Ann"] * 3 + ["Bo"] * 3, "time": [*times, 0, 1, 2], "state": [*states, *"abc"]}
    with pytest.raises(hz.DataError, match=words):
        hz.MultiStateCox('Panel(time, state, id=id, censored="?") ~ 1', rows, transitions=["a -> b", "b -> c"])


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
def test_the_identities_hold_for_visits(tmp_path):
    """A visit is evidence, so rows cannot be cut. The other identities are as in `test_identities.py`."""
    rows = visits(60).eval("n = 1 + (id % 4 == 0)")

    def build(table):
        return hz.MultiStateCox(
            f"{PANEL} ~ x", table, transitions=NAMES, weights="n", shared_baseline=[["0 -> 2", "1 -> 2"]]
        )

    model, again = build(rows), rows.query("n == 2").eval("id = id + 100")
    other = build(pd.concat([rows, again]).eval("time = 4 * time + 64").assign(n=1).sample(frac=1, random_state=1))
    point = np.random.default_rng(0).normal(size=model._baseline._likelihood.size) / 3
    (ours, slope), (theirs, alike) = (one._baseline._likelihood.value_and_gradient(point) for one in (model, other))
    assert ours == pytest.approx(theirs + np.log(4) * rows.query("state == 2")["n"].sum())
    np.testing.assert_allclose(slope, alike, atol=1e-6)

    fit, first = model.fit(**SHORT), rows.query("time == 0")
    whole = fit.standardize().state_probabilities([1, 3]).values
    np.testing.assert_allclose(fit.standardize(over=rows[::-1]).state_probabilities([1, 3]).values, whole)
    np.testing.assert_allclose(
        whole[0], np.average(fit.state_probabilities(first, [1, 3]).values, 0, first["n"]), atol=1e-7
    )
    ratio = fit.survival({"x": 1}, 3) / fit.survival({"x": 1}, 1).sel(time=1)
    np.testing.assert_allclose(fit.survival({"x": 1}, 3, given=1).values, ratio.values, rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(hz.load(tmp_path / "fit.nc").standardize().state_probabilities([1, 3]).values, whole)
    pd.testing.assert_frame_equal(fit.score(times=2), fit.score(rows, times=2))
    hz.report(fit, tmp_path / "page.html")
    assert "75 subjects" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_last_visit_needs_no_covariates():
    rows = visits(40).sample(frac=1, random_state=0).eval("arm = x").astype({"arm": str})
    blank = rows.assign(**{name: rows[name].mask(rows["state"] == 2) for name in ("x", "arm")})
    for term in ("x", "arm"):
        whole, filled = (hz.MultiStateCox(f"{PANEL} ~ {term}", one, transitions=NAMES).data for one in (rows, blank))
        np.testing.assert_array_equal(filled.x, whole.x)
    with pytest.raises(hz.DataError, match="Values of 'x' are missing"):
        hz.MultiStateCox(f"{PANEL} ~ x", rows.assign(x=rows["x"].mask(rows["time"] == 0)), transitions=NAMES)


@pytest.mark.filterwarnings("ignore::hazardry.PriorWarning")
def test_times_before_a_visit_are_marked():
    fit = hz.MultiStateCox(f"{PANEL} ~ 1", visits(40), transitions=NAMES, baseline="exponential").fit(**SHORT)
    table = fit.survival({"time": [2.0], "state": [1]}, [1, 2.5]).to_frame()
    assert table["extrapolated"].tolist() == [True, False]
