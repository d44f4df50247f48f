import pickle

import numpy as np
import pytest
from onnx import TensorProto, helper

from tilegraph.errors import InputError
from tilegraph.solvers.networks import Network


def negating_model():
    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, [2, "n"]) for n in "xy")
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "negate", [x], [y])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    helper.set_model_props(model, {"mpp": "0.5"})
    return model.SerializeToString()


def test_copies_of_a_model_share_one_session():
    network = Network(negating_model())
    assert (network(np.ones((2, 3), np.float32))[0] == -1).all()
    assert network.metadata == {"mpp": "0.5"}
    assert pickle.loads(pickle.dumps(network)).session is network.session


@pytest.mark.parametrize("content", [b"", b"not a model", negating_model()[:30]])
def test_a_damaged_model_is_named(content):
    with pytest.raises(InputError, match=r"mine\.onnx: is damaged"):
        Network(content, "mine.onnx")(np.ones((2, 3), np.float32))


def test_an_input_that_does_not_fit_is_described():
    with pytest.raises(InputError, match=r"cannot be run on float32 \(3, 3\)"):
        Network(negating_model())(np.ones((3, 3), np.float32))
