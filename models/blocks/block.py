"""`Block`: what the likelihoods for users' own PyMC models share."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hazardry.core import compat
from hazardry.core.compat import SAMPLE
from hazardry.core.data import SurvivalData
from hazardry.core.errors import DataError, listing
from hazardry.core.outcomes import Competing
from hazardry.core.states.stacking import Stacking
from hazardry.core.tables import as_frame
from hazardry.models.bayesian_fit import BayesianFit
from hazardry.models.blocks.draws import OwnDraws, draws_of
from hazardry.models.blocks.usage import Usage
from hazardry.models.curves.cure import CURE, CuredCurves
from hazardry.models.likelihood.observed import add_fitted, with_data_frozen
from hazardry.models.own_rows import OwnRows, causes_of, with_predictor
from hazardry.models.states.fit import MultiStateFit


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


def is_given(variable: Any) -> Any:
    """See `IsGiven`."""
    from hazardry.samplers.ops import IsGiven

    return IsGiven()(variable)


class Block:
    """Survival data under some baseline, for a user's own PyMC model.

    Attributes
    ----------
    causes : tuple
        Those of a `Competing` outcome, in the order of a predictor's columns. Otherwise it is empty.
    """

    _takes_cure = False

    def __init__(self, rows: SurvivalData[Any], table: Any) -> None:
        if (rows.terms or rows.specials) and rows.right_side == "relative":
            raise DataError("Here the covariates enter through your linear predictor. Write ~ 1 or ~ strata(g).")
        if len(rows.frame) != len(as_frame(table)):
            raise DataError("Remove the rows of weight 0, so that the predictor has one entry for each row used.")
        self._given, self.causes = rows, causes_of(rows)
        self._stacking = Stacking(rows, center=False) if isinstance(rows.outcome, Competing) else None
        self._data: SurvivalData[Any] = self._stacking.data if self._stacking else rows
        """The rows that the baseline sees. Under competing risks each of the user's is there once for each cause."""
        self._usage, self._observed = Usage(len(self._data.frame)), dict[str, bool]()

    def observe(self, name: str, linear_predictor: Any = None, *, cure: Any = None) -> Any:
        """Add the baseline's variables, and the lifetimes as an observed variable, to the model in context.

        Prior and posterior predictive sampling then work. So does `pm.compute_log_likelihood`, which has a term for
        each row unless the baseline is integrated out.

        Parameters
        ----------
        name
            The observed variable's name. Those of the baseline's variables start with it.
        linear_predictor
            η, with one value for each row; by default 0. Under competing risks, a dict of them by cause, in which a
            cause that is left out has 0; or a matrix with a column for each of `causes`.
        cure
            The share who never have the event, among those alive at the first entry: one number, or one for each row.
            The hazard is then that of the others. It needs one cause, and a baseline that is not integrated out.

        Returns
        -------
        TensorVariable
            The left and the right end of each row's lifetime, and the number of any cause. A row of weight w is there
            w times. A random draw is an exact time after the row's entry, or is censored at the end of the follow-up.
        """
        import pytensor.tensor as pt

        pm, n = compat.pymc(), len(self._given.frame)
        model = pm.modelcontext(None)
        name = model.name_for(name)  # PyMC puts a named model's prefix before variables, but not dims
        if cure is not None and (self.causes or not self._takes_cure):
            raise DataError(
                "cure= needs a single cause, and a likelihood for each row, which a baseline that is integrated out "
                "does not have. Use GammaChainLikelihood or DirichletLikelihood with Surv() or Interval()."
            )
        eta = self._flat(
            np.zeros((n, len(self.causes)) if self.causes else n) if linear_predictor is None else linear_predictor
        )
        if self.causes:
            model.add_coords(
                {f"{name}_predictor_row": range(n), f"{name}_predictor_cause": list(map(str, self.causes))}
            )
            pm.Deterministic(
                f"{name}_predictor", eta.reshape((n, -1)), dims=[f"{name}_predictor_{d}" for d in ("row", "cause")]
            )
        else:
            pm.Deterministic(f"{name}_predictor", pt.as_tensor_variable(eta))
        if cure is not None:
            pm.Deterministic(f"{name}_{CURE}", cure := checked_cure(cure, self._given))
        observed = self._observe(name, eta, cure, linear_predictor is not None)
        self._observed[observed.name] = cure is not None
        return observed

    # What a block supplies.

    def _observe(self, name: str, eta: Any, cure: Any, has_predictor: bool) -> Any:
        """Add the baseline's variables and the observed one. `eta` has an entry for each row of `_data.frame`."""
        raise NotImplementedError

    def _make(self, **shared: Any) -> BayesianFit:
        """The fit, from the fields of `BayesianFit`."""
        raise NotImplementedError

    # Shared steps.

    def _flat(self, predictor: Any) -> Any:
        """A user's predictor as a vector over the rows of `_data.frame`."""
        import pytensor.tensor as pt

        n = len(self._given.frame)
        if not self.causes:
            return per_row(predictor, n)
        if isinstance(predictor, Mapping):
            if unknown := [cause for cause in predictor if cause not in self.causes]:
                raise DataError(f"{listing(unknown)} is no cause of these data. They have {listing(self.causes, 20)}.")
            predictor = pt.stack([per_row(predictor.get(cause, np.zeros(n)), n) for cause in self.causes], axis=1)
        matrix, shape = pt.as_tensor_variable(predictor), (n, len(self.causes))
        if matrix.ndim != 2 or any(size not in (None, own) for size, own in zip(matrix.type.shape, shape, strict=True)):
            raise DataError(f"Under competing risks the linear predictor is a dict by cause, or has the shape {shape}.")
        return pt.specify_shape(matrix, shape).ravel()

    @cached_property
    def _copies(self) -> tuple[np.ndarray, Any]:
        """The user's rows, each as often as its weight says; and their outcomes."""
        row = np.repeat(np.arange(len(self._given.frame)), self._given.row_weights.astype(np.int64))
        return row, self._given.outcome.take(self._given.row_of[row])

    def _add_fitted(self, name: str, terms: Any, eta: Any, variables: dict[str, Any], is_given: Any) -> Any:
        """The observed variable, for a total or a term for each row of `_data.frame`. A fit reads the `variables`."""
        row, seen = self._copies
        if terms.ndim:
            terms = terms.reshape((len(self._given.frame), -1)).sum(axis=1)[row]
        fitted = with_data_frozen(eta)  # new data change the rows, and not the baseline
        parameters = [is_given, eta, fitted, *variables.values()]
        return add_fitted(name, seen.as_observed(), terms, parameters, partial(self._replicate, list(variables)))

    def _replicate(
        self, names: list[str], rng: np.random.Generator, is_given: Any, eta: Any, fitted: Any, *values: Any
    ) -> np.ndarray:
        point, (row, seen) = dict(zip(names, values, strict=True)), self._copies
        shape = (1, 1, -1, len(self.causes)) if self.causes else (1, 1, -1)
        share = np.broadcast_to(point.pop(CURE, 0.0), len(self._given.frame))[row]
        variables = {n: ((*SAMPLE, *(f"{n}_{k}" for k in range(v.ndim))), v[None, None]) for n, v in point.items()}
        data = OwnRows.of(self._given, np.reshape(fitted, shape), [])
        fit = self._make(
            data=data,
            posterior=xr.Dataset(variables),
            sample_stats=xr.Dataset(),
            priors={},
            settings={"method": "pm.sample" if is_given else "prior"},
            path_seed=int(rng.integers(2**56)),
            from_first_entry=True,
        )
        if share.any():
            fit._curves = CuredCurves(fit._own_curves, lambda *_: special.logit(share)[None], seen.start.min())
        rows = with_predictor(data.fitted_rows.take(data.row_of[row]), np.reshape(eta, shape)[:, :, row])
        return fit._replicate(rows, seen, rng)

    def _observed_in(self, idata: Any) -> str | None:
        """The name of the one variable that this likelihood has observed among some draws, if there is any."""
        names = [name for name in self._observed if f"{name}_predictor" in draws_of(idata)[0]]
        if len(names) > 1:
            raise DataError(f"This likelihood has observed {listing(names)}. Use one likelihood for each.")
        return next(iter(names), None)

    def _draws_after(self, idata: Any, name: str, predictor: Any) -> tuple[OwnDraws, dict[str, str]]:
        """The draws of a model in which `name` was observed; and the name of any cured share, for `OwnDraws.fit`."""
        draws = OwnDraws(idata, f"{name}_predictor", self._given, None, True)
        theirs = (compat.group_of(idata, "observed_data") or {}).get(name)
        if theirs is not None and not np.array_equal(
            theirs, np.column_stack([*self._copies[1].as_observed().values()])
        ):
            raise DataError(f"These draws are of another model: the times that its {name!r} observed are not these.")
        if predictor is not None:
            given = OwnDraws(idata, predictor, self._given, None, True).predictor
            if not np.allclose(given, draws.predictor, rtol=1e-6, atol=1e-9):
                raise DataError(f"This predictor is not the one that {name!r} was observed with. Leave predictor= out.")
        if not (self._observed[name] or f"{name}_{CURE}" in draws.posterior):
            return draws, {}
        if draws.variable(f"{name}_{CURE}", "Keep all that observe() adds.").ndim > 2 or len(self._data.terms) > 1:
            raise DataError(
                "result() describes a cured share that is one number for all rows, beside the formula ~ 1. Work out "
                "the curves of this model from your own draws."
            )
        return draws, {f"{name}_{CURE}": CURE}

    def _of_causes(self, baseline: str, priors: list[Any], center: bool | str, /, **shared: Any) -> MultiStateFit:
        return MultiStateFit(
            **shared, baseline=baseline, baseline_priors=priors, terms=None, shared=None, center=center
        )
