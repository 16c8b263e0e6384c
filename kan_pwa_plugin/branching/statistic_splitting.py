"""Branch and bound on the statistics of normalisations, with a semidefinite bound for every subproblem.

A LayerNorm's mean and deviation each move all its values at once. Halving the range of one of these single numbers
narrows hundreds of neurons, which no split of a neuron does. Each subproblem is slow, and there are few.
"""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import CHORDS, Objective
from ..propagation.methods import ALPHA_CROWN, CROWN, bound_objective, relax
from ..propagation.relaxation import Relaxation
from ..propagation.semidefinite import tighten
from .effort import Effort
from .trees import Trees

#: The weight of the first guess at what a split gains, counted in splits.
_STATISTIC_PRIOR = 1.0
#: A subproblem is given up once all its statistics are below this share of their first ranges.
_SHORTEST_STATISTIC = 1 / 16


def statistics_of(network: Network) -> list[int]:
    """The hidden nodes of one entry that many entries read."""
    spread = (source for node in network.nodes if node.size > 1 for source in node.sources)
    return sorted({source for source in spread if source and network.nodes[source].size == 1})


class StatisticSplitting(Trees):
    """A row has both ends of every node's range."""

    def __init__(self, root: Relaxation, objective: Objective, bounds: Sequence[float], memory: int) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes."""
        self._network, self._objective = root.network, objective
        self._sizes = [node.size for node in root.network.nodes]
        lower, upper = (torch.cat(side, -1) for side in zip(*root.ranges, strict=True))
        statistics = statistics_of(root.network)
        self._columns = torch.tensor([sum(self._sizes[:index]) for index in statistics], device=lower.device)
        self._widths = (upper - lower)[0, self._columns]
        # What splitting each statistic has gained and what it was expected to gain, as pseudo-costs (Achterberg et al.,
        # 2005). The first guess is the share of each reader's range that the statistic accounts for.
        guess = torch.stack([_share_moved(root, index) for index in statistics])
        self._history = torch.stack([guess, torch.ones_like(guess)]) * _STATISTIC_PRIOR
        super().__init__(torch.cat([lower, upper], -1).repeat(len(bounds), 1), bounds, memory)

    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        started = time.perf_counter()
        rows, inherited, owner, _ = self._take(order, 1)
        lower, upper = rows.repeat(2, 1).chunk(2, 1)
        shares = ((upper - lower)[0, self._columns] / self._widths).nan_to_num(0, 0, 0)
        chosen = int((shares * self._history[0] / self._history[1]).argmax())
        column = self._columns[chosen]
        lower[1, column] = upper[0, column] = lower[0, column] / 2 + upper[0, column] / 2
        known = list(map(Interval, lower.split(self._sizes, -1), upper.split(self._sizes, -1)))
        relaxation = relax(self._network, known[0], CROWN, len(known), effort.deadline, known)
        objective = Objective(self._objective.node, self._objective.specs[:, owner])
        bound = tighten(relaxation, objective, CHORDS, ALPHA_CROWN.quadratic_steps, effort.deadline)[0]
        bound = bound.maximum(bound_objective(relaxation, objective, CROWN)[0])[:, 0]
        bound, cutoff = bound.maximum(inherited).masked_fill(relaxation.empty, torch.inf), cutoffs[int(owner)]
        gain = ((bound.clamp(max=cutoff) - inherited) / (cutoff - inherited)).mean().nan_to_num(0, 0, 0)
        self._history[:, chosen] += torch.stack([gain, shares[chosen]])
        effort.spend(2)
        rows = torch.cat([side for sides in zip(*relaxation.ranges, strict=True) for side in sides], -1)
        stuck = (shares.amax() < _SHORTEST_STATISTIC).expand(2)
        self._put(rows, bound, owner.repeat(2), stuck, cutoffs, effort.seconds_since(started, 0.3))
        return known[0].middle[:1], owner


def _share_moved(root: Relaxation, statistic: int) -> Tensor:
    moved = (
        term.operator.absolute.apply(root.ranges[statistic].width).sum() / bounds.width.sum()
        for node, bounds in zip(root.network.nodes, root.ranges, strict=True)
        if statistic in node.sources
        for term in node.sensitivities(root.ranges)
        if term.source == statistic
    )
    return sum(moved, root.ranges[0].lower.new_full((), 1e-3)).nan_to_num(0, 0, 0).clamp(max=1)
