"""The derivatives of a basis, as a basis."""

import math
from typing import Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..errors import ModelError
from ..numerics.interval import Interval
from .basis import Basis
from .breaks import as_pieces
from .elementary import InverseSquareRoot
from .envelope import RISE, envelope_of
from .expression import Expr, constant, evaluate, map_constants
from .gaussian import Gaussian, GaussianDerivative
from .recognise import basis_for, expression_of
from .symbolic import differentiate

#: In the name of a slope, and so in the error that its bounds raise.
JUMP_MARK = "which has no slope across a jump"
_STAIRS = {"Floor", "Ceil", "Round", "Sign", "Not", "And", "Or", "Xor", "Where"}
_COMPARISONS = {"Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal"}
_KINKS = {"Relu", "Abs", "Min", "Max"}
#: A step below this share both of a function's variation, and of 1 plus its value there, is taken for the rounding of
#: float32 coefficients.
SLIGHT_JUMP = 1e-5
SLIGHT_JUMP_NOTE = (
    f"An activation, or its slope, has steps below {SLIGHT_JUMP:g} of its size. They are taken for the rounding of its "
    "coefficients, and the derivatives leave them out, however large the weights after them."
)
_ROUNDED_JUMP = 1e-12  # the same for float64, in which the step is computed
_BESIDE = 2.0**-40  # relative; far more than the error of a computed break

_known: WeakKeyDictionary[Basis, Basis] = WeakKeyDictionary()


def slopes_of(basis: Basis) -> Basis:
    """The basis φ'. Its bounds cover every one-sided slope at a kink, and are refused across a jump of φ."""
    if basis not in _known:
        _known[basis] = _derived(basis)
    return _known[basis]


def is_continuous(basis: Basis) -> bool:
    """Whether it has a formula, and no jump at all. :func:`slopes_of` overlooks a slight one."""
    expr = expression_of(basis)
    return expr is not None and not _Jumps(expr, _ROUNDED_JUMP).possible


def has_slight_jump(basis: Basis) -> bool:
    """Whether :func:`slopes_of` overlooks a jump that is more than the rounding of float64."""
    expr = expression_of(basis)
    return expr is not None and bool((_Jumps(expr, _ROUNDED_JUMP).jumping & ~_Jumps(expr).jumping).any())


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
    if not below and not {node.op for node in expr.nodes} & (_STAIRS | _COMPARISONS | _KINKS):
        return inner
    return _OneSided(inner, slope, [*below, _Jumps(expr)])


class _Jumps:
    """Where the functions of an expression jump."""

    def __init__(self, expr: Expr, slight: float = SLIGHT_JUMP) -> None:
        #: [neuron or 1, break] and [neuron or 1, basis or 1, break]: which functions jump at which of their breaks.
        self._breaks = self.jumping = torch.zeros(1, 0, dtype=torch.bool)
        #: The expression, if its breaks are unknown. Every test that a cell leaves open may then be a jump.
        self._unsolved: Expr | None = None
        if not {node.op for node in expr.nodes} & (_STAIRS | _COMPARISONS):
            return
        partition, pieces = as_pieces(expr)
        if pieces is None and not _has_solved_tests(expr):
            self._unsolved = expr
        elif partition.breaks.numel():
            self._breaks = breaks = partition.breaks.expand(max(len(partition.breaks), expr.shape[0]), -1)
            at, step = evaluate(expr, breaks), _BESIDE * (1 + breaks.abs())
            # The limit from each side is extrapolated from two points, so that a steep slope does not look like a jump.
            left, right = (2 * evaluate(expr, breaks + way) - evaluate(expr, breaks + 2 * way) for way in (-step, step))
            around = torch.cat([breaks - 1, breaks, (breaks + breaks.roll(1, 1)) / 2, breaks + 1], 1)
            values = evaluate(expr, around).nan_to_num(0.0, 0.0, 0.0)
            variation = (values.amax(-1) - values.amin(-1)).unsqueeze(-1)
            size = variation.minimum(1 + at.abs()) + 1e-2 * _ROUNDED_JUMP / slight * at.abs()
            self.jumping = ~(torch.maximum((left - at).abs(), (right - at).abs()) <= slight * size)

    @property
    def possible(self) -> bool:
        return self._unsolved is not None or bool(self.jumping.any())

    def within(self, cells: Interval) -> Tensor:
        """[..., neuron, basis or 1, cell] whether a function may jump in ``cells`` [..., neuron, cell]."""
        device = cells.lower.device
        if self._unsolved is not None:
            expr = map_constants(self._unsolved, lambda value: value.to(device))
            return envelope_of(expr, cells)[..., RISE, :].isinf().transpose(-1, -2)
        breaks = self._breaks.to(device).unsqueeze(-1)
        inside = (cells.lower.unsqueeze(-2) <= breaks) & (breaks <= cells.upper.unsqueeze(-2))
        return self.jumping.to(device).double() @ inside.double() > 0


def _has_solved_tests(expr: Expr) -> bool:
    """Whether everything that can make a jump is piecewise polynomial, so that its breaks were found."""
    tests = [node.args[0] if node.op == "Where" else node for node in expr.nodes if node.op in _STAIRS | _COMPARISONS]
    truths = all(test.op in _STAIRS | _COMPARISONS for test in tests)
    return truths and all(as_pieces(test)[1] is not None for test in tests)


class _OneSided(Basis):
    """The slopes of functions with breaks. A range that ends on a kink covers the slope beyond it too."""

    def __init__(self, inner: Basis, expr: Expr, jumps: list[_Jumps]) -> None:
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
        beside = _BESIDE * (1 + points.detach().abs())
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
