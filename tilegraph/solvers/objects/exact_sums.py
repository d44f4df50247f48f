"""Each object's mean, standard deviation and range, the same however it was cut into parts.

Float sums depend on their order, and integer sums do not. Pixels of up to 16 bits are summed as they
are. Any other value is written in base 2**24, and each digit is summed on its own, with no carry:

    place      2**48   2**24     1    2**-24  2**-48
    part A              [ d      d      d      d ]        A part keeps the places that its largest
    part B     [ d        d      d      d ]               value needs, and a few below. To merge,
    merged     [ d       d+d    d+d    d+d ]              drop the places that the whole would not have.

At least 73 bits below an object's largest value are kept, and twice as many for the squares. So the
deviation is accurate even when it is a tiny fraction of the mean.
"""

from typing import NamedTuple

import numpy as np

from tilegraph.jit import inline, kernel
from tilegraph.solvers.objects.components import Objects

_BITS = 24  # in a digit, which leaves room in an int64 to add 2**38 pixels' digits
_BASE = float(2**_BITS)
_DIGITS = 4  # of a sum; a sum of squares has twice as many
_LOWEST_PLACE = -40  # any lower, and its power of two could not be inverted as a float64
_SPLITTER = float(2**27 + 1)  # cuts a float64 into halves whose products are exact (Dekker)
_INT64_PIXELS = 2**29  # fewer 16-bit squares than this cannot overflow


class PixelSums(NamedTuple):
    """Of one channel, a row for each object or part of one. NaN and infinity are left out."""

    counts: np.ndarray
    low: np.ndarray  # in the pixels' dtype
    high: np.ndarray
    place: np.ndarray  # every value is smaller than 2 ** (24 * place); 0 for small integers
    sums: np.ndarray  # (row, digit), the highest first
    squares: np.ndarray


def sum_pixels(objects: Objects, image: np.ndarray) -> PixelSums:
    """The sums of an image of the objects' shape, in any real dtype."""
    rows = np.ascontiguousarray(image).reshape(-1, image.shape[-1])
    runs, labels, count = objects.runs, objects.labels, objects.count
    limits = np.finfo(image.dtype) if image.dtype.kind == "f" else np.iinfo(image.dtype)
    counts = np.zeros(count, np.int64)
    low = np.full(count, limits.max, image.dtype)
    high = np.full(count, limits.min, image.dtype)
    _find_range(runs, labels, rows, counts, low, high)
    if _is_small_integer(image.dtype):
        sums, squares = np.zeros((2, count, 1), np.int64)
        _add_integers(runs, labels, rows, sums, squares)
        return PixelSums(counts, low, high, np.zeros(count, np.int16), sums, squares)
    largest = np.abs(np.stack([low, high]).astype(np.float64)).max(0) * (counts > 0)
    place = np.where(largest > 0, -(-np.frexp(largest)[1] // _BITS), _LOWEST_PLACE)
    place = np.maximum(place, _LOWEST_PLACE)
    sums = np.zeros((count, _DIGITS), np.int64)
    squares = np.zeros((count, 2 * _DIGITS), np.int64)
    _add_digits(runs, labels, rows, np.ldexp(1.0, -_BITS * place), sums, squares)
    return PixelSums(counts, low, high, place.astype(np.int16), sums, squares)


def summarise(parts: PixelSums, starts: np.ndarray) -> dict[str, np.ndarray]:
    """The `mean`, `std`, `min` and `max` of whole objects, whose parts begin at the rows `starts`.

    The deviation is that of the population. All four are NaN for an object with no finite pixel.
    """
    counts = np.add.reduceat(parts.counts, starts)
    low = np.minimum.reduceat(parts.low, starts)
    high = np.maximum.reduceat(parts.high, starts)
    if _is_small_integer(low.dtype):
        kind = np.int64 if counts.max() < _INT64_PIXELS else object
        total = np.add.reduceat(parts.sums[:, 0].astype(kind), starts)
        squares = np.add.reduceat(parts.squares[:, 0].astype(kind), starts)
        exponent = np.zeros(len(starts), np.int32)
    else:
        place = np.maximum.reduceat(parts.place, starts)
        behind = place.repeat(np.diff(starts, append=len(parts.place))) - parts.place
        total = _as_integers(np.add.reduceat(_shifted(parts.sums, behind), starts))
        squares = _as_integers(np.add.reduceat(_shifted(parts.squares, 2 * behind), starts))
        exponent = _BITS * (place.astype(np.int32) - _DIGITS)
    mean, deviation = _mean_and_deviation(np.maximum(counts, 1), total, squares)
    figures = {
        "mean": np.ldexp(mean, exponent),
        "std": np.ldexp(deviation, exponent),
        "min": low,
        "max": high,
    }
    if low.dtype.kind != "f":
        return figures
    # Adding zero turns -0.0 into 0.0: which of the two is the least would follow the order.
    return {name: np.where(counts > 0, values + 0, np.nan) for name, values in figures.items()}


def _is_small_integer(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize <= 2


def _shifted(digits: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row moved right by its number of places; what passes the end is dropped."""
    source = np.arange(digits.shape[1]) - places[:, None]
    return np.take_along_axis(digits, source.clip(0), 1) * (source >= 0)


def _as_integers(digits: np.ndarray) -> np.ndarray:
    """Each row as one of Python's unbounded integers."""
    total = digits[:, 0].astype(object)
    for column in digits.T[1:]:
        total = (total << _BITS) + column.astype(object)
    return total


def _mean_and_deviation(
    counts: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The squares are first taken about the integer nearest the mean, so that no digits cancel."""
    exact_counts = counts.astype(total.dtype)
    centre = (total + exact_counts // 2) // exact_counts
    rest = total - centre * exact_counts
    about_centre = squares - centre * (total + rest)
    variance = about_centre.astype(np.float64) / counts - (rest.astype(np.float64) / counts) ** 2
    return total.astype(np.float64) / counts, np.sqrt(np.maximum(variance, 0))


@kernel
def _find_range(
    runs: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    for n in range(len(runs)):
        k = labels[n] - 1
        least = low[k]
        most = high[k]
        known = 0
        for value in rows[runs[n, 0], runs[n, 1] : runs[n, 2]]:
            if np.isfinite(value):
                least = min(least, value)
                most = max(most, value)
                known += 1
        low[k] = least
        high[k] = most
        counts[k] += known


@kernel
def _add_integers(
    runs: np.ndarray, labels: np.ndarray, rows: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> None:
    for n in range(len(runs)):
        total = 0
        total_squares = 0
        for pixel in rows[runs[n, 0], runs[n, 1] : runs[n, 2]]:
            value = np.int64(pixel)
            total += int(value)
            total_squares += int(value * value)
        sums[labels[n] - 1, 0] += total
        squares[labels[n] - 1, 0] += total_squares


@kernel
def _add_digits(
    runs: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    for n in range(len(runs)):
        k = labels[n] - 1
        for pixel in rows[runs[n, 0], runs[n, 1] : runs[n, 2]]:
            if not np.isfinite(pixel):
                continue
            fraction = np.float64(pixel) * scales[k]
            rounded = fraction * fraction
            _deposit(fraction, sums, k)
            _deposit(rounded, squares, k)
            _deposit(_rounding_error(fraction, rounded), squares, k)


@inline
def _deposit(fraction: float, digits: np.ndarray, row: int) -> None:
    """Add the digits of a number between -1 and 1. Every operation here is exact."""
    for column in range(digits.shape[1]):
        if fraction == 0:
            break
        fraction *= _BASE
        digit = int(fraction)
        digits[row, column] += digit
        fraction -= digit


@inline
def _rounding_error(value: float, square: float) -> float:
    """What `value * value` lost when it was rounded to `square`."""
    spread = value * _SPLITTER
    upper = spread - (spread - value)
    lower = value - upper
    return ((upper * upper - square) + 2 * upper * lower) + lower * lower
