"""Our kernels for the nucleus network, held to onnxruntime."""

import os
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from tilegraph.errors import InputError
from tilegraph.solvers.fluorescence import finder
from tilegraph.solvers.histology.network import shipped_network
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects.flow_network import predict
from tilegraph.solvers.unet import structure
from tilegraph.solvers.unet.model import unet_of

SCRIPT = """
import sys
import numpy as np
from tilegraph.solvers.histology.network import shipped_network
from tilegraph.solvers.objects.flow_network import predict
np.save(sys.argv[1], predict(shipped_network(), np.load(sys.argv[1])))
"""


def planes(channels, height=40, width=56):
    return np.random.default_rng(0).random((channels, height, width), np.float32)


def random_weights(channels, half, quarter, eighth):
    rng = np.random.default_rng(1)
    layers = {
        "down_half.0": (half, channels, 4),
        "down_quarter.0": (quarter, half, 3),
        "down_eighth.0": (eighth, quarter, 3),
        "down_eighth.1": (quarter, eighth, 3),
        "up_quarter.0": (half, quarter, 1),
        "up_half.0": (half, half, 3),
    }
    weights = {
        "head.weight": rng.normal(0, 0.1, (12, half, 3, 3)),
        "head.bias": rng.normal(size=12),
    }
    for name, (outputs, inputs, side) in layers.items():
        weights[f"{name}.conv.weight"] = rng.normal(0, 0.1, (outputs, inputs, side, side))
        for part in structure.NORM_PARTS:
            weights[f"{name}.norm.{part}"] = rng.uniform(0.2, 1, outputs)
    return {name: values.astype(np.float32) for name, values in weights.items()}


def network_of(weights):
    nodes = [
        helper.make_node(*node[:3], **node.attributes) for node in structure.nodes_for(weights)
    ]
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, f"{name}s", "y", "x"])]
        for name in (structure.INPUT, structure.OUTPUT)
    ]
    tensors = [numpy_helper.from_array(v, k) for k, v in (weights | structure.DOUBLE).items()]
    graph = helper.make_graph(nodes, "test", *ends, tensors)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    return Network(model.SerializeToString())


@pytest.mark.parametrize("shape", [(8, 8), (8, 104), (40, 56), (136, 24), (200, 168)])
@pytest.mark.parametrize(
    "make",
    [shipped_network, finder.shipped_network, lambda: network_of(random_weights(2, 5, 20, 33))],
    ids=["brightfield", "fluorescence", "odd widths"],
)
def test_it_gives_what_onnxruntime_gives(make, shape):
    network = make()
    unet = unet_of(network)
    given = planes(unet.channels, *shape)
    (expected,) = network(given[None])[0]
    assert expected.std() > 0.1
    np.testing.assert_allclose(unet(given), expected, rtol=0, atol=2e-4)


def test_a_processor_without_wide_vectors_gives_the_same_bits(tmp_path):
    np.save(file := tmp_path / "planes.npy", planes(3))
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", SCRIPT, file], env=environment, check=True)
    np.testing.assert_array_equal(np.load(file), predict(shipped_network(), planes(3)))


def other_activation(graph):
    next(node for node in graph.node if node.op_type == "Relu").op_type = "Elu"


def other_epsilon(graph):
    graph.node[1].attribute.append(helper.make_attribute("epsilon", 0.5))


def other_order(graph):
    next(a for a in graph.node[-1].attribute if a.name == "mode").s = b"DCR"


@pytest.mark.parametrize("edit", [other_activation, other_epsilon, other_order])
def test_an_edited_model_is_left_to_onnxruntime(edit):
    model = onnx.load_from_string(shipped_network().content)
    edit(model.graph)
    network = Network(model.SerializeToString())
    result = predict(network, planes(3))
    np.testing.assert_array_equal(result, network(planes(3)[None])[0][0])
    assert abs(result - predict(shipped_network(), planes(3))).max() > 0.1


@pytest.mark.parametrize(
    "name", ["down_quarter.0.conv.weight", "up_half.0.norm.bias", "head.weight", "head.bias"]
)
@pytest.mark.parametrize("cut", [np.s_[1:], np.s_[..., 1:]], ids=["first axis", "last axis"])
def test_weights_that_do_not_fit_never_reach_the_kernels(name, cut):
    weights = random_weights(3, 8, 8, 8)
    assert unet_of(network_of(weights))
    weights[name] = weights[name][cut]
    assert unet_of(network_of(weights)) is None


def test_a_damaged_file_is_refused_or_run_without_harm():
    content = network_of(random_weights(3, 2, 2, 2)).content
    rng = np.random.default_rng(2)
    refused = 0
    for at in rng.integers(len(content), size=400):
        for damaged in (content[:at], content[:at] + rng.bytes(1) + content[at + 1 :]):
            unet = unet_of(Network(damaged))
            refused += unet is None
            if unet:
                assert unet(planes(3, 8, 8)).shape == (3, 8, 8)
    assert 400 < refused < 800


def test_an_input_of_other_channels_is_refused():
    with pytest.raises(InputError, match="cannot be run on float32"):
        predict(shipped_network(), planes(1))
