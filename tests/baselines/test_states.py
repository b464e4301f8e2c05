"""The classical estimators for competing risks and several states, against R's survival and cmprsk."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from test_against_r import DATA, TIMES, close

import hazardry as hz
from hazardry import baselines
from hazardry.baselines.states.products import Product, pull_back
from hazardry.cli.program import main

R = json.loads((Path(__file__).parents[1] / "reference" / "states.json").read_text())
HISTORIES, IN_R = pd.DataFrame(R["histories"]["data"]), R["histories"]
OUTCOME = 'Transition(entry, exit, state, to, censored="none", id=id)'
NEW = {"x": [-1, 0.5], "z": [0, 1]}
MOVES_OF_R = ["well -> ill", "ill -> well", "ill -> dead", "well -> dead"]


def by_time(estimate, column):
    """As R lays them out: a line for each row and time, and a column for each state."""
    return estimate.to_frame()[column].to_numpy().reshape(estimate.values.shape).transpose(0, 2, 1)


def assert_coefficients(fit, reference, terms=slice(None)):
    close(fit.summary().loc[terms, ["estimate", "sd"]].T, [reference["coef"], reference["se"]])


@pytest.fixture(scope="module")
def mgus2():
    rows = hz.datasets.mgus2()
    cause = np.select([rows["pstat"] == 1, rows["death"] == 1], ["pcm", "death"], "none")
    return rows.assign(time=rows["ptime"].where(rows["pstat"] == 1, rows["futime"]), cause=cause)


def test_aalen_johansen():
    fit = baselines.aalen_johansen(f"{OUTCOME} ~ z", HISTORIES)
    assert fit.states == ["ill", "well", "dead"]
    later = fit.state_probabilities(times=[3, 6, 10], given=2.5, from_state="ill")
    for curves, reference in ((fit.state_probabilities(times=TIMES), IN_R["product"]), (later, IN_R["from_ill"])):
        close(by_time(curves, "estimate"), reference["pstate"])
        close(by_time(curves, "sd"), reference["std.err"])
    close(
        by_time(fit.transition_hazards(times=TIMES).sel(transition=MOVES_OF_R), "estimate"), IN_R["product"]["cumhaz"]
    )
    spent = fit.time_in_state(9).to_frame()
    close(spent[["estimate", "sd"]].T, [IN_R["time_in_state"]["value"], IN_R["time_in_state"]["se"]])
    close(fit.restricted_mean(9).values, spent.query("state != 'dead'").groupby("row")["estimate"].sum())
    assert (
        fit.transition_counts().loc["well", "ill"]
        == ((HISTORIES["state"] == "well") & (HISTORIES["to"] == "ill")).sum()
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_multi_state_cox(ties):
    fit, terms = (
        baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES, ties=ties),
        [f"{m}: {x}" for m in MOVES_OF_R for x in "xz"],
    )
    assert_coefficients(fit, IN_R["cox"][ties], terms)
    close(fit.log_likelihood, IN_R["cox"][ties]["loglik"])
    plain = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES, ties=ties, robust=False)
    close(plain.summary().loc[terms, "sd"], IN_R["cox"][ties]["model_se"])
    close(plain.residuals().sum(), np.zeros(4))


def test_multi_state_cox_predicts_with_the_errors_of_the_jackknife():
    curves = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES, ties="breslow", heavy_ties="hazards").state_probabilities(
        NEW, TIMES
    )
    close(by_time(curves, "estimate").transpose(2, 0, 1), IN_R["predicted"]["value"])
    close(by_time(curves, "sd").transpose(2, 0, 1), IN_R["predicted"]["se"])


def test_strata_and_shared_coefficients():
    fit = baselines.cox(f"{OUTCOME} ~ x + strata(site)", HISTORIES)
    assert_coefficients(fit, IN_R["strata"], [f"{move}: x" for move in MOVES_OF_R])
    terms = {"well -> ill": "x", "ill->well": [], "ill -> dead": ["z"], "well -> dead": ["z"]}
    for shared in (["z"], {"z": ["ill -> dead", "well -> dead"]}):
        fit = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES, terms=terms, shared=shared)
        assert_coefficients(fit, IN_R["shared"], ["well -> ill: x", "ill -> dead, well -> dead: z"])


def test_mgus2(mgus2):
    outcome, reference = 'Competing(time, cause, censored="none")', R["mgus2"]
    fit = baselines.cox(f"{outcome} ~ age + sex", mgus2)
    assert_coefficients(fit, reference["cox"])
    man, breslow = {"age": 60, "sex": "M"}, baselines.cox(f"{outcome} ~ age + sex", mgus2, ties="breslow")
    close(breslow.state_probabilities(man, [60, 120, 240]).values, reference["man_of_60"])
    close(fit.transition_hazards(man, 120).values, reference["hazards"])
    close(fit.survival(man, 120).values, np.exp(-sum(reference["hazards"])))
    assert_coefficients(baselines.fine_gray(f"{outcome} ~ age + sex", mgus2, cause="pcm"), reference["fine_gray"])
    close(baselines.gray_test(f"{outcome} ~ sex", mgus2).table[["statistic", "p_value", "df"]], reference["gray"])


def test_model_based_errors_are_those_of_separate_fits():
    """Survival from competing causes is the product of the survival curves of each cause's own Cox fit."""
    right = "x + offset(z / 2) + strata(site)"
    new = NEW | {"site": [1, 2]}
    both = baselines.cox(f"Competing(entry, time, cause) ~ {right}", DATA, robust=False, heavy_ties="hazards")
    each = [baselines.cox(f"Surv(entry, time, cause == {cause}) ~ {right}", DATA) for cause in (1, 2)]
    first, second = (fit.survival(new, TIMES, given=0.5) for fit in each)
    for ours, theirs in [
        (both.survival(new, TIMES, given=0.5), first * second),
        (
            1 - both.cumulative_incidence(new, 6).sel(cause=1) - both.cumulative_incidence(new, 6).sel(cause=2),
            both.survival(new, 6),
        ),
        (both.transition_hazards(new, TIMES).sel(cause=2), each[1].cumulative_hazard(new, TIMES)),
    ]:
        close(ours.to_frame()[["estimate", "sd"]], theirs.to_frame()[["estimate", "sd"]], 1e-8)


def test_competing_risks_are_a_multi_state_model():
    rows = DATA.assign(start=0, state=9)
    competing = baselines.aalen_johansen("Competing(time, cause) ~ z", rows)
    states = baselines.aalen_johansen("Transition(start, time, state, cause) ~ z", rows)
    for call in ("state_probabilities", "cumulative_incidence", "survival"):
        close(*(getattr(fit, call)(times=TIMES, given=2).to_frame()[["estimate", "sd"]] for fit in (competing, states)))
    close(*(fit.time_in_state(9, given=2).to_frame()[["estimate", "sd"]] for fit in (competing, states)))
    close(competing.time_in_state(9, given=2).values.sum(axis=1), [7, 7])


def test_given_conditions_on_not_being_absorbed():
    fit = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES)
    ratio = fit.survival(NEW, [6, 10]) / fit.survival(NEW, 3).sel(time=3)
    close(fit.survival(NEW, [6, 10], given=3).to_frame()[["estimate", "sd"]], ratio.to_frame()[["estimate", "sd"]])


def test_a_covariate_path_is_followed_from_spell_to_spell():
    fit = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES)
    path = {"who": [1, 1, 1, 2], "entry": [0, 2.5, 6, 0], "exit": [2.5, 6, 12, 12], "x": 0.5, "z": 1}
    same = {"x": [0.5, 0.5], "z": 1}
    for options in ({}, {"given": 3, "from_state": "well"}):
        for ours, theirs in [
            (
                fit.state_probabilities(path, TIMES, subject="who", **options),
                fit.state_probabilities(same, TIMES, **options),
            ),
            (fit.time_in_state(10, path, subject="who", **options), fit.time_in_state(10, same, **options)),
        ]:
            close(ours.to_frame()[["estimate", "sd"]], theirs.to_frame()[["estimate", "sd"]], 1e-10)
    changed = fit.state_probabilities(path | {"z": [0, 0, 1, 1]}, 10, subject="who").values[0, :, 0]
    before = fit.state_probabilities({"x": 0.5, "z": 0}, 6).values[0, :, 0]
    after = [fit.state_probabilities(same, 10, given=6, from_state=s).values[0, :, 0] for s in ("ill", "well")]
    close(changed, before @ [*after, [0, 0, 1]], 1e-12)


def test_standardised_states_are_the_mean_of_the_subjects():
    fit, subjects = baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES), pd.DataFrame({"x": [-1, 0.5], "z": 1})
    each, mean = fit.time_in_state(8, subjects), fit.standardize(over=subjects).time_in_state(8)
    close(mean.to_frame()[["estimate", "sd"]], ((each.sel(row=0) + each.sel(row=1)) / 2).to_frame()[["estimate", "sd"]])


@pytest.mark.parametrize("cause", [1, 2])
def test_fine_gray(cause, tmp_path):
    fit, reference = (
        baselines.fine_gray("Competing(time, cause) ~ x + z", DATA, cause=cause),
        R["subdistribution"][cause - 1],
    )
    assert_coefficients(fit, reference)
    close(fit.log_likelihood, reference["loglik"])
    fit.save(tmp_path / "fit.nc")
    close(hz.load(tmp_path / "fit.nc").cumulative_incidence(NEW, TIMES).values, reference["incidence"])


def test_fine_gray_with_delayed_entry_and_strata():
    assert_coefficients(baselines.fine_gray("Competing(entry, time, cause) ~ x + z", DATA, cause=1), R["delayed"])
    doubled = pd.concat([DATA.assign(site=1), DATA.assign(site=2, time=DATA["time"] * 1.7)])
    fit = baselines.fine_gray("Competing(time, cause) ~ x + z + strata(site)", doubled, cause=1)
    assert_coefficients(fit, R["subdistribution"][0] | {"se": np.divide(R["subdistribution"][0]["se"], np.sqrt(2))})


def test_fine_gray_curves_have_the_errors_of_the_jackknife():
    """Without ties, and as the weights' own term is exact only in the limit, to within half a per cent."""
    rows = DATA.assign(time=DATA["time"] + np.arange(len(DATA)) * 37 % 90 / 100)

    def incidence(weights):
        return baselines.fine_gray(
            "Competing(time, cause) ~ x", rows, cause=1, sampling_weights=weights
        ).cumulative_incidence({"x": 1}, [4, 8])

    curve = incidence(np.ones(len(rows)))
    slopes = [(incidence(1 + 1e-6 * (rows["family"].index == row)).values - curve.values) / 1e-6 for row in rows.index]
    np.testing.assert_allclose(curve.to_frame()["sd"], np.linalg.norm(slopes, axis=0).ravel(), rtol=0.005)


@pytest.mark.parametrize("rho", [0, 1])
def test_grays_test(rho):
    fit = baselines.gray_test("Competing(time, cause) ~ arm + strata(site)", DATA, rho=rho)
    close(fit.table[["statistic", "p_value", "df"]], R["gray"][rho])


STEP = st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(1, 2))


@given(st.sets(STEP, min_size=1), st.sampled_from([0.01, 1.0, 30.0, 1e100]))
def test_tied_transitions_move_by_the_matrix_exponential(steps, scale):
    time, source, shift = np.array(sorted(steps)).T
    moment, moves = np.unique(time, return_inverse=True)[1], np.column_stack([source, (source + shift) % 3])
    size, start = scale * np.linspace(0.5, 1.5, len(steps)), np.array([0.2, 0.5, 0.3])
    product = Product.of(start, moment, moves, size, np.zeros(len(size), bool))
    assert (product.probabilities >= 0).all()
    close(product.probabilities.sum(axis=1), np.ones(moment.max() + 2), 1e-12)

    def end(size):
        generators = np.zeros((3, 3, 3), dtype=size.dtype)
        generators[moment, *moves.T] = size
        return np.linalg.multi_dot([start, *(linalg.expm(a - np.diag(a.sum(axis=1))) for a in generators)])

    if scale < 100:
        close(product.probabilities[-1], end(size), 1e-12)
        gradient = pull_back(product, np.full(3, moment.max() + 1), np.arange(3), np.eye(3), 3)[0]
        close(gradient, [end(size + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(size))], 1e-10)


def history(*spells):
    return pd.DataFrame(spells, columns=["id", "entry", "exit", "state", "to"], index=range(10, 10 + len(spells)))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (history((1, 0, 3, "a", "b"), (2, 0, 1, "a", "none"), (1, 2, 5, "b", "c")), "", "overlap: see rows 10, 12"),
        (history((1, 0, 3, "a", "none"), (1, 3, 5, "b", "c")), "", "jumps between states.*rows 10, 11"),
        (
            history((1, 4, 5, "a", "c"), (1, 0, 3, "a", "b"), (2, 0, 1, "b", "none")),
            "",
            "jumps between states.*rows 10, 11",
        ),
        (history((1, 0, 3, "a", "c"), (1, 3, 5, "a", "none")), "", "after reaching an absorbing state.*rows 10, 11"),
        (history((1, 0, 3, "a", "c"), (1, 3, 5, "c", "none")), ', absorbing="c"', "in an absorbing state: see row 11"),
        (
            history((1, 0, 3, "a", "b"), (2, 0, 5, "a", "c"), (3, 0, 5, "a", "none")),
            ', absorbing="c"',
            "No row is spent in 'b'",
        ),
        (history((1, 0, 3, "a", "B"), (2, 0, 5, "b", "none")), "", "another spelling"),
        (history((1, 0, 3, "a", "b"), (2, 0, 5, "none", "none")), "", "means censored"),
        (history((1, 0, 3, "a", "a"), (2, 0, 5, "b", "none")), "", "no events"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*from a state to itself")
def test_a_history_that_cannot_be_is_refused(rows, options, message):
    with pytest.raises(hz.DataError, match=message):
        baselines.aalen_johansen(f"{OUTCOME[:-1]}{options}) ~ 1", rows)


def test_rows_may_be_split_and_repeat_their_state():
    long = HISTORIES.query("exit - entry > 1")
    parts = [
        HISTORIES.drop(long.index),
        long.assign(exit=long["entry"] + 1, to=long["state"]),
        long.assign(entry=long["entry"] + 1),
    ]
    with pytest.warns(hz.AssumptionWarning, match="from a state to itself"):
        whole, split = (baselines.cox(f"{OUTCOME} ~ x", rows) for rows in (HISTORIES, pd.concat(parts)))
    pd.testing.assert_frame_equal(*(fit.state_probabilities(NEW, TIMES).to_frame() for fit in (whole, split)))


def test_frequencies_are_copies_of_subjects():
    rows = HISTORIES.assign(n=1 + HISTORIES["id"] % 2)
    copies = pd.concat([rows, rows.query("n == 2").assign(id=lambda d: -d["id"])])
    for estimator in (baselines.aalen_johansen, baselines.cox):
        fits = estimator(f"{OUTCOME} ~ site", rows, weights="n"), estimator(f"{OUTCOME} ~ site", copies)
        pd.testing.assert_frame_equal(*(fit.state_probabilities({"site": 1}, TIMES).to_frame() for fit in fits))
    with pytest.raises(hz.DataError, match="same in all the rows of an id"):
        baselines.aalen_johansen(f"{OUTCOME} ~ 1", rows.assign(n=1 + rows.index % 2), weights="n")


def test_mistakes_in_arguments_are_named():
    formula = f"{OUTCOME} ~ x + z"
    for options, message in [
        ({"terms": {"ill -> gone": ["x"]}}, "is no transition"),
        ({"terms": {"ill -> dead": ["age"]}}, "is no term"),
        ({"terms": {"ill -> dead": []}, "shared": {"x": ["ill -> dead", "well -> dead"]}}, "leaves it out"),
        ({"relative_risk": "logistic"}, 'take the "exp"'),
    ]:
        with pytest.raises(hz.DataError, match=message):
            baselines.cox(formula, HISTORIES, **options)
    with pytest.raises(hz.DataError, match=r"'well -> dead: x', 'well -> ill: x'|'well -> ill: x'.*terms="):
        baselines.cox(formula, HISTORIES.assign(x=HISTORIES["x"] * (HISTORIES["state"] == "ill")))
    with pytest.raises(hz.DataError, match="a state that can be left"):
        baselines.cox(formula, HISTORIES).state_probabilities(from_state="dead")
    with pytest.raises(hz.DataError, match="one of 1, 2"):
        baselines.fine_gray("Competing(time, cause) ~ x", DATA)
    with pytest.raises(hz.DataError, match="delayed entry"):
        baselines.gray_test("Competing(entry, time, cause) ~ z", DATA)


def test_the_stacked_plot_has_a_panel_for_each_row():
    figure = baselines.aalen_johansen(f"{OUTCOME} ~ z", HISTORIES).plot_states()
    assert [ax.get_title() for ax in figure.axes] == ["z=0", "z=1"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["well", "ill", "dead"]


@pytest.mark.slow
def test_the_command_saves_and_reports_them(tmp_path):
    HISTORIES.to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["--model", "cox", "--option", "shared=['z']", "--out", str(tmp_path / "out"), "--quiet"]
    assert main(["fit", str(tmp_path / "rows.csv"), f"{OUTCOME} ~ x + z", *arguments]) == 0
    fits = hz.load(tmp_path / "out" / "fit.nc"), baselines.cox(f"{OUTCOME} ~ x + z", HISTORIES, shared=["z"])
    pd.testing.assert_frame_equal(*(fit.state_probabilities(NEW).to_frame() for fit in fits))
