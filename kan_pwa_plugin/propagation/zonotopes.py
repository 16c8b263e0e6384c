"""Ranges of all hidden nodes in one forward pass, where a backward pass for each would say about the same.

On a short range a curve is its chord, plus a multiple of the parabola that vanishes at the ends, plus a little. The
parabola's value is one unknown that all the curves of a neuron share, just as merging them would have it. So each node
is affine in a growing list of unknowns in [−1, 1]: the inputs, one for each neuron with curves, and one for each
product.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.basis import Interval
from ..network.nodes import UNDERFLOW, Product
from .grids import Spacing
from .relaxation import Relaxation

# In feature lengths. Backward passes are slightly tighter, and on a narrow network they cost little more.
_SHORT, _SHORT_IF_NARROW, _NARROW = 0.6, 0.3, 256


class _Form(NamedTuple):
    """centre + generators · unknowns ± noise: [box, size], [box, size, unknown] and [box, size]."""

    centre: Tensor
    generators: Tensor
    noise: Tensor


class _Parabolas(NamedTuple):
    """φ(z) = level + slope · (z − middle) + bulge · unknown ± rest, each [box, neuron, basis]."""

    level: Tensor
    slope: Tensor
    bulge: Tensor
    rest: Tensor
    #: The position of the first neuron's unknown.
    start: int


class Zonotopes:
    """Follows a relaxation as it grows."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._forms: list[_Form] = []
        self._parabolas: dict[int, _Parabolas] = {}
        self._short: dict[int, Tensor] = {}
        self._longest = _SHORT if relaxation.network.widest >= _NARROW else _SHORT_IF_NARROW
        self._unknowns = relaxation.network.inputs

    def suit(self, index: int) -> Tensor:
        """[box] whether all curves up to a node are smooth and on short ranges."""
        relaxation = self._relaxation
        result = torch.ones_like(relaxation.ranges[0].lower[:, 0], dtype=torch.bool)
        for source, fan in relaxation.network.fans.items():
            if min(fan.weights) > index:
                continue
            if source not in self._short:
                smooth = all(basis.kinks is None for basis in fan.bases)
                self._short[source] = (Spacing(fan, relaxation.ranges[source]).lengths <= self._longest) & smooth
            result = result & self._short[source]
        return result

    def range(self, index: int) -> Interval:
        """Bounds [box, size] on a node whose sources are settled."""
        while len(self._forms) <= index:
            self._forms.append(self._form(len(self._forms)))
        centre, generators, noise = self._forms[index]
        n = self._relaxation.network.inputs
        if 0 not in self._parabolas:
            radius = generators.abs().sum(-1) + noise
            return Interval(centre - radius, centre + radius)
        # An input τ and its parabola 1 − 2τ² are not independent: take the extremes of aτ + b(1 − 2τ²) exactly.
        generators = torch.nn.functional.pad(generators, (0, max(0, 2 * n - generators.shape[-1])))
        a, b = generators[..., :n].abs(), generators[..., n : 2 * n]
        inside = (a * (a / (8 * b.abs())) + 2 * b.abs() - a).where(a < 4 * b.abs(), 0.0)
        radius, centre = a.sum(-1) + generators[..., 2 * n :].abs().sum(-1) + noise, centre - b.sum(-1)
        return Interval(centre - radius - (inside * (b < 0)).sum(-1), centre + radius + (inside * (b > 0)).sum(-1))

    def _form(self, index: int) -> _Form:
        relaxation = self._relaxation
        node = relaxation.network.nodes[index]
        if index == 0:
            box = relaxation.ranges[0]
            form = _Form(box.middle, torch.diag_embed(box.width / 2), torch.zeros_like(box.lower))
            if 0 in relaxation.tables:  # so that the inputs' parabolas come right after the inputs
                self._fit(0)
        else:
            form = self._product(node) if isinstance(node, Product) else self._layer(index)
        size = form.centre.abs() + form.generators.abs().sum(-1) + form.noise
        return form._replace(
            noise=form.noise + (relaxation.rounding + 2.0**-50 * self._unknowns) * 4 * size + UNDERFLOW
        )

    def _layer(self, index: int) -> _Form:
        relaxation = self._relaxation
        layer, noise = relaxation.network.layers[index], 8 * relaxation.rounding * relaxation.size_of_terms(index)
        centre = layer.bias + torch.zeros_like(noise)
        if layer.error is not None:
            centre, noise = centre + layer.error.middle, noise + layer.error.width / 2
        matrices = [(term.source, term.weight, self._forms[term.source].centre) for term in layer.linear]
        bulges = []
        for source, weight in relaxation.curves_into(index):
            fit = self._fit(source)
            centre = centre + fit.level.flatten(1) @ weight.flatten(1).T
            noise = noise + fit.rest.flatten(1) @ weight.flatten(1).abs().T
            slope, bulge = torch.einsum("onb,kxnb->kxon", weight, torch.stack([fit.slope, fit.bulge]))
            matrices.append((source, slope, self._forms[source].centre - relaxation.ranges[source].middle))
            bulges.append((fit.start, bulge))
        generators = centre.new_zeros(*centre.shape, self._unknowns)
        for source, matrix, offset in matrices:
            form = self._forms[source]
            centre = centre + (matrix @ offset.unsqueeze(-1)).squeeze(-1)
            noise = noise + (matrix.abs() @ form.noise.unsqueeze(-1)).squeeze(-1)
            generators[..., : form.generators.shape[-1]] += matrix @ form.generators
        for start, bulge in bulges:
            generators[..., start : start + bulge.shape[-1]] += bulge
        return _Form(centre, generators, noise)

    def _product(self, node: Product) -> _Form:
        """xy = b·x + a·y − ab + (x − a)(y − b), about the middles a and b of the factors' ranges."""
        x, y = (self._relaxation.ranges[source] for source in node.sources)
        self._unknowns += node.size
        centre, noise = -x.middle * y.middle, 4 * self._relaxation.rounding * x.magnitude * y.magnitude
        generators = centre.new_zeros(*centre.shape, self._unknowns)
        generators[..., -node.size :].diagonal(0, -1, -2).copy_(x.width * y.width / 4)
        for source, factor in (node.left, y.middle), (node.right, x.middle):
            form = self._forms[source]
            centre, noise = centre + factor * form.centre, noise + factor.abs() * form.noise
            generators[..., : form.generators.shape[-1]].addcmul_(factor.unsqueeze(-1), form.generators)
        return _Form(centre, generators, noise)

    def _fit(self, source: int) -> _Parabolas:
        if source not in self._parabolas:
            table, bounds = self._relaxation.tables[source], self._relaxation.ranges[source]
            count, rows = table.chords.shape[-1], table.rows
            offset = rows[..., 0, :] - bounds.middle.unsqueeze(-1)
            position = (2 * offset / bounds.width.unsqueeze(-1)).nan_to_num_(1, 1, 1)
            parabola = (1 - position.square()).unsqueeze(-1)
            level = table.end_rows[..., 1 : 1 + count, :].mean(-1)
            rest = torch.addcmul(
                rows[..., 1 : 1 + count, :], table.chords.unsqueeze(-1), offset.unsqueeze(-2), value=-1
            )
            rest -= level.unsqueeze(-1)
            height = (rest @ parabola / parabola.square().sum(-2, keepdim=True)).nan_to_num_(0, 0, 0)
            rest.addcmul_(height, parabola.transpose(-1, -2), value=-1).abs_().sub_(rows[..., 1 + count :, :])
            # Between points the parabola leaves its own chord too. On a tiny range, its argument is inexact.
            blur = position.diff().amax(-1).square() / 4 + (2.0**-48 * bounds.magnitude / bounds.width).nan_to_num(0)
            rest = rest.amax(-1) + height[..., 0].abs() * blur.clamp(max=8).unsqueeze(-1)
            bulge = height[..., 0] / 2
            self._parabolas[source] = _Parabolas(level + bulge, table.chords, bulge, rest, self._unknowns)
            self._unknowns += rows.shape[1]
        return self._parabolas[source]
