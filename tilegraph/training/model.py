"""The nucleus network, a small U-Net, and its form as an ONNX file."""

from collections.abc import Sequence

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import nn
from torch.nn import functional

from tilegraph.solvers.objects.flow_network import PLANES
from tilegraph.solvers.unet import structure

FORMAT = 1  # of the file's input and output; stored in its metadata
_OPSET = 17
_IR_VERSION = 8  # the oldest that has this opset, so that old runtimes open the file


class Layer(nn.Module):
    """A convolution, batch normalisation and a rectifier."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, planes: torch.Tensor) -> torch.Tensor:
        return functional.relu(self.norm(self.conv(planes)), inplace=True)


class UNet(nn.Module):
    """From (batch, channels, y, x) to the logit of a nucleus and the flow to its centre.

    `widths` are the numbers of features at a half, a quarter and an eighth of the resolution. The
    first layer has a stride of 2 and the last predicts 2 x 2 pixels at once, which makes the
    network four times cheaper than one that works on every pixel. `deep` layers work wholly at an
    eighth, and each lets the network see 8 pixels further. `head` is the last kernel's side.
    """

    def __init__(self, channels: int, widths: Sequence[int], deep: int = 1, head: int = 3) -> None:
        super().__init__()
        self.channels = channels
        half, quarter, eighth = widths
        self.down_half = nn.Sequential(Layer(channels, half, 4, 2), Layer(half, half))
        self.down_quarter = nn.Sequential(Layer(half, quarter, 3, 2), Layer(quarter, quarter))
        self.down_eighth = nn.Sequential(
            Layer(quarter, eighth, 3, 2),
            *(Layer(eighth, eighth) for _ in range(deep)),
            Layer(eighth, quarter, 1),
        )
        self.up_quarter = nn.Sequential(Layer(quarter, quarter), Layer(quarter, half, 1))
        self.up_half = nn.Sequential(Layer(half, half))
        self.head = nn.Conv2d(half, 4 * PLANES, head, padding=head // 2)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        half = self.down_half(image)
        quarter = self.down_quarter(half)
        quarter = quarter + functional.interpolate(self.down_eighth(quarter), scale_factor=2)
        half = half + functional.interpolate(self.up_quarter(quarter), scale_factor=2)
        return functional.pixel_shuffle(self.head(self.up_half(half)), 2)

    @torch.no_grad()
    def raise_logit(self, amount: float) -> None:
        self.head.bias[:4] += amount  # the first plane, for each of the 2 x 2 pixels


def to_onnx(network: UNet, metadata: dict[str, str] | None = None) -> bytes:
    """The network as a file. Its weights keep their names, so `from_onnx` can train it further.

    The batch normalisation is folded into the convolutions only when the file is loaded.
    """
    weights = {
        name: np.ascontiguousarray(values.numpy())
        for name, values in network.state_dict().items()
        if values.is_floating_point()
    }
    nodes = [
        helper.make_node(node.operator, node.inputs, node.outputs, **node.attributes)
        for node in structure.nodes_for(weights)
    ]
    tensors = [
        numpy_helper.from_array(values, name)
        for name, values in (weights | structure.DOUBLE).items()
    ]
    ends = (
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, planes, "y", "x"])]
        for name, planes in ((structure.INPUT, network.channels), (structure.OUTPUT, PLANES))
    )
    model = helper.make_model(
        helper.make_graph(nodes, "nuclei", next(ends), next(ends), tensors),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="tilegraph",
    )
    helper.set_model_props(model, {"tilegraph_format": str(FORMAT), **(metadata or {})})
    return model.SerializeToString()


def from_onnx(content: bytes) -> UNet:
    """The network that `to_onnx` wrote."""
    stored = onnx.load_from_string(content).graph.initializer
    weights = {t.name: torch.tensor(numpy_helper.to_array(t)) for t in stored if t.name != "double"}
    first = [weights[f"down_{stage}.0.conv.weight"] for stage in ("half", "quarter", "eighth")]
    eighth = [name for name in weights if name.startswith("down_eighth") and ".conv." in name]
    widths = [len(kernels) for kernels in first]
    network = UNet(first[0].shape[1], widths, len(eighth) - 2, weights["head.weight"].shape[-1])
    network.load_state_dict(network.state_dict() | weights)
    return network
