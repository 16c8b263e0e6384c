"""Which neurons to split, and where.

The relaxed optimum puts a neuron at a mixture of minimisers. A real trace has it in one place and pays the penalty
there, so the penalty at the mixture's mean is that neuron's part of the gap. Where the multipliers vanish, that
explains too little, and the rest is laid on the neurons whose mixture is furthest from their curves. A split also
narrows the neurons that read the one split, so each passes its score on to its sources.
"""

import torch
from torch import Tensor

from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..network.nodes import Linear
from ..numerics.interval import Interval
from ..propagation.grids import Spacing
from .sensitivity import pass_blame
from .subproblems import Bounded, has_few_inputs


class Brancher:
    """Neurons are numbered through all nodes in order."""

    def __init__(self, network: Network, sensitivity: dict[int, Tensor]) -> None:
        """``sensitivity`` is from ``sensitivity.weighted_edges``."""
        self._network, self._sensitivity = network, sensitivity
        self._norms = [
            [Linear(source, operator.edge_norms(network.nodes[source].size)) for source, operator in sources.items()]
            for index, sources in enumerate(network.incoming)
        ]

    def advise(self, batch: Bounded, ranges: list[Interval], cutoff: Tensor) -> tuple[Tensor, Tensor]:
        """[box, neuron] the scores, and the places to split."""
        places = [self._places(batch, index, bounds) for index, bounds in enumerate(ranges)]
        return self._scores(batch, ranges, cutoff), torch.cat(places, -1)

    def _scores(self, batch: Bounded, ranges: list[Interval], cutoff: Tensor) -> Tensor:
        scores, strays = [torch.zeros_like(bounds.lower) for bounds in ranges], {}
        weights = batch.ascent.weights[:, 0]
        signed = torch.cat([weights, -torch.ones_like(weights[:, :1])], -1)[:, None, :, None]
        for index, penalty in batch.penalties.items():
            mean = batch.ascent.mean(index)[:, 0]
            points = batch.relaxation.tables[index].points.expand_as(penalty)
            scores[index] += _interpolate(points, penalty, mean).clamp(min=0) + batch.interpolation_error[index]
            z = torch.cat([batch.ascent.parts[index][:, 0].transpose(1, 2), mean.unsqueeze(-1)], -1)
            stray = (self._network.outgoing[index].values(z) @ signed)[..., 0].nan_to_num(0, 0, 0)
            strays[index] = torch.einsum("bnf,onf->bno", stray, self._sensitivity[index]).norm(dim=-1)
        for index, node in enumerate(self._network.nodes):
            if not node.is_affine and index in batch.found.multipliers:
                gap = batch.found.multipliers[index][:, 0].abs() * node.spread(ranges) / 2
                for source in node.sources:
                    scores[source] += (
                        gap
                        if gap.shape == scores[source].shape
                        else gap.sum(-1, keepdim=True) / scores[source].shape[1]
                    )
        if strays:
            unexplained = (cutoff - batch.bound - 2 * sum(score.sum(-1) for score in scores)).clamp(min=0)
            share = (unexplained / sum(stray.sum(-1) for stray in strays.values())).nan_to_num(0).clamp(max=1)
            for index, stray in strays.items():
                scores[index] += share.unsqueeze(-1) * stray
        motion = {source: _motion(edges, ranges[source]) for source, edges in self._network.outgoing.items()}
        for index in range(len(ranges) - 1, 0, -1):
            curves = [(term, motion[term.source]) for term in self._norms[index]]
            pass_blame(self._network, index, ranges, curves, scores)
        return torch.cat(scores, -1).nan_to_num(0)

    def _places(self, batch: Bounded, index: int, bounds: Interval) -> Tensor:
        """[box, size] the mixture's mean, kept within the middle half of where the curves bend; or the nearest kink."""
        if index not in batch.penalties:
            return bounds.middle
        spacing = Spacing(self._network.outgoing[index], bounds)
        aim = batch.ascent.mean(index)[:, 0]
        if spacing.curved:
            quarters = spacing.points(aim.new_full((1,), 4), kinks=False)
            few_inputs = index == 0 and has_few_inputs(bounds)
            place = quarters[..., 3] if few_inputs else aim.clamp(quarters[..., 2], quarters[..., 4])
        else:
            kinks = spacing.points(aim.new_ones(1))
            inner = (kinks > kinks[..., :1]) & (kinks < kinks[..., -1:])
            nearest = (kinks - aim.unsqueeze(-1)).abs().where(inner, torch.inf).argmin(-1, keepdim=True)
            place = kinks.gather(-1, nearest)[..., 0]
        return place.where((bounds.lower < place) & (place < bounds.upper), bounds.middle)


def _interpolate(points: Tensor, heights: Tensor, z: Tensor) -> Tensor:
    right = (points < z.unsqueeze(-1)).sum(-1, keepdim=True).clamp(1, points.shape[-1] - 1)
    cell = torch.cat([right - 1, right], -1)
    (z0, z1), (h0, h1) = points.gather(-1, cell).unbind(-1), heights.gather(-1, cell).unbind(-1)
    return torch.lerp(h0, h1, (z - z0) / (z1 - z0)).nan_to_num(0, 0, 0)


def _motion(edges: OutgoingEdges, bounds: Interval) -> Tensor:
    """[box, neuron] about how long the path of the basis functions is across a range."""
    lower, upper = (side.unsqueeze(-1) for side in bounds)
    samples = edges.values(torch.lerp(lower, upper, lower.new_tensor([0, 0.25, 0.5, 0.75, 1])))
    return samples.diff().nan_to_num(0, 0, 0).square().sum(-2).sqrt().sum(-1)
