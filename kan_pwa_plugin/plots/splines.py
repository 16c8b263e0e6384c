"""An abstraction spline by spline, read off its ReLU form, so that what is drawn is what was made."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..abstraction.abstraction import Abstraction, form_of
from ..abstraction.building import univariate
from ..abstraction.certificates import edge_weights, hinge_errors
from ..abstraction.planning import shares_breakpoints
from ..bases.elementary import Hinges
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.grids import Spacing

_CELLS = 300


@dataclass(frozen=True)
class Splines:
    """The splines that leave one node. The out axis runs over the neurons of the layers that read it, in turn."""

    name: str
    #: Whether a neuron's splines share their breakpoints, and so are one unit.
    shared: bool
    #: [neuron, knot] from one end of the range to the other, and [neuron, out, knot] the pieces' values there.
    knots: Tensor
    values: Tensor
    #: [neuron, out, knot] the inner knots at which a spline's slope changes, and [neuron, out] which splines exist.
    bends: Tensor
    present: Tensor
    #: [neuron, out] bounds on spline − pieces. Without ``original``, the error of the whole neuron that it feeds.
    error: Interval
    original: OutgoingEdges | None

    @property
    def pieces(self) -> Tensor:
        """[neuron] if they are shared, or else [neuron, out]."""
        return (self.bends.any(1) if self.shared else self.bends).sum(-1) + 1

    def curves(self, neuron: int) -> tuple[Tensor, Tensor]:
        """[point] across a neuron's range, and [out, point] the original splines there."""
        assert self.original is not None
        spacing = Spacing(self.original, Interval(self.knots[None, :, 0], self.knots[None, :, -1]))
        points = torch.cat([spacing.points(self.knots.new_full((1,), _CELLS))[0], self.knots], 1).sort(1).values
        return points[neuron], edge_weights(self.original)[neuron] @ self.original.values(points)[neuron]


def splines_of(abstraction: Abstraction, network: Network | None = None) -> list[Splines]:
    """``network`` is the one that was abstracted. A saved abstraction does not hold it."""
    form = form_of(abstraction)
    domain = Interval(torch.from_numpy(abstraction.lower)[None], torch.from_numpy(abstraction.upper)[None])
    breakpoints = abstraction.summary.breakpoints
    with torch.no_grad():
        if network is None:
            ranges = univariate(form, domain).ranges
            return [_saved(form, source, ranges[source], breakpoints == "neuron") for source in form.outgoing]
        lowered = univariate(network.to(form.device), float32_hull(domain)).network
        return [_fitted(form, lowered, source, breakpoints) for source in lowered.outgoing]


def _fitted(form: Network, network: Network, source: int, breakpoints: str) -> Splines:
    edges, (knots, weight) = network.outgoing[source], _hinges(form, source)
    # Where the first ReLU is always on, the form has it as a linear term.
    weight[..., 0] += _slopes(form, source, edges) - _slopes(network, source, edges)
    start = (edge_weights(edges) @ edges.values(knots[:, :1]))[..., 0]
    return Splines(
        network.describe(source),
        shares_breakpoints(network, source, breakpoints),
        knots,
        start.unsqueeze(-1) + weight @ Hinges(knots).values(knots),
        _bends(knots, weight),
        edge_weights(edges).ne(0).any(-1),
        hinge_errors(edges, knots, start, weight, network.describe(source)),
        edges,
    )


def _saved(form: Network, source: int, reach: Interval, shared: bool) -> Splines:
    """A spline's constant went into a bias, so here each starts at zero."""
    edges, (hinges, weight) = form.outgoing[source], _hinges(form, source)
    lower, upper = (side.T for side in reach)
    used = weight.ne(0).any(1)
    # Where errors can push a neuron out of its fitted range, the outermost ReLUs level the functions off there.
    if source > 0 and (weight.sum(-1).abs() <= 1e-5 * weight.abs().sum(-1)).all():
        live = used.any(1, keepdim=True)
        lower = hinges.where(used, torch.inf).amin(1, keepdim=True).where(live, lower)
        upper = hinges.where(used, -torch.inf).amax(1, keepdim=True).where(live, upper)
    knots, slopes = torch.cat([lower, hinges.clamp(lower, upper), upper], 1), _slopes(form, source, edges)
    values = weight @ Hinges(hinges).values(knots) + slopes.unsqueeze(-1) * knots.unsqueeze(1)
    errors = [form.layers[reader].error for reader in edges.weights]
    radius = torch.cat([error.upper for error in errors if error is not None]).expand_as(slopes)
    bends = _bends(knots, torch.nn.functional.pad(weight, (1, 1)))
    present = values.diff().ne(0).any(-1)
    return Splines(
        form.describe(source), shared, knots, values - values[..., :1], bends, present, Interval(-radius, radius), None
    )


def _hinges(form: Network, source: int) -> tuple[Tensor, Tensor]:
    """The knots [neuron, knot], and a copy of the changes of slope [neuron, out, knot]."""
    (basis,) = form.outgoing[source].bases
    assert isinstance(basis, Hinges)
    return basis.knots, edge_weights(form.outgoing[source])


def _slopes(network: Network, source: int, edges: OutgoingEdges) -> Tensor:
    """[neuron, out] the linear terms that run beside a node's outgoing curves."""
    sums = [
        sum((term.weight for term in network.layers[reader].linear if term.source == source), 0 * weight[..., 0])
        for reader, weight in edges.weights.items()
    ]
    return torch.cat(sums).T


def _bends(knots: Tensor, weight: Tensor) -> Tensor:
    return weight.ne(0) & ((knots > knots[:, :1]) & (knots < knots[:, -1:])).unsqueeze(1)
