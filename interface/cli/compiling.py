"""`hazardry compile`: a small fit of each model, whose kernels are then in the cache for every later process."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import hazardry
from hazardry.cli.choices import BASELINES, MODELS
from hazardry.core.errors import HazardryWarning
from hazardry.core.jit import notice

_SURV, _INTERVAL, _COMPETING = "Surv(time, event)", "Interval(left, right)", "Competing(time, cause)"
_DOUBLE = "DoubleInterval(origin - 1, origin, origin + left, origin + right)"
_OUTCOMES = {
    (_COMPETING,): "BetaProcessCompetingRisks CauseSpecificCox aalen_johansen fine_gray gray_test",
    ("Transition(0, time, origin * 0 - 1, cause)",): "MultiStateCox",
    (_DOUBLE,): "DirichletDoubleInterval double_interval",
    (_INTERVAL,): "turnbull",
    (_SURV, _INTERVAL): "GammaChainCox DirichletSurvival",
}
"""The models and estimators whose usual outcomes are other than `Surv`."""


def run(names: Sequence[str] | None, quiet: bool) -> None:
    """Compile the models and estimators with these names, or all of them."""
    notice.is_due, known = False, MODELS | BASELINES
    for name in names or known:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=HazardryWarning):
            for fit in _fits(known[name]):
                _predict(fit)
        if not quiet:
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)


def _fits(name: str) -> Iterator[Any]:
    """Tied times and untied ones take different kernels."""
    is_bayesian = name in MODELS.values()
    build = getattr(hazardry if is_bayesian else hazardry.baselines, name)
    for outcome in next((own for own, names in _OUTCOMES.items() if name in names.split()), (_SURV,)):
        for digits in (6, 1):
            made = build(f"{outcome} ~ x", _rows(digits), **({"cause": 1} if name == "fine_gray" else {}))
            yield made.fit(20, chains=1, tune=20, random_seed=0, progressbar=False) if is_bayesian else made


def _predict(fit: Any) -> None:
    subjects = {"x": [0, 1]}
    curves = [fit.survival(subjects), fit.survival(subjects, 1, given=0.5), fit.cumulative_hazard(subjects, 1)]
    for estimate in (*curves, fit.quantile(0.5, subjects), fit.restricted_mean(1, subjects)):
        estimate.to_frame()


def _rows(digits: int, n: int = 80) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(n)
    times, event = (0.1 + rng.exponential(1 / (1 + row % 2))).round(digits), row % 5 > 0
    ends = {"left": np.floor(times * 2) / 2, "right": np.where(event, np.floor(times * 2) / 2 + 0.5, np.inf)}
    others = {"cause": event * (1 + row // 2 % 2), "origin": 1 + row % 3, "x": row % 2}
    return pd.DataFrame({"time": times, "event": event, **ends, **others})
