"""A number type for kernels that holds one value for each of `WIDTH` draws, and computes on all at once.

A pass over risk sets is sequential in time, so the compiler cannot vectorise it; but every draw makes the same
pass. A *lane* is one draw's place in such a number. Arithmetic and comparisons are written as for plain numbers, and
a plain number in a formula has the same value in every lane.
All lanes take a branch together, so the last digits of one may depend on the others. LLVM maps lanes to whatever vector
registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

WIDTH = 16
Lanes = Any
"""In annotations: `WIDTH` doubles, unsigned 64-bit words or truth values."""


class _LanesType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({WIDTH} x {dtype})")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number) else None


DOUBLES, _WORDS, _TRUTHS = map(_LanesType, (types.float64, types.uint64, types.boolean))
_INT = ir.IntType(32)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


@lower_cast(types.Number, _LanesType)
def _broadcast(context: Any, builder: Any, source: types.Type, kind: _LanesType, value: Any) -> Any:
    blank = context.get_value_type(kind)(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, source, kind.dtype), _INT(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT, WIDTH)(None))


def _define(operators: list[Callable[..., Any]], on_doubles: str, on_words: str = "", test: str = "") -> None:
    """Give operators their LLVM instruction for each kind of lanes. A comparison also names its `test`."""

    def typer(a: types.Type, b: types.Type) -> Any:
        kind = a if isinstance(a, _LanesType) else b
        return (_TRUTHS if test else kind)(kind, kind) if isinstance(kind, _LanesType) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        instruction = getattr(builder, on_doubles if signature.args[0] == DOUBLES else on_words)
        return instruction(test, *values) if test else instruction(*values)

    for function in operators:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, _LanesType, _LanesType)(lower)


_define([operator.add, operator.iadd], "fadd", "add")
_define([operator.sub, operator.isub], "fsub", "sub")
_define([operator.mul, operator.imul], "fmul", "mul")
_define([operator.truediv], "fdiv")
_define([operator.lshift], "", "shl")
_define([operator.rshift], "", "lshr")
_define([operator.xor], "", "xor")
_define([operator.and_], "", "and_")
_define([operator.or_], "", "or_")
_define([operator.lt], "fcmp_ordered", test="<")
_define([operator.gt], "fcmp_ordered", test=">")


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of `array[index]`, for an intrinsic whose first two arguments are `array` and `index`."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1]) if isinstance(index_type, types.BaseTuple) else values[1:2]
    first = cgutils.get_item_pointer(context, builder, array_type, array, [*index, ir.IntType(64)(0)])
    # numba's pointer may still name the type of one entry, and llvmlite skips a direct cast to a pointer without one.
    return builder.inttoptr(builder.ptrtoint(first, cgutils.intp_t), ir.PointerType())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, for a C-ordered array whose last axis has the length `WIDTH`."""
    return _LanesType(array.dtype)(array, index), lambda context, builder, signature, values: builder.load(
        _pointer(context, builder, signature, values), align=8, typ=context.get_value_type(signature.return_type)
    )


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, likewise."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values), align=8)

    return types.none(array, index, _LanesType(array.dtype)), lower


@intrinsic
def lane(typing: Any, value: Any, number: Any) -> Any:
    """The value in one lane."""
    if not isinstance(value, _LanesType):  # a sum that starts at 0.0 is typed as a number at first
        return None
    return value.dtype(value, number), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def with_lane(typing: Any, value: Any, number: Any, new: Any) -> Any:
    """A copy with a new value in one lane."""
    if not isinstance(value, _LanesType):
        return None
    return value(value, number, value.dtype), lambda _, builder, __, values: builder.insert_element(
        values[0], values[2], values[1]
    )


@intrinsic
def where(typing: Any, test: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes` if `test` holds and else `no`. It takes plain numbers too."""
    kind = DOUBLES if isinstance(test, _LanesType) or DOUBLES in (yes, no) else types.float64
    return kind(test, kind, kind), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def bits(typing: Any, test: Any) -> Any:
    """A comparison as an integer whose bit k is lane k, and so true if it holds in any lane. It takes a bool too."""
    size = ir.IntType(WIDTH if isinstance(test, _LanesType) else 1)
    return types.int64(test), lambda _, builder, __, values: builder.zext(
        builder.bitcast(values[0], size), ir.IntType(64)
    )


@intrinsic
def next_lane(typing: Any, chosen: Any) -> Any:
    """From a result of `bits` that is not 0: the first lane in which the test held, and the result with it cleared."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = builder.and_(values[0], builder.sub(values[0], values[0].type(1)))
        return context.make_tuple(builder, signature.return_type, [builder.cttz(values[0], cgutils.true_bit), rest])

    return types.UniTuple(types.int64, 2)(types.int64), lower


@intrinsic
def view(typing: Any, value: Any) -> Any:
    """The bits of doubles as words, or of words as doubles."""
    other = _WORDS if value == DOUBLES else DOUBLES
    return other(value), lambda context, builder, _, values: builder.bitcast(values[0], context.get_value_type(other))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, in one instruction where the processor has one."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64"), values)

    return DOUBLES(DOUBLES, DOUBLES, DOUBLES), lower


if config.DISABLE_JIT:  # Python has no lanes, but runs the formulas that serve plain numbers too
    bits, where = int, lambda test, yes, no: yes if test else no
