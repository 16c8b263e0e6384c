"""The derivatives of a basis, as a basis."""

import math
from typing import Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..errors import ModelError
from ..numerics.interval import Interval
from .basis import Basis
from .elementary import InverseSquareRoot
from .expression import Expr, constant, map_constants
from .gaussian import Gaussian, GaussianDerivative
from .jumps import TESTS, Jumps, jumps_of
from .recognise import basis_for, expression_of
from .symbolic import differentiate

#: In the name of a slope, and so in the error that its bounds raise.
JUMP_MARK = "which has no slope across a jump"
_BREAKING = {*TESTS, "Where", "Relu", "Abs", "Min", "Max"}
_BESIDE, _BESIDE_ZERO = 2.0**-46, 1e-100  # a range is widened by these, so that a kink on its end is inside

_known: WeakKeyDictionary[Basis, Basis] = WeakKeyDictionary()


def slopes_of(basis: Basis) -> Basis:
    """The basis φ'. Its bounds cover every one-sided slope at a kink or a seam, and are refused across a jump."""
    if basis not in _known:
        _known[basis] = _derived(basis)
    return _known[basis]


def _derived(basis: Basis) -> Basis:
    if type(basis) in (Gaussian, GaussianDerivative):
        assert isinstance(basis, Gaussian)
        return GaussianDerivative(basis)
    if type(basis) is InverseSquareRoot:
        return InverseSquareRoot(basis.scale, basis.order + 1)
    expr = expression_of(basis)
    if expr is None:
        raise ModelError(f"the basis {basis.name} has no formula to differentiate; give it an attribute `expr`")
    slope = differentiate(expr)
    if slope.shape[1] != basis.size:
        slope = slope * constant(torch.ones(basis.size))
    inner = basis_for(slope, f"slope of {basis.name}")
    below = basis.jumps_below if isinstance(basis, _OneSided) else []
    if not below and not {node.op for node in expr.nodes} & _BREAKING:
        return inner
    return _OneSided(inner, slope, [*below, jumps_of(basis)])


class _OneSided(Basis):
    """The slopes of functions with breaks. A range that ends on a kink covers the slope beyond it too."""

    def __init__(self, inner: Basis, expr: Expr, jumps: list[Jumps]) -> None:
        self.inner, self.expr, self.size = inner, expr, inner.size
        self.scale, self.support, self.reach, self.kinks = inner.scale, inner.support, inner.reach, inner.kinks
        #: The jumps of the function, and of each of its derivatives before this one.
        self.jumps_below = [part for part in jumps if part.possible]

    @property
    def name(self) -> str:
        return self.inner.name + (f", {JUMP_MARK}" if self.jumps_below else "")

    def values(self, z: Tensor) -> Tensor:
        return self.inner.values(z)

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        beside = _BESIDE * points.detach().abs() + _BESIDE_ZERO
        below, above = points - beside, points + beside
        values, errors = self.inner.tabulate(torch.cat([below[..., :1], points, above[..., -1:]], -1))
        outer, steps = torch.zeros_like(errors[..., 2:]), errors + values.diff().abs()
        outer[..., 0] = steps[..., 0]
        outer[..., -1] = outer[..., -1].clone().maximum(steps[..., -1])
        errors = errors[..., 1:-1].maximum(outer)
        for jumps in self.jumps_below:
            errors = errors.masked_fill(jumps.within(Interval(below[..., :-1], above[..., 1:])), math.inf)
        return values[..., 1:-1], errors

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.expr = map_constants(self.expr, lambda value: value.to(device))
        return moved
