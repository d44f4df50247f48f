"""Commands on whole slides: their time and memory, beside other libraries where there are any."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import eval_nuclei
import numpy as np
import tifffile
from mosaic import write_mosaic
from PIL import Image
from skimage.restoration import denoise_nl_means
from timing import best_seconds

import tilegraph as tg
from benchmarks.setting import SMALL_SIDE, Bench, row
from tilegraph.io.formats.open import open_source
from tilegraph.region import Region

_CORES = 2


def segment(bench: Bench) -> None:
    """Beside a scikit-image pipeline that is granted perfect scaling, and beside decoding alone."""
    bench.ours.run("segment", bench.mosaic(SMALL_SIDE))  # compiles
    baseline = 1 / best_seconds(lambda: eval_nuclei.baseline(bench.sample, 0.5), 2)
    for side in sorted({bench.medium_side, bench.side}):
        path = bench.mosaic(side)
        megapixels = side**2 / 1e6
        decoding = _decoding_seconds(path)
        run = bench.ours.run("segment", path, "--workers", _CORES)
        rate = megapixels / run.seconds / _CORES
        row(
            f"`segment`, {side} x {side}",
            f"{run}, {1e3 * run.seconds / megapixels:.0f} ns a pixel; "
            f"{rate / baseline:.1f} times the baseline ({baseline:.2f} Mpx/s a core); "
            f"{run.seconds / decoding:.0f} times as long as decoding",
        )


def _decoding_seconds(path: Path) -> float:
    full = open_source(path).levels[0]
    pieces = Region.of(full.shape).pieces((1, 1024, 1024))
    with ThreadPoolExecutor(_CORES) as threads:
        return best_seconds(lambda: sum(threads.map(lambda at: full.read(at).size, pieces)), 1)


def glass(bench: Bench) -> None:
    filled = bench.medium_side
    run = bench.ours.run("segment", bench.mosaic(100_000, filled), "--memory", "4GB")
    row(f"`segment`, 100000 x 100000, glass but for {filled} x {filled}", str(run))


def millions(bench: Bench) -> None:
    """A synthetic slide of dots 10 um apart."""
    y, x = np.indices((640, 640)) % 10 - 4.5
    dots = np.where(np.hypot(y, x)[..., None] < 3, (70, 40, 130), (225, 150, 195))
    small = bench.folder / "dots.tif"
    tifffile.imwrite(small, np.uint8(dots), resolution=(1e4, 1e4), resolutionunit="centimeter")
    side = bench.side // 640 * 640
    write_mosaic(small, path := bench.folder / f"dots-{side}.tif", side)
    run = bench.ours.run("segment", path)
    row(f"`segment`, {run.summary['nuclei']:,} synthetic nuclei", str(run))


def denoise(bench: Bench) -> None:
    """Beside dask's `map_overlap` with scikit-image, which gets a part and writes nothing."""
    bench.ours.run("denoise", bench.mosaic(SMALL_SIDE))  # compiles
    run = bench.ours.run("denoise", bench.mosaic(bench.side), "--workers", _CORES)
    part = tg.open(bench.mosaic(bench.medium_side)).array()[:, :2048, :2048]
    tiles = dask.array.moveaxis(part, 0, -1).rechunk((1024, 1024, 3))
    means = {"patch_size": 3, "patch_distance": 5, "h": 0.03, "channel_axis": -1}
    overlapped = tiles.map_overlap(
        denoise_nl_means, (7, 7, 0), "reflect", dtype=float, meta=np.empty((0, 0, 0)), **means
    )
    peer = 2048**2 / 1e6 / best_seconds(lambda: overlapped.compute(num_workers=_CORES), 1)
    row(
        f"`denoise`, {bench.side} x {bench.side}, file to zarr",
        f"{run}: {bench.side**2 / 1e6 / run.seconds:.2f} Mpx/s; dask with scikit-image {peer:.2f}",
    )


def regions(bench: Bench) -> None:
    """`regions`, and `propagate` from a stroke on the glass and one on the tissue."""
    shrunk = max(bench.side // 2048, 2)
    seeds = np.zeros((bench.side // shrunk,) * 2, np.uint8)
    seeds[200 // shrunk, : 500 // shrunk] = 1
    seeds[2500 // shrunk, 1000 // shrunk : 1300 // shrunk] = 2
    Image.fromarray(seeds).save(file := bench.folder / "seeds.png")
    for command, options in (("regions", ()), ("propagate", ("--seeds", file))):
        run = bench.ours.run(command, bench.mosaic(bench.side), "--memory", "4GB", *options)
        row(f"`{command}`, {bench.side} x {bench.side}", str(run))


PARTS = [segment, glass, millions, denoise, regions]
