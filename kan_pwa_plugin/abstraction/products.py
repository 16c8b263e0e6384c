"""Rewrite products as squares, so that everything left to approximate is a function of one variable."""

from dataclasses import replace

import torch

from ..bases.elementary import Square
from ..network.editing import renumbered
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear, Node, Product
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING


def without_products(network: Network, ranges: list[Interval]) -> Network:
    """An equal network of layers, on the box where ``ranges`` [1, size] hold. They become its nodes' limits."""
    nodes: list[Node] = [network.nodes[0]]
    position = [0]
    for node, bounds in zip(network.nodes[1:], ranges[1:], strict=True):
        if isinstance(node, Product):
            sums, node = _as_squares(node, ranges, position, len(nodes))
            nodes.append(sums)
        else:
            node = renumbered(node, position)
        position.append(len(nodes))
        nodes.append(replace(node, limits=Interval(bounds.lower[0], bounds.upper[0])))
    return network.with_nodes(nodes)


def _as_squares(node: Product, ranges: list[Interval], position: list[int], here: int) -> tuple[Layer, Layer]:
    """With x = a + r·s and y = b + q·t for s, t in [−1, 1]:  xy = bx + ay − ab + rq(u² − v²),  u, v = (s ± t) / 2."""
    x, y = ranges[node.left], ranges[node.right]
    a, b = x.middle[0], y.middle[0].expand(node.count)
    r, q = ((side.width[0] / 2 + 1e-9 * side.magnitude[0] + 1e-12).expand(node.count) for side in (x, y))
    pick_x = torch.eye(node.count, dtype=a.dtype, device=a.device)
    pick_y = pick_x if y.lower.shape[1] == node.count else pick_x.new_ones(node.count, 1)
    s, t = pick_x / (2 * r[:, None]), pick_y / (2 * q[:, None])
    left, right = position[node.left], position[node.right]
    sums = Layer(
        -torch.cat([a / r + b / q, a / r - b / q]) / 2,
        linear=(Linear(left, torch.cat([s, s])), Linear(right, torch.cat([t, -t]))),
        label=f"{node.label or 'product'} (sum and difference)",
    )
    noise = ROUNDING * (a.abs() + r) * (b.abs() + q)
    squares = torch.cat([pick_x * r * q, -pick_x * r * q], 1).unsqueeze(-1)
    return sums, Layer(
        -a * b,
        linear=(Linear(left, pick_x * b[:, None]), Linear(right, pick_y * a[:, None])),
        curves=(Curves(here, Square(), squares),),
        error=Interval(-noise, noise),
        label=node.label,
    )
