"""Ranges of all hidden nodes in one pass of ``affine``, where a backward pass for each would say about the same."""

import torch
from torch import Tensor

from ..numerics.interval import Interval
from ..numerics.rounding import radius_of
from ..settings import SETTINGS
from .affine import Fit, Forms, fit_remainder
from .grids import Spacing
from .relaxation import Relaxation


class Zonotopes:
    """Follows a relaxation as it grows."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._forms: Forms | None = None
        self._parabolas: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        self._short: dict[int, Tensor] = {}

    def suit(self, index: int) -> Tensor:
        """[box] whether all curves up to a node are smooth and on short ranges."""
        relaxation = self._relaxation
        result = torch.ones_like(relaxation.ranges[0].lower[:, 0], dtype=torch.bool)
        for source, edges in relaxation.network.outgoing.items():
            if min(edges.operators) > index:
                continue
            if source not in self._short:
                smooth = all(basis.kinks is None for basis in edges.bases)
                self._short[source] = (
                    Spacing(edges, relaxation.ranges[source]).lengths <= SETTINGS.short_range
                ) & smooth
            result = result & self._short[source]
        return result

    def range(self, index: int) -> Interval:
        """Bounds [box, size] on a node whose sources are settled."""
        relaxation, network = self._relaxation, self._relaxation.network
        forms = self._forms = self._forms or Forms(network, relaxation.rounding, relaxation.ranges[0].transposed)
        for node in range(len(forms.forms), index + 1):
            forms.settle(relaxation.ranges[node - 1].transposed)
            fits = {
                source: self._fit(source, network.outgoing[source].weights[node]) for source in network.incoming[node]
            }
            forms.extend(relaxation.linearised(node), fits, relaxation.size_of_terms(node).T)
        return forms.range(forms.forms[index]).transposed

    def _fit(self, source: int, weight: Tensor) -> Fit:
        if source not in self._parabolas:
            self._parabolas[source] = self._parabolas_of(source)
        level, quadratic, remainder = self._parabolas[source]
        both = torch.einsum("onb,kxnb->konx", weight, torch.stack([self._relaxation.tables[source].chords, quadratic]))
        return Fit(
            weight.flatten(1) @ level.flatten(1).T, both[0], both[1], weight.flatten(1).abs() @ remainder.flatten(1).T
        )

    def _parabolas_of(self, source: int) -> tuple[Tensor, Tensor, Tensor]:
        """[box, neuron, basis] such that φ(z) = level + chord · (z − middle) + quadratic · (1 − 2τ²) ± remainder."""
        table, bounds = self._relaxation.tables[source], self._relaxation.ranges[source]
        radius = radius_of(bounds)[..., None, None]
        places = (table.points - bounds.middle.unsqueeze(-1)).unsqueeze(2) / radius
        level, line = (table.values[..., :1] + table.values[..., -1:]) / 2, table.chords.unsqueeze(-1) * radius
        # The least-squares multiple of 1 − τ² for what the chord leaves.
        parabola = (1 - places.square()).mT
        height = table.values @ parabola - level * parabola.sum(-2, keepdim=True) - line * (places @ parabola)
        height = (height / parabola.square().sum(-2, keepdim=True)).nan_to_num_(0, 0, 0)
        remainder = fit_remainder(
            places, table.values, table.errors, [level + height, line, -height], self._relaxation.rounding
        )
        return (level + height / 2)[..., 0], height[..., 0] / 2, remainder
