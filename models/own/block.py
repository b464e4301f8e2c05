"""What the likelihoods for users' own PyMC models share: a predictor in step with the rows, and draws made a fit."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hazardry.core import compat
from hazardry.core.compat import SAMPLE
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.tables import as_frame
from hazardry.models.bayesian_fit import BayesianFit, judge, seed_of
from hazardry.models.own.rows import OwnRows, read_predictor
from hazardry.models.own.usage import Usage
from hazardry.samplers.exact import PATH_KEY

FitT = TypeVar("FitT", bound=BayesianFit)
MOST_SUMMARISED = 100
"""A variable with more entries than this is kept, but is left out of the summary."""
_TAKEN = {"kappa", "frailty", "frailty_variance", "knots", "n_knots", "log_levels", "log_weight", "smoothness"}
_TAKEN |= {"jump_rate", "survival", PATH_KEY}
"""Names that mean something to a fit. A user's variable with one of them gains an underscore."""
_OF_OBSERVED = ("chain", "log_levels", "knots", "n_knots", "predictor")
"""The ends of the names of what `observe` adds. Those of another likelihood are none of the user's variables."""


def check_building_block(rows: SurvivalData[Any], data: Any) -> None:
    """Refuse what would leave a user's predictor out of step with the rows."""
    if (rows.terms or rows.specials) and rows.right_side == "relative":
        raise DataError("Here the covariates enter through your linear predictor. Write ~ 1 or ~ strata(g).")
    if len(rows.frame) != len(as_frame(data)):
        raise DataError("Remove the rows of weight 0, so that the predictor has one entry for each row used.")


def per_row(values: Any, n_rows: int, what: str = "The linear predictor") -> Any:
    """A user's predictor as a PyTensor vector with one entry a row."""
    import pytensor.tensor as pt

    vector = pt.as_tensor_variable(values)
    if vector.ndim != 1 or vector.type.shape[0] not in (None, n_rows):
        raise DataError(f"{what} needs one entry for each of {n_rows} rows; its shape is {vector.type.shape}.")
    return pt.specify_shape(vector, (n_rows,))


def checked_cure(cure: Any, rows: SurvivalData[Any]) -> Any:
    """A cured share as a PyTensor scalar, or a vector with one entry a row."""
    import pytensor.tensor as pt

    if rows.subjects.linkage == "spells" or len(rows.subjects.first) < len(rows.frame):
        raise DataError(
            "A cured share needs one row for each subject, but these rows are spells. If each is a subject, say so "
            "with id=."
        )
    rows.subjects.warn_if_in_doubt("Each row is taken as a subject, who is cured or not.")
    share = pt.as_tensor_variable(cure)
    if isinstance(share, pt.TensorConstant) and not np.all((share.data >= 0) & (share.data < 1)):
        raise DataError('cure must be a share from 0 to below 1, or a variable such as pm.Beta("cured", 1, 1).')
    return per_row(share, len(rows.frame), "cure").astype(float) if share.ndim else share.astype(float)


def draws_of(idata: Any) -> tuple[xr.Dataset, bool]:
    """The posterior or, if there is none, the draws from the prior; and whether they are those."""
    for group in ("posterior", "prior"):
        if (draws := compat.group_of(idata, group)) is not None:
            return draws, group == "prior"
    raise DataError("These draws have no posterior. Pass what pm.sample returned.")


class OwnDraws:
    """What `pm.sample` returned for a user's model, and the predictor that one of our likelihoods had in it."""

    def __init__(
        self, idata: Any, predictor: Any, data: SurvivalData[Any], usage: Usage | None, was_given_one: bool
    ) -> None:
        """`usage` is None if the likelihood was an observed variable, and so is known to be used as it stands."""
        posterior, self.is_prior = draws_of(idata)
        if usage is not None:
            if self.is_prior:
                raise DataError(
                    "These draws have no posterior. Pass what pm.sample returned. Draws from the prior make a fit "
                    "only after GammaChainLikelihood.observe."
                )
            usage.require_plain(posterior)
        self.posterior, self._stats, self._data = posterior, compat.group_of(idata, "sample_stats") or {}, data
        self._name = predictor if isinstance(predictor, str) else None
        shape, n = tuple(posterior.sizes[dim] for dim in SAMPLE), len(data.frame)
        if predictor is None and was_given_one:
            raise DataError(
                'The likelihood was given a linear predictor. Keep it with pm.Deterministic("eta", ...), and pass '
                'predictor="eta".'
            )
        self.predictor = np.zeros((*shape, n))
        if predictor is not None:
            given = self.variable(predictor, "Keep it with pm.Deterministic.") if self._name else predictor
            self.predictor = np.array(read_predictor(given, shape, "The predictor")[0])
        if (size := self.predictor.shape[-1]) != n:
            raise DataError(f"The linear predictor needs one entry for each of {n} rows, but it has {size}.")

    def variable(self, name: str, remedy: str) -> xr.DataArray:
        """One variable's draws."""
        if name not in self.posterior.data_vars:
            raise DataError(f"The draws have no {name!r}, but {listing(list(self.posterior), 20)}. {remedy}")
        return self.posterior[name].transpose(*SAMPLE, ...)

    def fit(
        self,
        make: Callable[..., FitT],
        priors: Mapping[str, str],
        ours: Mapping[str, str] | None = None,
        hidden: tuple[str, ...] = (),
        **changes: Any,
    ) -> FitT:
        """The fit that `make` builds from the fields of `BayesianFit`, judged for convergence.

        `ours` maps the user's names of the likelihood's own variables to those that the fit reads. Those, and the
        `hidden` ones, are not summarised. `changes` are to the fields of the rows.
        """
        ours = ours or {}
        numeric = [str(name) for name, v in self.posterior.items() if v.dtype.kind in "biuf" and name != self._name]
        observed = [name.removesuffix("_chain") for name in numeric if name.endswith("_chain")]
        added = {f"{name}_{part}" for name in observed if f"{name}_log_levels" in numeric for part in _OF_OBSERVED}
        hidden = (*hidden, *(added - set(ours)))
        taken = _TAKEN | {*ours.values()}
        names = {name: ours.get(name, name + "_" * (name in taken)) for name in numeric if name not in hidden}
        posterior = _plain({new: self.variable(old, "") for old, new in names.items()}, self.posterior)
        shown = [new for old, new in names.items() if old not in ours and posterior[new][0, 0].size <= MOST_SUMMARISED]
        given = {field.name: getattr(self._data, field.name) for field in fields(self._data)}
        stats = {name: v for name, v in self._stats.items() if v.ndim == 2 and v.dtype.kind in "biuf"}
        fit = make(
            data=OwnRows(**given | changes, predictor=self.predictor, variables=shown),
            posterior=posterior,
            sample_stats=_plain(stats, self.posterior),
            priors={**priors, "Other priors": "those of your own PyMC model"},
            settings={"method": "prior" if self.is_prior else "pm.sample"}
            | ({"predictor": self._name} if self._name else {}),
            path_seed=seed_of(posterior.assign({"(predictor)": ((*SAMPLE, "(row)"), self.predictor)})),
            from_first_entry=True,
        )
        judge(fit)
        return fit


def _plain(variables: Mapping[Any, xr.DataArray], like: xr.Dataset) -> xr.Dataset:
    """Copies with numbers or text as labels, which a saved fit can hold."""
    dims = {dim for values in variables.values() for dim in values.dims} | {*SAMPLE}
    labels = {dim: like[dim].to_numpy() for dim in dims if dim in like.dims}
    coords = {dim: own if own.dtype.kind in "iuf" else np.array([str(x) for x in own]) for dim, own in labels.items()}
    return xr.Dataset({name: (v.dims, v.to_numpy().copy()) for name, v in variables.items()}, coords)
