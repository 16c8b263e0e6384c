"""Bound one objective by a sequence of MILPs, with more pieces wherever the last optimum relied on the approximation
error.
"""

import math

import torch
from torch import Tensor

from ..abstraction.certificates import Pieces, compact, interpolate
from ..abstraction.knapsack import knapsack
from ..abstraction.planning import Plan
from ..branching.effort import Effort
from ..branching.sensitivity import weighted_edges
from ..branching.subproblems import Bounder, reduced_cost_tightening
from ..clock import Deadline, OutOfTime
from ..milp.encoding import encode, exact_pieces
from ..milp.solvers import Solver
from ..network.editing import with_outputs
from ..network.nodes import Layer, Linear
from ..network.operators import Diagonal
from ..numerics.interval import Interval
from ..propagation.backward import CHORDS, Objective
from ..propagation.methods import IBP, relax
from ..propagation.relaxation import Relaxation

#: The first MILP's pieces for each neuron on average, the fewest in all, and the candidates for their breakpoints.
_FIRST_PIECES = 4
_FIRST_BUDGET = 60
_BREAKPOINT_CANDIDATES = 32
#: Each piece is cut into parts that need no binaries. That divides its error by their square, and adds only the parts'
#: convex hull, which vanishes at the knots.
_PARTS_PER_PIECE = 3
#: A neuron gets more pieces if its error at the optimum weighs at least this share of the heaviest.
_REFINEMENT_SHARE = 0.1
#: A MILP is solved to this share of the gap that is left, since more is wasted while the pieces are coarse.
_MILP_PRECISION = 0.05
CONTRADICTION = "a solver's bound contradicted a known input, and was ignored"


class Refinement:
    """Advance it with :meth:`step`; :attr:`bound` is certified at all times.

    The last layer is merged into the objective's single curve for each neuron. A network that is piecewise linear
    already, such as an abstraction, is encoded as it is and solved once.
    """

    def __init__(
        self, root: Relaxation, node: int, spec: Tensor, bound: float, solver: Solver, formulation: str
    ) -> None:
        """``root`` has one box, every node's range and no products. The objective is ``spec`` [size] of ``node``."""
        noise = root.rounding * (root.size_of_terms(node)[0] @ spec.abs())
        self._noise = float(noise)
        known, network = list(root.ranges), root.network
        if (
            len(spec) > 1 and network.nodes[node].limits is not None and network.piecewise_linear
        ):  # its other entries still constrain the traces
            same = Layer(0 * spec, (Linear(node, Diagonal(torch.ones_like(spec)[:, None])),))
            known, network, node = [*known, known[node]], network.with_nodes([*network.nodes, same]), len(known)
        self._network = with_outputs(network, known, node, spec[None], noise[None])
        self._objective = Objective(node, spec.new_ones(1, 1, 1))
        self._solver, self._formulation = solver, formulation
        known[node] = Interval(spec.new_full((1, 1), bound), spec.new_full((1, 1), torch.inf))
        start = relax(self._network, known[0], IBP, len(known), known=known)
        self._ranges, self._bounder = start.ranges, Bounder(start, weighted_edges(start, self._objective))
        self._linear = self._network.piecewise_linear
        # Without its binaries, only the incremental formulation is still the convex hull.
        self._parts = _PARTS_PER_PIECE if formulation == "incremental" and not self._linear else 1
        #: [neuron, knot] the knots with binaries, and [neuron, edge] the sensitivities of what each edge feeds.
        self._knots: dict[int, Tensor] = {}
        self._sensitivity: dict[int, Tensor] = {}
        self.bound = bound
        #: Whether another step is pointless; whether the one MILP is solved; whether the last solve ran out of time.
        self.exhausted = self.solved = self.late = False

    def step(self, attained: float, tolerance: float, effort: Effort, enough: float = math.inf) -> Tensor | None:
        """Solve one MILP. Some trace has the value ``attained``. Return the optimum's input [1, inputs], if any.

        Traces that reach ``enough`` are left out, so the bound goes no higher than that.
        """
        # Only traces at least as good as the known one matter. Keeping that one keeps the model feasible.
        self._narrow(min(attained + tolerance, enough), deadline := effort.deadline)
        try:
            pieces = exact_pieces(self._network, self._ranges) if self._linear else self._pieces(deadline)
            encoding = encode(self._network, self._ranges, pieces, self._formulation, self._parts)
            deadline.check()
        except OutOfTime:
            return None
        coarse = 0.0 if self._linear or math.isinf(attained) else _MILP_PRECISION * (attained - self.bound)
        nodes = int(effort.left) if effort.repeatable else None
        answer = self._solver.minimise(
            encoding, self._objective.node, max(tolerance / 2, coarse), deadline, nodes, enough
        )
        effort.spend(max(1, answer.nodes))
        if answer.bound > attained + self._noise or answer.bound == math.inf:
            self._solver.notes.append(CONTRADICTION)
            self.exhausted = True
            return None
        self.bound = max(self.bound, min(answer.bound, enough))
        self.solved, self.late = self._linear and answer.optimal and answer.trace is not None, not answer.optimal
        self.exhausted = not self.late and (self._linear or answer.trace is None)
        if answer.trace is None:
            return None
        trace = [torch.from_numpy(values).to(self._network.device) for values in answer.trace]
        if not (self._linear or self.late):
            self._refine(pieces, trace)
        return trace[0][None]

    def _narrow(self, cutoff: float, deadline: Deadline) -> None:
        goal = self._objective.specs.new_full((1,), cutoff)
        for _ in range(3):
            if deadline.passed or math.isinf(cutoff):
                return
            batch = self._bounder.bound(self._objective, self._ranges, CHORDS, 15, goal, deadline)
            if not float(batch.bound) < cutoff:
                return
            before, self._ranges = self._ranges, reduced_cost_tightening(batch, goal)
            self.bound = max(self.bound, float(batch.bound))
            if all((new.width >= 0.8 * old.width).all() for old, new in zip(before, self._ranges, strict=True)):
                return

    def _pieces(self, deadline: Deadline) -> dict[int, Pieces]:
        if not self._knots:
            self._plan(deadline)
        pieces = {}
        for source, edges in self._network.outgoing.items():
            deadline.check()
            lower, upper = (side.T for side in self._ranges[source])
            knots = torch.cat([lower, self._knots[source].clamp(lower, upper), upper], 1).sort(-1).values
            self._knots[source] = knots = compact(knots, torch.ones_like(knots, dtype=torch.bool))[0]
            parts = knots[:, :-1, None] + knots.diff().unsqueeze(-1) * (
                torch.arange(self._parts, device=knots.device) / self._parts
            )
            finer = torch.cat([parts.minimum(knots[:, 1:, None]).flatten(1), upper], 1)
            pieces[source] = interpolate(edges, finer, self._network.describe(source))
        return pieces

    def _plan(self, deadline: Deadline) -> None:
        """The first knots: Bellman's programme and the knapsack, with shared breakpoints."""
        count = self._objective.node + 1
        relaxation = Relaxation(self._network.with_nodes(self._network.nodes[:count]), IBP.density)
        for bounds in self._ranges[:count]:
            relaxation.append(bounds)
        plan = Plan(relaxation, "neuron", "backward", self._objective.specs[0, 0], 16, deadline, _BREAKPOINT_CANDIDATES)
        chosen = plan.breakpoints(knapsack(plan.costs, max(_FIRST_PIECES * len(plan.costs), _FIRST_BUDGET)))
        self._knots = {source: compact(part.points, part.keep[:, 0])[0] for source, part in chosen.items()}
        self._sensitivity = plan.sensitivities

    def _refine(self, pieces: dict[int, Pieces], trace: list[Tensor]) -> None:
        """Cut the piece that holds the optimum in three, on the neurons whose errors weigh most."""
        leaning, added = {}, {}
        for source, (knots, _, error) in pieces.items():
            # An optimum on a knot can use the part on either side.
            z, hair = trace[source].unsqueeze(1), 1e-6 * (knots[:, -1:] - knots[:, :1])
            sides = torch.cat([z - hair, z + hair], 1).clamp(max=knots[:, -1:])
            part = torch.searchsorted(knots, sides).sub(1).clamp(0, knots.shape[1] - 2)
            weighted = (error.width * self._sensitivity[source].unsqueeze(-1)).sum(1)
            leaning[source], side = weighted.gather(1, part).max(1, keepdim=True)
            first = part.gather(1, side) // self._parts * self._parts
            ends = knots.gather(1, first), knots.gather(1, first + self._parts)
            added[source] = torch.lerp(*ends, knots.new_tensor([1 / 3, 2 / 3]))
        most = max(float(amount.max()) for amount in leaning.values())
        for source, knots in self._knots.items():
            new = added[source].where(leaning[source] >= _REFINEMENT_SHARE * most, knots[:, :1])
            self._knots[source] = torch.cat([knots, new], 1)
