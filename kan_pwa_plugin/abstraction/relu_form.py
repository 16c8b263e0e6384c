"""A *form* is a network whose curves are piecewise linear and whose layers carry errors. The original's trace is one of
its behaviours, on the whole domain. With ``products="keep"`` it also has the original's products and normalisations.

By the paper's Theorem 4, a piecewise affine function is a sum of ReLUs, weighted by its changes of slope. Bounding is
quicker with a table of pieces, so a form holds ``PiecewiseLinear`` bases. Files and hosts get ``Hinges``.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.elementary import Hinges
from ..bases.piecewise_linear import PiecewiseLinear
from ..memory import check_fits
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear, Node
from ..network.nodes.normalisation import normalisations
from ..network.operators import Diagonal, Operator
from ..network.sparse import Sparse
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW, float32_hull

_Kind = TypeVar("_Kind", bound=Basis)


class Replacement(NamedTuple):
    """What stands for the curves that leave one node."""

    basis: PiecewiseLinear
    #: For each reader.
    operators: Mapping[int, Operator | Tensor]
    #: [neuron, edge] bounds on curve − replacement.
    error: Interval


class Gates(NamedTuple):
    """The ReLUs that read one node, flat, and only those in use: relu(z[neurons] − knots)."""

    neurons: Tensor
    knots: Tensor
    #: For each layer that reads them, [out, gate].
    weights: dict[int, Tensor]


def exact_nodes(network: Network) -> set[int]:
    """The nodes of its normalisations."""
    return {part for index, (_, _, parts) in normalisations(network.nodes).items() for part in (index, *parts)}


def edges_where(network: Network, wanted: Callable[[int, Curves], bool]) -> dict[int, OutgoingEdges]:
    """``Network.outgoing`` for some of the terms, which are chosen by their node's position and themselves."""
    terms = [(index, term) for index, node in enumerate(network.nodes) for term in node.curves if wanted(index, term)]
    sources = sorted({term.source for _, term in terms})
    return {source: OutgoingEdges([pair for pair in terms if pair[1].source == source]) for source in sources}


def pieces_of(form: Network) -> dict[int, tuple[PiecewiseLinear, OutgoingEdges]]:
    """By the node that they read."""
    found = edges_where(form, lambda _, term: isinstance(term.basis, PiecewiseLinear))
    return {source: (_only(edges, PiecewiseLinear), edges) for source, edges in found.items()}


def has_only_relus(network: Network) -> bool:
    bases = (basis for edges in network.outgoing.values() for basis in edges.bases)
    return network.only_layers and all(isinstance(basis, PiecewiseLinear) for basis in bases)


def count_relus(form: Network) -> int:
    return sum(int(basis.used.sum()) for basis, _ in pieces_of(form).values())


def replaced(
    network: Network,
    edges: Mapping[int, OutgoingEdges],
    replacements: Mapping[int, Replacement],
    exact: Collection[int],
) -> Network:
    """The form with ``replacements`` for the ``edges``. The ``exact`` nodes stay as they are.

    The middle of each layer's error goes into its bias, which halves a one-sided error.
    """
    nodes = [node if index in exact else replace(node, limits=None) for index, node in enumerate(network.nodes)]
    sums = {source: [edges[source].collect(side) for side in own.error] for source, own in replacements.items()}
    for index, layer in network.layers.items():
        sources = [source for source, own in replacements.items() if index in own.operators]
        if index in exact or not (sources or layer.error):
            continue
        (lower, upper), sizes = layer.error or (0 * layer.bias, 0 * layer.bias), layer.bias.abs()
        for source in sources:
            lower, upper = lower + sums[source][0][index], upper + sums[source][1][index]
            sizes = sizes + edges[source].neurons * edges[source].collect(replacements[source].error.magnitude)[index]
        error = Interval(lower, upper)
        radius = error.width / 2 + ROUNDING * (sizes + error.magnitude) + UNDERFLOW
        curves = [term for term in layer.curves if term.source not in sources]
        curves += [
            Curves(source, replacements[source].basis, replacements[source].operators[index]) for source in sources
        ]
        nodes[index] = Layer(
            layer.bias + error.middle, layer.linear, tuple(curves), Interval(-radius, radius), label=layer.label
        )
    return Network(tuple(nodes))


def of_edges(edges: OutgoingEdges, own: PiecewiseLinear) -> tuple[PiecewiseLinear, dict[int, Operator | Tensor]]:
    """A basis and operators that give each of the ``edges`` its ``own`` function, without rounding.

    The basis is those functions, or their ReLUs with 1 and z, whichever are fewer.
    """
    neurons, count, knots = own.hinges.shape
    if knots + 2 <= count:
        weights = torch.cat([own.offset.unsqueeze(-1), own.slope.unsqueeze(-1), own.hinges], -1)
        parts = torch.diag_embed(weights.ne(0).any(1).double())
        own = PiecewiseLinear(own.knots, parts[..., 0], parts[..., 1], parts[..., 2:])
    else:
        weights = torch.eye(count, dtype=own.knots.dtype, device=own.knots.device).expand(neurons, -1, -1)
    operators: dict[int, Operator | Tensor] = {}
    for reader, part in edges.by_reader(weights).items():
        weight, rows, old = part.transpose(0, 1), edges.rows[reader].T, edges.operators[reader]
        kernels = torch.arange(rows.numel(), device=rows.device).view(rows.shape)
        operators[reader] = Sparse(rows, kernels, weight.flatten(0, 1), old.shape[0]) if old.is_local else weight
    return own, operators


def from_hinges(network: Network) -> Network:
    """The form that equals a network with ``Hinges``, whose knots are sorted."""
    nodes = list(network.nodes)
    for source, edges in edges_where(network, lambda _, term: isinstance(term.basis, Hinges)).items():
        old = _only(edges, Hinges)
        zeros = edges.by_edge.new_zeros(edges.by_edge.shape[:2])
        basis, operators = of_edges(edges, PiecewiseLinear(old.knots, zeros, zeros, edges.by_edge))
        for reader, operator in operators.items():
            nodes[reader] = _swapped(nodes[reader], old, Curves(source, basis, operator))
    return network.with_nodes(nodes)


def to_hinges(form: Network, sources: Collection[int] | None = None) -> Network:
    """Multiply out the curves that leave the ``sources``, or all, into dense weights on ``Hinges`` and linear terms.

    A form's errors cover the rounding of that.
    """
    nodes = list(form.nodes)
    for source, (basis, edges) in pieces_of(form).items():
        if sources is not None and source not in sources:
            continue
        check_fits(3 * edges.outputs * basis.knots.numel(), "dense weights for these ReLUs", "restrict the abstraction")
        hinges = Hinges(basis.knots)
        for reader, weight in edges.weights.items():
            slopes, changes = (weight * basis.slope).sum(-1), (weight.transpose(0, 1) @ basis.hinges).transpose(0, 1)
            layer = _swapped(nodes[reader], basis, *[Curves(source, hinges, changes)] * bool(basis.used.any()))
            linear = (*layer.linear, Linear(source, slopes)) if slopes.any() else layer.linear
            nodes[reader] = replace(layer, bias=layer.bias + weight.flatten(1) @ basis.offset.flatten(), linear=linear)
    return form.with_nodes(nodes)


def gates(network: Network) -> dict[int, Gates]:
    """The ReLUs of a network's ``Hinges``, by the node they read."""
    result = {}
    for source, edges in edges_where(network, lambda _, term: isinstance(term.basis, Hinges)).items():
        used = edges.used
        if used.any():
            weights = {reader: weight[:, used] for reader, weight in edges.weights.items()}
            result[source] = Gates(used.nonzero()[:, 0], _only(edges, Hinges).knots[used], weights)
    return result


def clamped(form: Network, bounds: Interval) -> Network:
    """The form with its outputs clamped to ``bounds`` [outputs], which hold the original's, so that it stays a
    behaviour.
    """
    knots, zeros = torch.stack(float32_hull(bounds), 1), torch.zeros_like(bounds.lower)
    changes = zeros.new_tensor([1, -1]).expand(len(knots), 1, 2)
    basis = PiecewiseLinear(knots, zeros[:, None], zeros[:, None], changes)
    clamp = Curves(len(form.nodes) - 1, basis, Diagonal(zeros[:, None] + 1))
    return form.with_nodes([*form.nodes, Layer(knots[:, 0], (), (clamp,), Interval(zeros, zeros), label="the clamp")])


def _swapped(node: Node, old: Basis, *new: Curves) -> Layer:
    assert isinstance(node, Layer)
    return replace(node, curves=(*(term for term in node.curves if term.basis is not old), *new))


def _only(edges: OutgoingEdges, kind: type[_Kind]) -> _Kind:
    (basis,) = edges.bases
    assert isinstance(basis, kind)
    return basis
