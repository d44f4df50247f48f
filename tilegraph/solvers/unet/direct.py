"""A convolution as its definition has it, for any kernel and stride."""

from typing import Any

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.solvers.basics.lanes import LINE, Vector, load, maximum, plus_product, store
from tilegraph.solvers.unet.features import clear_frame, place_of, size_of, unset_features

GROUP = 6  # pixels that are summed together. Their sums fill 12 of the 16 registers of AVX2
Sums = Any  # a vector of channels for each pixel of a group


@kernel
def convolve(
    features: np.ndarray, weights: np.ndarray, bias: np.ndarray, stride: int, floor: Single
) -> np.ndarray:
    """`weights` are (vector of outputs, y, x, input, lane). No result is less than `floor`."""
    vectors, side, _, inputs, _ = weights.shape
    padding = (side - 1) // 2
    height, width = size_of(features)
    out = unset_features(height // stride, width // stride, vectors * LINE)
    for y in range(height // stride):
        for vector in range(vectors):
            for x in range(0, width // stride, GROUP):
                sums = for_group(load(bias, vector * LINE, LINE))
                for row in range(side):  # the pixels under one row of a kernel lie end to end
                    at = place_of(features, y * stride + row - padding, x * stride - padding)
                    first = (vector * side + row) * side * inputs * LINE
                    sums = add_products(
                        sums, features, at, stride * inputs, weights, first, side * inputs
                    )
                at = place_of(out, y, x) + vector * LINE
                for pixel in range(GROUP):
                    store(out, at + pixel * vectors * LINE, maximum(sums[pixel], floor))
    clear_frame(out)
    return out


@inline
def for_group(start: Vector) -> Sums:
    return start, start, start, start, start, start


@inline
def add_products(
    sums: Sums, values: np.ndarray, at: int, step: int, weights: np.ndarray, first: int, count: int
) -> Sums:
    """Add `count` values of each pixel, each times a vector of weights. Pixels are `step` apart."""
    a, b, c, d, e, f = sums
    for n in range(count):
        factors = load(weights, first + n * LINE, LINE)
        a = plus_product(a, load(values, at + n, 1), factors)
        b = plus_product(b, load(values, at + n + step, 1), factors)
        c = plus_product(c, load(values, at + n + 2 * step, 1), factors)
        d = plus_product(d, load(values, at + n + 3 * step, 1), factors)
        e = plus_product(e, load(values, at + n + 4 * step, 1), factors)
        f = plus_product(f, load(values, at + n + 5 * step, 1), factors)
    return a, b, c, d, e, f
