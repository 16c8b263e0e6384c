"""The work on one case of a property: a conjunction of linear constraints on inputs and outputs."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..attack.gradient_search import affordable_starts, descend, seek_zero
from ..attack.region import Polytope, Region
from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..clock import Deadline
from ..network.editing import with_constraints
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import Objective
from ..propagation.methods import ALPHA_CROWN, CROWN, Method, bound_objective
from ..propagation.relaxation import Relaxation
from .backends import Backend, Root
from .driver import rounds, strengthened
from .folding import folded
from .portfolio import BackgroundMilp, suits_milp


class Case(NamedTuple):
    """The inputs of ``box`` [1, inputs] with on_inputs · x + on_outputs · y ≤ limit, row by row."""

    box: Interval
    on_inputs: Tensor
    on_outputs: Tensor
    limit: Tensor


#: Given a case's position and points [batch, inputs], says whether one of them is a counterexample.
Confirm = Callable[[int, Tensor], bool]


class LastRelaxation:
    """Cases often share their box, as the classes of a robustness property do."""

    def __init__(self, network: Network, backend: Backend) -> None:
        self._network, self.backend = network, backend
        self._folded: tuple[Interval, Network] | None = None
        self._last: tuple[Method, Relaxation] | None = None
        self.strong = False

    def network_on(self, box: Interval) -> Network:
        """The network, without what the box leaves constant."""
        if self._folded is None or not all(map(torch.equal, self._folded[0], box)):
            self._folded = box, folded(self._network, box.to(self._network.device))
        return self._folded[1]

    def on(self, network: Network, box: Interval, method: Method, deadline: Deadline) -> Relaxation:
        same = (
            self._last is not None and self._last[0] == method and self._last[1].network.nodes[:2] == network.nodes[:2]
        )
        if self._last is None or not same or not all(map(torch.equal, self._last[1].ranges[0], box)):
            self._last = method, self.backend.ranges(network, box, method, deadline.share(0.5))
            self.strong = False
        return self._last[1]

    def keep(self, relaxation: Relaxation) -> None:
        """Keep the last box's strengthened ranges. Those before a case's constraints do not depend on them."""
        self._last, self.strong = (ALPHA_CROWN, relaxation), True


class Attempt:
    """The work on one case. Its constraints become a node with limits, and one of them the objective."""

    def __init__(self, network: Network, index: int, case: Case, confirm: Confirm) -> None:
        self._network, self._index, self._confirm = network, index, confirm
        box = Interval(*(side.to(network.device) for side in case.box))
        self._on_inputs, self._on_outputs, self._limit = (part.to(network.device) for part in case[1:])
        self._constrained = with_constraints(network, self._on_inputs, self._on_outputs, self._limit)
        self._mixed = self._on_outputs.ne(0).any(1)
        polytope = None
        if not self._mixed.all():
            polytope = Polytope(self._on_inputs[~self._mixed], self._limit[~self._mixed])
            box = polytope.tighten(box)
        self._region = Region(box, polytope)
        #: Whether counterexamples may lie in a narrow valley between constraints. With many inputs there is room.
        self._narrow = int(self._mixed.sum()) > 1 and has_few_inputs(box)
        #: [row] the width of each row's range, and lower bounds on it among the traces that meet all rows.
        self._scale, self._bounds = torch.ones_like(self._limit), torch.full_like(self._limit, -torch.inf)
        self._generator = torch.Generator().manual_seed(index)
        #: How far the best bound on a row is from refuting the case, and the input that comes nearest to meeting it:
        #: by how much it misses its worst row, and where it is.
        self.gap, self.miss, self.nearest = math.inf, math.inf, self._region.box.middle[0]
        self._milp: BackgroundMilp | None = None

    def refuted_by(self, relaxations: LastRelaxation, method: Method, deadline: Deadline) -> bool:
        if (self._region.box.lower > self._region.box.upper).any():
            return True
        if not len(self._limit) or deadline.passed:
            return False
        method = self._suited(method, relaxations.backend)
        relaxation = self._relaxed(relaxations.on(self._network, self._region.box, method, deadline))
        self._scale = relaxation.interval_width[len(self._network.nodes)][0].nan_to_num(1, 1).clamp(min=1e-300)
        rows = Objective(len(self._network.nodes), torch.diag(torch.ones_like(self._limit))[None])
        self._bounds = bound_objective(relaxation, rows, method, deadline)[0].maximum(relaxation.ranges[-1].lower)[0]
        self.gap = float((self._limit - self._bounds).min())
        return self.gap < 0

    def explore(self, deadline: Deadline) -> bool:
        """Look for a counterexample by gradient search."""
        box, polytope = self._region.box, self._region.polytope
        if polytope is not None and self._region.inside is None:
            self._region = Region(box, polytope, polytope.deepest_point(box))
        starts = affordable_starts(self._network, 2, 192 if self._narrow else 48)
        return self._try(self._region.sample(16 * starts, self._generator), starts, deadline, 0.1)

    def branch(
        self, relaxations: LastRelaxation, memory: int, effort: Effort, may_solve: Callable[[], bool]
    ) -> Iterator[str | None]:
        """Yield None after each round of branch and bound, and at last this case's verdict.

        ``may_solve`` says whether a core is free for a MILP. Call :meth:`stop` afterwards.
        """
        deadline = effort.deadline
        if not len(self._limit):
            yield "unknown"
        relaxation = self._relaxed(
            relaxations.on(
                self._network, self._region.box, method := self._suited(ALPHA_CROWN, relaxations.backend), deadline
            )
        )
        bounds = self._bounds
        # The row that is nearest to being refuted is minimised, subject to the others.
        nearness = ((bounds - self._limit) / self._scale).nan_to_num()
        row = int((nearness.where(self._mixed, -torch.inf) if self._mixed.any() else nearness).argmax())
        specs = torch.nn.functional.one_hot(torch.tensor([[row]], device=bounds.device), len(bounds)).to(bounds)
        objective = Objective(len(self._network.nodes), specs)
        # The objective's own limit is the cutoff; as a constraint too it would only flatten the bound.
        limit = self._limit.where(specs[0, 0] == 0, torch.inf)
        free = with_constraints(self._network, self._on_inputs, self._on_outputs, limit)
        cutoff, relaxation = math.nextafter(float(self._limit[row]), math.inf), self._relaxed(relaxation, free)
        root = Root(relaxation, objective, *bound_objective(relaxation, objective, method, deadline))
        root = root._replace(bound=root.bound.maximum(bounds[row]))
        if not relaxations.strong:
            root = strengthened(root, [cutoff], deadline.share(0.5))
            if root.relaxation is not relaxation:
                relaxations.keep(root.relaxation)
        plain, few = root.relaxation, has_few_inputs(self._region.box)
        delay = tuning.PORTFOLIO_DELAY_FEW if few else tuning.PORTFOLIO_DELAY
        due = time.perf_counter() + (delay if suits_milp(plain) and not effort.repeatable else math.inf)
        found = False

        def attack(points: Tensor, _owner: Tensor, thorough: bool) -> None:
            nonlocal found
            starts = affordable_starts(self._network, 4) * thorough
            found = self._try(self._region.repair(points), starts, deadline, 0.03) or (
                thorough and self.explore(deadline)
            )

        search = rounds(
            root, lambda: [cutoff], attack, tuning.VERDICT_ATTACK_SHARE, memory, relaxations.backend, effort
        )
        del root
        for (bound,) in search:
            bound = max(bound, -math.inf if self._milp is None else self._milp.bound)
            self.gap = min(self.gap, cutoff - bound)
            if self._milp is None and time.perf_counter() > due and may_solve():
                self._milp = BackgroundMilp(plain, objective, bound, cutoff, deadline)
            elif self._milp is not None and not (found or self._milp.inputs.empty()):
                attack(self._milp.inputs.get(), specs, True)
            yield "sat" if found else "unsat" if bound >= cutoff else None
        yield "timed-out" if effort.exhausted else "unknown"

    @property
    def solving(self) -> bool:
        return self._milp is not None and self._milp.running

    def stop(self) -> None:
        if self._milp is not None:
            self._milp.stop()

    def _suited(self, method: Method, backend: Backend) -> Method:
        """With few inputs, the compiled search gains more from splitting them than from a strong bound at the root."""
        quick = has_few_inputs(self._region.box) and backend.code_for(self._network) is not None
        return CROWN if quick else method

    def _relaxed(self, base: Relaxation, network: Network | None = None) -> Relaxation:
        """``base``, with the range of the constraints' node."""
        count = len(self._network.nodes)
        relaxation = Relaxation(network or self._constrained, base.density, base.ranges[:count], dict(base.tables))
        relaxation.append(relaxation.interval(count))
        return relaxation

    def _violation(self, x: Tensor) -> Tensor:
        """[batch] negative inside the case, and the more so the further from its boundary."""
        if not self._mixed.any():
            return x.new_zeros(len(x))
        rows = x @ self._on_inputs.T + self._network.trace(x)[-1] @ self._on_outputs.T
        return ((rows - self._limit) / self._scale)[:, self._mixed].amax(1)

    def _try(self, x: Tensor, starts: int, deadline: Deadline, stride: float) -> bool:
        """Descend from the best ``starts`` of the points ``x``, and hand the promising ones to ``confirm``."""
        values = torch.cat([self._violation(part) for part in x.split(self._network.batch_size)]).nan_to_num(torch.inf)
        if starts:
            x = x[values.topk(min(starts, len(x)), largest=False).indices]
            if self._narrow:
                x, values = seek_zero(self._violation, self._region, x, 40, deadline)
            if not self._narrow or values.min() <= 1e-6:  # go on, away from the boundary
                x, values = descend(self._violation, self._region, x, 40, deadline, stride)
        best = values.topk(min(8, len(x)), largest=False).indices
        if len(best) and self._mixed.any():
            point = x[best[0]]
            rows = self._on_inputs @ point + self._on_outputs @ self._network.trace(point[None])[-1][0] - self._limit
            if (miss := float(rows[self._mixed].max())) < self.miss:
                self.miss, self.nearest = miss, point
        best = best[values[best] <= 1e-6]
        return len(best) > 0 and self._confirm(self._index, x[best].cpu())
