"""Ellipsoids around a node's values. Many neurons fed by many inputs cannot all be at an end of their range at once.

A node is its centre c, plus a point of the ellipsoid {Lu : |u| ≤ 1}, plus a residual within ±r. So for weights d ≥ 0,
with Q = LLᵀ and D = diag d,

    Σ_i d_i (z_i − c_i)²  ≤  (√λmax(D^½ Q D^½) + √Σ_i d_i r_i²)².

The left side is a sum of curves of single neurons, which is what the backward pass can use.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.nodes import Normalised
from .backward import Objective, Site, backward
from .relaxation import Relaxation

_FEWEST_NEURONS, MOST_NEURONS = 4, 128
_USEFUL = 0.7  # of the limit that the ranges give anyway
_SAFETY = 1 + 1e-9  # far above the relative rounding of sums of squares, and of an eigenvalue of such a small matrix
_SQUARINGS = 5


class Ellipsoid(NamedTuple):
    node: int
    #: [box, size] c, [box, size, size] Q, and [box, size] r.
    centre: Tensor
    shape: Tensor
    residual: Tensor

    def limit(self, weights: Tensor) -> Tensor:
        """[box, spec] the certified right side, for ``weights`` [box, spec, size]."""
        scaled = self._scaled(weights)
        largest = torch.linalg.eigvalsh(scaled.nan_to_num(0, 0, 0))[..., -1].clamp(min=0)
        limit = (largest.sqrt() + self._residuals(weights).sum(-1).sqrt()).square() * _SAFETY
        return limit.where(scaled.sum((-1, -2)).isfinite(), torch.inf)

    def smooth_limit(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth estimate of :meth:`limit`, by a high power of the matrix, and its gradient in log ``weights``."""
        power = scaled = self._scaled(weights)
        for _ in range(_SQUARINGS):
            power = power / (power.diagonal(0, -1, -2).sum(-1)[..., None, None] + 1e-300)
            power = power @ power
        parts = (power * scaled).sum(-1) / (power.diagonal(0, -1, -2).sum(-1, keepdim=True) + 1e-300)
        residuals = self._residuals(weights)
        first, second = (terms.sum(-1, keepdim=True).clamp(min=1e-300).sqrt() for terms in (parts, residuals))
        return (first + second).square()[..., 0], (first + second) * (parts / first + residuals / second)

    def _scaled(self, weights: Tensor) -> Tensor:
        root = weights.sqrt()
        return self.shape.unsqueeze(1) * root.unsqueeze(-1) * root.unsqueeze(-2)

    def _residuals(self, weights: Tensor) -> Tensor:
        return weights * self.residual.square().unsqueeze(1)


def useful_ellipsoids(relaxation: Relaxation, before: int) -> list[Ellipsoid]:
    """Around the nodes with curves before the node ``before``: those that say clearly more than the ranges do."""
    network, found = relaxation.network, []
    for index in network.fans:
        node = network.nodes[index]
        if not 0 < index < before or not _FEWEST_NEURONS <= node.size <= MOST_NEURONS:
            continue
        bounds = relaxation.ranges[index]
        options = [_image_of_inputs(relaxation, index)] if network.inputs >= _FEWEST_NEURONS else []
        if isinstance(node, Normalised):  # its mean square is below 1
            origin = torch.zeros_like(bounds.lower)
            options.append(Ellipsoid(index, origin, torch.diag_embed(origin + node.size * _SAFETY), origin))
        for option in options:
            far = torch.maximum(bounds.upper - option.centre, option.centre - bounds.lower).square()
            weights = torch.stack([1 / (far + 1e-300), torch.ones_like(far)], 1)
            if (option.limit(weights) < _USEFUL * (weights * far.unsqueeze(1)).sum(-1)).any():
                found.append(option)
    return found


def _image_of_inputs(relaxation: Relaxation, index: int) -> Ellipsoid:
    """A backward pass writes the node as a sum of curves of the inputs, plus a residual. Each input's curve lies in a
    small ellipsoid, and with shares p that sum to 1, the sum of ellipsoids Q_k lies in the ellipsoid Σ Q_k / p_k.
    """
    size, box = relaxation.network.nodes[index].size, relaxation.ranges[0]
    identity = torch.eye(size, dtype=torch.float64, device=box.lower.device)
    found = backward(relaxation, Objective(index, torch.cat([identity, -identity])[None]))
    slopes, coefficients = found.terms.get(Site(0), (box.lower.new_zeros(len(box.lower), 2 * size, 1), None))
    slopes = slopes.expand(-1, -1, box.lower.shape[1])
    if coefficients is None:
        mix, path = -slopes.unsqueeze(-1), torch.stack(box, -1).unsqueeze(-2)
        off_path = torch.zeros_like(path[..., 0])
        least = (mix * path.transpose(1, 2)).amin(-1).sum(-1)
    else:
        table, count = relaxation.tables[0], 1 + coefficients.shape[-1]
        mix, path = torch.cat([-slopes.unsqueeze(-1), coefficients], -1), table.rows[..., :count, :]
        off_path = torch.nn.functional.pad(-table.rows[..., count:, :].amin(-1), (1, 0))
        least = table.minima(coefficients, slopes).sum(-1)
    # mix is [box, 2 · size, inputs, feature], and path [box, inputs, feature, point].
    # The pass for −z has the opposite curves, up to a rounding that is charged to the residual.
    (mix, opposite), (low, minus_high) = mix.chunk(2, 1), (found.bound - least).chunk(2, 1)
    middle, axes, missed = _around_paths(path)
    peak = path.abs().amax(-1) + off_path
    stray = (mix + opposite).abs() + 2 * relaxation.rounding * mix.abs()
    residual = (-minus_high - low) / 2 + relaxation.rounding * (low.abs() + minus_high.abs())
    residual = residual + (mix.abs() * (off_path + missed).unsqueeze(1) + stray * peak.unsqueeze(1)).sum((-1, -2))
    centre = (low - minus_high) / 2 + (mix * middle.unsqueeze(1)).sum((-1, -2))

    generators = mix.transpose(1, 2) @ axes  # [box, inputs, size, feature]
    lengths = (generators / (relaxation.ranges[index].width[:, None, :, None] + 1e-300)).norm(dim=(-1, -2))
    lengths = lengths + 1e-9 * lengths.mean(1, keepdim=True) + 1e-300
    scaled = generators * (_SAFETY * lengths.sum(1, keepdim=True) / lengths).sqrt()[..., None, None]
    flat = scaled.transpose(1, 2).flatten(2)
    return Ellipsoid(index, centre, flat @ flat.transpose(1, 2), residual)


def _around_paths(path: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For polylines [..., feature, point]: m, A and e such that each lies in {m + Au : |u| ≤ 1} ± e."""
    mean = path.mean(-1, keepdim=True)
    frame = torch.linalg.eigh((path - mean) @ (path - mean).transpose(-1, -2))[1]
    along = frame.transpose(-1, -2) @ (path - mean)
    shift = (along.amax(-1, keepdim=True) + along.amin(-1, keepdim=True)) / 2
    middle, along = mean + frame @ shift, along - shift
    # These proportions give the least ellipsoid around a box. The path fills less than its box, hence the rescaling.
    half = along.abs().amax(-1, keepdim=True)
    radii = (half * half.sum(-2, keepdim=True)).sqrt() + 1e-150
    radii = radii * (along / radii).norm(dim=-2, keepdim=True).amax(-1, keepdim=True) * _SAFETY + 1e-150
    axes = frame * radii.transpose(-1, -2)
    return middle[..., 0], axes, (path - middle - axes @ (along / radii)).abs().amax(-1)
