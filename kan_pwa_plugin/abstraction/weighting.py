"""How much each curve's error matters, where a neuron's curves share their knots. This only guides the fit."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..bases.piecewise_linear import PiecewiseLinear
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.grids import Spacing
from ..propagation.relaxation import Relaxation, varies
from .certificates import compact
from .error_bounds import FEW_INPUTS
from .fitting import basis_values
from .multipliers import FormSlopes, Multiplier
from .relu_form import Replacement, exact_nodes, replaced

_CELLS, _MOST_SPECS = 64, 8
_MOST_SAMPLES, _SAMPLE_WORK = 256, 2**23
_CAUTION = 0.1  # the share of a node's mean weight that each of its neurons gets, since samples miss places


def weighted_curves(
    relaxation: Relaxation, edges: Mapping[int, OutgoingEdges], sensitivities: str, weights: Tensor
) -> dict[int, Tensor]:
    """For each source, curves [neuron, curve, basis] whose errors add up to the cost of a piece.

    With ``"backward"``, each edge is weighted by the mean size of its multiplier, since a bound pays for every neuron's
    error apart. With ``"lipschitz"`` the cost is that of ``error_bounds``: an output's middle multipliers give one
    merged curve, and their radii weigh the edges.
    """
    slopes, outputs = FormSlopes(_sketch(relaxation, edges)), weights.nonzero()[:, 0]
    seed = Multiplier(0 * weights[None, None], weights[None, None])
    if len(outputs) <= _MOST_SPECS:
        seed = Multiplier(torch.diag(weights)[outputs][None], weights.new_zeros(1, 1, 1))
    if sensitivities == "backward":
        means = [own.magnitude.sum(1).mean(0) for own in _sampled(relaxation, slopes, weights, None)]
        found = [Multiplier(own.new_zeros(0, len(own)), own + _CAUTION * own.mean()) for own in means]
    else:
        if int(varies(relaxation.ranges[0]).sum()) <= FEW_INPUTS:
            samples = _sampled(relaxation, slopes, weights, seed)
            hulls = [Interval((own.middle - own.radius).amin(0), (own.middle + own.radius).amax(0)) for own in samples]
            found = [Multiplier(own.middle, own.width / 2) for own in hulls]
        else:
            found = [Multiplier(own.middle[0], own.radius[0]) for own in slopes.backward(seed, relaxation.ranges)]
        found = [Multiplier(own.middle, own.radius.sum(0) + _CAUTION**2 * own.magnitude.sum(0).mean()) for own in found]
    middles, radii = ([own.nan_to_num(0, 1e100, -1e100) for own in side] for side in zip(*found, strict=True))
    result = {}
    for source, own in edges.items():
        sizes = own.spread(radii)
        curves, weighted = own.spread(middles).transpose(0, 1) @ own.by_edge, sizes.any(0) | ~sizes.any()
        separate = sizes[:, weighted, None] * (own.by_edge if weighted.all() else own.by_edge[:, weighted])
        curves = torch.cat([curves, separate], 1) if curves.shape[1] else separate
        result[source] = curves.abs().sum(1, keepdim=True) if own.size == 1 else curves
    return result


def _sketch(relaxation: Relaxation, edges: Mapping[int, OutgoingEdges]) -> Network:
    """The network with fine chords for the ``edges``."""
    replacements = {}
    for source, own in edges.items():
        points = Spacing(own, relaxation.ranges[source]).points(own.by_edge.new_full((1,), _CELLS))[0]
        keep = points.diff(prepend=points[:, :1]) > 1e-6 * (points[:, -1:] - points[:, :1])
        keep[:, 0] = True
        points, zeros = compact(points, keep)[0], own.by_edge.new_zeros(own.by_edge.shape[:2])
        basis = PiecewiseLinear.through(points, basis_values(own, points))
        replacements[source] = Replacement(basis, own.operators, Interval(zeros, zeros))
    return replaced(relaxation.network, edges, replacements, exact_nodes(relaxation.network))


def _sampled(relaxation: Relaxation, slopes: FormSlopes, weights: Tensor, seed: Multiplier | None) -> list[Multiplier]:
    """The multipliers at some inputs. Without a ``seed``, each input gets outputs in proportion to their weights."""
    network, box = relaxation.network, relaxation.ranges[0]
    specs = min(_MOST_SPECS, int(weights.count_nonzero()))
    count = max(8, min(_MOST_SAMPLES, _SAMPLE_WORK * _CELLS // max(1, slopes.cost * specs)))
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(count, network.inputs, dtype=torch.float64, generator=generator, device="cpu")
    traces = network.trace(torch.lerp(box.lower, box.upper, (1.2 * shares.to(box.lower) - 0.1).clamp(0, 1)))
    if seed is None:
        draws = (torch.arange(count * specs, device=weights.device) + 0.5) / (count * specs) * weights.sum()
        outputs = torch.searchsorted(weights.cumsum(0), draws.double()).clamp(max=len(weights) - 1)
        middle = torch.nn.functional.one_hot(outputs.view(specs, count).T, len(weights)) * weights.sum() / specs
        seed = Multiplier(middle, 0 * middle)
    return slopes.backward(seed, [Interval(trace, trace) for trace in traces])
