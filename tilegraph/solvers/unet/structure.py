"""The U-Net as ONNX nodes. Training writes them, and a file that has exactly these is ours to run."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np

from tilegraph.solvers.unet.onnx_file import Node

INPUT = "image"
OUTPUT = "field"
DOUBLE = {"double": np.array([1, 1, 2, 2], np.float32)}  # the scales of a Resize, as a weight
STAGES = "down_half", "down_quarter", "down_eighth", "up_quarter", "up_half"
NORM_PARTS = "weight", "bias", "running_mean", "running_var"

Weights = Mapping[str, np.ndarray]
"""By their names in `training.model.UNet`."""


def layers_of(stage: str, weights: Weights) -> list[str]:
    names = (f"{stage}.{number}" for number in count())
    return list(takewhile(lambda name: f"{name}.conv.weight" in weights, names))


def stride_of(layer: str) -> int:
    """The first layer of each stage on the way down halves the resolution."""
    return 2 if layer.startswith("down_") and layer.endswith(".0") else 1


def nodes_for(weights: Weights) -> list[Node]:
    graph = _Nodes(weights)
    half = graph.stage("down_half", INPUT)
    quarter = graph.stage("down_quarter", half)
    quarter = graph.add_doubled(quarter, graph.stage("down_eighth", quarter))
    half = graph.add_doubled(half, graph.stage("up_quarter", quarter))
    squares = graph.convolve(graph.stage("up_half", half), ["head.weight", "head.bias"], 1)
    shuffle = Node("DepthToSpace", [squares], [OUTPUT], {"blocksize": 2, "mode": "CRD"})
    return [*graph.nodes, shuffle]


class _Nodes:
    """Each method takes names of values, and returns its result's."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.nodes: list[Node] = []

    def stage(self, name: str, value: str) -> str:
        for layer in layers_of(name, self.weights):
            value = self.convolve(value, [f"{layer}.conv.weight"], stride_of(layer))
            norm = [f"{layer}.norm.{part}" for part in NORM_PARTS]
            value = self._node("Relu", [self._node("BatchNormalization", [value, *norm])])
        return value

    def convolve(self, value: str, weights: list[str], stride: int) -> str:
        padding = (self.weights[weights[0]].shape[-1] - 1) // 2
        return self._node("Conv", [value, *weights], strides=(stride,) * 2, pads=(padding,) * 4)

    def add_doubled(self, fine: str, coarse: str) -> str:
        nearest = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return self._node("Add", [fine, self._node("Resize", [coarse, "", *DOUBLE], **nearest)])

    def _node(self, operator: str, inputs: list[str], **attributes: Any) -> str:
        result = f"{operator}{len(self.nodes)}"
        self.nodes.append(Node(operator, inputs, [result], attributes))
        return result
