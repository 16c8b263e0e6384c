"""The paper's choice of breakpoints for chords: trade-off tables for every unit, then an allocation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..propagation.grids import Spacing
from ..propagation.relaxation import Relaxation
from ..propagation.tables import tabulate
from .bellman import TradeOff, edge_tables, neuron_tables
from .knapsack import Allocation
from .sensitivities import backward_sensitivities, lipschitz_sensitivities

#: The most pieces that one unit can have.
MOST_PIECES = 256
# The least length of the trade-off tables. A hidden neuron carries many splines, so it can use more pieces.
_TABLE_PIECES = {"edge": 16, "neuron": 32}
_FEWEST_CELLS, _MOST_CELLS = 64, 128
_WORK = 2 * 10**8  # splines × cells³ up to which the grid is refined beyond the fewest cells


class Breakpoints(NamedTuple):
    """The choice for one node's outgoing curves."""

    #: [neuron, point] the candidates, and [neuron, edge, point] the curves' values at them.
    points: Tensor
    curves: Tensor
    #: [neuron, edge or 1, point] which are breakpoints.
    keep: Tensor


def table_length(breakpoints: str, average: float) -> int:
    """How many pieces the tables go up to, for an ``average`` number of pieces a unit."""
    return min(MOST_PIECES, max(_TABLE_PIECES[breakpoints], int(2 * average)))


def shares_breakpoints(network: Network, source: int, breakpoints: str) -> bool:
    """Whether the curves that leave a neuron are one unit. Multiples of one function, as in an MLP, are one unit in
    either mode.
    """
    return breakpoints == "neuron" or network.outgoing[source].size == 1


def count_units(network: Network, breakpoints: str) -> int:
    return sum(
        network.nodes[source].size * (1 if shares_breakpoints(network, source, breakpoints) else edges.by_edge.shape[1])
        for source, edges in network.outgoing.items()
    )


class Plan:
    """Trade-off tables for a network without products, on the one box of ``relaxation``.

    ``costs[unit, p − 1]`` is a unit's error with p pieces times its sensitivity: what allocations minimise.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        breakpoints: str,
        sensitivities: str,
        weights: Tensor,
        most: int,
        deadline: Deadline = NEVER,
        cells: int | None = None,
    ) -> None:
        """``weights`` [outputs] weigh the outputs. Tables go up to ``most`` pieces, on grids of ``cells`` cells."""
        network = relaxation.network
        affordable = int((_WORK / max(1, count_units(network, "edge"))) ** (1 / 3))
        cells = cells or max(
            min(_MOST_CELLS, max(_FEWEST_CELLS, affordable)), min(4 * most - _FEWEST_CELLS, 2 * MOST_PIECES)
        )
        self._grids: dict[int, tuple[Tensor, Tensor]] = {}
        for source, edges in network.outgoing.items():
            points = Spacing(edges, relaxation.ranges[source]).points(weights.new_full((1,), cells))
            values = tabulate(edges, points, network.describe(source))[0]
            self._grids[source] = points[0], edges.by_edge @ values[0]
        # No chord between candidates is steeper than the steepest cell.
        slopes = {
            source: (curves.diff() / points.diff().unsqueeze(1)).nan_to_num_(0, 0, 0).abs_().amax(-1)
            for source, (points, curves) in self._grids.items()
        }
        sensitivity = lipschitz_sensitivities(network, slopes, weights)
        if sensitivities == "backward":
            sensitivity = backward_sensitivities(relaxation, weights, sensitivity)
        #: [neuron, edge] that of the entry which each edge feeds.
        self.sensitivities = {source: edges.spread(sensitivity) for source, edges in network.outgoing.items()}
        self._tables = {
            source: self._table(network, source, breakpoints, most, deadline) for source in network.outgoing
        }
        errors = [table.errors.cpu().numpy() for table in self._tables.values()]
        self.costs = np.nan_to_num(np.concatenate([np.zeros((0, most)), *errors]), posinf=1e200)

    def breakpoints(self, allocation: Allocation) -> dict[int, Breakpoints]:
        chosen, start = {}, 0
        for source, table in self._tables.items():
            points, curves = self._grids[source]
            units = torch.arange(len(table.errors), device=points.device)
            pieces = torch.from_numpy(allocation.pieces[start : start + len(units)]).to(points.device)
            keep = torch.zeros(len(units), points.shape[1], dtype=torch.bool, device=points.device)
            keep.scatter_(1, table.breakpoints[units, pieces - 1].long(), True)
            chosen[source] = Breakpoints(points, curves, keep.unflatten(0, (len(points), -1)))
            start += len(units)
        return chosen

    def _table(self, network: Network, source: int, breakpoints: str, most: int, deadline: Deadline) -> TradeOff:
        (points, curves), sensitivity = self._grids[source], self.sensitivities[source]
        edges = network.outgoing[source]
        if not shares_breakpoints(network, source, breakpoints):
            errors, chosen = edge_tables(points, curves, most, deadline)
            return TradeOff(errors * sensitivity.reshape(-1, 1), chosen)
        if edges.size == 1:
            signs = edges.by_edge.sign()[..., 0] * sensitivity
            return neuron_tables(points, signs.unsqueeze(1) @ curves, most, deadline)
        used = (sensitivity > 0).any(0) | ~sensitivity.any()
        return neuron_tables(points, curves[:, used] * sensitivity[:, used, None], most, deadline)
