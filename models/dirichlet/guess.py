"""Filling in the defaults of a Dirichlet-process prior from the data."""

from typing import Any

import numpy as np

from hazardry.baselines.accelerated.likelihood import Sample, maximise
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError
from hazardry.core.guess import Guess
from hazardry.core.priors.dirichlet_process import DirichletProcess


def resolve(
    name: str, prior: Any, data: SurvivalData[Any], sample: Sample, last_resort: Guess | None = None
) -> tuple[list[DirichletProcess], dict[str, str]]:
    """Each group's prior with no defaults left, and the lines that describe them.

    `sample` has a row for each of the data's, with weight 0 where it is not to count. A group too poor for its
    guess to have a maximum likelihood gets an exponential, then the fit to all the groups, then `last_resort`.
    """
    prior = DirichletProcess() if prior is None else prior
    if not isinstance(prior, DirichletProcess):
        raise DataError(f"{name} must be an hz.DirichletProcess(...), not {prior!r}.")
    priors, lines = [], {}
    for group in range(len(data.groups)):
        rows, guess, note = data.group == group, prior.guess, ""
        label = data.group_name(group)
        if isinstance(guess, str):
            guess, note = _fitted(sample, rows, guess) or (last_resort, ", guess scaled to the times")
        if guess is None:
            raise DataError(
                f"The guess of {name} cannot be fitted, because the data have no events or no row that is known "
                "to survive for a while. Give one, as in hz.DirichletProcess(guess=scipy.stats.expon(scale=10))."
            )
        priors.append(DirichletProcess(guess, prior.concentration or np.sqrt(sample.weights[rows].sum())))
        lines[f"{name} ({label})" if label else name] = f"{priors[-1]!r}{note}"
    return priors, lines


def _fitted(sample: Sample, rows: np.ndarray, family: str) -> tuple[Guess, str] | None:
    ends = np.concatenate([sample.left, sample.right])
    earliest = ends[ends > 0].min(initial=np.inf)
    # No Weibull density is finite and positive at 0, so an event there counts as one before any other time.
    sample = sample._replace(right=np.where(sample.right == 0, earliest, sample.right))
    for chosen, whose in ((rows, ""), (np.ones_like(rows), " to all the groups")):
        part = Sample(*(column[chosen & (sample.weights > 0)] for column in sample))
        if not (np.isfinite(part.right).any() and (part.left > 0).any()):
            continue
        # If one time suits every row, the best Weibull is a point mass there.
        spread = part.left.max() > part.right.min()
        for distribution in dict.fromkeys([family if spread else "exponential", "exponential"]):
            best = maximise(part, distribution)
            if best.converged and not best.unbounded.any() and np.abs(best.parameters).max() < 300:
                scale, *log_spread = map(float, best.parameters)
                guess = Guess("expon", (), {"scale": float(np.exp(scale))})
                if log_spread:
                    guess = Guess("weibull_min", (float(np.exp(-log_spread[0])),), guess.keywords)
                instead = "" if distribution == family else " (no Weibull has a maximum likelihood)"
                return guess, f", guess fitted{whose}{instead}"
    return None
