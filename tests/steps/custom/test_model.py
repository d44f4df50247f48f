import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import TensorProto, helper, numpy_helper
from scipy import ndimage

from tests.running import assert_identical, pixels, run, tiled
from tilegraph.errors import InputError

IMAGE = np.random.default_rng(0).integers(0, 256, (150, 137), np.uint8)
node = helper.make_node


def save(path, shape, nodes, output=TensorProto.FLOAT, **constants):
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("y", output, None)],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    path.write_bytes(model.SerializeToString())
    return path


def box_sum(path, size, gain=1):
    """The sum over 5 pixels along each axis, and its negative."""
    weights = np.multiply.outer([[gain], [-gain]], np.ones([5] * len(size))).astype(np.float32)
    convolve = node("Conv", ["x", "w"], ["y"], pads=[2] * 2 * len(size))
    return save(path, ["n", 1, *size], [convolve], w=weights)


@pytest.mark.parametrize("size", [("h", "w"), (64, 64), (75, 48), ("d", "h", "w"), (8, 48, 48)])
def test_a_model_of_any_input_size_gives_the_whole_result(size, tmp_path):
    image = IMAGE if len(size) == 2 else np.stack([IMAGE[n : n + 70, :60] for n in range(20)])
    settings = {"axes": "zyx"[-len(size) :], "halo": 2, "block": 64, "block_depth": 8}
    model = box_sum(tmp_path / "m.onnx", size)
    result = run("apply", image, tmp_path / "o.zarr", model=model, **settings)
    expected = ndimage.convolve(image.astype(np.float32), np.ones([5] * len(size)), mode="constant")
    assert_array_equal(pixels(result.path).squeeze(), [expected, -expected])
    assert result.summary["warnings"] == []


def test_a_model_that_pools_is_padded_and_keeps_its_grid(tmp_path):
    nodes = [
        node("MaxPool", ["x"], ["small"], kernel_shape=[4, 4], strides=[4, 4]),
        node("Resize", ["small", "", "scales"], ["large"], mode="nearest"),
        node("Add", ["x", "large"], ["y"]),
    ]
    model = save(tmp_path / "m.onnx", [1, 1, "h", "w"], nodes, scales=np.float32([1, 1, 4, 4]))
    result = run("apply", IMAGE, tmp_path / "o.zarr", model=model, halo=5, block=64)
    even = IMAGE[:148, :136].astype(float)
    expected = even + np.kron(even.reshape(37, 4, 34, 4).max((1, 3)), np.ones((4, 4)))
    assert_allclose(pixels(result.path)[0, 0, :148, :136], expected)
    assert result.summary["warnings"] == []


def test_channels_last_and_a_result_without_channels(tmp_path):
    nodes = [node("ArgMax", ["x"], ["y"], axis=3, keepdims=0)]
    model = save(tmp_path / "m.onnx", [1, "h", "w", 3], nodes, TensorProto.INT64)
    colour = np.random.default_rng(0).integers(0, 256, (70, 90, 3), np.uint8)
    assert_identical(tiled("apply", colour, model=model)[0, 0], colour.argmax(2))
    with pytest.raises(InputError, match="takes 3 channels, and the image has 1"):
        tiled("apply", IMAGE, model=model)


def test_other_weights_are_another_parameter_and_bad_models_are_refused(tmp_path):
    model = box_sum(tmp_path / "m.onnx", ("h", "w"))
    run("apply", IMAGE, tmp_path / "o.zarr", model=model)
    box_sum(model, ("h", "w"), gain=2)
    with pytest.raises(InputError, match=r"apply\.model was"):
        run("apply", IMAGE, tmp_path / "o.zarr", model=model)
    with pytest.raises(InputError, match="leaves none"):
        tiled("apply", IMAGE, model=box_sum(model, (64, 64)), halo=32)
    with pytest.raises(InputError, match="takes volumes"):
        tiled("apply", IMAGE, model=box_sum(model, (8, 8, 8)))
    model.write_bytes(model.read_bytes()[:99])
    with pytest.raises(InputError, match=r"m\.onnx: is damaged"):
        tiled("apply", IMAGE, model=model)
