"""Dirichlet-process posteriors for a censored origin and for the time from it to a censored end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.likelihood import CensoredRows
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData, origin_data, prepare
from hazardry.core.events.cuts import merge_runs
from hazardry.core.events.lattice import Lattice, choose_lattice, lattice_times, require_origins
from hazardry.core.guess import Guess
from hazardry.core.outcomes import DoubleInterval, Outcome
from hazardry.core.priors.dirichlet_process import DirichletProcess, Partition, prior_mass
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.rows import Rows
from hazardry.models.bayesian_fit import replicate_two_times
from hazardry.models.dirichlet.fit import DirichletFit, Placed
from hazardry.models.dirichlet.guess import resolve
from hazardry.models.dirichlet.model import DirichletModel, refuse_impossible
from hazardry.samplers.dirichlet.rows import Problem


class DirichletDoubleInterval(DirichletModel["DirichletDoubleIntervalFit"]):
    """The distributions of an origin X and of the time T from it to an end Z = X + T, in each group.

    X ~ W and T ~ F are independent, with a Dirichlet-process prior on each, and the visits say nothing of
    either. Times are put on a lattice, on which a row contributes Σ_j Σ_k w_j f_k over the origins j and
    elapsed times k that it allows (the likelihood of De Gruttola and Lagakos 1989). The fit describes T, and
    `fit.origin` describes X.

    Parameters
    ----------
    formula, data
        `DoubleInterval(origin_left, origin_right, end_left, end_right) ~ 1`, or `~ group`.
    prior, origin_prior
        A `DirichletProcess` for T and for X. By default a Weibull guess fitted to each group, worth ∛n / 2
        subjects.
    resolution
        The spacing of the lattice, which may have at most 2,000 points. By default the unit in which discrete
        times were recorded, or else 1/199 of the span of the times.
    discrete
        Whether X and T take only the lattice's values. If not, each point's mass is spread over the times
        nearest to it. By default they do if some times are exact or the origins are closed, and all the times
        lie on the lattice.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "hybrid", the default, which adds Hamiltonian moves to data augmentation; and "gibbs",
    data augmentation alone.

    References
    ----------
    The likelihood is (2.1) in the interval-censoring thesis, which leaves its Bayesian analysis open.

    Examples
    --------
    >>> import hazardry as hz
    >>> outcome = 'DoubleInterval(infection_left, infection_right, aids_left, aids_right, closed="both")'
    >>> model = hz.DirichletDoubleInterval(f"{outcome} ~ 1", hz.datasets.haemophilia())
    >>> model.fit(random_seed=1, progressbar=False).survival(times=7).values.round(1)
    array([[0.8]])
    """

    methods = ("hybrid", "gibbs")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: DirichletProcess | None = None,
        origin_prior: DirichletProcess | None = None,
        resolution: float | None = None,
        discrete: bool | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = rows = prepare(
            formula,
            data,
            outcomes=(DoubleInterval,),
            right_side="groups",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
        )
        require_origins(rows)
        self.resolution, self.discrete = choose_lattice(rows.outcome, resolution, discrete)
        seen, step = rows.outcome, self.resolution
        lattice = Lattice.of(seen, step, self.discrete)
        plain = np.zeros(len(rows.weights)), np.ones((len(rows.weights), 1))
        # The guess for T is fitted to the widest interval that each row allows.
        shortest = np.where(lattice.has_origin, (seen.end_left - seen.origin_right).clip(0), 0.0)
        elapsed = CensoredRows(shortest, seen.end_right - seen.origin_left, *plain, rows.weights * lattice.has_origin)
        self._processes, lines, cautions = resolve("prior", prior, rows, elapsed)
        origins = CensoredRows(seen.origin_left, seen.origin_right, *plain, rows.weights)
        scaled = Guess.exponential(1 / (float(seen.origin.last_seen.max()) or step))
        self._origin_processes, origin_lines, others = resolve("origin_prior", origin_prior, rows, origins, scaled)
        self._prior_cautions = cautions + others
        kind = "discrete" if self.discrete else "continuous"
        self._prior_lines = {**lines, **origin_lines, "lattice": f"resolution {step:.6g}, {kind} time"}
        self._partitions = _partitions(rows, step, self.discrete, self._origin_processes, self._processes)
        self._problems = [self._problem(lattice, group) for group in range(len(rows.groups))]

    @property
    def cells(self) -> pd.DataFrame:
        """The cells of `log_weight`, whose softmax within a group and `part` gives their probabilities.

        Each is (`left`, `right`], or a point, with the prior mass `shape`. `part` is "origin" or "elapsed".

        Returns
        -------
        DataFrame
            One row for each cell, with its group's labels.
        """
        groups = np.repeat(np.arange(len(self.data.groups)), 2)
        parts = np.repeat(["origin", "elapsed"] * len(self.data.groups), [len(p.shape) for p in self._partitions])
        return self._cell_table(self._partitions, groups).rename(columns={"part": "part_"}).assign(part=parts)

    def _problem(self, lattice: Lattice, group: int) -> Problem:
        rows = np.flatnonzero(self.data.group == group)
        lattice, weights = lattice.take(rows), self.data.weights[rows]
        origin, elapsed = self._partitions[2 * group : 2 * group + 2]
        n_origins, n_elapsed = len(origin.shape), len(elapsed.shape)
        offset = lattice.origin_range[1] + 1 - n_origins
        a, b = lattice.origin_lo - offset, np.minimum(lattice.origin_hi - offset, n_origins)
        c = np.maximum(lattice.end_lo - offset, a)
        d = np.minimum(lattice.end_hi - offset, n_origins + n_elapsed)
        paired = lattice.has_origin
        # Here each origin is matched with the elapsed times of all the row's origins: a bound, cheap to find.
        refuse_impossible(self.data, rows, _run_mass(origin.shape, a, b), origin.prior.guess)
        reach = _run_mass(elapsed.shape, (c - b + 1).clip(0)[paired], (d - a).clip(max=n_elapsed)[paired])
        refuse_impossible(self.data, rows[paired], reach, elapsed.prior.guess)
        return Problem(
            np.concatenate([origin.shape, elapsed.shape]),
            n_origins,
            *merge_runs([a[~paired], b[~paired]], weights[~paired]),
            *merge_runs([column[paired] for column in (a, b, c, d)], weights[paired]),
        )

    def _make_fit(self, **shared: Any) -> "DirichletDoubleIntervalFit":
        return DirichletDoubleIntervalFit(
            processes=self._processes,
            origin_processes=self._origin_processes,
            resolution=self.resolution,
            discrete=self.discrete,
            **shared,
        )


@record("dirichlet_double_interval")
@dataclass(eq=False, repr=False, kw_only=True)
class DirichletDoubleIntervalFit(DirichletFit):
    """What `DirichletDoubleInterval.fit` returns: the posterior of the elapsed time, with `origin` beside it.

    Attributes
    ----------
    processes, origin_processes : list of DirichletProcess
        Each group's priors, with their guesses and concentrations filled in.
    resolution : float
    discrete : bool
    part : str
        The time that this object describes: "elapsed" or "origin".
    """

    processes: list[DirichletProcess]
    origin_processes: list[DirichletProcess]
    resolution: float
    discrete: bool
    part: str = "elapsed"

    def __post_init__(self) -> None:
        both = _partitions(self.data, self.resolution, self.discrete, self.origin_processes, self.processes)
        self._placed = Placed.end_to_end(both)[self.part == "elapsed" :: 2]
        self._steps = self.discrete
        if self.part == "origin":
            self.data = origin_data(self.data)
        if self.discrete:
            points = [partition.left[partition.left == partition.right] for partition, _ in self._placed]
            self.data = self.data.on_lattice(np.concatenate([[0.0], *points]))

    @property
    def title(self) -> str:
        return f"Dirichlet-process doubly censored: {'origin' if self.part == 'origin' else 'elapsed time'}"

    @cached_property
    def origin(self) -> "DirichletDoubleIntervalFit":
        """The posterior of the origin, with the same calls. Its draws are paired with those of this fit.

        Returns
        -------
        DirichletDoubleIntervalFit
        """
        return self if self.part == "origin" else replace(self, part="origin")

    @property
    def _partitions(self) -> list[Placed]:
        return self._placed

    def _default_times(self) -> np.ndarray:
        if not self.discrete:
            return super()._default_times()
        return np.unique(np.append(self.data.observed_times.clip(max=self._time_scale), self._time_scale))

    def _replicate(self, rows: Rows, seen: Outcome, rng: np.random.Generator) -> np.ndarray:
        return replicate_two_times(self, self.origin, rows, seen, rng)

    def _log_priors(self) -> dict[str, np.ndarray]:
        own = {f"{self.part}_process": self._process_log_prior()}
        return own if self.part == "origin" else own | self.origin._log_priors()

    def _summary_parts(self) -> list[Estimate]:
        if self.part == "origin":
            return super()._summary_parts()
        (origin,) = self.origin._summarised
        terms = [f"origin {term}" for term in origin.draws["term"].to_numpy()]
        return [*super()._summary_parts(), labelled("Survival", origin._numbers, {"term": terms})]


def _partitions(
    data: SurvivalData[DoubleInterval],
    resolution: float,
    discrete: bool,
    origin_priors: list[DirichletProcess],
    priors: list[DirichletProcess],
) -> list[Partition]:
    """The cells of the origin and then of the elapsed time, for each group in turn."""
    whole, partitions = Lattice.of(data.outcome, resolution, discrete), []
    for group, (origin_prior, prior) in enumerate(zip(origin_priors, priors, strict=True)):
        lattice = whole.take(data.group == group)
        points = np.arange(*lattice.origin_range)
        partitions.append(_cells(points, lattice.shift, resolution, discrete, origin_prior))
        partitions.append(_cells(np.arange(lattice.n_elapsed), 0.5, resolution, discrete, prior))
    return partitions


def _cells(points: np.ndarray, shift: float, step: float, discrete: bool, prior: DirichletProcess) -> Partition:
    """A cell for each lattice point, one for all later times and, if there are any, one for all earlier times."""
    edges = np.concatenate([(np.append(points[0] - 1, points) + shift) * step, [np.inf]])
    edges = np.append(0.0, edges[edges > 0])
    left, right = edges[:-1].copy(), edges[1:].copy()
    shape = prior_mass(prior, left, right)
    if discrete:
        left[-len(points) - 1 : -1] = right[-len(points) - 1 : -1] = lattice_times(points, step)
    return Partition(left, right, shape, prior)


def _run_mass(shape: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The sum of the shapes over each run, with no cancellation."""
    return np.add.reduceat(np.append(shape, 0.0), np.column_stack([lo, hi]).ravel())[::2]
