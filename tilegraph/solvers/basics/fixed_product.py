"""A patch multiplied by a matrix that is known when a kernel is compiled.

Zeros cost nothing, and mirror symmetry halves the work at each level where it is found. The cosine
transform thus takes 36 operations where a plain product takes 64, and as many loads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from tilegraph.solvers.basics.lanes import joined, rows_of
from tilegraph.solvers.basics.multiply_add import multiply_add

_DIGITS = 12  # of a matrix's entries; beyond them is only the error of computing it


def fixed_product(matrix: Callable[[], np.ndarray]) -> Any:
    """A function for kernels, of a patch: the 8 x 8 `matrix()` times it."""

    @intrinsic
    def times(typing: Any, patch: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            entries = matrix().round(_DIGITS).astype(np.float32)
            return joined(builder, _product(context, builder, entries, rows_of(builder, args[0])))

        return patch(patch), build

    return times


def _product(context: Any, builder: Any, matrix: np.ndarray, rows: list[Any]) -> list[Any]:
    half = len(matrix) // 2
    even = _mirrored(matrix)
    if even is not None:  # each result takes the sums of mirrored rows, or their differences
        pairs = list(zip(rows[:half], rows[: half - 1 : -1], strict=True))
        sums = _product(context, builder, matrix[even, :half], [builder.fadd(*p) for p in pairs])
        steps = _product(context, builder, matrix[~even, :half], [builder.fsub(*p) for p in pairs])
        return [(sums if is_even else steps).pop(0) for is_even in even]
    even = _mirrored(matrix.T)
    if even is not None:  # mirrored results share two parts, and differ in the sign of one
        parts = (
            _product(context, builder, matrix[:half, some], [rows[k] for k in np.flatnonzero(some)])
            for some in (even, ~even)
        )
        pairs = list(zip(*parts, strict=True))
        return [builder.fadd(*p) for p in pairs] + [builder.fsub(*p) for p in pairs[::-1]]
    return [_weighted_sum(context, builder, factors, rows) for factors in matrix]


def _mirrored(matrix: np.ndarray) -> np.ndarray | None:
    """Which rows read the same backwards, if half do, and the others then only change their sign."""
    even = (matrix == matrix[:, ::-1]).all(1)
    odd = (matrix == -matrix[:, ::-1]).all(1)
    return even if 2 * even.sum() == len(matrix) and (even | odd).all() else None


def _weighted_sum(context: Any, builder: Any, factors: np.ndarray, rows: list[Any]) -> Any:
    result = None
    for k in np.flatnonzero(factors):
        factor = ir.Constant(rows[k].type, [float(factors[k])] * rows[k].type.count)
        if result is None:
            result = builder.fmul(factor, rows[k])
        else:
            result = multiply_add(context, builder, factor, rows[k], result)
    return result
