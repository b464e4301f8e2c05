"""Filling in the defaults of a Dirichlet-process prior from the data."""

from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.accelerated.likelihood import CensoredRows, maximise
from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, DataError, PriorWarning
from hazardry.core.guess import Guess
from hazardry.core.priors.dirichlet_process import DirichletProcess, concentration_for
from hazardry.core.thresholds import FARTHEST_GUESS, FEWEST_EVENTS_FOR_A_SCALE


class Resolved(NamedTuple):
    """Each group's prior with no defaults left, the lines that describe them, and any warnings about them."""

    priors: list[DirichletProcess]
    lines: dict[str, str]
    cautions: list[Caution]


def resolve(
    name: str, prior: Any, data: SurvivalData[Any], sample: CensoredRows, last_resort: Guess | None = None
) -> Resolved:
    """Fill in the prior that the argument `name` holds.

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
            guess, note = _fitted_from_entry(sample, rows, guess) or (last_resort, ", guess scaled to the times")
        if guess is None:
            raise DataError(
                f"The guess of {name} cannot be fitted, because the data have no events or no row that is known "
                "to survive for a while. Give one, as in hz.DirichletProcess(guess=scipy.stats.expon(scale=10))."
            )
        priors.append(DirichletProcess(guess, concentration_for(prior, sample.weights[rows].sum())))
        lines[f"{name} ({label})" if label else name] = f"{priors[-1]!r}{note}"
    return Resolved(priors, lines, [] if isinstance(prior.guess, str) else _unit_cautions(name, prior.guess, sample))


def _unit_cautions(name: str, guess: Guess, sample: CensoredRows) -> list[Caution]:
    """Compare how long the guess and a fit to all the rows take to build up the hazard of the median event."""
    events = np.isfinite(sample.right) & (sample.weights > 0)
    is_few = sample.weights[events].sum() < FEWEST_EVENTS_FOR_A_SCALE
    if is_few or not (fitted := _fitted_from_entry(sample, sample.weights > 0, "weibull")):
        return []
    times = np.array([sample.entry.min(), np.median(sample.right[events])])
    rise = np.diff(fitted[0].cumulative_hazard(times))
    if not 0 < rise[0] < np.inf:
        return []
    ratio = (guess.time_at(guess.cumulative_hazard(times[:1]) + rise)[0] - times[0]) / (times[1] - times[0])
    if not 0 < ratio < np.inf or 1 / FARTHEST_GUESS < ratio < FARTHEST_GUESS:
        return []
    how = f"{ratio:,.0f} times longer" if ratio > 1 else f"{1 / ratio:,.0f} times shorter"
    message = (
        f"The guess of {name}, {guess}, expects times about {how} than the data show. Is it in the data's unit of "
        'time? guess="weibull" is fitted to them.'
    )
    return [(PriorWarning, message)]


def _fitted_from_entry(sample: CensoredRows, rows: np.ndarray, family: str) -> tuple[Guess, str] | None:
    """A fit from time 0 or, if that would leave under 5% alive at the first entry, as in calendar time, from there."""
    fitted, first = _fitted(sample, rows, family), float(sample.entry.min())
    if first == 0 or (fitted and fitted[0].cumulative_hazard(sample.entry[rows]).min() < 3):
        return fitted
    since = sample._replace(left=sample.left - first, right=sample.right - first, entry=sample.entry - first)
    if not (shifted := _fitted(since, rows, family)):
        return fitted
    guess, note = shifted
    return Guess(guess.family, guess.arguments, {"loc": first} | guess.keywords), f"{note} from the first entry"


def _fitted(sample: CensoredRows, rows: np.ndarray, family: str) -> tuple[Guess, str] | None:
    ends = np.concatenate([sample.left, sample.right])
    earliest = ends[ends > 0].min(initial=np.inf)
    # No Weibull density is finite and positive at 0, so an event there counts as one before any other time.
    sample = sample._replace(right=np.where(sample.right == 0, earliest, sample.right))
    for chosen, whose in ((rows, ""), (np.ones_like(rows), " to all the groups")):
        part = CensoredRows(*(column[chosen & (sample.weights > 0)] for column in sample))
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
