"""Bellman's dynamic programme for the best breakpoints, on many splines at once.

A piece joins two points of a spline's grid, and costs the spline's largest distance from that chord at the points in
between. With V_q(j) the least worst-piece cost of reaching point j in at most q pieces,

    V_q(j) = min over i ≤ j of max(V_{q−1}(i), cost(i, j)),

so one run gives the error for every number of pieces. Inside, the spline axis is last, where it vectorises.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..progress import task

_CPU_CHUNK, _GPU_CHUNK = 2**20, 2**26  # elements of a cost tensor


class TradeOff(NamedTuple):
    """What each unit can achieve with 1 … k pieces."""

    #: [unit, k] the least error on the grid.
    errors: Tensor
    #: [unit, k, k + 1] the points at which those pieces meet, ends included, padded by repetition.
    breakpoints: Tensor


def edge_tables(points: Tensor, curves: Tensor, most: int, deadline: Deadline = NEVER) -> TradeOff:
    """Each spline on its own. ``points`` is [neuron, point] and ``curves`` [neuron, out, point]."""
    flat, owner = _splines(curves)
    tables = []
    with task("Bellman tables", len(flat)) as advance:
        for part in _chunks(len(flat), points):
            deadline.check()
            tables.append(_solve(piece_costs(points[owner[part]], flat[part]), most))
            advance(len(part))
    return TradeOff(*(torch.cat(column) for column in zip(*tables, strict=True)))


def neuron_tables(points: Tensor, curves: Tensor, most: int, deadline: Deadline = NEVER) -> TradeOff:
    """The splines leaving a neuron share breakpoints, and a piece costs the sum of their errors: weight them first."""
    tables = []
    with task("Bellman tables", len(points)) as advance:
        for neurons in _chunks(len(points), points):
            flat, owner = _splines(curves[neurons])
            costs = points.new_zeros(points.shape[1], points.shape[1], len(neurons))
            for part in _chunks(len(flat), points):
                deadline.check()
                costs.index_add_(2, owner[part], piece_costs(points[neurons[owner[part]]], flat[part]))
            tables.append(_solve(costs, most))
            advance(len(neurons))
    return TradeOff(*(torch.cat(column) for column in zip(*tables, strict=True)))


def piece_costs(points: Tensor, values: Tensor) -> Tensor:
    """[spline, point] twice -> [start, end, spline]; infinite where the end is before the start."""
    z, y = (points - points.median(1, keepdim=True).values).T.contiguous(), values.T.contiguous()
    count = len(z)
    costs = torch.full((count, count), torch.inf, dtype=z.dtype, device=z.device).tril_(-1)
    costs = costs.unsqueeze(-1).repeat(1, 1, z.shape[1])
    for span in range(2, count):
        slope = ((y[span:] - y[:-span]) / (z[span:] - z[:-span])).nan_to_num_(0, 0, 0)
        inner_z, inner_y = (side[1:-1].unfold(0, span - 1, 1).transpose(1, 2) for side in (z, y))
        tilted = torch.addcmul(inner_y, slope.unsqueeze(1), inner_z, value=-1)
        level = torch.addcmul(y[:-span], slope, z[:-span], value=-1)
        costs.diagonal(span).copy_(torch.maximum(tilted.amax(1) - level, level - tilted.amin(1)).T)
    return costs


def _solve(costs: Tensor, most: int) -> TradeOff:
    count, _, units = costs.shape
    best, scratch = [costs[0]], torch.empty_like(costs)
    for _ in range(min(most, count - 1) - 1):
        best.append(torch.maximum(costs, best[-1].unsqueeze(1), out=scratch).amin(0))
    best += best[-1:] * (most - len(best))
    # Walk back from the last point for all piece counts together: row k − 1 joins in when q reaches k.
    chosen = torch.full((units, most, most + 1), count - 1, dtype=torch.int16, device=costs.device)
    chosen[..., 0] = 0
    by_end, unit = costs.permute(2, 1, 0), torch.arange(units, device=costs.device).unsqueeze(1)
    for q in range(most, 1, -1):
        last_piece = by_end[unit, chosen[:, q - 1 :, q].long()]
        chosen[:, q - 1 :, q - 1] = torch.maximum(last_piece, best[q - 2].T.unsqueeze(1)).argmin(-1)
    return TradeOff(torch.stack([row[-1] for row in best], 1), chosen)


def _splines(curves: Tensor) -> tuple[Tensor, Tensor]:
    """[spline, point] values and [spline] the neuron that each leaves."""
    return curves.flatten(0, 1), torch.arange(len(curves), device=curves.device).repeat_interleave(curves.shape[1])


def _chunks(count: int, points: Tensor) -> tuple[Tensor, ...]:
    elements = _GPU_CHUNK if points.is_cuda else _CPU_CHUNK
    return torch.arange(count, device=points.device).split(max(16, elements // points.shape[1] ** 2))
