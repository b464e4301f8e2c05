"""The Kaplan-Meier and Nelson-Aalen estimators."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazardry.baselines.classical_fit import running_sums, steps_up_to
from hazardry.baselines.influence import Jackknife, StepErrors, describe_units, units_of, wants_robust_errors
from hazardry.baselines.partial.likelihood import Factors, PartialLikelihood
from hazardry.baselines.thinning import ThinnedFit
from hazardry.core.archive import record
from hazardry.core.checks import one_of
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import AssumptionWarning, RankWarning
from hazardry.core.events.risk_sets import RiskSets
from hazardry.core.fits.fit import Fit, warn_of
from hazardry.core.outcomes import Surv
from hazardry.core.results.noise import Noise, Process, Source
from hazardry.core.results.uncertainty import INTERVALS, Normal
from hazardry.core.rows import CLUSTER, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    variance: str = "greenwood",
    interval: str = "log-log",
    id: str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
    merge_times: bool = True,
) -> "KaplanMeierFit":
    """The product-limit estimate of survival in each group.

    S(t) = Π (1 - d/Y) over the event times up to t, with d events among Y at risk.

    Parameters
    ----------
    formula, data
        `Surv(time, event) ~ 1`, or `~ group`. `Surv(entry, exit, event)` gives delayed entry. `cluster(g)` gives
        errors that allow for dependence among the rows with the same g.
    variance
        "greenwood", S² Σ d / (Y (Y - d)), or "aalen", S² Σ d / Y². With clusters or sampling weights it is the
        infinitesimal jackknife's instead.
    interval
        The scale on which limits are symmetric: "log-log", "log" (the default of R) or "plain".
    id
        The column of subjects, if a subject may have several rows. Those rows may not overlap in time.
    weights
        Frequencies: how many subjects each row is.
    sampling_weights
        In their place, weights such as the inverse of the chance of being sampled or treated. Their scale does not
        matter, and the errors take them as known.
    missing, merge_times
        "raise" or "drop"; and whether times that differ by rounding error are tied.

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
    rows = prepare_groups(formula, data, id, weights, sampling_weights, missing, merge_times)
    fit = KaplanMeierFit(data=rows, variance=variance, interval=interval)
    if id is not None and fit._recurs:
        message = f"Events recur within the subjects of {id!r}, so this curve is not the chance of having had none."
        warn_of(
            fit, AssumptionWarning, f"{message} Keep each subject's rows up to the first event, or use nelson_aalen."
        )
    d, y = fit._events.n_events, fit._events.n_at_risk
    fit.log_likelihood = float(np.sum(special.xlogy(d, d / y) + special.xlog1py(y - d, -d / y)))
    warn_of_lone_clusters(fit)
    return fit


def prepare_groups(
    formula: str,
    data: Any,
    id: str | None,
    weights: Any,
    sampling_weights: Any,
    missing: str,
    merge_times: bool,
    *others: Any,
) -> SurvivalData[Any]:
    """The rows of a `Surv` outcome, or of some `others`, in groups."""
    return prepare(
        formula,
        data,
        outcomes=(Surv, *others),
        right_side="groups",
        id=id,
        weights=weights,
        sampling_weights=sampling_weights,
        missing=missing,
        merge_times=merge_times,
        specials=("cluster",),
    )


def warn_of_lone_clusters(fit: Fit) -> None:
    """Say so if a group's robust errors rest on one cluster."""
    data = fit.data
    if CLUSTER in data.readers:
        unit, row = units_of(data).nonzero()
        counts = pd.Series(unit).groupby(data.group[row]).nunique()
        if counts.min() == 1:
            message = f"All the rows with {data.group_name(int(counts.argmin()))} are in one cluster"
            warn_of(fit, RankWarning, f"{message}, so their robust errors are 0 and mean nothing. Check cluster().")


class Events(NamedTuple):
    """The event times of each group."""

    group: np.ndarray
    time: np.ndarray
    n_at_risk: np.ndarray
    n_events: np.ndarray


@dataclass(eq=False, repr=False, kw_only=True)
class CountingFit(ThinnedFit):
    """An estimator that needs only the numbers at risk and of events in each group.

    Its curves are the product-limit ones, except in `NelsonAalenFit`.
    """

    interval: str
    variance: str

    def details(self) -> dict[str, str]:
        return {"Intervals": self._intervals(self.variance.capitalize())}

    def event_table(self) -> pd.DataFrame:
        """The counts at each event time.

        Returns
        -------
        DataFrame
            The group, `time`, `n_at_risk` and `n_events`. Under sampling weights they are sums of weights.
        """
        events = self._events
        counts = {
            "time": events.time,
            "n_at_risk": self._as_counts(events.n_at_risk),
            "n_events": self._as_counts(events.n_events),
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
        return pd.DataFrame(self._as_counts(np.transpose(counts)), index=names, columns=asked)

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
        from hazardry.core.results.plots import mark_times, new_axes

        ax, data = new_axes(ax), self.data
        drawn, is_censored = len(ax.lines), ~data.outcome.event & ~data.is_followed
        super().plot(ax, rows := data.rows(newdata), at_risk=at_risk, **options)
        for line, group in zip(
            [line for line in ax.lines[drawn:] if line.get_gid() == "curve"], rows.group, strict=True
        ):
            mark_times(ax, line, data.outcome.exit[(data.group == group) & is_censored])
        return ax

    def _intervals(self, variance: str) -> str:
        is_robust = wants_robust_errors(self.data)
        return f"{self.interval}; {describe_units(self.data)}" if is_robust else f"{self.interval}, {variance} variance"

    @property
    def _has_costly_errors(self) -> bool:
        return wants_robust_errors(self.data)

    def _as_counts(self, sums: np.ndarray) -> np.ndarray:
        return sums if self.data.is_sampled else sums.astype(int)

    @cached_property
    def _events(self) -> Events:
        risk = RiskSets.of(self.data)
        group, time, y, d = (a[risk.n_events > 0] for a in (risk.group, risk.time, risk.n_at_risk, risk.n_events))
        return Events(group, time, np.where(y - d < 1e-13 * y, d, y), d)  # sums of fractions differ by rounding

    @property
    def _rule(self) -> str:
        """The rule for ties under which a Cox fit with no terms has the same steps."""
        return "breslow"

    @cached_property
    def _jackknife(self) -> Jackknife:
        risk = RiskSets.of(self.data)
        state = PartialLikelihood(risk, Factors.of(risk, self._rule, self.data.is_sampled), np.zeros(len(risk.last)))
        return Jackknife.without_terms(state, units_of(self.data))

    def _errors(self, variances: np.ndarray, slope: np.ndarray | float = 1.0) -> Process:
        """Of a sum of increments with those variances or, if robust, with that derivative in the hazard's steps."""
        if wants_robust_errors(self.data):
            return StepErrors(self._jackknife, np.arange(len(variances) + 1), slope)
        return Source(variances[:, None, None])

    def _jump_times(self) -> np.ndarray:
        return np.unique(self._events.time)

    def _sums(self, increments: np.ndarray, source: Process, rows: Rows, times: np.ndarray) -> tuple[np.ndarray, Noise]:
        start, stop = steps_up_to(self._events.time, self._events.group, rows, times)
        return running_sums(increments, start, stop), Noise.between(source, start, stop)

    @cached_property
    def _source(self) -> Process:
        d, y = self._events.n_events, self._events.n_at_risk
        greenwood = np.divide(d, y * (y - d), out=np.zeros_like(d), where=y > d)
        slope = np.divide(y, y - d, out=np.zeros_like(d), where=y > d)
        return self._errors(greenwood if self.variance == "greenwood" else d / y**2, slope)

    @cached_property
    def _hazard_source(self) -> Process:
        return self._errors(self._events.n_events / self._events.n_at_risk**2)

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
        return {"Ties": self.ties, "Intervals": self._intervals(self.variance)}

    @property
    def _rule(self) -> str:
        return "efron" if self.ties == "rounded" else "breslow"

    @cached_property
    def _increments(self) -> tuple[np.ndarray, Process]:
        d, y = self._events.n_events, self._events.n_at_risk
        step, variance = d / y, d / y**2
        if self.data.is_sampled:
            state = self._jackknife.state
            step = state.by_slot(state.hazard)[state.risk.n_events > 0]
        elif self.ties == "rounded":
            step = special.digamma(y + 1) - special.digamma(y - d + 1)
            variance = special.polygamma(1, y - d + 1) - special.polygamma(1, y + 1)
        elif self.variance == "binomial":
            variance = d * (y - d) / y**3
        return step, self._errors(variance)

    def _cumulative_hazard(self, rows: Rows, times: np.ndarray) -> Normal:
        return Normal(*self._sums(*self._increments, rows, times), self.interval, (0.0, np.inf))

    def _survival(self, rows: Rows, times: np.ndarray) -> Normal:
        return self._cumulative_hazard(rows, times).as_survival()
