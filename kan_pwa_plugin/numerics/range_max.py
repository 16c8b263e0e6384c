"""Runs of consecutive entries in each neuron's table: finding them, and their maxima in constant time."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class RangeMax(NamedTuple):
    """A sparse table: the maximum of every run whose length is a power of two. Two such runs cover any other."""

    #: [neuron or 1, level · entry, column]
    table: Tensor
    #: [entry] for a run with last − first = i, what to add to ``first`` and to ``last`` to find the two rows.
    from_first: Tensor
    from_last: Tensor

    @classmethod
    def of(cls, entries: Tensor) -> Self:
        """``entries`` is [neuron or 1, entry, column]."""
        count, levels = entries.shape[1], [entries]
        while 2 ** len(levels) <= count:
            levels.append(torch.maximum(levels[-1], levels[-1].roll(-(2 ** (len(levels) - 1)), 1)))
        level = torch.tensor([(span + 1).bit_length() - 1 for span in range(count)], device=entries.device)
        return cls(torch.cat(levels, 1), level * count, level * count + 1 - 2**level)

    def query(self, first: Tensor, last: Tensor, neurons: Tensor | None = None) -> Tensor:
        """Entries ``first`` to ``last`` inclusive: [..., neuron, cell] -> [..., neuron, cell, column]."""
        span = last - first
        left = rows_of(self.table, self.from_first.take(span) + first, neurons)
        return torch.maximum(left, rows_of(self.table, self.from_last.take(span) + last, neurons), out=left)

    def to(self, device: torch.device) -> Self:
        return type(self)(*(tensor.to(device) for tensor in self))


def rows_of(table: Tensor, index: Tensor, neurons: Tensor | None = None) -> Tensor:
    """Look up ``index`` [..., neuron, point] in ``table`` [neuron or 1, entry, ...] -> [..., neuron, point, ...].

    ``neurons`` picks the table's row for each neuron, if they are not all there in order.
    """
    if len(table) > 1:
        neurons = torch.arange(len(table), device=table.device) if neurons is None else neurons
        index = index + neurons[:, None] * table.shape[1]
    return table.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)


def count_below(ordered: Tensor, z: Tensor, *, right: bool) -> Tensor:
    """How many of ``ordered`` [neuron or 1, entry] are below each of ``z`` [..., neuron, point], or with ``right`` not
    above it.
    """
    if len(ordered) == 1:
        return torch.bucketize(z.detach().contiguous(), ordered[0], right=right)
    by_neuron = z.detach().expand(*z.shape[:-2], len(ordered), -1).movedim(-2, 0)
    counts = torch.searchsorted(ordered.contiguous(), by_neuron.flatten(1).contiguous(), right=right)
    return counts.reshape(by_neuron.shape).movedim(0, -2)


def run_between(first: Tensor, last: Tensor) -> Tensor:
    """[..., step] the positions from ``first`` to ``last`` [..., 1], padded by repeating the last."""
    return (first + torch.arange(max(0, int((last - first).max())) + 1, device=first.device)).minimum(last)
