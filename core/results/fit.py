"""`Fit`: the calls that every Bayesian and classical fit answers, and the checks on their arguments."""

import html
import os
import platform
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hazardry.core import archive
from hazardry.core.data import Rows, SurvivalData
from hazardry.core.errors import HazardryWarning, warn
from hazardry.core.outcomes import Surv
from hazardry.core.results.estimate import NO_MATHS, Estimate, labelled
from hazardry.core.results.noise import Noise, Source
from hazardry.core.results.predictions import Predictions, row_labels, stated
from hazardry.core.results.spells import spells_of
from hazardry.core.results.standardized import Standardized
from hazardry.core.results.subjects import Curve
from hazardry.core.results.uncertainty import Normal, Uncertainty

if TYPE_CHECKING:
    pass

__all__ = ["COLUMNS", "Curve", "Fit", "row_labels", "stated", "term_table", "warn_of"]
_version = cache(metadata.version)
COLUMNS = ["estimate", "sd", "lower", "upper"]


def _versions() -> dict[str, str]:
    packages = ("hazardry", "pymc", "arviz", "numpy", "scipy", "numba", "pandas", "formulaic")
    return {"Python": platform.python_version(), **{name: _version(name) for name in packages}}


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Predictions):
    """A fitted model. It has the calls of `Predictions`.

    Attributes
    ----------
    data
        The rows that were analysed; `data.formula` is the formula.
    warnings : list of (str, str)
        The name and text of each warning raised in fitting.
    versions : dict
        The versions of Python and of the main packages that made the fit.
    """

    data: SurvivalData[Any]
    warnings: list[tuple[str, str]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=_versions)

    @abstractmethod
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients by term or, without any, the curves at a few times, with `prob` intervals."""

    def standardize(self, scenarios: Any = None, *, over: Any = None, covariates: str = "fixed") -> Standardized:
        """Predictions averaged over a population, with some covariates set to the same value for everyone.

        Parameters
        ----------
        scenarios
            A dict of the values to set, of which every combination is taken; or a table with a row for each
            scenario. By default nothing is set.
        over
            A table of the subjects. By default the fitted rows or, if those are several spells for each subject, the
            ones that start at time 0.
        covariates
            "fixed": intervals are for these very subjects. "sampled": they include the uncertainty of the
            covariates' distribution, and are for the population that the subjects were drawn from.

        Returns
        -------
        Standardized
            With the prediction calls, whose answers have a `row` for each scenario.

        References
        ----------
        Rubin (1981). The Bayesian bootstrap. *Annals of Statistics* 9, 130-134.

        Examples
        --------
        >>> import hazardry as hz
        >>> fit = hz.baselines.cox("Surv(years, died) ~ ulcer + thickness", hz.datasets.melanoma())
        >>> fit.standardize({"ulcer": [0, 1]}).survival(times=5).values.round(2)
        array([[0.87],
               [0.64]])
        """
        return Standardized(self, scenarios, over, covariates, self._search(), self._resampler)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with the columns that it used, to one NetCDF file that `hazardry.load` opens."""
        archive.write(self, path, overwrite)

    def details(self) -> dict[str, str]:
        """What printing the fit shows above its summary: settings, priors and tests."""
        return {}

    def describe(self, prob: float = 0.95) -> str:
        """The fit as text: the data, the priors and settings, the summary and any warnings."""
        lines = [self.title, repr(self.data), *(f"{key}: {text}" for key, text in self._header.items())]
        notes = [f"{name}: {text}" for name, text in self.warnings]
        return "\n".join([*lines, self.summary(prob).to_string(float_format="{:.4g}".format, na_rep=""), *notes])

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        pairs = [(self.title, repr(self.data)), *self._header.items(), *self.warnings]
        lines = "<br>".join(f"<b>{html.escape(key)}</b>: {html.escape(text)}" for key, text in pairs)
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f'<div class="{NO_MATHS}"><p>{lines}</p>{table}</div>'

    def _resampler(self, counts: np.ndarray) -> Uncertainty:
        """How the weights of subjects with these counts would vary between samples, about a mean of 1."""
        steps = np.arange(len(counts))
        return Normal(np.ones(len(counts)), Noise.between(Source(1 / counts[:, None, None]), steps, steps + 1))

    @property
    def _header(self) -> dict[str, str]:
        """The details and, if delayed entry makes the default curves start after time 0, where they do."""
        start = self._default_start if self._fills_gaps else self._gaps.first_entry
        if not np.isfinite(start).any():
            return self.details()
        low, high = max(start.min(), 0.0), start.max()
        where = f"{low:g}, the first entry" if low == high else f"their group's first entry, from {low:g} to {high:g}"
        return {"Start": f"curves are for those who survive to {where}; given= sets another time", **self.details()}

    def _summary_times(self) -> np.ndarray:
        """A few round times at which every group is still followed."""
        outcome, end = self.data.outcome, self._follow_up.min()
        weights = self.data.weights * (outcome.is_event if self.data.n_events else 1.0)
        late = np.quantile(outcome.last_seen, 0.9, weights=weights, method="inverted_cdf")
        end = min(end, late) or end or self._follow_up.max()
        start = min(outcome.start.min(), end) if isinstance(outcome, Surv) else 0.0
        digits = 2 + int(np.log10(end / (end - start))) if end > start else 2
        return np.unique([min(float(f"{start + (end - start) * share:.{digits}g}"), end) for share in (0.25, 0.5, 0.9)])

    def _summary_curves(self) -> Estimate:
        """The curves that stand in for coefficients in `summary`."""
        return self._at_summary_times("Survival", self._survival, ["S"])

    def _at_summary_times(self, name: str, curve: Curve, symbols: Sequence[Any]) -> Estimate:
        """Each group's curves, which have a symbol each, over terms such as `S(5 | arm=a)`."""
        rows, times = self._rows(None, None), self._summary_times()
        conditions = [
            ", ".join(filter(None, [f"T > {start:g}" * bool(start > 0), self.data.group_name(group)]))
            for group, start in zip(rows.group, spells_of(rows)[0], strict=True)
        ]
        groups = [f" | {condition}" if condition else "" for condition in conditions]
        terms = [f"{symbol}({time:g}{group})" for group in groups for symbol in symbols for time in times]
        marks = self._summary_marks(rows.take(np.repeat(np.arange(len(groups)), len(symbols))), times)
        return labelled(name, curve(rows, self.data.snap(times)), {"term": terms}, marks)

    def _summary_marks(self, rows: Rows, times: np.ndarray) -> dict[str, np.ndarray]:
        return {"extrapolated": self._gaps.crossed(rows, times).ravel() & self._fills_gaps}


def warn_of(fit: Fit, category: type[HazardryWarning], message: str) -> None:
    """Raise a warning about a fit, and keep it there for reports."""
    fit.warnings.append((category.__name__, message))
    warn(category, message)


def term_table(estimate: Estimate, prob: float) -> pd.DataFrame:
    """The first four columns of a summary, from an estimate over `term`; and `extrapolated`, if any term is."""
    table = estimate.to_frame(prob).set_index("term")
    return table[COLUMNS + ["extrapolated"] * ("extrapolated" in table)]
