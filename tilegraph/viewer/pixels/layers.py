"""One image of a view, and where its pixels lie on the view's first image."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tilegraph.io.image import Image, Meta, Source
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Mapped
from tilegraph.region import Region
from tilegraph.viewer.pixels.levels import all_levels
from tilegraph.viewer.pixels.spool import Spooled

_OVERVIEW_PIXELS = 200e6  # the most that are read unasked to show the whole: a second or two


@dataclass(eq=False)
class Layer:
    name: str
    source: Source
    scale: tuple[float, float] = (1.0, 1.0)  # of its pixels along y and x, in the first image's
    meta: Meta = field(init=False)
    levels: list[Raster] = field(init=False)

    def __post_init__(self) -> None:
        self.meta = self.source.meta
        image = Image(self.meta, self.source.levels or (Spooled(self.source),))
        if self.kind != "image" and self.meta.dtype.kind == "f":  # as ImageJ stores many labels
            whole = (Mapped(level, np.nan_to_num, dtype=np.int64) for level in image.levels)
            image = Image(self.meta, tuple(whole))
        self.levels = all_levels(image, labels=self.kind != "image")

    @cached_property
    def kind(self) -> str:
        """An `image`; labels of named `classes`; or labels of numbered `objects`."""
        if self.meta.classes is None:
            return "image"
        # Some programs list every object as a class, all in one colour.
        classes = [of for value, of in self.meta.classes.items() if value]
        told_apart = len({of.color for of in classes}) >= min(len(classes), 2)
        return "classes" if classes and told_apart else "objects"

    @cached_property
    def has_overview(self) -> bool:
        """Whether the whole can be shown quickly, which a large image without a pyramid cannot."""
        _, height, width = self.source.levels[-1].shape if self.source.levels else self.meta.shape
        return height * width <= _OVERVIEW_PIXELS

    def plane(self, frame: int, z: int) -> int:
        """The place along the depth axis. A layer of one plane lies over every plane."""
        frame = min(max(frame, 0), self.meta.frames - 1)
        z = min(max(z, 0), self.meta.slices - 1)
        return frame * self.meta.slices + z

    def read(self, level: int, region: Region, margin: int = 0) -> np.ndarray:
        """One plane as (channel, y, x). A margin repeats the edge where it leaves the image."""
        raster = self.levels[level]
        wanted = region.grown((0, margin, margin))
        inside = wanted & Region.of(raster.shape)
        block = raster.read(inside)[:, 0]
        if inside == wanted:
            return block
        before = np.subtract(inside.start, wanted.start)
        after = np.subtract(wanted.stop, inside.stop)
        return np.pad(block, np.stack([before, after], axis=1), mode="edge")


def scale_onto(base: Meta, meta: Meta) -> tuple[float, float] | None:
    """The size of a pixel of `meta` in pixels of `base`; None if they show different fields."""
    for level in range(16):
        if Region.of(base.shape).coarser(2**level).shape[1:] == meta.shape[1:]:
            return 2.0**level, 2.0**level
    y = base.height / meta.height
    x = base.width / meta.width
    same_proportions = abs(meta.height * x - base.height) <= max(x, 1)
    return (y, x) if same_proportions else None
