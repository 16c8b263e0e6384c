"""A form on a part of its domain, without the ReLUs that are stable there."""

from dataclasses import replace

from ..network.graph import Network
from ..network.nodes import Curves, Layer
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.methods import CROWN, relax
from .multipliers import SAFETY, error_radius
from .relu_form import pieces_of


def restricted(form: Network, box: Interval) -> Network:
    """Every behaviour of ``form`` on ``box`` [1, inputs] is one of the result's."""
    pieces, nodes = pieces_of(form), list(form.nodes)
    ranges = relax(form, float32_hull(box), CROWN, max(pieces, default=0) + 1).ranges
    for source, (old, edges) in pieces.items():
        bounds = Interval(*(side[0] for side in ranges[source]))
        new, noise = old.within(bounds), 8 * old.noise_within(bounds).flatten()
        for reader, operator in edges.operators.items():
            layer = nodes[reader]
            assert isinstance(layer, Layer)
            radius = (error_radius(layer, noise) + operator.absolute.apply(noise)) * SAFETY
            curves = (*(term for term in layer.curves if term.basis is not old), Curves(source, new, operator))
            nodes[reader] = replace(layer, curves=curves, error=Interval(-radius, radius))
    return form.with_nodes(nodes)
