"""Several doubles as one value inside kernels.

The sweeps' inner loops are too short for the compiler's own vectorizer, and Numba has no vector exp.
Lanes are a fixed number of four-double vectors, which LLVM lowers to whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from bvcr.kernels.padding import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_FUSE = ["contract"]  # a product and a sum may fuse; nothing is reordered


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Lanes({width})")
        self.vectors = width // LANES


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.vectors))


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(lanes))


def _vectors(builder: Any, value: Any, kind: Lanes) -> list[Any]:
    """The vectors of lanes, or of a double that is put in every lane."""
    if isinstance(value.type, ir.ArrayType):
        return cgutils.unpack_tuple(builder, value)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return [_pick(builder, first, [0] * LANES)] * kind.vectors


def _addresses(context: Any, builder: Any, array_type: Any, arguments: Any, kind: Lanes) -> list[Any]:
    """Of the vectors from array[index] on, given (array, index, …). NUMBA_BOUNDSCHECK checks all lanes."""
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = cgutils.unpack_tuple(builder, arguments[1]) if array_type.ndim > 1 else [arguments[1]]
    if numba.config.BOUNDSCHECK:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(LANES * kind.vectors - 1))]
        cgutils.get_item_pointer(context, builder, array_type, array, last, boundscheck=True)
    first = builder.bitcast(
        cgutils.get_item_pointer(context, builder, array_type, array, index), _VECTOR.as_pointer()
    )
    return [builder.gep(first, [_INDEX(position)]) for position in range(kind.vectors)]


def _index_type(array: Any) -> Any:
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError(f"lanes need a C-contiguous array of doubles, not {array}")
    return types.int64 if array.ndim == 1 else types.UniTuple(types.int64, array.ndim)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """`width` values from array[index] on. The width must be a constant."""
    kind = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, array, arguments, kind)
        return cgutils.pack_array(builder, [builder.load(address, align=8) for address in addresses])

    return kind(array, _index_type(array), width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, array, arguments, value)
        for address, vector in zip(addresses, _vectors(builder, arguments[2], value), strict=True):
            builder.store(vector, address, align=8)

    return types.none(array, _index_type(array), value), generate


@intrinsic
def add(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add lanes to the values from array[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, array, arguments, value)
        for address, vector in zip(addresses, _vectors(builder, arguments[2], value), strict=True):
            builder.store(builder.fadd(builder.load(address, align=8), vector, flags=_FUSE), address, align=8)

    return types.none(array, _index_type(array), value), generate


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, width: Any) -> Any:
    """A number in every lane."""
    kind = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, _vectors(builder, arguments[0], kind))

    return kind(types.float64, width), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = reduce(lambda a, b: builder.fadd(a, b, flags=_FUSE), _vectors(builder, arguments[0], value))
        pair = builder.fadd(_pick(builder, sums, [0, 1]), _pick(builder, sums, [2, 3]))
        return builder.fadd(*(builder.extract_element(pair, _INDEX(lane)) for lane in range(2)))

    return types.float64(value), generate


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        unsigned = _BITS([2**63 - 1] * LANES)
        bits = (builder.bitcast(each, _BITS) for each in _vectors(builder, arguments[0], value))
        return cgutils.pack_array(
            builder, [builder.bitcast(builder.and_(each, unsigned), _VECTOR) for each in bits]
        )

    return value(value), generate


@intrinsic
def short_loop(_: Any) -> Any:
    """Keep the compiler from unrolling the enclosing loop, which costs more than a few turns of it do."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=["convergent", "nounwind"])

    return types.none(), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    """Give lanes an arithmetic operator, with each other or with a number."""

    @type_callable(python_operator)
    def result(_: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            kind = left if isinstance(left, Lanes) else right
            if not isinstance(kind, Lanes):
                return None
            return kind(*(each if each == kind else types.float64 for each in (left, right)))

        return typer

    @lower_builtin(python_operator, Lanes, Lanes)
    @lower_builtin(python_operator, Lanes, types.float64)
    @lower_builtin(python_operator, types.float64, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(*(_vectors(builder, each, signature.return_type) for each in arguments), strict=True)
        return cgutils.pack_array(
            builder, [getattr(builder, instruction)(*pair, flags=_FUSE) for pair in pairs]
        )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves round(x) + 1023, a biased exponent, in the low bits
# eʳ for |r| <= ln 2 / 2, to 1e-15: its Taylor series, economized to degree 10.
_SERIES = Polynomial([1 / math.factorial(power) for power in range(16)])
_COEFFICIENTS = _SERIES.convert([-0.347, 0.347], Chebyshev).cutdeg(10).convert(kind=Polynomial).coef.tolist()


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """eˣ = 2ᵏeʳ. Clamping x makes 2ᵏ exactly 0 below −708.7 and infinite above 709.4."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(*operands: Any) -> Any:
            a, b, c = (_VECTOR([each] * LANES) if isinstance(each, float) else each for each in operands)
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        def split(x: Any) -> tuple[Any, Any]:
            for comparison, bound in (("<", _VECTOR([-709.0] * LANES)), (">", _VECTOR([710.0] * LANES))):
                x = builder.select(builder.fcmp_ordered(comparison, x, bound), bound, x)
            biased = fused(x, 1 / math.log(2), _ROUNDER)
            k = builder.fsub(biased, _VECTOR([_ROUNDER] * LANES))
            power = builder.shl(builder.bitcast(biased, _BITS), _BITS([52] * LANES))
            return builder.bitcast(power, _VECTOR), fused(k, -_LN2_LOW, fused(k, -_LN2_HIGH, x))

        powers, rests = zip(*map(split, _vectors(builder, arguments[0], value)), strict=True)
        series = [_COEFFICIENTS[-1]] * value.vectors
        for coefficient in _COEFFICIENTS[-2::-1]:
            series = [fused(each, r, coefficient) for each, r in zip(series, rests, strict=True)]
        return cgutils.pack_array(builder, list(map(builder.fmul, series, powers)))

    return value(value), generate
