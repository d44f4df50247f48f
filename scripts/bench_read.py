"""Megapixels a second decoded from real slides on one core, beside OpenSlide and tifffile.

    python scripts/bench_read.py DATA

Each reader opens the slide anew and returns the same regions, with a halo, as numpy arrays.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import openslide
import tifffile
import zarr

from tilegraph.io.formats.open import open_source
from tilegraph.region import Region

SLIDES = {"CMU-1-Small-Region.svs": 2048, "test3-DAPI.ndpi": 2048, "1065626.svs": 1024}
HALO, REPEATS = (0, 16, 16), 3


def ours(path, regions):
    level = open_source(path).levels[0]
    return [level.read(region)[:, 0].transpose(1, 2, 0) for region in regions]


def by_openslide(path, regions):
    with openslide.OpenSlide(path) as slide:
        boxes = [(region.start[:0:-1], 0, region.shape[:0:-1]) for region in regions]
        return [np.asarray(slide.read_region(*box))[..., :3] for box in boxes]


def by_tifffile(path, regions):
    with tifffile.imread(path, aszarr=True, level=0, maxworkers=1) as store:
        array = zarr.open_array(store, mode="r")
        return [array[region.slices[1:]] for region in regions]


def timed(reader, path, regions):
    """On a fresh copy, so that nothing decoded earlier is reused."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder, path.name))
        started = time.process_time()  # of all threads, should a reader use more than one
        found = reader(copy, regions)
        return time.process_time() - started, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data / "slides"
    for name, side in SLIDES.items():
        whole = Region.of(open_source(folder / name).meta.shape)
        regions = [piece.grown(HALO) & whole for piece in whole.pieces((1, side, side))][:4]
        rates, expected = [], ours(folder / name, regions)
        for reader in ours, by_openslide, by_tifffile:
            runs = [timed(reader, folder / name, regions) for _ in range(REPEATS)]
            seconds, found = min(runs, key=lambda run: run[0])
            gap = max(
                np.abs(a.astype("i2") - b).max() for a, b in zip(found, expected, strict=True)
            )
            rate = sum(region.size for region in regions) / seconds / 1e6
            rates.append(f"{reader.__name__.removeprefix('by_')} {rate:.1f} (differs by {gap})")
        print(f"{name}: {', '.join(rates)}")


if __name__ == "__main__":
    main()
