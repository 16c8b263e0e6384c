"""Any elementwise expression as a basis, bounded by interval arithmetic."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from ..numerics.range_max import RangeMax
from .basis import Basis
from .envelope import ERROR, SAFETY, envelope_of, interpolation_error_of, overlapping, ranges_of, subdivided
from .expression import Expr, evaluate, map_constants, simplify
from .hints import estimate_hints

# Interpolation errors, as shares of the amplitude, that are not worth a second look: a second-order one, and any other.
_GOOD, _NEGLIGIBLE = 1e-2, 1e-9
_SURVEY_ELEMENTS, _SURVEY_CELLS = 2**16, (192, 2048)
_CHUNK_ELEMENTS = 2**16


class _Survey(NamedTuple):
    """Envelopes on a fixed partition of the real line, so that most cells need only a look-up."""

    #: [point] Entry k of the tables is the cell that ends at ``edges[k]``; the first and last are unbounded.
    edges: Tensor
    #: Only the curvature and the rounding error.
    smooth: RangeMax
    whole: RangeMax


class ExpressionBasis(Basis):
    """φ_b is the expression ``expr`` with column b of each constant."""

    def __init__(self, expr: Expr, name: str = "", kinks: Tensor | None = None) -> None:
        self.size, self.expr = expr.shape[1], simplify(expr)
        self.scale, self.support, self.reach, self._amplitude = estimate_hints(self.expr)
        self.kinks = kinks
        self._name = name or "expression"
        self._surveys: dict[torch.device, _Survey | None] = {}

    @property
    def name(self) -> str:
        return self._name

    def values(self, z: Tensor) -> Tensor:
        if z.requires_grad and torch.is_grad_enabled():
            # The chain rule gives 0 · ∞ where, say, tanh saturates inside acos. Searches need a usable gradient.
            z = z.view_as(z)
            z.register_hook(lambda gradient: None if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0))
        values = evaluate(self.expr, z)
        return values if values.shape[-2] == self.size else values.repeat_interleave(self.size, -2)

    def ranges(self, lower: Tensor, upper: Tensor) -> Interval:
        return ranges_of(self.expr, Interval(lower, upper))

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values = evaluate(self.expr, points)
        points = points.expand(*values.shape[:-2], -1).contiguous()
        width, survey = points.diff().unsqueeze(-1), self._survey(points.device)
        if survey is None:
            interpolation_error = values.new_full((*width.shape[:-1], values.shape[-2]), math.inf)
            doubtful = torch.ones_like(width[..., 0], dtype=torch.bool)
        else:
            entry = torch.bucketize(points.detach(), survey.edges)
            first, last = entry[..., :-1], torch.maximum(entry[..., :-1], entry[..., 1:])
            curvature, error = survey.smooth.query(first, last).chunk(2, -1)
            interpolation_error = torch.addcmul(error, curvature, width.square())
            doubtful = ~(interpolation_error.amax(-1) <= _GOOD * self._amplitude)
        if doubtful.any():
            where = doubtful.nonzero(as_tuple=True)
            ends, points = values.detach().transpose(-1, -2), points.detach()
            cells = Interval(points[..., :-1][where], points[..., 1:][where])
            interpolation_error[where] = self._careful(
                cells, where[-2], iv.ordered(ends[..., :-1, :][where], ends[..., 1:, :][where])
            )
        interpolation_error = interpolation_error.transpose(-1, -2)
        if values.shape[-2] != self.size:
            return values.repeat_interleave(self.size, -2), interpolation_error.repeat_interleave(self.size, -2)
        return values.clone() if not self.expr.args else values.contiguous(), interpolation_error.contiguous()

    def _careful(self, cells: Interval, neurons: Tensor, chord: Interval) -> Tensor:
        """The interpolation error [cell, basis] of ``cells`` [cell], with more work for those that
        are still not good.
        """
        width, survey = cells.width[:, None], self._survey(neurons.device)
        interpolation_error = torch.full_like(chord.lower, math.inf)
        pending = torch.ones_like(neurons, dtype=torch.bool)
        if survey is not None:
            first, last = (torch.bucketize(end[:, None], survey.edges) for end in iv.ordered(*cells))
            envelope = survey.whole.query(first, last, neurons)[:, 0].unflatten(-1, (6, -1))
            interpolation_error = interpolation_error_of(envelope, width, chord)
            # On a cell that spans many of the survey's, interval arithmetic would only do worse than they did.
            pending = (interpolation_error.amax(-1) > _NEGLIGIBLE * self._amplitude) & ((last - first)[:, 0] < 4)
            pending |= interpolation_error.amax(-1).isinf()
        for split in (False, True):
            for part in pending.nonzero()[:, 0].split(max(1, _CHUNK_ELEMENTS // self.size)) if pending.any() else ():
                some = Interval(cells.lower[part], cells.upper[part])
                if split:
                    envelope = subdivided(self.expr, some, neurons[part])
                else:
                    envelope = envelope_of(self.expr, Interval(*(end[:, None] for end in some)), neurons[part])[:, 0]
                found = interpolation_error_of(envelope, width[part], Interval(chord.lower[part], chord.upper[part]))
                interpolation_error[part] = torch.minimum(interpolation_error[part], found)
            pending = (interpolation_error.isinf() & chord.width.isfinite()).any(-1)
        return interpolation_error

    def _survey(self, device: torch.device) -> _Survey | None:
        """Built on first use. None if there are too many different functions for it to fit in modest memory."""
        if device not in self._surveys:
            count = min(_SURVEY_ELEMENTS // math.prod(self.expr.shape), _SURVEY_CELLS[1])
            self._surveys[device] = _survey(self.expr, count, device) if count >= _SURVEY_CELLS[0] else None
        return self._surveys[device]

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.expr = map_constants(self.expr, lambda value: value.to(device))
        return moved


def _survey(expr: Expr, count: int, device: torch.device) -> _Survey:
    """About ``count`` cells: three quarters within ±32, finest at the origin, and the rest out to ±10⁹."""
    near = torch.linspace(0, math.asinh(32), count * 3 // 8, dtype=torch.float64, device=device).sinh()[1:]
    far = torch.logspace(math.log10(32), 9, count // 8, dtype=torch.float64, device=device)[1:]
    edges = torch.cat([-far.flip(0), -near.flip(0), near.new_zeros(1), near, far])
    envelope = envelope_of(expr, overlapping(edges.expand(expr.shape[0], -1)), centred=True)
    envelope = torch.nn.functional.pad(envelope, (0, 0, 0, 0, 1, 1), value=math.inf)
    smooth = envelope[:, :, : ERROR + 1] * edges.new_tensor([[SAFETY / 8], [SAFETY]])
    return _Survey(edges, RangeMax.of(smooth.flatten(2)), RangeMax.of(envelope.flatten(2)))
