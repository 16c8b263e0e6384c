"""Polynomials that follow tabulated functions, with remainders that are certified between the grid points too."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..numerics.interval import Interval
from ..numerics.rounding import radius_of
from .affine import Fit
from .tables import Table


def fit_remainder(
    places: Tensor, values: Tensor, errors: Tensor, coefficients: list[Tensor], rounding: float
) -> Tensor:
    """[..., function] how far tabulated functions can be from polynomials of degree 2 or 3.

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


class BasisFit(NamedTuple):
    """Each basis function is level + slope · (z − middle) + multiples of the shapes 1 − 2τ² and 3τ
    − 4τ³ ± remainder.
    """

    #: [box, neuron, basis].
    level: Tensor
    remainder: Tensor
    #: [1 + shape, box, neuron, basis] the slope, then the multiples.
    parts: Tensor

    @staticmethod
    def on(table: Table, bounds: Interval, rounding: float, cubic: bool = False) -> "BasisFit":
        """Least squares for what the chord leaves, among the polynomials that vanish at both ends."""
        radius = radius_of(bounds)[..., None, None]
        places = (table.points - bounds.middle.unsqueeze(-1)).unsqueeze(2) / radius
        level, line = (table.values[..., :1] + table.values[..., -1:]) / 2, table.chords.unsqueeze(-1) * radius

        def multiple(shape: Tensor) -> Tensor:
            share = table.values @ shape.mT - level * shape.sum(-1, keepdim=True) - line * (places @ shape.mT)
            return (share / shape.square().sum(-1, keepdim=True)).nan_to_num_(0, 0, 0)

        even = multiple(parabola := 1 - places.square())
        odd = multiple(parabola * places) if cubic else 0 * even
        coefficients = [level + even, line + odd, -even, -odd][: 3 + cubic]
        parts = torch.stack([(line + odd / 4) / radius, even / 2, odd / 4][: 2 + cubic])[..., 0]
        remainder = fit_remainder(places, table.values, table.errors, coefficients, rounding)
        return BasisFit((level + even / 2)[..., 0], remainder, parts)

    def weighted(self, weight: Tensor, shared: bool) -> Fit:
        """The curves with ``weight`` [out, neuron, basis]. Unless other sums ``share`` the shapes, those need no
        symbols.
        """
        blocks = weight.split(max(1, tuning.MERGED_ELEMENTS // weight[0].numel()))
        slope, *multiples = torch.cat([torch.einsum("onb,kxnb->konx", own, self.parts) for own in blocks], 1)
        level = weight.flatten(1) @ self.level.flatten(1).T
        remainder = torch.cat([own.flatten(1).abs() @ self.remainder.flatten(1).T for own in blocks])
        shapes = torch.cat(multiples, 1)
        return (
            Fit(level, slope, shapes, remainder)
            if shared
            else Fit(level, slope, shapes[:, :0], remainder + shapes.abs().sum(1))
        )
