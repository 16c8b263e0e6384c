"""The paper's Theorem 4: a piecewise affine function is a sum of ReLUs, weighted by its changes of slope.

The result is a network of linear terms and hinges whose layers carry errors. The original's trace is one of its
behaviours, on the whole box. Errors can push a hidden neuron out of the range it was fitted on, so there a function
continues level, by one more ReLU at each end: the original stays inside, and so does not mind.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.elementary import Hinges
from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear, Node
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW, float32_hull
from ..propagation.methods import IBP, relax
from .certificates import by_reader, compact, hinge_errors
from .error_bounds import deviations, error_radius
from .planning import Breakpoints

_EXACT = 1e-9  # of a neuron's magnitude: an error this small is rounding, and needs no level continuation


class Gates(NamedTuple):
    """The ReLUs that read one node, flat, and only those in use: relu(z[neurons] − knots)."""

    neurons: Tensor
    knots: Tensor
    #: For each layer that reads them, [out, gate].
    weights: dict[int, Tensor]


def relu_network(network: Network, chosen: dict[int, Breakpoints], deadline: Deadline = NEVER) -> Network:
    """Replace the curves of a network without products by functions with the ``chosen`` breakpoints."""
    nodes: list[Node] = [replace(node, limits=None) for node in network.nodes[:1]]
    layers = {index: replace(layer, curves=(), limits=None) for index, layer in network.layers.items()}
    for index in range(len(network.nodes)):
        deadline.check()
        if index > 0:
            nodes.append(_centred(layers[index]))
        if index in chosen:
            drift = deviations(Network(tuple(nodes)))[-1].to(network.device)
            exact = bool((drift <= _EXACT * (1 + chosen[index].points.abs().amax(-1))).all())
            _replace_edges(network, index, chosen[index], layers, level=not exact)
    return Network(tuple(nodes))


def clamped(form: Network, bounds: Interval) -> Network:
    """The form with its outputs clamped to ``bounds`` [outputs], which hold the original's, so that it stays a
    behaviour.
    """
    knots, zeros = torch.stack(float32_hull(bounds), 1), torch.zeros_like(bounds.lower)
    clamp = Curves(len(form.nodes) - 1, Hinges(knots), torch.diag(zeros + 1).unsqueeze(-1) * zeros.new_tensor([1, -1]))
    return form.with_nodes([*form.nodes, Layer(knots[:, 0], (), (clamp,), Interval(zeros, zeros), label="the clamp")])


def gates(network: Network) -> dict[int, Gates]:
    """The ReLUs of a ReLU form, by the node they read."""
    result = {}
    for source, edges in network.outgoing.items():
        (basis,) = edges.bases
        assert isinstance(basis, Hinges)
        used = torch.stack([weight.ne(0).any(0) for weight in edges.weights.values()]).any(0)
        if used.any():
            weights = {reader: weight[:, used] for reader, weight in edges.weights.items()}
            result[source] = Gates(used.nonzero()[:, 0], basis.knots[used], weights)
    return result


def in_float32(network: Network, domain: Interval) -> Network:
    """Round every number of a ReLU form to float32, and widen its errors to cover that on ``domain`` [1, inputs]."""
    ranges = relax(network, float32_hull(domain), IBP, len(network.nodes) - 1).ranges
    bases = {source: Hinges(_rounded(_knots(edges.bases[0]))) for source, edges in network.outgoing.items()}
    nodes: list[Node] = [network.nodes[0]]
    for layer in network.layers.values():
        linear = tuple(Linear(term.source, _rounded(term.weight)) for term in layer.linear)
        curves = tuple(Curves(term.source, bases[term.source], _rounded(term.weight)) for term in layer.curves)
        moved = (layer.bias - _rounded(layer.bias)).abs()
        for old, new in zip(layer.linear, linear, strict=True):
            moved += (old.weight - new.weight).abs() @ ranges[old.source].magnitude[0]
        for before, after in zip(layer.curves, curves, strict=True):
            knots = _knots(after.basis)
            height = (ranges[before.source].upper[0, :, None] - knots).relu()
            shift = (knots - _knots(before.basis)).abs()
            moved += ((before.weight - after.weight).abs() * height + before.weight.abs() * shift).sum((1, 2))
        radius = error_radius(layer)
        radius = torch.where(moved > 0, (radius + moved) * (1 + 1e-9), radius)
        nodes.append(
            Layer(_rounded(layer.bias), linear, curves, float32_hull(Interval(-radius, radius)), label=layer.label)
        )
    return Network(tuple(nodes))


def _replace_edges(network: Network, source: int, chosen: Breakpoints, layers: dict[int, Layer], level: bool) -> None:
    """Add the ReLU form of one node's outgoing curves to the ``layers`` that read it."""
    edges = network.outgoing[source]
    knots, weight = _hinges(chosen)
    start = chosen.curves[..., 0]
    error = hinge_errors(edges, knots, start, weight, network.describe(source))
    first, bias = weight[..., 0], start
    if not level:  # the first ReLU is always on, and the last never
        bias = start - first * knots[:, :1]
        noise = ROUNDING * len(knots) * (start.abs() + (first * knots[:, :1]).abs())
        error = Interval(error.lower - noise, error.upper + noise)
        weight = weight * ((knots > knots[:, :1]) & (knots < knots[:, -1:])).unsqueeze(1)
    basis = Hinges(knots)
    parts = [by_reader(edges, tensor) for tensor in (weight, first, bias, *error)]
    for reader in edges.weights:
        hinge, slope, constant, below, above = (part[reader] for part in parts)
        layer = layers[reader]
        linear = layer.linear if level else (*layer.linear, Linear(source, slope.T.contiguous()))
        known = layer.error or Interval(0 * layer.bias, 0 * layer.bias)
        noise = ROUNDING * layer.bias.abs()
        layers[reader] = replace(
            layer,
            bias=layer.bias + constant.sum(0),
            linear=linear,
            curves=(*layer.curves, Curves(source, basis, hinge.transpose(0, 1).contiguous())),
            error=Interval(known.lower + below.sum(0) - noise, known.upper + above.sum(0) + noise),
        )


def _hinges(chosen: Breakpoints) -> tuple[Tensor, Tensor]:
    """The knots [neuron, knot] of all a neuron's curves, and each curve's changes of slope [neuron, out, knot]."""
    points, curves, keep = chosen
    knots, _ = compact(points, keep.any(1))
    z, count = points.unsqueeze(1).expand_as(curves), points.shape[-1]
    index = torch.arange(count, device=points.device)
    before = index.where(keep, 0).cummax(-1).values.expand_as(curves)
    after = index.where(keep, count - 1).flip(-1).cummin(-1).values.flip(-1).expand_as(curves)
    # The piece to the right of a knot runs from the last breakpoint at or before it to the first one after it.
    at = torch.searchsorted(points.contiguous(), knots.contiguous(), right=True).sub_(1).unsqueeze(1)
    at = at.expand(-1, curves.shape[1], -1)
    left, right = before.gather(-1, at), after.gather(-1, (at + 1).clamp(max=count - 1))
    slopes = (curves.gather(-1, right) - curves.gather(-1, left)) / (z.gather(-1, right) - z.gather(-1, left))
    slopes = slopes.nan_to_num_(0, 0, 0)
    return knots, slopes.diff(prepend=torch.zeros_like(slopes[..., :1]))


def _centred(layer: Layer) -> Layer:
    """Move the middle of the error into the bias, which halves a one-sided error."""
    if layer.error is None:
        return layer
    bias = layer.bias + layer.error.middle
    radius = layer.error.width / 2 + ROUNDING * (bias.abs() + layer.error.magnitude) + UNDERFLOW
    return replace(layer, bias=bias, error=Interval(-radius, radius))


def _knots(basis: object) -> Tensor:
    assert isinstance(basis, Hinges)
    return basis.knots


def _rounded(tensor: Tensor) -> Tensor:
    return tensor.float().double()
