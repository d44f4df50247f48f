"""A file that `tilegraph train` wrote, or a shipped one, made ready for the kernels."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tilegraph.solvers.basics.lanes import LINE, aligned_zeros
from tilegraph.solvers.networks import Network
from tilegraph.solvers.unet import direct, structure, winograd
from tilegraph.solvers.unet.features import add_doubled, from_planes, to_planes
from tilegraph.solvers.unet.onnx_file import read_graph
from tilegraph.solvers.unet.structure import Weights

_EPSILON = 1e-5  # of batch normalisation, as ONNX and torch have it
_SIDES = {1: (1, 3), 2: (3, 4)}  # of the kernels that fit the features' frame, by stride
_MODELS_KEPT = 4


@dataclass(frozen=True)
class Layer:
    weights: np.ndarray
    bias: np.ndarray
    stride: int
    floor: np.float32  # 0 for a rectifier
    by_winograd: bool

    def __call__(self, features: np.ndarray) -> np.ndarray:
        if self.by_winograd:
            return winograd.convolve(features, self.weights, self.bias, self.floor)
        return direct.convolve(features, self.weights, self.bias, self.stride, self.floor)


@dataclass(frozen=True)
class UNet:
    channels: int  # of its input
    planes: int  # of its output
    stages: dict[str, list[Layer]]
    head: Layer

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """From float32 (channels, y, x), whose sides are multiples of 8, to (planes, y, x)."""
        half = self._stage("down_half", from_planes(planes))
        quarter = self._stage("down_quarter", half)
        add_doubled(quarter, self._stage("down_eighth", quarter))
        add_doubled(half, self._stage("up_quarter", quarter))
        return to_planes(self.head(self._stage("up_half", half)), self.planes)

    def _stage(self, name: str, features: np.ndarray) -> np.ndarray:
        for layer in self.stages[name]:
            features = layer(features)
        return features


@lru_cache(_MODELS_KEPT)
def unet_of(network: Network) -> UNet | None:
    """None if the model is any other, or is damaged: onnxruntime then runs it, or says why not."""
    try:
        graph = read_graph(network.content)
        ours = (
            (graph.inputs, graph.outputs) == ([structure.INPUT], [structure.OUTPUT])
            and graph.nodes == structure.nodes_for(graph.weights)
            and all(np.array_equal(graph.weights[k], v) for k, v in structure.DOUBLE.items())
            and all(np.isfinite(values).all() for values in graph.weights.values())
        )
        with np.errstate(all="raise", under="ignore"):
            return _prepared(graph.weights) if ours else None
    except (ValueError, LookupError, FloatingPointError):
        return None


def _prepared(weights: Weights) -> UNet:
    """The kernels check no index, so this raises `ValueError` unless all the shapes agree."""
    channels = weights["down_half.0.conv.weight"].shape[1]
    widths = {}  # of each stage's result
    stages: dict[str, list[Layer]] = {}
    inputs = channels
    for stage in structure.STAGES:
        stages[stage] = []
        for name in structure.layers_of(stage, weights):
            kernels, bias = _normalised(name, weights)
            first = name == "down_half.0"
            stages[stage].append(_layer(kernels, bias, inputs, structure.stride_of(name), first))
            inputs = len(kernels)
        widths[stage] = inputs
    added = (widths["down_eighth"], widths["up_quarter"])
    kernels, bias = weights["head.weight"], weights["head.bias"]
    planes, spare = divmod(len(kernels), 4)
    if spare or not all(stages.values()) or added != (widths["down_quarter"], widths["down_half"]):
        raise ValueError("the stages do not fit together")
    head = _layer(kernels.astype(np.float64), bias, inputs, 1, False, floor=-np.inf)
    return UNet(channels, planes, stages, head)


def _normalised(layer: str, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The kernels and bias of one convolution that does the layer's batch normalisation too."""
    kernels = weights[f"{layer}.conv.weight"]
    norm = np.array([weights[f"{layer}.norm.{part}"] for part in structure.NORM_PARTS], np.float64)
    if kernels.ndim != 4 or norm.shape[1:] != kernels.shape[:1]:
        raise ValueError(f"{layer} has weights of the wrong shape")
    gain, shift, mean, variance = norm
    scale = gain / np.sqrt(variance + _EPSILON)
    return kernels * scale[:, None, None, None], shift - mean * scale


def _layer(
    kernels: np.ndarray, bias: np.ndarray, inputs: int, stride: int, first: bool, floor: float = 0
) -> Layer:
    """`kernels` are (output, input, y, x). Channels are filled up to whole vectors, with zeros."""
    outputs = len(kernels)
    side = kernels.shape[-1]
    shapes = (outputs, inputs, side, side), (outputs,)
    if (kernels.shape, bias.shape) != shapes or side not in _SIDES[stride] or not kernels.size:
        raise ValueError("a layer has weights of the wrong shape")
    filling = (0, -outputs % LINE), (0, 0 if first else -inputs % LINE), (0, 0), (0, 0)
    by_place = np.pad(kernels, filling).transpose(2, 3, 1, 0)
    by_winograd = side == 3 and stride == 1
    if by_winograd:
        by_place = winograd.transformed(by_place)
    by_vector = np.moveaxis(by_place.reshape(*by_place.shape[:3], -1, LINE), 3, 0)
    packed = aligned_zeros(*by_vector.shape)
    packed[:] = by_vector
    filled_bias = np.pad(bias, filling[0]).astype(np.float32)
    return Layer(packed, filled_bias, stride, np.float32(floor), by_winograd)
