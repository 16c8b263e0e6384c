"""What interval arithmetic knows about an expression on a cell, and the interpolation error that follows from it.

An envelope is a tensor [..., neuron, cell, 6, basis] of upper bounds on |φ''|, the rounding error, φ, −φ, φ' and −φ'.
Unknown bounds are infinite. The maximum of the envelopes of overlapping cells is an envelope of their union.
"""

import math

import torch
from torch import Tensor

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from .expression import Expr, evaluate
from .jets import enclose

CURVATURE, ERROR, TOP, DEPTH, RISE, FALL = range(6)
#: Covers the rounding of the few operations that turn bounds into an interpolation error.
SAFETY = 1 + 2.0**-46

_PARTS, _MAX_DEPTH, _MAX_ELEMENTS = 8, 24, 2**18


def envelope_of(expr: Expr, cells: Interval, neurons: Tensor | None = None, *, centred: bool = False) -> Tensor:
    """The envelope of ``cells`` [..., neuron, cell]; the options are those of :func:`enclose`."""
    jet = enclose(expr, cells, neurons, centred=centred)
    zero = torch.zeros_like(cells.lower).unsqueeze(-2)
    first, second = (iv.exactly(zero) if part is None else part for part in (jet.first, jet.second))
    error = zero if jet.error is None else jet.error
    bounds = second.magnitude, error, jet.value.upper, -jet.value.lower, first.upper, -first.lower
    stacked = torch.stack(torch.broadcast_tensors(zero, *bounds)[1:], -3).movedim(-1, -3)
    # A function that may be undefined has no other bound either.
    undefined = stacked[..., TOP : DEPTH + 1, :].isnan().any(-2, keepdim=True)
    return stacked.masked_fill_(undefined | stacked.isnan(), math.inf)


def ranges_of(expr: Expr, cells: Interval) -> Interval:
    """Bounds [..., neuron, basis, cell] on the values over ``cells`` [..., neuron, cell]."""
    envelope = envelope_of(expr, cells).movedim(-3, -1)
    return Interval(-envelope[..., DEPTH, :, :], envelope[..., TOP, :, :])


def overlapping(edges: Tensor) -> Interval:
    """The cells between ``edges`` [..., point], widened a little so that a kink on an edge is inside a cell."""
    return iv.padded(iv.rounded(edges[..., :-1], edges[..., 1:], 2.0**-44), 1e-100)


def subdivided(expr: Expr, cells: Interval, neurons: Tensor, depth: int = 0) -> Tensor:
    """The envelope [cell, 6, basis] of ``cells`` [cell], from parts that are split until no false pole is left."""
    lower, upper = cells.lower[:, None], cells.upper[:, None]
    shares = torch.linspace(0, 1, _PARTS + 1, dtype=lower.dtype, device=lower.device)
    parts = Interval(*(end.clamp(lower, upper) for end in overlapping(torch.lerp(lower, upper, shares))))
    envelope = envelope_of(expr, parts, neurons, centred=True)
    unbounded = ~envelope[:, :, TOP : DEPTH + 1].isfinite().all(2)
    if depth < _MAX_DEPTH and unbounded.any():
        # A function that is not finite at some point of a cell is past help there.
        sampled = evaluate(expr, parts.middle, neurons).isfinite().all(-1)
        again = (unbounded & sampled[:, None]).any(-1) & (parts.width > 2.0**-40 * parts.magnitude)
        if 0 < int(again.sum()) * _PARTS * expr.shape[1] <= _MAX_ELEMENTS:
            smaller = Interval(parts.lower[again], parts.upper[again])
            envelope[again] = subdivided(expr, smaller, neurons[again.nonzero()[:, 0]], depth + 1)
    return envelope.amax(1)


def interpolation_error_of(envelope: Tensor, width: Tensor, chord: Interval) -> Tensor:
    """The least of three bounds on |φ − chord|, [cell, basis].

    ``envelope`` is [cell, 6, basis], ``width`` is [cell, 1], and ``chord`` holds the computed values at the ends.
    """
    curvature, error, top, depth, rise, fall = envelope.unbind(-2)
    bend = torch.minimum(width * width / 8 * curvature, width / 4 * (rise + fall))
    by_range = torch.maximum(top - chord.lower, depth + chord.upper)
    interpolation_error = torch.fmin(bend.where(width > 0, 0.0) + error, by_range) * SAFETY
    return interpolation_error.where((top + depth + chord.width).isfinite(), math.inf)
