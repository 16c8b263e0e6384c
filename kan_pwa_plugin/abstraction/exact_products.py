"""Prepare a network whose products and normalisations are to stay exact, in memory and in a float32 file."""

import math

import numpy as np
import torch

from ..errors import InputError
from ..network.graph import Network
from ..network.nodes import Layer, Linear, Product
from ..network.nodes.normalisation import Normalisation, append_normalisation, normalisations
from ..network.operators import Diagonal
from ..numerics.interval import Interval


def keeping_products(network: Network) -> Network:
    """The same behaviours, with normalisations whose constants are float32 numbers.

    Rounding such a constant changes a result by less than 2⁻²³ of its size, which is at most √n. A layer adds that
    error.
    """
    found, cpu = normalisations(network.nodes), network.to(torch.device("cpu"))
    parts = {part for _, _, own in found.values() for part in own}
    nodes, position = [network.nodes[0]], {0: 0}
    for index, node in enumerate(cpu.nodes):
        if index in found:
            source, kind, _ = found[index]
            last = append_normalisation(nodes, position[source], rounded := _in_float32(kind), node.label)
            if rounded != kind:
                ones = torch.ones(node.size, dtype=torch.float64)
                radius, same = ones * 2.0**-23 * math.sqrt(node.size), Linear(last, Diagonal(ones[:, None]))
                nodes.append(Layer(0 * ones, (same,), (), Interval(-radius, radius), label=node.label))
        elif index and index not in parts:
            if parts.intersection(node.sources) or not isinstance(node, Layer | Product):
                raise InputError(f'products="keep" cannot keep {network.describe(index)} exact; leave the option out')
            nodes.append(node.renumbered([position.get(source, -1) for source in range(index)]))
        position[index] = len(nodes) - 1
    return network.with_nodes([node.to(network.device) for node in nodes])


def _in_float32(kind: Normalisation) -> Normalisation:
    epsilon, root, guard = (float(np.float32(value)) for value in (kind.epsilon, kind.floor**0.5, kind.guard))
    if max(epsilon, root, guard) < np.finfo(np.float32).tiny:
        raise InputError('products="keep" needs a normalisation\'s epsilon to fit in float32; leave the option out')
    return Normalisation(epsilon, kind.centred, root * root, guard)
