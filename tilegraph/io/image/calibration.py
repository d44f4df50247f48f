"""Pixel sizes and frame rates from the ways in which files state them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_MICROMETRES = {
    1e-6: ("pm", "picometer"),
    1e-4: ("å", "angstrom"),
    1e-3: ("nm", "nanometer", "nanometre"),
    1.0: ("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter", "millimetre"),
    1e4: ("cm", "centimeter", "centimetre"),
    25400.0: ("in", "inch", "inche"),
    1e6: ("m", "meter", "metre"),
}
_SECONDS = {
    1e-6: ("us", "µs", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
}
_COARSEST_SCAN = 20.0  # micrometres, or 1270 dpi: coarser ones are set for screens and printers


def micrometres(value: Any, unit: Any) -> float | None:
    """None unless `value` is a positive number and `unit` a length."""
    return _scaled(value, unit, _MICROMETRES)


def per_second(interval: Any, unit: Any) -> float | None:
    seconds = _scaled(interval, unit, _SECONDS)
    return 1 / seconds if seconds else None


def rate_of(seconds: Sequence[float] | np.ndarray) -> float | None:
    """Frames a second, from the time of each frame. The median step passes over a pause."""
    steps = np.diff(np.asarray(seconds, float))
    return per_second(np.median(steps), "s") if steps.size else None


def bits_in_use(bits: int | None, dtype: np.dtype) -> int | None:
    """A stated depth, if it is fewer bits than the dtype holds."""
    return bits if dtype.kind == "u" and bits and 1 < bits < 8 * dtype.itemsize else None


def pixel_size(y: float | None, x: float | None) -> tuple[float, float] | None:
    """Both sizes; where a file gives one, its pixels are square."""
    either = y or x
    return (y or either, x or either) if either else None


def from_density(y: float, x: float, unit: str) -> tuple[float, float] | None:
    """The pixel size from pixels per unit, unless that is a default such as 72 dpi."""
    size = pixel_size(*(micrometres(1 / n, unit) if n else None for n in (y, x)))
    return size if size and max(size) < _COARSEST_SCAN else None


def _scaled(value: Any, unit: Any, table: dict[float, tuple[str, ...]]) -> float | None:
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    word = str(unit).strip().lower()
    for factor, words in table.items():
        if (word in words or word.removesuffix("s") in words) and 0 < number < math.inf:
            return float(f"{number * factor:.12g}")
    return None
