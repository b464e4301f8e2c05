"""Smooths, time-varying effects and random effects. Each is a set of columns under a `ScaledNormal` prior.

Columns are scaled so that the prior's σ is roughly the term's root mean square on the log hazard, in any units.
"""

import numpy as np
import pandas as pd

from hazardry.core.checks import one_of, whole
from hazardry.core.errors import Caution, DataError, PriorWarning
from hazardry.core.formula.kinds import RANDOM
from hazardry.core.formula.parsing import Special
from hazardry.core.formula.specials import Clusters
from hazardry.core.limits import check_count
from hazardry.core.outcomes import Surv
from hazardry.core.rows import Rows, Sample
from hazardry.core.terms.centring import Centring
from hazardry.core.terms.log_risk import Columns
from hazardry.core.terms.plain import TIME, ClusterTerm, Term
from hazardry.core.terms.scaled_normal import ScaledNormal
from hazardry.core.terms.smooth_bases import Curved, RankSpline, RawSpline

DEFAULT_KNOTS = 14
DEFAULT_PERIODS = {"log": 30, "events": 20}
WAVES_FOR_A_PERIOD = {"log": 2 / 3, "events": 1 / 2}
"""Both by the clock of `tv()`."""
MOST_KNOTS = 100


class Smooth(
    Term,
    call="s",
    options=("k", "scale"),
    with_plain=True,
    instead="It is for the Bayesian Cox-type models. Elsewhere, write ns(x, df=4).",
):
    """The part f of `s(x)` that is no line in x: a natural cubic spline in u(x), with the penalty ∫ f''² / σ².

    This is Wahba's (1978) prior for a smoothing spline. The scale u runs from 0 to 1, and follows the ranks of x or, if
    it is "raw", x itself. The least-squares line in x of each column is taken out of it, and so belongs to the plain
    coefficient of x.
    """

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name, self.plain = special.name, data.columns_of(special.expressions[0].name)
        is_raw = _option(special, "scale", ("ranks", "raw")) == "raw"
        x = data.x[:, self.plain[0]]
        weights = data.weights if is_raw else data.weights * _varies_in_stratum(x, data.group)
        n_values = len(np.unique(x[weights > 0]))
        if len(self.plain) != 1 or n_values < 4:
            raise DataError(f"{self.name} needs one column of numbers with at least 4 values. Write it without s().")
        n_knots = min(_option_k(special, DEFAULT_KNOTS, 3), n_values)
        self._basis = RawSpline(x, n_knots) if is_raw else RankSpline(x[weights > 0], weights[weights > 0], n_knots)
        self._curved = Curved(self._basis.line(x), self._basis(x), weights)
        self.prior = ScaledNormal(self.name, self._curved.size, [f"sd({self.name})"])

    def columns(self, rows: Rows) -> Columns:
        x = rows.x[:, self.plain[0]]
        return Columns.of(len(x), x=self._curved(self._basis.line(x), self._basis(x)))


class Varying(
    Term,
    call="tv",
    options=("k", "clock"),
    with_plain=True,
    instead="It is for the Bayesian Cox-type models, such as hz.PartialLikelihoodCox.",
):
    """The part of `tv(x)` that changes: x δ(t), where δ is constant in periods with equal numbers of events.

    On a clock u from 0 to 1, δ is a Brownian motion less its mean over the events. That is Σ_j z_j cos(jπu) / j, here
    cut off at fewer waves than periods. So the plain coefficient of x is its average effect over the events. The clock
    "events" is the share of them that have passed. The clock "log" runs faster at first, when effects change fastest.
    """

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name, self.plain, outcome = special.name, data.columns_of(special.expressions[0].name), data.outcome
        if not isinstance(outcome, Surv):
            raise DataError(f"{self.name} needs to know who is at risk when, and so a Surv(...) outcome.")
        times, place = np.unique(outcome.exit[outcome.event], return_inverse=True)
        if len(times) < 2:
            raise DataError(f"{self.name} needs events at two times or more. Write it without tv().")
        passed = np.cumsum(np.bincount(place, data.weights[outcome.event])) / data.n_events
        kind = _option(special, "clock", ("log", "events"))
        n_periods = _option_k(special, int(np.clip(data.n_events // 5, 2, DEFAULT_PERIODS[kind])), 2)
        self._has_own_periods = "k" in special.options
        ends = np.searchsorted(passed, np.arange(1, n_periods) / n_periods - 1e-9)
        ends = np.unique(np.minimum(ends, len(times) - 2))
        self.breaks, edges = times[ends], np.concatenate([[0.0], passed[ends], [1.0]])

        share, n_waves = np.diff(edges), min(len(ends), max(int(n_periods * WAVES_FOR_A_PERIOD[kind]), 4))
        middles, j = edges[:-1] + share / 2, np.arange(1, n_waves + 1)
        waves = np.cos(np.pi * (_log_clock(middles) if kind == "log" else middles)[:, None] * j) / j
        waves -= share @ waves
        self._waves = waves / np.sqrt(share @ waves**2 @ np.ones(len(j)))
        self._origin, self._spread = centring.origin(data.x[:, self.plain]), centring.spread(data.x[:, self.plain])
        self.prior = ScaledNormal(self.name, len(self.plain) * len(j), [f"sd({self.name})"])

    def columns(self, rows: Rows) -> Columns:
        """Rows that name no time get the average effect."""
        x = (rows.x[:, self.plain] - self._origin[rows.group]) / self._spread
        waves = self._waves_at(rows.extra[TIME][:, 0]) if TIME in rows.extra else 0 * self._waves[:1]
        return Columns.of(len(x), x=(x[:, :, None] * waves[:, None]).reshape(len(x), -1))

    def change(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """δ for one unit of each of its plain columns, of shape (draws, columns, times)."""
        return (
            coefficients.reshape(len(coefficients), len(self.plain), -1)
            @ self._waves_at(times).T
            / self._spread[:, None]
        )

    def cautions(self, average: np.ndarray, coefficients: np.ndarray) -> list[Caution]:
        """A warning if an effect moves further from one default period to the next than its two sds allow for.

        The prior smooths so fast a change, by about as much as the band is wide. `average` has the draws of the plain
        coefficients.
        """
        effect = average[:, self.plain, None] + self.change(coefficients, np.append(self.breaks, np.inf))
        variance = effect.var(axis=0)
        excess = np.diff(effect.mean(axis=0)) ** 2 - (variance[:, 1:] + variance[:, :-1])
        if self._has_own_periods or not ((excess > 0) & (variance[:, 1:] > 0)).any():
            return []
        message = (
            f"The effect in {self.name} changes abruptly near time {self.breaks[excess.max(axis=0).argmax()]:.3g}. The "
            "fit smooths that over, so close to that time its bands, and those of contrasts, may cover too seldom. To "
            "compare groups there, give each its own baseline with strata()."
        )
        return [(PriorWarning, message)]

    def _waves_at(self, times: np.ndarray) -> np.ndarray:
        return self._waves[np.searchsorted(self.breaks, times)]


class RandomEffects(
    ClusterTerm,
    call=RANDOM,
    instead='It is for the Bayesian Cox-type models. hz.baselines.cox takes frailty="column" or cluster(g).',
):
    """`(1 + x | g)`. Beside an intercept x is centred, so that the intercept is the effect at the average x."""

    def __init__(self, special: Special, data: Sample, centring: Centring) -> None:
        self.name, reader = special.name, data.readers[special.name]
        assert isinstance(reader, Clusters)
        self.by, self.effects = ":".join(reader.labels), reader.slopes
        self.clusters = reader.names
        if len(self.clusters) < 2:
            raise DataError(f"{self.by!r} is constant, but {self.name} needs two clusters or more.")
        values, is_slope = data.fitted_rows.extra[self.name][:, 1:], np.array(self.effects) != "Intercept"
        if (np.ptp(values[:, is_slope], axis=0) == 0).any():
            raise DataError(f"A covariate in {self.name} is constant, so it has no slope. Remove it.")
        self._mean = data.weights @ values / data.weights.sum() * is_slope * (not is_slope.all())
        self.units = np.where(is_slope, Centring(data, True).spread(values), 1.0)
        names = [effect if slope else "1" for effect, slope in zip(self.effects, is_slope, strict=True)]
        pairs = [f"corr({first}, {second} | {self.by})" for i, second in enumerate(names) for first in names[:i]]
        sds = [f"sd({name} | {self.by})" for name in names]
        self.prior = ScaledNormal(self.name, len(self.clusters), sds, self.units, pairs if special.correlated else None)

    def cluster_values(self, rows: Rows) -> np.ndarray:
        return (rows.extra[self.name][:, 1:] - self._mean) / self.units


def _log_clock(share: np.ndarray) -> np.ndarray:
    """The ratio of two Weibull hazards is a line in log time. The even third keeps late changes within reach."""
    return (2 * np.log1p(100 * share) / np.log1p(100) + share) / 3


def _option_k(special: Special, default: int, least: int) -> int:
    if "k" not in special.options:
        return default
    k = whole(f"k in {special.name}", special.options["k"].evaluate(pd.DataFrame()), least)
    check_count(f"knots or periods in {special.name}", k, MOST_KNOTS, "Lower k.")
    return k


def _option(special: Special, name: str, choices: tuple[str, str]) -> str:
    """The default is the first choice."""
    if name not in special.options:
        return choices[0]
    chosen = special.options[name].evaluate(pd.DataFrame())
    one_of(f"{name} in {special.name}", chosen, choices)
    return str(chosen)


def _varies_in_stratum(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Rows elsewhere say nothing of an effect, as in the transitions that a term does not act on."""
    return np.bincount(group, x != x[np.searchsorted(group, group)])[group] > 0
