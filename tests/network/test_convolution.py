"""Shared filters and the backward pass on patches, against torch's modules, dense matrices and sampling."""

import pickle
import sys

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.formats.onnx import sums
from kan_pwa_plugin.network.convolution import Convolution
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.propagation.backward import Slopes, backward
from kan_pwa_plugin.propagation.methods import CROWN, as_range, both_sides, relax
from kan_pwa_plugin.propagation.patches import patch_range
from tests.formats.test_published_layers import WINDOWS, ConvolutionalKan, read_and_bounded
from tests.tools import assert_contains, attained, box_of, sample

SHAPE = (2, 5, 6)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, torch_only):
    monkeypatch.setattr(sums, "_MOST_WRITTEN_OUT", 0)
    monkeypatch.setattr(sys.modules["kan_pwa_plugin.formats.onnx.assemble"], "_MOST_DENSE", 0)
    monkeypatch.setattr("kan_pwa_plugin.network.graph._COSTLY_SPARSE_NODE", 0)
    monkeypatch.setattr("kan_pwa_plugin.propagation.patches._PATCH_ELEMENTS", 2000)


def conv(inputs=2, outputs=2, **options):
    return nn.Conv2d(inputs, outputs, 3, **{"padding": 1} | options)


def batch_norm():
    norm = nn.BatchNorm2d(2)
    norm.running_mean.normal_(), norm.running_var.uniform_(0.5, 2), norm.weight.data.normal_()
    return norm


class Residual(nn.Sequential):
    def forward(self, x):
        return super().forward(x) + x.tanh()


class Unfolded(nn.Linear):
    def forward(self, x):
        return super().forward(nn.functional.unfold(x, 2, padding=1).mT.sin()).mT


BODIES = {
    "ReLU": lambda: [conv(), nn.ReLU(), conv(2, 3), nn.ReLU(), conv(3, 2, stride=2), nn.ReLU()],
    "KAN": lambda: [ConvolutionalKan(2, 3), ConvolutionalKan(3, 2), nn.SiLU()],
    "batch norm": lambda: [batch_norm(), conv(), batch_norm(), nn.PReLU(2), batch_norm(), conv(), nn.Tanh()],
    "two in a row": lambda: [nn.Tanh(), conv(), conv(dilation=2), nn.Tanh()],
    "average pooling": lambda: [ConvolutionalKan(2, 2), nn.AvgPool2d(2, 1), nn.Tanh(), nn.AvgPool2d(2, 1), conv()],
    "max pooling": lambda: [conv(), nn.ReLU(), nn.MaxPool2d(2), conv(), nn.ReLU()],
    "residual": lambda: [
        conv(),
        Residual(nn.ReLU(), conv(), nn.ReLU(), conv()),
        Residual(nn.SiLU(), conv()),
        nn.ReLU(),
    ],
    "instance norm": lambda: [conv(), nn.InstanceNorm2d(2), nn.Tanh(), conv(), nn.ReLU(), conv(), nn.ReLU()],
    "unfold": lambda: [conv(), Unfolded(8, 2), nn.ReLU()],
}


def built(name):
    body = nn.Sequential(*BODIES[name](), nn.Flatten()).eval()
    return nn.Sequential(body, nn.Linear(body(torch.rand(1, *SHAPE)).shape[1], 2))


def convolutions(network):
    terms = (term for node in network.nodes for term in (*node.linear, *node.curves))
    return [term.operator for term in terms if isinstance(term.operator, Convolution)]


@pytest.mark.parametrize("name", ["dilation, reflect", "same, circular", "same, even"])
def test_every_kind_of_window(name):
    make, shape = WINDOWS[name]
    network, _ = read_and_bounded(nn.Sequential(nn.Tanh(), make()), shape)
    assert convolutions(network)


@pytest.mark.parametrize("name", BODIES)
def test_every_range_holds(name):
    network, _ = read_and_bounded(built(name), SHAPE, 0.05)
    assert convolutions(network)
    centres, radii = torch.randn(2, network.inputs).double(), torch.tensor([[0.02], [0.6]])
    boxes = Interval(centres - radii, centres + radii)
    ranges = relax(network, boxes, CROWN, len(network.nodes)).ranges
    for index in range(2):
        box = box_of(network, boxes.lower[index], boxes.upper[index])
        for node, bounds in enumerate(ranges):
            low, high = attained(lambda x, node=node: network.trace(x)[node] + 0 * x[:, :1], box, 50, 2)
            assert (bounds.lower[index].numpy() <= low + 1e-12).all() and (
                high - 1e-12 <= bounds.upper[index].numpy()
            ).all()


@pytest.mark.parametrize("name", ["ReLU", "KAN", "batch norm", "two in a row", "residual"])
def test_patches_give_what_the_dense_pass_gives(name):
    network = kp.load(built(name).eval(), example_input=torch.rand(1, *SHAPE))
    index = len(network.nodes) - 2
    relaxation = relax(network, box_of(network, 0.2, 0.5), CROWN, index)
    dense = as_range(backward(relaxation, both_sides(relaxation, index), Slopes(tangents=True)).bound)
    found = patch_range(relaxation, index, Interval(dense.lower - 1e3, dense.upper + 1e3), NEVER)
    assert torch.allclose(torch.stack(found), torch.stack(dense), rtol=0, atol=1e-9)


def test_patches_that_stop_early_still_hold(monkeypatch):
    monkeypatch.setattr("kan_pwa_plugin.propagation.patches._LARGEST_PATCHES", 0)
    read_and_bounded(built("residual"), SHAPE, 0.3)


def test_the_operator_is_the_matrix_of_its_edges():
    network = kp.load(built("KAN").eval(), example_input=torch.rand(1, *SHAPE))
    for operator in [*convolutions(network), *network.incoming[2].values()]:
        matrix, (rows, columns) = pickle.loads(pickle.dumps(operator)).dense(), operator.shape
        x, y = torch.randn(2, 3, columns).double(), torch.randn(2, 3, rows).double()
        assert torch.allclose(operator.apply(x), x @ matrix.T) and torch.allclose(operator.rmatvec(y), y @ matrix)
        assert torch.allclose(operator.absolute.apply(x), x @ matrix.abs().T)


@pytest.mark.parametrize("method", ["ibp", "alpha-crown", "bab", "abstract"])
def test_the_other_methods_take_it(method):
    module = nn.Sequential(ConvolutionalKan(1, 2), ConvolutionalKan(2, 1), nn.Tanh(), nn.Flatten(), nn.Linear(6, 1))
    network = kp.load(module, example_input=torch.rand(1, 1, 2, 3))
    box = box_of(network, -0.3, 0.3)
    if method == "abstract":
        model = kp.abstract(network, -0.3, 0.3)
        assert ((model(x := sample(box, 200)) - network(x)).abs() <= torch.as_tensor(model.error_bound)).all()
    else:
        assert_contains(kp.bounds(network, -0.3, 0.3, method, max_subproblems=50), *attained(network, box, 200, 10))
