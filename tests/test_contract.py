"""What every model and baseline promises, and the inputs that trip survival libraries."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import hazardry as hz
from catalogue import ENTRIES, ordinary, table
from expected_warnings import warns_exactly
from hazardry.cli.choices import BASELINES, MODELS
from monte_carlo import Z, assert_agree, of_draws

INCONSISTENT = "BetaProcessAalen aalen-npmle"
"""The entries that warn whenever they have more than one term."""
TIMES, SUBJECTS = np.array([2.0, 5.0, 8.0]), {"x": [0, 1]}
SET_T = table([1, 1, 2, 2, 2, 3, 4, 4], [1, 1, 1, 1, 0, 1, 1, 0], [1, 1, 1, 0, 1, 0, 1, 0])


def tolerated(entry):
    """The warnings that an entry may give on any data. Chains here are short. Any other must be named by its test."""
    return ["ConvergenceWarning"] * entry.is_bayesian + ["InconsistentEstimatorWarning"] * entry.is_among(INCONSISTENT)


FAINT = "ignore:The effect of .* is within:hazardry.PriorWarning"
"""A few rows leave a monotone effect near 0. Ordinary data do not, which is tested."""


def each(condition=lambda entry: True):
    def case(entry):
        marks = [pytest.mark.filterwarnings(f"ignore::hazardry.{name}") for name in tolerated(entry)]
        marks += [pytest.mark.filterwarnings(FAINT)] * entry.is_among("GammaChainAalen")
        return pytest.param(entry, id=str(entry), marks=marks)

    return pytest.mark.parametrize("entry", [case(entry) for entry in ENTRIES if condition(entry)])


def has_terms(entry):
    return entry.kind != "groups"


def results(fit):
    return fit.survival(SUBJECTS, TIMES[fit.data.follow_up.max() >= TIMES]).to_frame(), fit.summary()


def assert_same(a, b):
    for ours, theirs in zip(results(a), results(b), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def assert_same_curves(entry, a, b):
    if entry.is_bayesian:
        assert_agree(of_draws(a.draws), of_draws(b.draws))
    else:
        np.testing.assert_allclose(*(e.to_frame()[["estimate", "sd"]] for e in (a, b)), rtol=1e-5, atol=1e-7)


def test_the_catalogue_is_complete():
    assert {entry.name for entry in ENTRIES} == {*MODELS.values(), *BASELINES.values()}


@pytest.mark.slow
@each()
def test_row_order_weights_and_untouched_input(entry):
    data = ordinary().assign(n=np.arange(60) % 3)
    before = data.copy(deep=True)
    rank_is_lost = ["RankWarning"] * entry.is_among("kind=additive")  # the last rows at risk share one x
    is_faint = ["PriorWarning"] * entry.is_among("GammaChainAalen")  # in the 40 rows that have any weight
    is_smoothed = ["PriorWarning"] * entry.is_among("*-spline")  # by half an sd, with a dozen tied events of a cause
    with warns_exactly(rank_is_lost + is_faint, tolerated(entry) + is_smoothed):
        weighted = entry.fit(data, weights="n")
        repeated = entry.fit(before.loc[before.index.repeat(before["n"])].sample(frac=1, random_state=1))
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :] = 0  # and the fit does not lean on the user's table afterwards
    assert_same(weighted, repeated)


@pytest.mark.slow
@each()
def test_ordinary_data_bring_no_warning_but_that_of_inconsistency(entry):
    expected = ["InconsistentEstimatorWarning"] * entry.is_among(INCONSISTENT)
    with warns_exactly(expected, tolerated(entry)) as raised:
        fit = entry.fit(ordinary())
    assert {name for name, _ in fit.warnings} == raised


@pytest.mark.slow
@each()
def test_units_change_no_conclusion(entry):
    data, days = ordinary(), 365.25
    scaled = data.assign(**{name: data[name] * days for name in ("t", "left", "right")}, x=data["x"] * 1000)
    fit, other = entry.fit(data, draws=500), entry.fit(scaled, draws=500)
    assert_same_curves(entry, fit.survival(SUBJECTS, TIMES), other.survival({"x": [0, 1000]}, TIMES * days))
    assert_same_curves(
        entry, fit.restricted_mean(8, SUBJECTS), other.restricted_mean(8 * days, {"x": [0, 1000]}) / days
    )


@each()
def test_answers_the_shared_calls(entry):
    fit = entry.fit(ordinary())
    last = ["r_hat", "ess_bulk", "ess_tail"] if entry.is_bayesian else ["p_value"]
    assert list(fit.summary().columns) == ["estimate", "sd", "lower", "upper", *last]
    assert fit.summary().index.name == "term"
    curve = fit.survival(SUBJECTS, [8, 2, 5])
    pointwise, whole = curve.to_frame(0.9), curve.to_frame(0.9, simultaneous=True)
    assert list(pointwise.columns[:7]) == ["row", "x", "time", "estimate", "sd", "lower", "upper"]
    assert pointwise[["row", "time"]].to_numpy().tolist() == [[row, t] for row in (0, 1) for t in TIMES]
    assert ((whole["lower"] <= pointwise["lower"] + 1e-12) & (pointwise["upper"] <= whole["upper"] + 1e-12)).all()
    assert (curve.sel(row=1) - curve.sel(row=0)).to_frame()["estimate"].iloc[-1] < 0
    assert (np.diff(fit.cumulative_hazard(SUBJECTS, TIMES).values) > 0).all()
    median = fit.quantile(0.5, SUBJECTS).values
    assert (fit.median_residual_life(SUBJECTS, given=2).values + 2 >= median).all()
    assert 2 <= median[1] <= median[0] <= 15
    assert ((fit.restricted_mean(8, SUBJECTS).values > 3) & (fit.restricted_mean(8, SUBJECTS).values < 8)).all()
    assert len(fit.plot(newdata=SUBJECTS).lines) >= 2
    assert entry.formula() in repr(fit)
    assert "<table" in fit._repr_html_()
    with pytest.warns(hz.ExtrapolationWarning, match="past the follow-up"):
        assert fit.survival(SUBJECTS, 25).to_frame()["extrapolated"].all()


@pytest.mark.slow
@each(lambda entry: entry.is_bayesian)
def test_a_draw_is_one_whole_path(entry):
    model, options = (entry.build(ordinary()), {"draws": 30, "tune": 10, "random_seed": 3, "progressbar": False})
    fit, in_threads = model.fit(cores=1, **options), model.fit(cores=2, **options)
    with pytest.warns(hz.ExtrapolationWarning):
        many, again = (one.survival(SUBJECTS, np.linspace(0, 40, 81)).draws for one in (fit, in_threads))
    assert (many.diff("time") <= 0).all()
    # Products of transitions are cut at the times asked, and a spline's matrix product is summed in blocks of them.
    rounding = 1e-13 * entry.is_among("CauseSpecificCox* MultiStateCox* Spline*")
    np.testing.assert_allclose(fit.survival({"x": 1}, 5.5).draws[..., 0, 0], many.sel(row=1, time=5.5), rtol=rounding)
    np.testing.assert_array_equal(again, many)
    assert all(text in repr(model) and text in repr(fit) for text in model.priors().values())


@pytest.mark.slow
@each(lambda entry: entry.takes_entry)
def test_delayed_entry_is_honoured(entry):
    """Lifetimes are unit exponentials, but those who die before they would enter are never seen."""
    rng = np.random.default_rng(1)
    start, lifetime = np.maximum(rng.uniform(-0.3, 1, 900), 0), rng.exponential(1, 900)
    seen = lifetime > start
    data = table(np.minimum(lifetime, 2)[seen], 1 * (lifetime < 2)[seen], entry=start[seen])
    right = "1" if entry.kind == "monotone" else "x"
    honoured, ignored = (entry.fit(data, right, late).survival(times=0.8).to_frame() for late in (True, False))
    assert (np.abs(honoured["estimate"] - np.exp(-0.8)) < Z * honoured["sd"]).all()
    assert (np.abs(ignored["estimate"] - np.exp(-0.8)) > Z * ignored["sd"]).all()


@pytest.mark.slow
@each()
def test_missing_values_are_refused_or_dropped_aloud(entry):
    data = ordinary().astype({"x": float})
    data.loc[7, "x"] = np.nan
    with pytest.raises(hz.DataError, match=r"'x' are missing: see row 7\. .*missing=\"drop\""):
        entry.build(data)
    with pytest.warns(hz.MissingDataWarning, match="Left out 1 rows"):
        dropped = entry.fit(data, missing="drop")
    assert_same(dropped, entry.fit(data.drop(index=7)))


@pytest.mark.slow
@each()
def test_times_that_differ_by_rounding_are_tied(entry):
    data = ordinary()
    noisy = data.assign(**{name: data[name] * (1 + 2e-16 * (data.index % 3 == 2)) for name in ("t", "left", "right")})
    assert (noisy["t"] != data["t"]).any()
    fit = entry.fit(noisy, draws=500)
    assert len(entry.build(noisy).data.observed_times) == len(entry.build(data).data.observed_times)
    assert_same_curves(
        entry, fit.survival(SUBJECTS, TIMES * (1 - 2e-16)), entry.fit(data, draws=500).survival(SUBJECTS, TIMES)
    )


@pytest.mark.slow
@each()
def test_a_factor_keeps_its_coding_and_refuses_new_levels(entry):
    data = ordinary().assign(arm=lambda d: np.array(["a", "b", "c"])[d.index // 20])
    data = data.assign(arm=data["arm"].sample(frac=1, random_state=2).to_numpy())
    fit = entry.fit(data, "arm")
    np.testing.assert_allclose(
        fit.survival({"arm": "c"}, TIMES).values[0], fit.survival({"arm": ["a", "b", "c"]}, TIMES).values[2]
    )
    with pytest.raises(hz.DataError, match="'arm' has a level that the fitted data lack: see row 0 \\('d'\\)"):
        fit.survival({"arm": ["d"]})


@each(lambda entry: entry.outcome == "Surv")
def test_bad_outcomes_are_named(entry):
    with pytest.raises(hz.DataError, match="later than the entry 'entry': see row 0"):
        entry.build(table([1, 2], entry=[1, 0]), entry=True)
    with pytest.raises(hz.DataError, match="Its values are 1, 2: say which is the event"):
        entry.build(table([1, 2, 3, 4], [2, 1, 2, 1]))
    with pytest.raises(hz.DataError, match=r"'t' must be finite and not negative: see row 1 \(-2.0\)"):
        entry.build(table([1, -2, 3, 4]))


@each(has_terms)
def test_constant_and_collinear_columns_are_named(entry):
    with pytest.raises(hz.DataError, match="'one'"):
        entry.build(SET_T.assign(one=1), "x + one")
    with pytest.raises(hz.DataError, match="'x', 'other'"):
        entry.build(SET_T.assign(other=1 - SET_T["x"]), "x + other")


@pytest.mark.slow
@each(lambda entry: entry.kind in ("cox", "additive", "aft"))
def test_a_calendar_year_is_harmless(entry):
    data = ordinary()
    shifted = entry.fit(data.assign(x=data["x"] + 2020), draws=500).survival({"x": [2020, 2021]}, TIMES)
    assert_same_curves(entry, shifted, entry.fit(data, draws=500).survival(SUBJECTS, TIMES))


@pytest.mark.slow
@each(lambda entry: entry.kind == "cox")
def test_separation_is_reported(entry):
    with pytest.warns(hz.SeparationWarning, match="x'.*prior sets its size" if entry.is_bayesian else "x'.* infinite"):
        fit = entry.fit(table(range(1, 7), x=[1, 1, 1, 0, 0, 0]))
    assert "SeparationWarning" in repr(fit)


@each(lambda entry: entry.kind == "monotone")
def test_monotone_models_explain_their_assumption(entry):
    with pytest.raises(hz.DataError, match="adds hazard, so 'x' cannot be negative"):
        entry.build(table([1, 2, 3, 4], x=[0, 1, -1, 2]))
    with pytest.raises(hz.DataError, match="all 0 cannot have an event: see row 0"):
        entry.build(table([1, 2, 3, 4], x=[0, 1, 1, 2]), "0 + x")
    curves = entry.fit(table([1, 2, 3, 4], x=[0, 1, 2, 3])).survival({"x": [0, 3]}, np.linspace(0, 4, 17))
    values = curves.draws if entry.is_bayesian else curves.values
    assert (np.diff(values) <= 0).all()
    assert values.max() <= 1


@pytest.mark.slow
@each(
    lambda entry: (
        entry.name not in ("LogisticCox", "logrank", "gray_test", "aft", "BetaProcessCompetingRisks")
        and "extended" not in str(entry)
    )
)
def test_a_median_that_is_not_reached_is_said_so(entry):
    data = table([1, 2, 3, 4], [1, 0, 0, 0])
    with pytest.warns(hz.NotReachedWarning, match="(Median|Net median) is not reached"):
        assert entry.fit(data, "1", draws=500).quantile(0.5).to_frame()["not_reached"].item() > 0.5


AWKWARD = {
    "few events": table([3, 5, 7] + [10] * 100, [1, 1, 1] + [0] * 100),
    "event at 0": table([0, 1, 2, 3, 4, 5, 6, 7], [1, 1, 1, 1, 0, 1, 1, 1]),
    "no events": table([1, 2, 3, 4], [0, 0, 0, 0]),
    "one row": table([2]),
    "one event": table([1, 2, 3, 4], [0, 1, 0, 0]),
    "all tied": table([2, 2, 2, 2]),
    "all at 0": table([0, 0, 0, 0]),
    "group without events": table([1, 2, 3, 4, 5, 6], [1, 0, 1, 0, 1, 0]),
}

# Each row of these two tables is (data sets, right sides, entries as for `Entry.is_among`, what must happen).
# Whatever is not listed must give an answer, with no warning but those of `tolerated`. The first refusal counts.
BOTH = ["1", "x"]
REFUSALS = [
    (["no events"], BOTH, "*-Competing* *-Transition*", "There are no events"),
    (["event at 0", "all at 0"], BOTH, "*-Transition*", "later than the entry"),
    (AWKWARD, ["1"], "LogisticCox BetaProcessCox-extended", "needs a covariate"),
    (AWKWARD, ["1"], "logrank* gray_test*", "two groups or more"),
    (["event at 0"], BOTH, "kind=aft *-weibull", "cannot be exactly 0"),
    (["no events"], BOTH, "cox* kind=aft PartialLikelihoodCox", "There are no events"),
    (["no events", "all at 0"], BOTH, "Dirichlet*", "guess of prior cannot be fitted"),
    (["no events", "all tied", "all at 0"], ["x"], "logrank*", "No event has two groups at risk"),
    (["no events", "all tied", "all at 0"], ["x"], "intensity_mle", "does not depend on the coefficient of 'x'"),
    (["all tied", "all at 0"], ["x"], "cox-Interval", "does not depend on the coefficient of 'x'"),
    (["all tied", "all at 0"], ["x"], "cox-exact", "does not vary among those at risk"),
    (["one row"], ["x"], "kind=cox kind=additive kind=monotone kind=signed kind=aft", "'x' is constant"),
    (["one row"], ["x"], "logrank* gray_test*", "two groups or more"),
    (["one row"], ["1"], "*-g", "a frailty needs two clusters"),
    (["one row", "one event"], BOTH, "BetaProcessCompetingRisks*", "Every event has the cause 1"),
    (["one row", "all tied"], BOTH, "kind=aft", "has no maximum"),
    (
        ["all at 0"],
        BOTH,
        "LogisticCox BetaProcessCox* BetaProcessCompetingRisks* Cause*",
        "Every time is 0",
    ),
    (["all at 0"], BOTH, "GammaChainAalen* GammaChainCox GammaChainCox-g GammaChainCox-Interval", "Every time is 0"),
    (["all at 0"], BOTH, "aalen-nonnegative aalen-piecewise Spline*", "Every time is 0"),
    (["all at 0"], BOTH, "ParametricSurvival*", "Every event is at time 0"),
    (["all at 0"], BOTH, "kind=aft", "No row is known to survive past time 0"),
]
WARNINGS = [
    (AWKWARD, ["x"], INCONSISTENT, "InconsistentEstimatorWarning"),
    # Cause 2 has a single event.
    (
        ["few events"],
        ["x"],
        "BetaProcessCompetingRisks* Cause* Multi* cox-Competing cox-Transition",
        "SeparationWarning",
    ),
    (["no events", "one event", "group without events"], ["x"], "kind=cox kind=aft", "SeparationWarning"),
    (["event at 0"], ["x"], "kind=additive", "RankWarning"),
    (AWKWARD, ["x"], "GammaChainAalen", "PriorWarning"),
    (["few events", "one event", "all tied"], ["x"], "GammaChainAalen-True", "PriorWarning"),
]


def listed(rules, entry, case, right):
    return [then for cases, rights, who, then in rules if case in cases and right in rights and entry.is_among(who)]


@pytest.mark.slow
@each()
@pytest.mark.parametrize("right", BOTH)
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_valid_answer_or_the_listed_reason(entry, case, right):
    if reasons := listed(REFUSALS, entry, case, right):
        with pytest.raises(hz.DataError, match=reasons[0]):
            entry.fit(AWKWARD[case], right, draws=20)
        return
    with warns_exactly(listed(WARNINGS, entry, case, right), ["ConvergenceWarning"] * entry.is_bayesian):
        if entry.is_bayesian:
            model = entry.build(AWKWARD[case], right)
            if model._sampler(model._method(None)) is None:
                pytest.skip("NUTS has its own tests, and would take long to compile for each data set")
        fit = entry.fit(AWKWARD[case], right, draws=20)
        values = fit.survival().values
        assert repr(fit)
    assert np.isfinite(values).all()
    if entry.kind != "additive":
        assert ((values >= 0) & (values <= 1) & (np.diff(values, prepend=1) <= 1e-12)).all()


@each(lambda entry: entry.outcome == "Interval")
def test_an_interval_from_zero_is_left_censored(entry):
    data = ordinary()
    assert (data["left"] == 0).any()
    assert_same(entry.fit(data), entry.fit(data.assign(left=data["left"].replace(0, np.nan))))


@pytest.mark.slow
@each(lambda entry: not entry.is_bayesian and entry.outcome != "DoubleInterval")
def test_memory_does_not_grow_with_the_square_of_the_rows(entry):
    data = table(np.arange(1, 50_001), x=np.random.default_rng(0).integers(2, size=50_000))
    data = data[:15_000] if entry.name == "pohar_perme" else data  # its time does grow so
    entry.fit(ordinary()).survival().to_frame()  # compiles outside the measurement
    tracemalloc.start()
    try:
        with warns_exactly(["RankWarning"] * entry.is_among("kind=additive"), tolerated(entry)):  # at the last row
            entry.fit(data.assign(g=data.index % 5)).survival().to_frame()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50_000**2 / 10  # a tenth of even a table of bytes


def test_cases_with_known_answers():
    def survival(data, times, outcome="Surv(t, e)", **options):
        return hz.baselines.kaplan_meier(f"{outcome} ~ 1", data, **options).survival(times=times).values.item()

    late = table([2, 3, 3, 4, 5, 6], entry=[0, 0, 1, 1, 2, 2])
    assert survival(late, 2, "Surv(entry, t, e)") == 0.75
    assert hz.baselines.cox("Surv(entry, t, e) ~ 1", late).cumulative_baseline(2).values.item() == 0.25
    assert survival(table([1, 2, 3, 4], [2, 1, 2, 1]), 3, "Surv(t, e == 2)") == pytest.approx(0.375)
    close = table([0.3, 0.1 + 0.2, 1], [0, 1, 1])
    assert survival(close, 0.3) == survival(close, 0.1 + 0.2) == survival(close, 0.7 - 0.4) == pytest.approx(2 / 3)
    assert (survival(close, 0.3, merge_times=False), survival(close, 0.1 + 0.2, merge_times=False)) == (1.0, 0.5)
    tiny = table([2e-10, 2.2e-10, 2, 4], x=[1, 0, 1, 1], entry=[1e-10, 1.1e-10, 0, 1])
    assert hz.baselines.cox("Surv(entry, t, e) ~ x", tiny).parameters[0] == pytest.approx(-0.346574, abs=1e-6)
    sliver = table([1 + 1e-13, 2], entry=[1, 0])
    assert survival(sliver, 1.5, "Surv(entry, t, e)") == 0.5
    for ties, expected in {"efron": 0.695854, "breslow": 0.663049}.items():
        assert hz.baselines.cox("Surv(t, e) ~ x", SET_T, ties=ties).parameters[0] == pytest.approx(expected, abs=1e-6)
