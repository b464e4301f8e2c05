"""`Standardized`: a fit's predictions, averaged over a population in which some covariates are set by hand."""

import operator
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hazardry.core.checks import checked_times, one_of, positive, probability
from hazardry.core.errors import DataError, ExtrapolationWarning
from hazardry.core.formula.specials import NO_CLUSTER
from hazardry.core.progress import if_slow
from hazardry.core.results.estimate import Estimate, average_rows, labelled, numbers_of, stack_rows, with_numbers
from hazardry.core.results.no_events import reach_of_mean, widened_like
from hazardry.core.results.passages import Search
from hazardry.core.results.populations import Population
from hazardry.core.results.predictions import quantile_name, warn_if_not_reached
from hazardry.core.results.uncertainty import Uncertainty
from hazardry.core.rows import N_NODES, NODE, Rows
from hazardry.core.subjects.subjects import why_not_held

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COPIES = 4096
"""Members whose clusters are not given are copied, to spread them over the effects of clusters, up to so many rows."""
_MANY_CLUSTERS = 30
"""So many new clusters stand for the population of clusters by themselves."""
_NOBODY = 1e-150
"""Added to each subject's chance of reaching `given`, so that if all are 0 the population stays as it was."""
Call = Callable[[Rows], Estimate]
"""A prediction of the fit, as a function of the members."""
Reaching = Callable[[Rows], Uncertainty | None]
"""Each member's chance of being among those whom a prediction is for."""


class Standardized:
    """The curves of a whole population under some scenarios. `Fit.standardize` makes it.

    It has the prediction calls of its fit, without `newdata`, and each answer has a `row` for each scenario. The
    survival curve is the mean of the subjects' curves, and every other answer belongs to that curve: the quantile is
    that of the mean curve, and `given` is for those of the population who survive that long. A fit with
    several states starts each subject in its own, or else all in `from_state`.

    Attributes
    ----------
    scenarios : DataFrame
        What each `row` sets.
    n_subjects : int
        The size of the population.
    covariates : str
        "fixed" if intervals are for these very subjects, or "sampled" if they allow for their being a sample.
    """

    def __init__(
        self,
        fit: Any,
        population: Population,
        covariates: str,
        search: Search,
        resampler: Callable[[np.ndarray], Uncertainty],
    ) -> None:
        one_of("covariates", covariates, ("fixed", "sampled"))
        self._fit, self._search, self._resampler, self._population = fit, search, resampler, population
        self.scenarios, self.covariates, self.n_subjects = population.scenarios, covariates, population.size
        self._source, self._node = _copies(fit, population)
        self._weights = population.weights[self._source] / population.weights[self._source].sum()

    def survival(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The share of the population that survives, over `row` and `time`."""
        return self._curves("survival", times, given, from_state)

    def population_survival(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """As `survival`, with the subjects in new clusters, for a fit with a frailty."""
        call = self._call("population_survival")
        self._check_clock(times)
        return self._mean(
            lambda rows: call(rows, times, given=given),
            lambda rows: None if given is None else numbers_of(call(rows, given)),
        )

    def cumulative_hazard(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """What the Nelson-Aalen estimate of the population would show, over `row` and `time`.

        That is -log of `survival` or, for an event that recurs, the mean number of events of a subject.
        """
        if self._fit._recurs:
            return self._curves("cumulative_hazard", times, given, from_state, selects=False)
        curve = self.survival(times, given=given, from_state=from_state)
        return with_numbers(curve, curve.name.replace("survival", "cumulative hazard"), numbers_of(curve).minus_log())

    def hazard(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The mean hazard of those who are left, which is all if the event recurs; over `row` and `time`."""
        if self._fit._recurs:
            return self._curves("hazard", times, given, from_state, selects=False)
        fit, curve = self._fit, self.survival(times, given=given, from_state=from_state)

        def density(rows: Rows) -> Estimate:
            return fit.hazard(rows, times, given=given) * fit.survival(rows, times, given=given)

        falls = numbers_of(self._mean(density, self._reaching(given), from_state))
        numbers = falls.combine(operator.truediv, numbers_of(curve), False)
        return with_numbers(curve, curve.name.replace("survival", "hazard"), numbers)

    def restricted_mean(
        self, tau: float, *, given: float | None = None, from_state: Any = None, discount: float = 0.0
    ) -> Estimate:
        """The mean of min(T, tau), over `row`. `discount` and an infinite `tau` are as in `Fit.restricted_mean`."""
        return self._areas("restricted_mean", tau, given, from_state, **{"discount": discount} if discount else {})

    def quantile(self, q: float, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The time by which a share `q` of the population have failed, over `row`. See `Fit.quantile`."""
        name = f"Standardised {quantile_name(q).lower()}"
        return self._passage(name, 1 - probability("q", q), given, from_state, False)

    def median_residual_life(self, given: float = 0.0, *, from_state: Any = None) -> Estimate:
        """The median of the time left for those who survive past `given`, over `row`."""
        start = positive("given", given, zero=True)
        return self._passage(f"Standardised median residual life after {start:g}", 0.5, start, from_state, True)

    def cumulative_incidence(
        self, times: Any = None, *, given: float | None = None, from_state: Any = None
    ) -> Estimate:
        """The share that has failed from each cause, over `row`, `cause` and `time`."""
        return self._curves("cumulative_incidence", times, given, from_state)

    def state_probabilities(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The share in each state, over `row`, `state` and `time`, for a fit with states."""
        return self._curves("state_probabilities", times, given, from_state)

    def ever_in_state(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The share that has been in each state, over `row`, `state` and `time`, for a fit with states."""
        return self._curves("ever_in_state", times, given, from_state)

    def mean_count(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The mean number of recurrences of a subject, over `row` and `time`, for a `Recurrent` outcome."""
        return self._curves("mean_count", times, given, None)

    def time_in_state(self, tau: float, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The mean time in each state up to `tau`, over `row` and `state`, for a fit with states."""
        return self._areas("time_in_state", tau, given, from_state)

    def plot(
        self, ax: "Axes | None" = None, *, times: Any = None, given: float | None = None, **options: Any
    ) -> "Axes":
        """Draw the survival curves, the incidences of causes or the mean counts. `options` go to `Estimate.plot`."""
        name = getattr(self._fit, "_plotted", "survival")
        curves = getattr(self, name) if name in ("cumulative_incidence", "mean_count") else self.survival
        return curves(times, given=given).plot(ax, **options)

    def describe(self) -> str:
        """Who is averaged over, and whether the uncertainty of their covariates is in the intervals."""
        who = self._population.who
        if self.covariates == "fixed":
            return f"Averaged over {who}. Intervals take the distribution of their covariates as known."
        return f"Averaged over {who}. Intervals include the uncertainty of the distribution of their covariates."

    def __repr__(self) -> str:
        scenarios = f"\n{self.scenarios.rename_axis('row').to_string(max_rows=20)}" * bool(self.scenarios.size)
        return f"{self._fit.title}, standardised. {self.describe()}{scenarios}"

    def _call(self, name: str, what: str = "") -> Callable[..., Any]:
        if not hasattr(self._fit, name):
            raise DataError(f"{self._fit.title} has no {what or f'{name}()'}.")
        return getattr(self._fit, name)

    def _curves(self, name: str, times: Any, given: float | None, state: Any, selects: bool = True) -> Estimate:
        """The mean of one of the fit's curves. If it `selects`, it is for those who reach `given`."""
        call = self._call(name)
        self._check_clock(times)
        return self._mean(
            lambda rows: call(rows, times, given=given), self._reaching(given if selects else None), state
        )

    def _areas(self, name: str, tau: float, given: float | None, state: Any, **options: Any) -> Estimate:
        call = self._call(name)
        self._check_clock(None if tau == np.inf else positive("tau", tau))
        return self._mean(lambda rows: call(tau, rows, given=given, **options), self._reaching(given), state)

    def _check_clock(self, times: Any) -> None:
        end = np.inf if times is None else checked_times(times)[-1]
        if reason := why_not_held(self._population.clock, -np.inf, end):
            raise DataError(reason)

    def _reaching(self, given: float | None) -> Reaching:
        return lambda rows: None if given is None else self._fit._reaching(rows, positive("given", given, zero=True))

    def _members(self, scenario: int, state: Any) -> Rows:
        rows = self._population.members(scenario)
        rows = rows if self._node is None else rows.take(self._source).having(NODE, self._node)
        return rows if state is None else self._call("_starting_in", "states, so no from_state=")(rows, state)

    def _mean(self, call: Call, reaching: Reaching, state: Any = None) -> Estimate:
        with if_slow("Standardising", len(self.scenarios) if len(self.scenarios) > 1 else None) as advance:
            means, reaches = [], []
            for scenario in range(len(self.scenarios)):
                each = call(rows := self._members(scenario, state))
                means.append(average_rows(each, self._weights, self._multiplier(reaching(rows))))
                reaches.append(reach_of_mean(numbers_of(each), self._weights))
                advance(1)
        name = f"Standardised {means[0].name[0].lower()}{means[0].name[1:]}"
        whole = stack_rows(means, name, self.scenarios, self.describe())
        return with_numbers(whole, name, widened_like(numbers_of(whole), reaches))

    def _multiplier(self, chance: Uncertainty | None) -> Uncertainty | None:
        """What each member's weight is multiplied by: its chance of reaching `given`, times any resampling."""
        if chance is None:
            return self._resampling
        chance = chance.whole().combine(operator.add, _NOBODY, False)
        return chance if self._resampling is None else self._resampling.combine(operator.mul, chance, False)

    @cached_property
    def _resampling(self) -> Uncertainty | None:
        """One draw of the population serves every scenario and call, so that their contrasts are right."""
        if self.covariates == "fixed":
            return None
        return self._resampler(self._population.counts).take(self._population.unit[self._source])

    def _passage(self, name: str, level: float, given: float | None, state: Any, is_residual: bool) -> Estimate:
        origin, found = (given or 0.0) * is_residual, []
        search = self._search.starting(given or 0.0)
        with if_slow("Standardising"), warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)  # the search looks past the answer
            for scenario in range(len(self.scenarios)):
                rows = self._members(scenario, state)
                curve = partial(self._survival_of, rows, self._multiplier(self._reaching(given)(rows)), given)
                found.append(search.passage(curve, level, origin))
        numbers, not_reached = found[0][0].joined([one for one, _ in found[1:]]), np.hstack([s for _, s in found])
        # The curve up to the quantile says what it is conditional on, and whether it passes through a gap.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Times .* lie past", ExtrapolationWarning)
            reach = self.survival(min(numbers.point().max() + origin, search.times[-1]), given=given, from_state=state)
        name += "" if is_residual else reach.name.removeprefix("Standardised survival")
        warn_if_not_reached(name, not_reached)
        flags = reach.to_frame().get("extrapolated", False)
        marks = {"not_reached": not_reached, "extrapolated": np.asarray(flags)}
        return labelled(name, numbers, {"row": self.scenarios}, marks, note=self.describe())

    def _survival_of(
        self, rows: Rows, multiplier: Uncertainty | None, given: float | None, times: np.ndarray
    ) -> Uncertainty:
        return numbers_of(average_rows(self._fit.survival(rows, times, given=given), self._weights, multiplier))


def _copies(fit: Any, population: Population) -> tuple[np.ndarray, np.ndarray | None]:
    """The member that each row is a copy of, and the `NODE` of its new cluster if that is settled here.

    A posterior draws one effect for a new cluster. Subjects whose clusters are not given are not all in one.
    """
    members = np.arange(len(population.weights))
    if not (fit._is_bayesian and fit.data.schema.effects):
        return members, None
    if population.lacks_clusters:
        n_copies = 2 ** int(np.log2(np.clip(_MOST_COPIES // len(members), 1, N_NODES)))
        node = (members[:, None] * 27 + np.arange(0, N_NODES, N_NODES // n_copies)) % N_NODES  # 27 spreads neighbours
        return np.repeat(members, n_copies), node.reshape(-1, 1).astype(np.int8)
    new = [codes[codes < NO_CLUSTER] for codes in fit.data.cluster_codes(population.members(0)).values()]
    is_many = min((len(np.unique(codes)) for codes in new if len(codes)), default=0) >= _MANY_CLUSTERS
    return members, np.zeros((len(members), 1), dtype=np.int8) if is_many else None
