"""Sets of 64 pixels as the bits of an integer, for kernels that pass quickly over what is alike."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

BITS = 64


@intrinsic
def changes(typing: Any, row: Any, at: Any) -> Any:
    """Bit n says whether row[at + n] differs from the next. The row is contiguous and unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(row)(context, builder, args[0]).data
        vector = ir.VectorType(ir.IntType(row.dtype.bitwidth), BITS)
        here = builder.gep(data, [args[1]])
        after = builder.gep(here, [ir.IntType(64)(1)])
        loaded = (
            builder.load(builder.bitcast(place, vector.as_pointer()), align=1)
            for place in (here, after)
        )
        return builder.bitcast(builder.icmp_unsigned("!=", *loaded), ir.IntType(BITS))

    return types.int64(row, types.int64), build


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), build
