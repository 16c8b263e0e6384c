"""Jumps and seams, against steps that are known exactly."""

from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kan_pwa_plugin.bases import jumps
from kan_pwa_plugin.bases.expression import Z, apply
from kan_pwa_plugin.bases.formulas import ACTIVATIONS, b_splines
from kan_pwa_plugin.bases.jumps import Jumps
from kan_pwa_plugin.bases.symbolic import differentiate
from kan_pwa_plugin.numerics.interval import Interval

POWERS = st.integers(-12, 12).map(lambda power: 10.0**power)
SEEDED = settings(max_examples=40, deadline=None, derandomize=True)


def span(lower, upper):
    return Interval(*(torch.tensor([[end]], dtype=torch.float64) for end in (lower, upper)))


def where(*operands):
    return apply("Where", *operands)


@SEEDED
@given(POWERS, POWERS, st.sampled_from([0, 1, -1e3, 1e9]), st.floats(-14, 0), st.booleans())
def test_a_drop_is_a_jump_in_any_units(unit, gain, place, size, curved):
    side = gain * (apply("Atan", Z / unit) if curved else Z / unit)
    found = Jumps(where(place * unit > Z, side, side - gain * (1 + abs(place)) * 10**size))
    assert found.within(span((place - 1) * unit, (place + 1) * unit)).all()
    assert not found.within(span((place + 1) * unit, (place + 2) * unit)).any()


@pytest.mark.parametrize(
    "expr",
    [
        Z + ((Z > 0.5) & (Z < 0.5 + 2.0**-52)),
        Z + apply("Equal", 2 * Z, 1),
        where(Z - 0.5, Z, 0),
        where(Z + 1e12 > 1e12 + 0.5, Z - 5, Z),
        where(Z > 0.5, 2 * Z - 0.5 - 1e-9, Z),
        where(Z > 0.5, 2 * Z - 0.501, Z) * ((Z > -1e9) & (Z < 1e9)),
        where(Z * Z > 0.25, Z + 1e-9, Z),
        apply("IsNaN", apply("Sqrt", Z - 0.5)),
        apply("Floor", 2 * Z) * 1e-20 + Z,
    ],
)
def test_other_jumps_at_one_half(expr):
    found = Jumps(expr)
    assert found.possible and found.within(span(0.4, 0.6)).all() and not found.within(span(0.6, 0.7)).any()


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_no_usual_activation_jumps(name):
    found = Jumps(ACTIVATIONS[name])
    assert not found.possible and found.has_seams == (name == "softplus")


def test_the_step_of_softplus_is_bounded():
    step = torch.tensor(-20.0, dtype=torch.float64).exp().log1p()
    assert step <= Jumps(ACTIVATIONS["softplus"]).seams(span(19, 21)) <= 1.001 * step


@SEEDED
@given(POWERS, st.floats(-100, 100), st.floats(0.1, 3))
def test_a_seam_bounds_what_float32_leaves_at_a_knot(unit, start, length):
    a, b, c = ((start + k * length) * unit for k in (0, 1, 2.5))
    rise, fall = (torch.tensor(1 / gap).float().item() for gap in (b - a, c - b))
    found = Jumps(((a <= Z) & (b > Z)) * (Z - a) * rise + ((b <= Z) & (c > Z)) * (c - Z) * fall)
    step = abs((Fraction(b) - Fraction(a)) * Fraction(rise) - (Fraction(c) - Fraction(b)) * Fraction(fall))
    assert not found.possible and step <= found.seams(Interval(*(end[0] for end in span(b, b)))).item() <= step + 1e-10
    assert not found.seams(span(a + length * unit / 4, a + length * unit / 2)).any()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_b_spline_is_as_smooth_as_its_order(order, monkeypatch):
    monkeypatch.setattr(jumps, "_CHUNK_ELEMENTS", 200)
    expr = b_splines(torch.rand(3, 9, generator=torch.Generator().manual_seed(0)).cumsum(1) - 2, order)
    for _ in range(order):
        assert not Jumps(expr).possible
        expr = differentiate(expr)
    assert Jumps(expr).possible


def test_a_repeated_knot_jumps_in_its_own_neuron_and_function():
    found = Jumps(b_splines(torch.tensor([[0.0, 1, 2, 3], [0, 0, 2, 3]]), 1))
    cells = Interval(*(end.expand(2, 1) for end in span(-1, 4)))
    assert found.within(cells)[..., 0].tolist() == [[False, False], [True, False]]
