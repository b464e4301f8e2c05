"""A report in the user's words, and the command's options for trials."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from hazardry import cli

pytestmark = pytest.mark.slow


def test_a_report_of_colon_has_its_arms_its_test_and_the_users_words(tmp_path):
    """R's survdiff gives 11.7 on 2 df, and its reverse Kaplan-Meier curve the median 6.44."""
    colon = hz.datasets.colon().eval("years = time / 365.25")
    fit = hz.baselines.cox("Surv(years, status) ~ rx * sex", colon)
    labels = {"rx": "Treatment", "sex = 1": "men", "sex = 0": "women"}
    hz.report(fit, tmp_path / "page.html", by="rx", labels=labels, time_unit="years")
    text = re.sub(r"(<[^>]+>\s*)+", " ", (tmp_path / "page.html").read_text(encoding="utf-8"))
    for words in [
        "The median follow-up is 6.44 years",
        "Treatment = Obs 315 168",
        "χ² = 11.7 on 2 df, p = 0.003",
        "Survival at 5 years",
        "rest on proportional hazards",
        "Being in the group men rather than women",
        "among women.",
        "men: 484, women: 445",
    ]:
        assert words in text
    assert re.search(r"The median time is [\d.]+ years", text)
    with pytest.raises(hz.DataError, match="no column or level"):
        hz.report(fit, tmp_path / "other.html", labels={"arm": "Arm"})


def test_the_command_borrows_and_gives_subgroups(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    place = np.arange(160)
    rows = hz.simulate({"arm": place % 2, "site": place // 2 % 4}, baseline=0.3, follow_up=3, random_seed=1)
    rows.to_csv("rows.csv", index=False)
    rows.query("arm == 0").to_csv("past.csv", index=False)
    fit = ["fit", "rows.csv", "Surv(time, event) ~ arm + (arm | site)", "--model", "beta-process-cox", "--out", "out"]
    options = ["--borrow", "past.csv", "--sd-prior", "site: HalfNormal(0.3)", "--label", "arm = 1: treated"]
    assert cli.main([*fit, *options, "--time-unit", "years", "--draws", "100", "--chains", "1", "--seed", "1"]) == 0
    assert re.search(r"(?s)80 historical rows.*HalfNormal\(0, 0.3\).*events borrowed", capsys.readouterr().out)
    assert "group treated" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert cli.main(["predict", "out", "--quantity", "hazard-ratios", "--of", "arm", "--subgroups", "site"]) == 0
    expected = hz.load("out/fit.nc").hazard_ratios(of="arm", by="site").values
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"], expected)

    for arguments, words in [
        ([*fit, "--power", "0.5"], "--power needs --borrow"),
        ([*fit, "--borrow", "past.csv", "--power", "0.5"], "cannot count a part of a subject"),
        ([*fit, "--borrow", "past.csv", "--model", "cox"], "cox has no option 'borrow'"),
        ([*fit, "--option", "borrow=past.csv"], "--borrow FILE"),
        ([*fit, "--option", "sd_prior=1"], "--sd-prior"),
        ([*fit, "--sd-prior", "HalfNormal(1)"], "TERM: PRIOR"),
        ([*fit, "--label", "arm"], "NAME: WORDS"),
        (["predict", "out", "--of", "arm"], "--of does not apply"),
        (["predict", "out", "--quantity", "hazard-ratios", "--of", "arm"], "--subgroups must name"),
    ]:
        assert cli.main([*arguments, "--overwrite"]) == 1
        assert words in capsys.readouterr().err
