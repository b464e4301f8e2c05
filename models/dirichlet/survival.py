"""A Dirichlet-process posterior for exact, left-, right- and interval-censored times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.accelerated.likelihood import CensoredRows
from hazardry.core.archive import record
from hazardry.core.checks import checked_times
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import Caution, DataError
from hazardry.core.events.cuts import Cuts, merge_runs
from hazardry.core.events.truncation import thin_risk_sets
from hazardry.core.likelihood.arithmetic import ARRAYS, Math
from hazardry.core.likelihood.outcome import of_stretches, with_cure
from hazardry.core.limits import check_memory
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.priors.dirichlet_process import (
    LEAST_SHAPE,
    DirichletProcess,
    Partition,
    concentration_for,
    prior_mass,
)
from hazardry.models.dirichlet.fit import DirichletFit, Placed
from hazardry.models.dirichlet.guess import resolve
from hazardry.models.dirichlet.model import DirichletModel, refuse_impossible
from hazardry.models.likelihood.graphs import graphs
from hazardry.models.own_rows import own_risks
from hazardry.samplers.chains import Sampler
from hazardry.samplers.dirichlet import truncated
from hazardry.samplers.dirichlet.rows import Problem
from hazardry.samplers.dirichlet.sampler import LOG_WEIGHT, Conjugate
from hazardry.samplers.dirichlet.truncated import Truncated
from hazardry.samplers.exact import PATH_KEY, ExactDraws
from hazardry.samplers.redraw.weights import Weights, conjugate_weights, with_sums


class _Group(NamedTuple):
    """A group's cells, and its censored rows as runs of cells. An entry is a run with a negative count."""

    partition: Partition
    runs: np.ndarray
    frequency: np.ndarray

    @classmethod
    def of(cls, data: SurvivalData[Any], group: int, prior: DirichletProcess) -> "_Group":
        """The cells lie between successive ends of the rows, and each exact time is a cell of its own."""
        rows = np.flatnonzero(data.group == group)
        seen, weights, entry = Interval.of(data.outcome).take(rows), data.weights[rows], data.outcome.start[rows]
        late = entry > 0
        left = np.concatenate([seen.left, entry[late]])
        right = np.concatenate([seen.right, np.full(late.sum(), np.inf)])
        includes_left = np.concatenate([seen.includes_left, np.zeros(late.sum(), dtype=bool)])
        count, exact = np.concatenate([weights, -weights[late]]), left == right
        times, start, stop = Cuts.of(left, right, includes_left)
        # Between the cuts k and k + 1 lies a time if k is even, and a stretch of time if k is odd.
        shape = np.bincount(start[exact], count[exact], minlength=2 * len(times) - 2).astype(float)
        shape[1::2] = prior_mass(prior, times[:-1], times[1:])
        kept, ends = shape > 0, np.repeat(times, 2)
        cell = np.cumsum(np.concatenate([[0], kept, [0]]))
        runs, count = merge_runs([cell[start[~exact]], cell[stop[~exact]]], count[~exact])
        partition = Partition(ends[:-2][kept], ends[1:-1][kept], shape[kept], prior)
        return cls(partition, runs[count != 0], count[count != 0])

    @property
    def is_conjugate(self) -> bool:
        """Whether every censored row is right-censored."""
        return bool((self.runs[:, 1] == len(self.partition.shape)).all())

    def beyond(self) -> np.ndarray:
        """For each cell, the prior mass after it plus the number who are seen to survive it."""
        left, right, shape, prior = self.partition
        leaving = np.bincount(self.runs[:, 0], self.frequency, len(shape)) + np.where(left == right, shape, 0.0)
        surviving = leaving.sum() - np.cumsum(leaving)
        return np.maximum(surviving + prior.concentration * np.exp(-prior.guess.cumulative_hazard(right)), LEAST_SHAPE)


def cells_and_priors(data: SurvivalData[Any], prior: Any) -> tuple[list[_Group], dict[str, str], list[Caution]]:
    """Each group's cells under its filled-in prior; those priors as text; and the warnings that they call for."""
    seen = Interval.of(data.outcome)
    sample = CensoredRows(seen.left, seen.right, data.outcome.start, np.ones((len(seen.left), 1)), data.weights)
    processes, lines, cautions = resolve("prior", prior, data, sample)
    groups = [_Group.of(data, *numbered) for numbered in enumerate(processes)]
    for group, (partition, _, _) in enumerate(groups):
        rows = np.flatnonzero((data.group == group) & (seen.left < seen.right))
        points = partition.left[partition.left == partition.right]
        first = np.where(
            seen.includes_left[rows],
            *(np.searchsorted(points, seen.left[rows], s) for s in ("left", "right")),  # type: ignore[call-overload]
        )
        n_points = np.searchsorted(points, seen.right[rows], "right") - first
        mass = prior_mass(partition.prior, seen.left[rows], seen.right[rows]) + n_points
        refuse_impossible(data, rows, mass, partition.prior.guess)
    return groups, lines, cautions + thin_risk_sets(data)


class DirichletSurvival(DirichletModel["DirichletSurvivalFit"]):
    """The distribution of a lifetime in each group, under a Dirichlet-process prior.

    F ~ DP(c G) independently in each group, and a row with its event in the set A contributes F(A) to the
    likelihood. That assumes that the times of the visits say nothing of the event time. A row that enters late
    is divided by S(entry); before the first entry, the curve is the prior's.

    Parameters
    ----------
    formula, data
        `Interval(left, right) ~ 1`, or `~ group`, with `entry=` for delayed entry. The outcome may also be
        `Surv(time, event)` or `Surv(entry, exit, event)`.
    prior
        A `DirichletProcess`. By default a Weibull guess fitted to each group, worth ∛n / 2 subjects.
    id
        The column of subjects, if a subject may have several rows.
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Notes
    -----
    `fit(method=)` takes "exact", independent draws, which is the default where every row is exact or
    right-censored (Ferguson 1973; Susarla and Van Ryzin 1976); "hybrid", the default otherwise, which adds
    Hamiltonian moves to data augmentation; and "gibbs", data augmentation alone.

    References
    ----------
    §6.2 of the interval-censoring thesis; and its chapter 4 for exact and right-censored times.

    Examples
    --------
    >>> import hazardry as hz
    >>> model = hz.DirichletSurvival("Interval(left, right) ~ treatment", hz.datasets.breast_cosmesis())
    >>> fit = model.fit(random_seed=1, progressbar=False)
    >>> fit.survival(times=10).values.round(1)
    array([[0.9],
           [0.8]])
    """

    methods = ("hybrid", "gibbs", "exact")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: DirichletProcess | None = None,
        id: str | None = None,
        weights: Any = None,
        missing: str = "raise",
        merge_times: bool = True,
    ) -> None:
        self.data = prepare(
            formula,
            data,
            outcomes=(Interval, Surv),
            right_side="groups",
            id=id,
            weights=weights,
            missing=missing,
            merge_times=merge_times,
        )
        self._groups, self._prior_lines, self._prior_cautions = cells_and_priors(self.data, prior)
        self._processes = [group.partition.prior for group in self._groups]
        no_pairs = np.zeros((0, 4), dtype=np.int64), np.zeros(0)
        self._problems = [
            Problem(partition.shape, len(partition.shape), runs, count, *no_pairs)
            for partition, runs, count in self._groups
        ]

    @property
    def cells(self) -> pd.DataFrame:
        """The cells of `log_weight`, whose softmax within a group gives their probabilities.

        Each is (`left`, `right`], or an exact time. `shape` is its prior mass, or the number of events there.

        Returns
        -------
        DataFrame
            One row for each cell, with its group's labels.
        """
        return self._cell_table([group.partition for group in self._groups], np.arange(len(self._groups)))

    def closed_form(self, times: Any) -> pd.DataFrame:
        """The posterior mean (`estimate`) and `sd` of S(t), without sampling, for right-censored rows.

        The chances of failing in successive cells are independent Beta(a, b) variables, with a the cell's
        prior mass plus its events, and b the later prior mass plus its survivors. So E S(t) = Π b / (a + b) and
        E S(t)² = Π b (b + 1) / ((a + b) (a + b + 1)). These are the moments of Susarla and Van Ryzin (1976) and,
        without censoring, of Ferguson (1973).

        Parameters
        ----------
        times
            One time or several.

        Returns
        -------
        DataFrame
            One row for each group and time.

        References
        ----------
        The mean is (4.8) in the interval-censoring thesis.

        Examples
        --------
        >>> import hazardry as hz
        >>> hz.DirichletSurvival("Surv(years, died) ~ 1", hz.datasets.melanoma()).closed_form(5).round(2)
           time  estimate    sd
        0   5.0      0.77  0.03
        """
        self._require_conjugate("A closed form")
        self._require_unchanged("the closed form")
        asked = checked_times(times)
        grid, moments = self.data.snap(asked), []
        for group in self._groups:
            (left, right, shape, prior), beyond = group.partition, group.beyond()
            cell = np.searchsorted(right, grid, side="right")
            part, rest = prior_mass(prior, left[cell], grid), prior_mass(prior, grid, right[cell])
            logs = [
                np.append(0.0, np.cumsum(-np.log1p(shape[:-1] / (beyond[:-1] + s))))[cell]
                - np.log1p(part / (rest + beyond[cell] + s))
                for s in (0, 1)
            ]
            moments.append([np.exp(logs[0]), np.sqrt(np.exp(logs[0] + logs[1]) * -np.expm1(logs[0] - logs[1]))])
        mean, sd = np.concatenate(moments, axis=1)
        table = self.data.groups.iloc[np.repeat(np.arange(len(self._groups)), len(asked))]
        table = table.rename(columns={name: f"{name}_" for name in ("time", "estimate", "sd")})
        return table.reset_index(drop=True).assign(time=np.tile(asked, len(self._groups)), estimate=mean, sd=sd)

    def _prior_shape(self) -> np.ndarray:
        parts = [group.partition for group in self._groups]
        return np.concatenate([np.where(part.left < part.right, part.shape, LEAST_SHAPE) for part in parts])

    def _build(self, pm: Any) -> Any:
        total, partitions = super()._build(pm), [group.partition for group in self._groups]
        if any((part.left == part.right).any() for part in partitions):  # an exact time owns an atom
            return total
        log_survival = log_survival_graph(partitions, pm.modelcontext(None)[LOG_WEIGHT])
        return RowRuns.of(self.data, partitions).terms(graphs(), log_survival)[self.data.row_of]

    def _require_conjugate(self, what: str) -> None:
        if not all(group.is_conjugate for group in self._groups):
            raise DataError(
                f"{what} exists only if every row is exact or right-censored. Use fit() with its default method."
            )

    def _method(self, method: str | None) -> str:
        conjugate = all(group.is_conjugate for group in self._groups)
        method = super()._method("exact" if method is None and conjugate else method)
        if method == "exact":
            self._require_conjugate("An exact posterior")
        elif conjugate and self.data.outcome.start.any():
            raise DataError('Right-censored rows with delayed entry take only method="exact". Leave method= out.')
        return method

    def _sampler(self, method: str) -> Sampler:
        if method != "exact" and self.data.outcome.start.any():
            return Truncated([self._truncated(group) for group in range(len(self._groups))], method == "hybrid")
        if method != "exact":
            return super()._sampler(method)
        return Conjugate([g.partition.shape for g in self._groups], [g.beyond() for g in self._groups])

    def _truncated(self, group: int) -> truncated.Group:
        partition, rows = self._groups[group].partition, self.data.group == group
        start, mass = self.data.outcome.start[rows], partition.prior_masses
        entries = np.searchsorted(partition.right, start, "right") * (start > 0)
        return truncated.Group.of(self._problems[group], mass, entries, self.data.weights[rows].sum())

    def _direct_sampler(self, sampler: Sampler, n_draws: int) -> Sampler:
        if isinstance(sampler, Truncated):
            n_cells = sum(len(problem.shape) for problem in self._problems)
            check_memory(f"{n_draws:,} draws", 3.0 * n_draws * n_cells, "Ask for fewer draws, or round the times.")
        return ExactDraws() if isinstance(sampler, Conjugate) else super()._direct_sampler(sampler, n_draws)

    def _make_fit(self, **shared: Any) -> "DirichletSurvivalFit":
        return DirichletSurvivalFit(processes=self._processes, **shared)


@record("dirichlet_survival")
@dataclass(eq=False, repr=False, kw_only=True)
class DirichletSurvivalFit(DirichletFit):
    """What `DirichletSurvival.fit` returns.

    Attributes
    ----------
    processes : list of DirichletProcess
        Each group's prior, with its guess and concentration filled in.
    """

    processes: list[DirichletProcess]

    @property
    def title(self) -> str:
        return "Dirichlet-process survival"

    @property
    def _needs_events(self) -> bool:
        """Unless a prior weighs more than the default does."""
        usual = [concentration_for(DirichletProcess(), n) for n in np.bincount(self.data.group, self.data.weights)]
        is_vague = np.array([prior.concentration for prior in self.processes]) <= np.array(usual) * (1 + 1e-9)
        return bool(is_vague.all()) and not self._is_prior

    @cached_property
    def _groups(self) -> list[_Group]:
        return [_Group.of(self.data, *numbered) for numbered in enumerate(self.processes)]

    @cached_property
    def _partitions(self) -> list[Placed]:  # type: ignore[override]
        return Placed.end_to_end([group.partition for group in self._groups])

    @cached_property
    def _beyond(self) -> list[np.ndarray]:
        return [group.beyond() for group in self._groups]

    def _weights(self, draws: np.ndarray, group: int, cells: np.ndarray) -> Weights:
        if PATH_KEY not in self.posterior:
            return super()._weights(draws, group, cells)
        partition, first = self._partitions[group]
        return with_sums(conjugate_weights(partition.shape, self._beyond[group], self.path_seed, draws, first))

    def _prior_masses(self, group: int) -> np.ndarray:
        return self._partitions[group].partition.prior_masses

    @property
    def _has_log_likelihood(self) -> bool:
        """An exact time owns an atom, which would not be there without its row."""
        return all((group.partition.left < group.partition.right).all() for group in self._groups)

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        each = [self._weights(draws, k, np.arange(len(g.partition.shape))).onward for k, g in enumerate(self._groups)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._row_runs.terms(ARRAYS, np.hstack(each), own_risks(self.data.fitted_rows, draws))

    @cached_property
    def _row_runs(self) -> "RowRuns":
        return RowRuns.of(self.data, [group.partition for group in self._groups])


class RowRuns(NamedTuple):
    """Where each fitted row enters, and where its run of cells starts and stops.

    They index the edges of the cells, with those of the groups end to end. A group of n cells has n + 1 edges.
    """

    entry: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    is_last: np.ndarray
    """Whether the run reaches the group's last edge, where survival is 0."""

    @classmethod
    def of(cls, data: SurvivalData[Any], partitions: list[Partition]) -> "RowRuns":
        """For the partitions of the data's groups."""
        parts, offset = [], 0
        for group, (left, right, _, _) in enumerate(partitions):
            rows = np.flatnonzero(data.group == group)
            seen, entry = Interval.of(data.outcome).take(rows), data.outcome.start[rows]
            entered, first, stop = (np.searchsorted(right, ends, "right") for ends in (entry, seen.left, seen.right))
            first -= seen.includes_left & np.isin(seen.left, left[left == right])
            parts.append((offset + entered * (entry > 0), offset + first, offset + stop, stop == len(right)))
            offset += len(right) + 1
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def terms(self, math: Math, log_survival: Any, risk: Any = 1.0, logit: Any = None) -> Any:
        """Each row's log likelihood, from log S at the edges. `logit` is that of any cured share where S is 1."""
        ends = self.entry, self.first, np.where(self.is_last, self.first, self.stop)
        entered, before, after = (-risk * log_survival[..., place] for place in ends)
        survived, inside = before - entered, after - before
        if logit is not None:
            survived = with_cure(math, logit + entered, survived, 0.0)[0]
            inside = with_cure(math, logit + before, inside, 0.0)[0]
        return math.where(self.is_last, 0.0, of_stretches(math, inside, is_inside=~self.is_last)) - survived


def log_survival_graph(partitions: list[Partition], log_weights: Any) -> Any:
    """log S at the edges of the cells, as a PyTensor vector."""
    import pytensor.tensor as pt

    first, edges = 0, []
    for partition in partitions:
        own = log_weights[first : (first := first + len(partition.shape))]
        onward = pt.log(pt.cumsum(pt.exp(own - pt.max(own))[::-1])[::-1] + 1e-300)
        edges += [onward - onward[0], onward[-1:] - 1.0]  # no row reads survival at the last edge
    return pt.concatenate(edges)
