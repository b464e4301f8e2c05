"""`Standardized`: a fit's predictions, averaged over a population in which some covariates are set by hand."""

import operator
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hazardry.core.checks import one_of, positive, probability
from hazardry.core.errors import DataError, ExtrapolationWarning
from hazardry.core.outcomes import Competing
from hazardry.core.results.estimate import Estimate, average_rows, labelled, numbers_of, stack_rows, with_numbers
from hazardry.core.results.passages import Search
from hazardry.core.results.populations import Population
from hazardry.core.results.predictions import quantile_name, warn_if_not_reached
from hazardry.core.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUBJECTS_AT_ONCE = 100
_NOBODY = 1e-150
"""Added to each subject's chance of reaching `given`, so that if all are 0 the population stays as it was."""
Call = Callable[[Any], Estimate]
"""A prediction of the fit, as a function of `newdata`."""


class Standardized:
    """The curves of a whole population under some scenarios. `Fit.standardize` makes it.

    It has the prediction calls of its fit, without `newdata`, and each answer has a `row` for each scenario. The
    survival curve is the mean of the subjects' curves, and every other answer belongs to that curve: the quantile is
    that of the mean curve, and `given` is for those of the population who survive that long.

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
        self._fit, self._search, self._resampler = fit, search, resampler
        self.scenarios, self._weights, self._who, self._members, counts = population
        self._counts = self._weights if counts is None else counts
        self.covariates, self.n_subjects = covariates, round(self._weights.sum())

    def survival(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The share of the population that survives, over `row` and `time`."""
        return self._mean(lambda rows: self._fit.survival(rows, times, given=given), self._reaching(given))

    def population_survival(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """As `survival`, with the subjects in new clusters, for a fit with a frailty."""
        call = self._call("population_survival")
        return self._mean(lambda rows: call(rows, times, given=given), self._reaching(given, call))

    def cumulative_hazard(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """-log of `survival`, over `row` and `time`."""
        curve = self.survival(times, given=given)
        return with_numbers(curve, curve.name.replace("survival", "cumulative hazard"), numbers_of(curve).minus_log())

    def hazard(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The mean hazard of those who are left at each time, over `row` and `time`."""
        fit, curve = self._fit, self.survival(times, given=given)

        def density(rows: Any) -> Estimate:
            return fit.hazard(rows, times, given=given) * fit.survival(rows, times, given=given)

        falls = numbers_of(self._mean(density, self._reaching(given)))
        numbers = falls.combine(operator.truediv, numbers_of(curve), False)
        return with_numbers(curve, curve.name.replace("survival", "hazard"), numbers)

    def restricted_mean(self, tau: float, *, given: float | None = None) -> Estimate:
        """The mean of min(T, tau), over `row`."""
        return self._mean(lambda rows: self._fit.restricted_mean(tau, rows, given=given), self._reaching(given))

    def quantile(self, q: float, *, given: float | None = None) -> Estimate:
        """The time by which a share `q` of the population have failed, over `row`. See `Fit.quantile`."""
        return self._passage(f"Standardised {quantile_name(q).lower()}", 1 - probability("q", q), given, False)

    def median_residual_life(self, given: float = 0.0) -> Estimate:
        """The median of the time left for those who survive past `given`, over `row`."""
        start = positive("given", given, zero=True)
        return self._passage(f"Standardised median residual life after {start:g}", 0.5, start, True)

    def cumulative_incidence(self, times: Any = None, *, given: float | None = None) -> Estimate:
        """The share that has failed from each cause, over `row`, `cause` and `time`."""
        call = self._call("cumulative_incidence")
        return self._mean(lambda rows: call(rows, times, given=given), self._reaching(given), _SUBJECTS_AT_ONCE)

    def state_probabilities(self, times: Any = None, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The share in each state, over `row`, `state` and `time`, for a fit with states."""
        call, options = self._call("state_probabilities"), {"given": given, "from_state": from_state}
        return self._mean(lambda rows: call(rows, times, **options), self._in_state(**options), _SUBJECTS_AT_ONCE)

    def time_in_state(self, tau: float, *, given: float | None = None, from_state: Any = None) -> Estimate:
        """The mean time in each state up to `tau`, over `row` and `state`, for a fit with states."""
        call, options = self._call("time_in_state"), {"given": given, "from_state": from_state}
        return self._mean(lambda rows: call(tau, rows, **options), self._in_state(**options), _SUBJECTS_AT_ONCE)

    def plot(
        self, ax: "Axes | None" = None, *, times: Any = None, given: float | None = None, **options: Any
    ) -> "Axes":
        """Draw the survival curves or, under competing risks, the incidences. `options` go to `Estimate.plot`."""
        curves = self.cumulative_incidence if isinstance(self._fit.data.outcome, Competing) else self.survival
        return curves(times, given=given).plot(ax, **options)

    def describe(self) -> str:
        """Who is averaged over, and whether the uncertainty of their covariates is in the intervals."""
        if self.covariates == "fixed":
            return f"Averaged over {self._who}. Intervals take the distribution of their covariates as known."
        return f"Averaged over {self._who}. Intervals include the uncertainty of the distribution of their covariates."

    def __repr__(self) -> str:
        scenarios = f"\n{self.scenarios.rename_axis('row').to_string(max_rows=20)}" * bool(self.scenarios.size)
        return f"{self._fit.title}, standardised. {self.describe()}{scenarios}"

    def _call(self, name: str) -> Callable[..., Estimate]:
        if not hasattr(self._fit, name):
            raise DataError(f"{self._fit.title} has no {name}().")
        return getattr(self._fit, name)

    def _reaching(self, given: float | None, survival: Callable[..., Estimate] | None = None) -> Call | None:
        """Each subject's chance of being among those whom a prediction is for."""
        if given is None:
            return None
        return lambda rows: (survival or self._fit.survival)(rows, positive("given", given, zero=True))

    def _in_state(self, given: float | None, from_state: Any) -> Call | None:
        if given is None or from_state is None:
            return self._reaching(given) if getattr(self._fit.data.outcome, "causes", True) else None
        return lambda rows: self._fit.state_probabilities(rows, given).sel(state=from_state)

    def _mean(self, call: Call, reaching: Call | None, at_once: int | None = None) -> Estimate:
        means = [self._scenario_mean(one, call, reaching, at_once) for one in range(len(self.scenarios))]
        return stack_rows(
            means, f"Standardised {means[0].name[0].lower()}{means[0].name[1:]}", self.scenarios, self.describe()
        )

    def _scenario_mean(self, scenario: int, call: Call, reaching: Call | None, at_once: int | None = None) -> Estimate:
        """Σ w m f / Σ w m over the subjects, where m is the chance of reaching `given` times any resampling."""
        n, multiplier = len(self._weights), self._resampling
        if reaching is not None:
            chance = (
                numbers_of(reaching(self._members(scenario, slice(n)))).whole().combine(operator.add, _NOBODY, False)
            )
            multiplier = chance if multiplier is None else multiplier.combine(operator.mul, chance, False)
        step = at_once or n
        parts = (call(self._members(scenario, slice(first, first + step))) for first in range(0, n, step))
        return average_rows(parts, self._weights / self._weights.sum(), multiplier)

    @cached_property
    def _resampling(self) -> Uncertainty | None:
        """One draw of the population serves every scenario and call, so that their contrasts are right."""
        return None if self.covariates == "fixed" else self._resampler(self._counts)

    def _passage(self, name: str, level: float, given: float | None, is_residual: bool) -> Estimate:
        origin, reaching, found = (given or 0.0) * is_residual, self._reaching(given), []
        search = self._search.starting(given or 0.0)
        for one in range(len(self.scenarios)):

            def curve(times: np.ndarray, one: int = one) -> Estimate:
                return self._scenario_mean(one, lambda rows: self._fit.survival(rows, times, given=given), reaching)

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ExtrapolationWarning)  # the search looks past the answer
                found.append(search.passage(lambda times: numbers_of(curve(times)), level, origin))
        numbers, not_reached = found[0][0].joined([one for one, _ in found[1:]]), np.hstack([s for _, s in found])
        # The curve up to the quantile says what it is conditional on, and whether it passes through a gap.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Times .* lie past", ExtrapolationWarning)
            reach = self.survival(min(numbers.point().max() + origin, search.times[-1]), given=given)
        name += "" if is_residual else reach.name.removeprefix("Standardised survival")
        warn_if_not_reached(name, not_reached)
        flags = reach.to_frame().get("extrapolated", False)
        marks = {"not_reached": not_reached, "extrapolated": np.asarray(flags)}
        return labelled(name, numbers, {"row": self.scenarios}, marks, note=self.describe())
