"""The Pohar-Perme estimate of net survival.

Each subject counts as 1 / S*(t), the inverse of their own expected survival, which makes up for those like them who
have died of other causes. The curve falls by the weighted share who die at each time, and between those times rises by
as much as the weights of those at risk do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hazardry.baselines.classical_fit import ClassicalFit, running_sums, steps_up_to
from hazardry.core.archive import record
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import AssumptionWarning, Caution, DataError
from hazardry.core.events.whereabouts import rough_spells
from hazardry.core.fits.fit import warn_of
from hazardry.core.lifetimes.modifiers import Modifiers
from hazardry.core.lifetimes.mortality import BACKGROUND, Mortality
from hazardry.core.limits import cache_slices
from hazardry.core.outcomes import Surv
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import Normal
from hazardry.core.rows import Rows
from hazardry.core.scoring.held_out import HeldOut
from hazardry.core.thresholds import HEALTHIER_DEVIATE, LEAST_LAST_AGE, SHORTEST_YEARS

_EVEN_TIMES = 500
"""The curve rises all the time, so it has this many steps besides those at the rows' own times."""


class _Steps(NamedTuple):
    time: np.ndarray
    group: np.ndarray
    fall: np.ndarray
    """Of log S."""
    variance: np.ndarray


@record("pohar_perme")
@dataclass(eq=False, repr=False, kw_only=True)
class PoharPermeFit(ClassicalFit):
    """What `pohar_perme` returns. Its curves are of net survival, and by chance may rise, even above 1."""

    _needs_events = False

    def __post_init__(self) -> None:
        self.data = self.data.for_net_survival()

    @property
    def title(self) -> str:
        return "Pohar-Perme"

    def details(self) -> dict[str, str]:
        return {"Net of": repr(self._table), "Intervals": "on the log scale"}

    @property
    def _table(self) -> Mortality:
        assert self.data.background
        return self.data.background

    @cached_property
    def _all_steps(self) -> _Steps:
        return _Steps(*map(np.concatenate, zip(*map(self._steps_of, range(len(self.data.groups))), strict=True)))

    def _steps_of(self, group: int) -> _Steps:
        own = np.flatnonzero(self.data.group == group)
        seen, weights, keys = (
            self.data.outcome.take(own),
            self.data.weights[own],
            self.data.fitted_rows.extra[BACKGROUND][own],
        )
        times = np.union1d(seen.times, self.data.snap(np.linspace(seen.start.min(), seen.exit.max(), _EVEN_TIMES + 1)))
        before, after, dying, squares = np.zeros((4, len(times)))
        for some in cache_slices(len(own), len(times) // 50 + 1):
            inverse = np.exp(
                self._table.multiplier * self._table._hazards(keys[some], np.append(times[0], times)[None])[0]
            )
            at_risk = weights[some, None] * ((seen.entry[some, None] < times) & (times <= seen.exit[some, None]))
            deaths = at_risk * (seen.event[some, None] & (times == seen.exit[some, None])) * inverse[:, 1:]
            before, after = (
                before + (at_risk * inverse[:, :-1]).sum(axis=0),
                after + (at_risk * inverse[:, 1:]).sum(axis=0),
            )
            dying, squares = dying + deaths.sum(axis=0), squares + (deaths * inverse[:, 1:]).sum(axis=0)
        before, after = np.where(after > 0, [before, after], 1.0)
        fall = -np.log(np.maximum(after - dying, 1e-300) / before)
        return _Steps(times, np.full(len(times), group), fall, squares / after**2)

    @cached_property
    def _source(self) -> Source:
        return Source(self._all_steps.variance[:, None, None])

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._all_steps.time)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        steps = self._all_steps
        start, stop = steps_up_to(steps.time, steps.group, rows, times)
        return Normal(running_sums(steps.fall, start, stop), Noise.between(self._source, start, stop))

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        exponent = self._cumulative_hazard(rows, times)
        value = np.exp(-exponent.value)
        return Normal(value, exponent.noise * -value, "log", (0.0, np.inf))

    def _stated(self, name: str, who: Any) -> str:
        return super()._stated(f"Net {name[0].lower()}{name[1:]}", who)

    def _held_out(self, data: Any, given: float | None, cause: Any, **reading: Any) -> HeldOut:
        raise DataError("The data have deaths from all causes, so net survival cannot be held against them.")


def table_cautions(data: SurvivalData[Any]) -> list[Caution]:
    """Warnings if too few die for the life table, in the follow-up or in a third of it, or if it suits them badly."""
    if not (table := data.background):
        return []
    (start, stop), (mean, sd), found = rough_spells(data.outcome), table._log_multiplier, list[str]()
    edges = np.linspace(start.min(), stop.max(), 4)
    cumulative = table._hazards(data.fitted_rows.extra[BACKGROUND], np.clip(edges, start[:, None], stop[:, None]))[0]
    expected = np.exp(mean - 2 * sd) * data.weights @ np.diff(cumulative)
    seen = np.bincount(np.searchsorted(edges[1:-1], stop), data.weights * data.outcome.is_event, 3)
    for first, last in [(0, 3), (0, 1), (1, 2), (2, 3)]:
        deaths, due = seen[first:last].sum(), expected[first:last].sum()
        if not found and deaths < due - HEALTHIER_DEVIATE * np.sqrt(due):
            found.append(
                f"These subjects are healthier than the population: {deaths:,.0f} died from time {edges[first]:.3g} to "
                f"{edges[last]:.3g}, where the life table expects {due:,.0f}. Net survival then rises, or a model puts "
                "survival from all causes too low. Check the table's unit and keys, or give it a multiplier=."
            )
    if len(table._ages) > 1 and table._ages[-1] < LEAST_LAST_AGE:
        found.append(f"The life table ends at age {table._ages[-1]:g}, so anyone older keeps that rate. Extend it.")
    if 0 < (years := edges[-1] * table._years) < SHORTEST_YEARS:
        found.append(
            f"By unit={table.unit!r} the follow-up lasts {365.25 * years:.3g} days. Is that the outcome's unit?"
        )
    return [(AssumptionWarning, message) for message in found]


def pohar_perme(
    formula: str,
    data: Any,
    *,
    background: Mortality,
    id: str | None = None,
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> PoharPermeFit:
    """Net survival with no model: what would be seen if nobody died of the causes in a life table.

    Parameters
    ----------
    formula, data
        `Surv(...) ~ 1`, or `~ group` for a curve in each group. The event is death from any cause.
    background
        A `Mortality`, whose multiplier is a number.
    id, weights, missing, merge_times
        As in `kaplan_meier`.

    Returns
    -------
    PoharPermeFit
        With the usual predictions. Late in the follow-up a few old subjects weigh much, and the intervals are wide.
        The work grows with the rows times their distinct times, so round the times of a large registry to days.

    References
    ----------
    Pohar Perme, Stare and Estève (2012). On estimation in relative survival. Biometrics 68, 113-120.

    Examples
    --------
    >>> import hazardry as hz
    >>> us = hz.Mortality(hz.datasets.us_mortality(), age="age", sex="sex", year="dxyr", unit="months")
    >>> net = hz.baselines.pohar_perme("Surv(futime, death) ~ 1", hz.datasets.mgus2(), background=us)
    >>> net.survival(times=60).values.round(2)
    array([[0.87]])
    """
    if not isinstance(background, Mortality) or isinstance(background.multiplier, tuple):
        raise DataError("background must be a hz.Mortality whose multiplier is a number, and no prior.")
    options = {"id": id, "weights": weights, "missing": missing, "merge_times": merge_times}
    fit = PoharPermeFit(
        data=prepare(formula, data, outcomes=(Surv,), right_side="groups", modifiers=Modifiers(background), **options)
    )
    for caution in table_cautions(fit.data):
        warn_of(fit, *caution)
    return fit
