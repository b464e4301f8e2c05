"""`Model`: from a sampler to a fit, directly or through `pm.sample`."""

import hashlib
import html
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from hazardry.core import compat
from hazardry.core.checks import one_of, whole
from hazardry.core.data import SurvivalData
from hazardry.core.errors import Caution, DataError, listing
from hazardry.core.fits.fit import warn_of
from hazardry.core.jit import notice
from hazardry.core.lifetimes.modifiers import OPTIONS
from hazardry.core.limits import MAX_CHAINS, check_count, check_memory
from hazardry.core.outcomes import Outcome
from hazardry.core.progress import if_slow
from hazardry.core.rows import Rows
from hazardry.models.bayesian_fit import ADDED, BayesianFit, judge, seed_of
from hazardry.models.bridge.export import OUTCOME
from hazardry.models.bridge.options import check_sample_options, check_var_names, nuts_options
from hazardry.models.likelihood.graphs import graphs
from hazardry.models.likelihood.observed import add_fitted
from hazardry.samplers import through_pymc
from hazardry.samplers.chains import Point, Sampler, run_chains
from hazardry.samplers.exact import PATH_KEY
from hazardry.samplers.scope import MODEL_KEY, NO_DO, Scope
from hazardry.samplers.threads import available_cores

_OFFERED_BY = dict.fromkeys(OPTIONS, "hz.SplineCox, ParametricSurvival or GammaChainCox") | dict.fromkeys(
    ("borrow", "sd_prior"), "a Cox-type model, such as hz.SplineCox or, for competing risks, hz.CauseSpecificCox"
)
MOST_COPIES = 1_000_000
FitT = TypeVar("FitT", bound=BayesianFit)


class Model(ABC, Generic[FitT]):
    """A Bayesian survival model, with its data and priors."""

    methods: ClassVar[tuple[str, ...]]
    """The names that `method=` takes; the first is the default."""
    _prior_type: ClassVar[type]
    """The class that `prior=` takes, which the command line builds."""
    data: SurvivalData[Any]
    source: Any
    """The table as it was given, whose other columns `cross_validate` may name. A pickled copy has None."""
    _options: dict[str, Any]
    """The keywords that the model was built with, apart from its formula and data."""
    _scope: Scope
    """`pymc_model` as it was built, once it has been."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        for name in options.keys() & _OFFERED_BY.keys() - inspect.signature(cls.__init__).parameters.keys():
            raise DataError(f"{cls.__name__} takes no {name}=. Use {_OFFERED_BY[name]}.")
        model = super().__new__(cls)
        model._options = {name: value for name, value in options.items() if name not in ("formula", "data")}
        model.source = options.get("data", arguments[1] if len(arguments) > 1 else None)
        return model

    @abstractmethod
    def priors(self) -> dict[str, str]:
        """The priors in force, as text, with every default filled in."""

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model`, with the true log density of its variables, and the observed variable `outcome`.

        `pm.sample` runs it with NUTS or, where that cannot serve, with the model's own step.
        """
        pm = compat.pymc()
        with pm.Model(coords=self._coords(), model=None) as model:
            if (terms := self._build(pm)) is not None:
                self._observe(pm, terms)
        is_smooth = all(v.dtype.startswith("float") and v.name != PATH_KEY for v in model.free_RVs)
        suits_nuts = is_smooth and "nuts" in self.methods
        self._scope = Scope.of(model, self._key(), suits_nuts)
        if not suits_nuts and (sampler := self._sampler(self._method(None))):
            from hazardry.samplers.steps import assign

            assign(model, sampler, self._scope)
        return model

    def step(self, method: str | None = None) -> list[Any]:
        """The custom steps, for `pm.sample(model=model.pymc_model, step=model.step())`.

        They are built for the model's own density. If a term has been added to that, they are slower ones that honour
        it: NUTS, with a step of ours for any random knots; or, where NUTS cannot serve, the same sampler with a test
        of each draw against that term.
        """
        return self._steps(self._sampler(self._method(method)))

    def fit(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        tune: int | None = None,
        cores: int | None = None,
        random_seed: int | np.random.Generator | None = None,
        method: str | None = None,
        progressbar: bool = True,
        **sample_options: Any,
    ) -> FitT:
        """Draw from the posterior, from dispersed starts, and warn if the chains have not converged.

        Parameters
        ----------
        draws, chains, tune
            Draws kept for each chain, chains, and warm-up draws (by default what the sampler needs).
        cores
            Threads or processes to use. A seed gives the same draws whatever this is.
        random_seed
            Makes the fit repeatable. If it is left out, a fresh one is drawn and shown in the fit.
        method
            One of the model's `methods`.
        **sample_options
            Go to `pm.sample`. Without any, the same sampler runs in threads and PyTensor compiles nothing.
            `nuts_sampler="nutpie"` implies `method="nuts"`. A keyword that could have no effect is refused.
        """
        draws, chains, seed = whole("draws", draws), whole("chains", chains), _seed(random_seed)
        check_count("chains", chains, MAX_CHAINS, "Four are usual. For more precision, raise draws.")
        cores = min(chains, available_cores() if cores is None else whole("cores", cores))
        check_memory(f"{chains} chains of {draws:,} draws", chains * draws * 10, "Ask for fewer draws or chains.")
        implies_nuts = method is None and "nuts_sampler" in sample_options and "nuts" in self.methods
        method = self._method("nuts" if implies_nuts else method)
        sampler = self._sampler(method)
        check_sample_options(sample_options, is_nuts=sampler is None)
        is_changed = bool(self._additions() and self._scope.changes(self.pymc_model))
        usual_tune = 1000 if sampler is None or is_changed else sampler.tune
        tune = usual_tune if tune is None else whole("tune", tune, least=0)
        settings = {"method": method if sampler else "nuts", "tune": tune, "random_seed": seed}
        settings |= {"method": "pm.sample"} if "step" in sample_options or (sampler and is_changed) else {}
        rngs = np.random.default_rng(seed).spawn(chains)
        if sampler is not None and not sample_options and not self._additions():
            sampler = self._direct_sampler(sampler, chains * draws)
            arrays = run_chains(sampler, rngs, draws, tune, cores, progressbar)
            stats = {name: arrays.pop(name) for name in sampler.stats}
            with if_slow("Checking the fit", is_wanted=progressbar):
                return self._finish(self._dataset(arrays), self._dataset(stats), settings)

        model = self.pymc_model
        self._scope.require_readable(model)
        if sample_options.get("var_names") is not None:
            needed = [variable.name for variable in model.free_RVs] + list(self._scope.derived)
            check_var_names(sample_options["var_names"], needed, model)
        if is_changed and self._scope.suits_nuts and "step" not in sample_options:
            sampler, settings["method"] = None, "nuts"
        if sampler is None and not all(variable.dtype.startswith("float") for variable in model.free_RVs):
            accept = sample_options.pop("target_accept", 0.9)
            options, settings["method"] = (
                {"step": self._steps(None, target_accept=accept)} | sample_options,
                "pm.sample",
            )
        elif sampler is None:
            options = nuts_options(self._nuts_options(rngs), sample_options)
        else:
            options = {"step": self._steps(sampler), "initvals": [sampler.initial_point(rng) for rng in rngs]}
            options |= sample_options
        options = {"compute_convergence_checks": False, "progressbar": progressbar} | options
        notice.of_graph("the model")
        idata = through_pymc.sample(
            draws, tune=tune, chains=chains, cores=cores, random_seed=seed, model=model, **options
        )
        with if_slow("Checking the fit", is_wanted=progressbar):
            return self._from_idata(idata, settings, is_own=True)

    def result(self, idata: Any) -> FitT:
        """The fit for draws that `pm.sample` made from `pymc_model`.

        It names whatever was added to the model. It shows the model's priors only if the draws' `sample_stats` bear out
        that they were used.
        """
        return self._from_idata(idata, {"method": "pm.sample"})

    def builder(self) -> Callable[[Any], Self]:
        """A function that builds this model on another table. Defaults are then set from that table."""
        weights = {"weights": self.data.weights_column} if self.data.weights_column else {}
        return partial(type(self), self.data.formula, **self._options | weights)

    def __getstate__(self) -> dict[str, Any]:
        """A PyMC model cannot be pickled, so a copy builds its own."""
        if added := self._additions():
            raise DataError(f"A copy of this model would lose {listing(added)}, set in pymc_model. Set that later.")
        return {name: value for name, value in vars(self).items() if name not in ("pymc_model", "source")}

    def __repr__(self) -> str:
        lines = [f"{name}: {text}" for name, text in self.priors().items()]
        return "\n".join([type(self).__name__, repr(self.data), *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    # What a model supplies.

    @abstractmethod
    def _build(self, pm: Any) -> Any:
        """Add the variables to the PyMC model in context, and return the log likelihood.

        That is a scalar, or a term for one copy of each of the user's rows. It is None if it was added as a potential.
        """

    @abstractmethod
    def _sampler(self, method: str) -> Sampler | None:
        """The sampler for a method, or None to leave the model to NUTS."""

    @abstractmethod
    def _make_fit(self, **shared: Any) -> FitT:
        """Build the fit; `shared` holds the fields of `BayesianFit`."""

    def _direct_sampler(self, sampler: Sampler, n_draws: int) -> Sampler:
        """The sampler to run outside `pm.sample`, where it may record its variables in a more compact form."""
        return sampler

    def _coords(self) -> dict[str, Any]:
        """The labels of each named dimension."""
        return {}

    def _dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of those variables whose axes have names."""
        return {}

    def _log_prior(self, point: Point) -> Point:
        """As `Prior.top_level`, for all the variables."""
        return {}

    def _cautions(self) -> list[Caution]:
        """Warnings that every fit of this model raises."""
        return []

    def _nuts_options(self, rngs: list[np.random.Generator]) -> dict[str, Any]:
        """Options of `pm.sample` for when there is no sampler."""
        return {"nuts_sampler": "pymc", "target_accept": 0.9}

    # Shared steps.

    def _method(self, method: str | None) -> str:
        method = self.methods[0] if method is None else method
        one_of("method", method, self.methods)
        return method

    def _observe(self, pm: Any, terms: Any) -> None:
        """Add the outcome of each spell, as often as its frequency says unless that would be too many."""
        from hazardry.samplers.ops import IsGiven

        if terms.ndim and (n := len(self.data.frame)) < len(self.data.whole.frame):
            pm.Potential("historical", self.data.whole.row_weights[n:] @ terms[n:])
            terms = terms[:n]
        subjects = self.data.subjects
        spells = subjects.copies if subjects.counts.sum() <= MOST_COPIES else np.arange(len(subjects.row))
        if terms.ndim and len(spells) == subjects.counts.sum():
            terms = graphs().sum_by(terms, subjects.spell_of_row)[spells]
        elif terms.ndim:
            terms = self.data.row_weights @ terms
        model, seen = pm.modelcontext(None), subjects.outcome.take(spells)
        variables = [*model.free_RVs, *model.deterministics]
        rows = self.data.fitted_rows.take(self.data.row_of[subjects.row[spells]])
        draw = partial(copy(self)._replicate, [variable.name for variable in variables], rows, seen)
        add_fitted(OUTCOME, seen.as_observed(), terms, [IsGiven()(variables[0]), *variables], draw)

    def _replicate(
        self, names: list[str], rows: Rows, seen: Outcome, rng: np.random.Generator, is_given: Any, *values: Any
    ) -> np.ndarray:
        """New outcomes, from the fit that has this one draw."""
        point = {name: np.asarray(value)[None, None] for name, value in zip(names, values, strict=True)}
        fit = self._make_fit(
            data=self.data,
            posterior=self._dataset(point),
            sample_stats=xr.Dataset(),
            priors={},
            settings={"method": "pm.sample" if is_given else "prior"},
            path_seed=int(rng.integers(2**56)),
            from_first_entry=True,
        )
        return fit._replicate(rows, seen, rng)

    def _additions(self) -> list[str]:
        """The names of what the user has added to `pymc_model` or replaced in it. This does not build it."""
        if "pymc_model" not in vars(self):
            return []
        return self._scope.additions(self.pymc_model) + self._scope.replaced(self.pymc_model)

    def _require_unchanged(self, what: str) -> None:
        """Refuse something that would ignore a change to `pymc_model`."""
        if self._additions():
            self._scope.require_unchanged(self.pymc_model, what)

    def _key(self) -> float:
        """A digest of the priors, the options and the data."""
        plain = sorted((name, value) for name, value in self._options.items() if isinstance(value, str | bool))
        digest = hashlib.blake2b(f"{self!r}{plain}".encode(), digest_size=6)
        for values in (*self.data.outcome.arrays().values(), self.data.x, self.data.weights):
            digest.update(np.ascontiguousarray(values).tobytes())
        return float(int.from_bytes(digest.digest(), "big"))

    def _steps(self, sampler: Sampler | None, **of_nuts: Any) -> list[Any]:
        from hazardry.samplers.steps import conditioning, steps_for

        model = self.pymc_model
        if sampler is None:
            return conditioning(model.value_vars, model, **of_nuts)
        self._scope.require_readable(model)
        own = [model.rvs_to_values[variable] for variable in model.free_RVs if variable.name in self._scope.free]
        return steps_for(own, sampler, self._scope, model)

    def _dataset(self, arrays: Point) -> xr.Dataset:
        unnamed = {name: [f"{name}_dim_{k}" for k in range(a.ndim - 2)] for name, a in arrays.items()}
        dims, labels = unnamed | self._dims(), self._coords()
        variables = {name: (("chain", "draw", *dims[name]), a) for name, a in arrays.items()}
        sizes = {dim: n for names, a in variables.values() for dim, n in zip(names, a.shape, strict=True)}
        coords = {dim: np.asarray(labels[dim]) if dim in labels else np.arange(n) for dim, n in sizes.items()}
        return xr.Dataset(variables, coords)

    def _from_idata(self, idata: Any, settings: dict[str, Any], is_own: bool = False) -> FitT:
        posterior, stats = compat.group_of(idata, "posterior"), compat.group_of(idata, "sample_stats")
        names = [variable.name for variable in self.pymc_model.free_RVs]
        self._scope.require_readable(self.pymc_model)
        if posterior is None or (names := [name for name in names if name not in posterior.data_vars]):
            raise DataError(f"These draws lack the model's variables {names}. Pass what pm.sample returned. {NO_DO}")
        for dim, labels in self._coords().items():
            if dim in posterior.dims and list(posterior[dim].to_numpy()) != list(labels):
                raise DataError(f"These draws are of another model: their {dim!r} labels differ.")
        numeric = [name for name, v in (stats or {}).items() if v.ndim == 2 and v.dtype.kind in "biuf"]
        kept = [name for name in posterior.data_vars if name in self.pymc_model.named_vars]
        draws = self._dataset({name: posterior[name].to_numpy() for name in kept})
        recorded = self._dataset({n: stats[n].to_numpy() for n in numeric if n != MODEL_KEY} if stats else {})
        changes = self._scope.changes(self.pymc_model)
        is_own = is_own or self._scope.made(self.pymc_model, posterior, stats)
        if not is_own:
            self._scope.require_consistent(self.pymc_model, posterior)
        if is_own and not changes:
            return self._finish(draws, recorded, settings)
        fit = Model._finish(self, draws, recorded, settings)  # a subclass's checks presume the model's own priors
        if is_own:
            priors = {f"{name}, before the additions": text for name, text in fit.priors.items()}
            priors[ADDED] = ", ".join(changes)
        else:
            priors = {"Priors": "not known: the draws' sample_stats do not show that they are from pymc_model"}
        return replace(fit, priors=priors, _log_prior=None)

    def _finish(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> FitT:
        fit = self._assemble(posterior, stats, settings)
        for category, message in self._cautions():
            warn_of(fit, category, message)
        judge(fit)
        return fit

    def _assemble(self, posterior: xr.Dataset, stats: xr.Dataset, settings: dict[str, Any]) -> FitT:
        point = {str(name): v.to_numpy().reshape(-1, *v.shape[2:]) for name, v in posterior.items() if v.size}
        log_prior = {} if settings["method"] == "prior" else self._log_prior(point)
        return self._make_fit(
            data=self.data,
            posterior=posterior,
            sample_stats=stats,
            priors=self.priors(),
            settings=settings,
            path_seed=seed_of(posterior),
            _log_prior={name: values for name, values in log_prior.items() if np.ptp(values) > 0},
            from_first_entry=self._options.get("prior") is None,
        )


class GenerativeModel(Model[FitT]):
    """A model whose variables can also be drawn from their prior."""

    def sample_prior(self, draws: int = 1000, random_seed: int | None = None) -> FitT:
        """Draws from the prior, with the same calls as a fit, to see what the prior says about the curves."""
        self._require_unchanged("draws from the prior")
        seed = _seed(random_seed)
        arrays = self._draw_prior(np.random.default_rng(seed), whole("draws", draws))
        posterior = self._dataset({name: values[None] for name, values in arrays.items()})
        return self._assemble(posterior, xr.Dataset(), {"method": "prior", "random_seed": seed})

    @abstractmethod
    def _draw_prior(self, rng: np.random.Generator, n: int) -> Point:
        """Each variable, with a first axis of `n` independent draws."""


def _seed(random_seed: int | np.random.Generator | None) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole("random_seed", random_seed, least=0)
