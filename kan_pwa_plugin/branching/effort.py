"""How much a search may still do, and how it measures what it has done."""

import math
import time

from ..clock import NEVER, Deadline


class Effort:
    """A deadline, and perhaps a limit on subproblems.

    A search steers by what its steps cost. Under a limit on subproblems it takes estimates for those costs and not the
    clock, so that every run makes the same choices.
    """

    def __init__(self, deadline: Deadline = NEVER, max_subproblems: int | None = None) -> None:
        self.deadline, self.repeatable = deadline, max_subproblems is not None
        self.left = math.inf if max_subproblems is None else max_subproblems
        self.subproblems = 0

    @property
    def exhausted(self) -> bool:
        """A split makes two subproblems."""
        return self.left < 2 or self.deadline.passed

    def share(self, fraction: float) -> "Effort":
        """A part of what is left. What it spends must be charged here too."""
        if self.repeatable:
            return Effort(self.deadline, max(2, int(fraction * self.left)))
        return Effort(self.deadline.share(fraction))

    def spend(self, subproblems: int) -> None:
        self.left -= subproblems
        self.subproblems += subproblems

    def seconds_since(self, started: float, estimate: float) -> float:
        """The cost of a step that began at the ``time.perf_counter()`` value ``started``."""
        return estimate if self.repeatable else time.perf_counter() - started
