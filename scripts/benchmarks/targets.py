"""The speed targets. Each is a ratio to release 0.1.0 or to another library, in the same run."""

import math
from functools import cache
from pathlib import Path

import bench_local
import eval_denoise
import numpy as np

from benchmarks.commands import Measured, Version, quickest
from benchmarks.setting import SMALL_SIDE, Bench, row

HEADINGS = "Work", "Ratio", "Target", "This version", "Its peer"
_TINY_SIDE = 512  # pixels; every stage of `segment` runs, on next to nothing
_REPEATS = 3  # of a run of a few seconds, of which the quickest counts
_WHITE_NOISE = "--sigma", 10, "--iterations", 1
_TIME_COLLABORATIVE = """
import json, sys, timeit, numpy, tilegraph
noisy = numpy.load(sys.argv[1])
call = lambda: tilegraph.denoise(noisy, 25, channel_axis=-1, method="collaborative")
print(json.dumps({"seconds": min(timeit.repeat(call, number=1, repeat=3))}))
"""


@cache
def _once_compiled(
    version: Version, command: str, small: Path, source: Path, *options: object
) -> Measured:
    """Time a command after a run on `small` has compiled it. Rows share equal runs."""
    out = "out.mp4" if source.suffix == ".mp4" else ""
    version.run(command, small, *options, out=out)
    return version.run(command, source, *options, out=out)


def _segment(bench: Bench, version: Version, side: int, *options: object) -> Measured:
    return _once_compiled(
        version, "segment", bench.mosaic(SMALL_SIDE), bench.mosaic(side), *options
    )


def _speed_row(work: str, target: str, ours: Measured, release: Measured) -> None:
    ratio = f"{release.seconds / ours.seconds:.2f} times the speed"
    row(work, ratio, target, str(ours), f"0.1.0: {release}")


def _finder_row(bench: Bench, finder: str, target: str) -> None:
    release = _segment(bench, bench.release, bench.side, "--workers", 2)
    ours = _segment(bench, bench.ours, bench.side, "--workers", 2, "--finder", finder)
    _speed_row(f"`segment --finder {finder}`, {bench.side} x {bench.side}", target, ours, release)


def network(bench: Bench) -> None:
    _finder_row(bench, "network", "1, in under 1 GB")


def graph(bench: Bench) -> None:
    _finder_row(bench, "graph", "1.7")


def fixed_cost(bench: Bench) -> None:
    """Measured in two ways, since fitting the stains and the report grow a little at first.

    One is the whole time for a tiny slide. The other is the time for no pixels, on the line
    through the small and the medium mosaic.
    """
    tiny = bench.small_slide(_TINY_SIDE)
    small = bench.mosaic(SMALL_SIDE)
    medium_side = max(bench.medium_side, 2 * SMALL_SIDE)
    medium = bench.mosaic(medium_side)

    def seconds(version: Version, source: Path, repeats: int = _REPEATS) -> float:
        return quickest([version.run("segment", source) for _ in range(repeats)]).seconds

    def on_tiny_slide(version: Version) -> float:
        return seconds(version, tiny)

    def intercept(version: Version) -> float:
        first = seconds(version, small)
        per_pixel = (seconds(version, medium, 1) - first) / (medium_side**2 - SMALL_SIDE**2)
        return first - per_pixel * SMALL_SIDE**2

    for how, measure in (
        (f"a slide of {_TINY_SIDE} x {_TINY_SIDE}", on_tiny_slide),
        (f"extrapolated from {SMALL_SIDE} and {medium_side} a side", intercept),
    ):
        release, ours = measure(bench.release), measure(bench.ours)
        ratio = f"{ours / release:.2f} of the time"
        work = f"The fixed cost of `segment`: {how}"
        row(work, ratio, "1.5 s", f"{ours:.2f} s", f"0.1.0: {release:.2f} s")


def two_workers(bench: Bench) -> None:
    for finder in ("network", "graph"):
        one = _segment(bench, bench.ours, bench.side, "--workers", 1, "--finder", finder)
        two = _segment(bench, bench.ours, bench.side, "--workers", 2, "--finder", finder)
        work = f"`segment --finder {finder}` on two workers, {bench.side} x {bench.side}"
        row(work, f"{one.seconds / two.seconds:.2f} times one", "1.85", str(two), f"One: {one}")


def white_noise(bench: Bench) -> None:
    side = bench.medium_side
    inputs = bench.mosaic(SMALL_SIDE), bench.mosaic(side)
    release = _once_compiled(bench.release, "denoise", *inputs, *_WHITE_NOISE)
    ours = _once_compiled(bench.ours, "denoise", *inputs, *_WHITE_NOISE)
    _speed_row(f"`denoise --sigma 10 --iterations 1`, {side} x {side}", "1", ours, release)


def collaborative(bench: Bench) -> None:
    noise = np.random.default_rng(0).normal(0, 25, bench.sample.shape)
    file = bench.folder / "noisy.npy"
    np.save(file, eval_denoise.as_bytes(bench.sample + noise))
    megapixels = math.prod(bench.sample.shape[:2]) / 1e6
    release, ours = (
        megapixels / version.python("-c", _TIME_COLLABORATIVE, file).summary["seconds"]
        for version in (bench.release, bench.ours)
    )
    work = "`collaborative`, RGB at sigma 25, in memory on one core"
    ratio = f"{ours / release:.2f} times the speed"
    row(work, ratio, "2", f"{ours:.2f} Mpx/s", f"0.1.0: {release:.2f} Mpx/s")


def video(bench: Bench) -> None:
    _video_row(bench, 0, "")


def noisy_video(bench: Bench) -> None:
    """The codec makes the noise correlated, which takes three scales where 0.1.0 had one."""
    _video_row(bench, 10, " with noise")


def _video_row(bench: Bench, sigma: float, kind: str) -> None:
    inputs = bench.clip(6, sigma), bench.clip(bench.frames, sigma)
    release = _once_compiled(bench.release, "denoise", *inputs)
    ours = _once_compiled(bench.ours, "denoise", *inputs)
    _speed_row(f"`denoise`, 720p{kind}, {bench.frames} frames", "2", ours, release)


def _kernel_row(work: str, target: str, unit: str, rates: dict[str, float]) -> None:
    (_, ours), (name, peer) = rates.items()
    ratio = f"{ours / peer:.1f} times the speed"
    row(work, ratio, target, f"{ours:.3g} {unit}", f"{name}: {peer:.3g}")


def nonlocal_kernel(bench: Bench) -> None:
    eval_denoise.cv2.setNumThreads(1)
    rates = eval_denoise.speed(bench.sample)
    _kernel_row("Non-local kernel, RGB, patch 5, window 11, one core", "5", "Mpx/s", rates)


def local_kernel(bench: Bench) -> None:
    rates = bench_local.measure()
    _kernel_row("Local kernel, RGB, p = 1, one core", "10", "million pixel-iterations/s", rates)


def regions_memory(bench: Bench) -> None:
    size = 3  # pixels a side of a superpixel
    inputs = bench.small_slide(_TINY_SIDE), bench.mosaic(bench.medium_side)
    options = "--size", size, "--count", 1000
    release = _once_compiled(bench.release, "regions", *inputs, *options)
    ours = _once_compiled(bench.ours, "regions", *inputs, *options)
    work = f"`regions`, {math.ceil(bench.medium_side / size) ** 2:,} superpixels merged to 1,000"
    ratio = f"{ours.gigabytes / release.gigabytes:.2f} of the memory"
    row(work, ratio, "Under 2.5 GB", str(ours), f"0.1.0: {release}")


PARTS = [
    network,
    graph,
    fixed_cost,
    two_workers,
    white_noise,
    collaborative,
    video,
    noisy_video,
    nonlocal_kernel,
    local_kernel,
    regions_memory,
]
