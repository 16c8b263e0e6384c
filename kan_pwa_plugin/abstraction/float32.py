"""Round a form to float32, as files and hosts hold it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.elementary import Hinges
from ..bases.piecewise_linear import PiecewiseLinear
from ..errors import DomainError
from ..network.graph import Network
from ..network.nodes import Curves, Linear
from ..network.operators import Operator
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.methods import IBP, relax
from .multipliers import SAFETY, error_radius
from .onnx_operators import storable
from .relu_form import exact_nodes, from_hinges


def in_float32(network: Network, domain: Interval) -> Network:
    """Round every number of a form, which may have ``Hinges``, and widen its errors to cover that on ``domain``."""
    ranges = relax(from_hinges(network), float32_hull(domain), IBP, len(network.nodes) - 1).ranges
    nodes, exact = list(network.nodes), exact_nodes(network)
    layers = {index: layer for index, layer in network.layers.items() if index not in exact}
    sources = {term.basis: term.source for layer in layers.values() for term in layer.curves}
    bases = {
        old: _rounded_basis(old, Interval(*(side.T for side in ranges[source]))) for old, source in sources.items()
    }
    for index, layer in layers.items():
        moved, linear, curves = (layer.bias - _rounded(layer.bias)).abs(), [], []
        for line in layer.linear:
            operator, change = _rounded_operator(line.operator, network.nodes[line.source].size)
            moved += change.apply(ranges[line.source].magnitude[0])
            linear.append(Linear(line.source, operator))
        for term in layer.curves:
            basis, peak, shift = bases[term.basis]
            operator, change = _rounded_operator(term.operator, len(peak))
            moved += change.apply((peak + shift).flatten()) + operator.absolute.apply(shift.flatten())
            curves.append(Curves(term.source, basis, operator))
        radius = error_radius(layer, moved)
        error = torch.where(moved > 0, (radius + moved) * SAFETY, radius)
        error_range = float32_hull(Interval(-error, error))
        if not error_range.upper.isfinite().all():
            raise DomainError("the abstraction has numbers too large for float32; abstract on a smaller box")
        nodes[index] = replace(
            layer, bias=_rounded(layer.bias), linear=tuple(linear), curves=tuple(curves), error=error_range
        )
    return network.with_nodes(nodes)


def _rounded_operator(operator: Operator, neurons: int) -> tuple[Operator, Operator]:
    """The result, and the sizes of the changes."""
    own = storable(operator, neurons)
    return own.with_weight(_rounded(own.weight)), own.with_weight((own.weight - _rounded(own.weight)).abs())


def _rounded_basis(old: Basis, bounds: Interval) -> tuple[Basis, Tensor, Tensor]:
    """The result, and [neuron, basis] bounds on its size and on the change, for ``bounds`` [neuron, 1]."""
    if isinstance(old, Hinges):
        knots = _rounded(old.knots)
        return Hinges(knots), (bounds.upper - knots).relu(), (knots - old.knots).abs()
    assert isinstance(old, PiecewiseLinear)
    before = old.knots, old.offset, old.slope, old.hinges
    new = PiecewiseLinear(*map(_rounded, before))
    points = torch.cat([*bounds, old.knots, new.knots], 1).clamp(*bounds)
    values = new.values(points)
    shift = (values - old.values(points)).abs().amax(-1) + 8 * (old.noise(bounds) + new.noise(bounds))[..., 0]
    same = all(torch.equal(part, _rounded(part)) for part in before)
    return new, values.abs().amax(-1) + new.noise(bounds)[..., 0], torch.zeros_like(shift) if same else shift


def _rounded(tensor: Tensor) -> Tensor:
    return tensor.float().double()
