"""A linear operator as the constants of a saved abstraction, at a size in proportion to its weights.

A dense one is its matrix. Any other gathers the entries at ``positions`` [group, 1, slot] of its argument and
multiplies them by ``weight`` [group, slot, results]. A convolution has one ``weight`` [slot, filter] for all groups,
reads a zero after the argument's end for its padding, and puts its results in ``order``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.convolution import Convolution, Windows
from ..network.operators import Dense, Operator, Selection
from ..network.sparse import from_entries, rank_in_group

_SMALL = 2**14  # entries, up to which any operator is stored dense


class Stored(NamedTuple):
    weight: Tensor
    positions: Tensor | None = None
    order: Tensor | None = None


def storable(operator: Operator, neurons: int) -> Operator:
    """The same map, in a class whose ``weight`` is just the numbers that are stored."""
    if operator.shape[0] * operator.shape[1] <= _SMALL or not (operator.is_local or isinstance(operator, Selection)):
        return Dense(operator.dense())
    if isinstance(operator, Selection):
        return from_entries(*operator.entries(neurons), (operator.shape[0], neurons))
    return operator


def stored(operator: Operator, neurons: int) -> Stored:
    """For a ``storable`` one."""
    if isinstance(operator, Dense):
        return Stored(operator.weight)
    block = operator.shape[1] // neurons
    if isinstance(operator, Convolution):
        windows = operator.windows
        positions = (windows.neurons.unsqueeze(-1) * block + torch.arange(block)).clamp(max=operator.shape[1])
        filters = operator.weight[:-1].reshape(windows.rows.shape[1], -1).T
        return Stored(filters, positions.flatten(1).unsqueeze(1).int(), windows.places.int())
    rows, sources, weights = operator.entries(neurons)
    order = (rows * neurons + sources).argsort(stable=True)
    where = rows[order], rank_in_group(rows[order])
    shape = operator.shape[0], int(where[1].max()) + 1 if len(order) else 1
    positions = rows.new_zeros(shape).index_put_(where, sources[order]).unsqueeze(-1) * block + torch.arange(block)
    weight = weights.new_zeros(*shape, block).index_put_(where, weights[order])
    return Stored(weight.flatten(1).unsqueeze(-1), positions.flatten(1).unsqueeze(1).int())


def operator_of(own: Stored, neurons: int, block: int) -> Operator:
    """Undo :func:`stored`, for an argument of ``block`` entries a neuron."""
    if own.positions is None:
        return Dense(own.weight)
    sources = own.positions[:, 0, ::block].long() // block
    if not ((sources >= 0) & (sources < neurons + (own.order is not None))).all():
        raise ValueError("an operator reads beyond its argument")
    if own.order is not None:
        windows = Windows(sources, neurons, own.order.long().argsort().view(len(sources), -1))
        return Convolution.of(windows, own.weight.T.unflatten(1, (-1, block)))
    weights = own.weight[..., 0].unflatten(1, (-1, block))
    row, slot = weights.ne(0).any(-1).nonzero().T
    return from_entries(row, sources[row, slot], weights[row, slot], (len(sources), neurons))
