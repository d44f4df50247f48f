"""A hint for kernels that hop about a large plane, where they would mostly wait for the memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

RUNS_AHEAD = 16  # work on so many runs outlasts a fetch from the memory


@intrinsic
def prefetch(typing: Any, plane: Any, y: Any, x: Any) -> Any:
    """Start to bring plane[y, x] into the cache. A place outside the plane does no harm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(plane)(context, builder, args[0])
        item = cgutils.get_item_pointer(context, builder, plane, array, args[1:])
        place = builder.bitcast(item, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, into_every_cache, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [place, to_read, into_every_cache, as_data])

    return types.void(plane, types.intp, types.intp), build
