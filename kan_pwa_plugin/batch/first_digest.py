"""What the digest in a first-form ``certify`` file can vouch for. It hashed the graph as the reader of that time built
it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..api.bounding import bounds
from ..errors import KanPwaError
from ..network.graph import Network
from ..network.nodes import Linear, Normalised
from ..network.operators import DiagonalPlusRankOne

#: The digest knew a basis only by its values this far from zero.
_SEEN = 4


def first_digests(network: Network, data: Sequence[Any], options: Sequence[tuple[Any, ...]]) -> list[str]:
    """One for each (method, radius, largest, time-out). This builds every dense weight, one at a time."""
    network = _without_means(network)
    sources = [node.sources for node in network.nodes]
    digests = [hashlib.sha256(repr((*each, sources)).encode()) for each in options]

    def add(array: Any) -> None:
        content = np.asarray(array).tobytes()
        for digest in digests:
            digest.update(content)

    grid = torch.linspace(-_SEEN, _SEEN, 33, dtype=torch.float64)
    for array in data:
        add(array)
    for layer in network.layers.values():
        add(layer.bias)
        for linear in layer.linear:
            add(linear.weight)
        for curves in layer.curves:
            add(curves.weight)
        for curves in layer.curves:
            add(curves.basis.values(grid.repeat(network.nodes[curves.source].size, 1)).float())
    return [digest.hexdigest() for digest in digests]


def _without_means(network: Network) -> Network:
    """That release subtracted a LayerNorm's mean by one matrix, where a wide one now has a node for it."""
    centred = {node.left for node in network.nodes if isinstance(node, Normalised) and node.kind.centred}
    means = {index - 1 for index in centred if len(network.nodes[index].sources) == 2}
    nodes, position = [network.nodes[0]], [0]
    for index, node in enumerate(network.nodes[1:], 1):
        if index - 1 in means:
            node = replace(
                network.layers[index], linear=(Linear(node.sources[0], DiagonalPlusRankOne.centring(node.size)),)
            )
        position.append(len(nodes))
        nodes += [] if index in means else [node.renumbered(position)]
    return network.with_nodes(nodes)


def within_sight(network: Network, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """[box] whether every curve's input stays where the digest looked. ReLU and ReLU6 have the same digest."""
    inside = np.ones(len(lower), bool)
    for source in {curves.source for layer in network.layers.values() for curves in layer.curves}:
        low, high = lower, upper
        if source:
            try:
                found = bounds(network.with_nodes(network.nodes[: source + 1]), lower, upper, "crown", device="cpu")
            except KanPwaError:
                return np.zeros(len(lower), bool)
            low, high = found.lower, found.upper
        inside &= ((low >= -_SEEN) & (high <= _SEEN)).all(1)
    return inside
