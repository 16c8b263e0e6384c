"""LayerNorm, spelled out in the ordinary kinds of node."""

import torch

from ..bases.elementary import InverseSquareRoot, SmoothSign, Square
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from .nodes import Curves, Layer, Linear, Node, Normalised


def append_layer_norm(nodes: list[Node], source: int, epsilon: float, label: str) -> int:
    """Append (z − mean z) / sqrt(var z + epsilon) for the node ``source``, and return the result's position.

    The scale and shift are left to the caller, who can fold them into whatever reads the result.
    """
    n, centred = nodes[source].size, len(nodes)
    one = torch.ones(1, dtype=torch.float64)
    if n == 2 and epsilon > 0:  # all but a step in the difference, which one curve bounds far better than a product
        signs = torch.cat([one, -one])
        nodes += [
            Layer(one * 0, linear=(Linear(source, signs[None] / 2),), label=f"{label} (half the difference)"),
            Layer(
                signs * 0,
                curves=(Curves(centred, SmoothSign(epsilon), signs.reshape(2, 1, 1)),),
                label=label,
                limits=Interval(-signs.abs(), signs.abs()),
            ),
        ]
        return len(nodes) - 1
    centring = Linear(source, torch.eye(n, dtype=torch.float64) - 1 / n)
    squares = Curves(centred, Square(), one.repeat(1, n, 1) / n)
    root = Curves(centred + 1, InverseSquareRoot(epsilon), one.reshape(1, 1, 1))
    positive = Interval(one * epsilon * (1 - ROUNDING), one * torch.inf)
    nodes += [
        Layer(one.new_zeros(n), linear=(centring,), label=f"{label} (centred)"),
        Layer(one * epsilon, curves=(squares,), label=f"{label} (variance)", limits=positive),
        Layer(one * 0, curves=(root,), label=f"{label} (1 / deviation)"),
        Normalised(centred, centred + 2, n, epsilon, label=label),
    ]
    return len(nodes) - 1
