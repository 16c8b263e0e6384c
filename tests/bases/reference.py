"""High-precision evaluation of expressions, and the one check that every basis must pass."""

import mpmath
import torch
from mpmath import mpf

from kan_pwa_plugin.bases.expression import fold

_NAMED = "Sqrt Exp Log Erf Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh Asinh Acosh Atanh Sign Floor Ceil"
_EXACT = {
    **{name: getattr(mpmath, name.lower()) for name in _NAMED.split()},
    "Neg": lambda x: -x,
    "Abs": abs,
    "Round": mpmath.nint,
    "Reciprocal": lambda x: 1 / x,
    "Sigmoid": lambda x: 1 / (1 + mpmath.exp(-x)),
    "Softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "Relu": lambda x: max(x, 0),
    "Add": lambda x, y: x + y,
    "Sub": lambda x, y: x - y,
    "Mul": lambda x, y: x * y,
    "Div": lambda x, y: x / y,
    "Pow": lambda x, y: x**y,
    "Min": min,
    "Max": max,
    "Less": lambda x, y: x < y,
    "LessOrEqual": lambda x, y: x <= y,
    "Greater": lambda x, y: x > y,
    "GreaterOrEqual": lambda x, y: x >= y,
    "Equal": lambda x, y: x == y,
    "Not": lambda x: not x,
    "And": lambda x, y: bool(x) and bool(y),
    "Or": lambda x, y: bool(x) or bool(y),
    "Xor": lambda x, y: bool(x) != bool(y),
}
_COMPARISONS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal")
_CHEAP = ("Add", "Sub", "Mul", "Div", "Neg", "Log", "Reciprocal")


def exact(expr, z, neuron=0, column=0):
    """The real value at ``z``, or None for NaN. Raises ``OverflowError`` where mpmath would take too long."""

    def visit(node, operands):
        if node.value is not None:
            return mpf(node.value[neuron % len(node.value), column % node.value.shape[1]].item())
        if not operands:
            return z
        if node.op == "Where":
            return operands[2] if operands[0] == 0 else operands[1]
        if node.op in ("IsNaN", "IsInf"):
            return mpf(node.op == "IsNaN" and operands[0] is None)
        if node.op in ("Not", "And", "Or", "Xor"):
            return mpf(_EXACT[node.op](*(operand != 0 for operand in operands)))
        if None in operands:
            return mpf(0) if node.op in _COMPARISONS else mpf(1) if node.op == "Pow" and operands[1] == 0 else None
        if node.op not in _CHEAP and max(map(abs, operands)) > 1e40:
            raise OverflowError
        try:
            result = _EXACT[node.op](*operands)
        except ZeroDivisionError:
            return None
        if isinstance(result, mpmath.mpc) or not mpmath.isfinite(result):
            return None
        return mpf(result)

    return fold(expr, visit)


def assert_sound(basis, expr, points, *, precise=40, seed=0):
    """Check that the slack on ``points`` [neuron, point] holds, and return it.

    Every cell is sampled densely in float64, and ``precise`` samples are compared with ``expr`` in 60 digits.
    """
    values, slack = basis.tabulate(points)
    assert values.shape == (len(points), basis.size, points.shape[1])
    assert slack.shape == values[..., 1:].shape
    assert not (slack < 0).any()
    allowed = slack + 2.0**-46 * values.nan_to_num(0.0, 0.0, 0.0).abs().amax(-1, keepdim=True)
    lower, upper, bounded = points[:, :-1], points[:, 1:], slack.isfinite()

    near_ends = torch.logspace(-9, -2, 8, dtype=torch.float64)
    shares = torch.cat([torch.linspace(0, 1, 65, dtype=torch.float64), near_ends, 1 - near_ends])[:, None, None]
    z = torch.cat([torch.lerp(lower, upper, shares), torch.linspace(-3, 3, 25)[:, None, None].double() + 0 * lower])
    z = z.clamp(lower, upper)
    along = ((z - lower) / (upper - lower)).nan_to_num(0.0).unsqueeze(-2)
    gap = (basis.values(z) - torch.lerp(values[..., :-1], values[..., 1:], along)).abs()
    # The samples have their own rounding error, which the slack covers once more.
    holds = gap <= allowed + slack.clamp(max=1e-9 * (1 + values[..., 1:].abs()))
    assert holds[:, bounded].all(), f"misses by {(gap - allowed)[:, bounded].max()}"

    generator = torch.Generator().manual_seed(seed)
    cells = bounded.nonzero()
    closest = (gap - allowed).argmax(0)
    with mpmath.workdps(60):
        for i, b, k in cells[torch.randperm(len(cells), generator=generator)[:precise]].tolist():
            start, end = mpf(lower[i, k].item()), mpf(upper[i, k].item())
            left, right = mpf(values[i, b, k].item()), mpf(values[i, b, k + 1].item())
            for x in (mpf(z[closest[i, b, k], i, k].item()), start + (end - start) / 3):
                try:
                    value = exact(expr, x, i, b)
                except OverflowError:
                    continue
                assert value is not None, f"finite slack where undefined, at {x}"
                chord = left if end == start else left + (right - left) * (x - start) / (end - start)
                assert abs(value - chord) <= allowed[i, b, k].item(), f"function {b} of neuron {i} at {x}"
    return slack


def grids(neurons=1, through=()):
    """Points [neuron, point]: fine, coarse, off-centre, tiny, very wide, and with cells of no width."""
    unit = torch.linspace(-1, 1, 14, dtype=torch.float64)
    special = torch.tensor([-1e6, -30, -1, -1, 0, 0, 1e-9, 0.5, 1, 1, 2, 40, 800, 1e6, *through], dtype=torch.float64)
    rows = [0.9 * unit, 3 * unit, 25 * unit + 3, 0.3 + 1e-7 * unit, 1.5 + 0.4 * unit, 1e6 * unit]
    shift = 0.013 * torch.arange(neurons, dtype=torch.float64)[:, None]
    return [row + shift for row in rows] + [special.sort().values.expand(neurons, -1)]


def line(start, end, count):
    return torch.linspace(start, end, count, dtype=torch.float64)[None]
