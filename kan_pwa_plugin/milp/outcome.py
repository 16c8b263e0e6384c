"""What every solver is asked, and what it answers."""

from typing import NamedTuple

from .model import Floats, Model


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
