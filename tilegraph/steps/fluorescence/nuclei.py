"""The nuclei of one fluorescence channel, in a plane, a volume or each frame of a series."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilegraph.engine import Tile
from tilegraph.engine.blocks import Blocks
from tilegraph.engine.sample import spread
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, Triple, triple
from tilegraph.solvers.fluorescence.brightness import Brightness
from tilegraph.solvers.fluorescence.diameter import SCALES, WINDOW, estimate_diameter
from tilegraph.solvers.fluorescence.finder import NETWORK_DIAMETER, Finder
from tilegraph.solvers.networks import Network
from tilegraph.steps.context import Context
from tilegraph.steps.fluorescence.channels import Channels, Sample
from tilegraph.steps.objects.stitching import stitch_blocks

_USUAL_UM = 10  # the diameter of a nucleus, if the image shows none to measure
_PLAUSIBLE_UM = 2.5, 40  # scales outside these are not tried
_PLACES = 6  # round which the diameter is estimated
_BRIGHTEST = 0.25  # the share of the sample's windows from which those are taken
# A block's sides along depth, y and x: in pixels of the network, and at most in the image's own.
_PLANE_BLOCK, _LARGEST_PLANE_BLOCK = (1, 512, 512), (1, 2048, 2048)
_VOLUME_BLOCK, _LARGEST_VOLUME_BLOCK = (96, 160, 160), (64, 384, 384)
_PLANE_HALO, _VOLUME_HALO = 3.0, 1.5  # diameters
_NETWORK_MEMORY = 80e6  # bytes
_VOXEL_MEMORY = 16  # bytes
_MOST_VOXELS = 25e6  # in a block with its halo, for nuclei up to 30 pixels wide


@dataclass(frozen=True)
class Signal:
    """One channel, with the ground at 0 and a typical nucleus at 1."""

    image: Raster
    channel: int
    brightness: Brightness

    def read(self, region: Region) -> np.ndarray:
        return self.brightness.signal(self.image.read(region)[self.channel])


def find_nuclei(
    context: Context,
    channels: Channels,
    channel: int,
    mask: Raster,
    network: Network,
    diameter: float | None,
) -> tuple[Raster, float]:
    """Labels at full resolution within the mask, and the diameter in pixels that was used."""
    meta = context.meta
    signal = Signal(context.raster, channel, channels.levels[channel])
    diameter = diameter or _diameter(context, signal, channels.sample, network)
    height = diameter * (meta.mpp[1] / meta.mpp[0] if meta.mpp else 1)
    # Where the sample shows only noise, a nucleus must stand well clear of it.
    faintest = 1 if signal.brightness.blank else None
    finder = Finder(network, (diameter / _slice_spacing(context), height, diameter), faintest)
    blocks = _blocks(meta.shape, meta.slices, finder.diameters)
    label_block = partial(_label_block, finder, signal, mask)
    stitched = stitch_blocks(context.engine, "find", blocks, label_block, where=mask.touches)
    return stitched.ids, diameter


def block_memory(meta: Meta) -> float:
    """In bytes, before the diameter is known."""
    voxels = meta.slices * meta.height * meta.width if meta.slices > 1 else 0
    return _NETWORK_MEMORY + _VOXEL_MEMORY * min(voxels, _MOST_VOXELS)


def _slice_spacing(context: Context) -> float:
    """In pixels along x."""
    meta = context.meta
    if meta.slices > 1 and meta.mpp and meta.slice_um:
        return meta.slice_um / meta.mpp[1]
    if meta.slices > 1:
        context.warn("Voxels are taken for cubes. Give their size with --mpp and --slice-um.")
    return 1


def _diameter(context: Context, signal: Signal, sample: Sample, network: Network) -> float:
    """Estimated round bright places of the sample, so it is the same for any tiling."""
    meta = context.meta
    believed = context.summary["mpp"] is not None  # the step `tissue` found it plausible
    mpp = meta.mpp[1] if meta.mpp and believed else None
    scales = [scale for scale in SCALES if 3 * scale <= min(meta.height, meta.width)]
    if mpp:
        least, most = _PLAUSIBLE_UM
        scales = [scale for scale in scales if least <= scale * mpp <= most] or scales
    read = partial(_windows, signal, _bright_places(signal, sample))
    estimate = partial(
        estimate_diameter, network, read, scales or SCALES[:1], sections=meta.slices > 1
    )
    usual = np.clip(_USUAL_UM / mpp, SCALES[0], SCALES[-1]) if mpp else NETWORK_DIAMETER
    return context.engine.once("diameter", estimate) or round(float(usual), 1)


def _bright_places(signal: Signal, sample: Sample) -> list[Region]:
    light = signal.brightness.signal(sample.pixels[signal.channel]).clip(0, 2).mean((1, 2))
    ranked = np.argsort(-light, kind="stable")[: math.ceil(_BRIGHTEST * len(light))]
    # In a sparse image most of those are still empty.
    ranked = ranked[light[ranked] >= np.median(light) + 0.25 * (light.max() - np.median(light))]
    return [sample.places[ranked[rank]] for rank in spread(len(ranked), _PLACES)]


def _windows(signal: Signal, places: list[Region], diameter: float) -> list[np.ndarray]:
    """A plane round each place, in which nuclei of this diameter could be judged."""
    shape = np.array(signal.image.shape)
    side = round(WINDOW * diameter)
    size = np.minimum((1, side, side), shape)
    middles = ((np.array(place.start) + place.stop) // 2 for place in places)
    corners = {triple(np.clip(middle - size // 2, 0, shape - size)) for middle in middles}
    return [signal.read(Region(corner, triple(corner + size)))[0] for corner in sorted(corners)]


def _blocks(shape: Triple, slices: int, diameters: tuple[float, float, float]) -> Blocks:
    sizes = np.array(diameters)
    if slices > 1:
        block, largest, halo = _VOLUME_BLOCK, _LARGEST_VOLUME_BLOCK, _VOLUME_HALO * sizes
    else:
        block, largest, halo = _PLANE_BLOCK, _LARGEST_PLANE_BLOCK, _PLANE_HALO * sizes * (0, 1, 1)
    sides = np.minimum(np.ceil(sizes * block / NETWORK_DIAMETER), largest)
    return Blocks.over(shape, triple(sides), triple(np.ceil(halo)), stack=slices)


def _label_block(finder: Finder, signal: Signal, mask: Raster, block: Tile) -> np.ndarray | None:
    labels = finder(signal.read(block.read))
    return None if labels is None else labels * (mask.read(block.read)[0] > 0)
