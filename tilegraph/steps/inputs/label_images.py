"""The description of a label image: its dtype, and its classes' names and colours."""

import colorsys
from collections.abc import Iterable, Mapping

import numpy as np

from tilegraph.io.image import LabelClass, Meta


def label_meta(
    like: Meta, classes: Mapping[int, LabelClass], dtype: np.typing.DTypeLike | None = None
) -> Meta:
    """Labels on the grid of `like`, by default in the smallest dtype that holds the classes."""
    return plane_meta(like, dtype or np.min_scalar_type(max(classes, default=2**32 - 1)), classes)


def plane_meta(
    like: Meta, dtype: np.typing.DTypeLike, classes: Mapping[int, LabelClass] | None = None
) -> Meta:
    """One channel of new values on the grid of `like`."""
    return Meta(
        like.height,
        like.width,
        np.dtype(dtype),
        frames=like.frames,
        slices=like.slices,
        mpp=like.mpp,
        slice_um=like.slice_um,
        fps=like.fps,
        video=like.video,
        classes=classes,
        place=like.place,
    )


def numbered_classes(values: Iterable[int]) -> dict[int, LabelClass]:
    """Unnamed classes, in hues that lie far apart."""
    return {value: LabelClass(f"class {value}", distinct_color(value)) for value in values}


def distinct_color(value: int) -> tuple[int, int, int]:
    red, green, blue = colorsys.hsv_to_rgb(value * 0.618034 % 1, 0.7, 0.95)
    return round(255 * red), round(255 * green), round(255 * blue)
