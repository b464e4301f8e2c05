"""Eight identities, crossed with every fit, every question and every form of data.

1. Cutting a subject's follow-up into more rows, shuffling rows, or changing the unit or origin of time changes nothing.
2. A whole weight equals repeating the subject.
3. Passing the fitted table equals passing nothing.
4. S(t given g) is S(t) / S(g), also for a population and for a new cluster.
5. A standardised answer is the mean of the subjects' own answers, each from its own starting state.
6. An answer for the time g uses nothing that was measured after g.
7. On many subjects what is predicted equals what is observed, and the Bayesian and classical twins agree.
8. A saved, loaded or pickled object answers as the original does.

Each cell holds, or refuses in the words that `REFUSALS` lists. A new fit joins through `catalogue.py`, and a new
question or form of data through `crossing.py`.

A cell has a brief form and a thorough one. `is_thorough` says where CI runs the second, which it does for each fit and
for each form; `make test-study` runs it in the other cells. The brief form leaves out identity 7 and the questions in
`COSTLY`, asks a copy only one question about a table, and leaves identity 3 to identity 1 where that implies it.
"""

import pickle
import re
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pytest
from crossing import ARMS, FORMS, LIFETIMES, OF_A_TABLE, QUESTIONS, Case, cut, is_asked, numbers, repeated, simulated

import hazardry as hz
from catalogue import ENTRIES
from hazardry.core.subjects.subjects import Subjects
from hazardry.models.composed.model import ComposedModel
from hazardry.reporting import markup
from hazardry.reporting.counterparts import counterpart
from hazardry.samplers.scope import _log_density
from monte_carlo import Z

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")

REFUSALS = [
    ("ParametricSurvival-weibull", "strata flexible", "hazard_ratios", "hazards are not proportional"),
    ("*", "sampled", "fit", "no argument sampling_weights|has no robust|have no robust|no rule for ties"),
    ("*", "clusters", "fit", r"does not take the term cluster\(g\)|no robust errors|no rule for ties|frailty needs"),
    ("*", "flexible seasonal", "fit twin", r"does not take the term (tv|s|season)\("),
    ("*-extended", "flexible", "fit", "takes no term or prior that learns a scale"),
    ("*Interval*", "flexible lifetimes?with?terms", "fit", "needs to know who is at risk when"),
    ("*Aalen* aalen-* aft* parametric* Dirichlet* turnbull* double_interval*", "strata", "fit", "has no strata"),
    ("*DoubleInterval*", "spells age", "fit", "The outcome is written DoubleInterval"),
    ("gray_test*", "spells age", "fit", "not defined under delayed entry"),
    ("*", "*", "hazard", "has jumps and so no hazard rate"),
    (
        "LogisticCox *-extended *-logistic BetaProcessCompetingRisks*",
        "*",
        "hazard_ratios",
        "there are no hazard ratios",
    ),
    ("*-lognormal parametric-gamma", "*", "hazard_ratios", "hazards are not proportional"),
    ("*Interval*", "*", "score_from* calibration", "With interval censoring it is not known"),
    ("pohar_perme", "*", "score* calibration cross_validate", "net survival cannot be held against them"),
    ("[a-oq-z]* pohar_perme *Specific* *State*", "*", "discounted*", "needs a Bayesian fit of one event"),
    ("[a-z]* Beta* Logistic* Partial* *Specific* *State* Dirichlet* *Aalen*", "*", "*waning*", "waning= needs a fit"),
    ("*Transition*", "*", "predictive_check", "needs one row for each subject"),
    ("Beta* Logistic* Partial* CauseSpecific* MultiState* Dirichlet*", "*", "to_arviz", "no group log_likelihood"),
]
"""All that may be refused: by which fits, with which forms and in which questions, as wildcards; and in which words."""
ANCHORED = "aft* parametric* Parametric* *Makeham* aalen-piecewise aalen-nonnegative"
"""Fits in which time 0 is part of the model, so that it cannot be moved."""
INCONSISTENT = "BetaProcessAalen aalen-npmle"
"""Fits that warn that they do not approach the truth."""
COSTLY = {"cross_validate", "standardize quantile"}
"""The one fits further tables, and the other searches a curve that "standardize survival" checks."""


@pytest.fixture(autouse=True)
def _unchecked(monkeypatch):
    """A fit samples a second posterior to see whether its prior has moved it. That gives a warning and no answer."""
    monkeypatch.setattr(ComposedModel, "_leak_cautions", lambda self, fit: [])


class Crossed:
    """One fit with one form of data."""

    def __init__(self, entry, form, is_thorough=True):
        self.entry, self.form, self.is_thorough = entry, form, is_thorough
        self.case = self.simulated(72)
        self.answers = {}

    def simulated(self, n):
        form = (FORMS | LIFETIMES)[self.form]
        return Case(self.entry, form, simulated(form, n, self.entry.outcome == "Transition"), form.has_entry)

    @property
    def is_asked_of_cut_rows(self):
        return self.entry.outcome != "DoubleInterval" and (self.case.has_entry or self.entry.outcome == "Transition")

    def attempt(self, question, call):
        """The result, or None for a refusal that is listed."""
        try:
            return call()
        except hz.DataError as error:
            for fits, forms, questions, words in REFUSALS:
                patterns = zip((self.form, question.replace(" ", "_")), (forms, questions), strict=True)
                is_meant = all(any(fnmatchcase(name, word) for word in listed.split()) for name, listed in patterns)
                if self.entry.is_among(fits) and is_meant and re.search(words, str(error)):
                    return None
            raise AssertionError(f"{question} is refused, which is not listed: {error}") from error

    def ask(self, case, questions=QUESTIONS):
        asked = [name for name in questions if is_asked(case.fit, name) and (self.is_thorough or name not in COSTLY)]
        return {name: self.attempt(name, lambda name=name: QUESTIONS[name](case)) for name in asked}

    def assert_as_before(self, case, questions=QUESTIONS, error=None):
        """To rounding, or to a share `error` of each answer's sd. What is refused must be refused both times."""
        differing = []
        for name, found in self.ask(case, questions).items():
            if name not in self.answers:
                self.answers |= self.ask(self.case, [name])
            if (before := self.answers[name]) is None or found is None or found.shape != before.shape:
                is_same = before is found
            elif error is None:
                is_same = np.allclose(found, before, rtol=1e-5, atol=1e-7, equal_nan=True)
            else:
                reach = error * np.maximum(found[:, 1], before[:, 1])
                is_same = np.isclose(found[:, 0], before[:, 0], atol=1e-7 + np.nan_to_num(reach, posinf=1e300)).all()
            differing += (
                []
                if is_same
                else [
                    f"{name}: {found.tolist()} for {before.tolist()}"
                    if found is not None and before is not None
                    else name
                ]
            )
        assert not differing, differing


def rows_and_clocks_change_nothing(crossed):
    case, entry = crossed.case, crossed.entry
    if entry.outcome != "DoubleInterval":
        origin = 0.0 if entry.is_among(ANCHORED) or entry.name == "gray_test" else 64.0
        case = replace(case, table=cut(case.table), has_entry=True).on_clock(4.0, origin)
        if crossed.is_asked_of_cut_rows:  # the very same posterior, asked of the cut table
            crossed.assert_as_before(replace(crossed.case, other=cut(crossed.case.table)), OF_A_TABLE)
    else:
        case = case.on_clock(4.0, 0.0)
    error = None
    if entry.is_bayesian:  # two runs of the sampler, of which the slowest figure has so many effective draws
        error = Z * np.sqrt(1 / effective_draws(case.fit) + 1 / effective_draws(crossed.case.fit))
    crossed.assert_as_before(case, error=error)


def effective_draws(fit):
    return min(32.0, *fit.diagnostics()["ess_bulk"].dropna(), 32.0)


def a_weight_is_a_repeat(crossed):
    case = replace(crossed.case, table=repeated(crossed.case.table), fitted=None)
    if case.form.is_sampled:  # then only their scale is free, since a repeat is a second independent subject
        case = replace(case, table=crossed.case.table.eval("n = n / 3"))
    if crossed.entry.is_bayesian:  # short chains show that the sampler is the same, so the long ones can be shared
        models, fit = (crossed.case.build(), case.build()), crossed.case.fit
        if fit.settings["method"] == "pm.sample":  # a graph sums in the subjects' order, and NUTS magnifies rounding
            some = fit.posterior.isel(chain=0, draw=[0, -1])
            np.testing.assert_allclose(*(_log_density(model.pymc_model, some) for model in models), rtol=1e-12)
        else:
            short = [model.fit(4, chains=1, tune=8, random_seed=1, progressbar=False).posterior for model in models]
            assert short[0].identical(short[1])
        case.fitted = models[1]._assemble(fit.posterior, fit.sample_stats, fit.settings)
    crossed.assert_as_before(case)


def the_fitted_table_is_the_default(crossed):
    if crossed.is_thorough or not crossed.is_asked_of_cut_rows:
        crossed.assert_as_before(replace(crossed.case, other=crossed.case.table[::-1]), OF_A_TABLE)


def a_condition_is_a_ratio(crossed):
    case = crossed.case
    fit, unclustered = case.fit, case.population(ARMS)
    calls = [lambda times, **given: fit.survival(case.newdata, times, **given), case.population().survival]
    if fit.data.schema.effects:
        unclustered = fit.standardize(ARMS, over=case.table.drop(columns="g"))
    if waned := crossed.attempt("waning", lambda: case.population(ARMS, waning=case.waning)):
        calls.append(waned.survival)
    for call in [*calls, unclustered.survival]:
        ratio = call(case.times) / call(case.given).sel(time=case.given)
        np.testing.assert_allclose(numbers(call(case.times, given=case.given)), numbers(ratio), rtol=1e-5, atol=1e-7)
    if fit.data.schema.effects:  # one new cluster, whose effect varies from draw to draw
        new = numbers(fit.survival(case.newdata | {"g": -1}, case.end, given=case.given))
        whole = fit.standardize(ARMS, over={name: [case.newdata[name]] for name in "zu"}).survival(
            case.end, given=case.given
        )
        assert (
            np.abs(new[:, 0] - whole.values.ravel())
            <= (Z * new[:, 1] / 128**0.5 if crossed.entry.is_bayesian else 1e-9)
        ).all()


def a_population_is_the_mean_of_its_subjects(crossed):
    case = crossed.case
    fit, first = case.fit, case.table.groupby("id").head(1)
    for name in filter(lambda name: hasattr(fit, name), ("survival", "cumulative_incidence", "state_probabilities")):
        total = 0.0
        for state, own in first.groupby("state"):
            start = {"from_state": state} if crossed.entry.outcome == "Transition" else {}
            for some in (own[:3], own[3:]):  # few rows and many may take different routes
                each = getattr(fit, name)(some[["x", "z", "u", "g"]], case.times, **start).values
                total = total + np.tensordot(some["n"], each, 1) / first["n"].sum()
        np.testing.assert_allclose(getattr(case.population(), name)(case.times).values[0], total, atol=1e-7)


def nothing_later_is_used(crossed):
    case = crossed.case
    if case.has_entry and case.landmark is not None:
        rows = cut(case.table)
        rows = rows.assign(**{name: rows[name].mask(rows["entry"] > case.given, 1 - rows[name]) for name in "xz"})
        crossed.assert_as_before(replace(case, other=rows), set(OF_A_TABLE) - {"score"})


def predictions_come_true(crossed):
    if crossed.entry.is_among(INCONSISTENT) or not crossed.is_thorough:
        return
    case = crossed.simulated(600)
    first = case.table.groupby("id").head(1).query(f"lifetime > {case.given}")
    shares = [np.average(own["lifetime"] > case.end, weights=own["n"]) for _, own in first.groupby("x")]
    observed = np.array(shares)
    if case.form.switches and crossed.entry.outcome != "Transition":
        observed[0] = np.exp(-0.1 * 3)  # had none switched
    held = slice(int(case.form.switches and crossed.entry.outcome == "Transition"), None)
    predicted = numbers(case.population(ARMS).survival(case.end, given=case.given))
    # Prediction and observation come from the same subjects, so their difference varies less than the observation.
    error = np.sqrt(observed * (1 - observed) / first.groupby("x").size().to_numpy())
    assert (np.abs(predicted[:, 0] - observed) < 3 * error)[held].all(), (predicted, observed)
    if case.landmark is not None and not case.form.switches and not case.fit.data.is_net:
        row = case.fit.calibration(None, case.end, given=case.given, groups=1).iloc[0]
        assert abs(row["predicted"] - row["observed"]) < 3 * row["sd"]
    if crossed.entry.is_bayesian and (twin := crossed.attempt("twin", lambda: counterpart(case.fit))) is not None:
        scenarios = ARMS if twin.data.used_columns and "x" in twin.data.used_columns else None
        ours, theirs = (
            numbers(one.standardize(scenarios).survival(case.end, given=case.given)) for one in (case.fit, twin)
        )
        assert (np.abs(ours[:, 0] - theirs[:, 0]) < 2 * np.maximum(ours[:, 1], theirs[:, 1])).all(), (ours, theirs)


def a_copy_answers_alike(crossed, folder):
    case = crossed.case
    case.fit.save(folder / "fit.nc", overwrite=True)
    copy = pickle.loads(pickle.dumps(hz.load(folder / "fit.nc")))
    left_out = set() if crossed.is_thorough else set(OF_A_TABLE) - {"standardize survival"}
    crossed.assert_as_before(replace(case, fitted=copy), set(QUESTIONS) - {"cross_validate"} - left_out)
    population, quantile = case.population(ARMS), case.fit.quantile(0.2, case.newdata)
    copies = pickle.loads(pickle.dumps((population, quantile, population.survival(case.end))))
    np.testing.assert_array_equal(numbers(copies[1]), numbers(quantile))
    for curve in (copies[0].survival(case.end), copies[2]):
        np.testing.assert_allclose(numbers(curve), numbers(population.survival(case.end)))


IDENTITIES = [
    rows_and_clocks_change_nothing,
    a_weight_is_a_repeat,
    the_fitted_table_is_the_default,
    a_condition_is_a_ratio,
    a_population_is_the_mean_of_its_subjects,
    nothing_later_is_used,
    predictions_come_true,
    a_copy_answers_alike,
]


def is_thorough(entry, form):
    """Every fit is with one form, and a few are with every form."""
    own_form = "spells" if entry.takes_entry else "interaction"
    return form == own_form or entry.is_among("cox kaplan_meier BetaProcessCox")


def broken_identities(entry, form, folder, is_thorough=True):
    """By number, what went wrong with each."""
    crossed, broken = Crossed(entry, form, is_thorough), {}
    if crossed.attempt("fit", lambda: crossed.case.fit) is None:
        return broken
    for number, identity in enumerate(IDENTITIES, start=1):
        try:
            identity(crossed, folder) if identity is a_copy_answers_alike else identity(crossed)
        except (AssertionError, hz.DataError) as error:
            broken[number] = f"{type(error).__name__}: {error}"
    return broken


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", ENTRIES, ids=str)
def test_the_identities_hold(entry, form, tmp_path):
    broken = broken_identities(entry, form, tmp_path, is_thorough(entry, form))
    assert not broken, "\n".join(f"Identity {number}: {text}" for number, text in broken.items())


@pytest.mark.study
@pytest.mark.parametrize(
    ("entry", "form"), [(entry, form) for entry in ENTRIES for form in FORMS if not is_thorough(entry, form)], ids=str
)
def test_the_identities_hold_thoroughly(entry, form, tmp_path):
    broken = broken_identities(entry, form, tmp_path)
    assert not broken, "\n".join(f"Identity {number}: {text}" for number, text in broken.items())


LIFETIMES_IN_CI = [
    ("SplineCox", "lifetimes", True),
    ("SplineCox", "background with terms", False),
    ("ParametricSurvival-Interval-gompertz", "lifetimes", True),
    ("ParametricSurvival-Interval-gompertz", "background with terms", False),
]
"""A gamma chain compiles a graph for each fit. In CI, `models/test_lifetimes.py` holds that graph to the curves."""


@pytest.mark.parametrize(
    ("name", "form", "thoroughly"),
    [pytest.param(*cell, marks=pytest.mark.slow) for cell in LIFETIMES_IN_CI]
    + [
        pytest.param(name, form, not name.startswith("Gamma"), marks=pytest.mark.study)
        for name in ("SplineCox", "ParametricSurvival-Interval-gompertz", "GammaChainCox", "GammaChainCox-Interval")
        for form in LIFETIMES
        if (name, form, True) not in LIFETIMES_IN_CI
    ],
)
def test_the_identities_hold_over_whole_lifetimes(name, form, thoroughly, tmp_path):
    broken = broken_identities(next(entry for entry in ENTRIES if str(entry) == name), form, tmp_path, thoroughly)
    assert not broken, "\n".join(f"Identity {number}: {text}" for number, text in broken.items())


@pytest.mark.slow
@pytest.mark.parametrize("entry", [one for one in ENTRIES if one.takes_entry], ids=str)
def test_the_report_is_about_subjects(entry, tmp_path, monkeypatch):
    """It is made of the questions above, so one form serves. A posterior's own figures vary from run to run."""
    monkeypatch.setattr(markup, "image", lambda figure, caption: caption)
    case, pages = Crossed(entry, "age").case, []
    for one in (case, replace(case, table=cut(case.table))):
        hz.report(one.fit, tmp_path / "page.html", by="x", times=case.times, given=case.given, overwrite=True)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        pages.append(
            re.findall(
                r"87 subjects|87 fitted subjects|<th>x</th>.*?</tr>" + "|<ul>.*?</ul>" * (not entry.is_bayesian), page
            )
        )
    assert pages[0] == pages[1]
    assert len(pages[0]) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fault", "numbers"),
    [
        ("at_entry", property(lambda self: self), {5}),
        ("held_fixed", lambda self, clock: self, {6}),
        ("counts", property(lambda self: np.ones(len(self.row))), {2}),
    ],
    ids=["spells taken for subjects", "later values used", "weights dropped"],
)
def test_a_fault_breaks_its_identity(name, fault, numbers, tmp_path, monkeypatch):
    monkeypatch.setattr(Subjects, name, fault)
    entry = next(entry for entry in ENTRIES if str(entry) == "cox")
    assert numbers <= set(broken_identities(entry, "spells", tmp_path))
