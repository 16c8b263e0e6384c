"""Ranges of all hidden nodes in one pass of ``affine``, where a backward pass for each would say about the same."""

import torch
from torch import Tensor

from .. import tuning
from ..numerics.interval import Interval
from .affine import Fit, Forms
from .curve_fits import BasisFit
from .grids import Spacing
from .relaxation import Relaxation

#: On ranges up to so many feature lengths, one affine pass replaces the backward passes for hidden ranges. Without a
#: wide node it is half as many, since the passes are a little tighter and then cost little more.
_SHORT_RANGE = 0.6


class Zonotopes:
    """Follows a relaxation as it grows."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._forms: Forms | None = None
        self._fits: dict[int, BasisFit] = {}
        self._lengths: dict[int, Tensor] = {}

    def suit(self, index: int) -> Tensor:
        """[box] whether all curves up to a node are smooth and on short ranges."""
        relaxation = self._relaxation
        result = torch.ones_like(relaxation.ranges[0].lower[:, 0], dtype=torch.bool)
        costly = relaxation.network.nodes[index].size * relaxation.network.widest > tuning.COSTLY_NODE
        for source, edges in relaxation.network.outgoing.items():
            if min(edges.operators) > index or (costly and relaxation.network.nodes[source].size == 1):
                continue
            if source not in self._lengths:
                # Elementwise curves on a wide node would become a dense matrix here.
                dense = all(
                    own.shape[0] <= tuning.WIDEST_FORM or own.weight.numel() > own.shape[1]
                    for own in edges.operators.values()
                )
                suited = (
                    dense
                    and not relaxation.network.has_wide_sparse
                    and all(basis.kinks is None for basis in edges.bases)
                )
                self._lengths[source] = Spacing(edges, relaxation.ranges[source]).lengths + (0 if suited else torch.inf)
            short = _SHORT_RANGE / (1 if relaxation.network.widest >= tuning.WIDE_NODE else 2)
            result = result & (self._lengths[source] <= (tuning.COSTLY_SHORT_RANGE if costly else short))
        return result

    def range(self, index: int) -> Interval:
        """Bounds [box, size] on a node whose sources are settled."""
        relaxation, network = self._relaxation, self._relaxation.network
        if (forms := self._forms) is None:
            forms = self._forms = Forms(network, relaxation.rounding, relaxation.ranges[0].transposed)
        for node in range(len(forms), index + 1):
            forms.settle(relaxation.ranges[node - 1].transposed)
            fits = {source: self._fit(source, node) for source in network.incoming[node]}
            forms.extend(relaxation.linearised(node), fits, relaxation.size_of_terms(node).T)
        return forms.range(forms[index]).transposed

    def _fit(self, source: int, reader: int) -> Fit:
        relaxation, edges = self._relaxation, self._relaxation.network.outgoing[source]
        if source not in self._fits:
            self._fits[source] = BasisFit.on(relaxation.tables[source], relaxation.ranges[source], relaxation.rounding)
        return self._fits[source].weighted(edges.weights[reader], shared=source == 0 or edges.outputs > 1)
