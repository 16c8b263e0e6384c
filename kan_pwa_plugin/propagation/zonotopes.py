"""Ranges of all hidden nodes in one pass of ``affine``, where a backward pass for each would say about the same."""

import torch
from torch import Tensor

from ..numerics.interval import Interval
from ..numerics.rounding import radius_of
from .affine import Fit, Forms
from .grids import Spacing
from .relaxation import WIDE, Relaxation

# In feature lengths. Backward passes are slightly tighter, and on a narrow network they cost little more.
_SHORT, _SHORT_IF_NARROW = 0.6, 0.3


class Zonotopes:
    """Follows a relaxation as it grows."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._forms: Forms | None = None
        self._parabolas: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        self._short: dict[int, Tensor] = {}
        self._longest = _SHORT if relaxation.network.widest >= WIDE else _SHORT_IF_NARROW

    def suit(self, index: int) -> Tensor:
        """[box] whether all curves up to a node are smooth and on short ranges."""
        relaxation = self._relaxation
        result = torch.ones_like(relaxation.ranges[0].lower[:, 0], dtype=torch.bool)
        for source, edges in relaxation.network.outgoing.items():
            if min(edges.weights) > index:
                continue
            if source not in self._short:
                smooth = all(basis.kinks is None for basis in edges.bases)
                self._short[source] = (Spacing(edges, relaxation.ranges[source]).lengths <= self._longest) & smooth
            result = result & self._short[source]
        return result

    def range(self, index: int) -> Interval:
        """Bounds [box, size] on a node whose sources are settled."""
        relaxation, network = self._relaxation, self._relaxation.network
        forms = self._forms = self._forms or Forms(network, relaxation.rounding, relaxation.ranges[0].transposed)
        for node in range(len(forms.forms), index + 1):
            forms.settle(relaxation.ranges[node - 1].transposed)
            fits = {source: self._fit(source, weight) for source, weight in relaxation.curves_into(node)}
            forms.extend(fits, relaxation.size_of_terms(node).T if node in network.layers else None)
        return forms.range(forms.forms[index]).transposed

    def _fit(self, source: int, weight: Tensor) -> Fit:
        if source not in self._parabolas:
            self._parabolas[source] = self._parabolas_of(source)
        level, bulge, rest = self._parabolas[source]
        slope, bulge = torch.einsum(
            "onb,kxnb->konx", weight, torch.stack([self._relaxation.tables[source].chords, bulge])
        )
        return Fit(weight.flatten(1) @ level.flatten(1).T, slope, bulge, weight.flatten(1).abs() @ rest.flatten(1).T)

    def _parabolas_of(self, source: int) -> tuple[Tensor, Tensor, Tensor]:
        """[box, neuron, basis] such that φ(z) = level + chord · (z − middle) + bulge · (1 − 2τ²) ± rest."""
        table, bounds = self._relaxation.tables[source], self._relaxation.ranges[source]
        count, rows = table.chords.shape[-1], table.rows
        offset = rows[..., 0, :] - bounds.middle.unsqueeze(-1)
        position = offset / radius_of(bounds).unsqueeze(-1)
        parabola = (1 - position.square()).unsqueeze(-1)
        level = table.end_rows[..., 1 : 1 + count, :].mean(-1)
        rest = torch.addcmul(rows[..., 1 : 1 + count, :], table.chords.unsqueeze(-1), offset.unsqueeze(-2), value=-1)
        rest -= level.unsqueeze(-1)
        height = (rest @ parabola / parabola.square().sum(-2, keepdim=True)).nan_to_num_(0, 0, 0)
        rest.addcmul_(height, parabola.transpose(-1, -2), value=-1).abs_().sub_(rows[..., 1 + count :, :])
        # Between points the parabola leaves its own chord too.
        blur = position.diff().amax(-1, keepdim=True).square() / 4 + self._relaxation.rounding
        bulge = height[..., 0] / 2
        return level + bulge, bulge, rest.amax(-1) + height[..., 0].abs() * blur
