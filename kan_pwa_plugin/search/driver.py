"""The one search under every query: an attack, bounds at the root, and then branch and bound up to a goal."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor

from .. import tuning
from ..attack.feasible import FeasibleIncumbents
from ..attack.gradient_search import Incumbents
from ..attack.region import Polytope, Region
from ..branching.branch_and_bound import Attack
from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..clock import Deadline, interrupted
from ..cores import Crowding, torch_threads
from ..network.graph import Network
from ..progress import task
from ..propagation.backward import Slopes
from ..propagation.methods import ALPHA_CROWN, THOROUGH, Method, bound_objective, relax
from ..propagation.relaxation import Relaxation
from ..propagation.semidefinite import with_cuts
from .backends import Backend, Root

#: A search goes on using the bound if it has gained this share of the gap that is left.
_SEMIDEFINITE_GAIN = 0.1
#: Its inequalities are carried through a search for at most so many objectives and curves. A curve takes about 10 kB.
_MOST_CUTS = 32
_MOST_CUT_CURVES = 2**15
#: Fewer hidden neurons than this are soon split, and the inequalities only slow that down.
_FEWEST_CUT_NEURONS = 16
#: For each objective, the bound that will do. It may change as the attack finds better inputs.
Goal = Callable[[], Sequence[float]]


class Status(StrEnum):
    """Why a search ended, from the best reason to the worst."""

    OPTIMAL = "optimal"
    STALLED = "stalled"
    LIMIT = "limit"
    TIMEOUT = "timeout"
    INTERRUPTED = "interrupted"

    @staticmethod
    def worst(parts: Iterable["Status"]) -> "Status":
        return max(parts, key=list(Status).index)

    @staticmethod
    def of(closed: bool, late: bool, effort: Effort) -> "Status":
        """``late`` says that the effort ran out."""
        if closed or not (late or interrupted()):
            return Status.OPTIMAL if closed else Status.STALLED
        counted = effort.repeatable and not effort.deadline.passed
        return Status.INTERRUPTED if interrupted() else Status.LIMIT if counted else Status.TIMEOUT


class Problem(NamedTuple):
    """The least of each row of ``specs`` [spec, outputs] times the output, on a region."""

    network: Network
    region: Region
    specs: Tensor
    #: Only the outputs in it count.
    outputs: Polytope | None = None


class Search:
    """:attr:`bounds` are certified at all times, and :attr:`incumbents` has the best inputs found."""

    def __init__(self, problem: Problem, backend: Backend, effort: Effort) -> None:
        """It attacks at once. Call :meth:`open` next."""
        self.problem, self.backend, self.effort = problem, backend, effort
        self.incumbents = (
            Incumbents(*problem[:3]) if problem.outputs is None else FeasibleIncumbents(*problem[:3], problem.outputs)
        )
        self._small = problem.network.widest < tuning.THREADED_NODE
        with torch_threads(alone=self._small):
            self.incumbents.explore(effort.deadline.share(0.15))
        self.bounds = [-math.inf] * len(problem.specs)

    def open(self, method: Method = ALPHA_CROWN, goal: float = math.inf) -> Root:
        """The bounds that need no branching."""
        (network, region, specs, outputs), deadline = self.problem, self.effort.deadline
        with torch_threads(alone=self._small):
            root = self.backend.root(
                network, region.box, specs[None], method, deadline, region.polytope, outputs, goal=goal
            )
        self.bounds = root.bound[0].tolist()
        return root

    def run(
        self, root: Root, goal: Goal, share: float, first: int = 0, stop: Callable[[], bool] = lambda: False
    ) -> Status:
        """Branch on the root's objectives, which are ours from ``first`` on. The attack gets ``share`` of the time."""
        own, deadline = slice(first, first + root.bound.shape[1]), self.effort.deadline

        def attack(points: Tensor, owner: Tensor, thorough: bool) -> None:
            self.incumbents.offer(points, owner + first, deadline, thorough)

        seconds = deadline.remaining if math.isfinite(deadline.remaining) else None
        with torch_threads(alone=self._small), task("Branch and bound", seconds) as advance:
            shown = deadline.elapsed
            for bounds in rounds(root, goal, attack, share, tuning.SEARCH_MEMORY, self.backend, self.effort):
                self.bounds[own] = map(max, self.bounds[own], bounds)
                gaps = [cutoff - bound for cutoff, bound in zip(goal(), self.bounds[own], strict=True)]
                advance(-shown + (shown := deadline.elapsed), f"(gap {max(gaps):.3g})")
                if stop():
                    break
        return Status.of(all(gap <= 0 for gap in gaps), self.effort.exhausted, self.effort)


def rounds(
    root: Root, goal: Goal, attack: Attack, share: float, memory: int, backend: Backend, effort: Effort
) -> Iterator[list[float]]:
    """For one box: yield the certified bounds at first, after each round of branch and bound, and at last."""
    tree = backend.brancher(root, memory, cuts_of(root, goal(), effort.deadline), _squares_pay(root, goal()))
    del root  # many searches may be open at once, and each lifting is large
    yield tree.bounds
    crowding = Crowding()
    for _ in tree.rounds(goal, attack, share, effort):
        crowding.check()
        yield tree.bounds
    yield tree.bounds


def strengthened(root: Root, cutoffs: Sequence[float], deadline: Deadline) -> Root:
    """For one box of many inputs, if quadratic inequalities pay: use them on hidden ranges too, and ascend for longer.

    That may take seconds, and most of the time. Bounds that reach ``cutoffs`` are good enough.
    """
    if has_few_inputs(root.relaxation.ranges[0]) or not _squares_pay(root, cutoffs):
        return root
    relaxation, known, deadline = root.relaxation, root.relaxation.ranges, deadline.share(0.9)
    if not relaxation.network.has_wide_elementwise:  # there, splitting the statistics gains more in the same time
        relaxation = relax(relaxation.network, known[0], THOROUGH, len(known), deadline.share(0.8), known)
    found, quadratic = bound_objective(relaxation, root.objective, THOROUGH, deadline)
    if quadratic is None or quadratic.bound.sum() < root.bound.sum():
        return root._replace(bound=found.maximum(root.bound))
    return Root(relaxation, root.objective, found.maximum(root.bound), quadratic)


def cuts_of(root: Root, cutoffs: Sequence[float], deadline: Deadline) -> tuple[Relaxation, Slopes] | None:
    """For one box: the result of ``with_cuts``, if the inequalities are worth carrying through a search."""
    own = root.quadratic
    if own is None or deadline.passed or len(cutoffs) > _MOST_CUTS or not _squares_pay(root, cutoffs):
        return None
    few, many = own.offsets.shape[-1] < _FEWEST_CUT_NEURONS, own.curves.shape[:3].numel() > _MOST_CUT_CURVES
    return None if own.lifting.roles.outer or few or many else with_cuts(root.relaxation, own)


def _squares_pay(root: Root, cutoffs: Sequence[float]) -> bool:
    gap = float((root.bound.new_tensor(cutoffs) - root.bound).relu().sum())
    return root.quadratic is not None and root.quadratic.gain > _SEMIDEFINITE_GAIN * gap > 0
