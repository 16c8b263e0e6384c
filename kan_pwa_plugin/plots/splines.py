"""An abstraction spline by spline, read off its ReLU form, so that what is drawn is what was made."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..abstraction.abstraction import Abstraction, form_of, keeps_products
from ..abstraction.building import domains
from ..abstraction.certificates import polyline_errors
from ..abstraction.multipliers import error_radius
from ..abstraction.planning import shares_breakpoints
from ..abstraction.relu_form import pieces_of
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.grids import Spacing
from ..propagation.methods import CROWN, relax
from ..propagation.relaxation import Relaxation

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
        return points[neuron], self.original.by_edge[neuron] @ self.original.values(points)[neuron]


def splines_of(abstraction: Abstraction, network: Network | None = None) -> list[Splines]:
    """``network`` is the one that was abstracted. A saved abstraction does not hold it."""
    form, breakpoints = form_of(abstraction), abstraction.summary.breakpoints
    domain = float32_hull(Interval(*(torch.from_numpy(side)[None] for side in (abstraction.lower, abstraction.upper))))
    with torch.no_grad():
        if network is None:
            ranges = relax(form, domain, CROWN, len(form.nodes)).ranges
            return [_saved(form, source, ranges[source], breakpoints == "neuron") for source in pieces_of(form)]
        original, edges = domains(network.to(form.device), domain, keeps_products(abstraction))
        return [
            _fitted(form, original, source, own, shares_breakpoints(original.network, source, breakpoints))
            for source, own in edges.items()
        ]


def _fitted(form: Network, original: Relaxation, source: int, edges: OutgoingEdges, shared: bool) -> Splines:
    """Each function is shifted to the middle of its error, as the biases do."""
    name, (knots, values, bends) = original.network.describe(source), _polylines(form, source, original.ranges[source])
    error = polyline_errors(edges, knots, values, name)
    error = Interval(error.lower.amin(-1), error.upper.amax(-1))
    band, present = Interval(-error.width / 2, error.width / 2), edges.by_edge.ne(0).any(-1)
    return Splines(name, shared, knots, values + error.middle.unsqueeze(-1), bends, present, band, edges)


def _saved(form: Network, source: int, reach: Interval, shared: bool) -> Splines:
    """A spline's constant went into a bias, so here each starts at zero. Its first slope may be a linear term."""
    (basis, edges), (lower, upper) = pieces_of(form)[source], reach
    # Where errors can push a neuron out of its fitted range, the outermost ReLUs may level the functions off there.
    changes = edges.by_edge @ basis.hinges
    slopes = torch.cat([_beside(form, source, reader) for reader in edges.rows], 1)
    if source > 0 and not slopes.any() and (changes.sum(-1).abs() <= 1e-5 * changes.abs().sum(-1)).all():
        live = basis.used.any(1)
        lower = basis.knots.where(basis.used, torch.inf).amin(1).where(live, lower)
        upper = basis.knots.where(basis.used, -torch.inf).amax(1).where(live, upper)
    knots, values, bends = _polylines(form, source, Interval(lower, upper))
    values = values + slopes.unsqueeze(-1) * knots.unsqueeze(1)
    radius, present = edges.spread([error_radius(node, knots) for node in form.nodes]), values.diff().ne(0).any(-1)
    band = Interval(-radius, radius)
    return Splines(form.describe(source), shared, knots, values - values[..., :1], bends, present, band, None)


def _polylines(form: Network, source: int, bounds: Interval) -> tuple[Tensor, Tensor, Tensor]:
    """The fields ``knots``, ``values`` and ``bends``, on ``bounds`` [1, neuron]."""
    (basis, edges), (lower, upper) = pieces_of(form)[source], (side.T for side in bounds)
    knots = torch.cat([lower, basis.knots.clamp(lower, upper), upper], 1)
    inner = ((knots > lower) & (knots < upper)).unsqueeze(1)
    return knots, edges.by_edge @ basis.values(knots), pad(edges.by_edge @ basis.hinges, (1, 1)).ne(0) & inner


def _beside(form: Network, source: int, reader: int) -> Tensor:
    """[neuron, edge] the slopes of a reader's linear terms along its edges."""
    rows = pieces_of(form)[source][1].rows[reader]
    terms = (term for term in form.layers[reader].linear if term.source == source)
    return sum((term.weight.T.gather(1, rows) for term in terms), torch.zeros_like(rows, dtype=torch.float64))
