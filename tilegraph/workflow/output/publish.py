"""Write a run's images in their final formats, each with its pyramid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tilegraph.engine import Coarser, Engine, Out, Pyramid, Stored, Tile
from tilegraph.io.formats.writers import check_writable, write_file
from tilegraph.io.formats.zarr.ngff import level_count, write_group
from tilegraph.io.formats.zarr.tile_array import TileArray
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import halved_shape
from tilegraph.workflow.output.destination import Destination
from tilegraph.workflow.output.layouts import MAIN, is_zarr
from tilegraph.workflow.output.windows import Window, display_windows


class Publisher:
    """The `Outputs` that steps see. A zarr image opens only once it is described."""

    def __init__(self, destination: Destination, ngff: Literal["0.4", "0.5"], cores: int) -> None:
        self.destination = destination
        self._ngff = ngff
        self._cores = cores
        self._images: dict[str, Image] = {}
        self._windows: dict[str, list[Window] | None] = {}

    @property
    def provenance(self) -> dict[str, Any]:
        return self.destination.provenance

    def earlier(self, name: str) -> Path | None:
        return self.destination.earlier(name)

    def file(self, name: str) -> Path:
        return self.destination.claim(name)

    def place(self, name: str, meta: Meta) -> Out:
        final = self.destination.layout.locate(name)
        if is_zarr(final):
            first, *outs = (self._level(name, meta, n) for n in range(level_count(meta)))
            return replace(first, pyramid=Coarser(tuple(outs), labels=meta.classes is not None))
        check_writable(final, meta)
        return Out(meta.dtype, meta.channels)

    def save(self, engine: Engine, name: str, image: Image, half: Raster | None = None) -> Image:
        engine = engine.scoped(f"write-{name}" if name else "write")
        meta = image.meta
        first = self.place(name, meta)
        if first.pyramid is None:
            path = self.file(name)
            pyramid = Pyramid(engine, Image(meta, image.levels[:1]))
            count = level_count(meta) if path.suffix.lower() in (".tif", ".tiff") else 1
            image = Image(meta, tuple(map(pyramid.level, range(count))))
            write_file(path, image, self.destination.provenance, cores=self._cores)
            return image
        finest = image.levels[0]
        if not isinstance(finest, Stored) or finest.out != first:
            out = replace(first, pyramid=replace(first.pyramid, half=half))
            finest = engine.map("levels", _same, [finest], out, where=finest.touches)
        self._images[name] = Image(meta, (finest, *finest.coarser))
        self._windows[name] = display_windows(self._images[name])
        return self._images[name]

    def describe_images(self, record: Mapping[str, Any]) -> None:
        """Stage the metadata of each zarr image. That of the output itself holds the record."""
        for name, image in self._images.items():
            path = self.destination.staged(name)
            for number, level in enumerate(image.levels):
                assert isinstance(level, Stored) and isinstance(level.array, TileArray)
                level.array.commit(path / str(number))
            about = record if name == MAIN else self.destination.provenance
            windows = self._windows.get(name)
            write_group(path, image.meta, len(image.levels), self._ngff, about, windows=windows)

    def _level(self, name: str, meta: Meta, level: int) -> Out:
        shape = halved_shape(meta.shape, level)
        sizes = replace(meta, height=shape[1], width=shape[2]).sizes
        return Out(meta.dtype, meta.channels, self.file(name) / str(level), sizes, self._ngff)


def _same(tile: Tile, block: np.ndarray) -> np.ndarray:
    return block
