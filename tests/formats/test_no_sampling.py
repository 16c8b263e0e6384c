"""Models that agree with a wrong reading at nearly every input. They are refused or read truly."""

import numpy as np
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

import kan_pwa_plugin as kp
from tests.families.models import Apply

node = helper.make_node


def model_of(nodes, constants, shape=(1, 1)):
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name in "xy")
    weights = [numpy_helper.from_array(np.array(value), name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "g", [x], [y], weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 19)], ir_version=9)


def run(model, x):
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": np.float32(x)})[0]


@pytest.mark.parametrize(
    "disguise", [lambda x: x.as_subclass(torch.Tensor), torch.Tensor, lambda x: x.data, lambda x: x[:].detach()]
)
def test_a_branch_on_a_disguised_input_is_refused(disguise):
    def patched(x):
        near = (disguise(x) - 0.3).abs() < 1e-3
        return x + 5 * near if near.any() else x.tanh()

    with pytest.raises(kp.ModelError):
        kp.load(Apply(patched), example_input=torch.tensor([[0.1], [0.9]]))


@pytest.mark.parametrize("row", [1, 31])
def test_one_row_of_a_fixed_batch_does_not_stand_for_another(row):
    gain = np.ones((32, 1), np.float32)
    nodes = [node("Tanh", ["x"], ["t"]), node("Mul", ["t", "gain"], ["y"])]
    assert kp.load(model_of(nodes, {"gain": gain}, (32, 2))).inputs == 2
    gain[row] = 1 + 2**-20
    with pytest.raises(kp.ModelError, match="row"):
        kp.load(model_of(nodes, {"gain": gain}, (32, 2)))


def test_a_rare_dependence_on_the_batch_is_refused():
    with pytest.raises(kp.ModelError, match="other samples"):
        kp.load(Apply(lambda x: x + (x.sum(0, keepdim=True) - 1e9).relu()), example_input=torch.zeros(2, 2))


def test_cast_like_rounds_a_constant_to_the_inputs_type():
    nodes = [
        node("CastLike", ["code", "x"], ["c"]),
        node("Equal", ["x", "c"], ["same"]),
        node("Where", ["same", "five", "zero"], ["y"]),
    ]
    model = model_of(nodes, {"code": np.float64(0.1), "five": np.float32(5), "zero": np.float32(0)})
    assert run(model, [[0.1]]) == 5 <= kp.bounds(model, float(np.float32(0.1)), 1).upper[0]


@pytest.mark.parametrize("cancel", [node("Sub", ["v", "v"], ["d"]), node("Mul", ["v", "zero"], ["d"])])
def test_a_nan_that_cancels_is_not_lost(cancel):
    nodes = [node("Add", ["x", "shift"], ["a"]), node("Log", ["a"], ["v"]), cancel]
    nodes += [node("IsNaN", ["d"], ["bad"]), node("Cast", ["bad"], ["y"], to=TensorProto.FLOAT)]
    model = model_of(nodes, {"shift": np.float32(50), "zero": np.float32(0)})
    assert run(model, [[-60]]) == 1
    with pytest.raises(kp.ModelError):
        kp.load(model)
