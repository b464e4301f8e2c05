"""What `pm.sample` returned for a user's own model, made into a fit."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hazardry.core import compat
from hazardry.core.compat import SAMPLE
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.models.bayesian_fit import BayesianFit, judge, seed_of
from hazardry.models.blocks.usage import Usage
from hazardry.models.own_rows import OwnRows, causes_of, read_predictor
from hazardry.samplers.exact import PATH_KEY

FitT = TypeVar("FitT", bound=BayesianFit)
MOST_SUMMARISED = 100
"""A variable with more entries than this is kept, but is left out of the summary."""
_TAKEN = {"kappa", "frailty", "frailty_variance", "knots", "n_knots", "log_levels", "log_weight", "smoothness"}
_TAKEN |= {"jump_rate", "survival", "cure", PATH_KEY}
"""Names that mean something to a fit. A user's variable with one of them gains an underscore."""
_OF_OBSERVED = (
    "chain",
    "log_levels",
    "knots",
    "n_knots",
    "predictor",
    "key",
    "log_weight",
    "log_weight_gamma",
    "log_weight_exponential",
)
"""The ends of the names of what `observe` adds. Those of another likelihood are none of the user's variables."""


def draws_of(idata: Any) -> tuple[xr.Dataset, bool]:
    """The posterior or, if there is none, the draws from the prior; and whether they are those."""
    for group in ("posterior", "prior"):
        if (draws := compat.group_of(idata, group)) is not None:
            return draws, group == "prior"
    raise DataError("These draws have no posterior. Pass what pm.sample returned.")


class OwnDraws:
    """What `pm.sample` returned for a user's model, and the predictor that one of our likelihoods had in it."""

    predictor: np.ndarray

    def __init__(
        self, idata: Any, predictor: Any, data: SurvivalData[Any], usage: Usage | None, was_given_one: bool
    ) -> None:
        """`usage` is None if the likelihood was an observed variable, and so is known to be used as it stands."""
        posterior, self.is_prior = draws_of(idata)
        if usage is not None:
            if self.is_prior:
                raise DataError(
                    "These draws have no posterior. Pass what pm.sample returned. Draws from the prior make a fit "
                    "only after observe()."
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
        self.predictor = np.zeros((*shape, n, len(causes)) if (causes := causes_of(data)) else (*shape, n))
        if predictor is not None:
            given = self.variable(predictor, "Keep it with pm.Deterministic.") if self._name else predictor
            if causes and f"{self._name}_cause" in given.dims:
                given = given.rename({f"{self._name}_cause": "cause"})
            self.predictor = np.array(read_predictor(given, shape, "The predictor", causes)[0])
        if (size := self.predictor.shape[2]) != n:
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
        observed = [name.removesuffix("_predictor") for name in map(str, self.posterior) if name.endswith("_predictor")]
        ours_too = [name for name in observed if {f"{name}_chain", f"{name}_key", f"{name}_log_weight"} & set(numeric)]
        added = {f"{name}_{part}" for name in ours_too for part in _OF_OBSERVED}
        hidden = (*hidden, *(added - set(ours)))
        taken = _TAKEN | {*ours.values()}
        names = {name: ours.get(name, name + "_" * (name in taken)) for name in numeric if name not in hidden}
        posterior = _plain({new: self.variable(old, "") for old, new in names.items()}, self.posterior)
        shown = [new for old, new in names.items() if old not in ours and posterior[new][0, 0].size <= MOST_SUMMARISED]
        stats = {name: v for name, v in self._stats.items() if v.ndim == 2 and v.dtype.kind in "biuf"}
        fit = make(
            data=OwnRows.of(self._data, self.predictor, shown, **changes),
            posterior=posterior,
            sample_stats=_plain(stats, self.posterior),
            priors={**priors, "Other priors": "those of your own PyMC model"},
            settings={"method": "prior" if self.is_prior else "pm.sample"}
            | ({"predictor": self._name} if self._name else {}),
            path_seed=seed_of(
                posterior.assign(
                    {"(predictor)": ((*SAMPLE, "(row)", "(cause)")[: self.predictor.ndim], self.predictor)}
                )
            ),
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
