"""What every solver is asked, and what it answers."""

from typing import NamedTuple

from .model import Floats, Model


class Task(NamedTuple):
    """Minimise one variable, which lies in [−1, 1]."""

    model: Model
    column: int
    #: The solver may stop once its bound is this close to its best solution.
    gap: float
    #: The most branch-and-bound nodes to solve. Unlike a deadline, this stops at the same place on every run.
    nodes: int | None = None

    def after(self, used: int) -> "Task":
        """This task, with what is left of its limit once ``used`` nodes are spent."""
        return self if self.nodes is None else self._replace(nodes=max(0, self.nodes - used))


class Outcome(NamedTuple):
    #: The solver's dual bound, before any margin: −∞ if it has none, +∞ if it found the model infeasible.
    bound: float
    #: Its best solution, if any. This proves nothing.
    solution: Floats | None
    optimal: bool
    #: How many branch-and-bound nodes it solved. A model that needs no search can take 0.
    nodes: int = 0
