"""The open subproblems of a branch and bound, in a bounded amount of memory."""

import math

import torch
from torch import Tensor

_FIRST_SLOTS = 64


class Pool:
    """Rows of numbers, each with a lower bound. Those with the least bounds are taken first.

    When the pool is full, the rows with the highest bounds are given up. Their least bound stays in ``floor``, so
    :attr:`bound` remains valid for everything that was ever put in and not taken out.
    """

    def __init__(self, width: int, capacity_bytes: int, device: torch.device) -> None:
        self._capacity = max(4 * _FIRST_SLOTS, capacity_bytes // (8 * (width + 1)))
        self._rows = torch.empty(_FIRST_SLOTS, width, dtype=torch.float64, device=device)
        self._bounds = self._rows.new_full((_FIRST_SLOTS,), torch.inf)  # infinite in a free slot
        self.floor = math.inf

    def __len__(self) -> int:
        return int((self._bounds < torch.inf).sum())

    @property
    def bound(self) -> float:
        return min(self.floor, float(self._bounds.min()))

    def close_from(self, cutoff: float) -> None:
        """Give up the rows whose bound reaches ``cutoff``."""
        self._give_up(self._bounds >= cutoff)

    def take(self, count: int) -> tuple[Tensor, Tensor]:
        """Remove up to ``count`` rows, and return them with their bounds."""
        bounds, slots = self._bounds.topk(min(count, len(self)), largest=False)
        self._bounds[slots] = torch.inf
        return self._rows[slots], bounds

    def put(self, rows: Tensor, bounds: Tensor) -> None:
        while len(self._bounds) - len(self) < len(rows) and len(self._bounds) < self._capacity:
            more = min(len(self._bounds), self._capacity - len(self._bounds))
            self._rows = torch.cat([self._rows, self._rows.new_empty(more, self._rows.shape[1])])
            self._bounds = torch.cat([self._bounds, self._bounds.new_full((more,), torch.inf)])
        if len(self) + len(rows) > len(self._bounds):
            cutoff = float(torch.cat([self._bounds, bounds]).kthvalue(len(self._bounds)).values)
            self.close_from(cutoff)
            self.floor = min(self.floor, cutoff)
            rows, bounds = rows[bounds < cutoff], bounds[bounds < cutoff]
        slots = (self._bounds == torch.inf).nonzero()[: len(rows), 0]
        self._rows[slots], self._bounds[slots] = rows, bounds

    def _give_up(self, slots: Tensor) -> None:
        self.floor = min(self.floor, float(self._bounds.where(slots, torch.inf).min()))
        self._bounds.masked_fill_(slots, torch.inf)
