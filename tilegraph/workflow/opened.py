"""An input as Python users see it: its description, and its pixels in the axes that it has."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tilegraph.engine.ingest import read_into_memory
from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import as_path, is_path
from tilegraph.region import Region
from tilegraph.workflow.options import Options

if TYPE_CHECKING:
    import dask.array

_CHUNK = 2048


class OpenImage:
    """Axes are in the order t, c, z, y, x. Index it, or pass it to `numpy.asarray`, for pixels.

    Pixels are read when asked for: by region where the format allows, else all at once.
    """

    def __init__(
        self, source: Any, axes: str | None = None, scene: str | int | None = None
    ) -> None:
        if isinstance(source, OpenImage):
            source, axes, scene = source._opened_as(axes, scene)
        self._source = open_source(source, axes=axes, scene=scene)
        self._given = as_path(source) if is_path(source) else source  # a later chdir is no matter
        self._axes = axes
        self._scene = scene

    def _opened_as(self, axes: str | None, scene: str | int | None) -> tuple[Any, Any, Any]:
        """The input, its axes and its scene, with those that are given here in place of its own."""
        axes = self._axes if axes in (None, self.axes) else axes
        return self._given, axes, self._scene if scene is None else scene

    @property
    def scenes(self) -> list[str]:
        """The names of the images that the file holds, of which this is one."""
        return list(self._source.scenes.names)

    @property
    def channel_names(self) -> list[str]:
        """Empty if the file names none."""
        return list(self._source.meta.channel_names)

    @property
    def axes(self) -> str:
        """Those of t, c, z, y and x that it has, as in "cyx"."""
        return self._source.meta.axes

    @property
    def shape(self) -> tuple[int, ...]:
        """Its length along each of those axes."""
        return tuple(self._source.meta.sizes.values())

    @property
    def dtype(self) -> np.dtype:
        """The type of its pixels."""
        return self._source.meta.dtype

    @property
    def levels(self) -> list[tuple[int, ...]]:
        """The shape of each level in the file, from full resolution down."""
        return [(*self.shape[:-2], *r.shape[1:]) for r in self._source.levels] or [self.shape]

    @property
    def mpp(self) -> float | None:
        """Micrometres per pixel along x; None if the file does not say."""
        return self._source.meta.mpp[1] if self._source.meta.mpp else None

    def array(self, level: int = 0) -> dask.array.Array:
        """One level as a dask array."""
        import dask.array

        if not 0 <= level < len(self.levels):
            raise InputError(f"{self._source.name}: has levels 0 to {len(self.levels) - 1}")
        raster = self._rasters[level]
        meta = replace(self._source.meta, height=raster.shape[1], width=raster.shape[2])
        planes = max(1, _CHUNK**2 // (meta.height * meta.width))
        chunks = {"t": 1 if meta.slices > 1 else planes, "c": -1, "z": planes}
        return dask.array.from_array(
            _Sliceable(raster, meta),
            tuple(chunks.get(axis, _CHUNK) for axis in meta.axes),
            name=f"tilegraph-{self._source.fingerprint}-{meta.axes}-{level}",
            fancy=False,
            meta=np.empty((0,) * len(meta.axes), meta.dtype),
        )

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.array()[key].compute(scheduler="threads")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"<{self._source.name}: {self.axes} {self.shape} {self.dtype}>"

    @cached_property
    def _rasters(self) -> tuple[Raster, ...]:
        return self._source.levels or (read_into_memory(self._source),)


def behind(image: OpenImage, options: Options) -> tuple[Any, Options]:
    """The input that an image was opened from, and the options with which a run opens it alike."""
    source, axes, scene = image._opened_as(options.axes, options.scene)
    changes = {"axes": axes, "scene": None if scene is None else str(scene)}
    return source, options.model_copy(update=changes)


class _Sliceable:
    """A raster behind the part of numpy's interface that dask uses."""

    def __init__(self, raster: Raster, meta: Meta) -> None:
        self._raster, self._meta = raster, meta
        self.shape, self.ndim, self.dtype = tuple(meta.sizes.values()), len(meta.axes), meta.dtype

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        keys = dict(zip(self._meta.axes, key, strict=False))
        t, c, z, y, x = (
            np.arange(self._meta.sizes.get(axis, 1))[keys.get(axis, slice(None))]
            for axis in "tczyx"
        )
        present = zip("tczyx", (t, c, z, y, x), strict=True)
        shape = [picked.size for axis, picked in present if axis in self._meta.axes and picked.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        planes = np.add.outer(t * self._meta.slices, z).ravel()
        wanted = [np.atleast_1d(picked) for picked in (planes, y, x)]
        (d0, d1), (y0, y1), (x0, x1) = ((int(w.min()), int(w.max()) + 1) for w in wanted)
        block = self._raster.read(Region((d0, y0, x0), (d1, y1, x1)))
        for axis, picked in enumerate([np.atleast_1d(c), *(w - w.min() for w in wanted)]):
            if not np.array_equal(picked, np.arange(block.shape[axis])):
                block = block.take(picked, axis)
        return block.reshape(c.size, t.size, z.size, y.size, x.size).swapaxes(0, 1).reshape(shape)
