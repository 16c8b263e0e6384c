import pytest
import torch

from kan_pwa_plugin.bases.elementary import Hinges, InverseSquareRoot, Square
from kan_pwa_plugin.bases.expression import Z, apply, constant, evaluate, map_constants, simplify, substitute
from kan_pwa_plugin.bases.expression_basis import ExpressionBasis
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.bases.piecewise import PiecewisePolynomial
from kan_pwa_plugin.bases.recognise import basis_for, expression_of

CENTRES = torch.tensor([[-1.0, 0.0, 2.0], [0.5, 0.6, 0.7]])
POINTS = torch.linspace(-3, 3, 4 * 2 * 7, dtype=torch.float64).reshape(4, 2, 7)


def test_constants_broadcast_over_neurons_and_functions():
    values = evaluate(2 * Z - CENTRES, POINTS)
    assert torch.equal(values, 2 * POINTS.unsqueeze(-2) - CENTRES.unsqueeze(-1))
    with pytest.raises(ValueError, match="do not broadcast"):
        Z * CENTRES + torch.ones(5)


def test_deep_and_heavily_shared_expressions():
    expr = Z
    for _ in range(3000):
        expr = (expr + expr) / 2
    assert torch.equal(evaluate(simplify(expr), POINTS)[..., 0, :], POINTS)


def test_slicing_and_substitution():
    expr = substitute(map_constants(apply("Sin", Z * CENTRES), lambda value: value[:, 1:]), Z + 1)
    assert torch.allclose(evaluate(expr, POINTS), ((POINTS.unsqueeze(-2) + 1) * CENTRES[:, 1:, None]).sin())


def test_simplify_merges_equal_parts_and_rows():
    expr = simplify((Z - torch.ones(4, 3)) * (1 * Z - 1))
    assert expr.args[0] is expr.args[1]
    assert expr.shape == (1, 1)


@pytest.mark.parametrize(
    ("expr", "family"),
    [
        (apply("Exp", -(((Z - CENTRES) / 0.7) ** 2)), Gaussian),
        (apply("Exp", (constant(CENTRES) - Z) * (Z - CENTRES) * 3), Gaussian),
        (apply("Exp", -0.5 * abs(1 - 2 * Z) ** 2 / (CENTRES + 2)), Gaussian),
        (apply("Exp", (Z - CENTRES) ** 2 / 9), ExpressionBasis),
        (apply("Exp", -((Z * CENTRES + 1) ** 2)), ExpressionBasis),
        (apply("Exp", -(Z - 1) * (Z + 1)), ExpressionBasis),
        (apply("Exp", -Z * abs(Z)), ExpressionBasis),
        (apply("Relu", Z - CENTRES), Hinges),
        (apply("Relu", constant(CENTRES) - Z), PiecewisePolynomial),
        (apply("Relu", Z * Z - 1), ExpressionBasis),
        (Z**2, Square),
        (Z * torch.ones(3) + 1, PiecewisePolynomial),
        (constant(CENTRES), PiecewisePolynomial),
        (apply("Tanh", Z * torch.ones(3)), ExpressionBasis),
        (apply("Sign", Z), ExpressionBasis),
    ],
)
def test_recognition_keeps_the_values(expr, family):
    basis = basis_for(expr)
    assert type(basis) is family
    assert basis.size == expr.shape[1]
    expected = evaluate(expr, POINTS)
    for found in (basis.values(POINTS), basis.tabulate(POINTS)[0]):
        assert found.shape == expected.shape
        assert torch.allclose(found, expected, rtol=1e-12, atol=1e-14)
    assert torch.allclose(evaluate(expression_of(basis), POINTS), expected, rtol=1e-12, atol=1e-14)


def test_formula_of_the_inverse_square_root():
    basis = InverseSquareRoot(1e-5)
    assert torch.allclose(evaluate(expression_of(basis), POINTS.abs()), basis.values(POINTS.abs()))
