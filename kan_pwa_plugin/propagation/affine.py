"""Affine arithmetic (Comba and Stolfi, 1993): each node as an affine function of noise symbols in [−1, 1].

Let τ run from −1 to 1 over a neuron's range. A curve on that range is a line, plus multiples of a few *shapes* of τ,
plus a small remainder. Each shape's value is one noise symbol that all the curves of the neuron share, just as merging
them would have it. The other symbols are the inputs, and what each node leaves over. Bounds use one shape, the parabola
1 − 2τ². The semidefinite bound uses one for each basis function.

Here the box axis comes last, which is fastest for many boxes of a narrow network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Linear, Linearisation
from ..network.operators import Stack
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW, radius_of
from ..settings import SETTINGS


class Form(NamedTuple):
    """centre + generators · symbols ± noise: [size, box], [size, symbol, box] and [size, box]."""

    centre: Tensor
    generators: Tensor
    noise: Tensor


class Fit(NamedTuple):
    """The curves from one node into another: level + slope · (z − middle) + shapes · symbols ± remainder.

    ``level`` and ``remainder`` are [out, box], ``slope`` is [out, neuron, box], and ``shapes`` [out, symbol, box or 1].
    """

    level: Tensor
    slope: Tensor
    shapes: Tensor
    remainder: Tensor


def extremes(line: Tensor, quadratic: Tensor) -> Interval:
    """The range of line · τ + quadratic · (1 − 2τ²)."""
    line, height = line.abs(), 4 * quadratic.abs()
    beyond = (height - line).clamp_(min=0)  # positive if the vertex is inside
    beyond *= beyond / (2 * height + UNDERFLOW**2)
    beyond = beyond.copysign_(quadratic)
    return Interval(beyond.clamp(max=0) - quadratic - line, beyond.clamp(min=0) - quadratic + line)


def fit_remainder(
    places: Tensor, values: Tensor, errors: Tensor, coefficients: list[Tensor], rounding: float
) -> Tensor:
    """[..., function] how far tabulated functions can be from polynomials of degree 2 or 3, between points too.

    ``values`` and their interpolation ``errors`` are [..., function, point], at ``places`` [..., 1, point] within ±1.
    ``coefficients`` are [..., function, 1] each, from the constant up.
    """
    miss = torch.addcmul(coefficients[-2], coefficients[-1], places)
    for coefficient in reversed(coefficients[:-2]):
        miss.mul_(places).add_(coefficient)
    sizes = [coefficient[..., 0].abs() for coefficient in coefficients]
    curvature = sum(power * (power - 1) * size for power, size in enumerate(sizes[2:], 2))
    remainder = miss.sub_(values).abs_().add_(errors).amax(-1) + curvature / 8 * places.diff().amax(-1).square()
    return remainder + 16 * rounding * sum(sizes, remainder)


class Forms:
    """The forms of a network's nodes. For each node in turn, call :meth:`extend`, then :meth:`settle`."""

    def __init__(
        self, network: Network, rounding: float, box: Interval, basis: Tensor | None = None, parabolas: bool = True
    ) -> None:
        """The inputs lie in ``box`` [inputs, box], or are the matrix ``basis`` times a point of it.

        They are yet to be settled, and without a ``basis`` their range must be that box. Unless the shapes are
        ``parabolas``, every symbol is a known function of the trace: the only leftovers are those of products.
        """
        self.network, self._rounding, self.has_basis, self._parabolas = network, rounding, basis is not None, parabolas
        #: [box, size] for each node that is settled.
        self.ranges: list[Interval] = []
        #: For each node, the symbols of its neurons: their shapes, and what they leave over.
        self.shapes: dict[int, slice] = {}
        self.leftovers: dict[int, slice] = {}
        self.noise_symbols, self._radius = network.inputs, radius_of(box)
        if basis is None:  # the generators are a diagonal matrix, which is never formed
            self.forms = [Form(box.middle, self._radius[:, :0, None], torch.zeros_like(box.lower))]
        else:
            noise = rounding * basis.abs() @ box.magnitude
            self.forms = [Form(basis @ box.middle, basis.unsqueeze(-1) * self._radius, noise)]
        if basis is None and parabolas and 0 in network.outgoing:  # the inputs' parabolas come right after the inputs
            self.shapes[0] = self._new_symbols(network.inputs)

    def extend(self, own: Linearisation, fits: dict[int, Fit], size_of_terms: Tensor) -> None:
        """Add the next node, given its linearisation, the ``fits`` of its curves, and [size, box] what it adds up."""
        index, boxes = len(self.forms), self._radius.shape[1]
        for source, fit in fits.items():
            self.shapes[source] = self.shapes.get(source) or self._new_symbols(fit.shapes.shape[1])
        centre, noise = own.constant.T.expand(-1, boxes), 8 * self._rounding * size_of_terms.expand(-1, boxes)
        spread = 0 * noise if own.deviation is None else own.deviation.width.T / 2
        centre = centre if own.deviation is None else centre + own.deviation.middle.T
        generators = centre.new_zeros(len(centre), self.noise_symbols, boxes)
        terms = [(term, self.forms[term.source].centre.T) for term in own.terms]
        for source, fit in fits.items():
            centre, noise = centre + fit.level, noise + fit.remainder
            generators[:, self.shapes[source]] += fit.shapes
            terms.append((Linear(source, Stack(fit.slope)), self.forms[source].centre.T - self.ranges[source].middle))
        for term, origin in terms:
            form = self.forms[term.source]
            centre, noise = centre + term.operator.apply(origin).T, noise + term.operator.absolute.apply(form.noise.T).T
            if term.source == 0 and not self.has_basis:
                generators[:, : len(self._radius)].addcmul_(term.operator.stacked(), self._radius)
            else:
                term.operator.accumulate(generators[:, : form.generators.shape[1]], form.generators)
        self.forms.append(Form(centre, generators, noise + spread))
        if not self._parabolas and self.network.nodes[index].factors:
            self.forms[index] = Form(centre, self._with_leftovers(index, generators, spread), noise)

    def settle(self, bounds: Interval) -> None:
        """Take ``bounds`` [size, box] as the last node's range."""
        index, node = len(self.ranges), self.network.nodes[len(self.ranges)]
        self.ranges.append(bounds.transposed)
        centre, generators, noise = self.forms[index]
        radius = (generators.abs().sum(1) if index or self.has_basis else self._radius) + noise
        margin = self.margin(centre.abs() + radius + bounds.magnitude)
        if self._parabolas and (node.curves or not node.is_affine):
            own = radius_of(bounds)
            kept = radius < SETTINGS.outgrown_form * own
            if not kept.all():
                centre, noise = centre.where(kept, bounds.middle), noise.where(kept, own)
                generators = generators.where(kept.unsqueeze(1), 0.0)
            generators, noise = self._with_leftovers(index, generators, noise), 0.0 * noise
        self.forms[index] = Form(centre, generators, noise + margin)

    def range(self, form: Form) -> Interval:
        """Bounds [size, box]. An input and its parabola are not independent, so those pairs are taken exactly."""
        centre, generators, noise = form
        paired = self.input_quadratics(generators)
        n = 0 if paired is None else self.network.inputs
        radius = generators[:, 2 * n :].abs().sum(1) + noise
        lower, upper = (-radius, radius)
        if paired is not None:
            least, most = extremes(generators[:, :n], paired)
            lower, upper = lower + least.sum(1), upper + most.sum(1)
        margin = self.margin(centre.abs() + 2 * (upper - lower))
        return Interval(centre + lower - margin, centre + upper + margin)

    def input_quadratics(self, generators: Tensor) -> Tensor | None:
        """[size, inputs, box] the generators of the parabolas in the first symbols, if there are such."""
        paired = not self.has_basis and 0 in self.shapes and generators.shape[1] > self.network.inputs
        return generators[:, self.shapes[0]] if paired else None

    def margin(self, size: Tensor) -> Tensor:
        """Covers the rounding of any sum that a form of this size takes part in, once multiplied by its weight."""
        return 4 * (self._rounding + 2.0**-50 * self.noise_symbols) * size + UNDERFLOW

    def _new_symbols(self, count: int) -> slice:
        self.noise_symbols += count
        return slice(self.noise_symbols - count, self.noise_symbols)

    def _with_leftovers(self, index: int, generators: Tensor, radius: Tensor) -> Tensor:
        self.leftovers[index] = self._new_symbols(len(radius))
        return torch.cat([generators, torch.diag_embed(radius.T, dim1=0, dim2=1)], 1)
