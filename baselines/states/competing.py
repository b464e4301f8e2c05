"""The Aalen-Johansen estimator of cumulative incidence under competing risks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import steps_up_to
from hazardry.baselines.curves.product_limit import CountingFit
from hazardry.baselines.states.estimators import TransitionFit
from hazardry.baselines.states.occupation import StepStateFit
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.admission import check_causes
from hazardry.core.outcomes.transition import Transition
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows


def aalen_johansen(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "AalenJohansenFit | TransitionFit":
    """The chance of having failed from each cause, or of being in each state, at each time and in each group.

    F_j(t) = Σ S(s-) d_j / Y over the event times s up to t, where S is the Kaplan-Meier curve for any cause.
    The variance is the delta method's, with multinomial events, which for one cause is Greenwood's.

    With several states, p(t) = p(0) Π (I + dA), where dA holds the shares that make each transition. The variance is
    then the infinitesimal jackknife's, over the subjects of `id=` or else over the rows. With `id=`, curves from the
    start and their errors hold even if the process is not Markov, as long as entry is not delayed.

    Parameters
    ----------
    formula, data
        `Competing(time, cause, censored="alive") ~ group`, or `Competing(entry, exit, cause, ...)`; or
        `Transition(entry, exit, state, next_state, censored="none", id=subject) ~ group`.
    id, weights, missing, merge_times
        As in `kaplan_meier`.

    Returns
    -------
    AalenJohansenFit or TransitionFit
        With `cumulative_incidence`, `state_probabilities`, `time_in_state` and `plot_states`. The usual predictions
        are for failure from any cause, or for reaching any absorbing state.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> rows = {"t": [1, 2, 3, 4], "cause": ["relapse", "death", "relapse", "none"]}
    >>> fit = hz.baselines.aalen_johansen('Competing(t, cause, censored="none") ~ 1', rows)
    >>> fit.cumulative_incidence(times=3).sel(cause="relapse").values.round(3).item()
    0.5
    """
    rows: SurvivalData[Any] = prepare(
        formula,
        data,
        outcomes=(Competing, Transition),
        right_side="groups",
        id=id,
        weights=weights,
        missing=missing,
        merge_times=merge_times,
    )
    if isinstance(rows.outcome, Transition):
        return TransitionFit(data=rows)
    check_causes(rows.outcome)
    return AalenJohansenFit(data=rows, variance="greenwood", interval="log-log")


class _Incidence(NamedTuple):
    """At each event time: S just before it, F just before and just after it, and the end of its run.

    A *run* is the event times of a group up to one that spares nobody. With delayed entry others may follow, and S
    and F start afresh for them. A last entry stands for the time after all events.
    """

    survival: np.ndarray
    before: np.ndarray
    after: np.ndarray
    run_end: np.ndarray
    source: Source


@record("aalen_johansen")
@dataclass(eq=False, repr=False, kw_only=True)
class AalenJohansenFit(StepStateFit, CountingFit):
    """What `aalen_johansen` returns. `survival` and the other usual calls are for failure from any cause."""

    @property
    def title(self) -> str:
        return "Aalen-Johansen"

    def _state_probabilities(self, rows: Rows, times: np.ndarray) -> Normal:
        incidence, n_causes = self._incidence(rows, times), len(self.data.outcome.causes)
        cells = np.arange(incidence.noise.size).reshape(len(rows.x), n_causes, len(times))
        weights = np.vstack([-np.ones(n_causes), np.eye(n_causes)])
        value = weights @ incidence.value[cells]
        value[:, 0] = self._survival(rows, times).value.reshape(len(rows.x), -1)
        shape = (*value.shape, n_causes)
        terms = incidence.noise.take(np.broadcast_to(cells.transpose(0, 2, 1)[:, None], shape).ravel())
        noise = (terms * (weights[:, None, :] * (value > 0)[..., None]).ravel()).sum_runs(n_causes)
        return Normal(value.ravel(), noise, "log-log", (0.0, 1.0))

    @cached_property
    def _incidence_steps(self) -> _Incidence:
        """The curves, and the process W for which F_j(t) has the error W_j(t) - F_j(t) W_last(t).

        With e_j the error of the hazard d_j / Y at one time, e their sum and q = 1 - d / Y, W_j gains
        S(t-) e_j + F_j e / q there, and W_last gains e / q. S(t-) is `before`, and q is `spared`.
        """
        risk, events, n_causes = RiskSets.of(self.data), self._events, len(self.data.outcome.causes)
        hazard = (
            risk.sum_dying(np.eye(n_causes)[self.data.outcome.cause])[risk.n_events > 0] / events.n_at_risk[:, None]
        )
        spared = 1 - events.n_events / events.n_at_risk
        run = np.cumsum((np.diff(events.group, prepend=-1) > 0) | (np.roll(spared, 1) == 0))
        before = pd.Series(spared).groupby(run).cumprod().groupby(run).shift(fill_value=1.0).to_numpy()
        steps = before[:, None] * hazard
        incidence = pd.DataFrame(steps).groupby(run).cumsum().to_numpy()
        inverse = np.divide(1.0, spared, out=np.zeros_like(spared), where=spared > 0)
        loading = (np.column_stack([incidence, np.ones(len(steps))]) * inverse[:, None])[:, :, None] + np.zeros(
            n_causes
        )
        loading[:, :n_causes] += before[:, None, None] * np.eye(n_causes)
        multinomial = hazard[:, :, None] * (np.eye(n_causes) - hazard[:, None, :]) / events.n_at_risk[:, None, None]
        return _Incidence(
            survival=np.append(before, 1.0),
            before=np.pad(pd.DataFrame(incidence).groupby(run).shift(fill_value=0.0).to_numpy(), [(0, 1), (0, 0)]),
            after=incidence,
            run_end=np.append(np.searchsorted(run, run, side="right"), len(run)),
            source=Source(loading @ multinomial @ loading.transpose(0, 2, 1)),
        )

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        """Its error is -S W_last, which is Greenwood's, and so has its covariance with the incidences."""
        curve, source = super()._survival(rows, times), self._incidence_steps.source
        weight = np.outer(-curve.value, np.eye(len(self.data.outcome.causes) + 1)[-1])
        passed = steps_up_to(self._events.time, self._events.group, rows, times)
        return replace(curve, noise=Noise.between(source, *passed, weight))

    def _incidence(self, rows: Rows, times: np.ndarray) -> Normal:
        """From a start s, this is (F(t) - F(s)) / S(s), and has the error (ΔW_j - F_j(t) ΔW_last) / S(s)."""
        curves, events = self._incidence_steps, self._events
        start, stop = steps_up_to(events.time, events.group, rows, times)
        stop, alive = np.minimum(stop, curves.run_end[start]), curves.survival[start][:, None, :]
        reached = np.where((stop > start)[..., None], curves.after[stop - 1], curves.before[start]).transpose(0, 2, 1)
        value = (reached - curves.before[start].transpose(0, 2, 1)) / alive
        weight = np.zeros((*value.shape, value.shape[1] + 1))
        weight += np.eye(value.shape[1], value.shape[1] + 1)[:, None, :]
        weight[..., -1] = -reached
        start, stop = (np.broadcast_to(place[:, None, :], value.shape) for place in (start, stop))
        noise = Noise.between(curves.source, start, stop, weight / alive[..., None])
        return Normal(np.clip(value.ravel(), 0.0, 1.0), noise, "log-log", (0.0, 1.0))
