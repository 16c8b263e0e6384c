"""What every branch and bound keeps track of: for each objective, the open subproblems and a certified bound."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .effort import Effort
from .plans import children, levels_for
from .pool import Pool


@dataclass
class _Tree:
    pool: Pool
    #: A bound that was known beforehand.
    known: float
    #: The seconds spent and the bound after each step.
    history: list[tuple[float, float]] = field(default_factory=list)

    @property
    def started(self) -> bool:
        return bool(self.history)

    @property
    def seconds(self) -> float:
        return self.history[-1][0] if self.history else 0.0


class Trees(ABC):
    """Advance them with :meth:`step`; :attr:`bounds` are certified at all times.

    A subproblem is one row of numbers. Each objective has a cutoff: traces that reach it are of no interest.
    """

    def __init__(self, roots: Tensor, bounds: Sequence[float], memory: int) -> None:
        """``roots`` has a row for each objective. ``bounds`` are already known, and ``memory`` is in bytes."""
        self._roots = roots
        self._trees = [_Tree(Pool(roots.shape[1], memory // len(bounds), roots.device), bound) for bound in bounds]

    @property
    def bounds(self) -> list[float]:
        return [max(tree.known, tree.pool.bound) if tree.started else tree.known for tree in self._trees]

    @property
    def seconds(self) -> list[float]:
        """The time spent on each objective."""
        return [tree.seconds for tree in self._trees]

    @property
    def earlier_bounds(self) -> list[float]:
        """The bounds when half of that time was spent."""
        return [
            tree.history[max(0, bisect(tree.history, (tree.seconds / 2,)) - 1)][1] if tree.started else tree.known
            for tree in self._trees
        ]

    def unfinished(self, cutoffs: Sequence[float]) -> list[int]:
        """The objectives whose bound is below its cutoff and can still rise."""
        for tree, cutoff in zip(self._trees, cutoffs, strict=True):
            tree.pool.close_from(min(cutoff, tree.pool.floor))
        bounds = self.bounds
        return [
            i for i, tree in enumerate(self._trees) if bounds[i] < cutoffs[i] and (len(tree.pool) or not tree.started)
        ]

    @abstractmethod
    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        """Split and bound a batch, filled from the :meth:`unfinished` objectives in ``order``.

        Return inputs [point, inputs] worth trying, and [point] the objective that each is for.
        """

    def _take(self, order: Sequence[int], room: int) -> tuple[Tensor, Tensor, Tensor, bool]:
        """Up to ``room`` rows, their bounds and their objectives, and whether they are roots, which come first."""
        device = self._roots.device
        if fresh := [spec for spec in order if not self._trees[spec].started][:room]:
            known = self._roots.new_tensor([self._trees[spec].known for spec in fresh])
            return self._roots[fresh], known, torch.tensor(fresh, device=device), True
        parts = []
        for spec in order:
            rows, bounds = self._trees[spec].pool.take(room)
            parts.append((rows, bounds, torch.full((len(rows),), spec, device=device)))
            if not (room := room - len(rows)):
                break
        rows, bounds, owner = (torch.cat(column) for column in zip(*parts, strict=True))
        return rows, bounds, owner, False

    def _children(self, order: Sequence[int], room: int, neurons: int) -> tuple[Tensor, Tensor, Tensor, int]:
        """For rows that carry their plans: the next rows, their parents' bounds, their objectives,
        and the splits made.
        """
        rows, bounds, owner, roots = self._take(order, room // 2)
        levels = 0 if roots else levels_for(len(rows), room)
        return children(rows, neurons, levels), bounds.repeat(2**levels), owner.repeat(2**levels), levels

    def _put(
        self, rows: Tensor, bound: Tensor, owner: Tensor, stuck: Tensor, cutoffs: Sequence[float], seconds: float
    ) -> None:
        """Keep bounded rows, which may have lost parts that reach the cutoff. The ``stuck`` ones cannot be split."""
        bound = bound.nan_to_num(-torch.inf, torch.inf, -torch.inf)  # a NaN proves nothing
        for spec in owner.unique().tolist():
            tree, own = self._trees[spec], owner == spec
            tree.pool.floor = min(tree.pool.floor, cutoffs[spec], float(bound.where(own & stuck, torch.inf).min()))
            keep = own & ~stuck & (bound < cutoffs[spec])
            tree.pool.put(rows[keep], bound[keep])
            tree.history.append((tree.seconds + seconds * float(own.double().mean()), max(tree.known, tree.pool.bound)))
