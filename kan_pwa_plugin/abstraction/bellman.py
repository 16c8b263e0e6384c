"""Bellman's dynamic programme for the best breakpoints, on many splines at once.

A piece joins two points of a spline's grid, and costs the spline's largest distance from that chord at the points in
between. With V_q(j) the least worst-piece cost of reaching point j in at most q pieces,

    V_q(j) = min over i ≤ j of max(V_{q−1}(i), cost(i, j)),

so one run gives the error for every number of pieces. Inside, the spline axis is last, where it vectorises.

The batched torch code here is the reference, and runs on CUDA. Large jobs on the CPU go to ``kernels.bellman``.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..cores import threads
from ..kernels.compilation import bellman_kernel
from ..kernels.layout import LANES, Array
from ..progress import task
from ..settings import options

_CPU_CHUNK, _GPU_CHUNK = 2**20, 2**26  # elements of a cost tensor
_COMPILED_WORK = 2**28  # splines × points³, from which the kernel repays the second that it takes to load


class TradeOff(NamedTuple):
    """What each unit can achieve with 1 … k pieces."""

    #: [unit, k] the least error on the grid.
    errors: Tensor
    #: [unit, k, k + 1] the points at which those pieces meet, ends included, padded by repetition.
    breakpoints: Tensor


def edge_tables(points: Tensor, curves: Tensor, most: int, deadline: Deadline = NEVER) -> TradeOff:
    """Each spline on its own. ``points`` is [neuron, point] and ``curves`` [neuron, edge, point]."""
    flat, owner = _splines(curves)
    return neuron_tables(points[owner], flat.unsqueeze(1), most, deadline)


def neuron_tables(
    points: Tensor, curves: Tensor, most: int, deadline: Deadline = NEVER, centred: bool = False
) -> TradeOff:
    """The splines leaving a neuron share breakpoints, and a piece costs the sum of their errors: weight them first.

    If ``centred``, each chord may be shifted to the middle of its error.
    """
    large = options().kernels and points.is_cpu and curves.numel() * points.shape[1] ** 2 >= _COMPILED_WORK
    kernel, tables = bellman_kernel(deadline) if large else None, []

    def solve(neurons: Tensor) -> TradeOff:
        deadline.check()
        if kernel is not None:
            rows = slice(int(neurons[0]), int(neurons[-1]) + 1)
            return _compiled(kernel, points[rows].numpy(), curves[rows].detach().numpy(), most, centred)
        flat, owner = _splines(curves[neurons])
        costs = points.new_zeros(points.shape[1], points.shape[1], len(neurons))
        for part in _chunks(len(flat), points):
            deadline.check()
            costs.index_add_(2, owner[part], piece_costs(points[neurons[owner[part]]], flat[part], centred))
        return _solve(costs, most)

    with task("Bellman tables", len(points)) as advance, ThreadPoolExecutor(threads()) as pool:
        for table in (map if kernel is None else pool.map)(solve, _chunks(len(points), points)):
            tables.append(table)
            advance(len(table.errors))
    return TradeOff(*(torch.cat(column) for column in zip(*tables, strict=True)))


def _compiled(kernel: Callable[..., None], points: Array, curves: Array, most: int, centred: bool) -> TradeOff:
    """In NumPy, whose calls start no threads beside ours."""

    def in_vectors(array: Array) -> Array:
        """[unit, ...] -> [group, ..., lane]."""
        padded = np.concatenate([array, array[:1].repeat(-len(array) % LANES, 0)])
        return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, LANES, *array.shape[1:]), 1, -1))

    count = points.shape[1]
    z = in_vectors(points - points[:, (count - 1) // 2, None])
    errors, chosen = np.empty((len(z) * LANES, most)), np.empty((len(z) * LANES, most, most + 1), np.int16)
    scratch = np.empty((count + most, count, LANES))
    kernel(z, in_vectors(curves), centred, scratch, errors, chosen)
    return TradeOff(torch.from_numpy(errors[: len(points)]), torch.from_numpy(chosen[: len(points)]))


def piece_costs(points: Tensor, values: Tensor, centred: bool = False) -> Tensor:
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
        above, below = tilted.amax(1) - level, level - tilted.amin(1)
        costs.diagonal(span).copy_(((above.relu_() + below.relu_()) / 2 if centred else above.maximum(below)).T)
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
