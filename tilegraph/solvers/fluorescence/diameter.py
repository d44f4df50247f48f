"""The size of an image's nuclei, found by trying the network at several scales.

At too fine a scale it finds a few spots within nuclei, and at too coarse a one it takes a clump for
one nucleus. So the finest scale wins at which well-formed objects explain about as much of the
light as they do at any.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.solvers.fluorescence.finder import NETWORK_DIAMETER, Finder
from tilegraph.solvers.fluorescence.gathering import gather_objects
from tilegraph.solvers.networks import Network

SCALES = 7, 14, 28, 56, 112  # diameters, in pixels; the network finds half to twice the one tried
WINDOW = 14  # diameters: the side of a window in which a scale is tried
_INWARD = 0.8  # the mean cosine between an object's flow and the way to its middle, at the least
_SIZES = 0.5, 2.0  # of the objects that speak for a scale, as shares of its diameter
_NEARLY = 0.6  # of the most light that any scale explains
_TYPICAL = 0.3  # the quantile of the widths; under the median, since small nuclei are missed more
# In a volume most sections miss a nucleus's middle, and the optics lengthen it along z.
_WIDEST_SECTIONS, _WHOLE_OVER_SECTION = 0.75, 1.25

Read = Callable[[float], Sequence[np.ndarray]]
"""For a diameter, planes of `Brightness.signal` that are about `WINDOW` times as wide."""


@dataclass(frozen=True)
class _Trial:
    explained: float  # the share of the light that lies in well-formed objects
    widths: np.ndarray  # of those, in the image's pixels


def estimate_diameter(
    network: Network, read: Read, scales: Sequence[float], *, sections: bool
) -> float | None:
    """In pixels; None if no scale shows any nucleus. `sections` are planes of a volume."""
    trials = [_try(network, read(scale), scale) for scale in scales]
    best = max(trial.explained for trial in trials)
    if not best:
        return None
    first = next(trial for trial in trials if trial.explained >= _NEARLY * best)
    rough = float(np.median(first.widths))
    widths = _try(network, read(rough), rough).widths
    widths = widths if widths.size else first.widths
    if sections:
        return round(_WHOLE_OVER_SECTION * float(np.quantile(widths, _WIDEST_SECTIONS)), 1)
    return round(float(np.quantile(widths, _TYPICAL)), 1)


def _try(network: Network, planes: Sequence[np.ndarray], diameter: float) -> _Trial:
    finder = Finder(network, (1, diameter, diameter))
    widths, lights, total = [], [], 0.0
    for plane in planes:
        resized = finder.resized(plane[None])
        light = np.clip(resized[0], 0, 2)  # a few brilliant specks must not decide
        width, held = _well_formed(finder.field(resized), light)
        widths.append(width)
        lights.append(held)
        total += float(light.sum())
    explained = float(np.concatenate(lights).sum()) / total if total else 0
    return _Trial(explained, np.concatenate(widths) * diameter / NETWORK_DIAMETER)


def _well_formed(field: np.ndarray, light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The width of each object of a fitting size whose flow points inward, and its light."""
    labels = gather_objects(field)[0]
    inside = np.nonzero(labels)
    owners = np.unique(labels[inside], return_inverse=True)[1]
    area = np.bincount(owners)
    inward = np.stack([(np.bincount(owners, at) / area)[owners] - at for at in inside])
    flow = field[2:, 0, inside[0], inside[1]]
    agreed = np.bincount(owners, (inward * flow).sum(0))
    possible = np.bincount(owners, np.hypot(*inward) * np.maximum(np.hypot(*flow), 0.9))
    width = 2 * np.sqrt(area / np.pi)
    fitting = (width > _SIZES[0] * NETWORK_DIAMETER) & (width < _SIZES[1] * NETWORK_DIAMETER)
    kept = fitting & (agreed > _INWARD * possible)
    return width[kept], np.bincount(owners, light[inside])[kept]
