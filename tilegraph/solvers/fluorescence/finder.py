"""Nuclei in a block of one channel: a plane or a volume, at any scale.

The block is resampled so that a typical nucleus is `NETWORK_DIAMETER` pixels wide along every axis.
A volume is then sliced along each of its three axes for the same two-dimensional network, and the
three answers are averaged, as Cellpose does (Stringer et al., 2021).
"""

from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np
import PIL.Image
import scipy  # it loads ndimage on first use, which spares most runs a quarter of a second

from tilegraph.solvers.fluorescence.brightness import network_input
from tilegraph.solvers.fluorescence.gathering import enlarge_labels, gather_objects
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects.flow_network import predict

NETWORK_DIAMETER = 13  # pixels
SLICE_BLUR = (
    1.0  # pixels; a slice of a volume borrows this much from those beside it, against noise
)
_DARK = 0.03  # of a typical nucleus; a block with nothing brighter is empty
_VOLUME_BORDER = 0.5  # the logit there; over 0, since the blur between slices swells a nucleus
_THINNEST = 4  # pixels of the network; a flatter stack has no side view worth taking


@cache
def shipped_network() -> Network:
    """The weights that come with the package; docs/reference/model-card.md describes them."""
    content = resources.files(__package__).joinpath("nuclei.onnx").read_bytes()
    return Network(content, "the shipped fluorescence model")


@dataclass(frozen=True)
class Finder:
    network: Network
    diameters: tuple[float, float, float]  # of a typical nucleus, in pixels along depth, y and x
    faintest: float | None = None  # if given, the least mean signal of a nucleus

    def __call__(self, signal: np.ndarray) -> np.ndarray | None:
        """Labels for a `Brightness.signal` of (depth, y, x); None if it is dark."""
        resized = self.resized(signal)
        if resized.max() < _DARK:
            return None
        field = self.field(resized)
        labels = gather_objects(field)
        if self.faintest is not None:
            light = np.bincount(labels.ravel(), resized.ravel())
            labels *= (light >= self.faintest * np.bincount(labels.ravel()))[labels]
        border = _VOLUME_BORDER if len(signal) > 1 else 0
        return enlarge_labels(labels, field[0] - border, signal.shape)

    def resized(self, signal: np.ndarray) -> np.ndarray:
        """On the network's grid. A single plane stays one."""
        zooms = NETWORK_DIAMETER / np.array(self.diameters)
        depth, height, width = np.maximum(np.rint(signal.shape * zooms), 1).astype(int).tolist()
        return resize_volume(signal, depth, (height, width))

    def field(self, resized: np.ndarray) -> np.ndarray:
        """float32 (4, depth, y, x): the logit of a nucleus, and the flow along depth, y and x."""
        axes = range(3) if len(resized) >= _THINNEST else range(1)
        field = np.zeros((4, *resized.shape), np.float32)
        for axis in axes:
            planes = [0, *(1 + other for other in range(3) if other != axis)]
            facing = np.moveaxis(field, 1 + axis, 1)
            for number, section in enumerate(sections(resized, axis)):
                facing[planes, number] += predict(self.network, network_input(section)[None])
        if len(axes) > 1:
            field[0] /= 3
            field[1:] /= 2  # each flow lies in two of the three directions of slicing
        return field


def sections(volume: np.ndarray, axis: int) -> np.ndarray:
    """The slices across one axis, as the network sees them."""
    if volume.shape[axis] > 1:
        volume = scipy.ndimage.gaussian_filter1d(volume, SLICE_BLUR, axis, mode="nearest")
    return np.moveaxis(volume, axis, 0)


def resize_volume(volume: np.ndarray, depth: int, plane: tuple[int, int]) -> np.ndarray:
    """Each plane, and then along the depth. A single plane stays one."""
    planes = np.stack([resize_plane(one, plane) for one in volume])
    if len(volume) == 1:
        return planes
    rows = planes.reshape(len(volume), -1)
    return resize_plane(rows, (depth, rows.shape[1])).reshape(depth, *plane)


def resize_plane(plane: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A float32 plane, with a filter that averages when it shrinks."""
    picture = PIL.Image.fromarray(np.ascontiguousarray(plane))
    return np.asarray(picture.resize(shape[::-1], PIL.Image.Resampling.BICUBIC))
