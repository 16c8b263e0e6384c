import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kan_pwa_plugin.bases import formulas
from kan_pwa_plugin.bases.expression import OPERATORS, Z, apply, constant, evaluate, map_constants
from kan_pwa_plugin.bases.expression_basis import ExpressionBasis
from kan_pwa_plugin.bases.jets import enclose
from kan_pwa_plugin.bases.recognise import basis_for
from kan_pwa_plugin.numerics.interval import Interval
from tests.bases.reference import assert_sound, grids, line

OPERANDS = (Z * torch.tensor([1.0, -0.7]) + torch.tensor([0.0, 0.2]), apply("Sin", Z) + 0.5, Z * Z - 1)
LOGICAL = ("Not", "And", "Or", "Xor", "Where")


def sample(op):
    operands = list(OPERANDS[: OPERATORS[op].arity])
    if op in LOGICAL:
        operands[0] = operands[0] > 0.1
    return apply(op, *operands)


@pytest.mark.parametrize("op", OPERATORS)
def test_every_operator_is_sound(op):
    expr = sample(op)
    basis = ExpressionBasis(expr)
    slacks = [assert_sound(basis, expr, points, precise=6) for points in grids()]
    assert sum(int(slack.isfinite().sum()) for slack in slacks) > 20


@pytest.mark.parametrize("op", OPERATORS)
def test_every_operator_encloses_its_derivatives_tightly(op):
    z = line(-2.63, 2.71, 41).requires_grad_()
    expr = sample(op)
    jet = enclose(expr, Interval(z.detach() - 1e-9, z.detach() + 1e-9))
    for column in range(2):
        alone = map_constants(expr, lambda value, column=column: value[:, [column % value.shape[1]]])
        derivative = evaluate(alone, z)[:, 0] + 0 * z**3
        for bounds in (jet.value, jet.first, jet.second):
            lower, upper = (end.expand(1, 2, 41)[:, column] for end in bounds or (torch.zeros(()),) * 2)
            known = jet.value.lower.expand(1, 2, 41)[:, column].isfinite()
            assert known.sum() > 5
            assert ((lower <= derivative) & (derivative <= upper))[known].all()
            assert (upper - lower <= 1e-4 * (1 + derivative.abs()))[known].all()
            (derivative,) = torch.autograd.grad(derivative.sum(), z, create_graph=True)


@pytest.mark.parametrize("exponent", [-3, -2, -0.5, 0, 0.3, 1.5, 2, 3, 4, [0.0, 1, 2, 3, -1]])
def test_powers(exponent):
    expr = Z ** torch.tensor(exponent, dtype=torch.float64)
    for points in grids():
        assert_sound(ExpressionBasis(expr), expr, points, precise=6)


numbers = st.sampled_from([-3.0, -1.0, -0.5, 0.0, 0.1, 1.0, 2.0, 7.0])
expressions = st.recursive(
    st.just(Z) | st.builds(lambda a, b: a * Z + b, numbers, numbers),
    lambda parts: (
        st.sampled_from(sorted(OPERATORS)).flatmap(
            lambda op: st.builds(
                lambda *args: apply(op, *args), parts, *[parts | numbers.map(constant)] * (OPERATORS[op].arity - 1)
            )
        )
        | st.builds(apply, st.sampled_from(["Add", "Sub", "Mul", "Div"]), parts, parts)
    ),
    max_leaves=5,
)
cells = st.lists(numbers | st.floats(-4, 4, width=32) | st.floats(-1024, 1024, width=32), min_size=2, max_size=10)


@settings(max_examples=60)
@given(expressions, cells)
def test_random_expressions_on_random_cells(expr, points):
    assert_sound(basis_for(expr), expr, torch.tensor([sorted(points)], dtype=torch.float64), precise=5)


SMOOTH = {
    **{name: formulas.ACTIVATIONS[name] for name in ("silu", "gelu", "gelu_tanh", "tanh", "sigmoid", "mish", "sin")},
    "chebyshev": formulas.chebyshev(5),
    "fourier": formulas.harmonics("Cos", 6),
    "switches": formulas.switches(torch.tensor([[-1.0, 0.4], [0.3, 2.0]]), 0.8),
    "rational": Z / (1 + Z + Z * Z),
    "logistic": 1 / (1 + apply("Exp", -Z)),
    "log of 1 + exp": apply("Log", 1 + apply("Exp", Z)),
    "hypotenuse": apply("Sqrt", 1 + (Z - 1) * (Z - 1)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_are_finite_everywhere_and_tight(name):
    expr = SMOOTH[name]
    basis = basis_for(expr)
    for points in grids(2):
        assert assert_sound(basis, expr, points, precise=8).isfinite().all()
    points = line(-3, 3, 121).expand(2, -1)
    values, slack = basis.tabulate(points)
    true = (basis.values(points[:, 1:] - 0.025) - (values[..., 1:] + values[..., :-1]) / 2).abs()
    assert (slack.amax(-1) <= 1.6 * true.amax(-1)).all()


def test_many_different_functions_and_several_boxes():
    expr = formulas.switches(torch.linspace(-2, 2, 600).reshape(150, 4), 1.0)
    basis, boxes = basis_for(expr), torch.stack(grids(150)[:3])
    for points, slack in zip(boxes, basis.tabulate(boxes)[1], strict=True):
        torch.testing.assert_close(assert_sound(basis, expr, points, precise=8), slack)


def test_a_spike_between_grid_points():
    expr = apply("Tanh", Z) + apply("Exp", -((1e5 * (Z - 0.123)) ** 2))
    slack = basis_for(expr).tabulate(line(0, 1, 5))[1].flatten()
    assert slack[0] >= 0.99
    assert (slack[1:] < 0.01).all()


@pytest.mark.parametrize("floor", [1.0, 1e-6])
def test_no_false_pole(floor):
    expr = 1 / (Z * Z - 2 * Z + (1 + floor))
    for points in (line(-1e6, 1e6, 2), line(-3, 3, 6), line(1, 1, 2)):
        assert assert_sound(basis_for(expr), expr, points).isfinite().all()


@pytest.mark.parametrize(
    ("expr", "finite"),
    [
        (1 / (Z - 0.3), [1, 1, 0, 1]),
        (1 / (Z * Z - 2), [0, 1, 1, 0]),
        (1 / (Z * Z - 0.6 * Z + 0.3 * 0.3 - 1e-12), [1, 1, 0, 1]),
        (apply("Tan", Z), [0, 1, 1, 0]),
        (apply("Log", Z), [0, 0, 0, 1]),
        (apply("Sqrt", Z), [0, 0, 1, 1]),
        (apply("Sqrt", abs(Z) * Z * Z), [1, 1, 1, 1]),
        (apply("Asin", Z), [0, 1, 1, 0]),
        (apply("Tanh", apply("Sqrt", abs(Z - 0.3) - 1e-9)), [1, 1, 0, 1]),
        (apply("Where", Z > 0.5, apply("Log", Z), 0), [1, 1, 1, 1]),
    ],
)
def test_slack_is_infinite_just_where_the_function_is_not_finite(expr, finite):
    assert assert_sound(basis_for(expr), expr, line(-2, 2, 5)).isfinite().flatten().tolist() == finite


def test_rounding_error_is_in_the_slack():
    expr = apply("Sin", Z + 1e9)
    slack = assert_sound(basis_for(expr), expr, line(0.1, 0.1 + 1e-6, 9))
    assert (slack < 1e-5).all()


def test_gradients_survive_saturation():
    z = line(-50, 50, 5).requires_grad_()
    basis_for(formulas.chebyshev(1)).values(z).sum().backward()
    assert z.grad.flatten().tolist() == pytest.approx([0, 0, 1, 0, 0])


def test_hints():
    fourier, tanh = basis_for(formulas.harmonics("Sin", 10)), basis_for(formulas.ACTIVATIONS["tanh"])
    assert 0.1 < fourier.scale < math.pi / 10
    assert fourier.support is None
    assert fourier.reach > 1e3
    assert 3 < tanh.support.upper < 12
    assert basis_for(apply("Tanh", abs(Z - 0.25))).kinks.tolist() == [[0.25]]
