"""``engine="lirpa"``: have auto_LiRPA compute the bounds, through the same modules that its users get."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import torch
from torch import Tensor

from ..abstraction.building import DEFAULT_PIECES
from ..abstraction.relu_form import has_only_relus, to_hinges
from ..abstraction.restriction import restricted
from ..attack.region import Polytope
from ..clock import NEVER, Deadline, OutOfTime
from ..errors import InputError, SolverError
from ..milp.gurobi import gurobipy
from ..milp.solvers import Solver
from ..network.graph import Network
from ..numerics.interval import Interval
from .engine_milp import solve
from .host import register
from .network_module import NetworkModule, Plan
from .relu_module import ReluModule

_BASIS_VALUES = 2**15  # at a point of all the boxes that are bounded together
_ASCENT = {"iteration": 30, "lr_alpha": 0.5, "lr_decay": 0.9}


def lirpa_bounds(
    network: Network,
    relu_form: bool,
    box: Interval,
    polytope: Polytope | None,
    specs: Tensor,
    method: str,
    solver: Solver,
    deadline: Deadline,
) -> tuple[Interval, bool]:
    """Bounds [box, spec] on ``specs`` [box or 1, spec, outputs], and whether every MILP was solved to optimality.

    ``relu_form`` says that ``network`` is the ReLU form of an abstraction that holds on ``box`` [box, inputs].
    """
    _check(method, polytope, solver)
    register()
    from .node_bounds import hull

    both = torch.cat([specs, -specs], 1).expand(len(box.lower), -1, -1)
    size = 1 if method == "milp" else max(1, _BASIS_VALUES // network.widest)
    parts, closed = [], method == "milp"
    with _host_settings():
        if relu_form and has_only_relus(network):
            small = to_hinges(restricted(network, hull(box)))
            host = _Host(ReluModule(small, hull(box), torch.float64), box)
        else:
            host = _Host(NetworkModule(network, torch.float64, Plan(network, DEFAULT_PIECES)), box)
        for start in range(0, len(both), size):
            rows, left = slice(start, start + size), math.ceil((len(both) - start) / size)
            own, share = Interval(box.lower[rows], box.upper[rows]), deadline.share(1 / left)
            least = host.lower_bounds(own, both[rows], method, deadline if method == "crown" else share)
            if method == "milp" and host.bound_every_node(own, share):
                least[0], solved = solve(host.module, network, own, polytope, both[start], least[0], solver, share)
                closed &= solved
            else:
                closed = False
            parts.append(least)
    lower, negated = torch.cat(parts).chunk(2, 1)
    return Interval(lower, -negated), closed


def _check(method: str, polytope: Polytope | None, solver: Solver) -> None:
    if method == "bab":
        raise SolverError('auto_LiRPA has no branch and bound: use engine="native" for method="bab"')
    if method == "milp" and solver.choice == "highs":
        raise SolverError('auto_LiRPA builds its MILP for Gurobi only: use engine="native" for solver="highs"')
    if method == "milp":
        gurobipy()
    elif polytope is not None:
        raise InputError(f'engine="lirpa" takes constraints only with method="milp": use engine="native" for {method}')


@contextmanager
def _host_settings() -> Iterator[None]:
    """auto_LiRPA makes tensors of the default type, and prints."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_default_dtype(before)


class _Host:
    """A ``BoundedModule``."""

    def __init__(self, module: torch.nn.Module, box: Interval) -> None:
        from auto_LiRPA import BoundedModule

        options = {"conv_mode": "matrix", "optimize_bound_args": dict(_ASCENT)}
        self.module = BoundedModule(module.eval(), box.middle[:1], options, device=box.lower.device)
        self.module.eval()

    def lower_bounds(self, box: Interval, specs: Tensor, method: str, deadline: Deadline) -> Tensor:
        """[box, spec] the best of the passes up to ``method`` that finish in time. IBP always does."""
        least = self._compute(box, specs, "IBP", NEVER)
        with suppress(OutOfTime):
            if method != "ibp":
                least = least.maximum(self._compute(box, specs, "CROWN", deadline))
            if method == "alpha-crown":
                # Stop between iterations where possible: a pass that is cut short loses them all.
                early = deadline.share(0.8)
                stop = {"stop_criterion_func": lambda bound: torch.full_like(bound[:, :1], early.passed).bool()}
                self.module.set_bound_opts({"optimize_bound_args": stop})
                least = least.maximum(self._optimised(box, specs, deadline))
        return least

    def _optimised(self, box: Interval, specs: Tensor, deadline: Deadline) -> Tensor:
        """−∞ if no slope affects the bound, where the host fails for want of a gradient."""
        try:
            with torch.enable_grad():
                return self._compute(box, specs, "CROWN-Optimized", deadline)
        except RuntimeError as error:
            if "does not require grad" not in str(error):
                raise
            for node in self.module.optimizable_activations:
                node.opt_end()
            return specs.new_full(specs.shape[:2], -math.inf)

    def bound_every_node(self, box: Interval, deadline: Deadline) -> bool:
        """Leave on the nodes the bounds that the MILP is built from, if there is time."""
        try:
            self._compute(box, None, "CROWN", deadline)
        except OutOfTime:
            return False
        for node in self.module.children():
            if getattr(node, "lower", None) is None:  # CROWN bounds only what it relaxes
                self.module.IBP_general(node)
        return True

    def _compute(self, box: Interval, specs: Tensor | None, method: str, deadline: Deadline) -> Tensor:
        from auto_LiRPA import BoundedTensor, PerturbationLpNorm

        from .node_bounds import DEADLINE

        deadline.check()
        self.module.bound_opts[DEADLINE] = deadline
        x: Any = BoundedTensor(box.middle, PerturbationLpNorm(x_L=box.lower.clone(), x_U=box.upper.clone()))
        matrix = None if specs is None else specs.contiguous()
        least = self.module.compute_bounds(x=(x,), C=matrix, method=method, bound_upper=specs is None)[0]
        return least.detach().as_subclass(Tensor).nan_to_num(-math.inf, -math.inf, -math.inf)
