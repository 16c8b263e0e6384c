"""Choose a solver, and turn its answer into a certified bound."""

from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ..clock import Deadline
from ..cores import usable_cores
from ..errors import SolverError
from ..numerics.rounding import ROUNDING
from . import gurobi, highs
from .encoding import Encoding
from .model import Floats
from .outcome import Outcome, Task, failure, margin


class Answer(NamedTuple):
    #: Certified: −∞ if the solver has no bound, +∞ if the model is infeasible.
    bound: float
    #: Every node's values at the solver's best solution, if it has one.
    trace: list[Floats] | None
    #: False if more time or nodes could improve the bound.
    optimal: bool
    nodes: int


class Solver:
    """``auto``, ``gurobi`` or ``highs``, with a record of what really ran."""

    def __init__(self, choice: str, allow_gpu: bool = True) -> None:
        self.choice, self._allow_gpu = choice, allow_gpu
        if choice == "gurobi":
            gurobi.gurobipy()
        self._try_gurobi = choice == "gurobi" or (choice == "auto" and find_spec("gurobipy") is not None)
        self.used: set[str] = set()
        self.notes: list[str] = []

    @cached_property
    def environment(self) -> Any:
        """One Gurobi environment for all the solves of a call."""
        return gurobi.new_environment()

    def close(self) -> None:
        """Give back Gurobi's licence."""
        if "environment" in vars(self):
            vars(self).pop("environment").close()

    @property
    def workers(self) -> int:
        """How many models to solve at once. Gurobi uses every core on one; HiGHS does not."""
        return 1 if self._try_gurobi else usable_cores()

    def minimise(
        self,
        encoding: Encoding,
        node: int,
        tolerance: float,
        deadline: Deadline,
        nodes: int | None = None,
        enough: float = np.inf,
    ) -> Answer:
        """Bound a node of one entry from below, to within ``tolerance`` of the model's optimum if time and ``nodes``
        allow. Solutions above ``enough`` are not looked for, so the bound is then about that at most.
        """
        column, offset, scale = (part[0] for part in encoding.nodes[node])
        unit, model = max(float(scale), 1e-300), encoding.model
        allowance = margin(model)
        goal = max((float(enough) - float(offset)) / unit, -1.0) + 3 * allowance
        if goal < model.upper[column]:
            model = replace(model, upper=np.where(np.arange(len(model.upper)) == column, goal, model.upper))
        cut_off = model is not encoding.model
        outcome = self._solve(Task(model, int(column), min(2.0, tolerance / unit), nodes, not cut_off), deadline)
        if outcome.fault:
            self.notes.append(f"refinement stopped: {outcome.fault}")
            return Answer(-np.inf, None, True, 0)
        bound = min(outcome.bound, goal) if cut_off else outcome.bound
        if np.isfinite(bound):
            bound = offset + scale * (bound - allowance) - ROUNDING * (abs(offset) + scale)
        solution = outcome.solution
        trace = None if solution is None else [values.values(solution) for values in encoding.nodes]
        return Answer(float(bound), trace, outcome.optimal, outcome.nodes)

    def _solve(self, task: Task, deadline: Deadline) -> Outcome:
        if self._try_gurobi:
            try:
                gpu = self._allow_gpu and gurobi.has_gpu()
                outcome = gurobi.solve(task, deadline, gpu, self.environment)
            except (SolverError, ImportError) as error:
                if self.choice == "gurobi" and self.used:  # keep what the smaller models have proved
                    return failure(str(error))
                if self.choice == "gurobi":
                    raise SolverError(f'{error}; use solver="highs" or "auto"') from error
                self._try_gurobi = False
                self.notes.append(f"{error}, so HiGHS took over")
            else:
                self.used.add("gurobi-gpu" if gpu else "gurobi")
                return outcome
        self.used.add("highs")
        return highs.solve(task, deadline)
