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
from ..network.operators import Diagonal, Operator, Stack
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW, radius_of

#: A form this many times as wide as its node's range is replaced by that range.
_OUTGROWN_FORM = 4.0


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


class _Implicit(NamedTuple):
    """Generators that are never formed: those of the ``terms``, and ``radius`` [size, box] on a
    symbol for each entry.
    """

    terms: tuple[Linear, ...]
    #: [size, box] a bound on the sum of the generators' magnitudes.
    reach: Tensor
    symbols: slice | None = None
    radius: Tensor | None = None


class Forms:
    """The forms of a network's nodes. For each node in turn, call :meth:`extend` and :meth:`settle`, or
    :meth:`release`.

    The generators of the input and of wide elementwise nodes would be huge and nearly empty. They stay implicit, and a
    node that reads one pulls its own few rows back through it.
    """

    def __init__(self, network: Network, rounding: float, box: Interval, basis: Tensor | None = None) -> None:
        """The inputs lie in ``box`` [inputs, box], or are the matrix ``basis`` times a point of it.

        They are yet to be settled, and without a ``basis`` their range must be that box.
        """
        self.network, self._rounding, self.has_basis = network, rounding, basis is not None
        self._forms: list[Form] = []
        #: [box, size] for each node that is settled.
        self.ranges: list[Interval] = []
        #: For each node, the symbols of its neurons: their shapes, and what they leave over.
        self.shapes: dict[int, slice] = {}
        self.leftovers: dict[int, slice] = {}
        self._implicit: dict[int, _Implicit] = {}
        self.noise_symbols, self._boxes = 0, box.lower.shape[1]
        if basis is None:
            self._independent(box)
        else:
            self._new_symbols(network.inputs)
            noise = rounding * basis.abs() @ box.magnitude
            self._forms.append(Form(basis @ box.middle, basis.unsqueeze(-1) * radius_of(box), noise))

    def __len__(self) -> int:
        return len(self._forms)

    def __getitem__(self, index: int) -> Form:
        """A node's form, with all its generators. For an implicit node they are formed now, at its size squared."""
        centre, generators, noise = self._forms[index]
        if index in self._implicit:
            generators = centre.new_zeros(len(centre), self.noise_symbols, self._boxes)
            self._add(generators, Diagonal(torch.ones_like(centre[:, :1])), index)
        return Form(centre, generators, noise)

    def extend(self, own: Linearisation, fits: dict[int, Fit], size_of_terms: Tensor, named: bool = False) -> None:
        """Add the next node, given its linearisation, the ``fits`` of its curves, and [size, box] what it adds up.

        If the deviation is ``named``, its leftover symbols are the places of that deviation in its interval, exactly.
        """
        index = len(self._forms)
        for source, fit in fits.items():
            self.shapes[source] = self.shapes.get(source) or self._new_symbols(fit.shapes.shape[1])
        centre = own.constant.T.expand(-1, self._boxes)
        noise = 8 * self._rounding * size_of_terms.expand(-1, self._boxes)
        spread = 0 * noise if own.deviation is None else own.deviation.width.T / 2
        centre = centre if own.deviation is None else centre + own.deviation.middle.T
        if self.network.is_wide_elementwise(index):
            reaches = (term.operator.absolute.apply(self._reach(term.source).T).T for term in own.terms)
            self._implicit[index] = _Implicit(own.terms, sum(reaches, 0 * noise))
        generators = centre.new_zeros(len(centre), 0 if index in self._implicit else self.noise_symbols, self._boxes)
        terms = [(term, self._forms[term.source].centre.T) for term in own.terms]
        for source, fit in fits.items():
            centre, noise = centre + fit.level, noise + fit.remainder
            generators[:, self.shapes[source]] += fit.shapes
            terms.append((Linear(source, Stack(fit.slope)), self._forms[source].centre.T - self.ranges[source].middle))
        for term, origin in terms:
            centre = centre + term.operator.apply(origin).T
            noise = noise + term.operator.absolute.apply(self._forms[term.source].noise.T).T
            if index not in self._implicit:
                self._add(generators, term.operator, term.source)
        self._forms.append(Form(centre, generators, spread if named else noise + spread))
        if named:
            self._name_noise(index)
            self._forms[index] = self._forms[index]._replace(noise=noise)

    def settle(self, bounds: Interval, leftovers: bool = True) -> None:
        """Take ``bounds`` [size, box] as the last node's range.

        With ``leftovers``, the noise of a node that is not linear becomes symbols, so that it can cancel later.
        """
        index, node = len(self.ranges), self.network.nodes[len(self.ranges)]
        self.ranges.append(bounds.transposed)
        centre, generators, noise = self._forms[index]
        radius = self._reach(index) + noise
        margin = self.margin(centre.abs() + radius + bounds.magnitude)
        if leftovers and (node.curves or not node.is_affine):
            own = radius_of(bounds)
            kept = radius < _OUTGROWN_FORM * own
            if index not in self._implicit and not kept.all():
                generators = generators.where(kept.unsqueeze(1), 0.0)
                self._forms[index] = Form(centre.where(kept, bounds.middle), generators, noise.where(kept, own))
            self._name_noise(index)
        self._forms[index] = self._forms[index]._replace(noise=self._forms[index].noise + margin)

    def release(self, bounds: Interval) -> None:
        """Add the next node as if it were an input with these ``bounds`` [size, box]. Its leftover
        symbols are its τ.
        """
        self.leftovers[len(self.ranges)] = self._independent(bounds)
        self.settle(bounds, leftovers=False)

    def _independent(self, bounds: Interval) -> slice:
        radius, symbols = radius_of(bounds), self._new_symbols(len(bounds.lower))
        self._implicit[len(self._forms)] = _Implicit((), radius, symbols, radius)
        self._forms.append(Form(bounds.middle, radius.unsqueeze(1)[:, :0], torch.zeros_like(radius)))
        return symbols

    def _reach(self, index: int) -> Tensor:
        return self._implicit[index].reach if index in self._implicit else self._forms[index].generators.abs().sum(1)

    def _add(self, total: Tensor, operator: Operator, source: int) -> None:
        """Add ``operator`` times a node's generators to ``total``."""
        if (implicit := self._implicit.get(source)) is None:
            generators = self._forms[source].generators
            operator.accumulate(total[:, : generators.shape[1]], generators)
            return
        rows = operator.stacked()
        if implicit.radius is not None:
            total[:, implicit.symbols].addcmul_(rows, implicit.radius.contiguous())
        for term in implicit.terms:
            self._add(total, Stack(term.operator.rmatvec(rows.permute(2, 0, 1)).permute(1, 2, 0)), term.source)

    def _name_noise(self, index: int) -> None:
        centre, generators, noise = self._forms[index]
        self.leftovers[index] = symbols = self._new_symbols(len(noise))
        if (implicit := self._implicit.get(index)) is not None:
            self._implicit[index] = _Implicit(implicit.terms, implicit.reach + noise, symbols, noise)
        else:
            generators = torch.cat([generators, torch.diag_embed(noise.T, dim1=0, dim2=1)], 1)
        self._forms[index] = Form(centre, generators, 0.0 * noise)

    def range(self, form: Form) -> Interval:
        """Bounds [size, box]. An input and its parabola are not independent, so those pairs are taken exactly."""
        centre, generators, noise = form
        paired, sizes, n = self.input_quadratics(generators), generators.abs(), self.network.inputs
        if paired is None:
            lower, upper = -(radius := sizes.sum(1) + noise), radius
        else:
            radius = sizes[:, n : self.shapes[0].start].sum(1) + sizes[:, self.shapes[0].stop :].sum(1) + noise
            least, most = extremes(generators[:, :n], paired)
            lower, upper = least.sum(1) - radius, most.sum(1) + radius
        margin = self.margin(centre.abs() + 2 * (upper - lower))
        return Interval(centre + lower - margin, centre + upper + margin)

    def input_quadratics(self, generators: Tensor) -> Tensor | None:
        """[size, inputs, box] the generators of the inputs' parabolas, if there are such."""
        paired = not self.has_basis and 0 in self.shapes and generators.shape[1] >= self.shapes[0].stop
        return generators[:, self.shapes[0]] if paired else None

    def margin(self, size: Tensor) -> Tensor:
        """Covers the rounding of any sum that a form of this size takes part in, once multiplied by its weight."""
        return 4 * (self._rounding + 2.0**-50 * self.noise_symbols) * size + UNDERFLOW

    def _new_symbols(self, count: int) -> slice:
        self.noise_symbols += count
        return slice(self.noise_symbols - count, self.noise_symbols)
