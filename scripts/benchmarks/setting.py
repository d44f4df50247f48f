"""What the parts share: their inputs, which are made once, and the two versions to time."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import av
import numpy as np
import tifffile
from mosaic import write_mosaic

import tilegraph as tg
from benchmarks.commands import CHECKOUT, RELEASE_COMMIT, Version

SMALL_SIDE = 2560  # pixels; a mosaic that reaches every kernel, so a run on it compiles them all


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


@dataclass
class Bench:
    slide: Path
    folder: Path  # for inputs, which are kept for the next time, and outputs, which are not
    side: int  # pixels, of the large mosaic
    frames: int  # of the video

    @property
    def medium_side(self) -> int:
        """For work that would take too long on the large mosaic."""
        return min(self.side, 10240)

    @cached_property
    def ours(self) -> Version:
        return Version(CHECKOUT, self.folder)

    @cached_property
    def release(self) -> Version:
        return Version.from_history(RELEASE_COMMIT, self.folder)

    @cached_property
    def sample(self) -> np.ndarray:
        """A megapixel of the slide's tissue, as (y, x, channel)."""
        return np.moveaxis(tg.open(self.slide)[:, 1000:2000, 700:1700], 0, -1).copy()

    def mosaic(self, side: int, filled: int | None = None) -> Path:
        path = self.folder / f"{self.slide.stem}-{side}-{filled or side}.tif"
        if not path.exists():
            write_mosaic(self.slide, path, side, filled)
        return path

    def small_slide(self, side: int) -> Path:
        """The middle of `sample` as a slide of its own."""
        path = self.folder / f"{self.slide.stem}-tissue-{side}.tif"
        start = (len(self.sample) - side) // 2
        per_cm = 1e4 / (tg.open(self.slide).mpp or 0.5)
        tifffile.imwrite(
            path,
            self.sample[start : start + side, start : start + side],
            tile=(256, 256),
            compression="jpeg",
            resolution=(per_cm, per_cm),
            resolutionunit="centimeter",
        )
        return path

    def clip(self, frames: int, sigma: float = 0) -> Path:
        """720p H.264 that pans across `sample` by a pixel a frame, with white noise added first."""
        path = self.folder / f"{self.slide.stem}-{frames}-{sigma:g}.mp4"
        rng = np.random.default_rng(0)
        wide = np.tile(self.sample[:720], (1, 3 + frames // 1000, 1))
        with av.open(path, "w") as file:
            stream = file.add_stream("libx264", 25, {"preset": "ultrafast"}, width=1280, height=720)
            for start in range(frames):
                noise = sigma * rng.standard_normal((720, 1280, 3), np.float32)
                pixels = (
                    np.rint(wide[:, start : start + 1280] + noise).clip(0, 255).astype(np.uint8)
                )
                file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
            file.mux(stream.encode())
        return path
