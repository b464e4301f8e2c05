"""Any model or estimator as a scikit-learn estimator. It needs the extra `hazardry[sklearn]`."""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("hazardry.sklearn needs scikit-learn: pip install 'hazardry[sklearn]'.") from error

from hazardry.core.errors import DataError, refuse_rows
from hazardry.core.fits.fit import forecaster
from hazardry.core.scoring.pairs import concordance
from hazardry.core.tables import as_frame
from hazardry.models.beta.cox import BetaProcessCox
from hazardry.models.model import Model

__all__ = ["SurvivalEstimator"]
_TIME, _EVENT = "(time)", "(event)"
_MOST_TIMES = 200


class SurvivalEstimator(BaseEstimator):
    """A survival model that works in a `Pipeline`, in `cross_val_score` and with scikit-survival's scorers.

    `y` is scikit-survival's structured array of an event indicator and a time, or a table of those two columns.

    Parameters
    ----------
    model
        A Bayesian model's class or a classical estimator. By default `hz.BetaProcessCox`.
    terms
        The right side of the formula. By default every column of `X`. Those of an array are `x0`, `x1` and so on.
    options, fit_options
        Dicts of keywords for the model, and for a Bayesian model's `fit`.
    random_state
        The seed of a Bayesian fit, or a NumPy `RandomState` or `Generator` from which each fit draws one.

    Attributes
    ----------
    fit_ : Fit
        The fit itself, with its intervals and every other call.
    unique_times_ : ndarray
        Up to 200 of the observed times, at which `predict_survival_function` gives its arrays.

    Examples
    --------
    >>> import hazardry as hz
    >>> from hazardry.sklearn import SurvivalEstimator
    >>> rows = hz.datasets.melanoma()
    >>> X, y = rows[["thickness", "ulcer"]], rows[["died", "years"]]
    >>> round(SurvivalEstimator(hz.baselines.cox).fit(X, y).score(X, y), 2)
    0.77
    """

    def __init__(
        self,
        model: Any = None,
        terms: str | None = None,
        *,
        options: dict[str, Any] | None = None,
        fit_options: dict[str, Any] | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.model, self.terms, self.options = model, terms, options
        self.fit_options, self.random_state = fit_options, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and return this estimator."""
        build, table = BetaProcessCox if self.model is None else self.model, _table(X)
        if not callable(build):
            raise DataError(f"model must be such as hz.GammaChainCox or hz.baselines.cox, not {build!r}.")
        event, time = _outcome(y, len(table))
        terms = self.terms or " + ".join(f"`{name}`" for name in table)
        rows = table.assign(**{_TIME: time, _EVENT: event})
        fit = build(f"Surv(`{_TIME}`, `{_EVENT}`) ~ {terms}", rows, **self.options or {})
        if isinstance(fit, Model):
            seed = self.random_state
            if isinstance(seed, np.random.RandomState):
                seed = int(seed.randint(2**31 - 1))
            fit = fit.fit(**{"random_seed": seed, "progressbar": False, **(self.fit_options or {})})
        self.fit_, self.n_features_in_ = fit, table.shape[1]
        if hasattr(X, "columns"):
            self.feature_names_in_ = np.array(table.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.unique_times_ = np.unique(np.quantile(np.unique(time), np.linspace(0, 1, _MOST_TIMES), method="nearest"))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, which is higher for those who are expected to fail sooner.

        It is the log relative risk of a Cox-type model without strata, and otherwise the mean risk at a few times.
        """
        rows, predictions = self._rows(X), forecaster(self.fit_)
        if len(self.fit_.data.groups) > 1:
            return predictions.risk(rows, predictions.typical_times, None).mean(axis=1)
        return predictions.ranking(rows)[0]

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """For each row, its survival as a function of any times; or else its values at `unique_times_`."""
        return self._curves(self._rows(X).labels, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """The same for the cumulative hazard."""
        return self._curves(self._rows(X).labels, "cumulative_hazard", return_array)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict`. With `sample_weight`, a pair counts by the product of its weights."""
        ranking = self.predict(X)
        (event, time), n = _outcome(y, len(ranking)), len(ranking)
        weights = np.ones(n) if sample_weight is None else np.array(sample_weight, dtype=float)
        if weights.shape != (n,):
            raise DataError(
                f"sample_weight must have one number for each of {n:,} rows, not the shape {weights.shape}."
            )
        for name, values in (("Times in y", time), ("Weights in sample_weight", weights)):
            bad, rule = ~np.isfinite(values) | (values < 0), f"{name} must be finite and not negative"
            refuse_rows(bad, pd.DataFrame(y).index, rule, "Correct or remove them.", values)
        return concordance(ranking, np.zeros(n, dtype=int), np.full(n, -np.inf), time, weights * event, weights).value

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        table = _table(X)
        if not hasattr(X, "columns") or not hasattr(self, "feature_names_in_"):
            if table.shape[1] != self.n_features_in_:
                raise DataError(f"X has {table.shape[1]} columns, but the fit had {self.n_features_in_}.")
            table.columns = getattr(self, "feature_names_in_", [f"x{j}" for j in range(table.shape[1])])
        return self.fit_.data.rows(table)

    def _curves(self, table: pd.DataFrame, name: str, return_array: bool) -> np.ndarray:
        batch = _Batch(getattr(self.fit_, name), table)
        if return_array:
            return batch.at(self.unique_times_)
        return np.array([_Curve(batch, row, self.unique_times_) for row in range(len(table))], dtype=object)


class _Batch:
    """The curves of some rows. Scorers ask every row for the same times, so the last answer is kept."""

    def __init__(self, call: Any, table: pd.DataFrame) -> None:
        self._call, self._table = call, table
        self._times, self._values = np.zeros(0), np.zeros(0)

    def at(self, times: np.ndarray) -> np.ndarray:
        if not np.array_equal(times, self._times):
            self._times, self._values = times, self._call(self._table, times).values
        return self._values


class _Curve:
    """One row's curve. Like scikit-survival's `StepFunction` it has `x`, `y` and `domain`, but it is exact anywhere."""

    def __init__(self, batch: _Batch, row: int, times: np.ndarray) -> None:
        self._batch, self._row, self.x, self.domain = batch, row, times, (0.0, times[-1])

    @property
    def y(self) -> np.ndarray:
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        distinct, place = np.unique(np.asarray(times, dtype=float), return_inverse=True)
        return self._batch.at(distinct)[self._row, place.reshape(np.shape(times))]


def _table(X: Any) -> pd.DataFrame:
    if hasattr(X, "columns"):
        return as_frame(X, "X").rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
    values = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if values.ndim != 2:
        raise DataError(
            f"X must have a row for each subject and a column for each covariate, not the shape {values.shape}."
        )
    return pd.DataFrame(values, columns=[f"x{j}" for j in range(values.shape[1])]).infer_objects()


def _outcome(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The events and the times. The events are the first column that holds only booleans, or 0 and 1."""
    table = pd.DataFrame(y)
    flags = [column.isin([0, 1, False, True]).all() for _, column in table.items()]
    if table.shape != (n_rows, 2) or not any(flags):
        raise DataError(
            f"y must hold an event indicator and a time for each of {n_rows:,} rows, as sksurv.util.Surv does."
        )
    place = flags.index(True)
    return table.iloc[:, place].to_numpy(dtype=bool), table.iloc[:, 1 - place].to_numpy(dtype=float)
