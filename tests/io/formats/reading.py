"""What the tests of readers and writers share."""

import numpy as np
import openslide
import tifffile
from skimage import data

from tilegraph.io.formats.open import open_source
from tilegraph.region import Region

TISSUE = data.immunohistochemistry()


def noise(shape, dtype="u1", top=None):
    dtype, rng = np.dtype(dtype), np.random.default_rng(0)
    if dtype.kind == "f":
        return rng.normal(size=shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, top or limits.max, shape, dtype.char, True).astype(dtype)


def planes(picture):
    """From (y, x) or (y, x, c) to (c, 1, y, x)."""
    return np.atleast_3d(picture).transpose(2, 0, 1)[:, None]


def pixels(source, level=0, **options):
    """All of an input, having checked that the way it is cut up makes no difference."""
    source = source if hasattr(source, "reader") else open_source(source, **options)
    meta = source.meta
    if source.levels:
        raster = source.levels[level]
        assert level or raster.shape == meta.shape
        whole = raster.read_all()
        step = (2, *(max(n // 3 - 1, 1) for n in raster.shape[1:]))
        for piece in Region.of(raster.shape).pieces(step):
            part = raster.read(piece)
            assert part.flags.c_contiguous and part.flags.writeable
            np.testing.assert_array_equal(part, whole[:, *piece.slices])
    else:
        bands, rows = list(source.stream()), 0
        for region, block in bands:
            assert region.start == (*divmod(rows, meta.height), 0)
            assert block.shape == (meta.channels, 1, region.shape[1], meta.width)
            assert block.flags.c_contiguous
            rows += region.shape[1]
        whole = np.concatenate([block for _, block in bands], 2).reshape(-1, *meta.shape)
    assert (len(whole), whole.dtype) == (meta.channels, meta.dtype) and whole.dtype.isnative
    return whole


def by_openslide(path, level=0):
    with openslide.OpenSlide(path) as slide:
        return planes(np.asarray(slide.read_region((0, 0), level, slide.level_dimensions[level])))


def gap(a, b):
    assert a.shape == b.shape
    return np.abs(a.astype(float) - b).max()


def retag(path, page=0, **values):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in values.items():
            tiff.pages[page].tags[name].overwrite(value)


def tile_span(path, index):
    with tifffile.TiffFile(path) as tiff:
        return tiff.pages[0].dataoffsets[index], tiff.pages[0].databytecounts[index]


def overwrite(path, at, content):
    with open(path, "r+b") as file:
        file.seek(at)
        file.write(content)
