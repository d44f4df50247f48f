"""Label images: their dtype, their classes' names and colours, and ids stored as floats."""

import colorsys
from collections.abc import Iterable, Mapping

import numpy as np

from tilegraph.engine import Engine, Tile
from tilegraph.errors import InputError
from tilegraph.io.image import LabelClass, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped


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


def integer_ids(engine: Engine, raster: Raster, name: str) -> Raster:
    """The ids in the file `name` as integers. ImageJ stores more than 65,535 of them as floats."""
    if raster.dtype.kind != "f":
        return raster

    def extremes(_: Tile, block: np.ndarray) -> tuple[int, int]:
        whole = (block == np.rint(block)) & (abs(block) < 2.0**63)
        if not whole.all():
            raise InputError(
                f"{name}: labels are whole numbers, but this {block.dtype} image holds "
                f"{block[~whole][0]!s}"
            )
        return int(block.min()), int(block.max())

    def widest(a: tuple[int, int], b: tuple[int, int]) -> tuple[int, int]:
        return min(a[0], b[0]), max(a[1], b[1])

    low, high = engine.reduce("id-range", extremes, [raster], widest) or (0, 0)
    kinds = np.iinfo(np.uint32), np.iinfo(np.int32), np.iinfo(np.int64)
    dtype = next(kind.dtype for kind in kinds if kind.min <= low and high <= kind.max)
    return Mapped(raster, np.asarray, dtype=dtype)
