"""A Dirichlet process, as parts for any PyMC model."""

from functools import partial
from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.errors import DataError
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.priors.dirichlet_process import DirichletProcess
from hazardry.core.results.fit import warn_of
from hazardry.models.dirichlet.survival import DirichletSurvivalFit, RowRuns, cells_and_priors
from hazardry.models.own.block import OwnDraws, check_building_block, per_row
from hazardry.models.own.usage import Usage
from hazardry.samplers.dirichlet.sampler import LOG_WEIGHT


class DirichletLikelihood:
    """A Dirichlet process on the distribution of a lifetime, as differentiable parts for any PyMC model.

    Row i has the survival function S(t)^exp(η_i), which is proportional hazards. `add_weights()` adds the process to
    the model in context, and calling the object gives each row's log likelihood. There are two variables for each cell
    of time, so it suits up to a few hundred distinct times.

    Parameters
    ----------
    formula, data
        `Interval(...)` or `Surv(...)`, and `~ 1`, or `~ group` for a process in each group. No row may be missing or
        have weight 0.
    prior
        As in `DirichletSurvival`. It describes a subject whose predictor is 0, so centre the predictor.
    weights, merge_times
        Frequencies, and whether times that differ by rounding error are tied.

    References
    ----------
    Ferguson (1973). A Bayesian analysis of some nonparametric problems. Annals of Statistics 1, 209-230.

    Examples
    --------
    >>> import hazardry as hz
    >>> import pymc as pm
    >>> cosmesis = hz.datasets.breast_cosmesis()
    >>> process = hz.models.DirichletLikelihood("Interval(left, right) ~ 1", cosmesis)
    >>> treated = (cosmesis["treatment"] == cosmesis["treatment"].iloc[-1]).to_numpy()
    >>> with pm.Model():
    ...     eta = pm.Deterministic("eta", pm.Normal("treatment") * (treated - treated.mean()))
    ...     _ = pm.Potential("survival", process(process.add_weights(), eta).sum())
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: DirichletProcess | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        self._data = prepare(
            formula, data, outcomes=(Interval, Surv), right_side="groups", weights=weights, merge_times=merge_times
        )
        check_building_block(self._data, data)
        groups, self._prior_lines, self._cautions = cells_and_priors(self._data, prior)
        self._partitions = [group.partition for group in groups]
        self._name: str | None = None
        self._has_predictor, self._usage = False, Usage(len(self._data.frame))

    def add_weights(self, name: str = LOG_WEIGHT) -> Any:
        """Add the log weights of the cells of time, with their prior, to the model in context.

        A cell of prior mass a has a Gamma(a) weight. It is written as Gamma(a + 1) exp(-E / a), with E exponential,
        which NUTS can cross even when a is small. An exact time is an atom, whose weight g has the intensity e^-g / g.

        Parameters
        ----------
        name
            The variable's name.

        Returns
        -------
        TensorVariable
            Its softmax within a group gives the cells' probabilities.
        """
        import pytensor.tensor as pt

        pm = compat.pymc()
        mass = np.concatenate([partition.prior_masses for partition in self._partitions])
        wide, atoms = np.flatnonzero(mass > 0), np.flatnonzero(mass == 0)
        size = pt.log(pm.Gamma(f"{name}_gamma", mass + 1, 1.0))
        shrink = pm.Exponential(f"{name}_exponential", 1.0, shape=len(wide), initval=np.minimum(mass[wide], 1.0))
        if atoms.size:
            pm.Potential(f"{name}_atoms", -pt.sum(size[atoms]))
        self._name = name
        self._usage.note_model()
        return pm.Deterministic(name, pt.inc_subtensor(size[wide], -shrink / mass[wide]))

    def __call__(self, log_weights: Any, linear_predictor: Any = None) -> Any:
        """Each row's log likelihood times its weight, in the order of `data`. Sum it in a `pm.Potential`.

        Parameters
        ----------
        log_weights
            What `add_weights` returned.
        linear_predictor
            η, with one value for each row; by default 0.

        Returns
        -------
        TensorVariable
        """
        import pytensor.tensor as pt

        data, first, edges = self._data, 0, []
        self._has_predictor |= linear_predictor is not None
        risk = 1.0 if linear_predictor is None else pt.exp(per_row(linear_predictor, len(data.row_of)))
        for partition in self._partitions:
            own = log_weights[first : (first := first + len(partition.shape))]
            onward = pt.log(pt.cumsum(pt.exp(own - pt.max(own))[::-1])[::-1] + 1e-300)
            edges += [onward, onward[-1:] - 1.0]  # no row reads survival at the last edge
        log_survival = pt.concatenate(edges)
        entry, start, stop, is_last = (part[data.row_of] for part in RowRuns.of(data, self._partitions))
        fall = pt.switch(is_last, -1.0, risk * (log_survival[stop] - log_survival[start]))
        inside = pt.switch(is_last, 0.0, pt.log1mexp(fall))
        return self._usage.record(data.row_weights * (risk * (log_survival[start] - log_survival[entry]) + inside))

    def result(self, idata: Any, predictor: Any = None) -> DirichletSurvivalFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`.

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        draws, name = OwnDraws(idata, predictor, self._data, self._usage, self._has_predictor), self._name or LOG_WEIGHT
        n_cells = sum(len(partition.shape) for partition in self._partitions)
        if draws.variable(name, "It is what add_weights() adds.").shape[2:] != (n_cells,):
            raise DataError(f"These draws are of another model: here {name!r} has {n_cells} cells.")
        make = partial(DirichletSurvivalFit, processes=[partition.prior for partition in self._partitions])
        fit = draws.fit(make, self._prior_lines, {name: LOG_WEIGHT}, (f"{name}_gamma", f"{name}_exponential"))
        for caution in self._cautions:
            warn_of(fit, *caution)
        return fit
