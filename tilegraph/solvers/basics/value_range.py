"""The range of an image's values, whatever a few wild ones may be.

A quantile cannot tell three hot pixels from three small bright objects, but their neighbours can:
an object is at least three pixels that touch. So the range reaches as far as such groups do, and a
lone pixel far outside it is wild. So is a fill value such as -9999, however much of it there is.
"""

from dataclasses import dataclass

import numpy as np

NO_DATA = 1e30  # from here on a value is a mark for no data, as NaN and infinity are

_TAIL = 0.02  # the share of pixels at each end whose neighbours are looked at
_GLANCE = 50_000  # pixels that give a first idea of the range
_MARGIN = 2  # widths of the range; even the peak of the sharpest real spot stays within it
_FILL_GAP = 10  # widths of the range between it and a fill value that is not a customary one
_CUSTOMARY_GAP = 0.25  # the same for a customary one
_CUSTOMARY_FILLS = frozenset(
    {sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(4, 8)}
    | {-999.0, -32767.0, -32768.0, -(2.0**31), 1 - 2.0**31}
)
_SATURATED = frozenset(2.0**bits - 1 for bits in (10, 12, 14, 16, 32))
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_TRIPLES = 28  # ways to choose two of a pixel's eight neighbours


@dataclass(frozen=True)
class ValueRange:
    """The least and greatest of a channel's values that are not wild, in the file's units."""

    low: float
    high: float
    fills: tuple[float, ...] = ()  # values that stand for no data
    stuck: tuple[float, ...] = ()  # the sample's extremes, if they are wild

    def holds(self, values: np.ndarray) -> np.ndarray:
        """True for values within the range; never for NaN."""
        return (values >= self.low) & (values <= self.high)

    @property
    def fences(self) -> tuple[float, float]:
        """Outside these a lone pixel is wild, whether or not the sample held it."""
        return _fences(self.low, self.high)


def value_range(sample: np.ndarray) -> ValueRange:
    """The range of one channel, from a plane `(y, x)` or windows of it `(..., y, x)`.

    Neighbours in the sample must be neighbours in the image. Without wild values this is the
    sample's least and greatest value; without any known value it is 0 to 0.

    >>> plane = 100 + np.arange(400).reshape(20, 20) % 7
    >>> plane[5:7, 5:7] = 900  # a small object
    >>> plane[12, 12] = 65535  # a hot pixel
    >>> plane[17:] = -9999
    >>> value_range(plane)
    ValueRange(low=100.0, high=900.0, fills=(-9999.0,), stuck=(65535.0,))
    """
    planes = np.atleast_2d(sample)
    if plain := _plain_range(planes):
        return plain
    planes = planes.reshape(-1, *planes.shape[-2:]).astype(np.result_type(planes, np.float32))
    planes[~(abs(planes) < NO_DATA)] = np.nan
    if np.isnan(planes).all():
        return ValueRange(0.0, 0.0)
    fills = _take_out_fills(planes)
    least, greatest = float(np.nanmin(planes)), float(np.nanmax(planes))
    values = planes[~np.isnan(planes)]
    inner_low, inner_high = np.quantile(values, (_TAIL, 1 - _TAIL), method="nearest").tolist()
    lower, upper = _fences(inner_low, inner_high)
    if least < lower or greatest > upper or inner_low == inner_high:
        grouped = _without_saturated_specks(planes, greatest)
        lower, upper = _fences(-_reach(-planes, -inner_low), _reach(grouped, inner_high))
    usual = values[(values >= lower) & (values <= upper)]
    low, high = float(usual.min()), float(usual.max())
    stuck = tuple(value for value in (least, greatest) if not low <= value <= high)
    return ValueRange(low, high, fills, stuck)


def mend_lone_pixels(planes: np.ndarray, usual: ValueRange) -> None:
    """In `(depth, y, x)`, give each wild pixel the median of its usual neighbours.

    A pixel is judged by its eight neighbours, so a block needs a halo of 1.
    """
    lower, upper = usual.fences
    suspect = (planes < lower) | (planes > upper)
    for value in usual.stuck:
        suspect |= planes == value
    if not suspect.any():
        return
    values = planes[suspect]
    around = _neighbours(planes, suspect)
    alike = np.where(values > usual.high, around > usual.high, around < usual.low)
    wild = (alike.sum(0) < 2) | np.isin(values, usual.stuck)
    ordinary = usual.holds(around)
    ordered = np.sort(np.where(ordinary, around, np.inf), axis=0)
    median = np.take_along_axis(ordered, ordinary.sum(0, keepdims=True) // 2, 0)[0]
    mended = np.where(ordinary.any(0), median, np.clip(values, usual.low, usual.high))
    planes[suspect] = np.where(wild, mended, values)


def _plain_range(planes: np.ndarray) -> ValueRange | None:
    """The extremes, if a glance shows that neither is wild. That is so for most images."""
    if not planes.size:
        return None
    least, greatest = float(planes.min()), float(planes.max())
    if not all(abs(value) < NO_DATA and not _may_be_fill(value) for value in (least, greatest)):
        return None
    glance = planes.ravel()[:: planes.size // _GLANCE | 1].astype(np.float64)
    lower, upper = _fences(*np.quantile(glance, (_TAIL, 1 - _TAIL), method="nearest").tolist())
    # Fences at infinity mean that the glance saw one value alone, and the rest may hold more.
    return ValueRange(least, greatest) if -np.inf < lower <= least and greatest <= upper else None


def _may_be_fill(value: float) -> bool:
    return value in _CUSTOMARY_FILLS or not -99 < value < 2**32


def _fences(low: float, high: float) -> tuple[float, float]:
    """A range of no width gives no scale to judge by, so nothing lies outside its fences."""
    margin = _MARGIN * (high - low) or np.inf
    return low - margin, high + margin


def _take_out_fills(planes: np.ndarray) -> tuple[float, ...]:
    """Turn fill values into NaN, and return them: extremes that stand well apart from the rest.

    A saturated object or a black ground stands apart too, so a fill value must also be one that
    no camera gives.
    """
    fills = []
    for extreme in (np.nanmin, np.nanmax, np.nanmin):  # -9999 may come with -32768
        value = float(extreme(planes))
        if not _may_be_fill(value):
            continue
        rest = planes[(planes != value) & ~np.isnan(planes)]
        apart = _stands_apart(
            value, rest, _CUSTOMARY_GAP if value in _CUSTOMARY_FILLS else _FILL_GAP
        )
        if apart and (value < 0 or _is_no_object(planes, value)):
            planes[planes == value] = np.nan
            fills.append(value)
    return tuple(fills)


def _stands_apart(value: float, rest: np.ndarray, widths: float) -> bool:
    """Whether a value lies so many widths from the rest, and is not merely the end of a tail."""
    if not rest.size:
        return False
    low, middle, high = np.quantile(rest, (0.001, 0.5, 0.999), method="nearest").tolist()
    near = low if value < middle else high
    width = 2 * abs(middle - near) or high - low  # the far half may hold hot pixels
    gap = abs(near - value)
    return 0 < widths * width < gap and np.abs(rest - value).min() > gap / 100


def _is_no_object(planes: np.ndarray, value: float) -> bool:
    """A high fill value is told from bright objects of that value by the picture beside it."""
    return value >= 2**32 or _shows_something(np.where(planes == value, np.nan, planes))


def _shows_something(planes: np.ndarray) -> bool:
    """Whether neighbours are far more alike than in noise, whose steps have twice its variance."""
    steps = np.diff(planes.astype(np.float64))
    steps = steps[~np.isnan(steps)]
    return bool(steps.size and np.mean(steps**2) < np.nanvar(planes, dtype=np.float64))


def _without_saturated_specks(planes: np.ndarray, greatest: float) -> np.ndarray:
    """A stuck column or a cluster of stuck pixels is no object, in an image that shows others."""
    if greatest not in _SATURATED:
        return planes
    saturated = planes == greatest
    if saturated.mean() > _TAIL or (_neighbours(planes, saturated) == greatest).all(0).any():
        return planes
    rest = np.where(saturated, np.nan, planes)
    return rest if _shows_something(rest) else planes


def _reach(planes: np.ndarray, start: float) -> float:
    """The greatest value from `start` up that a pixel and two of its neighbours attain."""
    tail = planes > start
    values = planes[tail]
    around = np.nan_to_num(_neighbours(planes, tail), nan=-np.inf)
    shared = np.minimum(values, np.sort(around, axis=0)[-2])
    levels = -np.sort(-shared[shared > start])
    # Where hot pixels are many, three touch by chance. Groups must be far commoner than that,
    # and once chance is not negligible, more than the three pixels of one such group.
    above = len(values) - np.searchsorted(np.sort(values), levels)
    by_chance = _TRIPLES * above * (above / np.count_nonzero(~np.isnan(planes))) ** 2
    groups = np.arange(1, len(levels) + 1)
    real = levels[groups > 10 * by_chance + 3 * (by_chance > 0.001)]
    return float(real[0]) if real.size else start


def _neighbours(planes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The eight values around each chosen pixel, as (8, n); NaN off the plane."""
    depth, y, x = np.nonzero(chosen)
    y = y + _AROUND[:, :1]
    x = x + _AROUND[:, 1:]
    height, width = planes.shape[1:]
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return np.where(inside, planes[depth, y.clip(0, height - 1), x.clip(0, width - 1)], np.nan)
