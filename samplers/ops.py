"""PyTensor operations of our own. Importing this module imports PyTensor."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Constant, Op
from pytensor.link.numba.dispatch import numba_funcify

from hazardry.core import compat

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


@compat.with_pullback
class LogLikelihood(Op):
    """From a vector to a log likelihood and its gradient, on the C and the numba back end."""

    def __init__(self, function: ValueAndGradient, size: int) -> None:
        self.function, self.size = function, size

    def __str__(self) -> str:
        """PyTensor quotes this when a back end has no form of the operation."""
        return "LogLikelihood{for the C and numba back ends, not JAX}"

    def make_node(self, vector: Any) -> Apply:
        vector = pt.specify_shape(pt.as_tensor_variable(vector).astype("float64"), (self.size,))
        return Apply(self, [vector], [pt.dscalar(), pt.dvector()])

    def evaluate(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both outputs. Where the input is not finite the density is 0, so that samplers turn back."""
        if not np.isfinite(vector).all():
            return np.array(-np.inf), np.zeros(len(vector))
        value, gradient = self.function(np.ascontiguousarray(vector))
        return np.array(value), np.ascontiguousarray(gradient)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(inputs[0])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "This likelihood has no second derivatives.")]
        return [cotangents[0] * outputs[1]]


@numba_funcify.register(LogLikelihood)
def _on_numba(op: LogLikelihood, **_: Any) -> Any:
    evaluate = op.evaluate
    scalar, vector = numba.types.Array(numba.float64, 0, "C"), numba.float64[::1]

    def call(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return evaluate(point)

    @numba.njit
    def compiled(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value=scalar, gradient=vector):
            value, gradient = call(point)
        return value, gradient

    return compiled


class IsGiven(Op):
    """Whether a random variable is an input of the function that is being run, rather than drawn in it.

    That tells posterior from prior predictive sampling. Where a baseline is integrated out, no variable holds it, and
    new outcomes need a path from its posterior in the one case and from its prior in the other.
    """

    __props__ = ()

    def make_node(self, variable: Any) -> Apply:
        return Apply(self, [variable], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(_is_input(node))


def _is_input(node: Apply) -> float:
    return float(node.inputs[0].owner is None and not isinstance(node.inputs[0], Constant))


@numba_funcify.register(IsGiven)
def _is_given_on_numba(op: IsGiven, node: Apply, **_: Any) -> Any:
    answer = _is_input(node)
    return numba.njit(lambda variable: np.asarray(answer))
