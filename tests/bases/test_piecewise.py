import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from kan_pwa_plugin.bases import breaks
from kan_pwa_plugin.bases.expression import Z, apply, constant, evaluate
from kan_pwa_plugin.bases.formulas import b_splines, leaky_relu
from kan_pwa_plugin.bases.piecewise import PiecewisePolynomial
from kan_pwa_plugin.bases.recognise import basis_for
from tests.bases.reference import assert_sound, grids, line

MOVED = torch.tensor(
    [[-2.1, -1.7, -1.0, -0.8, -0.1, 0.0, 0.45, 1.0, 1.6, 2.5], [-3.0, -2, -1, -0.3, -0.29, 0.2, 0.9, 2, 3, 7]]
).double()
REPEATED = torch.tensor([[-1.0, -1, -1, -1, 0, 0.5, 0.5, 1, 1, 1], [-2, -1, 0, 0, 0, 0, 1, 2, 3, 3]]).double()


def piecewise(expr):
    basis = basis_for(expr)
    assert isinstance(basis, PiecewisePolynomial)
    return basis


def check_everywhere(basis, expr):
    neurons = len(basis.breaks)
    for points in grids(neurons, basis.breaks.flatten().tolist()):
        assert assert_sound(basis, expr, points, precise=8).isfinite().all()


@pytest.mark.parametrize("order", range(6))
@pytest.mark.parametrize("knots", [MOVED, REPEATED], ids=["moved", "repeated"])
def test_b_splines(knots, order):
    expr = b_splines(knots, order)
    basis, z = piecewise(expr), line(-3.3, 7.7, 200).expand(2, -1)
    for neuron, values in enumerate(basis.values(z)):
        for b, found in enumerate(values):
            own = knots[neuron, b : b + order + 2].numpy()
            expected = BSpline.basis_element(own, extrapolate=False)(z[0].numpy()) if own[0] < own[-1] else 0 * z[0]
            assert torch.allclose(found, torch.as_tensor(expected).nan_to_num(0.0), atol=1e-12)
    check_everywhere(basis, expr)


def test_neurons_may_be_taken_a_few_at_a_time(monkeypatch):
    expr = b_splines(torch.cat([MOVED, REPEATED]), 2) + abs(Z - torch.tensor([[0.1], [0.0], [9.0], [0.0]]))
    z = line(-4, 10, 57).expand(4, -1)
    monkeypatch.setattr(breaks, "_CHUNK_ELEMENTS", 1)
    assert torch.allclose(piecewise(expr).values(z), evaluate(expr, z), atol=1e-12)
    assert_sound(piecewise(expr), expr, z)


def test_slack_is_second_order_across_knots_and_nil_outside():
    basis = piecewise(b_splines(line(-2, 2, 9), 3))
    for count in (38, 380, 3800):
        step = 4.02 / (count - 1)
        assert basis.tabulate(line(-2.01, 2.01, count))[1].max() <= 1.001 * step**2 / 8 * 2 / 0.5**2
    assert basis.tabulate(line(2, 1e3, 4))[1].max() < 1e-10
    assert basis.tabulate(line(-1e6, 1e6, 2))[1].max() < 0.67


def unrolled(knots, order, *, guarded):
    """Cox–de Boor as an exporter writes it, with the knots' differences rounded to float32."""
    size = knots.shape[1] - order - 1
    t = [knots[:, shift : shift + size].float() for shift in range(order + 2)]
    splines = [apply("GreaterOrEqual", Z, t[i]) * apply("Less", Z, t[i + 1]) for i in range(order + 1)]
    for k in range(1, order + 1):
        splines = [
            (Z - t[i]) / (t[i + k] - t[i]) * left + (constant(t[i + k + 1]) - Z) / (t[i + k + 1] - t[i + 1]) * right
            for i, (left, right) in enumerate(zip(splines, splines[1:], strict=False))
        ]
        if guarded:
            splines = [apply("Where", apply("IsNaN", x), 0, x) for x in splines]
            splines = [apply("Where", apply("IsInf", x) & (x > 0), 3e38, x) for x in splines]
            splines = [apply("Where", apply("Equal", x, -math.inf), -3e38, x) for x in splines]
    return splines[0]


@pytest.mark.parametrize("order", [1, 3])
def test_float32_constants_leave_small_jumps_that_are_covered(order):
    expr = unrolled(MOVED, order, guarded=False)
    basis = piecewise(expr)
    check_everywhere(basis, expr)
    for knot in basis.breaks[0].tolist():
        slack = assert_sound(basis, expr, line(knot - 1e-12, knot + 1e-12, 4).expand(2, -1))
        assert slack.max() < 1e-6


def test_nan_to_num_drops_the_functions_with_repeated_knots():
    expr, z = unrolled(REPEATED, 2, guarded=True), line(-3, 4, 57).expand(2, -1)
    assert torch.allclose(piecewise(expr).values(z), evaluate(expr, z), atol=1e-12)
    assert torch.allclose(evaluate(b_splines(REPEATED, 2, drop_degenerate=True), z), evaluate(expr, z), atol=1e-12)


LINEAR = {
    "leaky": leaky_relu(torch.tensor([[0.1], [-0.3]])),
    "leaky by >": apply("Where", Z > 0, Z, 0.01 * Z),
    "clip": apply("Min", apply("Max", 3 * Z + 0.1, -1), 2),
    "abs": abs(Z * torch.tensor([[0.7, 0.0], [-2.0, 1.0]]) - 0.2),
    "nested": abs(abs(Z) - 1) + apply("Relu", 0.3 - Z),
    "hats": b_splines(MOVED, 1),
}


@pytest.mark.parametrize("name", LINEAR)
def test_piecewise_linear_functions_have_no_slack_between_kinks(name):
    basis = piecewise(LINEAR[name])
    check_everywhere(basis, LINEAR[name])
    assert basis.piecewise_linear
    points = torch.cat([basis.kinks, line(-10, 10, 2).expand(len(basis.kinks), -1)], 1).sort().values
    assert basis.tabulate(points)[1].max() < 1e-9


@pytest.mark.parametrize(
    "expr",
    [
        apply("Relu", Z - MOVED[:, :3]) ** 3,
        Z * apply("Min", apply("Relu", Z + 3), 6) / 6,
        apply("Where", 3 * Z >= 1, Z * Z, -1 - Z),
    ],
    ids=["truncated powers", "hard swish", "jump"],
)
def test_other_piecewise_polynomials(expr):
    basis = piecewise(expr)
    assert not basis.piecewise_linear
    check_everywhere(basis, expr)


@given(
    st.lists(st.integers(-40, 40), min_size=5, max_size=9),
    st.integers(0, 3),
    st.lists(st.integers(-50, 50).map(lambda k: k / 10) | st.floats(-6, 6), min_size=2, max_size=12),
)
def test_random_splines_on_random_cells(tenths, order, points):
    expr = b_splines(torch.tensor([sorted(tenths)], dtype=torch.float64) / 10, order)
    assert_sound(basis_for(expr), expr, torch.tensor([sorted(points)], dtype=torch.float64), precise=8)
