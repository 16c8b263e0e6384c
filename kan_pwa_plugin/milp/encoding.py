"""A network's piecewise affine functions and errors as a MILP.

A neuron z with knots t_0 < … < t_K has one binary b_k for each inner knot, 1 when z is past it, which all its curves
share. A curve with values v_k at the knots, and errors within [below_k, above_k] on piece k, adds to its layer

    ψ̂(z) + below_0 + Σ_k (below_k − below_{k−1}) b_k  ≤  ψ(z)  ≤  ψ̂(z) + above_0 + Σ_k (above_k − above_{k−1}) b_k.

``incremental`` fills the pieces in order. Its relaxation is the convex hull of the neuron's functions:

    z = t_0 + Σ_k (t_{k+1} − t_k) δ_k,    ψ̂ = v_0 + Σ_k (v_{k+1} − v_k) δ_k,    1 ≥ δ_{k−1} ≥ b_k ≥ δ_k ≥ 0.

``big-m`` is the paper's Appendix C, with the shift by the knot, and each ReLU's own bounds. With slopes m_k:

    ψ̂ = v_0 + m_0 (z − t_0) + Σ_k (m_k − m_{k−1}) r_k,
    r_k ≥ 0,    r_k ≥ z − t_k,    r_k ≤ z − t_k + (t_k − t_0)(1 − b_k),    r_k ≤ (t_K − t_k) b_k.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..abstraction.certificates import Pieces, compact, interpolate
from ..bases.elementary import Hinges
from ..network.graph import Network
from ..network.nodes import Product
from ..numerics.interval import Interval
from ..propagation.grids import grid
from .model import Builder, Floats, Indices, Model, Rows, Scaled


class Encoding(NamedTuple):
    model: Model
    #: Each node's values in terms of the model's variables.
    nodes: list[Scaled]


class _Features(NamedTuple):
    """The functions that leave a node, as v_0 + coefficients [neuron, edge, piece] · variables [neuron, piece]."""

    columns: Indices
    coefficients: Floats


def encode(
    network: Network,
    ranges: list[Interval],
    pieces: dict[int, Pieces],
    formulation: str = "incremental",
    stride: int = 1,
) -> Encoding:
    """Encode a network of layers and products, whose nodes stay in ``ranges`` [1, size], which the knots must span.

    Only every ``stride``-th knot gets a binary. Between those, ``incremental`` holds the pieces' convex hull.
    A product gets only its convex hull, so lower it first if binaries are to make it exact.
    """
    builder = Builder()
    nodes = [builder.quantities(_array(bounds.lower[0]), _array(bounds.upper[0])) for bounds in ranges]
    # For each layer: its terms less its value, then what the errors add at least and at most.
    sums: dict[int, tuple[Rows, Rows]] = {}
    for index, layer in network.layers.items():
        rows = Rows(layer.size).shift(_array(layer.bias)).add_each(-1.0, nodes[index])
        for term in layer.linear:
            row, neuron, weight = map(_array, term.operator.entries(term.operator.shape[1]))
            rows.add_entries(row, weight[:, 0], Scaled(*(part[neuron] for part in nodes[term.source])))
        sums[index] = rows, rows.copy()
        for side, end in zip(sums[index], layer.error or (), strict=False):
            side.shift(_array(end))
    for source, edges in network.outgoing.items():
        knots, values = _array(pieces[source].knots), _array(pieces[source].values)
        real = _real(knots)
        passed = builder.variables(real[:, 1:], binary=np.arange(1, real.shape[1]) % stride == 0)
        features = FORMULATIONS[formulation](builder, nodes[source], knots, values, passed)
        start = 0
        for reader, fed in edges.rows.items():
            out, row = slice(start, start + fed.shape[1]), _array(fed)
            for side, errors in zip(sums[reader], pieces[source].error, strict=True):
                error = _array(errors)[:, out]
                side.shift_at(row, values[:, out, 0]).shift_at(row, error[..., 0])
                side.add(row[..., None], features.columns[:, None], features.coefficients[:, out])
                side.add(row[..., None], passed[:, None], np.diff(error))
            start = out.stop
    for index, node in enumerate(network.nodes):
        if isinstance(node, Product):
            _mccormick(builder, nodes[node.left], nodes[node.right], nodes[index])
    for least, most in sums.values():
        builder.require(least, upper=0.0)
        builder.require(most, lower=0.0)
    return Encoding(builder.model(), nodes)


def exact_pieces(network: Network, ranges: list[Interval]) -> dict[int, Pieces]:
    """The pieces of those curves that are piecewise linear already, as an abstraction's are, within ``ranges``."""
    result = {}
    for source, edges in network.outgoing.items():
        if not all(basis.piecewise_linear for basis in edges.bases):
            continue
        points = grid(edges, ranges[source], 0)[0]
        keep = torch.ones_like(points, dtype=torch.bool)
        if len(edges.bases) == 1 and isinstance(edges.bases[0], Hinges):  # those that no curve uses need no binary
            used = edges.bases[0].knots.where(edges.used, torch.inf).sort(-1).values
            inner = points[:, 1:-1].contiguous()
            keep[:, 1:-1] = used.gather(-1, torch.searchsorted(used, inner).clamp(max=edges.size - 1)) == inner
        result[source] = interpolate(edges, compact(points, keep)[0], network.describe(source))
    return result


def _mccormick(builder: Builder, x: Scaled, y: Scaled, product: Scaled) -> None:
    """With x = a + r·s and y = b + q·t: (1 ± s)(1 ± t) ≥ 0 (McCormick, 1976)."""
    (s, a, r), (t, b, q) = x, (np.broadcast_to(part, x.offset.shape) for part in y)
    row = np.arange(len(s))
    for first, second in (1, 1), (1, -1), (-1, 1), (-1, -1):
        sign = first * second  # the rows are r·q times the inequality, with r·q·s·t = xy − ab − b·r·s − a·q·t
        rows = Rows(len(s)).shift(np.stack([r * q, -sign * a * b])).add_each(sign, product)
        rows.add(row, s, first * r * q).add(row, s, -sign * b * r).add(row, t, second * r * q).add(
            row, t, -sign * a * q
        )
        builder.require(rows, lower=0.0)


def _incremental(builder: Builder, z: Scaled, knots: Floats, values: Floats, passed: Indices) -> _Features:
    fill = builder.variables(_real(knots))
    position = Rows(len(knots)).shift(knots[:, 0]).add(np.arange(len(knots))[:, None], fill, np.diff(knots))
    builder.require(position.add_each(-1.0, z), 0.0, 0.0)
    inner = passed >= 0
    row = np.arange(inner.sum())
    builder.require(Rows(len(row)).add(row, fill[:, :-1][inner], 1.0).add(row, passed[inner], -1.0), lower=0.0)
    builder.require(Rows(len(row)).add(row, passed[inner], 1.0).add(row, fill[:, 1:][inner], -1.0), lower=0.0)
    return _Features(fill, np.diff(values))


def _big_m(builder: Builder, z: Scaled, knots: Floats, values: Floats, passed: Indices) -> _Features:
    # Variable k is r_k as a fraction of its largest value. The first, at t_0, is always on.
    relu, room = builder.variables(_real(knots)), knots[:, -1:] - knots[:, :-1]
    first = Rows(len(knots)).shift(knots[:, 0]).add(np.arange(len(knots)), relu[:, 0], room[:, 0])
    builder.require(first.add_each(-1.0, z), 0.0, 0.0)
    inner = passed >= 0
    neuron, row, knot = inner.nonzero()[0], np.arange(inner.sum()), knots[:, 1:-1][inner]
    excess = Rows(len(row)).add(row, relu[:, 1:][inner], room[:, 1:][inner]).shift(knot)
    excess.add_each(-1.0, Scaled(z.columns[neuron], z.offset[neuron], z.scale[neuron]))
    builder.require(excess, lower=0.0)
    big = knot - knots[neuron, 0]
    builder.require(excess.copy().shift(-big).add(row, passed[inner], big), upper=0.0)
    builder.require(Rows(len(row)).add(row, relu[:, 1:][inner], 1.0).add(row, passed[inner], -1.0), upper=0.0)
    slopes = np.diff(values) / np.where(np.diff(knots) > 0, np.diff(knots), 1.0)[:, None]
    return _Features(relu, np.diff(slopes, prepend=0.0) * room[:, None])


FORMULATIONS: dict[str, Callable[[Builder, Scaled, Floats, Floats, Indices], _Features]] = {
    "incremental": _incremental,
    "big-m": _big_m,
}


def _real(knots: Floats) -> NDArray[np.bool_]:
    """[neuron, piece] false for the padding."""
    return knots[:, :-1] < knots[:, -1:]


def _array(tensor: Tensor) -> NDArray[Any]:
    return tensor.detach().cpu().numpy()
