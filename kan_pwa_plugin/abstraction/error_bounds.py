"""How far a ReLU form's behaviours, of which the original network is one, are from its behaviour without errors.

The paper's Theorem 1 rests on |ψ(z) − ψ̂(ẑ)| ≤ |ψ(z) − ψ̂(z)| + |ψ̂(z) − ψ̂(ẑ)|, which needs only the original's z to
be in the fitted range, and bounds the last term by the steepest piece. Two things sharpen it here. By the mean value
theorem that term is s · (z − ẑ) for some s between the least and the greatest slope, so the middle slope passes a
deviation on with its sign, and deviations can cancel as they do in affine arithmetic. And no two behaviours of a node
are further apart than the node's range is wide.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Layer
from ..numerics.interval import Interval
from ..numerics.interval_arithmetic import hull
from ..numerics.rounding import ROUNDING, float32_hull
from ..propagation.methods import CROWN, IBP, relax, tight_range

_SAFETY = 1 + 1e-9  # far above the relative rounding of these sums


def error_bound(form: Network, domain: Interval, original: Interval, steepest: Network | None) -> Tensor:
    """[outputs] a bound on |network − form| on ``domain`` [1, inputs], where the network stays in ``original``
    [outputs].
    """
    bound = deviations(form, None, steepest)[-1]
    if (2 * bound <= original.width).all():  # then the ranges have nothing to add
        return bound
    relaxation = relax(form, domain, CROWN, len(form.nodes))
    own = Interval(*(side[0] for side in tight_range(relaxation)))
    bound = deviations(form, [*(bounds.width[0] for bounds in relaxation.ranges[:-1]), own.width], steepest)[-1]
    apart = bound.fmin(torch.maximum(original.upper - own.lower, own.upper - original.lower) * _SAFETY)
    # Forms that are clamped to the same range get the same bound, and not ones that differ by their rounding.
    width = float32_hull(original).width * _SAFETY**2
    return width.where((apart <= width) & (width <= apart * (1 + 1e-5)), apart)


def deviations(form: Network, widths: list[Tensor] | None = None, steepest: Network | None = None) -> list[Tensor]:
    """[size] for each node. ``widths`` [size] are those of the nodes' ranges in the form, errors included.

    The slopes of ``steepest``, a form of the same network, count too.
    """
    like = torch.zeros(form.inputs, dtype=torch.float64, device=form.device)
    reach, generators, symbols = [like], [like.new_zeros(form.inputs, 0)], 0
    for index, layer in form.layers.items():
        plain = own = error_radius(layer)
        signed = own.new_zeros(layer.size, symbols)
        for source in (source for source in layer.sources if reach[source].any()):
            slopes = _slopes(layer, source)
            if steepest is not None and index in steepest.layers:
                slopes = hull(slopes, _slopes(steepest.layers[index], source))
            moved = slopes.magnitude @ reach[source]
            plain, own = plain + moved, own + slopes.width / 2 @ reach[source] + 2 * (_SAFETY - 1) * moved
            signed[:, : generators[source].shape[1]] += slopes.middle @ generators[source]
        total = signed.abs().sum(1) + own
        reach.append(plain.fmin(total).fmin(plain if widths is None else widths[index]) * _SAFETY)
        # A form that is much wider than the bound would only spoil the nodes that read it.
        kept = total <= 1.5 * reach[-1]
        generators.append(
            torch.cat([signed.where(kept.unsqueeze(1), 0.0), (own * _SAFETY).where(kept, reach[-1]).diag()], 1)
        )
        symbols += layer.size
    return reach


def error_radius(layer: Layer) -> Tensor:
    return torch.zeros_like(layer.bias) if layer.error is None else layer.error.magnitude


def _slopes(layer: Layer, source: int) -> Interval:
    """[out, neuron] the least and the greatest slope of each function of one source. A form has sorted knots."""
    lines = [term.weight for term in layer.linear if term.source == source]
    hinges = [term.weight for term in layer.curves if term.source == source]
    start = torch.stack(lines or [0 * hinges[0][..., 0]], -1)
    changes = torch.cat([start, *hinges], -1)
    slopes, noise = changes.cumsum(-1)[..., start.shape[-1] - 1 :], ROUNDING * changes.shape[-1] * changes.abs().sum(-1)
    return Interval(slopes.amin(-1) - noise, slopes.amax(-1) + noise)


def float32_error_bound(form: Network, rounded: Network, domain: Interval, error: Tensor) -> Tensor:
    """A bound for ``rounded``, from ``in_float32``, given the bound ``error`` of ``form``.

    The two forms without their errors are apart by no more than what the rounding added to the errors can do.
    """
    layers = [
        replace(new, error=Interval(-(added := (error_radius(new) - error_radius(old)).relu() * _SAFETY), added))
        for old, new in zip(form.layers.values(), rounded.layers.values(), strict=True)
    ]
    apart = deviations(rounded.with_nodes([rounded.nodes[0], *layers]))[-1]
    widths = [bounds.width[0] for bounds in relax(rounded, domain, IBP, len(rounded.nodes)).ranges]
    widened = ((error + apart) * _SAFETY).fmin(deviations(rounded, widths)[-1].maximum(error))
    return widened.where(apart > 0, error)
