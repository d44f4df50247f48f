"""How time and memory follow the workers, the number of tiles and the length of a video."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from timing import best_seconds

from benchmarks.setting import SMALL_SIDE, Bench, row
from tilegraph.engine import Engine, Out
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import embedded_client
from tilegraph.engine.resume.runner import Runner


def workers(bench: Bench) -> None:
    path = bench.mosaic(bench.side)
    for command in ("segment", "denoise"):
        bench.ours.run(command, bench.mosaic(SMALL_SIDE))  # compiles
        one, threads, processes = (
            bench.ours.run(command, path, "--workers", cores, "--processes", count).seconds
            for cores, count in ((1, 0), (2, 0), (2, 2))
        )
        row(
            f"`{command}`, {bench.side} x {bench.side}, two workers against one",
            f"{one / threads:.2f} as threads, {one / processes:.2f} as processes",
        )


def engine(bench: Bench) -> None:
    """The cost of a tile that has nothing to do, on a dask scheduler."""
    for across in (316, 1000):
        with embedded_client(2, 0) as client, tempfile.TemporaryDirectory(dir=bench.folder) as work:
            held = psutil.Process().memory_info().rss
            started = time.perf_counter()
            passes = Engine(Runner(DaskPool(client, 2), Path(work)), (1, 64, 64))
            passes.map("empty", lambda tile: None, (1, 64 * across, 64 * across), Out(np.uint8))
            rate = across**2 / (time.perf_counter() - started)
            grown = psutil.Process().memory_info().rss - held
            row(
                f"{across**2:,} empty tiles",
                f"{rate:,.0f} tiles/s; driver and scheduler grew by {grown / 1e6:.0f} MB",
            )
    with embedded_client(2, 0) as client:
        seconds = best_seconds(lambda: client.gather(client.map(abs, range(2000), pure=False)), 1)
        row("The scheduler alone", f"{2000 / seconds:,.0f} tasks/s")


def long_video(bench: Bench) -> None:
    for frames in (bench.frames, 10 * bench.frames):
        run = bench.ours.run("denoise", bench.clip(frames), out="out.mp4")
        row(f"`denoise`, 720p, {frames} frames", f"{run}: {frames / run.seconds:.2f} frames/s")


PARTS = [workers, engine, long_video]
