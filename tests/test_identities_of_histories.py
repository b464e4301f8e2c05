"""The identities of `test_identities.py`, for a reset clock, shared baselines, recurrences and causes at visits."""

from dataclasses import dataclass

import crossing
import pytest
import test_identities
from crossing import FORMS, Case, numbers, simulated
from test_identities import _unchecked, broken_identities  # noqa: F401

import hazardry as hz
from catalogue import Entry

pytestmark = pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")
SHARED = {"shared_baseline": [["well -> dead", "ill -> dead"]]}
ENTRIES = {
    "cox-reset": Entry("cox", "cox", "Transition", {"clock": "reset"}),
    "MultiStateCox-reset": Entry("MultiStateCox", "cox", "Transition", {"clock": "reset", "baseline": "gamma-chain"}),
    "cox-shared": Entry("cox", "cox", "Transition", SHARED),
    "MultiStateCox-shared": Entry("MultiStateCox", "cox", "Transition", SHARED),
    "nelson_aalen-Recurrent": Entry("nelson_aalen", "groups", "Recurrent"),
    "cox-Recurrent": Entry("cox", "cox", "Recurrent"),
    "GammaChainCox-Recurrent": Entry("GammaChainCox", "cox", "Recurrent"),
    "CauseSpecificCox-Interval": Entry("CauseSpecificCox", "cox", "IntervalCompeting"),
}
COSTLY = "MultiStateCox-reset"
"""It solves a renewal equation for each subject in each draw, so it takes the brief form, and apart from CI."""
REFUSALS = [
    ("*-reset*", "spells age", "fit", "it must be known when each state was entered"),
    ("*Transition*", "flexible", "fit", r"shared_baseline= cannot be combined with s\("),
    ("*Recurrent", "*", "predictive_check", "needs one row for each subject"),
    ("*Recurrent", "*", "to_arviz", "no group log_likelihood"),
    (
        "*Interval*",
        "*",
        "predictive_check score cross_validate calibration",
        "no predictive draws|known only between visits",
    ),
    ("*-Transition* *Interval*", "*", "*mean_count", "needs the outcome Recurrent"),
]
QUESTIONS = {
    "mean_count": lambda c: numbers(c.fit.mean_count(c.newdata, c.times, given=c.given)),
    "standardize mean_count": lambda c: numbers(c.population().mean_count(c.end, given=c.given)),
    "standardize ever_in_state": lambda c: numbers(c.population().ever_in_state(c.end)),
}


@dataclass
class History(Case):
    def left_side(self):
        written = {
            "Recurrent": 'Recurrent(entry, t, to == "ill", terminal=e)',
            "IntervalCompeting": "Competing(Interval(left, right, entry=entry), cause)",
        }
        return written.get(self.entry.outcome) or super().left_side()


def with_histories(self, n):
    form = FORMS[self.form]
    return History(self.entry, form, simulated(form, n, self.entry.outcome != "IntervalCompeting"), form.has_entry)


@pytest.fixture
def _histories(monkeypatch):
    monkeypatch.setattr(test_identities.Crossed, "simulated", with_histories)
    monkeypatch.setattr(test_identities, "REFUSALS", test_identities.REFUSALS + REFUSALS)
    for name, question in QUESTIONS.items():
        monkeypatch.setitem(crossing.QUESTIONS, name, question)


@pytest.mark.usefixtures("_histories")
@pytest.mark.parametrize(
    ("name", "form"),
    [
        pytest.param(
            name, form, marks=pytest.mark.slow if form == "interaction" and name != COSTLY else pytest.mark.study
        )
        for name in ENTRIES
        for form in FORMS
    ],
)
def test_the_identities_hold(name, form, tmp_path):
    broken = broken_identities(ENTRIES[name], form, tmp_path, is_thorough=name != COSTLY)
    assert not broken, "\n".join(f"Identity {number}: {text}" for number, text in broken.items())


@pytest.mark.slow
@pytest.mark.usefixtures("_histories")
@pytest.mark.parametrize("name", ENTRIES)
def test_a_report_is_made(name, tmp_path):
    hz.report(test_identities.Crossed(ENTRIES[name], "interaction").case.fit, tmp_path / "page.html")
    assert "87 subjects" in (tmp_path / "page.html").read_text(encoding="utf-8")
