"""Branch and bound on the ranges of input and hidden neurons, for the minima of some objectives on one box."""

import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from ..numerics.interval import Interval
from ..propagation.ascent import free_sites
from ..propagation.backward import CHORDS, Objective, Slopes
from ..propagation.relaxation import Relaxation
from ..settings import SETTINGS
from .effort import Effort
from .heuristic import Brancher
from .plans import Planner
from .sensitivity import weighted_edges
from .subproblems import Bounder, reduced_cost_tightening
from .trees import Trees


class NeuronSplitting(Trees):
    """A row has both ends of every node's range, the offsets to start the ascent from, and its planned splits."""

    def __init__(
        self, root: Relaxation, objective: Objective, bounds: Sequence[float], memory: int, start: Slopes = CHORDS
    ) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes.

        The roots' ascent starts from the offsets of ``start``.
        """
        network = root.network
        sensitivity = weighted_edges(root, objective)
        self._objective, self._brancher = objective, Brancher(network, sensitivity)
        self._sizes = [node.size for node in network.nodes]
        self._planner = Planner(sum(self._sizes), len(bounds), network.device)
        self._sites = free_sites(network, len(network.nodes))
        self._site_sizes = [network.nodes[site.node].size for site in self._sites]
        self._fields = [sum(self._sizes), sum(self._sizes), sum(self._site_sizes), 3 * SETTINGS.planned_splits]
        lower, upper = (torch.cat(side, -1) for side in zip(*root.ranges, strict=True))
        roots = torch.cat([lower, upper, lower.new_zeros(1, sum(self._fields[2:]))], -1).repeat(len(bounds), 1)
        for site, offsets in zip(
            self._sites, roots.split(self._fields, -1)[2].split(self._site_sizes, -1), strict=True
        ):
            if site in start.offsets:
                offsets.copy_(start.offsets[site][0])
        super().__init__(roots, bounds, memory)
        self._bounders = [Bounder(root, sensitivity) for _ in bounds]
        self._fewest = self._batch = max(2, min(SETTINGS.fewest_subproblems, 2**15 // network.widest))
        self._most = max(
            self._fewest, min(SETTINGS.most_subproblems, 2**17 // network.widest) * (16 if lower.is_cuda else 1)
        )
        self._fixed_cost = math.inf

    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        started = time.perf_counter()
        rows, inherited, owner, levels = self._children(order, int(min(self._batch, effort.left)), self._fields[0])
        lower, upper, offsets, _ = rows.split(self._fields, -1)
        ranges = list(map(Interval, lower.split(self._sizes, -1), upper.split(self._sizes, -1)))
        slopes = Slopes(dict(zip(self._sites, offsets.unsqueeze(1).split(self._site_sizes, -1), strict=True)))
        objective = Objective(self._objective.node, self._objective.specs[0, owner].unsqueeze(1))
        cutoff = rows.new_tensor(cutoffs)[owner]
        batch = self._bounders[order[0]].bound(
            objective, ranges, slopes, SETTINGS.subproblem_steps, cutoff, effort.deadline
        )
        bound = torch.maximum(batch.bound, inherited)
        self._planner.learn(owner, rows, levels, bound.minimum(cutoff) - inherited, cutoff - inherited)

        ranges = reduced_cost_tightening(batch, cutoff)
        scores, places = self._brancher.advise(batch, ranges, cutoff)
        fields = [torch.cat(sides, -1) for sides in zip(*ranges, strict=True)]
        plan = self._planner.plan(owner, scores, fields[0], fields[1], places, SETTINGS.neuron_score_left)
        fields += [batch.ascent.slopes.offsets[site][:, 0] for site in self._sites]
        rows, stuck = torch.cat([*fields, plan.flatten(1)], -1), plan[:, 0, 2] < 0
        effort.spend(len(rows))
        steps = batch.ascent.steps + SETTINGS.round_overhead
        seconds = effort.seconds_since(started, steps * (1e-3 + 3e-7 * len(rows) * batch.relaxation.network.widest))
        self._put(rows, bound, owner, stuck, cutoffs, seconds)
        self._pace(len(rows), levels, seconds / steps)
        return torch.cat([batch.ascent.mean(0)[:, 0], batch.ascent.parts[0][:, 0, -1]]), owner.repeat(2)

    def _pace(self, rows: int, levels: int, seconds: float) -> None:
        """Size the next batch. ``seconds`` is for one step of ascent, and the quickest so far is its fixed cost."""
        self._fixed_cost = fixed = min(self._fixed_cost, seconds)
        if levels and 4 * rows > self._batch:
            affordable = rows * (SETTINGS.round_length - 1) * fixed / max(seconds - fixed, 1e-6)
            self._batch = int(min(self._most, 2 * self._batch, max(self._fewest, affordable)))
