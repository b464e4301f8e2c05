"""What the fits of the Dirichlet-process models share: whole paths from cell weights, and group comparison."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hazardry.core.checks import positive
from hazardry.core.errors import DataError
from hazardry.core.events.cuts import spread_runs
from hazardry.core.paths import Paths
from hazardry.core.priors.dirichlet_process import Partition
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.results.predictions import stated
from hazardry.core.results.spells import SPELL, during, spells_of, within
from hazardry.core.results.uncertainty import Draws
from hazardry.core.rows import OWN, Rows
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.curves.curves import Curves, Extent, PathsOfRows, Question
from hazardry.models.own_rows import at_own_risks
from hazardry.samplers.dirichlet.sampler import LOG_WEIGHT
from hazardry.samplers.numeric.stream import subseed
from hazardry.samplers.redraw import dirichlet as dirichlet_paths
from hazardry.samplers.redraw.weights import Imputed, Weights, weights_by_blocks, weights_in_one_pass, with_sums

N_OCCUPIED = "n_occupied"
_EMPTY = -20.0
"""The logarithm of a probability that no row or curve can tell from 0."""


class Placed(NamedTuple):
    """A partition, and the number of its first cell among all those of the model."""

    partition: Partition
    first: int

    @classmethod
    def end_to_end(cls, partitions: list[Partition]) -> list["Placed"]:
        """Number the cells through all the partitions."""
        firsts = np.cumsum([0, *(len(partition.shape) for partition in partitions[:-1])])
        return [cls(partition, int(first)) for partition, first in zip(partitions, firsts, strict=True)]


class _GroupCurves(Curves):
    """A group's survival at some times needs only the cells that hold them, and no whole path."""

    def __init__(
        self,
        extent: Extent,
        source: PathsOfRows,
        length: int,
        of_group: Callable[[np.ndarray, int, np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(extent, source, length)
        self._of_group = of_group

    def answer(self, question: Question, rows: Rows, times: np.ndarray) -> np.ndarray:
        if question != "survival" or SPELL in rows.extra or OWN in rows.extra:
            return super().answer(question, rows, times)
        groups, place = np.unique(rows.group, return_inverse=True)
        each = self.extent.map(
            lambda draws: np.stack([self._of_group(draws, g, times) for g in groups], 1), self.length
        )
        return each[:, place]


@dataclass(eq=False, repr=False, kw_only=True)
class DirichletFit(BayesianFit):
    """The posterior of a distribution in each group.

    Attributes
    ----------
    imputed : tuple of two arrays, or None
        Where the cells are too many to keep their weights for each draw: the cells into which each draw imputed
        rows, and how many rows. The draws lie end to end, and `posterior["n_occupied"]` holds their lengths.
    """

    imputed: tuple[np.ndarray, np.ndarray] | None = None
    _by_blocks: bool = False
    """Whether weights are drawn from those counts a block of cells at a time. In format 1 they are not."""

    def prob_outlives(
        self, first: Any, second: Any, tau: float | None = None, *, given: float | None = None
    ) -> Estimate:
        """The chance that a subject of the `first` group outlives an independent one of the `second`.

        This is P(T1 > T2) + P(T1 = T2) / 2, with both times cut off at `tau`: two subjects who survive past it
        are tied. So it is ½ for equal groups. Each draw of the two distributions gives one value.

        Parameters
        ----------
        first, second
            A group's label or, if several columns define the groups, a dict of them.
        tau
            By default the last time at which both groups are followed.
        given
            A time that both survive past. If curves start at the first entry, by default the later group's.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import hazardry as hz
        >>> model = hz.DirichletSurvival("Surv(years, died) ~ ulcer", hz.datasets.melanoma())
        >>> model.fit(random_seed=1, progressbar=False).prob_outlives(0, 1, tau=5).values.round(1)
        array([0.7])
        """
        groups = np.array([self._group(first), self._group(second)])
        rows = self._rows(Rows(np.zeros((2, 0)), groups, pd.DataFrame(index=groups)), given)
        rows = during(rows, spells_of(rows)[0].max())
        end = self._follow_up[groups].min() if tau is None else positive("tau", tau)
        end = float(self.data.snap(np.array([end]))[0])
        beyond = self._check_reach(rows, np.array([end]), warning=True) | self._check_gaps(rows, np.array([end]))

        def chances(batch: np.ndarray) -> np.ndarray:
            one, other = within(self._paths(batch, rows, end), rows)
            return dirichlet_paths.outlives(one, other, end)

        term = " > ".join(self.data.group_name(group) for group in groups)
        numbers = self._draws(self._extent.map(chances, self._path_length()))
        name = stated(f"Chance of outliving to {end:g}", rows)
        return labelled(name, numbers, {"term": [term]}, {"extrapolated": beyond.max(axis=0)})

    @property
    @abstractmethod
    def _partitions(self) -> list[Placed]:
        """The cells of each group."""

    def _group(self, label: Any) -> int:
        columns = list(self.data.groups)
        if not columns:
            raise DataError("This fit has one group. To compare groups, name them in the formula: ~ treatment.")
        if not isinstance(label, Mapping):
            if len(columns) == 1 and np.ndim(label) == 0:
                found = np.flatnonzero(self.data.groups[columns[0]].to_numpy(dtype=object) == label)
                if found.size:
                    return int(found[0])
            examples = "; ".join(map(self.data.group_name, range(min(len(self.data.groups), 10))))
            raise DataError(f"{label!r} names no group. Give a label, or a dict of columns, for one of: {examples}.")
        groups = self.data.rows(label).group
        if len(groups) > 1:
            raise DataError(f"{label!r} names several rows. Give one value for each column.")
        return int(groups[0])

    def _weights(self, draws: np.ndarray, group: int, cells: np.ndarray) -> Weights:
        """A group's weights, which need be right only in some of its cells."""
        (_, _, shape, _), first = self._partitions[group]
        if self.imputed is None:
            return with_sums(np.ascontiguousarray(self._dense[draws, first : first + len(shape)]))
        row, entry = spread_runs(self._imputed_bounds[draws], self._imputed_bounds[draws + 1])
        cell = self.imputed[0][entry].astype(np.int64) - first
        own = (cell >= 0) & (cell < len(shape))
        bounds = np.searchsorted(row[own], np.arange(len(draws) + 1))
        imputed = Imputed(bounds, cell[own], self.imputed[1][entry[own]].astype(float))
        if not self._by_blocks:
            return weights_in_one_pass(shape, imputed, self.path_seed, draws, first)
        size, seed = math.isqrt(len(shape) // 4) + 1, subseed(self.path_seed, 2**41 + first)
        return weights_by_blocks(shape, imputed, size, np.unique(cells // size), seed, draws)

    @cached_property
    def _dense(self) -> np.ndarray:
        return self._pooled(LOG_WEIGHT)

    @cached_property
    def _imputed_bounds(self) -> np.ndarray:
        return np.append(0, np.cumsum(self._pooled(N_OCCUPIED)))

    @cached_property
    def _cells(self) -> list[dirichlet_paths.Cells]:
        return [
            dirichlet_paths.Cells(
                prior.guess.cumulative_hazard(left),
                prior.guess.cumulative_hazard(right),
                left == right,
                prior.concentration or 0.0,
            )
            for (left, right, _, prior), _ in self._partitions
        ]

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        return at_own_risks(self._paths_of_groups(draws, rows, horizon), rows, draws)

    def _paths_of_groups(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        last_use = {group: row for row, group in enumerate(rows.group)}
        kept: dict[int, Paths] = {}
        for row, group in enumerate(rows.group):
            if group not in kept:
                kept[group] = self._group_paths(draws, group, horizon)
            yield kept.pop(group) if last_use[group] == row else kept[group]

    def _group_paths(self, draws: np.ndarray, group: int, horizon: float) -> Paths:
        left, right, _, prior = self._partitions[group].partition
        (last,), (reach,) = self._locate(group, np.array([horizon], dtype=float))
        weights = self._weights(draws, group, np.arange(last + 1))
        bounds, cell, hazard, jump = dirichlet_paths.refine(
            self._cells[group], weights, last, reach, self._split_seed(group), draws
        )
        earliest = np.minimum(np.nextafter(left, np.inf), right)
        time = np.clip(prior.guess.time_at(hazard), earliest[cell], right[cell])
        return Paths(bounds, time, np.zeros(len(time)), jump)

    def _locate(self, group: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each time, the first cell that is not wholly past by then, and the guess's cumulative hazard."""
        partition = self._partitions[group].partition
        return np.searchsorted(partition.right, times, side="right"), partition.prior.guess.cumulative_hazard(times)

    def _split_seed(self, group: int) -> int:
        return subseed(self.path_seed, 2**40 + self._partitions[group].first)

    @cached_property
    def _own_curves(self) -> Curves:
        return _GroupCurves(self._extent, self._paths, self._path_length(), self._survival_of_group)

    def _survival_of_group(self, draws: np.ndarray, group: int, times: np.ndarray) -> np.ndarray:
        cells, hazards = self._locate(group, times)
        weights = self._weights(draws, group, cells)
        return dirichlet_paths.survival(self._cells[group], weights, cells, hazards, self._split_seed(group), draws)

    def _path_length(self) -> int:
        return max(
            len(partition.shape) + int(min(16 * (partition.prior.concentration or 0), 200_000))
            for partition, _ in self._partitions
        )

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Draws:
        for group in np.unique(rows.group):
            prior = self._partitions[group].partition.prior
            if prior.guess.cumulative_hazard(times[-1:])[0] > dirichlet_paths.DEEPEST - 250:
                raise DataError(
                    f"The guess {prior.guess} leaves no survivors at time {times[-1]:g}, so the cumulative "
                    "hazard is not defined there. Ask for earlier times."
                )
        return super()._cumulative_hazard(rows, times)

    def _log_priors(self) -> dict[str, np.ndarray]:
        return {"process": self._process_log_prior()}

    def _process_log_prior(self) -> np.ndarray:
        """Σ α log w over the cells, whose prior masses are α. A power of this density multiplies the concentration.

        Below `_EMPTY`, α log w is an exponential variable on which nothing else depends. Its mean stands in for it,
        since its noise would pass for sensitivity.
        """

        def total(draws: np.ndarray) -> np.ndarray:
            sums = np.zeros(len(draws))
            for group in range(len(self._partitions)):
                mass = self._prior_masses(group)
                own, onward = self._weights(draws, group, np.arange(len(mass)))
                share = own - onward[:, :1]
                sums += np.maximum(share, _EMPTY) @ mass - (share < _EMPTY) @ (1.0 * (mass > 0))
            return sums

        return self._extent.map(total, max(len(part.shape) for part, _ in self._partitions))

    def _prior_masses(self, group: int) -> np.ndarray:
        return self._partitions[group].partition.shape

    def _idata_groups(self) -> dict[str, xr.Dataset]:
        """The posterior gains `survival`, the summarised points of the curves."""
        survival = xr.concat([part.draws for part in self._summary_parts()], "term")
        return {**super()._idata_groups(), "posterior": self.posterior.assign(survival=survival)}
