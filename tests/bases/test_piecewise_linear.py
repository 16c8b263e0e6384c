"""The table of pieces against the sum of ReLUs that it stands for, in exact arithmetic."""

from fractions import Fraction

import torch
from hypothesis import given
from hypothesis import strategies as st

from kan_pwa_plugin.bases.piecewise_linear import PiecewiseLinear
from kan_pwa_plugin.numerics.interval import Interval


def exact(basis, z):
    hinges = zip(basis.hinges[0, 0].tolist(), basis.knots[0].tolist(), strict=True)
    line = Fraction(basis.offset.item()) + Fraction(basis.slope.item()) * z
    return line + sum(Fraction(weight) * max(0, z - Fraction(knot)) for weight, knot in hinges)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e6]), st.sampled_from([1, 30]))
def test_tables_and_restrictions_hold(seed, shift, count):
    torch.manual_seed(seed)
    knots, points = (shift + scale * torch.randn(1, n).double().sort().values for scale, n in ((1, count), (2, 6)))
    basis = PiecewiseLinear(knots, *torch.randn(2, 1, 1).double(), torch.randn(1, 1, count).double())
    values, errors = (own[0, 0].tolist() for own in basis.tabulate(points))
    part = Interval(points[:, 2], points[:, 3])
    for cell, (left, right) in enumerate(zip(points[0].tolist(), points[0, 1:].tolist(), strict=False)):
        for share in (Fraction(k, 8) for k in range(9)):
            z = Fraction(left) + share * (Fraction(right) - Fraction(left))
            chord = (1 - share) * Fraction(values[cell]) + share * Fraction(values[cell + 1])
            assert abs(exact(basis, z) - chord) <= errors[cell]
            assert cell != 2 or abs(exact(basis.within(part), z) - exact(basis, z)) <= basis.noise_within(part).item()
