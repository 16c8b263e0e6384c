"""Bound one objective by a solver on ever smaller parts of a box with few inputs: spatial branch and bound.

A solver does not narrow a neuron's range when it branches, so behind a normalisation its relaxation stays loose however
long it runs. Here the inputs are split outside it. The part with the least bound gets its own ranges and pieces, and
the solver bounds it. If that is not enough, the part is split again.
"""

import heapq
import math
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..abstraction.certificates import Pieces, interpolate
from ..branching.effort import Effort
from ..milp.encoding import encode, exact_pieces
from ..milp.solvers import Solver
from ..network.graph import Network
from ..network.nodes import Layer, Linear, Product
from ..numerics.interval import Interval, halved
from ..propagation.backward import Objective
from ..propagation.methods import ALPHA_CROWN, CROWN
from ..propagation.relaxation import Relaxation
from .backends import Backend
from .refinement import CONTRADICTION

_HALVINGS = 5  # after each solve
_PIECES = 6  # of each smooth curve on a part. The solver gets their convex hull
_FEW_BINARIES = 16  # up to which a piecewise linear part is solved exactly
_SHORTEST = 2.0**-10  # of the box's sides: so small a part is solved exactly, or given up
# For the parts' ranges. In the kernels, an ascent costs less than the solver.
_RANGES, _QUICK_RANGES = CROWN._replace(density=8), ALPHA_CROWN._replace(density=8, quadratic_steps=0)


class _Part(NamedTuple):
    bound: float
    order: int
    #: [1, size] for every node, or None once the bound is final.
    ranges: list[Interval] | None


def can_split(network: Network) -> bool:
    return all(isinstance(node, Layer | Product) for node in network.nodes[1:])


class SpatialSearch:
    """Advance it with :meth:`step`, as a ``Refinement``."""

    def __init__(
        self, root: Relaxation, node: int, spec: Tensor, bound: float, solver: Solver, backend: Backend
    ) -> None:
        """``root`` has one box and every node's range. The objective is ``spec`` [size] of ``node``."""
        network, self._solver, self._order = root.network, solver, count()
        self._original, self._objective = network, Objective(node, spec[None, None])
        self._network = network.with_nodes([*network.nodes, Layer(spec.new_zeros(1), (Linear(node, spec[None]),))])
        self._root, self._linear = root.ranges, network.only_layers and network.piecewise_linear
        self._noise = float(root.rounding * (root.size_of_terms(node)[0] @ spec.abs()))
        self._backend, self._answered = backend, self._linear
        self._parts = [_Part(bound, next(self._order), root.ranges)]
        self.bound = bound
        self.exhausted = self.solved = self.late = False

    def step(self, attained: float, tolerance: float, effort: Effort) -> Tensor | None:
        """Solve the part with the least bound. Some trace has the value ``attained``. Return the optimum's input."""
        part = heapq.heappop(self._parts)
        assert part.ranges is not None
        short = bool((part.ranges[0].width <= _SHORTEST * self._root[0].width).all())
        encoding = encode(self._network, self._with_objective(part), self._pieces(part.ranges))
        exact = self._linear and (short or encoding.model.binary.sum() <= _FEW_BINARIES)
        if not exact:
            encoding = encoding._replace(model=replace(encoding.model, binary=np.zeros_like(encoding.model.binary)))
        nodes = int(effort.left) if effort.repeatable else None
        answer = self._solver.minimise(encoding, len(part.ranges), tolerance / 2, effort.deadline, nodes, attained)
        effort.spend(max(2, answer.nodes))
        part, self.late = part._replace(bound=max(part.bound, answer.bound)), not answer.optimal
        if self.late:
            children = [part]
        elif exact or short or part.bound >= attained - tolerance:
            children = [part._replace(ranges=None)]
        else:
            children = self._split(part, effort)
        for child in children:
            heapq.heappush(self._parts, child)
        least = self._parts[0]
        if least.bound > attained + self._noise:
            self._solver.notes.append(CONTRADICTION)
            self.exhausted = True
            return None
        self.bound, self.exhausted = max(self.bound, least.bound), least.ranges is None
        self._answered &= answer.bound > -math.inf or self.late
        self.solved = self.exhausted and self._answered
        return None if answer.trace is None else torch.from_numpy(answer.trace[0]).to(self._root[0].lower)[None]

    def _with_objective(self, part: _Part) -> list[Interval]:
        assert part.ranges is not None
        own, spec = part.ranges[self._objective.node], self._objective.specs[0]
        least, most = (side.sum(1, keepdim=True) for side in torch.stack([spec * end for end in own]).aminmax(dim=0))
        ends = least - self._noise, most + self._noise
        return [*part.ranges, Interval(*(end.clamp(min=part.bound) for end in ends))]

    def _pieces(self, ranges: list[Interval]) -> dict[int, Pieces]:
        network = self._original
        steps = torch.linspace(0, 1, _PIECES + 1, dtype=torch.float64, device=network.device)
        pieces = exact_pieces(network, ranges)
        for source, edges in network.outgoing.items():
            if source not in pieces:
                lower, upper = (side.T for side in ranges[source])
                pieces[source] = interpolate(edges, torch.lerp(lower, upper, steps), network.describe(source))
        return pieces

    def _split(self, part: _Part, effort: Effort) -> list[_Part]:
        assert part.ranges is not None
        boxes, network = part.ranges[0], self._original
        for _ in range(_HALVINGS):
            boxes = halved(boxes, self._root[0].width)
        method = _RANGES if self._backend.code_for(network) is None else _QUICK_RANGES
        relaxation, _, found, _ = self._backend.bound(
            network, boxes, self._objective, method, effort.deadline, part.ranges
        )
        bounds = found[:, 0].clamp(min=part.bound)
        return [
            _Part(
                bound,
                next(self._order),
                [own.rows(slice(i, i + 1)) for own in relaxation.ranges],
            )
            for i, bound in enumerate(bounds.masked_fill(relaxation.empty, math.inf).tolist())
        ]
