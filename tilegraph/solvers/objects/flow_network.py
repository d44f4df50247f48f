"""A network that predicts the field of `flows`: what it must take and give, and how it is run."""

import numpy as np

from tilegraph.errors import InputError
from tilegraph.solvers.networks import Network
from tilegraph.solvers.unet.model import unet_of

MULTIPLE = 8  # the sides of a network's input are multiples of this many pixels
PLANES = 3  # of its output: the logit of lying in an object, and the flow down and right
_PROBE = 40, 56  # the size of the input on which a model is tried


def predict(network: Network, planes: np.ndarray) -> np.ndarray:
    """The network's float32 (3, y, x) for float32 (channels, y, x) of any size."""
    _, height, width = planes.shape
    padding = (0, 0), (0, -height % MULTIPLE), (0, -width % MULTIPLE)
    batch = (np.pad(planes, padding, "edge") if np.any(padding) else planes)[None]
    unet = unet_of(network)
    if unet and (unet.channels, unet.planes) == (len(planes), PLANES):
        return unet(batch[0])[:, :height, :width]
    outputs = network(batch)
    shapes = [getattr(output, "shape", None) for output in outputs]
    if shapes != [(1, PLANES, *batch.shape[2:])] or outputs[0].dtype != np.float32:
        given = ", ".join(f"{getattr(o, 'dtype', 'a list')} {np.shape(o)}" for o in outputs)
        raise InputError(f"{network.name}: gives {given} for an input of {batch.shape}")
    return outputs[0][0, :, :height, :width]


def check_network(network: Network, channels: int) -> None:
    """Raise `InputError`, saying what was expected, unless the model can stand in for ours."""
    try:
        if not np.isfinite(predict(network, np.full((channels, *_PROBE), 0.5, np.float32))).all():
            raise InputError(f"{network.name}: gives values that are not finite")
    except InputError as error:
        raise InputError(
            f"{error}\nExpected an ONNX model with one input, float32 (1, {channels}, height, width) "
            f"for any multiples of {MULTIPLE}, and one output, float32 (1, {PLANES}, height, width): "
            "the logit of a nucleus, and the flow to its centre along y and x. "
            "`tilegraph train` writes such a model."
        ) from error
