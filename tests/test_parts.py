"""A new term and a new baseline, each written with public names alone, work with every other part.

`docs/architecture.md` teaches by these two.
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from crossing import FORMS, Form
from scipy import integrate
from test_identities import broken_identities

import hazardry as hz
from catalogue import Entry
from monte_carlo import Z

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
QUIET = {"chains": 2, "random_seed": 1, "progressbar": False}


class Season(hz.parts.BasisTerm, call="season", options=("period",)):
    """An effect that repeats, such as that of the month of diagnosis."""

    def basis(self, x, period=12):
        angle = 2 * np.pi * x / period
        return np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle) / 2, np.cos(2 * angle) / 2])


class Makeham(hz.parts.Hazard, name="makeham"):
    """A constant hazard, plus one that grows exponentially."""

    parameters: ClassVar = {"log_constant": (0, 2), "log_ageing": (-1, 2), "log_growth": (0, 1)}

    def cumulative(self, math, t, log_constant, log_ageing, log_growth):
        growth = math.exp(log_growth)
        return math.exp(log_constant) * t + math.exp(log_ageing - growth) * math.expm1(growth * t) / growth

    def log_rate(self, math, t, log_constant, log_ageing, log_growth):
        return math.logaddexp(log_constant, log_ageing + math.exp(log_growth) * (t - 1))


SEASONAL = "x + season(u, period=2)"
WITH_THE_TERM = [
    Entry("BetaProcessCox", "cox"),
    Entry("LogisticCox", "cox"),
    Entry("PartialLikelihoodCox", "cox"),
    Entry("GammaChainCox", "cox", "Interval"),
    Entry("SplineCox", "cox"),
    Entry("ParametricSurvival", "cox", options={"distribution": "lognormal"}),
    Entry("CauseSpecificCox", "cox", "Competing"),
    Entry("MultiStateCox", "cox", "Transition", {"baseline": Makeham()}),
]
WITH_THE_BASELINE = [
    *((Entry("parts.Cox", "cox", options={"baseline": Makeham()}), form) for form in FORMS),
    (Entry("parts.Cox", "cox", "Interval", {"baseline": Makeham()}), "age"),
    (Entry("CauseSpecificCox", "cox", "Competing", {"baseline": Makeham()}), "strata"),
]


DEPTHS = [
    pytest.param(False, marks=pytest.mark.slow, id="quick"),
    pytest.param(True, marks=pytest.mark.study, id="all"),
]
"""Whether every cell makes the further fits of identity 7 and of cross-validation. Otherwise one or two do."""


@pytest.mark.parametrize("refit", DEPTHS)
@pytest.mark.parametrize("entry", WITH_THE_TERM, ids=str)
def test_the_identities_hold_with_a_new_term(entry, refit, tmp_path, monkeypatch):
    monkeypatch.setitem(FORMS, "seasonal", Form(SEASONAL, latest_entry=1.5, switches=True))
    assert broken_identities(entry, "seasonal", tmp_path, refit or entry.is_among("BetaProcessCox SplineCox")) == {}


@pytest.mark.parametrize("refit", DEPTHS)
@pytest.mark.parametrize(("entry", "form"), WITH_THE_BASELINE, ids=str)
def test_the_identities_hold_with_a_new_baseline(entry, form, refit, tmp_path):
    assert broken_identities(entry, form, tmp_path, refit or form == "spells") == {}


@pytest.fixture(scope="module")
def rows():
    """The first cause has a Makeham hazard with a season, and the second a constant one without."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 12, 2401)
    month, cumulative = rng.uniform(0, 12, 3000), integrate.cumulative_trapezoid(hazard(grid), grid, initial=0)
    first = np.interp(rng.standard_exponential(3000) / np.exp(0.6 * np.sin(np.pi * month / 6)), cumulative, grid)
    times = np.column_stack([np.full(3000, 8.0), first, rng.exponential(10, 3000)])
    return pd.DataFrame({"month": month, "t": times.min(axis=1), "cause": times.argmin(axis=1)})


def hazard(t):
    return 0.05 + 0.01 * np.exp(0.5 * t)


def assert_near(estimate, truth):
    table = estimate.to_frame()
    assert (np.abs(table["estimate"] - truth) < Z * table["sd"]).all(), table
    assert (table["sd"] < 0.2 * np.abs(truth).max()).all(), table


def test_both_find_their_truth(rows):
    fit = hz.parts.Cox("Surv(t, cause == 1) ~ season(month)", rows, baseline=Makeham()).fit(200, **QUIET)
    assert_near(fit.effect("month", [3, 9], reference=0), np.array([0.6, -0.6]))
    assert_near(fit.hazard({"month": 6}, [1, 7]), hazard(np.array([1, 7])))


@pytest.mark.slow
def test_each_cause_has_its_own_copy_of_a_new_term(rows):
    formula, months = "Competing(t, cause) ~ season(month)", {"month": [3, 9]}
    for terms, names in ((None, ["1", "2"]), ({2: []}, ["1"])):
        fit = hz.CauseSpecificCox(formula, rows, baseline="spline", terms=terms).fit(200, **QUIET)
        assert [term for term in fit.summary().index if "season" in term] == [f"sd(season({n}: month))" for n in names]
        ratio = np.log(fit.transition_hazards(months, 5).draws).diff("row")[..., 0, :, 0]
        assert (np.abs(ratio.mean(["chain", "draw"]) - [-1.2, 0]) <= Z * ratio.std(["chain", "draw"]) + 1e-9).all()
        assert (ratio.std(["chain", "draw"]) < 0.2).all()


def test_a_new_term_is_refused_by_name_where_it_cannot_be_fitted(rows):
    for build in (hz.baselines.cox, hz.GammaChainAalen, hz.baselines.parametric):
        with pytest.raises(hz.DataError, match=r"does not take the term season\(month\)"):
            build("Surv(t, cause == 1) ~ season(month)", rows)
    for call in ("s", "log", "strata", "cluster"):
        with pytest.raises(hz.DataError, match="cannot be the call of a new term"):
            type("Taken", (Season,), {}, call=call)


def power_hazard(power=2, slip=0, start=0):
    class Power(hz.parts.Hazard, name="power"):
        parameters = {"a": (0, 3)}  # noqa: RUF012

        def cumulative(self, math, t, a):
            return math.exp(a) * t**power + start

        def log_rate(self, math, t, a):
            return a + np.log(power) + (power - 1) * math.log(t) + slip

    return Power()


def with_hazard(hazard):
    return hz.parts.Cox("Surv(years, died) ~ ulcer", hz.datasets.melanoma(), baseline=hazard)


def test_a_faulty_hazard_is_refused():
    loose, nameless = power_hazard(), type("Sub", (type(power_hazard()),), {})()
    loose.p = 2
    faults = [
        (power_hazard(slip=0.1), "slope"),
        (power_hazard(start=1), "from 0"),
        (loose, "Declare"),
        (nameless, "name"),
    ]
    for hazard, words in faults:
        with pytest.raises(hz.DataError, match=words):
            with_hazard(hazard)


@pytest.mark.slow
@pytest.mark.both_versions
def test_the_graph_of_an_own_hazard_without_strata_can_be_evaluated():
    model = with_hazard(power_hazard()).pymc_model
    assert np.isfinite(model.compile_logp()(model.initial_point()))


@pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
def test_a_saved_fit_refuses_a_part_that_has_changed(tmp_path):
    def define(basis):
        type("Wave", (hz.parts.BasisTerm,), {"basis": lambda self, x: basis(x)[:, None]}, call="wave")

    define(np.sin)
    model = hz.parts.Cox("Surv(years, died) ~ wave(thickness)", hz.datasets.melanoma(), baseline=power_hazard())
    model.fit(draws=20, random_seed=1, progressbar=False).save(path := tmp_path / "fit.nc")
    define(np.cos)
    with pytest.raises(hz.DataError, match="basis of wave.* has changed"):
        hz.load(path).survival(times=5)
    power_hazard(3)
    with pytest.raises(hz.DataError, match="'power' has changed"):
        hz.load(path)
    define(lambda x: x - x.mean())
    with pytest.raises(hz.DataError, match="depends on the other rows"):
        hz.SplineCox("Surv(years, died) ~ wave(thickness)", hz.datasets.melanoma())
