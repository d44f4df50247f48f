"""Short float32 vectors for kernels, held in registers. An 8 x 8 patch is one vector of 64.

numba vectorises only long inner loops, and keeps no sums in registers across them. LLVM cuts these
vectors to fit any processor, and no sum is reordered. Arrays are C-contiguous float32, indexed flat
and unchecked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from tilegraph.solvers.basics.multiply_add import multiply_add

SIDE = 8
AREA = SIDE * SIDE
LINE = 16  # values in a cache line
Vector = Any  # what a kernel holds `Lanes` in


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that a vector need not straddle two."""
    size = math.prod(shape)
    room = np.zeros(size + LINE, np.float32)
    start = -room.__array_interface__["data"][0] // room.itemsize % LINE
    return room[start : start + size].reshape(shape)


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _vector(kind.count))


def _vector(count: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), count)


def _pick(builder: Any, first: Any, lanes: Any, second: Any = None) -> Any:
    lanes = list(lanes)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second or first, mask)


def _row(builder: Any, patch: Any, row: int) -> Any:
    return _pick(builder, patch, range(row * SIDE, (row + 1) * SIDE))


def rows_of(builder: Any, patch: Any) -> list[Any]:
    """For an intrinsic: the code that cuts a patch into its rows."""
    return [_row(builder, patch, row) for row in range(SIDE)]


def joined(builder: Any, parts: list[Any]) -> Any:
    """For an intrinsic: the code that puts vectors end to end."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_pick(builder, a, range(2 * a.type.count), b) for a, b in pairs]
    return parts[0]


def _spread(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    """A vector as it is; or a number, or a vector of one, in every lane."""
    if isinstance(kind, Lanes):
        return value if kind.count == count else _pick(builder, value, [0] * count)
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_vector(1)(None), number, ir.IntType(32)(0))
    return _pick(builder, first, [0] * count)


def _places(context: Any, builder: Any, signature: Any, args: Any, count: int, rows: int) -> Any:
    """Pointers to `rows` vectors, for the arguments (array, at) or (array, at, stride)."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    at = context.cast(builder, args[1], signature.args[1], types.intp)
    for row in range(rows):
        if row:
            at = builder.add(at, context.cast(builder, args[2], signature.args[2], types.intp))
        yield builder.bitcast(builder.gep(data, [at]), _vector(count).as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, at: Any, count: Any) -> Any:
    """`count`, a constant, values from `at` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (place,) = _places(context, builder, signature, args, count.literal_value, 1)
        return builder.load(place, align=4)

    if isinstance(count, types.IntegerLiteral):
        return Lanes(count.literal_value)(array, at, count), build
    return None


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (place,) = _places(context, builder, signature, args, value.count, 1)
        builder.store(args[2], place, align=4)

    return types.void(array, at, value), build


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start to bring the line that holds `at` into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (place,) = _places(context, builder, signature, args, 1, 1)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, word(0), word(3), word(1)])  # to read, soon, data

    return types.void(array, at), build


@intrinsic
def load_patch(typing: Any, array: Any, at: Any, stride: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(context, builder, signature, args, SIDE, SIDE)
        return joined(builder, [builder.load(place, align=4) for place in places])

    return Lanes(AREA)(array, at, stride), build


@intrinsic
def store_patch(typing: Any, array: Any, at: Any, stride: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for row, place in enumerate(_places(context, builder, signature, args, SIDE, SIDE)):
            builder.store(_row(builder, args[3], row), place, align=4)

    return types.void(array, at, stride, patch), build


@intrinsic
def add_patch(typing: Any, array: Any, at: Any, stride: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for row, place in enumerate(_places(context, builder, signature, args, SIDE, SIDE)):
            part = _row(builder, args[3], row)
            builder.store(builder.fadd(builder.load(place, align=4), part), place, align=4)

    return types.void(array, at, stride, patch), build


@intrinsic
def product(typing: Any, array: Any, at: Any, stride: Any, right: Any) -> Any:
    """The patch at `at` times the patch `right`, as matrices.

    The left one is read from memory, from where a number is spread over the lanes at no cost.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rights = rows_of(builder, args[3])
        rows = []
        for place in _places(context, builder, signature, args, SIDE, SIDE):
            numbers = builder.bitcast(place, ir.FloatType().as_pointer())
            row = None
            for k in range(SIDE):
                number = builder.load(builder.gep(numbers, [ir.IntType(32)(k)]))
                factor = _spread(context, builder, number, types.float32, SIDE)
                if k:
                    row = multiply_add(context, builder, factor, rights[k], row)
                else:
                    row = builder.fmul(factor, rights[k])
            rows.append(row)
        return joined(builder, rows)

    return right(array, at, stride, right), build


@intrinsic
def transposed(typing: Any, patch: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = rows_of(builder, args[0])
        for gap in (1, 2, 4):  # swap the blocks of this size that lie off the diagonal
            upper = [lane + (SIDE - gap if lane & gap else 0) for lane in range(SIDE)]
            lower = [lane + gap for lane in upper]
            for k in (k for k in range(SIDE) if not k & gap):
                a, b = rows[k], rows[k + gap]
                rows[k], rows[k + gap] = _pick(builder, a, upper, b), _pick(builder, a, lower, b)
        return joined(builder, rows)

    return patch(patch), build


@intrinsic
def plus_square(typing: Any, start: Any, value: Any) -> Any:
    """`start + value * value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = _spread(context, builder, args[0], start, value.count)
        return multiply_add(context, builder, args[1], args[1], starts)

    return value(start, value), build


@intrinsic
def plus_product(typing: Any, start: Any, factor: Any, value: Any) -> Any:
    """`start + factor * value`. The factor may be a number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = _spread(context, builder, args[1], factor, value.count)
        return multiply_add(context, builder, factors, args[2], args[0])

    return value(start, factor, value), build


@intrinsic
def maximum(typing: Any, value: Any, floor: Any) -> Any:
    """The value, or a number if that is greater. NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floors = _spread(context, builder, args[1], floor, value.count)
        return builder.select(builder.fcmp_ordered(">", floors, args[0]), floors, args[0])

    return value(value, floor), build


@intrinsic
def exceeds(typing: Any, value: Any, limit: Any) -> Any:
    """1 where the value is above the limit, else 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limits = _spread(context, builder, args[1], limit, value.count)
        return builder.uitofp(builder.fcmp_ordered(">", args[0], limits), args[0].type)

    return value(value, limit), build


@intrinsic(prefer_literal=True)
def repeated(typing: Any, number: Any, count: Any) -> Any:
    """A number in each of `count`, a constant, lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], number, count.literal_value)

    if isinstance(count, types.IntegerLiteral):
        return Lanes(count.literal_value)(number, count), build
    return None


@intrinsic
def if_positive(typing: Any, test: Any, value: Any, otherwise: Any) -> Any:
    """`value` where `test` is above 0, else `otherwise`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        others = _spread(context, builder, args[2], otherwise, test.count)
        positive = builder.fcmp_ordered(">", args[0], _vector(test.count)(None))
        return builder.select(positive, args[1], others)

    return value(test, value, otherwise), build


@intrinsic
def clipped(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """Between two numbers. NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for beyond, limit, kind in zip("><", args[1:], (low, high), strict=True):
            limits = _spread(context, builder, limit, kind, value.count)
            result = builder.select(builder.fcmp_ordered(beyond, limits, result), limits, result)
        return result

    return value(value, low, high), build


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root, correctly rounded."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{value.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = args[0]
        while (count := rest.type.count) > 1:
            halves = (_pick(builder, rest, range(k, k + count // 2)) for k in (0, count // 2))
            rest = builder.fadd(*halves)
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float32(value), build


def _define(function: Any, instruction: str) -> None:
    """An operator, lane by lane; either side may be a number."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, Lanes) else b

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            sides = (_spread(context, builder, value, own, kind.count) for value, own in pairs)
            return getattr(builder, instruction)(*sides)

        return kind(a, b), build

    @overload(function)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
