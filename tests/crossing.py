"""The forms of data and the questions that `test_identities.py` crosses with every fit of `catalogue.py`.

A new form is one line of `FORMS`, and a new question one of `QUESTIONS`.
"""

import inspect
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
import pandas as pd

import hazardry as hz
from hazardry.core import compat

ARMS = {"x": [0, 1]}
TIME_COLUMNS = ["entry", "t", "left", "right"]


@dataclass(frozen=True)
class Form:
    right: str = "x"
    latest_entry: float = 0.0
    age: float = 0.0
    """Where the clock starts."""
    switches: bool = False
    """Whether some subjects go from x = 0 to x = 1 during the follow-up."""
    frailty: float = 0.0
    is_sampled: bool = False
    modifiers: tuple[str, ...] = ()

    @property
    def has_entry(self):
        return bool(self.latest_entry or self.switches)


FORMS = {
    "interaction": Form("x * z"),
    "spells": Form(latest_entry=1.5, switches=True),
    "age": Form(latest_entry=1.5, age=40.0),
    "sampled": Form(is_sampled=True),
    "clusters": Form(frailty=0.5),
    "strata": Form("x + strata(z)"),
    "flexible": Form("tv(x, k=3) + s(u, k=4) + offset(z / 10) + (1 | g)"),
}
MODIFIERS = ("background", "cure", "cured_after", "external")
LIFETIMES = {
    "lifetimes": Form("x + strata(z)", latest_entry=1.5, modifiers=MODIFIERS),
    "lifetimes with terms": Form("tv(x, k=3) + s(u, k=4) + (1 | g)", latest_entry=1.5, modifiers=MODIFIERS),
    "background with terms": Form("x + s(u, k=4) + (1 | g)", 1.5, switches=True, modifiers=("background",)),
}
"""Forms for the models that take those arguments."""


def simulated(form, n, has_states):
    """Rows with ties and censoring. The hazard of death is (1 + x) / 10, or with states higher after an illness.

    `lifetime` is when each subject would have died without censoring, and `n` its frequency.
    """
    rng, rows = np.random.default_rng(3), []
    frailty = rng.gamma(1 / form.frailty, form.frailty, n) if form.frailty else np.ones(n)
    for i in range(n):
        entry = np.round(max(rng.uniform(-1, 1), 0) * form.latest_entry * 8) / 8
        end, x, state, now, spells = np.ceil(rng.uniform(6, 14) * 8) / 8, i % 2, "well", entry, []
        switch = entry + np.ceil(rng.uniform(0.2, 16) * 8) / 8 if form.switches and not x else np.inf
        state = "ill" if has_states and i % 6 < 2 else "well"
        while state != "dead":
            rates = {"dead": 0.1 * (1 + x) * frailty[i // 4]}
            if has_states:
                rates = {"dead": rates["dead"] * 1.5} if state == "ill" else {"dead": rates["dead"] / 2, "ill": 0.1}
            waits = {to: max(np.ceil(rng.exponential(1 / max(rate, 1e-9)) * 64), 1) / 64 for to, rate in rates.items()}
            to = min(waits, key=waits.get)
            exit, to = (now + waits[to], to) if now + waits[to] <= switch else (switch, "none")
            if now < end:
                spells.append(
                    {"entry": now, "t": min(exit, end), "x": x, "state": state, "to": to if exit <= end else "none"}
                )
            now, state = exit, state if to == "none" else to
            x, switch = (1, np.inf) if now >= switch else (x, switch)
        own = {"id": i, "g": i // 4, "z": i // 2 % 2, "u": rng.integers(8) / 4, "n": 1 + (i % 5 == 0), "lifetime": now}
        rows += [spell | own | {"kind": 1 + rng.integers(2), "fold": i // 4 % 2} for spell in spells]
    table = pd.DataFrame(rows).eval("e = to == 'dead'").eval("cause = e * kind").assign(origin=0.0)
    table["left"] = np.where(table["e"], np.maximum(np.ceil(table["t"] * 2) / 2 - 0.5, table["entry"]), table["t"])
    table["right"] = np.where(table["e"], np.ceil(table["t"] * 2) / 2, np.inf)
    return table.assign(**{name: table[name] + form.age for name in [*TIME_COLUMNS, "lifetime"]})


def cut(table):
    """Each row in up to three, at times that differ among the subjects, and all in another order."""
    for share in (0.375, 0.5):
        at = table["entry"] + np.floor((table["left"] - table["entry"]) * share * 4) / 4
        is_cut = (at > table["entry"]) & (table["id"] % 7 > 0)
        early = table.assign(t=at, left=at, right=np.inf, e=False, cause=0, to="none")[is_cut]
        table = pd.concat([early, table.assign(entry=at.where(is_cut, table["entry"]))], ignore_index=True)
    return table.sample(frac=1, random_state=1)


def repeated(table):
    """Each subject as often as its frequency says, in another order."""
    again = table[table["n"] == 2].eval("id = id + 10_000")
    return pd.concat([table, again], ignore_index=True).assign(n=1).sample(frac=1, random_state=2)


@dataclass
class Case:
    """An entry of the catalogue with a table of some form, on a clock of `unit` × time + `origin`.

    Questions about a population are asked of `other`, which by default is the fitted table.
    """

    entry: object
    form: Form
    table: pd.DataFrame
    has_entry: bool
    unit: float = 1.0
    origin: float = 0.0
    other: pd.DataFrame | None = None
    fitted: object = field(default=None, repr=False)
    populations: dict = field(default_factory=dict, init=False, repr=False)

    def on_clock(self, unit, origin):
        table = self.table.assign(**{name: self.table[name] * unit + origin for name in TIME_COLUMNS})
        return replace(self, table=table, unit=unit, origin=origin, fitted=None)

    def at(self, times):
        return (np.asarray(times) + self.form.age) * self.unit + self.origin

    @property
    def given(self):
        return float(self.at(2))

    @property
    def times(self):
        return self.at([3.0, 5.0])

    @property
    def end(self):
        return float(self.at(5))

    @property
    def waning(self):
        return tuple(self.at([1.5, 4.0]))

    @property
    def landmark(self):
        return None if "Interval" in self.entry.outcome else self.given

    @property
    def newdata(self):
        return ARMS | {"z": 1, "u": 0.5}

    def left_side(self):
        if self.entry.outcome == "Transition":
            return 'Transition(entry, t, state, to, censored="none")'
        if self.entry.outcome == "DoubleInterval" and self.has_entry:
            return "DoubleInterval(origin, origin, left, right, entry=entry)"
        return self.entry.formula("", self.has_entry).removesuffix(" ~ ")

    def modifiers(self):
        """They are true of the simulated rows, or nearly so, and move with the clock."""
        table = {"age": [0, *self.at([3, 6]) / self.unit], "rate": [0.01, 0.02, 0.04]}
        counts = {
            "start": self.at([14, 18]),
            "stop": self.at([18, 22]),
            "at_risk": 40,
            "survived": 27,
            "x": 0,
            "z": 0,
            "u": 1,
        }
        every = {
            "background": hz.Mortality(table, age="u", unit=1 / self.unit),
            "cure": "~ x",
            "cured_after": float(self.at(20)),
            "external": hz.Counts(counts, bias=0.3),
        }
        return {name: every[name] for name in self.form.modifiers}

    def build(self, table=None):
        make = attrgetter(self.entry.name)(hz if self.entry.is_bayesian else hz.baselines)
        takes, right, options = inspect.signature(make).parameters, self.form.right, {"id": "id", "weights": "n"}
        options |= self.modifiers() if self.form.modifiers else {}
        if self.form.is_sampled:
            if "sampling_weights" not in takes:
                raise hz.DataError("It has no argument sampling_weights=.")
            options["sampling_weights"] = options.pop("weights")
        if (
            self.form.frailty
            and "frailty" in takes
            and (self.entry.is_bayesian or str(self.entry) in ("cox", "cox-breslow"))
        ):
            options["frailty"] = "g"
        elif self.form.frailty and "frailty" not in self.entry.options:
            right += " + cluster(g)"
        return make(
            f"{self.left_side()} ~ {right}", self.table if table is None else table, **options | self.entry.options
        )

    @property
    def fit(self):
        if self.fitted is None:
            built, options = (
                self.build(),
                {"chains": 2, "cores": 1, "tune": 100, "random_seed": 1, "progressbar": False},
            )
            self.fitted = built.fit(64, **options) if self.entry.is_bayesian else built
        return self.fitted

    def population(self, scenarios=None, **options):
        if (key := repr((scenarios, options))) not in self.populations:
            self.populations[key] = self.fit.standardize(scenarios, over=self.other, **options)
        return self.populations[key]


def numbers(result, unit=1.0, origin=0.0):
    """The estimates and their sds, side by side."""
    table = result.to_frame() if isinstance(result, hz.Estimate) else result
    return (table[["estimate", "sd"]].to_numpy(dtype=float) - [origin, 0.0]) / unit


def passage(c, quantile):
    """A posterior's median jumps from one event time to the next, so its Monte Carlo error is not that of a mean."""
    if not c.entry.is_bayesian:
        return numbers(quantile, c.unit, c.origin)
    draws = (np.minimum(quantile.draws, c.at(20)) - c.origin) / c.unit
    return np.column_stack([draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])])


def discounted_mean(c):
    """What is left after `given`, discounted from then, which is the same on every clock."""
    rate = 0.1 / c.unit
    mean = c.fit.restricted_mean(c.end, c.newdata, given=c.given, discount=np.expm1(rate))
    return numbers(mean, c.unit * np.exp(-rate * c.given), -np.expm1(-rate * c.given) / rate)


def calibration(c):
    table = c.fit.calibration(c.other, c.end, given=c.landmark, groups=1)
    return np.array([table[[name, "sd"]].to_numpy()[0] for name in ("n", "predicted", "observed")])


def cross_validation(c):
    options = {"given": c.landmark, "times": None if c.landmark is None else c.end, "bins": c.at([4.0, 7.0])}
    # A Dirichlet process gives an interval where nobody was fitted its chance in only a few of its draws.
    sampling = (
        {"draws": 1000 if c.entry.is_among("DirichletSurvival*") else 32, "tune": 50, "chains": 1}
        if c.entry.is_bayesian
        else {}
    )
    return numbers(
        hz.cross_validate(c.build, c.table["fold"], data=c.table, progressbar=False, **options, **sampling)[-2:]
    )


def log_likelihood(c):
    """The number of terms that leaving one out would use, and the sum of their squares."""
    if (group := compat.group_of(c.fit.to_arviz(c.end), "log_likelihood")) is None:
        raise hz.DataError("There is no group log_likelihood.")
    terms = group["outcome"].to_numpy()
    if "Interval" not in c.entry.outcome:  # a density has a unit
        events = c.table.sort_values("id").groupby("id").agg(e=("e", "any"), n=("n", "first"))
        terms = terms + np.log(c.unit) * np.repeat(events["e"], events["n"]).to_numpy()
    squares = (terms**2).sum(axis=-1)
    return np.array([[terms.shape[-1], 0.0], [squares.mean(), squares.std()]])


QUESTIONS = {
    "survival": lambda c: numbers(c.fit.survival(c.newdata, c.times, given=c.given)),
    "average subject": lambda c: numbers(c.fit.survival(times=c.times, given=c.given)),
    "cumulative_hazard": lambda c: numbers(c.fit.cumulative_hazard(c.newdata, c.times, given=c.given)),
    "hazard": lambda c: numbers(c.fit.hazard(c.newdata, c.times), 1 / c.unit),
    "quantile": lambda c: passage(c, c.fit.quantile(0.2, c.newdata, given=c.given)),
    "restricted_mean": lambda c: numbers(c.fit.restricted_mean(c.end, c.newdata, given=c.given), c.unit, c.origin),
    "discounted restricted_mean": discounted_mean,
    "hazard_ratios": lambda c: numbers(c.fit.hazard_ratios()),
    "cumulative_incidence": lambda c: numbers(c.fit.cumulative_incidence(c.newdata, c.times, given=c.given)),
    "state_probabilities": lambda c: numbers(c.fit.state_probabilities(c.newdata, c.times, given=c.given)),
    "average_intensity": lambda c: numbers(c.fit.average_intensity(c.times, given=c.given)),
    "predictive_check": lambda c: numbers(c.fit.predictive_check(c.times, replications=32)),
    "to_arviz": log_likelihood,
    "cross_validate": cross_validation,
    "standardize survival": lambda c: numbers(c.population(covariates="sampled").survival(c.times, given=c.given)),
    "standardize restricted_mean": lambda c: numbers(
        c.population(ARMS).restricted_mean(c.end, given=c.given), c.unit, c.origin
    ),
    "standardize waning survival": lambda c: numbers(
        c.population(ARMS, waning=c.waning).survival(c.end, given=c.given)
    ),
    "standardize quantile": lambda c: passage(c, c.population().quantile(0.2, given=c.given)),
    "standardize cumulative_incidence": lambda c: numbers(c.population().cumulative_incidence(c.end, given=c.given)),
    "standardize time_in_state": lambda c: numbers(c.population().time_in_state(c.end, given=c.given), c.unit),
    "score": lambda c: numbers(c.fit.score(c.other, bins=c.at([4.0, 7.0]))[lambda s: s["time"].isna()]),
    "score from a landmark": lambda c: numbers(c.fit.score(c.other, c.times, given=c.given, bins=c.at([4.0, 7.0]))),
    "calibration": calibration,
}
"""By name, from a case to estimates beside their sds, on the first clock.

A fit is asked only if it has the last word of the name as a method, or if that word names no method of any fit.
"""
OF_A_TABLE = [name for name in QUESTIONS if name.startswith(("standardize", "score", "calibration"))]
"""The questions that read `Case.other`."""
_NOT_OF_EVERY_FIT = {
    "hazard_ratios",
    "cumulative_incidence",
    "state_probabilities",
    "time_in_state",
    "average_intensity",
    "predictive_check",
    "to_arviz",
}


def is_asked(fit, question):
    method = question.split()[-1]
    return method not in _NOT_OF_EVERY_FIT or hasattr(fit, method)
