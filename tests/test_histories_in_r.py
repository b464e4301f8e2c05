"""Event histories beside R. `reference/histories.R` prints the values that are not from the literature."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hazardry as hz

MOVES = [
    "well -> mild",
    "mild -> well",
    "mild -> severe",
    "severe -> mild",
    "well -> dead",
    "mild -> dead",
    "severe -> dead",
]
STATES = 'Transition(start, stop, state, to, censored="none") ~ tcd'
COUNTS = "Recurrent(start, stop, status == 1, terminal=status > 1) ~ treatment"


@pytest.fixture(scope="module")
def ebmt():
    rows = hz.datasets.ebmt3()
    rows, recovers = rows.assign(to=np.where(rows["rfsstat"], "RD", "none"), stop=rows["rfstime"]), rows["prstat"] == 1
    first = rows.assign(
        start=0, state="Tx", stop=rows["stop"].mask(recovers, rows["prtime"]), to=rows["to"].mask(recovers, "PR")
    )
    return pd.concat([first, rows[recovers].assign(start=rows["prtime"], state="PR")], ignore_index=True)


@pytest.mark.filterwarnings("ignore::hazardry.ConvergenceWarning")
def test_a_reset_clock(ebmt):
    fit = hz.baselines.cox(STATES, ebmt, id="id", clock="reset", ties="breslow")
    np.testing.assert_allclose(fit.summary()["estimate"], [0.2817, 0.4277, 0.3452], atol=5e-5)
    # mstate simulates these, so they have about two decimals.
    chances = fit.state_probabilities({"tcd": "No TCD"}, 5 * 365.25).values.ravel()
    np.testing.assert_allclose(chances, [0.335, 0.253, 0.413], atol=0.003)
    posterior = hz.MultiStateCox(STATES, ebmt, id="id", clock="reset").fit(
        100, chains=1, random_seed=1, progressbar=False, tune=50
    )
    ours = posterior.state_probabilities({"tcd": "No TCD"}, 5 * 365.25).to_frame()
    assert (np.abs(ours["estimate"] - chances) < 0.75 * ours["sd"]).all()


def test_a_shared_baseline(ebmt):
    fit = hz.baselines.cox(STATES, ebmt, id="id", shared_baseline=[["Tx -> RD", "PR -> RD"]], ties="breslow")
    table = fit.summary().loc[["PR -> RD: tcd[T.TCD]", "Tx -> RD: tcd[T.TCD]", "PR -> RD: (baseline)"]]
    np.testing.assert_allclose(table["estimate"], [0.29039701, 0.36743412, -0.32382775], atol=1e-6)
    np.testing.assert_allclose(table["sd"], [0.11646861, 0.14647625, 0.07701195], atol=1e-6)


def test_the_score_test_of_the_time_entered(ebmt):
    table = hz.baselines.cox(STATES, ebmt, id="id", ties="breslow").test_markov()
    assert table["statistic"].to_dict() == pytest.approx({"PR -> RD": 0.10992259, "GLOBAL": 0.10992259}, abs=1e-5)


def test_the_mean_count_of_the_bladder_trial():
    rows = hz.datasets.bladder1().query("stop > start")
    fit = hz.baselines.nelson_aalen(COUNTS, rows, id="id")
    assert fit.mean_count({"treatment": "placebo"}, 50).values.item() == pytest.approx(2.34318, abs=5e-6)
    ignoring_death = fit.transition_hazards({"treatment": "placebo"}, 50).sel(transition="recurrence")
    assert ignoring_death.values.item() == pytest.approx(2.71224, abs=5e-6)


@pytest.mark.parametrize(
    ("options", "terms", "deviance"),
    [
        (', exact="dead"', "1", 3968.797),
        ("", "1", 3986.091),
        (', exact="dead"', "donor_age", 3949.365),
        (', exact="dead", censored="alive"', "1", 3635.845),
    ],
)
def test_the_likelihood_of_visits_has_the_maximum_of_msm(options, terms, deviance):
    cav = hz.datasets.cav()
    if "alive" in options:
        cav.loc[((cav.index + 1) % 5 == 0) & (cav["years"] > 0) & (cav["state"] != "dead"), "state"] = "alive"
    only_first = {move: [] for move in MOVES[1:]}
    model = hz.MultiStateCox(
        f"Panel(years, state, id=id{options}) ~ {terms}",
        cav,
        transitions=MOVES,
        baseline="exponential",
        terms=only_first,
    )
    likelihood = model._baseline._likelihood

    def descent(z):
        value, gradient = likelihood.value_and_gradient(z * likelihood.units)
        return -2 * value, -2 * gradient * likelihood.units

    found = optimize.minimize(descent, np.zeros(likelihood.size), jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
    assert found.fun == pytest.approx(deviance, abs=0.01)
