"""The `hazardry` command and the report."""

import io
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from catalogue import ENTRIES, ordinary
from hazardry.cli import main
from hazardry.cli.choices import BASELINES, MODELS

NAMES = {name: flag for flag, name in (MODELS | BASELINES).items()}
FIRST = list({(entry.name, entry.outcome): entry for entry in reversed(ENTRIES)}.values())
OUTPUTS = ["curves.csv", "fit.nc", "report.html"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ordinary().to_csv("data.csv", index=False)
    return tmp_path


def fit(*options, formula="Surv(t, e) ~ x", model="cox"):
    return main(["fit", "data.csv", formula, "--model", model, "--out", "out", "--quiet", *options])


@pytest.mark.slow
@pytest.mark.parametrize("entry", FIRST, ids=str)
def test_every_model_runs_from_the_command_line(entry, folder, capsys):
    options = [f"--option={name}={value}" for name, value in entry.options.items()]
    sampling = ["--draws", "100", "--chains", "2", "--tune", "100", "--seed", "1"] * entry.is_bayesian
    if "background" in entry.options:
        entry.options["background"].table.to_csv("table.csv", index=False)
        options = ["--background", "table.csv", "--keys", "age=0, unit=years, multiplier=1e-30"]
    assert fit(*options, *sampling, "--times", "2,5", "8", formula=entry.formula(), model=NAMES[entry.name]) == 0
    assert sorted(path.name for path in (folder / "out").iterdir()) == OUTPUTS
    assert "estimate" in capsys.readouterr().out
    saved, page = hz.load("out/fit.nc"), Page(folder / "out" / "report.html")
    curves = getattr(saved, "cumulative_incidence", saved.survival)(times=[2, 5, 8])
    np.testing.assert_allclose(pd.read_csv("out/curves.csv")["estimate"], curves.values.ravel())
    assert page.links
    assert all(link.startswith("data:image/png") for link in page.links)
    assert ("For comparison" in page.text) == (entry.is_bayesian or entry.kind == "aft")
    expected = [
        saved.title,
        "The median time",
        hz.__version__,
        *saved.details().values(),
        *(text for _, text in saved.warnings),
    ]
    assert [text for text in expected if text not in page.text] == []


@pytest.mark.slow
def test_priors_predictions_and_a_second_report(folder, capsys):
    priors = ["--prior", "guess=weibull_min(1.2, scale=9), prior_size=5", "--coef-prior", "flat", "--seed", "7"]
    assert fit(*priors, model="beta-process-cox") == 0
    assert "BetaProcess(guess=weibull_min(1.2, scale=9), prior_size=5)" in capsys.readouterr().out
    (folder / "new.csv").write_text("X;note\n0,5;a\n1;b\n")
    assert main(["predict", "out", "new.csv", "--quantity", "restricted-mean", "--tau", "8"]) == 0
    expected = hz.load("out/fit.nc").restricted_mean(8, {"x": [0.5, 1]}).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected)
    assert main(["predict", "out", "new.csv", "--id", "note", "--times", "2", "4"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["note"].tolist() == ["a", "a", "b", "b"]
    assert main(["report", "out/fit.nc", "--newdata", "new.csv", "--out", "again.html"]) == 0
    assert "For x = 0.5, the chance" in Page(folder / "again.html").text
    by_term = ["--prior", "x: smoothness=9", "--prior", "Intercept: knots=[3, 6]", "--draws", "20", "--overwrite"]
    assert fit(*by_term, model="gamma-chain-aalen") == 0
    assert [(chain.smoothness, chain.knots) for chain in hz.load("out/fit.nc").chains] == [(6, (3, 6)), (9, None)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "Surv(t, g) ~ x"}, "must be 0/1 or true/false: see lines 4, 5, 6"),
        ({"formula": "Surv(t, e) ~ age"}, "no column 'age'"),
        (["--prior", "rate=1"], "cox has no option 'prior'"),
        (["--draws", "5"], "cox has no option 'draws'"),
        (["--option", "ties=other"], "ties must be one of"),
        (["--newdata", "absent.csv"], "absent.csv: No such file"),
        (["--times", "soon"], "--times takes numbers"),
        (["--model", "logistic-cox", "--prior", "rate=__import__('os')"], "only a continuous distribution"),
        (["--model", "logistic-cox", "--prior", "size=3"], "BetaProcess takes rate, guess"),
        (["--out", "data.csv/below"], "data.csv is a file"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(options, message, folder, capsys):
    assert (fit(**options) if isinstance(options, dict) else fit(*options)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("hazardry: error: ")
    assert message in line
    assert [path.name for path in folder.iterdir()] == ["data.csv"]


def test_nothing_is_overwritten_unasked_or_left_half_written(folder, capsys, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}

    def interrupted(fit, path, **options):
        path.write_text("half a page")
        raise KeyboardInterrupt

    assert fit() == 0
    before = contents()
    assert (
        fit(model="kaplan-meier"),
        main(["report", "out"]),
        main(["predict", "out", "--out", "out/curves.csv"]),
    ) == (1, 1, 1)
    assert capsys.readouterr().err.count("already exists. Choose another name, or pass --overwrite") == 3
    with monkeypatch.context() as patch:
        patch.setattr("hazardry.reporting.page.report", interrupted)
        assert fit("--overwrite", model="kaplan-meier") == 130
    assert contents() == before
    assert fit("--overwrite", model="kaplan-meier") == 0
    assert hz.load("out/fit.nc").title == "Kaplan-Meier"


@pytest.mark.parametrize("model", ["kaplan-meier", "gamma-chain-aalen"])
def test_names_and_labels_stay_text(folder, model):
    labels, name = ["=1+1", "+<script>alert(1)</script>", "-$\\frac{$", "@SUM(A1)"], "=<b>arm$x^$"
    ordinary().assign(**{name: np.resize(labels, 60)}).rename(columns={"t": "$t^$"}).to_csv("data.csv", index=False)
    sampling = ["--draws", "20"] * (model != "kaplan-meier")
    assert (
        fit("--newdata", "data.csv", "--times", "3", *sampling, formula=f"Surv(`$t^$`, e) ~ `{name}`", model=model) == 0
    )
    assert pd.read_csv("out/curves.csv")[f"'{name}"].head(4).tolist() == [f"'{label}" for label in labels]
    page = Page(folder / "out" / "report.html")
    assert "script" not in page.tags
    assert all(text in page.text for text in (name, *labels))
    assert (
        "<script>"
        not in hz.load("out/fit.nc")._repr_html_() + hz.load("out/fit.nc").survival({name: labels}, 3)._repr_html_()
    )


def test_warnings_from_reading_reach_the_saved_fit_and_the_report(folder, capsys):
    with (folder / "data.csv").open("a") as file:
        file.write("5,1,NA,0,0,1,0,3,5\nSource: our registry\n")
    assert fit("--missing", "drop") == 0
    assert [name for name, _ in hz.load("out/fit.nc").warnings] == ["ReadingWarning", "MissingDataWarning"]
    assert "that lack 'x': lines 62" in capsys.readouterr().err
    assert "1 incomplete rows were left out" in Page(folder / "out" / "report.html").text


@pytest.mark.slow
def test_the_command_standardises_scores_and_compares(folder, capsys):
    def output(*arguments):
        capsys.readouterr()
        assert main([*arguments, "--quiet"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    assert (
        fit("--by", "x", "--given", "1", "--times", "5", "--validation", "data.csv", formula="Surv(t, e) ~ x + g") == 0
    )
    saved, page = hz.load("out/fit.nc"), Page(folder / "out" / "report.html").text
    arms = saved.standardize({"x": [0, 1]})
    pd.testing.assert_frame_equal(pd.read_csv("out/curves.csv"), arms.survival(5, given=1).to_frame())
    assert all(text in page for text in ("Differences from x = 0", "among those who survive to 1", "AUC at 5"))
    gap = output("predict", "out", "--by", "x", "--quantity", "restricted-mean", "--tau", "8", "--contrast")
    assert gap[["x", "estimate"]].to_numpy().ravel() == pytest.approx([1, np.diff(arms.restricted_mean(8).values)[0]])
    assert output("predict", "out", "--quantity", "hazard-ratios")["label"].tolist() == ["x: 1 vs 0", "g: per unit"]
    (path := pd.DataFrame({"who": "a", "t": [3, 9], "x": [0, 1], "g": 1})).to_csv("path.csv", index=False)
    along = output("predict", "out", "path.csv", "--subject", "who", "--times", "8")
    pd.testing.assert_frame_equal(along, saved.survival(path, 8, subject="who").to_frame())
    pd.testing.assert_frame_equal(output("score", "out", "data.csv", "--times", "5"), saved.score(ordinary(), 5))
    assert len(output("score", "out", "data.csv", "--times", "5", "--calibration")) == 2
    formulas = ["Surv(t, e) ~ x", "Surv(t, e) ~ 1"]
    ranked = output("compare", "data.csv", *formulas, "--model", "aft", "--folds", "3", "--seed", "2")
    fits = {f"aft: {formula}": hz.baselines.aft(formula, ordinary()) for formula in formulas}
    pd.testing.assert_frame_equal(ranked, hz.compare(fits, 3, random_seed=2, progressbar=False).reset_index())
    assert "c_index" in output("compare", "data.csv", formulas[0], "--model", "cox", "--folds", "3")["metric"].tolist()
    assert main(["predict", "out", "--quantity", "hazard-ratios", "--given", "0"]) == 1


@pytest.mark.slow
def test_a_trials_report_leads_with_the_answer_and_checks_it(tmp_path):
    colon = hz.datasets.colon().astype({"rx": pd.CategoricalDtype(["Obs", "Lev", "Lev+5FU"])})
    cox = hz.baselines.cox("Surv(time / 365.25, status) ~ rx + age + sex + obstruct + node4 + factor(extent)", colon)
    hz.report(cox, tmp_path / "colon.html", by="rx", times=5)
    text = Page(tmp_path / "colon.html").text
    expected = [
        "Hazard ratios",
        "Survival at 5" + "0.52 (",  # R's standardised survival is 0.52249 and 0.63124, and its means 3.6179 and 3.9628
        "rx = Lev+5FU: survival at 5" + "0.11 (",
        "rx = Lev+5FU: restricted mean to 5" + "0.34 (",
        f"extent = 4 rather than 1 multiplies the hazard by {cox.hazard_ratios().values[-1]:.2f}",
        "not proportional (global p = 0.005)",
    ]
    assert sorted(expected, key=text.index) == expected
    assert "Dashed: Kaplan-Meier." not in text  # an adjusted curve is not set beside an unadjusted one


def test_a_report_with_delayed_entry_states_its_start(tmp_path):
    data = ordinary().assign(entry=40.0, t=lambda d: d["t"] + 40)
    hz.report(hz.baselines.kaplan_meier("Surv(entry, t, e) ~ x", data), tmp_path / "ages.html")
    assert "For x = 1, among those who survive to 40, the chance" in Page(tmp_path / "ages.html").text


def test_help_and_version_import_nothing_slow():
    for flag, expected in (("--version", f"hazardry {hz.__version__}"), ("--help", "predict")):
        run = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "hazardry", flag], capture_output=True, text=True, check=True
        )
        assert expected in run.stdout
        assert "numpy" not in run.stderr


@pytest.mark.slow
def test_coefficient_priors_by_term_and_the_horseshoe(folder, capsys):
    sampling = ["--draws", "50", "--chains", "1", "--seed", "1", "--overwrite"]
    options = {"formula": "Surv(t, e) ~ x + g + left", "model": "partial-likelihood-cox"}
    assert fit("--coef-prior", "x: Normal(0, 0.2)", "--coef-prior", "g: Laplace(0, 1)", *sampling, **options) == 0
    assert "Prior of x: Normal(0, 0.2)\nPrior of g: Laplace(0, 1)" in capsys.readouterr().out
    assert fit("--coef-prior", "Horseshoe(expected=1)", *sampling, **options) == 0
    assert "horseshoe_global" in hz.load("out/fit.nc").posterior


def test_a_nested_slope_is_no_ratio_of_ratios_and_a_spline_has_no_sentence(melanoma, tmp_path):
    def text(fit):
        hz.report(fit, tmp_path / "page.html", overwrite=True)
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    assert "ratio of either part" in text(hz.baselines.cox("Surv(years, died) ~ C(male) * thickness", melanoma))
    assert "ratio of either part" not in text(hz.baselines.cox("Surv(years, died) ~ C(male) / thickness", melanoma))
    page = text(hz.baselines.aft("Surv(years, died) ~ ulcer + ns(age, df=2)", melanoma))
    assert page.count("multiplies the time to the event") == 1
