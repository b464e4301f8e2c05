"""The Kaplan-Meier and Nelson-Aalen estimators."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.classical_fit import ClassicalFit, running_sums, steps_up_to
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import Rows, prepare
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.outcomes import Surv
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.uncertainty import INTERVALS, Normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    variance: str = "greenwood",
    interval: str = "log-log",
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "KaplanMeierFit":
    """The product-limit estimate of survival in each group.

    S(t) = Π (1 - d/Y) over the event times up to t, with d events among Y at risk.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ 1`, or `~ group`. `Surv(entry, exit, event)` gives delayed entry.
    variance
        "greenwood", S² Σ d / (Y (Y - d)), or "aalen", S² Σ d / Y².
    interval
        The scale on which limits are symmetric: "log-log", "log" (the default of R) or "plain".
    weights, missing, merge_times
        Frequencies; "raise" or "drop"; and whether times that differ by rounding error are tied.

    Returns
    -------
    KaplanMeierFit
        With `event_table`, `n_at_risk` and the usual predictions.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.kaplan_meier("Surv(years, died) ~ 1", hz.datasets.melanoma())
    >>> fit.survival(times=5).values.round(4)
    array([[0.7687]])
    """
    one_of("variance", variance, ("greenwood", "aalen"))
    one_of("interval", interval, INTERVALS)
    rows = prepare(
        formula, data, outcomes=(Surv,), right_side="groups", weights=weights, missing=missing, merge_times=merge_times
    )
    fit = KaplanMeierFit(data=rows, variance=variance, interval=interval)
    d, y = fit._events.n_events, fit._events.n_at_risk
    fit.log_likelihood = float(np.sum(special.xlogy(d, d / y) + special.xlog1py(y - d, -d / y)))
    return fit


def nelson_aalen(
    formula: str,
    data: Any,
    *,
    ties: str = "true",
    variance: str = "poisson",
    interval: str = "log",
    weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "NelsonAalenFit":
    """The Nelson-Aalen estimate of the cumulative hazard A in each group. Its survival is exp(-A).

    Parameters
    ----------
    formula, data, weights, missing, merge_times
        As in `kaplan_meier`.
    ties
        "true" if tied events happen at one instant: A rises by d/Y. "rounded" if they only look tied:
        A rises by Σ 1/(Y - k), with variance Σ 1/(Y - k)², for k from 0 to d - 1.
    variance
        For true ties: "poisson", d/Y², as in R; or "binomial", d (Y - d) / Y³, for time that is discrete.
    interval
        The scale on which limits for A are symmetric: "log" or "plain".

    Returns
    -------
    NelsonAalenFit
        With `event_table`, `n_at_risk` and the usual predictions.

    References
    ----------
    Aalen (1978). Nonparametric inference for a family of counting processes. *Annals of Statistics* 6, 701-726.

    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> fit = hz.baselines.nelson_aalen("Surv(t, e) ~ 1", {"t": [1, 2, 3, 4], "e": [1, 0, 1, 0]})
    >>> fit.cumulative_hazard(times=[1, 3]).values  # 1/4, and then 1/4 + 1/2
    array([[0.25, 0.75]])
    """
    one_of("ties", ties, ("true", "rounded"))
    one_of(f"variance with {ties} ties", variance, ("poisson", "binomial")[: 1 + (ties == "true")])
    one_of("interval", interval, INTERVALS[:2])
    rows = prepare(
        formula, data, outcomes=(Surv,), right_side="groups", weights=weights, missing=missing, merge_times=merge_times
    )
    return NelsonAalenFit(data=rows, ties=ties, variance=variance, interval=interval)


class Events(NamedTuple):
    """The event times of each group."""

    group: np.ndarray
    time: np.ndarray
    n_at_risk: np.ndarray
    n_events: np.ndarray


@dataclass(eq=False, repr=False, kw_only=True)
class CountingFit(ClassicalFit):
    """An estimator that needs only the numbers at risk and of events in each group.

    Its curves are the product-limit ones, except in `NelsonAalenFit`.
    """

    interval: str
    variance: str

    def details(self) -> dict[str, str]:
        return {"Intervals": f"{self.interval}, {self.variance.capitalize()} variance"}

    def event_table(self) -> pd.DataFrame:
        """The counts at each event time.

        Returns
        -------
        DataFrame
            The group, `time`, `n_at_risk` and `n_events`.
        """
        events = self._events
        counts = {
            "time": events.time,
            "n_at_risk": events.n_at_risk.astype(int),
            "n_events": events.n_events.astype(int),
        }
        return pd.concat([self.data.groups.iloc[events.group].reset_index(drop=True), pd.DataFrame(counts)], axis=1)

    def n_at_risk(self, times: Any) -> pd.DataFrame:
        """The number at risk in each group.

        A subject is at risk on (entry, exit]. The column for time 0 counts those who enter at 0 too.

        Parameters
        ----------
        times : array_like
            When to count.

        Returns
        -------
        DataFrame
            A row for each group and a column for each time.
        """
        data, (grid, asked, _) = self.data, self._grid(self.data.rows(), times, warning=False)
        counts = [
            np.bincount(
                data.group,
                data.weights * ((data.outcome.entry < t) | (data.outcome.start == 0)) * (t <= data.outcome.exit),
            )
            for t in grid
        ]
        names = [data.group_name(group) or "all" for group in range(len(data.groups))]
        return pd.DataFrame(np.transpose(counts).astype(int), index=names, columns=asked)

    def plot(self, ax: "Axes | None" = None, newdata: Any = None, *, at_risk: bool = True, **options: Any) -> "Axes":
        """Draw the survival curves, with ticks at the censoring times.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, a new figure.
        newdata
            As in `survival`.
        at_risk : bool
            Whether to write the numbers at risk below.
        **options
            `times`, `given`, and the options of `Estimate.plot`.

        Returns
        -------
        Axes
            Those drawn in.
        """
        from hazardry.core.results.plots import add_count_table, mark_times, new_axes

        ax, rows = new_axes(ax), self.data.rows(newdata)
        drawn = len(ax.lines)
        super().plot(ax, newdata, **options)
        lines = [line for line in ax.lines[drawn:] if line.get_gid() == "curve"]
        for line, group in zip(lines, rows.group, strict=True):
            mark_times(ax, line, self.data.outcome.exit[(self.data.group == group) & ~self.data.outcome.event])
        if at_risk:
            ticks = [tick for tick in ax.get_xticks() if max(ax.get_xlim()[0], 0) <= tick <= ax.get_xlim()[1]]
            counts = self.n_at_risk(ticks).iloc[rows.group]
            add_count_table(ax, "At risk", counts, [line.get_color() for line in lines])
        return ax

    @cached_property
    def _events(self) -> Events:
        risk = RiskSets.of(self.data)
        return Events(*(a[risk.n_events > 0] for a in (risk.group, risk.time, risk.n_at_risk, risk.n_events)))

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._events.time)

    def _sums(self, increments: np.ndarray, source: Source, rows: Rows, times: np.ndarray) -> tuple[np.ndarray, Noise]:
        start, stop = steps_up_to(self._events.time, self._events.group, rows, times)
        return running_sums(increments, start, stop), Noise.between(source, start, stop)

    @cached_property
    def _source(self) -> Source:
        d, y = self._events.n_events, self._events.n_at_risk
        greenwood = np.divide(d, y * (y - d), out=np.zeros_like(d), where=y > d)
        return Source((greenwood if self.variance == "greenwood" else d / y**2)[:, None, None])

    @cached_property
    def _hazard_source(self) -> Source:
        return Source((self._events.n_events / self._events.n_at_risk**2)[:, None, None])

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        with np.errstate(divide="ignore"):
            log_steps = np.log1p(-self._events.n_events / self._events.n_at_risk)
        log_survival, noise = self._sums(log_steps, self._source, rows, times)
        return Normal(np.exp(log_survival), noise * -np.exp(log_survival), self.interval, (0.0, 1.0))

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        steps = self._events.n_events / self._events.n_at_risk
        value, noise = self._sums(steps, self._hazard_source, rows, times)
        return Normal(value, noise, "log" if self.interval == "log-log" else "plain", (0.0, np.inf))


@record("kaplan_meier")
@dataclass(eq=False, repr=False, kw_only=True)
class KaplanMeierFit(CountingFit):
    """What `kaplan_meier` returns. Its cumulative hazard is that of the product-limit curve, Σ d/Y."""

    @property
    def title(self) -> str:
        return "Kaplan-Meier"


@record("nelson_aalen")
@dataclass(eq=False, repr=False, kw_only=True)
class NelsonAalenFit(CountingFit):
    """What `nelson_aalen` returns."""

    ties: str

    @property
    def title(self) -> str:
        return "Nelson-Aalen"

    def details(self) -> dict[str, str]:
        return {"Ties": self.ties, "Intervals": f"{self.interval}, {self.variance} variance"}

    @cached_property
    def _increments(self) -> tuple[np.ndarray, Source]:
        d, y = self._events.n_events, self._events.n_at_risk
        step, variance = d / y, d / y**2
        if self.ties == "rounded":
            step = special.digamma(y + 1) - special.digamma(y - d + 1)
            variance = special.polygamma(1, y - d + 1) - special.polygamma(1, y + 1)
        elif self.variance == "binomial":
            variance = d * (y - d) / y**3
        return step, Source(variance[:, None, None])

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return Normal(*self._sums(*self._increments, rows, times), self.interval, (0.0, np.inf))

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_hazard(rows, times).as_survival()
