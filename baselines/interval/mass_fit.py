"""The fit of an estimator that puts masses on intervals of time, and says nothing of where inside them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hazardry.baselines.classical_fit import ClassicalFit
from hazardry.baselines.interval.mass_errors import Loadings, Markov, Resamples, cumulative_hazard, survival_after
from hazardry.baselines.interval.mixture_solver import TOLERANCE
from hazardry.core.archive import record
from hazardry.core.checks import one_of, whole
from hazardry.core.errors import Caution, ConvergenceWarning, DataError
from hazardry.core.results.noise import Loading, Noise, Source
from hazardry.core.results.spells import SPELL, spans
from hazardry.core.results.uncertainty import INTERVALS, Inverted, Normal, Uncertainty
from hazardry.core.rows import Rows

VARIANCES = ("information", "bootstrap", "none")


@record("masses")
@dataclass(eq=False)
class Masses:
    """One group's estimate: positive masses between `left` and `right`, in order.

    Attributes
    ----------
    undetermined : ndarray, shape (stretches, 2)
        The open stretches of time in which other curves fit the data as well.
    errors
        The curve's sampling error, if it was asked for.
    unreliable : ndarray, shape (stretches, 2)
        The stretches of time [from, to) in which that error is not to be trusted.
    """

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray
    undetermined: np.ndarray
    errors: Loadings | Markov | Resamples | None = None
    unreliable: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    @cached_property
    def time(self) -> np.ndarray:
        """Where the curve is drawn to drop: the middle of each interval."""
        return (self.left + self.right) / 2


def stretches(left: np.ndarray, right: np.ndarray, includes_left: np.ndarray | bool) -> np.ndarray:
    """Each interval as an open one, of shape (intervals, 2), inside which the curve is undetermined.

    A closed left end is moved just below itself. The right end is left out, since S is known there.
    """
    return np.column_stack([np.where(includes_left, left * (1 - 1e-8), left), right])


def is_undetermined(stretches: np.ndarray, start: np.ndarray, end: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Whether a curve from `start` to each `end` begins or ends inside one of some open stretches."""
    begun, ended = np.sort(stretches, axis=0).T

    def inside(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(begun, times * (1 - slack)) > np.searchsorted(ended, times * (1 + slack), side="right")

    return (inside(start) | inside(end)) & (end > start)


def check_options(variance: str, interval: str, n_resamples: int, random_seed: int) -> None:
    """Refuse bad values of the options that these estimators share."""
    one_of("variance", variance, VARIANCES)
    one_of("interval", interval, INTERVALS)
    whole("n_resamples", n_resamples, least=2)
    whole("random_seed", random_seed, least=0)


def unmet_conditions(kuhn_tucker: float) -> list[Caution]:
    """A warning, if the conditions for a maximum are breached by this much."""
    message = (
        f"The conditions for a maximum hold only to {kuhn_tucker:.1e}, so the curve may be off. "
        "The likelihood is nearly flat: round the times, or use a Bayesian model."
    )
    return [] if kuhn_tucker <= 1000 * TOLERANCE else [(ConvergenceWarning, message)]


def bootstrap(
    estimate: Callable[[np.ndarray], list[Masses]], weights: np.ndarray, n: int, rng: np.random.Generator
) -> list[Resamples]:
    """Resample the subjects `n` times. `estimate` takes their counts, and returns one or more curves."""
    total = weights.sum()
    fits = [estimate(rng.multinomial(int(total), weights / total).astype(float)) for _ in range(n)]
    return [
        Resamples(
            np.cumsum([0, *(len(curve.mass) for curve in curves)]),
            np.concatenate([curve.time for curve in curves]),
            np.concatenate([curve.mass for curve in curves]),
        )
        for curves in zip(*fits, strict=True)
    ]


@dataclass(eq=False, repr=False, kw_only=True)
class MassFit(ClassicalFit):
    """A nonparametric maximum-likelihood estimate for each group.

    Where the likelihood places a mass only within an interval, the curve drops at the interval's middle, and
    times inside it are marked `undetermined`. Quantiles and restricted means are those of that curve.

    Attributes
    ----------
    kuhn_tucker : float
        The largest breach of the conditions for a maximum, as a share of the number of rows.
    """

    masses: list[Masses]
    variance: str
    interval: str
    kuhn_tucker: float

    def support(self) -> pd.DataFrame:
        """The intervals that have mass.

        Returns
        -------
        DataFrame
            A row for each interval: its group, `left`, `right`, `mass`, and the `survival` after it.
        """
        groups = np.repeat(np.arange(len(self.masses)), [len(masses.mass) for masses in self.masses])
        columns = {n: np.concatenate([getattr(m, n) for m in self.masses]) for n in ("left", "right", "mass")}
        columns["survival"] = np.concatenate([survival_after(masses.mass)[1:] for masses in self.masses])
        table = self.data.groups.iloc[groups].rename(columns={name: f"{name}_" for name in columns})
        return table.reset_index(drop=True).assign(**columns)

    def details(self) -> dict[str, str]:
        return {
            "Log likelihood": f"{self.log_likelihood:.8g} (Kuhn-Tucker conditions met to {self.kuhn_tucker:.0e})",
            "Intervals": "none" if self.variance == "none" else f"{self.interval}, {self.variance} variance",
        }

    _slack = 0.0
    """The relative rounding error allowed in looking up a time, where the masses' times come from subtraction."""

    def _jump_times(self) -> np.ndarray:
        times = np.unique(np.concatenate([masses.time for masses in self.masses]))
        return times[np.isfinite(times)]

    def _default_times(self) -> np.ndarray:
        """The drops, and the ends of the undetermined stretches so that a plot can box them."""
        stretches = np.concatenate([masses.undetermined for masses in self.masses])
        times = np.concatenate([super()._default_times(), stretches.ravel(), stretches.mean(axis=1)])
        return np.unique(times[times <= max(self._follow_up.max(), self._jump_times().max(initial=0.0))])

    def _marks(self, rows: Rows, times: np.ndarray) -> Mapping[str, np.ndarray]:
        each = zip((self.masses[group].undetermined for group in rows.group), *spans(rows, times), strict=True)
        return {"undetermined": np.array([is_undetermined(*own, self._slack) for own in each])}

    def _values_per_cell(self) -> int:
        return 8 + sum(masses.errors.width for masses in self.masses if masses.errors)

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        value, noise = self._curves(rows, times, hazard=False)
        return Normal(value, noise * ((value > 0) & (value < 1)), self.interval, (0.0, 1.0))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        value, noise = self._curves(rows, times, hazard=True)
        return Normal(value, noise * (value > 0), "log" if self.interval == "log-log" else "plain", (0.0, np.inf))

    def _first_passage(self, rows: Rows, level: float, origin: float) -> tuple[Uncertainty, np.ndarray]:
        numbers, not_reached = super()._first_passage(rows, level, origin)
        unknown = np.full(len(rows.x), np.nan)
        if self.variance == "none":
            numbers = Inverted(numbers.point(), lambda prob: (unknown, unknown))
        return numbers, not_reached

    def _hazard(self, rows: Rows, times: np.ndarray) -> Uncertainty:
        raise DataError(f"{self.title} has jumps and so no hazard rate. Use cumulative_hazard(), or aft().")

    def _curves(self, rows: Rows, times: np.ndarray, hazard: bool) -> tuple[np.ndarray, Noise]:
        """The masses have no increments of their own, so a spell's curve is a difference or a ratio."""
        start, end = spans(rows, times)
        value, noise = self._from_zero(rows.group, end, hazard)
        if SPELL not in rows.extra:
            return value, noise
        before, earlier = self._from_zero(rows.group, np.broadcast_to(start, end.shape), hazard)
        if hazard:
            return value - before, noise + earlier * np.array(-1.0)
        inverse = np.divide(1.0, before, out=np.zeros_like(before), where=before > 0)
        ratio = np.divide(value, before, out=np.ones_like(before), where=before > 0)  # no mass is left to fall by
        return ratio, noise * inverse + earlier * (-ratio * inverse)

    def _from_zero(self, groups: np.ndarray, times: np.ndarray, hazard: bool) -> tuple[np.ndarray, Noise]:
        """The curve of each row's group at that row's times."""
        values = np.empty(times.shape)
        loadings: dict[Source, Loading] = {}
        distinct, cell_time = np.unique(times.ravel() * (1 + self._slack), return_inverse=True)
        for group in np.unique(groups):
            masses, chosen = self.masses[group], groups == group
            survival, passed = survival_after(masses.mass), np.searchsorted(masses.time, distinct, side="right")
            curve = (cumulative_hazard(survival) if hazard else survival)[passed]
            values[chosen] = curve[cell_time.reshape(times.shape)[chosen]]
            if masses.errors is not None:
                noise = masses.errors.noise(survival, passed, distinct, hazard).take(cell_time)
                own = np.repeat(chosen, times.shape[1])[:, None, None]
                loadings |= {s: Loading(step, np.where(own, w, 0.0)) for s, (step, w) in noise.loadings.items()}
        if not loadings:
            return values.ravel(), Noise.linear(Source(np.ones((1, 1, 1))), np.full((values.size, 1), np.nan))
        return values.ravel(), Noise(values.size, loadings)
