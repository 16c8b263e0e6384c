"""The two back ends: torch, which is the reference and takes everything, and the compiled kernels.

A query chooses one with :func:`backend_for`. Nothing above this module asks which it has.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..attack.region import Polytope
from ..branching.branch_and_bound import BranchAndBound
from ..branching.compiled_subproblems import CompiledSubproblems
from ..branching.effort import Effort
from ..branching.input_splitting import InputSplitting, suits
from ..branching.neuron_splitting import NeuronSplitting
from ..branching.statistic_splitting import StatisticSplitting, statistics_of
from ..branching.subproblems import has_few_inputs
from ..branching.torch_subproblems import TorchSubproblems
from ..branching.trees import Trees
from ..clock import Deadline
from ..kernels.compilation import Kernels, kernels
from ..kernels.program import can_search, program_of
from ..kernels.running import Compiled, compiled
from ..network.editing import with_constraints
from ..network.graph import Network
from ..numerics.interval import Interval
from ..progress import task
from ..propagation.backward import CHORDS, Objective, Slopes
from ..propagation.compiled import linear_bounds, one_pass
from ..propagation.methods import CROWN, Method, bound_objective, loose_boxes, relax, with_semidefinite
from ..propagation.relaxation import Relaxation
from ..propagation.semidefinite import Quadratic
from ..settings import options

#: The basis values at one point of all the boxes that are relaxed together.
_BATCH_ELEMENTS = 2**15
_ROUND_COST = 2**26  # of the boxes in one call of a kernel: a fraction of a second
_LARGE_JOB = 2**24  # basis values in all the boxes, from which torch takes longer than the compiler


class Root(NamedTuple):
    """The bounds that need no branching. The network in ``relaxation`` ends with a node for any constraints."""

    relaxation: Relaxation
    objective: Objective
    #: [box, spec] certified lower bounds.
    bound: Tensor
    quadratic: Quadratic | None


class Backend:
    """Torch, on any device."""

    def root(
        self,
        network: Network,
        box: Interval,
        specs: Tensor,
        method: Method,
        deadline: Deadline,
        inputs: Polytope | None = None,
        outputs: Polytope | None = None,
        whole: bool = True,
        goal: float = math.inf,
    ) -> Root:
        """Bound ``specs @ y`` [box or 1, spec, outputs] from below. Unless ``whole``, the relaxation may lack nodes.

        Only the traces that start in ``inputs`` and end in ``outputs`` count. Bounds above ``goal`` are good enough.
        """
        objective, sizes = Objective(len(network.nodes) - 1, specs), [network.inputs, network.outputs]
        if inputs or outputs:
            pairs = zip((inputs, outputs), sizes, strict=True)
            first, last = (own or Polytope(specs.new_zeros(0, size), specs.new_zeros(0)) for own, size in pairs)
            on_inputs, on_outputs = torch.block_diag(first.matrix, last.matrix).split(sizes, 1)
            network = with_constraints(
                network, on_inputs, on_outputs if outputs else None, torch.cat([first.limit, last.limit])
            )
        return self.bound(network, box, objective, method, deadline, None, whole or bool(inputs), goal)

    def propagate(
        self,
        network: Network,
        box: Interval,
        specs: Tensor,
        method: Method,
        deadline: Deadline,
        inputs: Polytope | None = None,
        goal: float = math.inf,
    ) -> Tensor:
        """The same bounds [box, spec] for many boxes, a modest number at a time."""
        size = max(1, _BATCH_ELEMENTS * (64 if box.lower.is_cuda else 1) // network.widest)
        code = None if method.steps or inputs else self.code_for(network, searching=False)
        size, parts = size if code is None else max(size, _ROUND_COST // code.cost), []
        with task("Bounding boxes", count := len(box.lower)) as advance:
            for part in (slice(start, start + size) for start in range(0, count, size)):
                boxes, own = box if count <= size else box.rows(part), specs if len(specs) == 1 else specs[part]
                if code is None or (bound := one_pass(code, boxes, own, method)) is None:
                    bound = self.root(network, boxes, own, method, deadline, inputs, whole=False, goal=goal).bound
                parts.append(bound)
                advance(size)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def ranges(self, network: Network, box: Interval, method: Method, deadline: Deadline) -> Relaxation:
        """Every node's range and table."""
        return relax(network, box, method, len(network.nodes), deadline)

    def brancher(
        self, root: Root, memory: int, cuts: tuple[Relaxation, Slopes] | None, squares: bool
    ) -> BranchAndBound:
        """For one box. ``cuts`` is from ``with_cuts``, and ``squares`` says that the semidefinite bound has paid."""
        plain, bounds, (cut, start) = root.relaxation, root.bound[0].tolist(), cuts or (root.relaxation, CHORDS)
        kinds: list[Trees] = []
        if suits(plain):
            kinds.append(InputSplitting(plain, root.objective, bounds, memory // 2))
        elif squares and statistics_of(plain.network):
            kinds.append(StatisticSplitting(plain, root.objective, bounds, memory // 2))
            if plain.network.has_wide_elementwise:  # there, splitting a neuron costs seconds and gains nothing
                return BranchAndBound(kinds)
        neurons = NeuronSplitting(TorchSubproblems(cut, root.objective), cut, bounds, memory // (1 + len(kinds)), start)
        return BranchAndBound([neurons, *kinds])

    def code_for(self, network: Network, searching: bool = True) -> Compiled | None:
        """The network as the kernels take it, or None. Some they take for one pass, but not for ``searching``."""
        return None

    def bound(
        self,
        network: Network,
        box: Interval,
        objective: Objective,
        method: Method,
        deadline: Deadline,
        known: list[Interval] | None = None,
        whole: bool = True,
        goal: float = math.inf,
    ) -> Root:
        """:meth:`root` for an objective on any node. The ranges stay within those ``known``."""
        count = len(network.nodes) if whole else objective.node
        bound = objective.specs.new_full((1, 1), -torch.inf)
        if method.steps:  # a quick pass first, so that running out of time falls back on CROWN and not on intervals
            quick = relax(network, box, CROWN, count, deadline, known)
            known, bound = quick.ranges, bound_objective(quick, objective, CROWN, deadline)[0]
        relaxation = relax(network, box, method, count, deadline.share(0.7), known)
        better, quadratic = bound_objective(relaxation, objective, method, deadline, goal)
        return Root(relaxation, objective, better.maximum(bound), quadratic)


class CompiledBackend(Backend):
    """The kernels, and torch for the networks and boxes that they cannot take."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline

    def code_for(self, network: Network, searching: bool = True) -> Compiled | None:
        if (searching and not can_search(network)) or program_of(network) is None or self._kernels is None:
            return None
        return compiled(network, self._kernels)

    def ranges(self, network: Network, box: Interval, method: Method, deadline: Deadline) -> Relaxation:
        if self.code_for(network) is None:
            return super().ranges(network, box, method, deadline)
        nothing = box.lower.new_zeros(1, 1, network.outputs)
        return self.root(network, box, nothing, method._replace(steps=0, quadratic_steps=0), deadline).relaxation

    def brancher(
        self, root: Root, memory: int, cuts: tuple[Relaxation, Slopes] | None, squares: bool
    ) -> BranchAndBound:
        plain, bounds, (cut, start) = root.relaxation, root.bound[0].tolist(), cuts or (root.relaxation, CHORDS)
        if not ((code := self.code_for(cut.network)) and (quick := self.code_for(plain.network))):
            return super().brancher(root, memory, cuts, squares)
        few = has_few_inputs(plain.ranges[0])
        neurons = NeuronSplitting(
            CompiledSubproblems(code, cut, root.objective), cut, bounds, memory // (1 + few), start
        )
        if not few:
            return BranchAndBound([neurons])
        inputs = NeuronSplitting(CompiledSubproblems(quick, plain, root.objective, True), plain, bounds, memory // 2)
        # On a ReLU network, splitting neurons has the better bound for long, but splitting inputs finishes first.
        return BranchAndBound([neurons, inputs], inputs if plain.network.piecewise_linear else None)

    @cached_property
    def _kernels(self) -> Kernels | None:
        """Asked for once, and only by a query that can use them, since loading takes a second."""
        return kernels(self._deadline)

    def bound(
        self,
        network: Network,
        box: Interval,
        objective: Objective,
        method: Method,
        deadline: Deadline,
        known: list[Interval] | None = None,
        whole: bool = True,
        goal: float = math.inf,
    ) -> Root:
        count = len(network.nodes) if whole else objective.node
        searching = method != CROWN._replace(density=method.density)
        code = self.code_for(network, searching) if method.linear and not deadline.passed else None
        if code is None or (linear := linear_bounds(code, network, box, objective, method, count)) is None:
            return super().bound(network, box, objective, method, deadline, known, whole, goal)
        loose, relaxation = linear.bound[:0, 0].long(), Relaxation(network, method.density)
        if method.quadratic_steps and not (linear.bound > goal).all():
            loose = loose_boxes(network, box, objective, linear.inputs, linear.bound)
        for index, own in enumerate(linear.ranges if whole or len(loose) else ()):
            relaxation.append(relaxation.uncrossed(own.meet(known[index]), own) if known and index else own)
        if not len(loose):
            return Root(relaxation, objective, linear.bound, None)
        found = with_semidefinite(relaxation, objective, linear.slopes, linear.bound, method, deadline, goal, loose)
        return Root(relaxation, objective, *found)


def backend_for(network: Network, effort: Effort, boxes: int = 1) -> Backend:
    """A query waits for the compiler only if it must be repeatable, or is large and has no time limit."""
    if not options().kernels or network.device.type != "cpu":
        return Backend()
    if effort.repeatable or (boxes * network.widest >= _LARGE_JOB and program_of(network) is not None):
        kernels(effort.deadline, wait=True)
    return CompiledBackend(effort.deadline)
