"""Every model and baseline, behind one call, for the tests that hold them all to the same contract."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

import hazardry as hz


@dataclass
class Entry:
    name: str
    kind: str
    """What its right side means: groups, cox, additive, monotone, signed or aft."""
    outcome: str = "Surv"
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join(
            [
                self.name,
                *[self.outcome] * (self.outcome != "Surv"),
                *(str(value) for name, value in self.options.items() if name != "background"),
            ]
        )

    @property
    def is_bayesian(self):
        return self.name.rpartition(".")[2][0].isupper()

    @property
    def takes_entry(self):
        return self.outcome in ("Surv", "Competing", "Transition", "Interval") and self.name != "gray_test"

    def is_among(self, patterns):
        """Whether any word of `patterns` matches: a test id with wildcards, such as `Gamma*`, or `kind=cox`."""
        return any(fnmatchcase(name, word) for word in patterns.split() for name in (str(self), f"kind={self.kind}"))

    def formula(self, right="x", entry=False):
        times = "entry, t" if entry else "t"
        left = {
            "Surv": f"Surv({times}, e)",
            "Competing": f"Competing({times}, {'e' if self.name == 'fine_gray' else 'cause'})",  # it models one cause
            "Transition": f"Transition({'entry' if entry else 0}, t, origin - 1, cause)",
            "Interval": f"Interval(left, right{', entry=entry' * entry})",
            "DoubleInterval": "DoubleInterval(origin, origin, left, right)",
        }
        return f"{left[self.outcome]} ~ {right}"

    def build(self, data, right="x", entry=False, **options):
        return getattr(hz if self.is_bayesian else hz.baselines, self.name)(
            self.formula(right, entry), data, **self.options, **options
        )

    def fit(self, data, right="x", entry=False, draws=100, **options):
        built = self.build(data, right, entry, **options)
        return built.fit(draws, chains=2, tune=100, random_seed=1, progressbar=False) if self.is_bayesian else built


IMMORTAL = hz.Mortality({"age": [0], "rate": [0.01]}, age=0, unit="years", multiplier=1e-30)
"""With this table net survival is survival, and so must keep the same contract."""
ENTRIES = [
    Entry("LogisticCox", "cox"),
    Entry("BetaProcessCox", "cox"),
    Entry("BetaProcessCox", "cox", options={"relative_risk": "extended"}),
    Entry("BetaProcessCox", "cox", options={"frailty": "g"}),
    Entry("PartialLikelihoodCox", "cox"),
    Entry("BetaProcessCompetingRisks", "cox", "Competing"),
    Entry("CauseSpecificCox", "cox", "Competing"),
    Entry("MultiStateCox", "cox", "Transition", {"baseline": "gamma-chain"}),
    Entry("BetaProcessAalen", "monotone"),
    Entry("GammaChainAalen", "monotone"),
    Entry("GammaChainAalen", "signed", options={"signed": True}),
    Entry("GammaChainCox", "cox"),
    Entry("GammaChainCox", "cox", options={"frailty": "g"}),
    Entry("GammaChainCox", "cox", "Interval"),
    Entry("GammaChainCox", "cox", "DoubleInterval"),
    Entry("SplineCox", "cox"),
    Entry("SplineCox", "cox", "Interval"),
    Entry("CauseSpecificCox", "cox", "Competing", {"baseline": "spline"}),
    Entry("ParametricSurvival", "cox", options={"distribution": "weibull"}),
    Entry("ParametricSurvival", "cox", "Interval", {"distribution": "gompertz"}),
    Entry("DirichletSurvival", "groups"),
    Entry("DirichletSurvival", "groups", "Interval"),
    Entry("DirichletDoubleInterval", "groups", "DoubleInterval"),
    Entry("kaplan_meier", "groups"),
    Entry("nelson_aalen", "groups"),
    Entry("pohar_perme", "groups", options={"background": IMMORTAL}),
    Entry("logrank", "groups"),
    Entry("aalen_johansen", "groups", "Competing"),
    Entry("aalen_johansen", "groups", "Transition"),
    Entry("gray_test", "groups", "Competing"),
    Entry("fine_gray", "cox", "Competing"),
    Entry("cox", "cox"),
    Entry("cox", "cox", "Competing"),
    Entry("cox", "cox", "Transition"),
    Entry("cox", "cox", options={"ties": "exact"}),
    Entry("cox", "cox", options={"robust": True}),
    Entry("cox", "cox", options={"ties": "breslow"}),
    Entry("cox", "cox", options={"relative_risk": "logistic"}),
    Entry("cox", "cox", options={"frailty": "g"}),
    *(Entry("aalen", "additive", options={"method": method}) for method in ("ols", "wls")),
    *(Entry("aalen", "monotone", options={"method": method}) for method in ("npmle", "nonnegative", "piecewise")),
    Entry("cox", "cox", "Interval"),
    Entry("logrank", "groups", "Interval"),
    Entry("turnbull", "groups", "Interval"),
    *(Entry("double_interval", "groups", "DoubleInterval", {"method": method}) for method in ("modgl", "gl", "dgl")),
    Entry("aft", "aft"),
    Entry("aft", "aft", "Interval", {"distribution": "lognormal"}),
    Entry("parametric", "aft", options={"distribution": "gamma"}),
    Entry("intensity_mle", "cox"),
]


def table(t, e=None, x=None, entry=0.0, width=0.0):
    """Rows with the columns that any entry needs. Intervals reach back from an event by `width`."""
    t, row = np.asarray(t, dtype=float), np.arange(len(t))
    e = np.ones(len(t), dtype=int) if e is None else np.asarray(e)
    return pd.DataFrame(
        {
            "t": t,
            "e": e,
            "x": row % 2 if x is None else x,
            "entry": entry,
            "g": row % (3 + len(t) // 10),
            "cause": (e == 1) * (1 + row // 2 % 2),
            "origin": 0.0,
            "left": np.maximum(t - width * (e == 1), 0.0),
            "right": np.where(e == 1, t, np.inf),
        }
    )


def ordinary(n=60):
    """Rows with ties and censoring, and an effect of x."""
    rng = np.random.default_rng(0)
    x = np.arange(n) % 2
    lifetime, censoring = rng.exponential(10 / (1 + x)), rng.uniform(4, 20, n)
    return table(np.ceil(np.minimum(lifetime, censoring)), 1 * (lifetime <= censoring), x, width=2.0)
