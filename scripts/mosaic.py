"""A JPEG pyramid of any size, streamed from mirrored copies of one slide.

Usage: mosaic.py SLIDE OUT SIDE [FILLED]. Only the top left FILLED pixels hold copies; the rest is glass.
"""

import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

import tilegraph as tg

TILE = 256


def write_mosaic(slide: Path, out: Path, side: int, filled: int | None = None) -> None:
    opened = tg.open(slide)
    pixels = np.moveaxis(np.asarray(opened), 0, -1)
    glass = np.quantile(pixels[::16, ::16], 0.9, (0, 1)).astype(np.uint8)
    with tifffile.TiffWriter(out, bigtiff=True) as tiff:
        for factor in (1, 4, 16, 64):
            height, width = (n // 64 * 64 // factor for n in pixels.shape[:2])
            small = pixels[: height * factor, : width * factor].reshape(
                height, factor, width, factor, 3
            )
            tiff.write(
                _tiles(
                    np.uint8(small.mean((1, 3)) + 0.5),
                    side // factor,
                    (filled or side) // factor,
                    glass,
                ),
                shape=(side // factor, side // factor, 3),
                dtype=np.uint8,
                tile=(TILE, TILE),
                compression="jpeg",
                photometric="ycbcr",
                subfiletype=int(factor > 1),
                resolution=(1e4 / (opened.mpp or 0.5) / factor,) * 2,
                resolutionunit="centimeter",
                metadata=None,
            )


def _tiles(source: np.ndarray, side: int, filled: int, glass: np.ndarray) -> Iterator[bytes]:
    def mirrored(start: int, size: int) -> np.ndarray:
        at = np.arange(start, start + TILE) % (2 * size)
        return np.minimum(at, 2 * size - 1 - at)

    @lru_cache(20_000)
    def encoded(y: int, x: int, rows: int, columns: int) -> bytes:
        tile = source[mirrored(y, source.shape[0])][:, mirrored(x, source.shape[1])]
        tile[rows:] = tile[:, columns:] = glass
        return imagecodecs.jpeg8_encode(np.ascontiguousarray(tile), 80, subsampling="420")

    for y in range(0, side, TILE):
        for x in range(0, side, TILE):
            shown = min(filled - y, TILE), min(filled - x, TILE)
            place = y % (2 * source.shape[0]), x % (2 * source.shape[1])
            yield encoded(*place, *shown) if min(shown) > 0 else encoded(0, 0, 0, 0)


if __name__ == "__main__":
    write_mosaic(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
