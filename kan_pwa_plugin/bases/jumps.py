"""Where the functions of a basis are discontinuous, and by how much.

Only a test, such as a comparison, can break a formula that has no pole. With every test held at the value that it has
before a break, on it, or after it, the formula is continuous. Interval arithmetic on those three formulas bounds the
step between them.

No step is ignored. One that rounded coefficients explain, as at a spline's knot, is a *seam*: its bound is kept, and
whoever integrates slopes across it must add that. Any other is a *jump*, across which there are no slopes. The limits
that tell the two apart thus choose between two true answers.
"""

import math
from functools import reduce
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from .basis import Basis
from .breaks import as_pieces
from .envelope import RISE, envelope_of
from .expression import Expr, Z, apply, constant, evaluate, fold, map_constants
from .jets import enclose
from .piecewise_arithmetic import COMPARISONS, Partition, Pieces
from .recognise import expression_of

#: The operators whose result is piecewise constant.
TESTS = {*COMPARISONS, "Floor", "Ceil", "Round", "Sign", "Not", "And", "Or", "Xor", "IsNaN", "IsInf"}
# A seam is within so many times float64's rounding, which makes float32's, and within this share of how far the
# formulas on its two sides move apart. Sides that are parallel have a jump between them, however small.
_FLOAT32, _SHARE = 2.0**29, 2.0**-20
_CHUNK_ELEMENTS = 2**18


class Jumps:
    """The jumps and the seams of an expression's functions."""

    def __init__(self, expr: Expr) -> None:
        nothing = torch.zeros(1, 0, dtype=torch.float64)
        #: [neuron or 1, break] where each break may be.
        self._places = iv.exactly(nothing)
        #: [neuron or 1, basis or 1, break] bounds on the seams, and which functions jump.
        self._seams, self._jumping = nothing[None], nothing[None].bool()
        #: The expression, if its breaks are unknown. Every test that a cell leaves open may then be a jump.
        self._unsolved: Expr | None = None
        if not any(node.op in TESTS or node.op == "Where" for node in expr.nodes):
            return
        expr = fold(map_constants(expr, Tensor.cpu), _with_explicit_test)
        if not (tests := [node for node in _outside_tests(expr) if node.op in TESTS]):
            return
        every_test = reduce(Expr.__add__, tests)
        partition, pieces = as_pieces(every_test)
        if pieces is None:
            self._unsolved = expr
        elif partition.breaks.numel():
            breaks = partition.breaks.expand(expr.shape[0], -1)
            chunks = torch.arange(len(breaks)).split(max(1, _CHUNK_ELEMENTS // (expr.shape[1] * partition.count)))
            parts = [_steps(expr, every_test, tests, breaks[rows], rows) for rows in chunks]
            lower, upper, self._seams, self._jumping = map(torch.cat, zip(*parts, strict=True))
            self._places = Interval(lower, upper)

    @property
    def possible(self) -> bool:
        """Whether there may be a jump anywhere."""
        return self._unsolved is not None or bool(self._jumping.any())

    @property
    def has_seams(self) -> bool:
        return bool(self._seams.any())

    def within(self, cells: Interval) -> Tensor:
        """[..., neuron, basis or 1, cell] whether a function may jump in ``cells`` [..., neuron, cell]."""
        if self._unsolved is not None:
            expr = map_constants(self._unsolved, lambda value: value.to(cells.lower.device))
            return envelope_of(expr, cells)[..., RISE, :].isinf().transpose(-1, -2)
        return self._total(self._jumping.double(), cells) > 0

    def seams(self, over: Interval) -> Tensor:
        """[..., neuron, basis or 1] a bound on the sum of each function's seams in the ranges [..., neuron]."""
        total = self._total(self._seams, Interval(*(side.unsqueeze(-1) for side in over)))[..., 0]
        return total * (1 + iv.ARITHMETIC * (self._seams.shape[-1] + 2))

    def _total(self, amounts: Tensor, cells: Interval) -> Tensor:
        first, last = (side.to(cells.lower.device).unsqueeze(-1) for side in self._places)
        inside = (cells.lower.unsqueeze(-2) <= last) & (first <= cells.upper.unsqueeze(-2))
        return amounts.to(inside.device) @ inside.double()


_known: WeakKeyDictionary[Basis, Jumps] = WeakKeyDictionary()


def jumps_of(basis: Basis) -> Jumps:
    """Those of its formula. A basis without one shows none."""
    if basis not in _known:
        with torch.device("cpu"):
            _known[basis] = Jumps(expression_of(basis) or Z)
    return _known[basis]


def _with_explicit_test(node: Expr, args: list[Expr]) -> Expr:
    """A choice by whether a number is zero, as a choice by a test."""
    if node.op == "Where" and args[0].op not in TESTS:
        return apply("Where", ~apply("Not", args[0]), *args[1:])
    return node if tuple(args) == node.args else apply(node.op, *args)


def _outside_tests(expr: Expr) -> list[Expr]:
    """The nodes, in order, without those that only tests use."""
    used = {expr}
    for node in reversed(expr.nodes):
        if node in used and node.op not in TESTS:
            used.update(node.args)
    return [node for node in expr.nodes if node in used]


class _Outcomes(Partition):
    """Records the values of the tests on each piece, and the blur of each break by itself."""

    def __init__(self, breaks: Tensor, rows: Tensor) -> None:
        super().__init__(breaks)
        self._rows, self.blurs, self.of = rows, torch.zeros_like(breaks), dict[Expr, Tensor]()

    def visit(self, node: Expr, operands: list[Pieces | None]) -> Pieces | None:
        if node.value is not None and len(node.value) > 1:
            node = constant(node.value[self._rows])
        pieces = super().visit(node, operands)
        if node.op in TESTS and pieces is not None:
            self.of[node] = pieces.coefficients[..., 0]
        return pieces

    def allow_for(self, root: Tensor, blur: Tensor) -> None:
        for end, pieces in (self.lower, slice(1, None)), (self.upper, slice(None, -1)):
            near = blur.where((root - end).abs() <= blur, 0.0).amax(1)[:, pieces, 0]
            self.blurs = self.blurs.maximum(near.unflatten(1, (-1, 2)).amax(-1))


def _steps(expr: Expr, every_test: Expr, tests: list[Expr], breaks: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """For the neurons ``rows``: both ends of where their ``breaks`` may be, their seams, and where they jump."""
    outcomes = _Outcomes(breaks, rows)
    fold(every_test, outcomes.visit)
    places = iv.rounded(breaks - outcomes.blurs, breaks + outcomes.blurs)
    # [neuron, basis, break, 3] before each break, on it, and after it.
    sides = {test: outcomes.of[test].expand(len(rows), expr.shape[1], outcomes.count).unfold(2, 3, 2) for test in tests}
    switches = reduce(torch.logical_or, ((own != own[..., :1]).any(-1) for own in sides.values()))
    neuron, function, index = where = switches.nonzero(as_tuple=True)

    # Each switch becomes a neuron with three functions. Constants are not combined, since that would round.
    held: dict[Expr, Expr] = {}
    for node in _outside_tests(expr):
        if node.op in TESTS:
            held[node] = constant(sides[node][where])
        elif node.value is not None and node.value.numel() > 1:
            held[node] = constant(node.value.expand(expr.shape)[rows[neuron], function, None])
        elif node.args:
            held[node] = Expr(node.op, tuple(held[arg] for arg in node.args), shape=(len(neuron), 3))
        else:
            held[node] = node
    cells = Interval(*(side[neuron, index, None] for side in places))
    lower, upper = (side[..., 0] for side in enclose(held[expr], cells).value)
    bound, proved = upper.amax(1) - lower.amin(1), lower.amax(1) - upper.amin(1)

    # Rounded coefficients part the sides by a share of how they differ across all the breaks. Sides that may meet
    # get the benefit of any distance, and so does PyTorch's softplus, whose one break is where float32 sees no step.
    at, reach = breaks[neuron, index], (breaks[:, -1] - breaks[:, 0])[neuron]
    anywhere = (proved <= 0) | any(node.op == "Softplus" for node in held)
    reach = reach.maximum(at.abs().clamp(min=1)).where(anywhere, reach)
    values = evaluate(held[expr], torch.stack([at, at - reach, at + reach], 1))
    apart = (values.amax(1) - values.amin(1)).nan_to_num(0.0, math.inf)
    rounded = (proved <= _FLOAT32 * (upper - lower).amax(1)) & (apart[:, 0] <= _SHARE * apart[:, 1:].amax(1))
    seam = rounded & bound.isfinite()
    seams = torch.zeros(switches.shape, dtype=torch.float64).index_put(where, bound.where(seam, 0.0))
    return *places, seams, switches.index_put(where, ~seam)
