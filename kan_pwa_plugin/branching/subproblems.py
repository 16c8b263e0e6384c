"""Bound a batch of subproblems, each the root problem with some neurons' ranges narrowed."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..clock import Deadline
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.ascent import Ascent, ascend
from ..propagation.backward import Backward, Objective, Slopes, SlopeSite, backward
from ..propagation.grids import Spacing
from ..propagation.methods import linear_range
from ..propagation.relaxation import Relaxation
from ..propagation.tables import SharedTable, Table

#: With at most so many inputs that vary, splitting the inputs converges.
_FEW_INPUTS = 8
#: The most cells in a subproblem's grid.
_MOST_CELLS = 768
#: The share of the gap that a node's interpolation error may take. Finer grids cost more than the branching they save.
_INTERPOLATION_SHARE = 0.015
#: This share of the interpolation error at typical sensitivities counts, even where the multipliers vanish.
_HIDDEN_INTERPOLATION = 0.3
#: A point of a table costs about as much to make as to use this many times.
_TABLE_SHARING = 4
#: A sum over more neurons than this barely narrows when one of them is split.
_FEW_TERMS = 16


def has_few_inputs(box: Interval) -> bool:
    """Whether so few inputs vary that splitting them converges. Backward passes then re-tighten the hidden ranges."""
    return int((box.width > 0).sum(-1).max()) <= _FEW_INPUTS


def worth_an_interval(network: Network, index: int) -> bool:
    """Whether a split before a node may narrow its interval enough to matter."""
    node = network.nodes[index]
    if index == 0 or (node.limits is None and not any(index in other.sources for other in network.nodes)):
        return False
    return node.size == 1 or all(network.nodes[source].size <= _FEW_TERMS for source in network.incoming[index])


class Bounded(NamedTuple):
    """A bounded batch. There is one spec, and the box axis runs over the subproblems."""

    relaxation: Relaxation
    ascent: Ascent
    found: Backward
    #: [box] certified; infinite where the ranges leave no trace.
    bound: Tensor
    #: [box, neuron, point] for each node with curves: what it adds to the bound to put a neuron at a point.
    penalties: dict[int, Tensor]
    #: [box, neuron] for the same nodes: what the bound loses to the interpolation error between grid points.
    interpolation_error: dict[int, Tensor]


class Bounder:
    """Bounds batches, and adapts its grids to the precision that the remaining gap calls for."""

    def __init__(self, root: Relaxation, sensitivity: dict[int, Tensor]) -> None:
        """``sensitivity`` is from ``sensitivity.weighted_edges``."""
        self._network = root.network
        self._few_inputs = has_few_inputs(root.ranges[0])
        # Products inflate the sensitivities, which would then only make the grids needlessly fine.
        guide = root.network.only_layers
        self._sensitivity = {source: weight.norm(dim=0) * guide for source, weight in sensitivity.items()}
        self._widths = {index: bounds.width for index, bounds in enumerate(root.ranges)}
        self._peaks = {index: table.peak for index, table in root.tables.items()}
        self._cells = dict.fromkeys(root.network.outgoing, 48.0)

    def bound(
        self,
        objective: Objective,
        ranges: list[Interval],
        slopes: Slopes,
        steps: int,
        cutoff: Tensor,
        deadline: Deadline,
    ) -> Bounded:
        """Ascend from ``slopes``. Bounds that reach ``cutoff`` [box] are good enough."""
        relaxation = self._relax(ranges, deadline)
        ascent = ascend(relaxation, objective, slopes, steps, deadline, cutoff)
        found = backward(relaxation, objective, ascent.slopes)
        bound = found.bound[:, 0].masked_fill(relaxation.empty, torch.inf)
        penalties, interpolation_error = {}, {}
        for index, table in relaxation.tables.items():
            slope, coefficients = found.terms.get(SlopeSite(index), (bound, None))
            if coefficients is not None:
                lines = table.polylines(coefficients, slope)
                least, where = lines.min(-1)
                penalties[index] = (lines - least.unsqueeze(-1))[:, :, 0]
                below = table.at(where)[:, :, 0, 1 + coefficients.shape[-1] :]
                interpolation_error[index] = -(below * coefficients[:, 0].abs()).sum(-1)
                # Interpolation error that makes an impossible trace look possible costs nothing at the multipliers,
                # which vanish.
                hidden = -_HIDDEN_INTERPOLATION * (below * self._sensitivity[index]).sum((1, 2))
                self._adapt(
                    index, (interpolation_error[index].sum(-1).maximum(hidden) / (cutoff - bound))[bound < cutoff]
                )
        return Bounded(relaxation, ascent, found, bound, penalties, interpolation_error)

    def _relax(self, ranges: list[Interval], deadline: Deadline) -> Relaxation:
        """Tighten every range from those before it."""
        network = self._network
        relaxation = Relaxation(network, density=0, interval_width=dict(self._widths))
        for index, known in enumerate(ranges):
            bounds = known
            if worth_an_interval(network, index):
                bounds = bounds.meet(relaxation.interval(index))
                if self._few_inputs and network.worth_tightening(index):
                    bounds = bounds.meet(linear_range(relaxation, index, bounds, deadline=deadline))
                bounds = relaxation.uncrossed(bounds, known)
            relaxation.append(bounds, self._table(index, bounds) if index in network.outgoing else None)
        return relaxation

    def _table(self, index: int, bounds: Interval) -> Table:
        """One table for the whole batch while the ranges overlap much, else one for each subproblem."""
        edges, name, peak = self._network.outgoing[index], self._network.describe(index), self._peaks[index]
        hull = Interval(bounds.lower.amin(0, keepdim=True), bounds.upper.amax(0, keepdim=True))
        own, shared = Spacing(edges, bounds), Spacing(edges, hull)
        spread = float((shared.lengths / own.lengths.median()).nan_to_num(1))
        cells = bounds.lower.new_full((1,), self._cells[index])
        cheap = not own.curved or len(bounds.lower) == 1 or bounds.lower.shape[1] * edges.size <= _FEW_TERMS
        if cheap or spread > _TABLE_SHARING:
            return Table.on(edges, own.points(cells.ceil()), name, peak)
        return SharedTable.over(Table.on(edges, shared.points((cells * spread).ceil()), name, peak), bounds)

    def _adapt(self, index: int, shares: Tensor) -> None:
        if len(shares):
            factor = float((shares.median() / _INTERPOLATION_SHARE).nan_to_num(1).sqrt().clamp(0.7, 1.5))
            self._cells[index] = min(_MOST_CELLS, max(tuning.FEWEST_CELLS, self._cells[index] * factor))


def reduced_cost_tightening(batch: Bounded, cutoff: Tensor) -> list[Interval]:
    """The batch's ranges without the ends at which the objective is certain to reach ``cutoff`` [box]."""
    ranges = list(batch.relaxation.ranges)
    room = (cutoff - batch.bound).clamp(min=0).reshape(-1, 1, 1)
    for index, penalty in batch.penalties.items():
        points = batch.relaxation.tables[index].points
        # The penalty is linear between points, so a cell can matter only if one of its ends does.
        beyond = penalty > room
        cells = beyond[..., 1:] & beyond[..., :-1]
        lower = points[..., :-1].masked_fill(cells, torch.inf).amin(-1)
        upper = points[..., 1:].masked_fill(cells, -torch.inf).amax(-1)
        ranges[index] = Interval(lower.clamp(*ranges[index]), upper.clamp(*ranges[index]))
    return ranges
