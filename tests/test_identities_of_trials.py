"""The identities of `test_identities.py`, for fits that borrow or are pooled, and with a trial's further questions."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import test_identities as identities
from crossing import QUESTIONS, TIME_COLUMNS, Case, Form, numbers, repeated, simulated

import hazardry as hz
from catalogue import ENTRIES
from hazardry.models.composed import borrowing
from hazardry.models.composed.model import ComposedModel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning")]
BY_NAME = {str(entry): entry for entry in ENTRIES}


@dataclass
class Borrowing(Case):
    """Its form's one modifier names the prior."""

    def modifiers(self):
        past = simulated(replace(self.form, switches=False), 48, self.entry.outcome == "Transition").query("x == 0")
        past = past.assign(**{name: past[name] * self.unit + self.origin for name in TIME_COLUMNS})
        return {"borrow": getattr(hz, self.form.modifiers[0])(past)}


@dataclass
class Pooled(Case):
    """A seventh of the subjects have another u in each table. Populations are of the table as it was given."""

    def __post_init__(self):
        self.other = self.table if self.fitted is None or self.other is None else self.other

    @property
    def fit(self):
        if self.fitted is None:
            u, is_imputed = self.table["u"], self.table["id"] % 10_000 % 7 == 0
            tables = [self.table.assign(u=u.mask(is_imputed, value)) for value in (0.0, 1.5)]
            self.fitted = hz.pool(Case(self.entry, self.form, table, self.has_entry).fit for table in tables)
        return self.fitted


class Crossed(identities.Crossed):
    def __init__(self, kind, name, form):
        self.kind, self.own_form = kind, form
        super().__init__(BY_NAME[name], "trial", is_thorough=False)

    def simulated(self, n):
        form = self.own_form
        return self.kind(self.entry, form, simulated(form, n, self.entry.outcome == "Transition"), form.has_entry)


@pytest.fixture(autouse=True)
def _questions(monkeypatch):
    """The further posteriors that a fit samples for its warnings give none of these answers."""
    monkeypatch.setattr(ComposedModel, "_leak_cautions", lambda self, fit: [])
    monkeypatch.setattr(borrowing, "compare", lambda *arguments: {})
    further = {
        "subgroups": lambda c: numbers(c.fit.hazard_ratios(of="x", by="z")),
        "calibration_metrics": lambda c: numbers(c.fit.calibration_metrics(c.other, c.end, given=c.landmark)),
    }
    monkeypatch.setattr(
        identities, "REFUSALS", [*identities.REFUSALS, ("*Interval*", "*", "calibration*", "not known")]
    )
    for name, question in further.items():
        monkeypatch.setitem(QUESTIONS, name, question)


def check(crossed, folder, but=()):
    for identity in identities.IDENTITIES:
        crossed.is_thorough = identity is identities.predictions_come_true
        if identity not in but:
            identity(crossed, folder) if identity is identities.a_copy_answers_alike else identity(crossed)


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("BetaProcessCox", "CommensuratePrior"),
        ("SplineCox", "PowerPrior"),
        ("CauseSpecificCox-Competing", "CommensuratePrior"),
        ("ParametricSurvival-Interval-gompertz", "CommensuratePrior"),
        ("MultiStateCox-Transition-gamma-chain", "PowerPrior"),
    ],
)
def test_they_hold_with_borrowing(name, prior, tmp_path):
    check(Crossed(Borrowing, name, Form("x * z", latest_entry=1.5, modifiers=(prior,))), tmp_path)


@pytest.mark.parametrize("name", ["cox", "BetaProcessCox"])
def test_they_hold_for_pooled_fits(name, tmp_path):
    """Rubin's rules average each answer by itself, so a classical ratio of two answers holds only to first order."""
    crossed = Crossed(Pooled, name, Form("x * z + u", latest_entry=1.5))
    case = crossed.case
    check(crossed, tmp_path, [identities.a_weight_is_a_repeat, *[identities.a_condition_is_a_ratio] * (name == "cox")])
    crossed.assert_as_before(replace(case, table=repeated(case.table), fitted=None))
    ratio = case.fit.survival(case.newdata, case.times) / case.fit.survival(case.newdata, case.given).sel(
        time=case.given
    )
    np.testing.assert_allclose(
        numbers(case.fit.survival(case.newdata, case.times, given=case.given)), numbers(ratio), rtol=0.01
    )
