"""a b + c on float32 vectors, rounded once, so that every processor gives the same bits.

Most processors have an instruction for it, FMA. On the others LLVM would either round twice, which
changes the result, or call the C library for each lane, which is very slow.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils


def multiply_add(context: Any, builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit the code for three LLVM vectors of float32."""
    if not _has_instruction(context):
        return _in_double(builder, a, b, c)
    kind = ir.FunctionType(a.type, [a.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{a.type.count}f32")
    return builder.call(function, [a, b, c])


def _has_instruction(context: Any) -> bool:
    """Of the 64-bit processors that numba compiles for, only x86 can lack it."""
    platform, _, features = context.codegen().magic_tuple()
    return not platform.startswith("x86") or "+fma" in features.split(",")


def _in_double(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """The same bits from float64, in which the product is exact.

    The sum is rounded to odd: towards zero, with its last bit set if anything was lost. Rounding
    that to float32 then equals rounding the exact sum.
    """
    doubles = ir.VectorType(ir.DoubleType(), a.type.count)
    integers = ir.VectorType(ir.IntType(64), a.type.count)
    product = builder.fmul(builder.fpext(a, doubles), builder.fpext(b, doubles))
    addend = builder.fpext(c, doubles)
    total = builder.fadd(product, addend)

    # Knuth's two-sum gives exactly what the sum lost.
    addend_kept = builder.fsub(total, product)
    product_kept = builder.fsub(total, addend_kept)
    lost = builder.fadd(builder.fsub(product, product_kept), builder.fsub(addend, addend_kept))

    zero = ir.Constant(doubles, None)
    inexact = builder.fcmp_ordered("!=", lost, zero)
    overshot = builder.fcmp_ordered("<", builder.fmul(lost, total), zero)
    bits = builder.sub(builder.bitcast(total, integers), builder.zext(overshot, integers))
    bits = builder.or_(bits, builder.zext(inexact, integers))
    return builder.fptrunc(builder.bitcast(bits, doubles), a.type)
