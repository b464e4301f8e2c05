"""The PyMC step around a `Sampler`. Importing this module imports PyMC."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hazardry.core import compat
from hazardry.core.errors import DataError, listing
from hazardry.samplers.chains import Point, Sampler
from hazardry.samplers.exact import PATH_KEY
from hazardry.samplers.gamma.any_density import RandomChains
from hazardry.samplers.gamma.step import KnotStep, mark, mark_of
from hazardry.samplers.scope import MODEL_KEY, Scope

BlockedStep: Any = compat.pymc().step_methods.compound.BlockedStep
Competence: Any = compat.pymc().step_methods.compound.Competence
MOST_TRIES = 100


class _Variable(NamedTuple):
    """A random variable's name, and the maps to and from the value variable that PyMC samples."""

    name: str
    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]

    @classmethod
    def of(cls, value: Any, model: Any) -> "_Variable":
        variable = model.values_to_rvs[value]
        transform = model.rvs_to_transforms[variable]
        if transform is None:
            return cls(variable.name, np.asarray, np.asarray)
        if isinstance(transform, compat.pymc().logprob.transforms.LogTransform):  # spares compiling the usual case
            return cls(variable.name, np.log, np.exp)
        import pytensor

        natural, inputs = variable.type(), variable.owner.inputs
        forward = pytensor.function([natural], transform.forward(natural, *inputs))
        return cls(variable.name, forward, pytensor.function([value], transform.backward(value, *inputs)))


class SamplerStep(compat.ChainStart, BlockedStep):
    """Updates some variables of a model with one of hazardry's samplers.

    The sampler's state is built from the chain's first point, and again if another step moves the variables.
    A sampler is built for one model's density: given its `scope`, the step refuses any other.
    """

    name = "hazardry"
    default_blocked = True
    _own_stats: tuple[str, ...] = ()
    _honoured: Sequence[str] = ()
    """The changes to the density that the step allows for."""

    def __init__(
        self, vars: list[Any], sampler: Sampler, model: Any = None, blocked: bool = True, scope: Scope | None = None
    ) -> None:
        self.vars, self.sampler, self.blocked = vars, sampler, blocked
        self.name = type(sampler).__name__
        self.default_tune_steps = sampler.tune
        self._model, self._scope = compat.pymc().modelcontext(model), scope
        self._mark = {MODEL_KEY: scope.mark(self._model)} if scope else {}
        stats = (*sampler.stats, *self._own_stats, *self._mark)
        self.stats_dtypes_shapes: dict[str, Any] = {stat: (np.float64, []) for stat in stats}
        self.stats_dtypes = [dict.fromkeys(self.stats_dtypes_shapes, np.float64)]
        self._dtypes = {var.name: var.dtype for var in vars}
        self.var_names = tuple(self._dtypes)
        self._variables = {var.name: _Variable.of(var, self._model) for var in vars}
        self.set_rng(None)

    def begin_chain(self) -> None:
        if self._scope:  # the model may have grown since the step was made
            self._scope.require_unchanged(self._model, honoured=self._honoured)
        # PyMC turns tuning back on neither in a worker process nor for a member of a compound step.
        self.tune = True
        self._state: Any = None
        self._last: Point = {}

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """One draw."""
        if not self._last or self._was_moved(point):
            self._state = self._begin(point)
        self._last, stats = self._draw(self._state, self.tune)
        return point | self._last, [stats]

    def _was_moved(self, point: Point) -> bool:
        return not all(np.array_equal(point[name], value) for name, value in self._last.items())

    def _begin(self, point: Point) -> Any:
        return self.sampler.begin({v.name: v.backward(point[name]) for name, v in self._variables.items()}, self.rng)

    def _draw(self, state: Any, tuning: bool) -> tuple[Point, dict[str, float]]:
        batch = self.sampler.advance(state, self.rng, 1, tuning)
        values = {
            name: np.array(v.forward(batch[v.name][0]), dtype=self._dtypes[name]) for name, v in self._variables.items()
        }
        return values, {stat: float(batch[stat][0]) for stat in self.sampler.stats} | self._mark


class ExchangeStep(SamplerStep):
    """Updates the variables of a sampler whose density π has been multiplied by some factors w.

    Beside the chain's own x it keeps a y, and their joint density is π(x) w(x) π(y). The sampler moves y. Then the two
    change places with the chance min(1, w(y) / w(x)), as in parallel tempering. That is exact for any sampler of π,
    where a Metropolis test of the sampler's own move would need it to be reversible. The further w pulls from π, the
    fewer exchanges are accepted, so warm-up sets how many a draw tries. `exchange_rate` is the share that were.
    """

    _own_stats = ("exchange_rate",)

    def __init__(self, vars: list[Any], sampler: Sampler, model: Any, scope: Scope, compile_kwargs: Any = None) -> None:
        self._honoured = scope.changes(model)
        super().__init__(vars, sampler, model=model, scope=scope)
        self.default_tune_steps = max(sampler.tune, 200)
        density = model.logp([model[name] for name in self._honoured])
        options = {"point_fn": False, "on_unused_input": "ignore", **(compile_kwargs or {})}
        self._log_factors = model.compile_fn(density, inputs=model.value_vars, **options)
        self._inputs = [value.name for value in model.value_vars]

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """One draw."""
        if not self._last:  # a start that w favours, and π does not, would never be left
            self._state, self._spare = self._warmed_up(point), self._warmed_up(point)
            self._last, self._n_tries, self._rate = self._draw(self._state, False)[0], 1, 1.0
        elif self._was_moved(point):
            raise DataError(f"With {listing(self._honoured)} added, no other step may move this model's own variables.")
        weight, n_accepted = self._log_weight(point | self._last), 0
        for _ in range(self._n_tries):
            other, stats = self._draw(self._spare, False)
            if (other_weight := self._log_weight(point | other)) > weight - self.rng.standard_exponential():
                self._state, self._spare, self._last = self._spare, self._state, other
                weight, n_accepted = other_weight, n_accepted + 1
        stats["exchange_rate"] = n_accepted / self._n_tries
        if self.tune:
            self._rate += (stats["exchange_rate"] - self._rate) / 20
            self._n_tries = int(min(MOST_TRIES, 1 + 3 / (self._rate + 1e-9)))
        elif weight == -np.inf:
            raise DataError(f"{listing(self._honoured)} ruled out every draw of the model's own posterior in warm-up.")
        return point | self._last, [stats]

    def _warmed_up(self, point: Point) -> Any:
        state = self._begin(point)
        for _ in range(self.sampler.tune):
            self.sampler.advance(state, self.rng, 1, True)
        return state

    def _log_weight(self, point: Point) -> float:
        value = float(self._log_factors(*(point[name] for name in self._inputs)))
        return -np.inf if np.isnan(value) else value


def steps_for(vars: list[Any], sampler: Sampler, scope: Scope, model: Any, compile_kwargs: Any = None) -> list[Any]:
    """The steps for some variables of one of our models: its own sampler if that serves.

    Where the density has been changed, or other steps have some of the variables, any random knots are moved given
    the rest, which go to NUTS. In a model that suits neither, the variables move together by `ExchangeStep`.
    """
    scope.require_readable(model)
    is_whole, changes = len(vars) == len(scope.free), scope.changes(model)
    if (scope.suits_nuts or any(map(mark_of, model.free_RVs))) and (changes or not is_whole):
        return conditioning(vars, model, compile_kwargs)
    if changes and PATH_KEY in scope.free:
        raise DataError(
            f"{listing(changes)} changed pymc_model, but {PATH_KEY!r} is only a seed. The curves are drawn in closed "
            "form, outside the graph, so nothing in it can act on them. Use a gamma chain or a spline, whose hazard "
            "is in the graph."
        )
    if scope.replaced(model):
        scope.require_unchanged(model)
    if not is_whole:
        raise DataError("This model's variables move together. Give none of them a step, or use model.step().")
    if changes:
        return [ExchangeStep(vars, sampler, model=model, scope=scope, compile_kwargs=compile_kwargs)]
    return [SamplerStep(vars, sampler, model=model, scope=scope)]


def conditioning(vars: list[Any], model: Any, compile_kwargs: Any = None, **of_nuts: Any) -> list[Any]:
    """`KnotStep` for any random knots among some variables, and NUTS for the rest. Each conditions on all else."""
    knots = [value for value in vars if mark_of(model.values_to_rvs[value])]
    smooth, options = (
        [value for value in vars if value not in knots],
        {"model": model, "compile_kwargs": compile_kwargs},
    )
    steps = [KnotStep(knots, **options)] if knots else []
    return steps + ([compat.pymc().NUTS(smooth, **options, **of_nuts)] if smooth else [])


class AssignedStep:
    """What `pm.sample` calls, as if it were a class of step, for the variables of `assign` and `assign_knots`."""

    name = "hazardry"
    default_tune_steps = None

    def __new__(cls, vars: list[Any], model: Any = None, compile_kwargs: Any = None, **_: Any) -> Any:
        model = compat.pymc().modelcontext(model)
        own = [value for value in vars if hasattr(model.values_to_rvs[value].tag, "hazardry_sampler")]
        steps = conditioning([value for value in vars if value not in own], model, compile_kwargs)
        if own:
            sampler, scope = model.values_to_rvs[own[0]].tag.hazardry_sampler
            steps += steps_for(own, sampler, scope, model, compile_kwargs)
        return steps[0] if len(steps) == 1 else compat.pymc().step_methods.compound.CompoundStep(steps)

    @classmethod
    def _competence(cls, variable: Any, has_gradient: bool) -> list[int]:
        """PyMC takes the first of the best steps, and its own come first. So this one must be better than ideal."""
        is_ours = hasattr(variable.tag, "hazardry_sampler") or mark_of(variable)
        return [Competence.IDEAL + 1 if is_ours else Competence.INCOMPATIBLE]


def assign(model: Any, sampler: Sampler, scope: Scope) -> None:
    """Make a sampler the default for all the free variables of a model."""
    for variable in model.free_RVs:
        variable.tag.hazardry_sampler = sampler, scope
    _offer_to_pymc()


def assign_knots(variables: list[Any], chains: RandomChains) -> None:
    """Make `KnotStep` the default for the numbers of knots, the knots and the log levels of some chains."""
    mark(variables, chains)
    _offer_to_pymc()


def _offer_to_pymc() -> None:
    if AssignedStep not in (known := compat.pymc().step_methods.STEP_METHODS):
        known.append(AssignedStep)
