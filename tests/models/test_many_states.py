"""State probabilities of many subjects at once are those that each subject gets alone."""

import numpy as np
import pandas as pd
import pytest
from crossing import FORMS, simulated

import hazardry as hz
from hazardry.core import progress
from hazardry.models.states import crowds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
SHORT = {"draws": 8, "chains": 2, "tune": 30, "random_seed": 1, "progressbar": False}
STATES = 'Transition(entry, t, state, to, censored="none")'


def alone(call, rows):
    return np.concatenate([call(rows.iloc[[k]]).draws for k in range(len(rows))], axis=2)


@pytest.mark.parametrize("baseline", ["beta-process", "gamma-chain"])
@pytest.mark.parametrize("has_states", [False, True])
def test_each_gets_its_own_answer(baseline, has_states):
    rows = (
        simulated(FORMS["spells"], 120, has_states).eval("t = ceil(t)").eval("entry = ceil(entry)").query("entry < t")
    )
    model, left = (hz.MultiStateCox, STATES) if has_states else (hz.CauseSpecificCox, "Competing(entry, t, cause)")
    fit = model(f"{left} ~ tv(x) + u + strata(z)", rows, baseline=baseline).fit(**SHORT)
    some = rows.drop_duplicates("id").head(12).assign(u=np.linspace(-12, 12, 12))  # some risks are vast
    calls = [
        lambda who: fit.state_probabilities(who, [0, 2.5, 9, 30]),
        lambda who: fit.cumulative_incidence(who.drop(columns="state"), [1, 7], given=2.5),
        lambda who: fit.time_in_state(8, who, given=1.5),
        lambda who: fit.restricted_mean(8, who, given=2, from_state=fit.states[0]),
    ]
    for call in calls:
        np.testing.assert_allclose(call(some).draws, alone(call, some), atol=1e-8)
    mean = fit.standardize(over=some).time_in_state(8).draws.sel(row=0)
    np.testing.assert_allclose(
        mean, fit.time_in_state(8, some.drop(columns=["entry", "t"])).draws.mean("row"), atol=1e-9
    )
    with pytest.raises(hz.DataError, match="multiply a hazard by over"):
        fit.state_probabilities({"x": 0, "z": 0, "u": [-1e8, 1e8]}, 5)


def test_many_events_are_taken_on_a_coarser_grid_with_little_error():
    rng, n = np.random.default_rng(0), 4 * crowds.MOST_STEPS
    x = rng.normal(size=n)
    times = rng.exponential(np.exp([-x, x / 2]))
    rows = pd.DataFrame({"t": times.min(axis=0), "cause": 1 + times.argmin(axis=0), "x": x})
    fit = hz.CauseSpecificCox("Competing(t, cause) ~ x", rows).fit(**SHORT)
    for call in (lambda who: fit.cumulative_incidence(who, [0.3, 1]), lambda who: fit.time_in_state(1, who)):
        assert 1e-9 < np.abs(call(rows[:12]).draws - alone(call, rows[:12])).max() < 2e-4


def test_slow_work_shows_its_progress_and_quick_work_does_not(capsys, monkeypatch):
    fit = hz.CauseSpecificCox("Competing(t, cause) ~ x + u", simulated(FORMS["interaction"], 120, False)).fit(**SHORT)
    population = fit.standardize({"x": np.linspace(0, 1, 30)})
    monkeypatch.delenv("HAZARDRY_QUIET")
    for patience, is_shown in ((1e6, False), (1e-6, True)):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        population.cumulative_incidence(5)
        shown = capsys.readouterr().err
        assert ("Standardising" in shown, "Predicting" in shown) == (is_shown, False)
