"""Branch and bound on the ranges of input and hidden neurons, for the minima of some objectives on one box."""

import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..propagation.backward import CHORDS, Slopes, SlopeSite
from ..propagation.relaxation import Relaxation
from .effort import Effort
from .plans import INPUT_SCORE_LEFT, PLANNED_SPLITS, SplitPlanner
from .trees import Trees

_NEURON_SCORE_LEFT = 0.3  # the share of a neuron's score that remains after it is split once


class Advice(NamedTuple):
    """What bounding a batch of subproblems found."""

    #: [row] certified, and the subproblems again, with narrower ranges and the offsets that gave those bounds.
    bound: Tensor
    problems: Tensor
    #: [row, neuron] how much splitting each neuron promises, and where to split it.
    scores: Tensor
    places: Tensor
    #: [point, inputs] worth trying, and [point] the row that each comes from.
    points: Tensor
    rows: Tensor
    #: An estimate of the seconds that it took, which does not depend on the machine.
    cost: float


class Subproblems(Protocol):
    """A back end's way of bounding subproblems. Each is a row: the neurons' lower ends, upper ends, and offsets."""

    #: How many ends a row has on each side, where each node's are among them, and where each site's offsets are.
    width: int
    nodes: list[slice]
    sites: dict[SlopeSite, slice]
    length: int
    #: Whether the bounds are quick ones, which suit splitting the inputs alone.
    inputs_only: bool
    #: The rows that the next batch should have.
    batch: int

    def bound(self, problems: Tensor, owner: Tensor, cutoff: Tensor, inherited: Tensor, effort: Effort) -> Advice:
        """``owner`` [row] is each one's objective, and ``inherited`` its parent's bound."""

    def pace(self, rows: int, levels: int, seconds: float) -> None:
        """Size the next batch, after one of so many ``rows`` that came from so many ``levels`` of splits."""


class NeuronSplitting(Trees):
    """A row is a subproblem followed by its planned splits."""

    def __init__(
        self, subproblems: Subproblems, root: Relaxation, bounds: Sequence[float], memory: int, start: Slopes = CHORDS
    ) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes.

        The roots' ascent starts from the offsets of ``start``.
        """
        self.subproblems, width = subproblems, subproblems.width
        self._planner = SplitPlanner(width, len(bounds), root.network.device)
        roots = root.ranges[0].lower.new_zeros(len(bounds), subproblems.length + 3 * PLANNED_SPLITS)
        for part, (lower, upper) in zip(subproblems.nodes, root.ranges, strict=True):
            roots[:, part], roots[:, width:][:, part] = lower, upper
        for site in start.offsets.keys() & subproblems.sites.keys():
            roots[:, 2 * width :][:, subproblems.sites[site]] = start.offsets[site][0]
        super().__init__(roots, bounds, memory)

    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        started, own = time.perf_counter(), self.subproblems
        rows, inherited, owner, levels = self._children(order, int(min(own.batch, effort.left)), own.width)
        cutoff = rows.new_tensor(cutoffs)[owner]
        advice = own.bound(rows[:, : own.length].contiguous(), owner, cutoff, inherited, effort)
        split, left = (own.nodes[0], INPUT_SCORE_LEFT) if own.inputs_only else (slice(own.width), _NEURON_SCORE_LEFT)
        if not own.inputs_only:
            self._planner.learn(owner, rows, levels, advice.bound.minimum(cutoff) - inherited, cutoff - inherited)
        lower, upper = advice.problems[:, split], advice.problems[:, own.width :][:, split]
        plan = self._planner.plan(owner, advice.scores[:, split], lower, upper, advice.places[:, split], left)
        effort.spend(len(rows))
        seconds = effort.seconds_since(started, advice.cost)
        self._put(
            torch.cat([advice.problems, plan.flatten(1)], 1), advice.bound, owner, plan[:, 0, 2] < 0, cutoffs, seconds
        )
        own.pace(len(rows), levels, seconds)
        return advice.points, owner[advice.rows]
