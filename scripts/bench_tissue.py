"""Processor time of the tissue stage on a mosaic of a slide, held in memory with its pyramid.

Usage: python scripts/bench_tissue.py DATA [SIDE]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from tifffile import imread

from tilegraph.engine import Engine
from tilegraph.engine.pool import InlinePool
from tilegraph.engine.sweep import Runner
from tilegraph.io.image import Image, Meta
from tilegraph.io.raster import ArrayRaster
from tilegraph.io.views import Constant
from tilegraph.steps.context import Context
from tilegraph.steps.tissue import TissueParams, tissue


def mosaic(slide: Picture.Image, side: int) -> Image:
    """Mirrored copies at 2 and 8 um/px. The stage does not read the full resolution."""
    levels = []
    for factor in (4, 16):
        planes = np.asarray(slide.reduce(factor)).transpose(2, 0, 1)[:, None]
        margins = [(0, 0), (0, 0), *((0, side // factor - n) for n in planes.shape[2:])]
        levels.append(ArrayRaster(np.pad(planes, margins, "symmetric")))
    meta = Meta(side, side, np.dtype(np.uint8), 3, mpp=(0.5, 0.5))
    return Image(meta, (Constant(meta.shape, 255, np.uint8, 3), *levels))


def main(data: Path, side: int) -> None:
    slide = Picture.fromarray(imread(data / "slides/CMU-1-Small-Region.svs")[:2960, :2208])
    for size in (4096, side):  # the first run loads the kernels
        with tempfile.TemporaryDirectory() as folder:
            engine = Engine(Runner(InlinePool(), Path(folder)), (1, 2048, 2048))
            context = Context(engine, mosaic(slide, size))
            start = time.process_time()
            tissue(context, TissueParams())
            seconds = time.process_time() - start
    print(f"{side} x {side}: {seconds:.1f} core-s, {context.summary['tissue_fraction']:.1%} tissue")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 32768)
