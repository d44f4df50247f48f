"""The tables of docs/reference/performance.md. Large slides are mosaics of the one given.

Usage: bench.py SLIDE [--only NAME ...] [--side N] [--folder DIR]. Run nothing beside it.
"""

import argparse
import io
import json
import math
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import av
import bench_local
import dask.array
import eval_denoise
import eval_nuclei
import numpy as np
import psutil
import tifffile
from mosaic import write_mosaic
from PIL import Image
from skimage.restoration import denoise_nl_means
from timing import best_seconds

import tilegraph as tg
from tilegraph.engine import Engine, Out
from tilegraph.engine.cluster.dask_pool import DaskPool
from tilegraph.engine.cluster.embedded import embedded_client
from tilegraph.engine.resume.runner import Runner
from tilegraph.graphs.lattice import window_offsets
from tilegraph.graphs.patches import PatchWeights
from tilegraph.io.formats.open import open_source
from tilegraph.region import Region
from tilegraph.solvers.smoothing.nonlocal_means import nonlocal_means

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "3906860"  # the commit of 0.1.0


def row(measure: str, figure: str) -> None:
    print(f"| {measure} | {figure} |", flush=True)


class Bench:
    def __init__(self, slide: Path, folder: Path, side: int) -> None:
        self.slide, self.folder, self.side = slide.resolve(), folder.resolve(), side
        self.sample = np.moveaxis(tg.open(slide)[:, 1000:2000, 700:1700], 0, -1).copy()

    def mosaic(self, side: int, filled: int | None = None) -> Path:
        path = self.folder / f"{self.slide.stem}-{side}-{filled or side}.tif"
        if not path.exists():
            write_mosaic(self.slide, path, side, filled)
        return path

    def command(
        self, name: str, source: Path, *options: object, out: str = "out.zarr", code: Path = ROOT
    ) -> tuple[float, float]:
        """Seconds from start to exit, and the peak of all its processes' memory in GB.

        `code` is the folder that holds the package to run.
        """
        with (
            tempfile.TemporaryDirectory(dir=self.folder) as scratch,
            tempfile.TemporaryFile() as said,
        ):
            line = [
                sys.executable,
                "-m",
                "tilegraph",
                name,
                source,
                Path(scratch, out),
                "-q",
                "--json",
                *options,
            ]
            started, peak = time.perf_counter(), 0
            process = psutil.Popen(list(map(str, line)), stdout=said, cwd=code)
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(
                        peak, sum(p.memory_info().rss for p in (process, *process.children(True)))
                    )
                time.sleep(0.1)
            if process.returncode:
                raise SystemExit(f"{name} failed")
            seconds = time.perf_counter() - started
            said.seek(0)
            self.said = json.load(said)
            return seconds, peak / 1e9

    def segment(self) -> None:
        self.command("segment", self.slide, out="out")  # compiles
        peer = 1 / best_seconds(lambda: eval_nuclei.baseline(self.sample, 0.5), 2)
        for side in (10240, self.side):
            path, pixels = self.mosaic(side), side**2 / 1e6
            (full, *_), started = open_source(path).levels, time.perf_counter()
            with ThreadPoolExecutor(2) as threads:
                list(
                    threads.map(
                        lambda r, f=full: f.read(r).size,
                        Region.of(full.shape).pieces((1, 1024, 1024)),
                    )
                )
            decoding = time.perf_counter() - started
            seconds, memory = self.command("segment", path, "--workers", 2, out="out")
            row(
                f"`segment`, {side} x {side}",
                f"{seconds:.0f} s, {1e3 * seconds / pixels:.0f} ns a pixel, {memory:.2f} GB; "
                f"{pixels / seconds / 2 / peer:.1f} times the baseline ({peer:.2f} Mpx/s a core); "
                f"{seconds / decoding:.0f} times as long as decoding",
            )

    def release(self) -> None:
        """Beside release 0.1.0, taken from git history and run on the same libraries."""
        old = self.folder / RELEASE
        if not old.exists():
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(old, filter="data")
        white = "--sigma", 10, "--iterations", 1
        for title, name, side, variants in (
            ("`segment`", "segment", self.side, [(), ("--finder", "graph")]),
            ("`denoise` of white noise", "denoise", 10240, [()]),
        ):
            common = white if name == "denoise" else ()
            out = "out" if name == "segment" else "out.zarr"
            runs = [(old, common), *((ROOT, (*common, *variant)) for variant in variants)]
            figures = []
            for code, options in runs:
                self.command(name, self.mosaic(2560), *options, out=out, code=code)  # compiles
                figures.append(self.command(name, self.mosaic(side), *options, out=out, code=code))
            (before, held), *now = figures
            for variant, (seconds, memory) in zip(variants, now, strict=True):
                row(
                    f"{' '.join([title, *variant])}, {side} x {side}",
                    f"{seconds:.1f} s, {memory:.2f} GB: {seconds / before:.2f} of the time of 0.1.0 "
                    f"({before:.1f} s, {held:.2f} GB)",
                )

    def glass(self) -> None:
        figures = self.command("segment", self.mosaic(100_000, 10240), "--memory", "4GB", out="out")
        row(
            "`segment`, 100000 x 100000, glass but for 10240 x 10240",
            "{:.0f} s, {:.2f} GB".format(*figures),
        )

    def millions(self) -> None:
        """Nuclei from a synthetic slide of dots 10 um apart, and regions from a fine grid."""
        y, x = np.indices((640, 640)) % 10 - 4.5
        dots = np.where(np.hypot(y, x)[..., None] < 3, (70, 40, 130), (225, 150, 195))
        per_cm = {"resolution": (1e4, 1e4), "resolutionunit": "centimeter"}
        tifffile.imwrite(small := self.folder / "dots.tif", np.uint8(dots), **per_cm)
        write_mosaic(small, path := self.folder / "dots-32000.tif", 32000)
        figures = self.command("segment", path, out="out")
        row(
            f"`segment`, {self.said['nuclei']:,} synthetic nuclei",
            "{:.0f} s, {:.2f} GB".format(*figures),
        )
        figures = self.command("regions", self.mosaic(10240), "--size", 3, "--count", 1000)
        row(
            f"`regions`, {math.ceil(10240 / 3) ** 2:,} merged to 1,000",
            "{:.0f} s, {:.2f} GB".format(*figures),
        )

    def workers(self) -> None:
        for name, out in (("segment", "out"), ("denoise", "out.zarr")):
            one, threads, processes = (
                self.command(
                    name, self.mosaic(self.side), "--workers", n, "--processes", p, out=out
                )[0]
                for n, p in ((1, 0), (2, 0), (2, 2))
            )
            row(
                f"`{name}`, {self.side} x {self.side}, two workers against one",
                f"{one / threads:.2f} as threads, {one / processes:.2f} as processes",
            )

    def kernels(self) -> None:
        eval_denoise.cv2.setNumThreads(1)
        for title, unit, rates in (
            ("Local p = 1, one core", "million pixel-iterations/s", bench_local.measure()),
            ("Non-local, patch 5, window 11, one core", "Mpx/s", eval_denoise.speed(self.sample)),
        ):
            (_, ours), (name, peer) = rates.items()
            row(title, f"{ours:.3g} {unit}: {ours / peer:.1f} times {name}")

    def denoise(self) -> None:
        planes = self.sample.transpose(2, 0, 1)[:, None].astype(np.float32, order="C") / 10
        weights, whole = (
            PatchWeights(window_offsets((0, 5, 5)), 3, 1, 2),
            Region.of(planes.shape[1:]),
        )
        kernel = 1 / best_seconds(lambda: nonlocal_means(planes, weights, 0.3, whole))
        rate = (
            self.side**2 / 1e6 / self.command("denoise", self.mosaic(self.side), "--workers", 2)[0]
        )
        tiles = dask.array.moveaxis(
            tg.open(self.mosaic(10240)).array()[:, :2048, :2048], 0, -1
        ).rechunk((1024, 1024, 3))
        means = {"patch_size": 3, "patch_distance": 5, "h": 0.03, "channel_axis": -1}
        overlapped = tiles.map_overlap(
            denoise_nl_means, (7, 7, 0), "reflect", dtype=float, meta=np.empty((0, 0, 0)), **means
        )
        peer = 2048**2 / 1e6 / best_seconds(lambda: overlapped.compute(num_workers=2), 1)
        row(
            f"`denoise`, {self.side} x {self.side}, file to zarr",
            f"{rate:.2f} Mpx/s: {rate / kernel / 2:.0%} of the kernel on two cores; "
            f"dask with scikit-image {peer:.2f}",
        )

    def video(self) -> None:
        for frames in (100, 1000):
            with av.open(path := self.folder / "clip.mp4", "w") as file:
                stream = file.add_stream(
                    "libx264", 25, {"preset": "ultrafast"}, width=1280, height=720
                )
                wide = np.tile(self.sample, (1, 3, 1))
                for t in range(frames):
                    file.mux(
                        stream.encode(
                            av.VideoFrame.from_ndarray(wide[:720, t : t + 1280].copy(), "rgb24")
                        )
                    )
                file.mux(stream.encode())
            seconds, memory = self.command("denoise", path, out="out.mp4")
            row(
                f"`denoise`, 720p, {frames} frames",
                f"{frames / seconds:.2f} frames/s, {memory:.2f} GB",
            )

    def regions(self) -> None:
        seeds, small = np.zeros((2048, 2048), np.uint8), self.side // 2048
        seeds[200 // small, : 500 // small] = 1
        seeds[2600 // small, 1000 // small : 1300 // small] = 2
        Image.fromarray(seeds).save(file := self.folder / "seeds.png")
        for name, options in (("regions", ()), ("propagate", ("--seeds", file))):
            figures = self.command(name, self.mosaic(self.side), "--memory", "4GB", *options)
            row(f"`{name}`, {self.side} x {self.side}", "{:.0f} s, {:.2f} GB".format(*figures))

    def engine(self) -> None:
        for across in (316, 1000):
            with (
                embedded_client(2, 0) as client,
                tempfile.TemporaryDirectory(dir=self.folder) as work,
            ):
                pool, started, before = (
                    DaskPool(client, 2),
                    time.perf_counter(),
                    psutil.Process().memory_info().rss,
                )
                engine = Engine(Runner(pool, Path(work)), (1, 64, 64))
                engine.map("empty", lambda tile: None, (1, 64 * across, 64 * across), Out(np.uint8))
                rate, grown = (
                    across**2 / (time.perf_counter() - started),
                    psutil.Process().memory_info().rss - before,
                )
                row(
                    f"{across**2:,} empty tiles",
                    f"{rate:,.0f} tiles/s; driver and scheduler grew by {grown / 1e6:.0f} MB",
                )
        with embedded_client(2, 0) as client:
            seconds = best_seconds(
                lambda: client.gather(client.map(abs, range(2000), pure=False)), 1
            )
            row("The scheduler alone", f"{2000 / seconds:,.0f} tasks/s")

    def start(self) -> None:
        line = [sys.executable, "-m", "tilegraph", "--help"]
        row("`--help`", f"{best_seconds(lambda: subprocess.run(line, capture_output=True)):.2f} s")
        Image.fromarray(self.sample).save(file := self.folder / "megapixel.png")
        row(
            "`denoise`, 1 megapixel",
            f"{min(self.command('denoise', file)[0] for _ in range(3)):.1f} s",
        )
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
            cold = ["env", f"NUMBA_CACHE_DIR={cache}", *line[:3], "demo", out, "-q"]
            row(
                "`demo`, with the first compilation",
                f"{best_seconds(lambda: subprocess.run(cold, capture_output=True), 1):.0f} s",
            )


NAMES = [
    "kernels",
    "start",
    "segment",
    "release",
    "workers",
    "glass",
    "millions",
    "denoise",
    "engine",
    "regions",
    "video",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--side", type=int, default=32768)
    parser.add_argument("--folder", type=Path, default=Path("bench-out"))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    print("| Measure | Figure |\n|---|---|")
    for chosen in given.only:
        getattr(Bench(given.slide, given.folder, given.side), chosen)()
