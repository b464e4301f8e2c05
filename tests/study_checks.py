"""What the quick form of each case study must find. Its page and `case_studies/results/` have the full run's tables.

A figure that takes no draws must be the page's. One that does must be within Monte Carlo error of the page's.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from monte_carlo import Z


@dataclass
class Study:
    """The folder that a quick run wrote, and the study's pages."""

    folder: Path
    pages: list[Path]

    def table(self, name):
        (table,) = _tables(self.folder / f"{name}.md")
        return table

    def with_page(self, name, place=None):
        """A table, and the page's with the same heading and first column. If there are several, `place` picks one."""
        ours = self.table(name)
        shown = [table for page in self.pages for table in _tables(page)]
        alike = [t for t in shown if list(t) == list(ours) and t.iloc[:, 0].equals(ours.iloc[:, 0])]
        assert len(alike) == 1 or place is not None, f"{len(alike)} tables of {self.pages[0].name} look like {name}"
        return ours, alike[place or 0]

    def same(self, name, *columns, rows=slice(None)):
        """Every number in these cells is the page's, up to the last of three digits."""
        ours, shown = (table[list(columns)].iloc[rows].to_numpy().ravel() for table in self.with_page(name))
        np.testing.assert_allclose(_numbers(" ".join(ours)), _numbers(" ".join(shown)), rtol=2e-3, atol=1e-4)

    def close(self, name, column, error, rows=slice(None)):
        """The first number of each cell is the page's, given the quick run's error. The full run's is far smaller."""
        ours, shown = (nth(table[column]) for table in self.with_page(name))
        gaps = (np.abs(ours - shown) / error)[rows]
        assert gaps.max() < Z, f"{column} of {name} is {ours}, where the page has {shown}"

    def effective_draws(self, fit):
        table = self.table("diagnostics")
        return nth(table["ess_bulk"][table["fit"] == fit]).min()


def nth(cells, place=0):
    """One of the numbers in each cell."""
    return np.array([_numbers(cell)[place] for cell in cells])


def empty_panels(figure):
    """The places of the axes that are shown and yet hold no finite data, apart from lines that run right across."""

    def has_data(ax):
        lines = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
        return bool(ax.patches or ax.collections) or any(np.isfinite(line).all(axis=1).any() for line in lines)

    return [place for place, ax in enumerate(figure.axes) if ax.get_visible() and ax.axison and not has_data(ax)]


def _tables(path):
    blocks = re.findall(r"(?:^\|.*\n)+", path.read_text(encoding="utf-8"), re.MULTILINE)
    rows = [[re.split(r" *(?<!\\)\| *", line)[1:-1] for line in block.splitlines()] for block in blocks]
    return [pd.DataFrame(cells[2:], columns=cells[0]) for cells in rows]


def _numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", text)]


def _assert_mean_is_one(ratios):
    """For errors in one replication, over the page's means of them. The cells come from independent data."""
    assert abs(ratios.mean() - 1) < Z * ratios.std(ddof=1) / np.sqrt(ratios.size), ratios


def cosmesis(study):
    study.same("survival", "Turnbull", "Weibull")
    for name in ("survival", "comparison"):
        study.close(
            name, "estimate", nth(study.table(name)["sd"]) / np.sqrt(study.effective_draws("Bayes, Weibull guess"))
        )


def haemophilia(study):
    for name in ("infection_heavy", "infection_light", "latency_heavy", "latency_light"):
        study.same(name, "ModGL", "sd", "GL", "DGL")
        sd = nth(study.with_page(name)[1]["sd, Bayes"])
        study.close(name, "Bayes", sd / np.sqrt(study.effective_draws("Bayes")))


def melanoma_logistic(study):
    values = study.table("values")[:5]
    np.testing.assert_allclose(_numbers(" ".join(values["ours"])), _numbers(" ".join(values["article"])), atol=5e-4)
    gamma = study.table("sensitivity")["γ"]
    study.close("sensitivity", "γ", (nth(gamma, 2) - nth(gamma, 1)) / 3.92 / np.sqrt(study.effective_draws("marginal")))


def melanoma_aalen(study):
    terms, classical, beta_processes = ("Intercept", "male", "thickness", "ulcer"), slice(5), slice(5, 7)
    study.same("at-five-years", *terms, "average intensity", rows=classical)
    study.same("least-squares-tests", "z", "p_value")
    draws = study.effective_draws("Beta processes, default prior")
    for term in terms:
        sd = nth(study.with_page("at-five-years")[1][term], 1)
        study.close("at-five-years", term, sd / np.sqrt(draws), beta_processes)


def infarction(study):
    study.same("cox", "estimate", "sd", "p_value of proportionality")
    study.same("values", "truth", "least squares", "NPMLE")


def inconsistency(study):
    study.same("limits-at-0.5", "truth", "npmle", "beta_process", "average intensity")
    widths, draws = study.table("posterior-sd"), min(study.effective_draws(f"n = {n}") for n in (30, 50))
    np.testing.assert_allclose(nth(widths["Gibbs sampler"]), nth(widths["exact"]), rtol=Z / np.sqrt(2 * draws))
    failed, means = nth(study.table("limits-at-0.5")["average intensity"])[0], study.table("replications-at-0.5")
    error = np.sqrt(failed * (1 - failed) / (3 * nth(means["n"])))  # of a share, in three replications
    assert (np.abs(nth(means["average intensity"]) - failed) < Z * error).all()


def double_censoring(study):
    assert nth(study.table("diagnostics")["largest Kuhn-Tucker breach"]).max() <= 1e-9
    for place in range(4):
        ours, shown = study.with_page(f"table_3_{place + 1}", place)
        for method in ("DGL", "ModGL"):
            cells = [table.filter(regex=f"^{method}").to_numpy().ravel() for table in (ours, shown)]
            _assert_mean_is_one(nth(cells[0]) / nth(cells[1]))


def interval_simulation(study):
    ours, shown = study.with_page("tables_7_1_to_7_5")
    for estimator in ("Bayes", "Turnbull", "exponential"):
        _assert_mean_is_one(nth(ours[estimator]) / nth(shown[estimator]))


def gamma_simulation(study):
    """Its one replication has three data sets. The largest error of a curve varies by less than its own mean."""
    study.same("sensitivity", "A1(0.5)", "A2(0.5)", "A3(0.5)", rows=slice(-1, None))
    ours, shown = study.with_page("scores")
    ratios = pd.Series(nth(ours["supremum"]) / nth(shown["supremum"])).groupby(ours["estimator"]).mean()
    assert ratios.between(0, 1 + Z / np.sqrt(3), inclusive="neither").all(), ratios


def default_coverage(study):
    """Each part has data of its own. The range of the quick form's 20 draws holds the truth 19 times in 21."""
    parts = [study.table(path.stem) for path in study.folder.glob("*-in-full.md")]
    _assert_mostly(19 / 21, [nth(part["mean"]).mean() for part in parts])


def calibration(study):
    """Each model has data of its own, and a true value has one of the middle 90 ranks nine times in ten."""
    files = [path for path in study.folder.glob("checkpoints/*") if not path.name.startswith("broken")]
    results = [json.loads(path.read_text(encoding="utf-8").splitlines()[1])["result"] for path in files]
    _assert_mostly(0.9, [np.mean([5 <= rank < 95 for name, rank in one.items() if name != "ess"]) for one in results])


def extrapolation(study):
    """On its two studies, and a rising hazard, the default's intervals are wider than those of common practice."""
    table = study.table("all").set_index("method")
    assert nth(table["width"].loc[["SplineCox"]]) > 1.5 * nth(table["width"].loc[["Best of three by AIC"]])
    assert (nth(table["coverage"].loc[["SplineCox", "GammaChainCox"]]) >= 0.75).all()
    assert (nth(table["CRPS"]) < 0.35).all()


def borrowing(study):
    """At a large drift pooling always errs, and the commensurate prior seldom does. Most intervals cover."""
    errors = study.table("type-i-error").iloc[-1:]
    assert nth(errors["Pooling"]) == 100 > 50 > nth(errors["Commensurate prior"])
    for name in ("forecasts", "imputations"):
        assert nth(study.with_page(name)[0]["coverage"]).mean() > 60


def event_histories(study):
    """Each of its five models is fitted once, and its points are covered together or not."""
    assert nth(study.with_page("coverage")[0]["curves"]).mean() > 0.5


def _assert_mostly(chance, shares):
    assert len(shares) > 10
    assert np.mean(shares) > chance - Z * np.sqrt(chance * (1 - chance) / len(shares)), shares


CHECKS = {
    check.__name__: check
    for check in (
        borrowing,
        calibration,
        cosmesis,
        default_coverage,
        double_censoring,
        event_histories,
        extrapolation,
        gamma_simulation,
        haemophilia,
        inconsistency,
        infarction,
        interval_simulation,
        melanoma_aalen,
        melanoma_logistic,
    )
}
