"""Every linear operator against its dense matrix, which is built here by other means."""

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.network.operators import Dense, Diagonal, DiagonalPlusRankOne, Scaling, Selection, Stack
from tests.tools import assert_contains, attained, box_of

BOXES = 3


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def made(name):
    """An operator, and its matrix [box or 1, rows, columns]."""
    eye = torch.eye(5, dtype=torch.float64)
    blocks, factor, index = normal(5, 3), normal(BOXES, 5), torch.tensor([4, 0, 0, 2])
    few, many = normal(BOXES, 4, 6), normal(BOXES, 4, 20)
    return {
        "dense": (Dense(blocks), blocks[None]),
        "diagonal": (Diagonal(blocks), torch.block_diag(*blocks)[None]),
        "centring": (DiagonalPlusRankOne.centring(5), (eye - 0.2)[None]),
        "selection": (Selection(index, 5), eye[index][None]),
        "scaling": (Scaling(factor, 5), factor.unsqueeze(-1) * eye),
        "broadcast": (Scaling(factor, 1), factor.unsqueeze(-1)),
        "narrow stack": (Stack(few.permute(1, 2, 0)), few),
        "wide stack": (Stack(many.permute(1, 2, 0)), many),
    }[name]


SHARED = ["dense", "diagonal", "centring", "selection"]


@pytest.mark.parametrize("name", [*SHARED, "scaling", "broadcast", "narrow stack", "wide stack"])
def test_an_operator_acts_as_its_matrix(name):
    operator, matrix = made(name)
    rows, columns = operator.shape
    x, multiplier, generators = normal(BOXES, columns), normal(BOXES, rows), normal(columns, 7, BOXES)
    for own, dense in (operator, matrix), (operator.absolute, matrix.abs()), (operator.power(2), matrix.square()):
        torch.testing.assert_close(own.apply(x), (dense @ x.unsqueeze(-1))[..., 0])
        torch.testing.assert_close(own.rmatvec(multiplier), (multiplier.unsqueeze(1) @ dense)[:, 0])
        torch.testing.assert_close(own.stacked(), dense.permute(1, 2, 0))
        own.accumulate(total := torch.ones(rows, 7, BOXES).double(), generators)
        torch.testing.assert_close(total, 1 + (dense @ generators.permute(2, 0, 1)).permute(1, 2, 0))


@pytest.mark.parametrize("name", SHARED)
def test_edges_add_up_to_the_matrix(name):
    operator, (matrix,) = made(name)
    neurons = 3 if name == "dense" else 5
    x, factor = normal(operator.shape[1]), normal(operator.shape[0])
    torch.testing.assert_close(operator.collect((operator.edges(neurons) * x.view(neurons, -1)).sum(-1)), matrix @ x)
    torch.testing.assert_close(operator.scaled(factor).dense(), factor[:, None] * matrix)


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_elementwise_layers_are_bounded_without_dense_weights(method):
    scale = nn.BatchNorm1d(4)
    nn.init.normal_(scale.weight)
    module = nn.Sequential(nn.Tanh(), scale, nn.SiLU(), nn.LayerNorm(4), nn.Sigmoid()).double().eval()
    network, centre = kp.load(module, example_input=normal(2, 4)), torch.tensor([-1, 0, 1, 2])
    assert not any(isinstance(term.operator, Dense) for node in network.nodes if node.size == 4 for term in node.curves)
    result = kp.bounds(network, centre - 0.2, centre + 0.2, method, max_subproblems=64, solver="highs")
    assert_contains(result, *attained(module, box_of(network, centre - 0.2, centre + 0.2)), noise=1e-13)
