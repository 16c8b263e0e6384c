"""Affine arithmetic: each node as an affine function of a growing list of unknowns in [−1, 1].

Let τ run from −1 to 1 over a neuron's range. On a short range a curve is a line, plus a multiple of the parabola
1 − 2τ², plus a little. The parabola's value is one unknown that all the curves of a neuron share, just as merging them
would have it. The other unknowns are the inputs, and what each product or sum of curves leaves over.

Here the box axis comes last, which is fastest for many boxes of a narrow network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Layer, Product
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW, radius_of

_FEW_NEURONS = 16  # up to which a loop beats a batch of matrix products
_OUTGROWN = 4  # a form this many times as wide as its node's range is given up for the range


class Form(NamedTuple):
    """centre + generators · unknowns ± noise: [size, box], [size, unknown, box] and [size, box]."""

    centre: Tensor
    generators: Tensor
    noise: Tensor


class Fit(NamedTuple):
    """The curves from one node into one layer: level + Σ_neuron (slope · (z − middle) + bulge · (1 − 2τ²)) ± rest.

    ``level`` and ``rest`` are [out, box]; ``slope`` and ``bulge`` are [out, neuron, box].
    """

    level: Tensor
    slope: Tensor
    bulge: Tensor
    rest: Tensor


def extremes(line: Tensor, bulge: Tensor) -> Interval:
    """The range of line · τ + bulge · (1 − 2τ²)."""
    line, height = line.abs(), 4 * bulge.abs()
    beyond = (height - line).clamp_(min=0)  # positive if the vertex is inside
    beyond *= beyond / (2 * height + UNDERFLOW**2)
    beyond = beyond.copysign_(bulge)
    return Interval(beyond.clamp(max=0) - bulge - line, beyond.clamp(min=0) - bulge + line)


class Forms:
    """The forms of a network's nodes. For each node in turn, call :meth:`extend`, then :meth:`settle`."""

    def __init__(self, network: Network, rounding: float, box: Interval, frame: Tensor | None = None) -> None:
        """The inputs lie in ``box`` [inputs, box], or are ``frame`` times a point of it. They are yet to be settled.

        Without a frame, their range must be that box.
        """
        self.network, self._rounding, self.framed = network, rounding, frame is not None
        self._ranges: list[Interval] = []
        #: For each node, where the unknowns of its neurons start: their parabolas, and what they leave over.
        self.parabolas: dict[int, int] = {}
        self.leftovers: dict[int, int] = {}
        self._unknowns = network.inputs
        self._radius = radius_of(box)
        if frame is None:
            self.forms = [Form(box.middle, _diagonal(self._radius), torch.zeros_like(box.lower))]
        else:
            noise = rounding * frame.abs() @ box.magnitude
            self.forms = [Form(frame @ box.middle, frame.unsqueeze(-1) * self._radius, noise)]
        if frame is None and 0 in network.outgoing:  # so that the inputs' parabolas come right after the inputs
            self._parabolas_of(0)

    def extend(self, fits: dict[int, Fit], size_of_terms: Tensor | None) -> None:
        """Add the next node. A layer needs the ``fits`` of its sources, and its ``Relaxation.size_of_terms``."""
        index = len(self.forms)
        node = self.network.nodes[index]
        if isinstance(node, Product):
            self.forms.append(self._product(node))
        else:
            assert size_of_terms is not None
            self.forms.append(self._layer(self.network.layers[index], fits, size_of_terms))

    def settle(self, bounds: Interval) -> None:
        """Take ``bounds`` [size, box] as the last node's range."""
        index = len(self._ranges)
        self._ranges.append(bounds)
        centre, generators, noise = self.forms[index]
        radius = generators.abs().sum(1) + noise
        margin = self.margin(centre.abs() + radius + bounds.magnitude)
        node = self.network.nodes[index]
        if isinstance(node, Product) or (isinstance(node, Layer) and node.curves):
            own = radius_of(bounds)
            kept = radius < _OUTGROWN * own
            if not kept.all():
                centre, noise = centre.where(kept, bounds.middle), noise.where(kept, own)
                generators = generators.where(kept.unsqueeze(1), 0.0)
            self.leftovers[index] = self._unknowns
            self._unknowns += node.size
            generators, noise = torch.cat([generators, _diagonal(noise)], 1), 0.0 * noise
        self.forms[index] = Form(centre, generators, noise + margin)

    def range(self, form: Form) -> Interval:
        """Bounds [size, box]. An input and its parabola are not independent, so those pairs are taken exactly."""
        centre, generators, noise = form
        paired = self.input_bulges(generators)
        n = 0 if paired is None else self.network.inputs
        radius = generators[:, 2 * n :].abs().sum(1) + noise
        lower, upper = (-radius, radius)
        if paired is not None:
            least, most = extremes(generators[:, :n], paired)
            lower, upper = lower + least.sum(1), upper + most.sum(1)
        margin = self.margin(centre.abs() + 2 * (upper - lower))
        return Interval(centre + lower - margin, centre + upper + margin)

    def input_bulges(self, generators: Tensor) -> Tensor | None:
        """[size, inputs, box] the generators of the parabolas in the first unknowns, if there are such."""
        n = self.network.inputs
        paired = not self.framed and 0 in self.parabolas and generators.shape[1] > n
        return generators[:, n : 2 * n] if paired else None

    def margin(self, size: Tensor) -> Tensor:
        """Covers the rounding of any sum that a form of this size takes part in, once multiplied by its weight."""
        return 4 * (self._rounding + 2.0**-50 * self._unknowns) * size + UNDERFLOW

    def _parabolas_of(self, source: int) -> slice:
        size = self.network.nodes[source].size
        if source not in self.parabolas:
            self.parabolas[source] = self._unknowns
            self._unknowns += size
        return slice(self.parabolas[source], self.parabolas[source] + size)

    def _layer(self, layer: Layer, fits: dict[int, Fit], size_of_terms: Tensor) -> Form:
        places = {source: self._parabolas_of(source) for source in fits}
        boxes = self._radius.shape[1]
        centre, noise = layer.bias.unsqueeze(1).expand(-1, boxes), 8 * self._rounding * size_of_terms.expand(-1, boxes)
        if layer.error is not None:
            centre, noise = centre + layer.error.middle.unsqueeze(1), noise + layer.error.width.unsqueeze(1) / 2
        generators = centre.new_zeros(layer.size, self._unknowns, boxes)
        for term in layer.linear:
            form = self.forms[term.source]
            centre, noise = centre + term.weight @ form.centre, noise + term.weight.abs() @ form.noise
            self._add_product(generators, term.weight.unsqueeze(-1), term.source)
        for source, fit in fits.items():
            form = self.forms[source]
            centre = centre + fit.level + (fit.slope * (form.centre - self._ranges[source].middle)).sum(1)
            noise = noise + fit.rest + (fit.slope.abs() * form.noise).sum(1)
            self._add_product(generators, fit.slope, source)
            generators[:, places[source]] += fit.bulge
        return Form(centre, generators, noise)

    def _add_product(self, total: Tensor, matrix: Tensor, source: int) -> None:
        """Add ``matrix`` [out, neuron, box or 1] times a node's generators to ``total``."""
        generators = self.forms[source].generators
        part = total[:, : generators.shape[1]]
        if source == 0 and not self.framed:
            part.addcmul_(matrix, self._radius)
        elif matrix.shape[-1] == 1:
            part += (matrix[..., 0] @ generators.flatten(1)).view(part.shape)
        elif len(generators) <= _FEW_NEURONS:
            for column, row in zip(matrix.split(1, 1), generators, strict=True):
                part.addcmul_(column, row)
        else:
            part += torch.einsum("onx,nux->oux", matrix, generators)

    def _product(self, node: Product) -> Form:
        """xy = b·x + a·y − ab + (x − a)(y − b), about the middles a and b of the factors' ranges."""
        x, y = (self._ranges[source] for source in node.sources)
        centre = -x.middle * y.middle
        noise = radius_of(x) * radius_of(y) + 4 * self._rounding * x.magnitude * y.magnitude
        generators = centre.new_zeros(node.size, self._unknowns, centre.shape[1])
        for source, factor in (node.left, y.middle), (node.right, x.middle):
            form = self.forms[source]
            centre, noise = centre + factor * form.centre, noise + factor.abs() * form.noise
            generators[:, : form.generators.shape[1]].addcmul_(factor.unsqueeze(1), form.generators)
        return Form(centre, generators, noise)


def _diagonal(values: Tensor) -> Tensor:
    """[size, box] -> [size, size, box]."""
    return torch.diag_embed(values.T, dim1=0, dim2=1)
