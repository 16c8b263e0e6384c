"""What is written runs in onnxruntime, and reads back with the same structure."""

import gzip

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from kan_pwa_plugin.bases.basis import Basis
from kan_pwa_plugin.bases.elementary import Hinges
from kan_pwa_plugin.bases.expression import Z
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.errors import InputError, ModelError
from kan_pwa_plugin.formats import load_network
from kan_pwa_plugin.formats.onnx import network_from_onnx, read_model
from kan_pwa_plugin.formats.onnx.replay import Session
from kan_pwa_plugin.formats.onnx.writer import export
from kan_pwa_plugin.network.graph import Network
from kan_pwa_plugin.network.nodes import Curves, Input, Layer
from tests.families.layers import FastKAN
from tests.formats.onnx_tools import Formula, RadialLayer, bases, exported, kinds, samples, seeded
from tests.formats.test_onnx_structure import FAMILIES, stacked

MODULES = {
    "fastkan": (lambda: nn.Sequential(RadialLayer(3, 4), RadialLayer(4, 2)), (3,)),
    "image": (lambda: nn.Sequential(nn.Flatten(), nn.Linear(6, 4), nn.LeakyReLU(), nn.Linear(4, 2)), (2, 3)),
    "product": (lambda: Formula(lambda x, w: (x @ w).sin() * x, (3, 3)), (3,)),
    "constant": (lambda: Formula(lambda x: x * 0 + 1), (3,)),
    **{layer.__name__: (lambda layer=layer: stacked(layer), (2,)) for layer in FAMILIES},
}


def outline(network):
    return kinds(network), sorted(
        (type(basis).__name__, basis.size, basis.piecewise_linear) for basis in bases(network)
    )


def one_layer(basis, weight=1.0):
    weights = weight * torch.linspace(1, 2, 2 * basis.size, dtype=torch.float64).reshape(1, 2, -1)
    return Network((Input((2,)), Layer(torch.ones(1, dtype=torch.float64), curves=(Curves(0, basis, weights),))))


class Cube(Basis):
    size = 1

    def values(self, z):
        return z.pow(3).unsqueeze(-2)


@pytest.mark.parametrize("name", MODULES)
def test_round_trip(name, tmp_path):
    build, shape = MODULES[name]
    module, path, x = seeded(build), tmp_path / "model.onnx", samples(shape)
    network = network_from_onnx(exported(module, shape))
    export(network, path)
    onnx.checker.check_model(path, full_check=True)
    model = read_model(path)
    assert model.ir_version == 8
    assert {node.domain for node in model.graph.node} == {""}
    np.testing.assert_allclose(Session(path.read_bytes())(x), module(torch.from_numpy(x)).detach(), 1e-4, 1e-4)
    again = network_from_onnx(model)
    assert again.input_shape == shape
    assert outline(again) == outline(network)


@pytest.mark.parametrize(
    "basis", [Hinges(torch.tensor([[0.0, 1.0], [-1.0, 0.5]])), Gaussian(torch.tensor([[0.0], [1.0]]), 0.5)]
)
def test_bases_built_directly(basis, tmp_path):
    network, x = one_layer(basis), samples((2,))
    export(network, tmp_path / "model.onnx")
    np.testing.assert_allclose(Session((tmp_path / "model.onnx").read_bytes())(x), network(x), 1e-5)


def test_a_users_basis_needs_the_right_formula(tmp_path):
    path, basis = tmp_path / "model.onnx", Cube()
    with pytest.raises(ModelError, match="Cube has no formula"):
        export(one_layer(basis), path)
    basis.expr = Z * Z
    with pytest.raises(ModelError, match="was not written"):
        export(one_layer(basis), path)
    assert not list(tmp_path.iterdir())
    basis.expr = Z**3
    export(one_layer(basis), path)
    assert Session(path.read_bytes())(np.array([[1.0, 2.0]])).item() == 1 + 1 + 2 * 8


@pytest.mark.parametrize(("weight", "message"), [(1e60, "too large for float32"), (np.nan, "NaN")])
def test_a_refusal_leaves_the_old_file(weight, message, tmp_path):
    path = tmp_path / "model.onnx"
    path.write_text("old")
    with pytest.raises(ModelError, match=message):
        export(one_layer(Hinges(torch.zeros(1)), weight), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_missing_folder(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        export(one_layer(Hinges(torch.zeros(1))), tmp_path / "missing" / "model.onnx")


def test_what_was_assumed_survives_the_export(tmp_path):
    network = load_network(FastKAN([3, 4, 2]).state_dict())
    export(network, tmp_path / "model.onnx")
    again = load_network(tmp_path / "model.onnx")
    assert network.assumptions and again.assumptions == tuple(f"Before export: {line}" for line in network.assumptions)


def test_a_gzipped_model_is_named_as_such(tmp_path):
    (tmp_path / "model.onnx.gz").write_bytes(gzip.compress(b"model"))
    with pytest.raises(ModelError, match="is gzipped; unpack it first"):
        load_network(tmp_path / "model.onnx.gz")
