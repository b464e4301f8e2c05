"""`CauseSpecificCox` and `MultiStateCox`: against brute force, closed forms, and the classical fits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from test_against_r import DATA, TIMES, close
from test_states import HISTORIES, NEW, OUTCOME, mgus2  # noqa: F401

import hazardry as hz
from hazardry.core import paths
from hazardry.core.paths import Paths
from hazardry.core.states.flows import Network, end_to_end, flow
from monte_carlo import Z

pytestmark = pytest.mark.slow

FAMILIES = ["beta-process", "gamma-chain"]
QUIET = {"random_seed": 1, "progressbar": False}
short_chains = pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
CHAINS = [
    Network(np.array([0, 0]), np.array([1, 2]), 1),
    Network(np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2]), 2),
]
ENTRY = st.tuples(st.sampled_from([0.0, 0.3, 2.0, 60.0]), st.sampled_from([0.0, 0.0, 0.2, 1.5, np.inf]))


@given(st.sampled_from(CHAINS), st.lists(st.dictionaries(st.integers(1, 3), ENTRY), min_size=4, max_size=4))
def test_the_flow_is_the_product_of_its_matrices(chain, entries):
    each = [
        Paths(
            np.array([0, len(own)]),
            np.array(sorted(own), float),
            *np.reshape([own[t] for t in sorted(own)], (-1, 2)).T.copy(),
        )
        for own in entries[: len(chain.source)]
    ]
    start = np.array([1.0, 0, 0] if chain.n_transient == 1 else [0.3, 0.7, 0])
    times, p, area, expected = np.arange(1, 8) / 2, start, np.zeros(3), []
    for time in times:
        generator, chances = np.zeros((2, 3, 3))
        generator[chain.source, chain.target] = [paths.rate(path, np.array([time])).item() / 2 for path in each]
        chances[chain.source, chain.target] = [1 - np.exp(-path.jump[path.time == time].sum()) for path in each]
        both = linalg.expm(np.block([[generator - np.diag(generator.sum(axis=1)), np.eye(3)], [np.zeros((3, 6))]]))
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1.0)
        area, p = area + p @ both[:3, 3:] / 2, p @ both[:3, :3] @ (chances + np.diag(1 - chances.sum(axis=1)))
        expected.append(p)
    result = flow(chain, end_to_end(each), start[None], times, True)
    assert (result.probabilities >= 0).all()
    close(result.probabilities[0].T, expected, 1e-12)
    close(result.areas, area, 1e-12)
    close(
        np.exp(-paths.accumulate(result.absorption, times, False)),
        np.sum(np.array(expected)[:, : chain.n_transient], 1),
        1e-12,
    )


def test_tied_causes_have_the_conjugate_posterior():
    """Each cause's jump is Beta(d, c + Y - d). So the means are Aalen and Johansen's, with c more at risk."""
    rows = {"t": [1] * 3 + [2] * 3, "cause": ["a", "b", "none"] * 2, "n": [20, 12, 8, 6, 15, 39]}
    prior = hz.BetaProcess(rate=1e-9, concentration=4)
    fit = hz.CauseSpecificCox('Competing(t, cause, censored="none") ~ 1', rows, weights="n", prior=prior).fit(**QUIET)
    first, second = np.array([20, 12]) / 104, np.array([6, 15]) / 64
    table = fit.cumulative_incidence(times=2).to_frame()
    assert (np.abs(table["estimate"] - first - (1 - first.sum()) * second) < Z * table["sd"] / np.sqrt(4000)).all()


def test_tied_causes_that_leave_nobody_share_what_there_is():
    """Against the rule itself, applied to independent Beta jumps."""
    prior = hz.BetaProcess(rate=1e-9, concentration=1)
    model = hz.CauseSpecificCox("Competing(t, cause) ~ 1", {"t": [1] * 5, "cause": [1, 1, 1, 2, 2]}, prior=prior)
    draws = model.fit(**QUIET).state_probabilities(times=1).draws.to_numpy().reshape(4000, 3)
    jumps = np.random.default_rng(0).beta([3, 2], [3, 4], (400_000, 2))
    chances = jumps / np.maximum(jumps.sum(axis=1, keepdims=True), 1.0)
    assert (np.abs(draws[:, 1:].mean(axis=0) - chances.mean(axis=0)) < Z * chances.std(axis=0) / np.sqrt(4000)).all()
    assert draws.min() == 0
    close(draws.sum(axis=1), np.ones(4000), 1e-14)


@cache
def reversible(baseline):
    return hz.MultiStateCox(f"{OUTCOME} ~ x + z", HISTORIES, baseline=baseline).fit(50, chains=2, **QUIET)


@short_chains
@pytest.mark.filterwarnings("ignore::hazardry.TiesWarning", "ignore::hazardry.ExtrapolationWarning")
@pytest.mark.parametrize("baseline", FAMILIES)
def test_the_calls_agree_draw_by_draw(baseline):
    fit = reversible(baseline)
    states = fit.state_probabilities(NEW, TIMES).draws
    close(states.sum("state"), np.ones(states.size // 3), 1e-12)
    onwards = [fit.state_probabilities(NEW, 10, given=3, from_state=s).draws.sel(time=10) for s in ("ill", "well")]
    at_3 = states.sel(time=3)
    mixed = sum(at_3.sel(state=s, drop=True) * own for s, own in zip(("ill", "well"), onwards, strict=True))
    close(mixed.sel(state=["ill", "well"]), states.sel(time=10, state=["ill", "well"]), 1e-10)  # Chapman and Kolmogorov
    survival = fit.survival(NEW, TIMES).draws
    close(fit.survival(NEW, 10, given=3).draws, survival.sel(time=10) / survival.sel(time=3), 1e-10)
    spent = fit.time_in_state(10, NEW, given=3).draws
    close(spent.sum("state"), np.full(200, 7), 1e-10)
    close(fit.restricted_mean(10, NEW, given=3).draws, 10 - spent.sel(state="dead"), 1e-10)
    path = {"who": 1, "entry": [0, 2.5], "exit": [2.5, 12], "x": -1, "z": 0}
    close(fit.state_probabilities(path, TIMES, subject="who").draws, states.sel(row=0), 1e-10)
    close(fit.time_in_state(10, path, subject="who").draws, fit.time_in_state(10, NEW).draws.sel(row=0), 1e-10)
    grid = np.arange(3.005, 10, 0.01)
    close(fit.state_probabilities(NEW, grid, given=3).draws.mean("time") * 7, spent, 5e-3)
    quartile, fine = fit.quantile(0.25, NEW, given=3).draws, fit.survival(NEW, grid, given=3).draws
    close(np.minimum(quartile, 10), 3 + 0.01 * (fine > 0.75).sum("time"), 0.006)
    if baseline == "gamma-chain":
        ends = fit.survival(NEW, [4.4, 4.4 + 1e-6]).draws.to_numpy()
        close(fit.hazard(NEW, 4.4).draws, np.log(ends[..., 0] / ends[..., 1]) / 1e-6, 1e-5)


@short_chains
def test_a_state_in_which_nobody_is_at_risk_is_flagged():
    late = HISTORIES[HISTORIES["state"].eq("well") | HISTORIES["entry"].ge(3)]
    fit = hz.MultiStateCox(f"{OUTCOME.replace(', id=id', '')} ~ 1", late).fit(20, **QUIET)
    with pytest.warns(hz.ExtrapolationWarning, match="at risk in the state 'ill'"):
        assert fit.state_probabilities(times=5, from_state="ill").to_frame()["extrapolated"].all()
    assert "extrapolated" not in fit.state_probabilities(times=5, given=3, from_state="ill").to_frame()


def test_default_priors_are_scaled_to_each_transition():
    exposure = (HISTORIES["exit"] - HISTORIES["entry"]).groupby(HISTORIES["state"]).sum()
    rate = ((HISTORIES["state"] == "well") & (HISTORIES["to"] == "dead")).sum() / exposure["well"]
    alone = hz.BetaProcessCox(
        "Surv(entry, exit, dies) ~ x + z", HISTORIES.query("state == 'well'").eval("dies = to == 'dead'")
    )
    assert alone.prior.rate == pytest.approx(rate)
    priors = hz.MultiStateCox(f"{OUTCOME} ~ x + z", HISTORIES).priors()
    assert priors["Baseline prior of well -> dead"] == repr(alone.prior)
    for part in alone.priors()["Coefficient prior"].split("with sd ")[1].split(", "):
        assert f"well -> dead: {part}" in priors["Coefficient prior"]


def assert_near(ours, theirs, share=1 / 3):
    """Within a share of the classical standard error."""
    ours, theirs = (one if isinstance(one, pd.DataFrame) else one.to_frame() for one in (ours, theirs))
    distance = np.abs(ours["estimate"] - theirs["estimate"]) / theirs["sd"]
    assert (distance < share).all(), distance


@pytest.mark.parametrize("baseline", FAMILIES)
@pytest.mark.parametrize("kind", ["competing", "illness-death"])
def test_mgus2_agrees_with_the_classical_fit(mgus2, baseline, kind):  # noqa: F811
    outcome, rows, build = 'Competing(time, cause, censored="none")', mgus2, hz.CauseSpecificCox
    if kind == "illness-death":
        ill = rows.query("pstat == 1").assign(start=lambda d: d["time"], state="pcm")
        ill = ill.assign(
            time=np.maximum(ill["futime"], ill["start"] + 0.1), cause=np.where(ill["death"], "death", "none")
        )
        rows, build = pd.concat([rows.assign(start=0, state="mgus"), ill]), hz.MultiStateCox
        outcome = 'Transition(start, time, state, cause, censored="none", id=id)'
    fit = build(f"{outcome} ~ age + sex", rows, baseline=baseline).fit(**QUIET)
    classical = hz.baselines.cox(f"{outcome} ~ age + sex", rows, robust=False)
    assert_near(fit.summary(), classical.summary())
    if baseline == "gamma-chain":  # it smooths the hazard, so its curves do not follow each step of the classical ones
        return
    subjects = {"age": [60, 60, 80, 80], "sex": ["F", "M", "F", "M"]}
    for call in (lambda f: f.state_probabilities(subjects, [60, 120, 240]), lambda f: f.time_in_state(240, subjects)):
        assert_near(call(fit), call(classical))


@short_chains
@pytest.mark.filterwarnings("ignore::hazardry.TiesWarning")
@pytest.mark.parametrize("baseline", FAMILIES)
def test_every_term_is_taken_and_saved(baseline, tmp_path):
    formula = "Competing(entry, time, cause) ~ s(x) + tv(z) + arm + offset(z / 4) + (1 + x | family) + strata(site)"
    options = {"terms": {2: ["x", "arm", "(1 + x | family)"]}, "shared": ["arm"], "baseline": baseline}
    fit = hz.CauseSpecificCox(formula, DATA, **options).fit(50, chains=2, tune=100, **QUIET)
    assert fit.summary().index[:5].tolist() == ["1: x", "1: z", "all: arm[T.b]", "all: arm[T.c]", "2: x"]
    assert {"sd(s(1: x))", "sd(tv(1: z))", "sd(2: (x) | family)"} <= set(fit.summary().index)
    assert "sd(s(2: x))" not in fit.summary().index
    subjects = {"x": 1.0, "z": 1, "arm": "a", "site": 1, "family": [3, 4, 99]}
    curves = fit.cumulative_incidence(subjects, TIMES).draws
    assert len(np.unique(curves[0, 0, :, 0, -1])) == 3
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(hz.load(tmp_path / "fit.nc").cumulative_incidence(subjects, TIMES).draws, curves)


@pytest.mark.parametrize("right", ["s(x) + tv(z) + offset(x) + (1 + x | family) + strata(site)", "x + z"])
def test_new_rows_are_stacked_as_the_fitted_ones_are(right):
    from hazardry.core.states.stacking import Stacking

    model = hz.CauseSpecificCox(f"Competing(time, cause) ~ {right}", DATA, frailty="arm")
    stacking = Stacking(model.data, shared=["z"])
    ours, theirs = stacking.rows(model.data.rows(DATA)).rows, stacking.data.rows(stacking.data.frame)
    assert set(ours.extra) == set(theirs.extra)
    for a, b in [
        (ours.x, theirs.x),
        (ours.group, theirs.group),
        *((ours.extra[k], theirs.extra[k]) for k in ours.extra),
    ]:
        close(a, b, 1e-12)


def test_coefficient_priors_go_by_term_or_by_transition():
    import pymc as pm

    priors = {"ill->dead: x": pm.Normal.dist(1, 3), "x": pm.Normal.dist(0, 0.2)}
    described = hz.MultiStateCox(f"{OUTCOME} ~ x + z", HISTORIES, coef_prior=priors).priors()
    assert (described["Prior of ill -> dead: x"], described["Prior of well -> ill: x"]) == (
        "Normal(1, 3)",
        "Normal(0, 0.2)",
    )


def test_mistakes_are_named():
    with pytest.raises(hz.DataError, match=r"prior must be a hz\.GammaChain"):
        hz.CauseSpecificCox("Competing(time, cause) ~ x", DATA, baseline="gamma-chain", prior=hz.BetaProcess())
    with pytest.raises(hz.DataError, match="3 is no cause"):
        hz.CauseSpecificCox("Competing(time, cause) ~ x", DATA, prior={3: hz.BetaProcess()})
    with pytest.raises(hz.DataError, match="It takes Transition"):
        hz.MultiStateCox("Competing(time, cause) ~ x", DATA)
