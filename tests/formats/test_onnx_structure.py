"""Other families and mixtures: the same values as the module, in as few nodes as possible."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.formats.onnx import network_from_onnx
from kan_pwa_plugin.network.nodes import Product
from tests.formats.onnx_tools import Formula, RadialLayer, bases, exported, kinds, read_and_compare, seeded

SMOOTH = [nn.Tanh(), nn.Sigmoid(), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Softplus(), nn.Softplus(2), nn.Mish()]
OTHER = [nn.ELU(0.5), nn.SELU(), nn.CELU(2), nn.Softsign(), nn.Hardswish(), nn.Tanhshrink(), nn.Hardshrink()]
LINEAR = [nn.ReLU(), nn.LeakyReLU(0.25), nn.PReLU(4), nn.ReLU6(), nn.Hardtanh(), nn.Hardsigmoid(), Formula(torch.abs)]


@pytest.mark.parametrize("opset", [13, 20])
@pytest.mark.parametrize("activation", [*SMOOTH, Formula(torch.sin), *OTHER, *LINEAR], ids=str)
def test_mlp(activation, opset):
    module = seeded(lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), activation, nn.Linear(4, 2)))
    network = read_and_compare(module, (3,), opset=opset)
    assert kinds(network) == ["Layer", "Layer"]
    (basis,) = bases(network)
    assert basis.size == 1
    assert basis.piecewise_linear == (activation in LINEAR)


def chebyshev_by_cosines(x, w):
    angles = torch.tanh(x).view(-1, len(w), 1).expand(-1, -1, 5).acos() * torch.arange(5)
    return torch.einsum("bid,iod->bo", angles.cos(), w)


def chebyshev_in_place(x, w):
    x = torch.tanh(x)
    terms = torch.ones(x.shape[0], len(w), 5, dtype=x.dtype)
    terms[:, :, 1] = x
    for k in range(2, 5):
        terms[:, :, k] = 2 * x * terms[:, :, k - 1].clone() - terms[:, :, k - 2].clone()
    return torch.einsum("bid,iod->bo", terms, w)


def fourier(x, w):
    angles = torch.arange(1, 3).reshape(1, 1, 1, 2) * x.reshape(-1, 1, len(w), 1)
    w = w.transpose(0, 1)
    return (angles.cos() * w[..., :2]).sum((-2, -1)) + (angles.sin() * w[..., 2:4]).sum((-2, -1))


def rational(x, w):
    powers = x[:, :, None, None] ** torch.arange(3)
    return ((powers * w[..., :3]).sum(-1) / (1 + (powers[..., 1:] * w[..., 3:]).sum(-1).abs())).sum(1)


def rational_in_tanh(x, w):
    powers = torch.stack([x.tanh() ** k for k in range(3)], -1)
    return (powers @ w[0, 0, :3] / (1 + (powers[..., 1:] * w[0, 0, 3:]).abs().sum(-1))) @ w[..., 0]


def kernels_on_each_edge(x, w):
    distance = (x[:, :, None, None] - w) / w[..., :1].exp()
    return (torch.exp(-0.5 * distance * distance) * w.flip(-1)).sum(-1).sum(1)


def switches(x, w):
    return (1 - torch.tanh(x[..., None] - torch.arange(5)) ** 2).flatten(1) @ w.transpose(1, 2).flatten(0, 1)


def sum_of_relus(x, w):
    return (((x[..., None] - torch.arange(-2, 3)).relu() * w[:, 0]).sum(-1) + x * w[:, 0, 0]) @ w[..., 1]


def looked_up_spline(x, w):
    cell = torch.floor(x.clamp(-1.0, 0.5) / 0.5)
    fraction, index = x / 0.5 - cell, (cell + 2 + 5 * torch.arange(len(w))).long()
    table = w[:, 0].flatten()
    return (table[index + 1] * fraction + table[index] * (1 - fraction)) @ w[..., 1]


def gathered_spline(x, w):
    place = (x.clamp(-1.0, 0.75) + 1) * 2
    index, table = place.long()[..., None], w[:, 0].expand(x.shape[0], -1, -1)
    low, high = table.gather(2, index)[..., 0], table.gather(2, index + 1)[..., 0]
    return (low + (place - index[..., 0]) * (high - low)) @ w[..., 1]


def b_splines(x, w):
    knots, x = torch.arange(8) / 2 - 2 + torch.arange(len(w))[:, None] / 4, x[..., None]
    values = ((x >= knots[:, :-1]) & (x < knots[:, 1:])).to(x.dtype)
    for k in (1, 2):
        rising = (x - knots[:, : -k - 1]) / (knots[:, k:-1] - knots[:, : -k - 1])
        falling = (knots[:, k + 1 :] - x) / (knots[:, k + 1 :] - knots[:, 1:-k])
        values = torch.nan_to_num(rising * values[..., :-1] + falling * values[..., 1:])
    return torch.einsum("bik,iok->bo", values, w)


FAMILIES = [
    *(chebyshev_by_cosines, chebyshev_in_place, fourier, rational, rational_in_tanh, kernels_on_each_edge, switches),
    *(sum_of_relus, looked_up_spline, gathered_spline, b_splines),
]


def stacked(layer):
    return nn.Sequential(Formula(layer, (2, 3, 5)), Formula(layer, (3, 2, 5)))


@pytest.mark.parametrize("layer", FAMILIES)
def test_a_kan_layer_is_one_node(layer):
    assert kinds(read_and_compare(stacked(layer), (2,))) == ["Layer", "Layer"]


def test_dynamo_spellings_of_indexing():
    module = nn.Sequential(*(Formula(layer, (2, 2, 5)) for layer in (looked_up_spline, b_splines, chebyshev_in_place)))
    assert kinds(read_and_compare(module, (2,), dynamo=True, batch=2)) == ["Layer"] * 3


def test_kernels_are_gaussians():
    found = bases(read_and_compare(stacked(kernels_on_each_edge), (2,)))
    assert [(type(basis), basis.size) for basis in found] == [(Gaussian, 15), (Gaussian, 10)]


@pytest.mark.parametrize("layer", [sum_of_relus, looked_up_spline, gathered_spline])
def test_linear_splines_are_piecewise_linear(layer):
    assert all(basis.piecewise_linear for basis in bases(read_and_compare(stacked(layer), (2,))))


@pytest.mark.parametrize("step", [0.1, 0.12, 0.16, 0.3])
def test_a_clamp_on_a_knot_selects_the_cell_that_float32_does(step):
    def spline(x, table):
        h = torch.tensor(step)
        cell = torch.floor(x.clamp(-5 * h, 3 * h) / h)
        index = (cell + 6).long()
        return torch.lerp(table[index], table[index + 1], x / h - cell)

    module, x = Formula(spline, (11,)), torch.linspace(-4, 4, 101)[:, None]
    network = network_from_onnx(exported(module, (1,)))
    torch.testing.assert_close(network(x), module(x).detach(), rtol=1e-4, atol=1e-4)
    h = torch.tensor(step)
    exactly = [(k * h).double().div(h.double()).floor().item() for k in (-5, 3)]
    assert bool(network.assumptions) == (exactly != [-5, 3])


def test_b_splines_are_one_family_with_knots():
    found = bases(read_and_compare(stacked(b_splines), (2,)))
    assert [(type(basis).__name__, basis.size) for basis in found] == [("PiecewisePolynomial", 5)] * 2


@pytest.mark.parametrize(("before", "nodes"), [(torch.tanh, 2), (torch.relu, 1), (lambda x: 0.3 - 1.7 * x, 1)])
def test_a_spline_keeps_its_knots_whatever_precedes_it(before, nodes):
    network = read_and_compare(nn.Sequential(Formula(before), Formula(b_splines, (2, 3, 5))), (2,))
    assert kinds(network) == ["Layer"] * nodes
    assert type(bases(network)[-1]).__name__ == "PiecewisePolynomial"


def test_image_scaling_and_residuals():
    class Residual(nn.Sequential):
        def forward(self, x):
            return x + super().forward(x)

    def build():
        front = [nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(12, 5), nn.Linear(5, 4), nn.Dropout()]
        return nn.Sequential(*front, Residual(RadialLayer(4, 4, norm=False)), Formula(lambda y, s: y * s + 2, (4,)))

    network = read_and_compare(seeded(build), (2, 3, 2))
    assert network.input_shape == (2, 3, 2)
    assert kinds(network) == ["Layer", "Layer"]
    assert network.nodes[-1].sources == (1,)


def test_functions_of_one_neuron_are_not_products():
    def snake(x, w, a):
        z = x @ w
        return z * z + z * torch.sigmoid(a * z) + torch.sin(a * z) ** 2 / a + torch.maximum(z, z.cos())

    assert kinds(read_and_compare(Formula(snake, (3, 4), (4,)), (3,))) == ["Layer", "Layer"]


def test_products_of_one_depth_share_a_node():
    network = read_and_compare(Formula(lambda x: torch.stack([x[:, 0] * x[:, 1], x[:, 1] * x[:, 2].sin()], 1)), (3,))
    assert [node.size for node in network.nodes if isinstance(node, Product)] == [2]


def test_a_root_of_squares_cannot_go_negative():
    network = read_and_compare(Formula(lambda x: (x.square().sum(1) + 0.25).sqrt()), (2,))
    assert 0.2499 < network.nodes[1].limits.lower.item() <= 0.25


def test_a_logarithm_on_one_neuron_spares_the_others():
    network = read_and_compare(Formula(lambda x: (x[:, 0] + 7).log() + x[:, 1].tanh() + 1 / (x[:, 0] - 9)), (2,))
    points = torch.stack([torch.linspace(-1, 1, 41), torch.linspace(-20, 20, 41)]).double()
    for basis in bases(network):
        assert all(table.isfinite().all() for table in basis.tabulate(points))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x,
        lambda x: x[:, :1] * 0 + 3,
        lambda x: x.flip(1)[:, ::2],
        lambda x: x.roll(1, 1).repeat(1, 2),
        lambda x: functional.pad(x, (1, -1), value=2.0),
        lambda x: functional.pad(x[:, None], (2, 1), mode="reflect"),
        lambda x: x.chunk(2, 1)[1] - x.split([3, 1], 1)[1],
        lambda x: x.unbind(1)[2],
        lambda x: x.cumsum(1),
        lambda x: x.amax(1) - x.amin(1),
        lambda x: x.prod(1),
        lambda x: (x.clamp(0.25, 0.75) * torch.arange(1, 5)).floor().sin(),
        lambda x: (x.clamp(-1.0, 1.0) + 1).floor() + (-3 * x.clamp(-0.5, 2.0)).floor(),
        lambda x: ((x.tanh().clamp(-0.5, 0.5) + 0.5) * 8).long() * x,
        lambda x: torch.where(x > 0, x.log(), x.flip(1)),
        lambda x: x.norm(dim=1) + x.norm(1, dim=1),
        lambda x: x[:, :2] / (x[:, 2:].exp() + 1),
        lambda x: torch.where((x[:, :1] > x[:, 1:2]) | (x[:, 2:3] < 0), x, x.flip(1)),
        lambda x: x.view(-1, 2, 2) @ x.view(-1, 2, 2).transpose(1, 2),
        lambda x: torch.einsum("...i,...j->...ij", x, x),
        lambda x: x.view(-1, 4, 1).squeeze(2) @ torch.eye(4, dtype=x.dtype).triu(),
        lambda x: torch.remainder(x, 0.75) + torch.fmod(x, 0.5) + x.round() + x.long(),
        lambda x: x.clamp(min=0.5) + x.clamp(-torch.inf, 1.0) + x.bool(),
    ],
)
def test_tensor_operations(function):
    assert read_and_compare(Formula(function), (4,)).inputs == 4
