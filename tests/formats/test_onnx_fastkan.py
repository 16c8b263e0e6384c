"""FastKAN from both of PyTorch's exporters, and LayerNorm however it is spelled."""

from itertools import pairwise

import pytest
import torch
from torch import nn

from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.formats.onnx import network_from_onnx
from tests.formats.onnx_tools import Formula, RadialLayer, bases, exported, kinds, read_and_compare, seeded

NORM = ["Layer", "Layer", "Layer", "Normalised"]


def fastkan(widths, **options):
    return seeded(lambda: nn.Sequential(*(RadialLayer(*pair, **options) for pair in pairwise(widths))))


def check_structure(network, base, norm):
    assert kinds(network) == (NORM * norm + ["Layer"]) * 2
    assert [basis.size for basis in bases(network) if isinstance(basis, Gaussian)] == [5, 5]
    assert len(network.nodes[-1].curves) == 1 + base
    assert not network.nodes[-1].linear


@pytest.mark.parametrize(("opset", "batch"), [(13, None), (14, 1), (16, 4), (17, None), (20, 3)])
@pytest.mark.parametrize("norm", [False, True])
@pytest.mark.parametrize("base", [False, True])
def test_torchscript_exporter(base, norm, opset, batch):
    network = read_and_compare(fastkan([3, 4, 2], base=base, norm=norm), (3,), opset=opset, batch=batch)
    check_structure(network, base, norm)


def test_dynamo_exporter():
    check_structure(read_and_compare(fastkan([3, 4, 2]), (3,), dynamo=True), True, True)


@pytest.mark.parametrize("widths", [[1, 4, 1], [2, 1, 1], [1, 1, 1]])
def test_narrow_layers_stay_layers(widths):
    check_structure(read_and_compare(fastkan(widths, norm=False), (widths[0],)), True, False)


def test_a_bias_stays_in_its_layer():
    module = fastkan([3, 4, 2], norm=False)
    network = read_and_compare(module, (3,))
    assert torch.equal(network.nodes[1].bias, module[0].base.bias.double())


def test_a_zero_layer_norm_scale_leaves_a_constant():
    module = fastkan([3, 4, 2])
    module[1].norm.weight.data[1] = 0
    check_structure(read_and_compare(module, (3,)), True, True)


def centred(x):
    return x - x.mean(-1, keepdim=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: centred(x) / (centred(x).square().mean(-1, keepdim=True) + 0.125).sqrt(),
        lambda x: centred(x) * (x.var(-1, keepdim=True, unbiased=False) + 0.125).rsqrt(),
        lambda x: centred(x) / (x.var(-1, keepdim=True) + 0.125) ** 0.5,
        lambda x: (centred(x).square().sum(-1, keepdim=True) + 0.125) ** -0.5 * centred(x),
    ],
)
def test_layer_norm_written_by_hand(function):
    assert kinds(read_and_compare(Formula(function), (5,), opset=13)) == [*NORM, "Layer"]


def test_rms_norm_is_not_taken_for_layer_norm():
    def rms(x, w):
        z = x @ w
        return z / (z.square().mean(-1, keepdim=True) + 0.125).sqrt()

    network = read_and_compare(Formula(rms, (3, 4)), (3,))
    assert [node.kind.centred for node in network.nodes if type(node).__name__ == "Normalised"] == [False]


@pytest.mark.parametrize("opset", [13, 17])
def test_layer_norm_of_each_row_of_an_image(opset):
    network = read_and_compare(seeded(lambda: nn.LayerNorm(4)), (2, 4), opset=opset)
    assert kinds(network).count("Normalised") == 2


@pytest.mark.parametrize("batch", [1, 256])
def test_a_wide_model_loads(batch):
    model = exported(fastkan([784, 64, 10], base=False, norm=False), (784,), batch=batch)
    network = network_from_onnx(model)
    assert network.nodes[1].curves[0].weight.shape == (64, 784, 5)
