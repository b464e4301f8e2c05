"""`pool`: a fit that puts each question to the fit of every imputed table, and pools the answers."""

import copy
import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial, update_wrapper
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hazardry.core import archive, compat
from hazardry.core.errors import AssumptionWarning, DataError, ExtrapolationWarning, listing, warn
from hazardry.core.fits.fit import Fit, term_table
from hazardry.core.results.estimate import Estimate
from hazardry.core.results.noise import Source
from hazardry.core.results.standardized import Standardized
from hazardry.core.tables import is_categorical
from hazardry.core.thresholds import FEWEST_IMPUTATIONS
from hazardry.models.trials.forecast import TrialForecast
from hazardry.pooling.rules import between, pooled_estimate, pooled_table

_MADE_OF_OTHERS = ("plot", "plot_states", "plot_calibration", "plot_predictive_check", "date_of")
"""The calls that only present the answers of other public ones."""
_OF_THE_FIRST = ("data", "settings", "versions", "priors", "describe", "table")


class Pooled:
    """Objects of one kind, as one. Private attributes, which say what kind of fit it is, are those of the first."""

    def __init__(self, parts: list[Any], source: Source | None) -> None:
        self._parts, self._source = parts, source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_parts", "fits"):
            raise AttributeError(name)
        first = getattr(self._parts[0], name)
        if name.startswith("_") or name in _OF_THE_FIRST:
            return first
        if name in _MADE_OF_OTHERS:
            return getattr(self._face(), name)
        if inspect.ismethod(first):
            return update_wrapper(partial(self._ask, name), first)
        if (found := self._pooled([getattr(part, name) for part in self._parts], 0.95)) is NotImplemented:
            raise AttributeError(f"{name} differs among the imputed tables. Take it from each of the fits in .fits.")
        return found

    def __dir__(self) -> Iterable[str]:
        return {*super().__dir__(), *dir(self._parts[0])}

    def __repr__(self) -> str:
        return f"Pooled over {len(self._parts)} imputed tables: {self._parts[0]!r}"

    def _ask(self, name: str, *arguments: Any, **options: Any) -> Any:
        refusal = DataError(f"{name}() has no rule for pooling. Call it on each of the fits in .fits.")
        if name.startswith("plot"):
            raise refusal
        methods = [getattr(part, name) for part in self._parts]
        prob = inspect.signature(methods[0]).bind(*arguments, **options).arguments.get("prob", 0.95)
        if name == "forecast":  # each gets its own share of the trials, and its own random numbers
            count, seed = -(-options.pop("replications", 1000) // len(methods)), options.pop("random_seed", 0)
            methods = [
                partial(method, replications=count, random_seed=seed * len(methods) + k)
                for k, method in enumerate(methods)
            ]
        if (found := self._pooled([method(*arguments, **options) for method in methods], prob)) is NotImplemented:
            raise refusal
        return found

    def _pooled(self, answers: list[Any], prob: float) -> Any:
        first = answers[0]
        if isinstance(first, Estimate):
            return pooled_estimate(answers, self._source)
        if isinstance(first, Fit):
            return PooledFit(answers)
        if isinstance(first, Standardized | TrialForecast):
            return Pooled(answers, self._source)
        if isinstance(first, xr.Dataset):
            return _stacked(answers)
        if compat.group_of(first, "posterior") is not None:
            names = (
                "posterior",
                "sample_stats",
                "log_likelihood",
                "log_prior",
                "posterior_predictive",
                "observed_data",
            )
            groups: dict[str, Any] = {name: [compat.group_of(one, name) for one in answers] for name in names}
            return compat.to_idata({name: _stacked(each) for name, each in groups.items() if each[0] is not None})
        if isinstance(first, pd.DataFrame | pd.Series):
            if all(first.equals(other) for other in answers):
                return first
            table = pooled_table(answers, prob) if isinstance(first, pd.DataFrame) else None
            return NotImplemented if table is None else table
        return first if all(np.array_equal(first, other) for other in answers) else NotImplemented

    def _face(self) -> Any:
        """A copy of the first, whose public calls give the pooled answers."""
        face = copy.copy(self._parts[0])
        for name, _ in inspect.getmembers(type(face), inspect.isfunction):
            if not name.startswith(("_", "plot")) and name not in _MADE_OF_OTHERS:
                vars(face)[name] = getattr(self, name)
        return face


@Fit.register
@archive.record("pooled")
@dataclass(eq=False, repr=False)
class PooledFit(Pooled):
    """What `pool` returns. It has the calls of its fits.

    Attributes
    ----------
    fits : list
        One for each imputed table.
    """

    fits: list[Any]

    @property
    def title(self) -> str:
        return f"{self.fits[0].title}, pooled over {len(self.fits)} imputed tables"

    @property
    def warnings(self) -> list[tuple[str, str]]:
        """The first of each kind that any of the fits raised."""
        return list({name: text for fit in self.fits[::-1] for name, text in fit.warnings}.items())

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """As for one fit. The diagnostics of a posterior are those of `diagnostics`."""
        if not self._is_bayesian:
            return self._ask("summary", prob)
        each = zip(*(fit._summarised for fit in self.fits), strict=True)
        table = pd.concat([term_table(pooled_estimate(list(parts), None), prob) for parts in each])
        return table.join(self._worst([fit._diagnostics for fit in self.fits]))

    def hazard_ratios(self, per: Any = None, *, at: Any = None, of: str | None = None, by: Any = None) -> Estimate:
        """As for one fit. By default an imputed column in an interaction is at its mean over all the tables."""
        design = self.data.design
        crossed = {c for parts in design.parts if len(parts) > 1 for key in parts for c in design.factor(key).columns}
        for name in crossed & set(self._imputed) if of is None and isinstance(at, dict | None) else ():
            if not is_categorical(column := self.data.frame[name]) and column.nunique() > 2:
                each = [fit.data.subjects.at_entry for fit in self.fits]
                at = {name: np.mean([np.average(one.table[name], weights=one.weights) for one in each])} | (at or {})
        return self._ask("hazard_ratios", per, at=at, of=of, by=by)

    def details(self) -> dict[str, str]:
        """How the fits are pooled, and the settings that they share."""
        each = [fit._header for fit in self.fits]
        rule = "the draws of all the fits are stacked" if self._is_bayesian else "Rubin's rules"
        same = {key: text for key, text in each[0].items() if all(other.get(key) == text for other in each)}
        first = {
            f"{key}, in the first fit": text for key, text in each[0].items() if key not in same and self._is_bayesian
        }
        return {"Pooling": f"{rule}; the tables differ in {listing(self._imputed, 20) or 'nothing'}"} | same | first

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write all the fits to one file that `hazardry.load` opens."""
        archive.write(self, path, overwrite)

    describe, __repr__, _repr_html_ = Fit.describe, Fit.__repr__, Fit._repr_html_

    def __getattr__(self, name: str) -> Any:
        if name == "diagnostics" and self._is_bayesian:
            return lambda: self._worst([fit.diagnostics() for fit in self.fits])
        if name == "borrowing" and getattr(self, "_borrowing", None):
            face, each = copy.copy(self.fits[0]), [fit._borrowing for fit in self.fits]
            shared = [label for label in each[0] if all(label in one for one in each)]
            face._borrowing = {label: np.concatenate([one[label] for one in each]) for label in shared}
            return face.borrowing
        return super().__getattr__(name)

    @property
    def _parts(self) -> list[Any]:  # type: ignore[override]
        return self.fits

    @property
    def _header(self) -> dict[str, str]:
        return self.details()

    @cached_property
    def _source(self) -> Source | None:  # type: ignore[override]
        return None if self._is_bayesian else between(len(self.fits))

    @property
    def _imputed(self) -> list[str]:
        first, *others = (fit.data.whole.frame for fit in self.fits)
        return [name for name in first if any(not np.array_equal(first[name], other[name]) for other in others)]

    @staticmethod
    def _worst(tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Chains of different tables are not meant to agree, so each fit is judged by itself."""
        rules: dict[str, Callable[..., Any] | str] = {"r_hat": "max", "ess_bulk": "sum", "ess_tail": "sum"}
        return pd.concat(tables).groupby(level=0, sort=False).agg(rules)


def pool(fits: Iterable[Fit]) -> PooledFit:
    """Fits of one model to several imputed tables, as one fit that answers the same questions and can be saved.

    Posterior draws are stacked. Classical estimates follow Rubin's rules, and their tests the rule of Li and others. A
    standardised answer uses each table's own subjects. Impute with the outcome among the predictors, or effects are
    biased towards 0.

    Parameters
    ----------
    fits
        Of the same class and formula, to tables that differ only in covariates or sampling weights. Twenty are usual.

    Returns
    -------
    PooledFit

    References
    ----------
    Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Li, Meng, Raghunathan and Rubin (1991). Significance levels from repeated p-values with multiply-imputed data.
    Statistica Sinica 1, 65-92.

    Examples
    --------
    >>> import hazardry as hz
    >>> rows = hz.datasets.pbc()
    >>> tables = [rows.fillna({"chol": rows["chol"].dropna().iloc[k]}) for k in range(5)]
    >>> hz.pool(hz.baselines.cox("Surv(time, status == 2) ~ log(chol)", table) for table in tables).title
    'Cox regression, pooled over 5 imputed tables'
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) and not isinstance(fit, PooledFit) for fit in given):
        raise DataError("pool takes a list of two fits or more, one for each imputed table.")
    first: Any = given[0]
    for fit in given[1:]:
        _require_alike(first, fit)
    if hasattr(first, "p_value"):
        raise DataError(f"A {first.title} cannot be pooled. Pool fits of hz.baselines.cox, and use their tests().")
    # The errors of the parts are added as independent, which those of one object are not.
    pooled = PooledFit([copy.deepcopy(f) if any(f is one for one in given[:k]) else f for k, f in enumerate(given)])
    if not pooled._imputed:
        warn(
            AssumptionWarning,
            "The tables are all the same, so nothing is added for imputing. Draw each imputation anew.",
        )
    elif len(given) < FEWEST_IMPUTATIONS:
        warn(AssumptionWarning, f"With only {len(given)} imputed tables the intervals are rough. Twenty are usual.")
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        matrices = (fit.data.design.transform(first.data.whole.frame) for fit in given[1:])
        is_one_design = all(np.allclose(matrix, first.data.design.matrix) for matrix in matrices)
    if not is_one_design:
        warn(
            AssumptionWarning,
            "A term takes its knots or its scale from an imputed column, so its coefficients mean something else in "
            "each fit. Pooled predictions are right, but those coefficients are not. State the knots, or scale first.",
        )
    return pooled


def _require_alike(first: Any, other: Any) -> None:
    def outcomes(fit: Any) -> list[Any]:
        return list(fit.data.outcome.take(fit.data.whole.row_of).arrays().values())

    def borrowed(fit: Any) -> tuple[Any, ...]:
        borrow = getattr(fit.data, "borrow", None)
        return type(borrow), borrow and vars(borrow) | {"historical": len(borrow.historical)}

    def method(fit: Any) -> tuple[Any, ...]:
        options = (getattr(fit, name, None) for name in ("ties", "relative_risk", "robust", "cause"))
        return type(fit), fit.title, fit.data.formula, fit.data.cluster_column, fit.data.is_sampled, *options

    if method(first) != method(other) or first.data.terms != other.data.terms:
        raise DataError("The fits must be of one model, with the same formula, options and levels. Fit each alike.")
    if borrowed(first) != borrowed(other):
        raise DataError("The fits must be of one model, but they differ in borrow=. Give each the same prior and rows.")
    if not first.data.groups.equals(other.data.groups):
        raise DataError("The imputed tables differ in which groups or strata they have. Merge the rare ones.")
    if not all(map(np.array_equal, outcomes(first), outcomes(other))):
        raise DataError("The tables must have the same outcomes in the same order, and differ only in covariates.")
    if not (first.data.is_sampled or np.array_equal(first.data.whole.row_weights, other.data.whole.row_weights)):
        raise DataError("The tables differ in weights=, which count subjects. Only sampling_weights= may differ.")
    if first._is_bayesian and first._shape != other._shape:
        raise DataError("Each fit must have the same numbers of chains and draws, so that each table counts alike.")


def _stacked(datasets: list[xr.Dataset]) -> xr.Dataset:
    if "chain" not in datasets[0].dims:
        return datasets[0]
    whole = xr.concat(datasets, "chain", join="outer")
    return whole.assign_coords(chain=np.arange(whole.sizes["chain"]))
