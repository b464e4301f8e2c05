"""What the Dirichlet-process models share: their PyMC variables, and how their draws are kept."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, refuse_rows
from hazardry.core.events.cuts import spread_runs
from hazardry.core.limits import check_memory
from hazardry.core.priors.dirichlet_process import NEGLIGIBLE_SHAPE, DirichletProcess, Partition
from hazardry.models.dirichlet.fit import N_OCCUPIED, DirichletFit
from hazardry.models.model import GenerativeModel
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.dirichlet.rows import Problem
from hazardry.samplers.dirichlet.sampler import IMPUTED, LOG_WEIGHT, Augmentation
from hazardry.samplers.numeric.variates import log_gamma

FitT = TypeVar("FitT", bound=DirichletFit)
MOST_KEPT_CELLS = 1_000
"""With more cells than this, `fit` keeps each draw's imputed counts in place of its weights."""


class DirichletModel(GenerativeModel[FitT]):
    """A model whose one variable, `log_weight`, gives the probabilities of some cells of time."""

    _prior_type = DirichletProcess
    _problems: list[Problem]
    _prior_lines: dict[str, str]
    _prior_cautions: list[Caution]

    def priors(self) -> dict[str, str]:
        return dict(self._prior_lines)

    def _cautions(self) -> list[Caution]:
        return self._prior_cautions

    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        shape = self._prior_shape()
        check_memory(f"{n:,} draws", 3.0 * n * len(shape), "Ask for fewer draws.")
        return {LOG_WEIGHT: _log_gamma_draw(shape, rng, (n, len(shape)))}

    def _prior_shape(self) -> np.ndarray:
        """The cells' prior masses, before any row is seen."""
        return np.concatenate([problem.shape for problem in self._problems])

    def _cell_table(self, partitions: list[Partition], groups: np.ndarray) -> pd.DataFrame:
        table = self.data.groups.iloc[np.repeat(groups, [len(p.shape) for p in partitions])]
        columns = {n: np.concatenate([getattr(p, n) for p in partitions]) for n in ("left", "right", "shape")}
        table = table.rename(columns={name: f"{name}_" for name in columns}).reset_index(drop=True)
        return table.assign(**columns).rename_axis("cell")

    def _coords(self) -> dict[str, Any]:
        return {"cell": np.arange(sum(len(problem.shape) for problem in self._problems))}

    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {LOG_WEIGHT: ("cell",)}

    def _sampler(self, method: str) -> Sampler:
        return Augmentation(self._problems, hybrid=method == "hybrid")

    def _direct_sampler(self, sampler: Sampler, n_draws: int) -> Sampler:
        if not isinstance(sampler, Augmentation) or sum(len(p.shape) for p in self._problems) <= MOST_KEPT_CELLS:
            return sampler
        # A cell and its count take about 6 bytes, and are held twice while the draws are joined.
        occupied = sum(map(_likely_occupied, self._problems))
        check_memory(f"{n_draws:,} draws", 1.5 * n_draws * occupied, "Ask for fewer draws, or round the times.")
        return replace(sampler, compact=True)

    def _assemble(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> FitT:
        if IMPUTED not in posterior:
            return super()._assemble(posterior, stats, settings)
        cells, counts = zip(*posterior[IMPUTED].to_numpy().ravel(), strict=True)
        lengths = np.reshape([len(draw) for draw in cells], posterior[IMPUTED].shape)
        fit = super()._assemble(self._dataset({N_OCCUPIED: lengths}), stats, settings)
        fit.imputed, fit._by_blocks = (np.concatenate(cells), np.concatenate(counts)), True
        return fit

    def _build(self, pm: Any) -> Any:
        """Independent log-gamma variables, whose softmax is Dirichlet, and the rows' likelihood.

        An exact row adds 1 to the shape of its cell's variable, which is how the samplers see it.
        """
        prior, shape = self._prior_shape(), np.concatenate([problem.shape for problem in self._problems])
        functions = {"logp": _log_gamma_density, "random": _log_gamma_draw, "support_point": _log_gamma_start}
        log_weight = pm.CustomDist(LOG_WEIGHT, prior, **functions, class_name="LogGamma", dims="cell")
        constant = np.sum(special.gammaln(prior) - special.gammaln(shape))
        of_exact = pm.math.sum((shape - prior) * log_weight) + constant if (shape != prior).any() else 0.0
        return of_exact + _censored_log_likelihood(self._problems, log_weight)


def refuse_impossible(data: SurvivalData[Any], rows: np.ndarray, prior_mass: np.ndarray, guess: Any) -> None:
    """Refuse those of some rows to which the prior gives next to no mass."""
    refuse_rows(
        prior_mass < NEGLIGIBLE_SHAPE,
        data.labels[rows],
        f"The guess {guess} gives no probability to what was observed",
        "Check its unit of time, or give a guess with a heavier tail.",
    )


def _censored_log_likelihood(problems: list[Problem], log_weight: Any) -> Any:
    """The log likelihood of all rows but the exact ones, as a PyTensor scalar."""
    import pytensor.tensor as pt

    total, first = 0.0, 0
    for problem in problems:
        weights = pt.special.softmax(log_weight[first : first + problem.split])
        later = _from_each_cell_on(pt, weights)
        total += pt.sum(problem.run_count * pt.log(later[problem.runs[:, 0]] - later[problem.runs[:, 1]]))
        if len(problem.pairs):
            elapsed = pt.special.softmax(log_weight[first + problem.split : first + len(problem.shape)])
            total += _pairs_log_likelihood(pt, problem, weights, _from_each_cell_on(pt, elapsed))
        first += len(problem.shape)
    return total


def _likely_occupied(problem: Problem) -> float:
    """Roughly how many cells hold a censored row in a draw: atoms, new clusters, and rows that share no cell."""
    n_rows = problem.run_count.sum() + 2 * problem.pair_count.sum()
    apart, reached = 0, 0
    for lo, hi in problem.runs[np.argsort(problem.runs[:, 1])].tolist():
        if lo >= reached:
            apart, reached = apart + 1, hi
    small = problem.shape[problem.shape < 1].sum() + 1
    clusters = small * np.log1p(n_rows / small) + np.sum(problem.shape >= 1)
    return float(min(clusters + apart, n_rows, len(problem.shape)))


def _log_gamma_density(value: Any, shape: Any) -> Any:
    import pytensor.tensor as pt

    return shape * value - pt.exp(value) - pt.gammaln(shape)


def _log_gamma_draw(shape: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    return log_gamma(rng, shape, size=size)


def _log_gamma_start(variable: Any, size: Any, shape: Any) -> Any:
    return variable.zeros_like()


def _from_each_cell_on(pt: Any, weights: Any) -> Any:
    return pt.concatenate([pt.cumsum(weights[::-1])[::-1], pt.zeros(1)])


def _pairs_log_likelihood(pt: Any, problem: Problem, origin: Any, later: Any) -> Any:
    a, b, c, d = problem.pairs.T
    check_memory("The PyMC model", 8.0 * np.sum(b - a), "Raise resolution=, or use fit() without pm.sample.")
    row, j = spread_runs(a, b)
    lo, hi = (np.clip(end[row] - j, 0, len(problem.shape) - problem.split) for end in (c, d))
    chances = pt.inc_subtensor(pt.zeros(len(a))[row], origin[j] * (later[lo] - later[hi]))
    return pt.sum(problem.pair_count * pt.log(chances))
