"""The contract of ``Basis``, for the families with closed forms and for every kind of basis together."""

import pytest
import torch

from kan_pwa_plugin.bases import formulas
from kan_pwa_plugin.bases.basis import Basis
from kan_pwa_plugin.bases.elementary import Hinges, InverseSquareRoot, Square
from kan_pwa_plugin.bases.expression import Expr, Z, apply
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.bases.recognise import basis_for, expression_of
from kan_pwa_plugin.numerics.interval import Interval
from tests.bases.reference import assert_sound, grids

CENTRES = torch.tensor([[-2.0, -0.3, 0.0, 1.0], [-1.0, 0.5, 0.51, 2.0]], dtype=torch.float64)


class Sine(Basis):
    """Leaves ``tabulate`` to the base class."""

    size, expr = 1, apply("Sin", Z)

    def __init__(self, bend):
        self.bend = bend

    def values(self, z):
        return z.sin().unsqueeze(-2)

    def derivative(self, lower, upper):
        slope, radius = ((lower + upper) / 2).cos().unsqueeze(-2), (upper - lower).unsqueeze(-2) / 2
        return Interval((slope - radius).clamp(min=-1), (slope + radius).clamp(max=1))

    def curvature(self, lower, upper):
        return self.bend


BASES = {
    "gaussian": lambda: Gaussian(CENTRES, 0.6),
    "narrow gaussian": lambda: Gaussian(CENTRES, torch.tensor([[0.01], [-3.0]])),
    "hinges": lambda: Hinges(CENTRES),
    "square": Square,
    "derivative only": lambda: Sine(None),
    "derivative and curvature": lambda: Sine(torch.ones((), dtype=torch.float64)),
    "expression": lambda: basis_for(apply("Tanh", abs(Z - CENTRES))),
    "spline": lambda: basis_for(formulas.b_splines(CENTRES, 2)),
    **{name: lambda expr=expr: basis_for(expr) for name, expr in formulas.ACTIVATIONS.items()},
}


@pytest.mark.parametrize("name", BASES)
def test_slack_holds_and_is_finite(name):
    basis = BASES[name]()
    for points in grids(2, through=[20.0]):
        assert assert_sound(basis, expression_of(basis), points, precise=8).isfinite().all()


def test_inverse_square_root():
    basis = InverseSquareRoot(1e-5)
    for points in grids(2):
        assert assert_sound(basis, expression_of(basis), (points.abs() + 1e-5).sort().values).isfinite().all()


@pytest.mark.parametrize("name", ["gaussian", "hinges", "expression", "spline", "silu"])
def test_boxes_are_independent_and_values_differentiable(name):
    basis, boxes = BASES[name](), torch.stack(grids(2)[:3])
    for points, values, slack in zip(boxes, *basis.tabulate(boxes), strict=True):
        torch.testing.assert_close((values, slack), basis.tabulate(points))
        torch.testing.assert_close(values, basis.values(points))
    assert torch.autograd.gradcheck(basis.values, (boxes[0] + 0.001).requires_grad_())


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, Expr):
        yield from (node.value for node in value.nodes if node.value is not None)
    elif isinstance(value, tuple):
        for item in value:
            yield from tensors_in(item)


@pytest.mark.parametrize("name", ["gaussian", "hinges", "expression", "spline"])
def test_to_moves_every_tensor(name):
    basis = BASES[name]()
    moved = basis.to(torch.device("meta"))
    assert {tensor.device.type for tensor in tensors_in(tuple(vars(moved).values()))} == {"meta"}
    assert {tensor.device.type for tensor in tensors_in(tuple(vars(basis).values()))} == {"cpu"}
