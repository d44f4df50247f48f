"""What the wavelet steps share: mirrored planes for each frame, and selections fitted once."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tilegraph.engine import Engine, Tile, sample_pixels, sample_windows
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple
from tilegraph.solvers.basics.colour import OPPONENT, mix
from tilegraph.solvers.wavelets import select, wavelet
from tilegraph.solvers.wavelets.segments import fuzzy_c_means, median_cut
from tilegraph.steps.context import Context, is_known

_WINDOWS, _WINDOW = 64, 64  # the sample that palettes are fitted on
_FUZZY_CLASSES, _PALETTE_COLOURS = 16, 32


@dataclass(frozen=True)
class Analyser:
    """Analyses the frames of a tile, each mirrored out to `margin` where the image ends."""

    scales: int
    margin: int
    strongest: bool = False
    opponent: bool = False  # turn colour into brightness and its differences first
    stand_in: tuple[float, ...] = ()  # for each channel: what replaces NaN and infinity

    @property
    def halo(self) -> Triple:
        return 0, self.margin, self.margin

    @property
    def inside(self) -> tuple:
        """Cuts the tile's own pixels out of anything in an analysis."""
        return np.s_[..., self.margin : -self.margin, self.margin : -self.margin]

    def origin(self, tile: Tile) -> tuple[int, int]:
        return tile.write.start[1] - self.margin, tile.write.start[2] - self.margin

    def __call__(self, tile: Tile, block: np.ndarray) -> Iterator[select.Analysis]:
        for frame in block.swapaxes(0, 1):
            planes = tile.mirrored(frame, self.margin).astype(np.float32, copy=False)
            if self.stand_in:
                np.copyto(
                    planes,
                    np.array(self.stand_in, np.float32)[:, None, None],
                    where=~is_known(planes),
                )
            planes = mix(OPPONENT, planes) if self.opponent else planes
            yield select.analyse(planes, self.scales, strongest=self.strongest)


def stand_in(context: Context) -> tuple[float, ...]:
    """Each channel's median, for an image that can hold NaN."""
    if context.meta.dtype.kind != "f":
        return ()
    sample = sample_pixels(context.engine, "median", context.raster, 10_000)
    finite = [channel[is_known(channel)] for channel in sample]
    return tuple(float(np.median(values)) if values.size else 0.0 for values in finite)


def fit_selection(context: Context, analyser: Analyser, rule: select.Rule) -> select.Selection:
    if rule == "all":
        return select.Selection()
    if rule in ("fuzzy", "palette"):
        samples = _sample_scales(context.engine, context.raster, analyser)
        if rule == "fuzzy":
            palettes = tuple(fuzzy_c_means(sample, _FUZZY_CLASSES) for sample in samples)
        else:
            palettes = tuple(median_cut(sample, _PALETTE_COLOURS) for sample in samples)
        return select.Selection(rule, palettes=palettes)
    near = Analyser(**vars(analyser) | {"margin": wavelet.reach(analyser.scales) + 1})

    def count(tile: Tile, block: np.ndarray) -> np.ndarray:
        counts = np.zeros((near.scales, select.BINS), np.int64)
        for analysis in near(tile, block):
            norms, maxima = analysis.gradients[:, 0][near.inside], analysis.maxima[near.inside]
            counts += [select.norm_histogram(n[m]) for n, m in zip(norms, maxima, strict=True)]
        return counts

    counts = context.engine.reduce("norms", count, [context.raster], operator.add, halo=near.halo)
    assert counts is not None
    thresholds = tuple(map(select.lloyd_max, counts))
    context.summary["thresholds"] = list(thresholds)
    return select.Selection(rule, thresholds)


def _sample_scales(engine: Engine, raster: Raster, analyser: Analyser) -> np.ndarray:
    """Colours of each scale's smoothed image, as (scale, n, channel)."""
    bounds = Region.of(raster.shape)

    def colours(window: Region) -> np.ndarray:
        tile = Tile(0, window, window.grown(analyser.halo) & bounds, bounds)
        (analysis,) = analyser(tile, raster.read(tile.read))
        picked = np.stack(analysis.transform.smoothed)[analyser.inside][..., ::6, ::6]
        return picked.reshape(analyser.scales, raster.channels, -1).swapaxes(1, 2)

    windows = sample_windows(raster.shape, (1, _WINDOW, _WINDOW), _WINDOWS)
    return np.concatenate(list(engine.each("colours", colours, windows)), 1)


def memory(channels: int, scales: int) -> float:
    """Bytes for each pixel that is read, an allowance for mirrored margins included."""
    return 1.3 * (channels * (40 + 16 * scales) + 32 * scales)
