"""Four doubles as one value inside kernels.

The sweeps' inner loops are too short for the compiler's own vectorizer, and Numba has no vector exp.
LLVM lowers these operations to whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from bvcr.data.design import LANES
from bvcr.runtime.compiled import step

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vector(builder: Any, value: Any) -> Any:
    """Lanes as they are; a double in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _address(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    """Of array[index], where index is an int64 or a tuple of them. NUMBA_BOUNDSCHECK checks all lanes."""
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1]) if kinds[0].ndim > 1 else [arguments[1]]
    if numba.config.BOUNDSCHECK:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(LANES - 1))]
        cgutils.get_item_pointer(context, builder, kinds[0], array, last, boundscheck=True)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kinds[0], array, index), _VECTOR.as_pointer()
    )


def _index_type(array: Any) -> Any:
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError(f"lanes need a C-contiguous array of doubles, not {array}")
    return types.int64 if array.ndim == 1 else types.UniTuple(types.int64, array.ndim)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index] and the three values after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, arguments), typ=_VECTOR, align=8)

    return _lanes(array, _index_type(array)), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature.args, arguments), align=8)

    return types.none(array, _index_type(array), _lanes), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, arguments: _vector(
        builder, arguments[0]
    )


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], _INDEX(lane)) for lane in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_lanes), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    """Give lanes an arithmetic operator. A product and a sum may fuse; nothing is reordered."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(
                *(_vector(builder, each) for each in arguments), flags=["contract"]
            )

        return _lanes(*(kind if kind == _lanes else types.float64 for kind in (left, right))), generate

    @overload(python_operator, jit_options={"forceinline": True, "_nrt": False})
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _lanes in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves round(x) + 1023, a biased exponent, in the low bits
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """eˣ = 2ᵏeʳ to a few units in the last place; 0 below −708 and infinity above 709."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(number: float) -> Any:
            return _VECTOR([number] * LANES)

        def fused(left: Any, right: Any, addend: Any) -> Any:
            return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])

        x = arguments[0]
        biased = fused(x, constant(1 / math.log(2)), constant(_ROUNDER))
        k = builder.fsub(biased, constant(_ROUNDER))
        r = fused(k, constant(-_LN2_LOW), fused(k, constant(-_LN2_HIGH), x))
        # Estrin's scheme: pair up the coefficients and square r, so that few steps wait on each other.
        terms = [constant(coefficient) for coefficient in _TAYLOR]
        while len(terms) > 1:
            pairs = [fused(high, r, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, r = pairs + terms[2 * len(pairs) :], builder.fmul(r, r)
        power = builder.bitcast(builder.shl(builder.bitcast(biased, _BITS), _BITS([52] * LANES)), _VECTOR)
        result = builder.fmul(terms[0], power)
        result = builder.select(builder.fcmp_ordered("<", x, constant(-708.0)), constant(0.0), result)
        return builder.select(builder.fcmp_ordered(">", x, constant(709.0)), constant(math.inf), result)

    return _lanes(_lanes), generate


@step
def add(array: np.ndarray, index: Any, value: Any) -> None:
    store(array, index, load(array, index) + value)


@step
def clear(array: np.ndarray) -> None:
    for i in range(array.size):
        array.flat[i] = 0.0


@step
def spread(
    factors: np.ndarray, count: int, source: np.ndarray, row: int, table: np.ndarray, start: int
) -> None:
    """table[start + i] += factors[i] · source[row], for i < count."""
    for column in range(0, table.shape[1], LANES):
        values = load(source, (row, column))
        for i in range(count):
            add(table, (start + i, column), factors[np.uint64(i)] * values)


@step
def combine(
    factors: np.ndarray, count: int, table: np.ndarray, start: int, out: np.ndarray, row: int
) -> None:
    """out[row] += Σ factors[i] · table[start + i], over i < count. The transpose of `spread`."""
    for column in range(0, table.shape[1], LANES):
        even, odd = load(out, (row, column)), splat(0.0)
        for i in range(0, count - 1, 2):
            even = even + factors[np.uint64(i)] * load(table, (start + i, column))
            odd = odd + factors[np.uint64(i + 1)] * load(table, (start + i + 1, column))
        if count % 2:
            even = even + factors[count - 1] * load(table, (start + count - 1, column))
        store(out, (row, column), even + odd)
