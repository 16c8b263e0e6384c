"""What every solver is asked, what it answers, and how far that is believed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .model import Floats, Model

#: The tolerance that solvers are given for rows, integers and reduced costs, at most.
TOLERANCE = 1e-6
#: The objective's coefficient, which divides the tolerance for reduced costs. HiGHS has no option for that in a MILP.
COST = 2.0**10


class Task(NamedTuple):
    """Minimise one variable, which lies in [−1, 1]."""

    model: Model
    column: int
    #: The solver may stop once its bound is this close to its best solution.
    gap: float
    #: A limit on the nodes of the solver's branch and bound.
    nodes: int | None = None
    #: Off where the model is expected to be infeasible, since that verdict counts only without presolve.
    presolve: bool = True


class Outcome(NamedTuple):
    #: The solver's dual bound, before any margin: −∞ if it has none, +∞ if it found the model infeasible.
    bound: float
    #: Its best solution, if any. This proves nothing.
    solution: Floats | None
    optimal: bool
    nodes: int = 0
    #: Why the solver gave up, or is not believed. There is then no bound, and more time would not help.
    fault: str = ""


def failure(fault: str) -> Outcome:
    return Outcome(-math.inf, None, False, 0, fault)


def margin(model: Model) -> float:
    """How far a solver's bound may be above the minimum.

    Ten times the tolerance allows for the rows. And a solver stops once no reduced cost is wrong by more than its
    tolerance, so each variable and each row's slack can hide that much times its range.
    """
    slacks = np.minimum(model.row_upper - model.row_lower, abs(model.matrix) @ (model.upper - model.lower))
    return 10 * TOLERANCE + TOLERANCE / COST * float((model.upper - model.lower).sum() + slacks.sum())


def checked(task: Task, run: Callable[[bool], Outcome]) -> Outcome:
    """What ``run(presolve)`` answers, if that agrees with itself.

    Presolve has called feasible models infeasible, and has solved other models than it was given. So after
    infeasibility or a fault, the solver runs again without it.
    """
    model = task.model
    if not np.isfinite(model.matrix.data).all() or np.isnan([model.row_lower, model.row_upper]).any():
        return failure("the MILP's numbers overflow")
    for presolve in (True, False) if task.presolve else (False,):
        outcome = run(presolve)
        if (solution := outcome.solution) is not None:
            if not model.violation(solution) <= 100 * TOLERANCE:
                outcome = failure("the solver's solution breaks the MILP's constraints")
            elif not outcome.bound <= solution[task.column] + margin(model):
                outcome = failure("the solver's bound contradicts its own solution")
        if outcome.bound < math.inf and not outcome.fault:
            break
    return outcome
