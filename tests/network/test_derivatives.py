"""Jacobians against PyTorch's own differentiation of the original modules."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.bases.expression import OPERATORS, Z, apply, evaluate
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.bases.slopes import slopes_of
from kan_pwa_plugin.bases.symbolic import differentiate
from kan_pwa_plugin.network import derivatives
from kan_pwa_plugin.network.derivatives import jacobian
from tests.families.models import FAMILIES, Apply
from tests.tools import box_of, family, rbf_network, sample


def autograd_jacobian(function, x):
    x = x.clone().requires_grad_()
    y = function(x)
    return torch.stack([torch.autograd.grad(y[:, j].sum(), x, retain_graph=True)[0] for j in range(y.shape[1])], 1)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_its_true_jacobian_and_bounds_that_contain_it(name):
    truth, network = family(name, 3)
    box = box_of(network, 0.2, 0.45)
    x = sample(box, 400)
    expected = autograd_jacobian(truth, x)
    for outputs, inputs in ([0], [0, 2, 1]), ([1, 0], [2]):  # backwards, and forwards
        slopes, own = jacobian(network, outputs, inputs), expected[:, outputs][..., inputs].flatten(1)
        noise = 1e-4 * (1 + float(own.abs().max()))
        assert torch.allclose(slopes(x), own, atol=noise)
        result = kp.bounds(slopes, 0.2, 0.45, "crown")
        assert (result.lower <= own.amin(0).numpy() + noise).all() and (
            result.upper >= own.amax(0).numpy() - noise
        ).all()


@pytest.mark.parametrize("most_edges", [0, 2**12])
def test_second_derivatives_by_edge_and_by_basis_function(most_edges, monkeypatch):
    monkeypatch.setattr(derivatives, "_MOST_EDGES", most_edges)
    network = rbf_network([2, 8, 8, 1], count=4)
    first = jacobian(network, [0], [0, 1])
    second, x = jacobian(first, [0, 1], [0, 1]), sample(box_of(network, -0.1, 0.1), 300)
    assert torch.allclose(first(x), autograd_jacobian(network, x).flatten(1))
    expected = autograd_jacobian(first, x).flatten(1)
    assert torch.allclose(second(x), expected)
    result = kp.bounds(second, -0.1, 0.1, "crown")
    assert (result.lower <= expected.amin(0).numpy()).all() and (result.upper >= expected.amax(0).numpy()).all()


@pytest.mark.parametrize("op", OPERATORS)
def test_each_operator_has_its_derivative(op):
    inner = Z / 3 + (1.5 if op == "Acosh" else 0.35)
    expr = apply(op, *[inner, 1.2 - Z * Z, apply("Sin", Z)][: OPERATORS[op].arity]) + 0 * Z
    z = torch.linspace(0.03, 0.97, 9, dtype=torch.float64)[None].requires_grad_()
    (expected,) = torch.autograd.grad(evaluate(expr, z).sum(), z)
    assert torch.allclose(evaluate(differentiate(expr), z)[:, 0], expected)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.floats(-12, 12), st.floats(1e-6, 30), st.floats(0.05, 3))
def test_a_gaussians_derivatives_stay_within_their_interpolation_error(order, start, length, width):
    z = torch.linspace(start, start + length, 301, dtype=torch.float64)[None].requires_grad_()
    basis, exact = Gaussian(torch.tensor([0.25]), width), (-(((z - 0.25) / width) ** 2)).exp()
    for _ in range(order):
        basis, (exact,) = slopes_of(basis), torch.autograd.grad(exact.sum(), z, create_graph=True)
    values, error = basis.tabulate(z.detach()[:, ::300])
    chord = torch.lerp(values[0, 0, 0], values[0, 0, 1], torch.linspace(0, 1, 301, dtype=torch.float64))
    assert (exact[0] - chord).abs().max() <= error.item()


@pytest.mark.parametrize(
    ("function", "slopes"),
    [
        (torch.relu, (0, 1)),
        (torch.abs, (-1, 1)),
        (nn.functional.selu, (1.0508, 1.758)),
        (lambda x: x.abs() * x.exp(), (-1, 1)),
    ],
)
@pytest.mark.parametrize("box", [(0, 0), (0, 1e-6), (-1e-6, 0)])
@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown"])
def test_a_kink_at_the_end_of_a_box_has_both_its_slopes(function, slopes, box, method):
    network = kp.load(Apply(function), example_input=torch.zeros(1, 1))
    result = kp.bounds(jacobian(network, [0], [0]), *box, method)
    assert result.lower[0] <= slopes[0] and result.upper[0] >= slopes[1]


def test_a_relus_slope_is_no_wider_than_zero_to_one():
    result = kp.bounds(jacobian(kp.load(nn.ReLU(), example_input=torch.zeros(1, 1)), [0], [0]), -1, 1, "crown")
    assert np.allclose([result.lower[0], result.upper[0]], [0, 1])


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda x: x + (x > 1), 1),
        (lambda x: x.floor() * x, 1),
        (lambda x: torch.where(x > 1, x + 1000.005, x + 1000), 1),
        (lambda x: torch.where(x > 1, x.exp(), x), 1),
        (lambda x: torch.where(x.sin() > 0.8415, x, -x), 1),
        (lambda x: (x - 1).relu(), 2),
        (lambda x: (x - 1).relu() ** 2, 3),
    ],
)
def test_a_jump_is_named_and_only_where_it_is(function, order):
    network = kp.load(Apply(function), example_input=torch.zeros(1, 1))
    for _ in range(order):
        network = jacobian(network, [0], [0])
    assert np.isfinite(kp.bounds(network, 0.2, 0.6, "crown").upper).all()
    with pytest.raises(kp.DomainError, match="jump"):
        kp.bounds(network, 0.9, 1.1, "crown")
