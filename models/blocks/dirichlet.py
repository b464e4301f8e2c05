"""A Dirichlet process, as parts for any PyMC model."""

from typing import Any

import numpy as np

from hazardry.core import compat
from hazardry.core.data import prepare
from hazardry.core.errors import DataError
from hazardry.core.fits.fit import warn_of
from hazardry.core.outcomes import Interval, Surv
from hazardry.core.priors.dirichlet_process import DirichletProcess
from hazardry.models.blocks.block import Block, is_given
from hazardry.models.blocks.draws import OwnDraws, draws_of
from hazardry.models.curves.cure import CURE
from hazardry.models.dirichlet.survival import DirichletSurvivalFit, RowRuns, cells_and_priors, log_survival_graph
from hazardry.models.likelihood.graphs import graphs
from hazardry.samplers.dirichlet.sampler import LOG_WEIGHT


class DirichletLikelihood(Block):
    """A Dirichlet process on the distribution of a lifetime, as differentiable parts for any PyMC model.

    Row i has the survival function S(t)^exp(η_i), which is proportional hazards. `observe` adds the process and the
    data to the model in context. Or `add_weights()` adds the process, and calling the object gives each row's log
    likelihood. There are two variables for each cell of time, so it suits up to a few hundred distinct times. It
    describes one lifetime, and takes no competing causes.

    Parameters
    ----------
    formula, data
        `Interval(...)` or `Surv(...)`, and `~ 1`, or `~ group` for a process in each group. No row may be missing or
        have weight 0.
    prior
        As in `DirichletSurvival`. It describes a subject whose predictor is 0, so centre the predictor.
    id
        The column of subjects, if they have several rows.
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

    _takes_cure = True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: DirichletProcess | None = None,
        id: str | None = None,
        weights: Any = None,
        merge_times: bool = True,
    ) -> None:
        options = {"id": id, "weights": weights, "merge_times": merge_times}
        super().__init__(prepare(formula, data, outcomes=(Interval, Surv), right_side="groups", **options), data)
        groups, self._prior_lines, self._cautions = cells_and_priors(self._data, prior)
        self._partitions = [group.partition for group in groups]
        self._name: str | None = None
        self._has_predictor = False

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
        shrink = pm.CustomDist(  # it starts where the weight is not tiny; pm.compute_log_likelihood refuses an initval
            f"{name}_exponential",
            np.minimum(mass[wide], 1.0),
            logp=lambda value, _: pm.logp(pm.Exponential.dist(1.0), value),
            random=lambda start, rng, size: rng.standard_exponential(size or start.shape),
            support_point=lambda _, size, start: start,
            transform=pm.distributions.transforms.log,
            class_name="Exponential",
        )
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
        self._has_predictor |= linear_predictor is not None
        eta = np.zeros(len(self._data.frame)) if linear_predictor is None else self._flat(linear_predictor)
        return self._usage.record(self._data.row_weights * self._terms(log_weights, eta))

    def result(self, idata: Any, predictor: Any = None) -> DirichletSurvivalFit:
        """The fit of your model, with curves, quantiles, standardising and saving.

        Parameters
        ----------
        idata
            What `pm.sample` returned.
        predictor
            The name of the `pm.Deterministic` that this likelihood was given, or its draws as a `DataArray`. After
            `observe` it may be left out.

        Returns
        -------
        Fit
            Its `newdata` is a `DataArray` of predictors over `chain`, `draw` and rows. Without it the predictor is 0.
        """
        if observed := self._observed_in(idata):
            if draws_of(idata)[1] and any((part.prior_masses == 0).any() for part in self._partitions):
                raise DataError("Exact times are atoms of the posterior alone. Use DirichletSurvival.sample_prior().")
            (draws, ours), name = self._draws_after(idata, observed, predictor), f"{observed}_{LOG_WEIGHT}"
        else:
            draws = OwnDraws(idata, predictor, self._data, self._usage, self._has_predictor)
            ours, name = {}, self._name or LOG_WEIGHT
        n_cells = sum(len(partition.shape) for partition in self._partitions)
        if draws.variable(name, "It is what add_weights() adds.").shape[2:] != (n_cells,):
            raise DataError(f"These draws are of another model: here {name!r} has {n_cells} cells.")
        fit = draws.fit(
            self._make, self._prior_lines, ours | {name: LOG_WEIGHT}, (f"{name}_gamma", f"{name}_exponential")
        )
        for caution in self._cautions:
            warn_of(fit, *caution)
        return fit

    def _make(self, **shared: Any) -> DirichletSurvivalFit:
        return DirichletSurvivalFit(**shared, processes=[partition.prior for partition in self._partitions])

    def _observe(self, name: str, eta: Any, cure: Any, has_predictor: bool) -> Any:
        if cure is not None and self._data.outcome.start.min() > 0:
            raise DataError("Here cure= needs rows that are followed from time 0. Use GammaChainLikelihood.")
        log_weights = self.add_weights(f"{name}_{LOG_WEIGHT}")
        given = is_given(compat.pymc().modelcontext(None)[f"{name}_{LOG_WEIGHT}_gamma"])
        variables = {LOG_WEIGHT: self._without_atoms(log_weights, given)} | ({} if cure is None else {CURE: cure})
        return self._add_fitted(name, self._terms(log_weights, eta, cure), eta, variables, given)

    def _without_atoms(self, log_weights: Any, given: Any) -> Any:
        """The exact times are atoms only because they were seen, so a draw from the prior has none."""
        import pytensor.tensor as pt

        is_atom = np.concatenate([partition.prior_masses for partition in self._partitions]) == 0
        return pt.switch(is_atom & pt.eq(given, 0), -1e30, log_weights)

    def _terms(self, log_weights: Any, eta: Any, cure: Any = None) -> Any:
        math, runs = graphs(), RowRuns(*(part[self._data.row_of] for part in RowRuns.of(self._data, self._partitions)))
        logit = None if cure is None else math.log(cure) - math.log1p(-cure)
        return runs.terms(math, log_survival_graph(self._partitions, log_weights), math.exp(eta), logit)
