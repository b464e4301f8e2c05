"""What the fits of both gamma-chain models answer beyond the usual calls."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hazardry.core import compat, paths
from hazardry.core.checks import whole
from hazardry.core.errors import Caution, ConvergenceWarning
from hazardry.core.likelihood.arithmetic import ARRAYS
from hazardry.core.likelihood.outcome import row_log_likelihood
from hazardry.core.limits import check_memory
from hazardry.core.paths import Paths
from hazardry.core.priors.gamma_chain import GammaChain
from hazardry.core.priors.tail import Tail
from hazardry.core.results.estimate import Estimate, labelled
from hazardry.core.subjects.succession import entry_of
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.curves.tails import advice, tail_paths, tail_spans
from hazardry.models.gamma.components import component_names, is_vague, reach
from hazardry.models.lifetimes.rows import ends_by_stratum
from hazardry.samplers.gamma.space import ChainSpace, Steps
from hazardry.samplers.redraw.gamma import component_paths

_PADDED = (
    "knots and log_levels are padded arrays whose entries mean nothing one by one. "
    "For az.summary, az.plot_trace and the like, use fit.to_arviz()."
)


@dataclass(eq=False, repr=False, kw_only=True)
class GammaChainFit(BayesianFit):
    """A posterior over step-function hazards. Its *components* are additive terms, or strata.

    `idata` has a `log_likelihood` group with one term for each row, for `az.loo` and `az.compare`. A large one is
    worked out when it is first read.

    Attributes
    ----------
    tail : Tail or None
        What each component does past the follow-up. With None the chain goes on under its own prior.
    """

    chains: list[GammaChain]
    tail: Tail | None = None

    _has_rate = True

    def n_knots(self) -> Estimate:
        """The number of knots of each component within the follow-up, over `term`."""
        inside = self._step_functions.knots < self._space.follow_up
        return labelled("Number of knots", self._draws(inside.sum(axis=-1).astype(float)), {"term": self._space.names})

    def knot_density(self, bins: int = 30) -> Estimate:
        """Knots for each unit of time, over `term` and the midpoints of equal bins.

        Peaks are where hazards change, except at the very start, where the default prior crowds its knots anyway.
        """
        edges, knots = (np.linspace(0, self._space.follow_up, whole("bins", bins) + 1), self._step_functions.knots)
        check_memory("The counts of knots", knots[..., 0].size * bins, "Ask for fewer bins.")
        counts = np.diff(np.stack([(knots < edge).sum(axis=-1) for edge in edges], axis=-1), axis=-1)
        axes: dict[str, Any] = {"term": self._space.names, "time": (edges[1:] + edges[:-1]) / 2}
        return labelled("Knots per unit of time", self._draws(counts / edges[1]), axes, time_name=self.data.time_name)

    def with_log_likelihood(self, subjects: Any = None) -> Any:
        """The ArviZ object with one log likelihood term for each subject, for `az.loo` and `az.compare`.

        By default each row is a subject, and a row of weight w is w subjects. If a subject has several rows, as
        with time-varying covariates or recurrent events, give `subjects`: a label for each row, such as
        `data["id"]`. Terms are conditional on any frailties.
        """
        groups = super()._idata_groups() | {"log_likelihood": self._log_likelihood(subjects)}
        return compat.to_idata(groups)

    def details(self) -> dict[str, str]:
        return super().details() | ({} if self.tail is None else {"Past the follow-up": str(self.tail)})

    @property
    def _beyond_follow_up(self) -> str:  # type: ignore[override]
        return "the prior" if self.tail is None else "the prior and the tail"

    @property
    def _advice_past_follow_up(self) -> str:  # type: ignore[override]
        return advice(self.tail)

    @property
    def _needs_events(self) -> bool:
        return all(map(is_vague, self.chains)) and not (self._is_prior or self.data.modifiers)

    def _own_multiples(self, draws: np.ndarray, j: int) -> np.ndarray:
        """Each fitted row's multiple of component j, of shape (draws or 1, rows)."""
        raise NotImplementedError

    @cached_property
    def _space(self) -> ChainSpace:
        return ChainSpace(component_names(self.data), self.chains, reach(self.data))

    @cached_property
    def _step_functions(self) -> Steps:
        return self._space.steps({name: self._pooled(name) for name in self._space.dims() if name in self.posterior})

    @cached_property
    def _tail_spans(self) -> np.ndarray:
        by_stratum = len(self.data.groups) == len(self.chains) > 1 and self.data.right_side != "intercept"
        ends = ends_by_stratum(self.data) if by_stratum else np.full(len(self.chains), self._space.window)
        return tail_spans(float(entry_of(self.data.outcome).min().clip(0.0)), ends)

    def _component(self, j: int, draws: np.ndarray, horizon: float) -> Paths:
        span, steps = self._tail_spans[j], self._step_functions
        end, key = float(span[1]), (self.path_seed, draws, j)
        if self.tail is None or horizon <= end:
            return component_paths(self._space, steps, j, draws, self.path_seed, horizon)
        inside = component_paths(self._space, steps, j, draws, self.path_seed, end)
        inside = paths.reweighted(inside, np.array([-1.0, end]), np.array([[0.0, 1.0, 0.0]]))
        levels, last_rate = lambda times: paths.accumulate(inside, times, False), paths.rate(inside, np.array([end]))
        return paths.weighted_sum(inside, 1.0, tail_paths(self.tail, span, levels, last_rate[:, 0], key, horizon), 1.0)

    def _path_length(self) -> int:
        return int(self._step_functions.n_knots.sum(axis=1).mean()) + 2 * len(self.chains)

    def _hyperparameters(self) -> list[Estimate]:
        """Any learnt smoothness and knot rate, for the summary."""
        return [self._by_entry(name) for name in ("smoothness", "jump_rate") if name in self.posterior]

    def _cautions(self) -> list[Caution]:
        if "capacity_reached" not in self.sample_stats or not self.sample_stats["capacity_reached"].any():
            return super()._cautions()
        message = (
            f"A chain filled its room of {self._space.capacity} knots, so the posterior is cut off there. The "
            "data want far more knots than the prior expects: raise jump_rate, or use hierarchical=True."
        )
        return [*super()._cautions(), (ConvergenceWarning, message)]

    def _idata_groups(self) -> dict[str, xr.Dataset]:
        note = {"note": _PADDED} if "knots" in self.posterior else {}
        groups = super()._idata_groups() | {"posterior": self.posterior.assign_attrs(note)}
        return groups | ({"log_likelihood": self._log_likelihood(None)} if self._has_log_likelihood else {})

    @property
    def _has_log_likelihood(self) -> bool:
        return True

    def _at_own_times(
        self, draws: np.ndarray, times: np.ndarray, cumulative: bool, rows: Any = slice(None)
    ) -> np.ndarray:
        """Each component's part of some fitted rows' hazards, each at its own time: (components, draws, rows)."""
        distinct, place = np.unique(times, return_inverse=True)
        parts = []
        for j in range(len(self.chains)):
            path = self._component(j, draws, distinct[-1])
            values = paths.accumulate(path, distinct, False) if cumulative else paths.rate(path, distinct)
            parts.append(self._own_multiples(draws, j)[:, rows] * values[:, place])
        return np.array(parts)

    def _row_log_likelihood(self, draws: np.ndarray) -> np.ndarray:
        return self._log_likelihood_of(self.data.outcome, draws)

    def _log_likelihood_of(self, outcome: Any, draws: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        def hazard(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cumulative, rate = (self._at_own_times(draws, times, kind, rows).sum(axis=0) for kind in (True, False))
            return cumulative, rate

        with np.errstate(divide="ignore"):
            return row_log_likelihood(ARRAYS, outcome, hazard)
