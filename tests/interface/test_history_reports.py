"""What the report and the command say of recurrences and of states."""

import html
import io
import re

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from hazardry import cli

pytestmark = pytest.mark.slow

RECURRENT = "Recurrent(start, stop, status == 1, terminal=status > 1) ~ "
MOVES = 'Transition(start, stop, state, to, censored="none") ~ x'


def text_of(path):
    return html.unescape(re.sub(r"(<[^>]+>\s*)+", " ", path.read_text(encoding="utf-8")))


def predicted(capsys, *arguments):
    capsys.readouterr()
    assert cli.main(["predict", "out", *arguments]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"]


def test_recurrences_and_terminal_events_are_told_apart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = hz.datasets.bladder1().query("stop > start")
    rows.to_csv("rows.csv", index=False)
    formula, by = RECURRENT + 'C(treatment, ref="thiotepa")', ["--by", "treatment", "--times", "30"]
    assert cli.main(["fit", "rows.csv", formula, "--model", "cox", "--id", "id", "--out", "out", *by]) == 0
    text = text_of(tmp_path / "out" / "report.html")
    arms = hz.load("out/fit.nc").standardize({"treatment": ["placebo", "pyridoxine", "thiotepa"]})
    counts, own = arms.mean_count(30).values.ravel(), rows.query("treatment == 'thiotepa'")
    for words in [
        f"{sum(rows.status == 1)} recurrences and {sum(rows.status > 1)} terminal events",
        f"treatment = thiotepa {own.id.nunique()} {sum(own.status == 1)} {sum(own.status > 1)}",
        "Differences from treatment = thiotepa",
        f"treatment = placebo: mean number of recurrences at 30 {counts[0] - counts[2]:.1f}",
        "chance of not reaching the terminal event by time 30",
    ]:
        assert words in text
    assert "no event" not in text
    np.testing.assert_allclose(pd.read_csv("out/curves.csv")["estimate"], counts)
    np.testing.assert_allclose(predicted(capsys, "--quantity", "mean-count", *by), counts)
    assert cli.main(["predict", "out", "--quantity", "cumulative-hazard"]) == 1
    assert "terminal event alone" in capsys.readouterr().err


def test_states_from_the_command_with_a_reset_clock_and_a_shared_baseline(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first, stay = np.random.default_rng(1).exponential(size=(2, 90))
    well = pd.DataFrame({"id": range(90), "start": 0.0, "stop": first, "state": "well", "x": np.arange(90) % 2})
    well["to"] = ["ill", "dead", "none"] * 30
    ill = well.assign(start=first, stop=first + stay, state="ill", to="dead")[::3]
    pd.concat([well, ill]).to_csv("rows.csv", index=False)
    options = ["--option", "clock=reset", "--option", 'shared_baseline=[["well -> dead", "ill -> dead"]]']
    assert cli.main(["fit", "rows.csv", MOVES, "--model", "cox", "--id", "id", "--out", "out", *options]) == 0
    fit, text = hz.load("out/fit.nc"), text_of(tmp_path / "out" / "report.html")
    ratio = np.exp(fit.summary().loc["ill -> dead: (baseline)", "estimate"])
    said = re.search(r"ill -> dead is ([\d.]+) \(.*?\) times that of well -> dead", text)[1]
    assert float(said) == pytest.approx(ratio, abs=0.05)
    for words in [
        "60 moves to the state dead and 30 other moves",
        "The median time to the state dead",
        "A reset clock assumes",
        f"All transitions {fit.test_markov().loc['GLOBAL', 'statistic']:.1f}",
    ]:
        assert words in text
    start = {"given": 0.5, "from_state": "ill", "entered": 0.25}
    flags = ["--given", "0.5", "--from-state", "ill", "--entered", "0.25"]
    for quantity, flag, expected in [
        ("state-probabilities", "--times", fit.state_probabilities(times=1, **start)),
        ("ever-in-state", "--times", fit.ever_in_state(times=1, **start)),
        ("time-in-state", "--tau", fit.time_in_state(1, **start)),
    ]:
        np.testing.assert_allclose(
            predicted(capsys, "--quantity", quantity, flag, "1", *flags), expected.values.ravel()
        )
    assert cli.main(["predict", "out", "--by", "x", *flags]) == 1
    assert "--entered does not apply" in capsys.readouterr().err
