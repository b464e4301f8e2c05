"""`MultiStateFit`: state probabilities, draw by draw, from the posterior paths of every transition."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.data import Rows
from hazardry.core.effects import ratios
from hazardry.core.errors import Caution, DataError, ExtrapolationWarning, refuse_rows, warn
from hazardry.core.paths import Paths
from hazardry.core.predictor.centring import RISK_SET
from hazardry.core.results.covariate_paths import Curve
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.passages import HORIZONS
from hazardry.core.results.spells import Gaps, spells_of
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.states.fit import TransitionsFit
from hazardry.core.states.flows import Chain, Flow, end_to_end, flow
from hazardry.core.states.stacking import Stacking
from hazardry.core.states.transition import ENTRY_STATE, FROM_STATE
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.states.hazards import StackedBetaPosterior, StackedGammaPosterior, StackedPosterior
from hazardry.models.states.many import ManySubjects, Process
from hazardry.samplers.beta.paths import BATCH

_GRID = np.append(np.arange(1, 500) / 500, 1.01 ** np.arange(np.log(HORIZONS[-1]) / np.log(1.01) + 1))
"""Multiples of the follow-up at which the path of -log S gets an entry, if it is no straight line between others."""
_FEW_ROWS = 4
_LARGEST_RISK = 1e30


@record("multi_state_cox")
@dataclass(eq=False, repr=False, kw_only=True)
class MultiStateFit(TransitionsFit, BayesianFit):
    """The posterior of `CauseSpecificCox` or `MultiStateCox`.

    In every draw the state probabilities are from 0 to 1 and add to 1. If subjects start in several states, their
    shares are drawn from the Dirichlet distribution of the counts at the first transition.

    Attributes
    ----------
    baseline, terms, shared
        As they were given to the model.
    baseline_priors : list
        With the defaults filled in: for each transition's Beta processes, or for each of the gamma chains.
    """

    baseline: str
    baseline_priors: list[Any]
    terms: Any
    shared: Any
    center: bool | str

    relative_risk = "exp"

    @property
    def title(self) -> str:
        kind = "cause-specific" if self._stacking.dimension == "cause" else "multi-state"
        return f"{self.baseline.capitalize()} {kind} Cox model"

    def details(self) -> dict[str, str]:
        return self._transition_details() | super().details()

    def coefficients(self, times: Any = None) -> Estimate:
        """The coefficients, over terms such as `relapse: age`, followed by any learnt scales.

        Parameters
        ----------
        times
            If given, the result is each plain coefficient at those times, which differ for a `tv()` term.

        Returns
        -------
        Estimate
            Over `term`, and any `time`.
        """
        return self._stacked.coefficients(times)

    def hazard_ratios(self, per: Mapping[str, float] | None = None, *, at: Mapping[str, Any] | None = None) -> Estimate:
        """As for a single event, over terms such as `relapse: age`."""
        return ratios.hazard_ratios(self.data, self.coefficients(), per, at, places=self._stacking.places)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """The test of that name for a single event, for each plain coefficient and for all (`GLOBAL`)."""
        return self._stacked.test_proportional_hazards(transform)

    def predictive_check(
        self, times: Any = None, replications: int = 400, random_seed: int = 0, *, by: Any = None
    ) -> Estimate:
        """As for a single event, for failure from any cause. A `Transition` outcome has no such check."""
        if self._stacking.dimension != "cause":
            raise DataError(
                "This check needs one row for each subject. Compare standardize().state_probabilities() with the "
                "curves of hz.baselines.aalen_johansen instead."
            )
        return super().predictive_check(times, replications, random_seed, by=by)

    def random_effects(self, term: str | None = None) -> Estimate:
        """Each cluster's effect on the log hazard of each transition.

        Parameters
        ----------
        term
            The grouping, such as "centre", if only its effects are wanted.

        Returns
        -------
        Estimate
            Over `row`, with the labels `group`, `cluster` and `effect`.
        """
        return self._stacked.random_effects(term)

    def frailties(self) -> Estimate:
        """Each cluster's frailty, over `cluster`."""
        return self._stacked.frailties()

    @cached_property
    def _stacking(self) -> Stacking:
        return Stacking(self.data, self.terms, self.shared, bool(self.center))

    @cached_property
    def _stacked(self) -> StackedPosterior:
        options = {field.name: getattr(self, field.name) for field in fields(BayesianFit)}
        center = RISK_SET if self.center == RISK_SET else False  # the stacking has done any fixed centring
        options |= {"data": self._stacking.data, "relative_risk": "exp", "center": center}
        if self.baseline == "gamma-chain":
            return StackedGammaPosterior(**options, chains=self.baseline_priors)
        priors = [self.baseline_priors[transition] for transition in self._stacking.transition_of_stratum]
        return StackedBetaPosterior(**options, prior=priors[0], stratum_priors=priors)

    @cached_property
    def _parts(self) -> tuple[list[Estimate], list[Estimate]]:
        return self._stacked.parts()

    def _summary_parts(self) -> list[Estimate]:
        return self._parts[0] or [self._summary_curves()]

    def _judged_parts(self) -> list[Estimate]:
        return self._parts[1] if self._parts[0] else self._summarised

    def _cautions(self) -> list[Caution]:
        return self._stacked.cautions()

    def _path_length(self) -> int:
        return 2 * self._stacked.path_length() + len(_GRID) * (self._outcome.n_transient > 1)

    # Predictions.

    def _quick(self, curve: Curve, rows: Rows, times: np.ndarray) -> Uncertainty | None:
        if len(rows.x) <= _FEW_ROWS or (sets := self._sets_of(curve)) is None:
            return None
        self._check_size(rows, times[-1])
        process = Process(
            self._stacking, self._stacked, self._shares, self._default_start, self._map_draws, self._shape
        )
        return ManySubjects(process, rows, times, sets, curve in (self._area, self._areas), curve == self._area)

    def _check_size(self, rows: Rows, horizon: float) -> None:
        super()._check_size(rows, horizon)
        copies = self._stacking.rows(rows)
        is_vast = (self._stacked._period_risks(copies.rows, np.zeros(1, dtype=np.int64)) > _LARGEST_RISK).any(
            axis=(0, 1)
        )
        rule = f"The covariates multiply a hazard by over {_LARGEST_RISK:g}"
        refuse_rows(np.bincount(copies.source, is_vast) > 0, np.arange(len(rows.x)), rule, "Check their units.")

    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Draws:
        return self._map_flows(rows, times, lambda one: one.probabilities)

    def _time_in_state(self, rows: Rows, tau: float) -> Draws:
        starts = np.maximum(spells_of(rows)[0], 0.0)[:, None]
        both = self._map_flows(
            rows, np.array([0.0, tau]), lambda one: np.stack([one.areas, one.probabilities[..., 0]], 1)
        )
        areas, at_start = np.moveaxis(both.values.reshape(-1, len(rows.x), 2, len(self.states)), 2, 0)
        return self._draws(np.maximum(areas - np.minimum(starts, tau) * at_start * (starts > 0), 0.0))

    def _survival(self, rows: Rows, times: np.ndarray) -> Draws:
        self._require_absorbing()
        transient = slice(self._outcome.n_transient)
        return self._map_flows(rows, times, lambda one: np.minimum(one.probabilities[:, transient].sum(axis=1), 1.0))

    def _restricted_mean(self, rows: Rows, tau: float) -> Draws:
        self._require_absorbing()
        return self._map_flows(rows, np.array([tau]), lambda one: one.areas[:, : self._outcome.n_transient].sum(axis=1))

    @property
    def _needs_events(self) -> bool:
        has_jumps = self.baseline != "gamma-chain"
        return has_jumps and all(prior._is_vague for prior in self.baseline_priors) and not self._is_prior

    def _hazard(self, rows: Rows, times: np.ndarray) -> Any:
        if self.baseline != "gamma-chain":
            return super()._hazard(rows, times)
        n_transient = self._outcome.n_transient

        def of_absorption(draws: np.ndarray) -> np.ndarray:
            rates = np.zeros((len(draws), len(rows.x), len(times)))
            for row, (chain, hazards, start) in enumerate(self._processes(draws, rows, times[-1])):
                alive = flow(chain, hazards, start, times, False).probabilities[:, :n_transient] + 1e-300
                each = paths.rate(hazards, times).reshape(-1, len(draws), len(times))
                for q in np.flatnonzero(chain.target >= n_transient):
                    rates[:, row] += each[q] * (alive[:, chain.source[q]] / alive.sum(axis=1))
            return rates

        self._check_size(rows, times[-1])
        return self._draws(self._map_draws(of_absorption, self._path_length()))

    def _transition_hazards(self, rows: Rows, times: np.ndarray) -> Draws:
        values = self._map_paths(
            rows, times[-1], lambda p: paths.accumulate(p, times, True), source=self._stacked.paths
        )
        return self._draws(values)

    def _paths(self, draws: np.ndarray, rows: Rows, horizon: float) -> Iterator[Paths]:
        """Of -log S, where S is the chance of not being absorbed. A spell cut from it conditions on that."""
        self._require_absorbing()
        grid = self._time_scale * _GRID
        times = grid[: np.searchsorted(grid, horizon) + 1] if self._outcome.n_transient > 1 else np.array([horizon])
        processes = self._processes(draws, rows, times[-1], whole=True)
        return (flow(*process, times, True).absorption for process in processes)

    def _map_flows(self, rows: Rows, times: np.ndarray, summarise: Callable[[Flow], np.ndarray]) -> Draws:
        """A summary of each row's flow through its spell."""
        self._check_size(rows, times[-1])

        def run(draws: np.ndarray) -> np.ndarray:
            processes = self._processes(draws, rows, times[-1])
            return np.stack([summarise(flow(*process, times, False)) for process in processes], axis=1)

        length = self._path_length() * max(1.0, times[-1] / self._time_scale) + len(times) * len(self.states)
        return self._draws(self._map_draws(run, length, multiple=BATCH))

    def _processes(
        self, draws: np.ndarray, rows: Rows, horizon: float, whole: bool = False
    ) -> Iterator[tuple[Chain, Paths, np.ndarray]]:
        """For each row: its transitions, their paths within its spell or else the `whole` ones, and its start.

        With several states to start in, the process runs from the start of the data up to the spell.
        """
        (starts, stops), copies = spells_of(rows), self._stacking.rows(rows)
        each = self._stacked.paths(draws, copies.rows, max(horizon, starts.max()))
        bounds = np.searchsorted(copies.source, np.arange(len(rows.x) + 1))
        for row, group in enumerate(rows.group):
            source, target = self._stacking.moves[copies.transition[bounds[row] : bounds[row + 1]]].T.copy()
            chain, hazards = (
                Chain(source, target, self._outcome.n_transient),
                end_to_end(list(islice(each, len(source)))),
            )
            origin, start = self._default_start[group], self._shares[group][draws]
            if (state := rows.extra.get(FROM_STATE, rows.extra.get(ENTRY_STATE))) is not None:
                start = np.tile(np.eye(len(self.states))[state[row, 0]], (len(draws), 1))
            if whole and FROM_STATE not in rows.extra:
                yield chain, _between(hazards, min(origin, starts[row]), np.inf), start
                continue
            if FROM_STATE not in rows.extra and chain.n_transient > 1 and starts[row] > origin:
                start = flow(chain, _between(hazards, origin, np.inf), start, np.array([starts[row]]), False).alive
            yield chain, _between(hazards, starts[row], stops[row]), start

    @cached_property
    def _shares(self) -> list[np.ndarray]:
        """For each stratum, draws of the distribution of the first state."""
        shares = []
        for group, counts in enumerate(self._stacking.at_start()[1]):
            shape = (int(np.prod(self._shape)), len(counts))
            if np.count_nonzero(counts) == 1:
                shares.append(np.broadcast_to(counts / counts.sum(), shape))
            else:
                never_changes = np.random.RandomState([self.path_seed % 2**32, group])  # as NumPy promises
                gammas = never_changes.standard_gamma(counts, shape)
                shares.append(gammas / gammas.sum(axis=1, keepdims=True))
        return shares

    def _check_gaps(self, rows: Rows, times: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """A start in a named state also rests on the prior wherever nobody is at risk in that state."""
        flags = super()._check_gaps(rows, times, is_rate)
        if FROM_STATE not in rows.extra or not self._fills_gaps:
            return flags
        state, copies = rows.extra[FROM_STATE][:, 0], self._stacking.rows(rows)
        unseen, out = np.ones_like(flags), self._stacking.moves[copies.transition, 0] == state[copies.source]
        own_times = times if times.ndim == 1 else times[copies.source[out]]
        unseen[copies.source[out]] = self._unseen(copies.rows.take(out), own_times)
        if (is_news := (unseen & ~flags & (times <= self._follow_up[rows.group, None])).any(axis=1)).any():
            warn(
                ExtrapolationWarning,
                f"Nobody is at risk in the state {self.states[state[is_news.argmax()]]!r} for part of this time, so "
                "the hazards out of it rest on the prior there. The results are marked extrapolated. Change given= or "
                "the times.",
            )
        return flags | unseen

    def _unseen(self, rows: Rows, times: np.ndarray) -> np.ndarray:
        return super()._unseen(rows, times) | (self._stacked_gaps.crossed(rows, times) & self._fills_gaps)

    @cached_property
    def _stacked_gaps(self) -> Gaps:
        return Gaps(self._stacking.data)


def _between(hazards: Paths, start: float, stop: float) -> Paths:
    """Only the increments in (start, stop]."""
    if start == -np.inf and stop == np.inf:
        return hazards
    return paths.reweighted(hazards, np.array([start, stop]), np.array([[0.0, 1.0, 0.0]]))
