"""Fixed, awkward survival curves for the coverage study, and the ways in which lifetimes from them are observed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

Curve = Callable[[np.ndarray], np.ndarray]
END = 6.0
TIMES = np.array([0.1, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5])
"""Where curves are scored."""

TUNING: dict[str, Curve] = {
    "constant": lambda t: np.exp(-0.3 * t),
    "cure": lambda t: 0.5 + 0.5 * stats.gamma.sf(t, 4, scale=0.25),
    "two modes": lambda t: 0.3 * np.exp(-t / 0.1) + 0.7 * stats.gamma.sf(t, 16, scale=0.25),
    "bathtub": lambda t: np.exp(-0.3 * t**0.4 - (t / 4.5) ** 5),
    "starts at 0": lambda t: np.exp(-((t / 3) ** 3)),
    "late rise": lambda t: np.exp(-0.08 * t - 0.9 * np.maximum(t - 4, 0)),
}
"""The survival curves on which the default priors were chosen."""

KEPT_ASIDE: dict[str, Curve] = {
    "long tail": lambda t: stats.lognorm.sf(t, 2),
    "waves": lambda t: np.exp(-0.3 * t - 0.09 * (1 - np.cos(3 * t))),
    "late onset": lambda t: np.exp(-0.6 * np.maximum(t - 1.75, 0)),
    "burst": lambda t: np.exp(-0.1 * t - 0.6 * stats.norm.cdf(t, 2.6, 0.2)),
}
"""Those that were first fitted after the choice."""

TRUTHS = TUNING | KEPT_ASIDE
EARLY_TIMES = np.append([0.01, 0.03], TIMES)
"""Where curves are scored while they are above 0.95."""

_GRID = np.append(0.0, np.geomspace(1e-9, 2 * END, 8000))


def lifetimes(survival: Curve, rng: Generator, n: int, power: np.ndarray | float = 1.0) -> np.ndarray:
    """Draws from survival^power, by inversion. Those far past the follow-up are infinite."""
    return np.interp(rng.standard_exponential(n) / power, -np.log(survival(_GRID)), _GRID, right=np.inf)


def lifetimes_by_hazard(hazard: Curve, rng: Generator, n: int) -> np.ndarray:
    """Draws with this hazard."""
    return np.interp(rng.standard_exponential(n), _cumulative(hazard), _GRID, right=np.inf)


def survival_by_hazard(hazard: Curve, times: np.ndarray) -> np.ndarray:
    return np.exp(-np.interp(times, _GRID, _cumulative(hazard)))


def _cumulative(hazard: Curve) -> np.ndarray:
    return np.append(0.0, np.cumsum(hazard((_GRID[1:] + _GRID[:-1]) / 2) * np.diff(_GRID)))


def right_censored(lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """Half the subjects are lost at a uniform time, and the others followed to the end."""
    censoring = np.minimum(rng.uniform(0, 2 * END, len(lifetime)), END)
    return pd.DataFrame({"time": np.minimum(lifetime, censoring), "event": lifetime <= censoring})


def rounded(per_unit: int, lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """As `right_censored`, but looked at only `per_unit` times in each unit, and recorded at the next look."""
    censoring = np.ceil(np.minimum(rng.uniform(0, 2 * END, len(lifetime)), END) * per_unit) / per_unit
    recorded = np.ceil(lifetime * per_unit) / per_unit
    return pd.DataFrame({"time": np.minimum(recorded, censoring), "event": recorded <= censoring})


def delayed_entry(origin: float, lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """A third enter at `origin`, and the others up to 3 later if still alive. Each is followed for up to 4."""
    entry = np.maximum(rng.uniform(-1.5, 3, len(lifetime)), 0.0)
    censoring = np.minimum(entry + 4, END)
    times = {"entry": origin + entry, "time": origin + np.minimum(lifetime, censoring)}
    return pd.DataFrame(times | {"event": lifetime <= censoring})[times["time"] > times["entry"]]


def between(visits: np.ndarray, lifetime: np.ndarray) -> pd.DataFrame:
    """The interval in which each subject's sorted visits place the lifetime."""
    n = len(lifetime)
    edges = np.column_stack([np.zeros(n), visits, np.full(n, np.inf)])
    place = (visits < lifetime[:, None]).sum(axis=1)
    return pd.DataFrame({"left": edges[range(n), place], "right": edges[range(n), place + 1]})


def six_visits(lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """Visits at gaps that are uniform on (0.2, 1.8)."""
    return between(np.cumsum(rng.uniform(0.2, 1.8, (len(lifetime), 6)), axis=1), lifetime)


def one_visit(lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """Current status at a uniform time."""
    return between(rng.uniform(0, END, (len(lifetime), 1)), lifetime)


def late_visits(lifetime: np.ndarray, rng: Generator) -> pd.DataFrame:
    """A third enter at time 0, and the others up to 3 later if still alive. Each then has four such visits."""
    entry = np.maximum(rng.uniform(-1.5, 3, len(lifetime)), 0.0)
    rows = between(entry[:, None] + np.cumsum(rng.uniform(0.2, 1.8, (len(lifetime), 4)), axis=1), lifetime)
    return rows.assign(entry=entry)[lifetime > entry]
