"""More pieces help, wherever the curves are hard, and a fit is near the best that there is."""

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.milp.encoding import encode, exact_pieces
from kan_pwa_plugin.network.operators import Operator
from kan_pwa_plugin.network.sparse import Sparse
from kan_pwa_plugin.propagation.methods import IBP, relax
from tests.families.models import Apply
from tests.tools import box_of, rbf_network

pytestmark = pytest.mark.filterwarnings("ignore:The error bound")


def read(function, inputs=1):
    return kp.load(Apply(function), example_input=torch.full((2, inputs), 0.5))


def error(network, lower, upper, pieces):
    return kp.abstract(network, lower, upper, pieces=pieces).error_bound[0]


@pytest.mark.parametrize("pieces", [1, 4, 40, 1000])
def test_a_parabola_gets_the_minimax_error(pieces):
    assert 1 <= error(read(torch.square), -1, 1, pieces) * 2 * pieces**2 < 1.1


def test_an_inflection_gets_less_than_a_chords_error():
    assert 0.25 <= error(read(lambda x: x**3), -1, 1, 1) < 0.26  # Chebyshev's; the chord has 0.385


@pytest.mark.parametrize(
    ("function", "lower"),
    [
        (torch.asin, 0),
        (lambda x: (300 * x).tanh(), -1),
        (lambda x: (x - 0.123).abs() + x.sin(), -1),
        (lambda x: 1 / (1 + (40 * x) ** 2), -1),
        (lambda x: torch.where(x >= -1, 2 + x * x, 0.0), -1),
    ],
)
def test_the_error_keeps_falling(function, lower):
    errors = [error(read(function), lower, 1, pieces) for pieces in (8, 32, 128)]
    assert errors[1] < errors[0] / 5 and errors[2] < errors[1] / 5


def test_a_lookup_table_is_reproduced_with_one_relu_for_each_kink():
    knots, weights = torch.linspace(-0.9, 0.9, 70) ** 3, torch.randn(70)
    abstraction = kp.abstract(read(lambda x: ((x - knots).relu() * weights).sum(1, keepdim=True)), -1, 1, pieces=200)
    assert abstraction.relus == 70 and abstraction.error_bound[0] < 1e-9


def test_pieces_do_not_raise_the_bound_behind_rounding():
    first, second = nn.Linear(2, 3), nn.Linear(3, 1)
    module = nn.Sequential(Apply(torch.sin), first, Apply(lambda x: (x * 16).round() / 16), second)
    network = kp.load(module, example_input=torch.rand(2, 2))
    assert error(network, -1, 1, 40) <= 1.1 * error(network, -1, 1, 5)


def test_a_root_that_only_comes_near_its_pole():
    network = read(lambda x: ((x[:, :1] - x[:, 1:2]) ** 2 + (x[:, 2:3] - x[:, 3:]) ** 2 + 0.001).sqrt(), 4)
    abstraction, x = kp.abstract(network, -1, 1, pieces=20), np.random.default_rng(0).uniform(-1, 1, (5000, 4))
    assert np.abs(abstraction(x) - network(x)).max() <= abstraction.error_bound[0] < 0.5


def test_the_bound_behind_a_hidden_layer_is_nearly_attained():
    network = rbf_network([2, 4, 1])
    abstraction, x = (
        kp.abstract(network, -1, 1, pieces=10, sensitivities="lipschitz"),
        np.random.default_rng(0).uniform(-1, 1, (10**5, 2)),
    )
    assert 1 <= abstraction.error_bound[0] / np.abs(abstraction(x) - network(x)).max() < 1.6


def test_a_convolution_is_never_made_dense(tmp_path, monkeypatch):
    layers = nn.Tanh(), nn.Conv2d(2, 4, 3, padding=1), nn.SiLU(), nn.Conv2d(4, 1, 3, padding=1), nn.Tanh()
    network = kp.load(nn.Sequential(*layers, nn.Flatten(), nn.Linear(400, 2)), example_input=torch.rand(2, 2, 20, 20))
    for kind in Operator, Sparse:
        monkeypatch.setattr(kind, "dense", None)
    kp.abstract(network, 0, 0.2, pieces=3).save(tmp_path / "a.onnx")
    form = form_of(kp.load(tmp_path / "a.onnx").restrict(0, 0.1))
    ranges = relax(form, box_of(form, 0, 0.1), IBP, len(form.nodes)).ranges
    assert encode(form, ranges, exact_pieces(form, ranges)).model.matrix.nnz < 10 * 400 * (4 * 18 + 36)
    assert (tmp_path / "a.onnx").stat().st_size < 700_000  # dense, one layer would take 5 MB
