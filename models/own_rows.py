"""The rows of a user's own model. Each has a linear predictor in each draw, in place of covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from hazardry.core import paths
from hazardry.core.archive import record
from hazardry.core.compat import SAMPLE
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.outcomes import Competing
from hazardry.core.paths import Paths
from hazardry.core.results.populations import Population, population_of
from hazardry.core.rows import OWN, Rows
from hazardry.core.subjects.subjects import Subjects
from hazardry.core.terms.log_risk import limited_exp

_NO_TABLE = (
    "The fit of your own model does not know how covariates enter it, so it cannot predict for, or score, a table."
)


@record("own_rows")
@dataclass(eq=False, repr=False, kw_only=True)
class OwnRows(SurvivalData[Any]):
    """Rows that are not merged, since equal outcomes may have different predictors.

    Attributes
    ----------
    predictor : ndarray, shape (chains, draws, rows of the user's table)
        Under competing risks it has a last axis of causes.
    variables : list of str
        Those of the user's variables that a summary shows.
    """

    predictor: np.ndarray
    variables: list[str]

    _merges_rows = False

    @classmethod
    def of(cls, data: SurvivalData[Any], predictor: np.ndarray, variables: list[str], **changes: Any) -> Self:
        """Some rows with predictors, and with any `changes` to their fields."""
        given = {field.name: getattr(data, field.name) for field in fields(data)}
        return cls(**given | changes, predictor=predictor, variables=variables)

    @property
    def own_variables(self) -> list[str]:
        return self.variables

    @cached_property
    def fitted_rows(self) -> Rows:  # type: ignore[override]
        return with_predictor(super().fitted_rows, self.predictor[:, :, np.argsort(self.row_of)])

    @cached_property
    def subjects(self) -> Subjects:  # type: ignore[override]
        """No two rows are joined into one spell, since their predictors may differ."""
        schema = replace(self.schema, optional=[*self.schema.optional, OWN])
        frame = self.frame.assign(**{OWN: np.arange(len(self.frame))})
        return schema.subjects(frame, self.outcome.take(self.row_of), self.row_weights, self.identifiers)

    def rows(self, newdata: Any = None) -> Rows:
        """A row for each predictor in `newdata`, whose coordinates give any strata or terms. By default it is 0."""
        if newdata is None or isinstance(newdata, Rows):
            return super().rows(newdata)
        values, labels = self._read(newdata, "newdata")
        if lacking := [name for name in self._columns if name not in labels]:
            raise DataError(
                f"newdata needs {listing(lacking)} as a coordinate of its rows, as in "
                f'eta.assign_coords({lacking[0]}=("row", values)).'
            )
        return with_predictor(super().rows(labels)._replace(labels=labels), values)

    def table_of(self, newdata: Any) -> pd.DataFrame:
        """The coordinates of the predictors."""
        return self._read(newdata, "newdata")[1]

    def population(self, scenarios: Any, over: Any, given_weights: Any, missing: str) -> Population:
        """The fitted subjects; or those of `over`; or those of a dict of scenarios, each with its own predictors."""
        if scenarios is not None and (over is not None or not isinstance(scenarios, Mapping) or not scenarios):
            raise DataError(
                'Give the subjects\' predictors under each scenario, as in standardize({"treated": eta1, "control": '
                "eta0}), or one set of predictors as over=."
            )
        if scenarios is None and over is None:
            if self.subjects.linkage == "spells" or len(self.subjects.first) < len(self.frame):
                raise DataError("The fitted rows are several spells for each subject. Give their predictors as over=.")
            self.subjects.warn_if_in_doubt("Each row is taken as a subject.")
            named = {None: self._labelled(self.predictor, self.frame[self._columns])}
            weights, who = self.row_weights, "fitted subjects"
        else:
            given = {None: over} if scenarios is None else scenarios
            named = {name: self._labelled(*self._read(eta, "A scenario")) for name, eta in given.items()}
            if len(sizes := {eta.sizes["row"] for eta in named.values()}) > 1:
                raise DataError(f"The scenarios must be of the same subjects, but they have {sorted(sizes)} rows.")
            weights = np.ones(sizes.pop())
            if given_weights is None and len(weights) == len(self.frame) and (self.row_weights != 1).any():
                raise DataError(
                    "These may be the fitted rows, which have weights. Say how often each counts with weights=."
                )
            who = "subjects given"
        if given_weights is not None:
            if np.shape(given_weights) != weights.shape or not (np.asarray(given_weights) > 0).all():
                raise DataError(f"weights must hold a positive number for each of the {len(weights):,} subjects.")
            weights = np.asarray(given_weights, dtype=float)
        table = pd.DataFrame(index=range(1)) if scenarios is None else pd.DataFrame({"scenario": list(named)})
        members, size = [self.rows(eta) for eta in named.values()], round(weights.sum())
        return Population(
            table, members.__getitem__, weights, np.arange(len(weights)), weights, size, f"the {size:,} {who}"
        )

    def subjects_of(self, table: Any, name: str = "data", **options: Any) -> Subjects:
        """Refused, as `rows` refuses any table."""
        raise DataError(_NO_TABLE)

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(self._covariates + self._groups.columns))

    def _read(self, given: Any, what: str) -> tuple[np.ndarray, pd.DataFrame]:
        return read_predictor(given, self.predictor.shape[:2], what, causes_of(self))

    def _labelled(self, values: np.ndarray, labels: pd.DataFrame) -> xr.DataArray:
        coords = {name: ("row", labels[name].to_numpy()) for name in self._columns if name in labels}
        return xr.DataArray(values, coords, (*SAMPLE, "row", "cause")[: values.ndim])


population_of.register(OwnRows, OwnRows.population)


def read_predictor(
    given: Any, shape: tuple[int, ...], what: str, causes: tuple[Any, ...] = ()
) -> tuple[np.ndarray, pd.DataFrame]:
    """Linear predictors in the shape (chains, draws, rows), and the rows' coordinates. Dimensions are crossed.

    With `causes` there is a last axis of those.
    """
    if not isinstance(given, xr.DataArray):
        raise DataError(
            f"{what} must be an xarray DataArray of linear predictors over chain, draw and a dimension of rows, such "
            f'as idata.posterior["slope"] * xr.DataArray([-1, 1], dims="row"), not a {type(given).__name__}. '
            + _NO_TABLE
        )
    if causes:
        names = [str(cause) for cause in causes]
        theirs = list(map(str, given["cause"].to_numpy())) if "cause" in given.indexes else names
        if given.sizes.get("cause") != len(names) or sorted(theirs) != sorted(names):
            raise DataError(f'{what} needs a dimension "cause", with a predictor for each of {listing(causes, 20)}.')
        each = [read_predictor(given.isel(cause=theirs.index(name), drop=True), shape, what) for name in names]
        return np.stack([values for values, _ in each], axis=-1), each[0][1]
    has = tuple(given.sizes.get(dim) for dim in SAMPLE)
    if has not in (shape, (None, None)):
        raise DataError(f"{what} has {has[0]} chains of {has[1]} draws, but the fit has {shape[0]} of {shape[1]}.")
    for dim in SAMPLE:
        if dim in given.indexes and not given.indexes[dim].is_monotonic_increasing:
            raise DataError(f"{what} must keep the order of the draws, but its {dim!r} labels are shuffled.")
    dims = [dim for dim in given.dims if dim not in SAMPLE]
    ordered = given.transpose(..., *dims) if has != shape else given.transpose(*SAMPLE, *dims)
    if ordered.dtype.kind not in "biuf" or not ordered.size or not np.isfinite(ordered).all():
        raise DataError(f"{what} must hold a finite number for each row and draw.")
    values = ordered.to_numpy().astype(float).reshape(*(shape if has == shape else (1, 1)), -1)
    template, labels = xr.DataArray(np.zeros([given.sizes[dim] for dim in dims]), dims=dims), {}
    for name, coordinate in given.coords.items():
        is_number = name in dims and np.array_equal(coordinate, np.arange(coordinate.size))
        is_unnamed = name == "row" or "_dim_" in str(name)
        if not {*coordinate.dims} & {*SAMPLE} and name not in SAMPLE and not (is_number and is_unnamed):
            labels[str(name)] = coordinate.variable.set_dims(template.sizes).to_numpy().ravel()
    return np.broadcast_to(values, (*shape, values.shape[-1])), pd.DataFrame(labels, index=range(values.shape[-1]))


def own_risks(rows: Rows, draws: np.ndarray) -> np.ndarray:
    """exp of the rows' own predictors, of shape (draws, rows); or 1 if they have none."""
    return limited_exp(rows.extra[OWN][:, draws].T) if OWN in rows.extra else np.ones((1, 1))


def at_own_risks(each: Iterator[Paths], rows: Rows, draws: np.ndarray) -> Iterator[Paths]:
    """Each row's paths of -log S, times exp of any own predictor."""
    if OWN not in rows.extra:
        return each
    return (paths.scaled(own, r.copy()) for own, r in zip(each, own_risks(rows, draws).T, strict=True))


def causes_of(data: SurvivalData[Any]) -> tuple[Any, ...]:
    """The competing causes of some rows, if they have any."""
    return data.outcome.causes if isinstance(data.outcome, Competing) else ()


def with_predictor(rows: Rows, values: np.ndarray) -> Rows:
    """The rows with predictors of shape (chains, draws, rows, ...)."""
    return rows.having(OWN, np.swapaxes(values.reshape(-1, *values.shape[2:]), 0, 1))
