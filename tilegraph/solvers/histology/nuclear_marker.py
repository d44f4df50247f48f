"""Whether a slide's DAB marks nuclei, as Ki-67 does. If so, brown speaks for a nucleus.

The shipped network sees too little of a slide to know which kind of marker it has. So it doubts a
blurred or very large brown nucleus, which might be stained cytoplasm.
"""

from dataclasses import dataclass

import numpy as np
import PIL.Image
import scipy

from tilegraph.solvers.basics.filters import dilate, erode
from tilegraph.solvers.histology.network import NetworkInput
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects.flow_network import predict

_BLUE_OF_HAEMATOXYLIN = 0.45  # its density in blue light, over that in red
_CLEAR_DAB = 0.4  # times the slide's strength; DAB counts from here, and in full from twice this
_LOGIT = 6  # enough to tip what the network doubts, but not what it is sure is no nucleus
_POSSIBLE = -3  # the logit above which a pixel may lie in a nucleus
# The share of the DAB that may lie in nuclei: up to the first it counts for nothing, and from the
# second in full. Real nuclear markers gave over 0.9, and others 0.2 to 0.45.
_IN_NUCLEI = 0.35, 0.55
_JUDGED = 32  # windows, the brownest
_FEW = 50  # pixels; less DAB than this says nothing, and it is taken to be nuclear
_SHEET = 20  # pixels; no nucleus holds a disc of this radius
_STRIDE = 4  # pixels between those on which sheets are judged


@dataclass(frozen=True)
class NuclearMarker:
    seen: NetworkInput
    weight: float  # from 0 to 1

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """What to add to the network's (y, x) logit for uint8 (3, y, x)."""
        dab = _dab(self.seen, rgb)
        return np.float32(self.weight * _LOGIT) * np.clip(dab - 1, 0, 1) * ~_in_sheet(dab)


def fit_marker(
    network: Network, seen: NetworkInput, windows: np.ndarray, zoom: float
) -> NuclearMarker | None:
    """From uint8 (3, window, y, x), which `zoom` enlarges to the network's pixel size.

    None if the DAB lies outside nuclei, as on membranes.
    """
    amounts = _is_brown(seen, windows).sum((1, 2))
    brown = 0
    in_nuclei = 0
    for number in np.argsort(-amounts, kind="stable")[: min(_JUDGED, np.count_nonzero(amounts))]:
        rgb = _zoomed(windows[:, number], zoom)
        logits = predict(network, seen(rgb))[0][_is_brown(seen, rgb)]
        brown += len(logits)
        in_nuclei += int((logits > _POSSIBLE).sum())
    weight = 1 if brown < _FEW else float(np.interp(in_nuclei / brown, _IN_NUCLEI, (0, 1)))
    return NuclearMarker(seen, weight) if weight else None


def _dab(seen: NetworkInput, rgb: np.ndarray) -> np.ndarray:
    """In units of `_CLEAR_DAB`."""
    blue = seen.table[2].take(rgb[2]) - _BLUE_OF_HAEMATOXYLIN * seen.table[0].take(rgb[0])
    return blue / _CLEAR_DAB


def _is_brown(seen: NetworkInput, rgb: np.ndarray) -> np.ndarray:
    return (_dab(seen, rgb) > 2) & (seen.table[2].take(rgb[2]) > seen.table[0].take(rgb[0]))


def _zoomed(rgb: np.ndarray, zoom: float) -> np.ndarray:
    size = max(1, round(rgb.shape[2] * zoom)), max(1, round(rgb.shape[1] * zoom))
    return np.stack([np.asarray(PIL.Image.fromarray(plane).resize(size)) for plane in rgb])


def _in_sheet(dab: np.ndarray) -> np.ndarray:
    """In or beside DAB that is too wide for a nucleus, as in a fold or in necrosis."""
    brown = scipy.ndimage.uniform_filter(dab[::_STRIDE, ::_STRIDE], 2) > 1.5
    sheet = dilate(erode(brown, _SHEET // _STRIDE), 2 * _SHEET // _STRIDE)
    return sheet.repeat(_STRIDE, 0).repeat(_STRIDE, 1)[: dab.shape[0], : dab.shape[1]]
