"""Small fits and predictions that between them call every kernel, with the types that real ones pass.

A model that is not listed here is fitted to `Surv` rows with its defaults. The tests name any kernel that is not
reached, and any call of the manual's that would still compile.
"""

import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import hazardry
from hazardry.cli.choices import BASELINES, MODELS
from hazardry.core.errors import DataError, HazardryWarning
from hazardry.core.lifetimes.mortality import Mortality
from hazardry.core.priors.beta_process import BetaProcess
from hazardry.core.priors.horseshoe import Horseshoe

NAMES = [*MODELS.values(), *BASELINES.values()]
_SURV, _INTERVAL, _COMPETING = "Surv(time, event)", "Interval(left, right)", "Competing(time, cause)"
_DOUBLE = "DoubleInterval(origin - 1, origin, origin + left, origin + right)"
_RECURRENT = "Recurrent(0, time, cause == 1, terminal=cause == 2)"
_STATES = "Transition(0, time, origin * 0 - 1, cause)"


@dataclass(frozen=True)
class Rehearsal:
    """One fit, of the model or estimator with this name, and all that can be asked of it."""

    name: str
    outcome: str = _SURV
    terms: str = "x"
    options: dict[str, Any] = field(default_factory=dict)
    method: str | None = None
    n_rows: int = 80

    def run(self) -> None:
        """Tied times and untied ones take different kernels."""
        with warnings.catch_warnings(action="ignore", category=HazardryWarning):
            for digits in (6, 1):
                rows = _rows(self.n_rows, digits).assign(row=np.arange(self.n_rows))
                fit = self._fit(rows)
                _ask(fit, rows.head(20), rows if self.terms == "x + z" else rows.head(2))
                if getattr(fit, "_by_blocks", False):  # as a file in format 1 has it
                    replace(fit, _by_blocks=False).survival(times=1).to_frame()

    def _fit(self, rows: pd.DataFrame) -> Any:
        formula = f"{self.outcome} ~ {self.terms}"
        if self.name in BASELINES.values():
            return getattr(hazardry.baselines, self.name)(formula, rows, **self.options)
        model = getattr(hazardry, self.name)(formula, rows, **self.options)
        return model.fit(20, chains=1, tune=20, method=self.method, random_seed=0, progressbar=False)


_LISTED = [
    Rehearsal("BetaProcessCox", terms="x + z"),
    Rehearsal("BetaProcessCox", options={"center": True}),
    Rehearsal("BetaProcessCox", options={"frailty": "g"}),
    Rehearsal("BetaProcessCox", "Surv(left + 0.5, event)", options={"prior": BetaProcess(period=0.5)}),
    Rehearsal("BetaProcessCox", terms="(1 + x | g)"),
    Rehearsal("PartialLikelihoodCox"),
    Rehearsal("PartialLikelihoodCox", terms="x + z", options={"coef_prior": Horseshoe()}),
    Rehearsal("LogisticCox"),
    Rehearsal("LogisticCox", method="gibbs"),
    Rehearsal("LogisticCox", n_rows=600),
    Rehearsal("BetaProcessCompetingRisks", _COMPETING),
    Rehearsal("CauseSpecificCox", _COMPETING, "x + z"),
    Rehearsal("MultiStateCox", _STATES),
    Rehearsal("MultiStateCox", _STATES, options={"baseline": "gamma-chain"}),
    Rehearsal("MultiStateCox", "Transition(0, time, state, cause)", "x + z"),
    Rehearsal("MultiStateCox", "Transition(0, time, state, cause, id=row)", options={"clock": "reset"}),
    Rehearsal("MultiStateCox", _RECURRENT, options={"id": "row"}),
    Rehearsal("CauseSpecificCox", "Competing(Interval(left + 1, right + 1), cause)"),
    Rehearsal("BetaProcessAalen"),
    Rehearsal("BetaProcessAalen", options={"epsilon": 0.01}, method="gibbs"),
    Rehearsal("GammaChainAalen"),
    Rehearsal("GammaChainAalen", options={"signed": True}),
    Rehearsal("GammaChainCox", terms="x + z"),
    Rehearsal("GammaChainCox", _INTERVAL),
    Rehearsal("GammaChainCox", _DOUBLE),
    Rehearsal("GammaChainCox", terms="tv(x) + s(z)"),
    Rehearsal("SplineCox", terms="x + z"),
    Rehearsal("SplineCox", terms="tv(x)"),
    Rehearsal("ParametricSurvival", terms="x + z"),
    Rehearsal("CauseSpecificCox", _COMPETING, options={"baseline": "spline"}),
    Rehearsal("DirichletSurvival"),
    Rehearsal("DirichletSurvival", _INTERVAL),
    Rehearsal("DirichletSurvival", "Interval(left, right, entry=left / 3)"),
    Rehearsal("DirichletSurvival", "Interval(time, time + 0.5)", n_rows=600),
    Rehearsal("DirichletDoubleInterval", _DOUBLE),
    Rehearsal("cox"),
    Rehearsal("cox", options={"ties": "exact"}),
    Rehearsal("cox", _INTERVAL),
    Rehearsal("cox", _COMPETING),
    Rehearsal("cox", "Transition(0, time, state, cause, id=row)", options={"clock": "reset"}),
    Rehearsal("nelson_aalen"),
    Rehearsal("nelson_aalen", _RECURRENT, options={"id": "row"}),
    Rehearsal("aalen_johansen", _COMPETING),
    Rehearsal("aalen_johansen", _STATES),
    Rehearsal("fine_gray", _COMPETING, options={"cause": 1}),
    Rehearsal("gray_test", _COMPETING),
    Rehearsal("pohar_perme", options={"background": Mortality({"age": [0], "rate": [0.1]}, age=0, unit="years")}),
    Rehearsal("turnbull", _INTERVAL),
    Rehearsal("double_interval", _DOUBLE),
    Rehearsal("double_interval", _DOUBLE, options={"method": "dgl"}),
]


def of(names: Collection[str]) -> list[Rehearsal]:
    """The rehearsals of some models and estimators."""
    return [one for name in names for one in [one for one in _LISTED if one.name == name] or [Rehearsal(name)]]


def _ask(fit: Any, scored: pd.DataFrame, many: pd.DataFrame) -> None:
    """Put to a fit each question that it has and does not refuse. Many distinct subjects take kernels of their own."""
    two = many.head(2)
    questions: list[tuple[Any, ...]] = [
        ("survival", two),
        ("survival", two, 20),
        ("survival", many, 1),
        ("cumulative_hazard", two, 1),
        ("hazard", two, 1),
        ("quantile", 0.5, two),
        ("median_residual_life", two, 0.5),
        ("restricted_mean", 1, two),
        ("restricted_mean", 1, many),
        ("cumulative_incidence", two, 1),
        ("state_probabilities", two, 1),
        ("time_in_state", 1, two),
        ("mean_count", two, 1),
        ("average_intensity", 1),
        ("prob_outlives", 0, 1),
        ("score", scored, 0.5),
    ]
    averages = [("survival", 1), ("restricted_mean", 1), ("state_probabilities", 1), ("time_in_state", 1)]
    asked = [(fit, question) for question in questions]
    with suppress(DataError):
        asked += [(fit.standardize(over=many), one) for one in averages]
    for answerer, (name, *arguments) in asked:
        if hasattr(answerer, name):
            with suppress(DataError):
                if isinstance(answer := getattr(answerer, name)(*arguments), hazardry.Estimate):
                    answer.to_frame()  # an estimate may wait for this to be worked out


def _rows(n: int, digits: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(n)
    times, event = (0.1 + rng.exponential(1 / (1 + row % 2))).round(digits), row % 5 > 0
    ends = {"left": np.floor(times * 2) / 2, "right": np.where(event, np.floor(times * 2) / 2 + 0.5, np.inf)}
    others = {"cause": event * (1 + row // 2 % 2), "origin": 1 + row % 3, "state": row % 3 % 2 - 2}
    covariates = {"x": row % 2, "z": rng.normal(size=n), "g": row % 7}
    return pd.DataFrame({"time": times, "event": event, **ends, **others, **covariates})
