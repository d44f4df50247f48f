"""A 3 x 3 convolution with a quarter of the multiplications: Winograd's F(4 x 4, 3 x 3).

A patch of 6 x 6 pixels and the kernel are both taken to a basis in which convolving is multiplying,
term by term. The 36 products are summed over the channels, and taken back to 4 x 4 pixels
(Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016).
"""

import numpy as np

from tilegraph.jit import Single, inline, kernel
from tilegraph.solvers.basics.lanes import LINE, load, maximum, plus_product, repeated, store
from tilegraph.solvers.unet.direct import GROUP, add_products, for_group
from tilegraph.solvers.unet.features import (
    clear_frame,
    place_of,
    size_of,
    unset_features,
    unset_floats,
)

_IN = 6  # pixels along a side of a patch
_OUT = 4  # those that it gives
_TERMS = _IN * _IN
_BATCH = 2 * GROUP  # patches that share a term's weights while those are in the nearest cache
_HALF = LINE // 2  # channels in a transform; more would not fit in the registers
# The basis is that of the polynomial's values at 0, 1, -1, 2, -2 and infinity.
_KERNEL_BASIS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]])
_KERNEL_SCALE = 24


def transformed(weights: np.ndarray) -> np.ndarray:
    """float64 (y, x, ...) of 3 x 3 as 6 x 6. No BLAS, whose rounding follows the processor."""
    for _ in range(2):
        rows = [
            sum(map(np.multiply, factors, weights)) / _KERNEL_SCALE for factors in _KERNEL_BASIS
        ]
        weights = np.stack(rows, 1)
    return weights


@kernel
def convolve(
    features: np.ndarray, weights: np.ndarray, bias: np.ndarray, floor: Single
) -> np.ndarray:
    """As `direct.convolve` at a stride of 1, with `transformed` weights."""
    inputs = features.shape[2]
    outputs = len(bias)
    height, width = size_of(features)
    out = unset_features(height, width, outputs)
    terms = _batch(inputs)
    products = _batch(outputs)
    between = unset_floats(_TERMS * _HALF)
    across = -(-width // _OUT)
    patches = -(-height // _OUT) * across
    for first in range(0, patches, _BATCH):
        count = min(_BATCH, patches - first)
        for slot in range(count):
            row, column = divmod(first + slot, across)
            at = place_of(features, _OUT * row - 1, _OUT * column - 1)
            _to_terms(features, at, between, terms, slot)
        _multiply(terms, weights, products, count)
        for slot in range(count):
            row, column = divmod(first + slot, across)
            at = place_of(out, _OUT * row, _OUT * column)
            _to_pixels(products, slot, between, bias, floor, out, at)
    clear_frame(out)
    return out


@inline
def _batch(channels: int) -> np.ndarray:
    """For each term, the channels of one patch after another.

    The spare line keeps a patch's terms from competing for the same few places in the cache.
    """
    batch = unset_floats(_TERMS * (_BATCH * channels + LINE))
    batch[:] = 0  # a batch may be short, and what memory held before may be slow to multiply
    return batch.reshape(_TERMS, -1)


@inline
def _to_terms(
    features: np.ndarray, at: int, between: np.ndarray, terms: np.ndarray, slot: int
) -> None:
    """Down each column of the patch at `at`, and then along each row."""
    _, columns, channels = features.shape
    step = terms.shape[1]
    for channel in range(0, channels, _HALF):
        for x in range(_IN):
            top = at + x * channels + channel
            _forward(features, top, columns * channels, between, x * _HALF, _IN * _HALF)
        for y in range(_IN):
            first = y * _IN * step + slot * channels + channel
            _forward(between, y * _IN * _HALF, _HALF, terms, first, step)


@inline
def _multiply(terms: np.ndarray, weights: np.ndarray, products: np.ndarray, count: int) -> None:
    vectors, _, _, inputs, _ = weights.shape
    for term in range(_TERMS):
        for vector in range(vectors):
            first = (vector * _TERMS + term) * inputs * LINE
            for slot in range(0, count, GROUP):
                at = term * terms.shape[1] + slot * inputs
                sums = for_group(repeated(0, LINE))
                sums = add_products(sums, terms, at, inputs, weights, first, inputs)
                at = term * products.shape[1] + (slot * vectors + vector) * LINE
                for patch in range(GROUP):
                    store(products, at + patch * vectors * LINE, sums[patch])


@inline
def _to_pixels(
    products: np.ndarray,
    slot: int,
    between: np.ndarray,
    bias: np.ndarray,
    floor: Single,
    out: np.ndarray,
    at: int,
) -> None:
    _, columns, channels = out.shape
    step = products.shape[1]
    for channel in range(0, channels, _HALF):
        for x in range(_IN):
            values = _back(products, x * step + slot * channels + channel, _IN * step)
            for y in range(_OUT):
                store(between, (y * _IN + x) * _HALF, values[y])
        offset = load(bias, channel, _HALF)
        for y in range(_OUT):
            values = _back(between, y * _IN * _HALF, _HALF)
            for x in range(_OUT):
                place = at + (y * columns + x) * channels + channel
                store(out, place, maximum(values[x] + offset, floor))


@inline
def _six(values: np.ndarray, at: int, step: int) -> tuple:
    return (
        load(values, at, _HALF),
        load(values, at + step, _HALF),
        load(values, at + 2 * step, _HALF),
        load(values, at + 3 * step, _HALF),
        load(values, at + 4 * step, _HALF),
        load(values, at + 5 * step, _HALF),
    )


@inline
def _forward(
    values: np.ndarray, at: int, step: int, out: np.ndarray, first: int, out_step: int
) -> None:
    """Six pixels in a line to six terms."""
    a, b, c, d, e, f = _six(values, at, step)
    even = plus_product(e, -4, c)
    odd = plus_product(d, -4, b)
    even_gap = e - c
    odd_gap = d - b
    store(out, first, plus_product(even_gap, 4, a - c))
    store(out, first + out_step, even + odd)
    store(out, first + 2 * out_step, even - odd)
    store(out, first + 3 * out_step, plus_product(even_gap, 2, odd_gap))
    store(out, first + 4 * out_step, plus_product(even_gap, -2, odd_gap))
    store(out, first + 5 * out_step, plus_product(f - d, -4, odd_gap))


@inline
def _back(values: np.ndarray, at: int, step: int) -> tuple:
    """Six terms to four pixels in a line."""
    a, b, c, d, e, f = _six(values, at, step)
    near_sum = b + c
    near_gap = b - c
    far_sum = d + e
    far_gap = d - e
    return (
        a + near_sum + far_sum,
        plus_product(near_gap, 2, far_gap),
        plus_product(near_sum, 4, far_sum),
        plus_product(near_gap, 8, far_gap) + f,
    )
