"""Coordinates for the inputs in which a LayerNorm on them is cheap to split.

LayerNorm ignores a shift of all its values, and is all but singular where they are equal. A box that this line crosses
needs tiny parts all along it, unless the line is an axis.
"""

import torch
from torch import Tensor

from ..bases.elementary import SmoothSign, Square
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW
from ..propagation.relaxation import Relaxation

#: Coordinates are changed for a LayerNorm whose singular line comes within this share of the box's width.
_SINGULAR_DISTANCE = 0.02
_RANK = 1e-6  # smaller singular values, relative to the largest, count as zero


def change_of_basis(root: Relaxation) -> tuple[Tensor | None, Interval]:
    """A matrix F, or None for the identity, and a box [1, inputs] whose image under F covers the root's box."""
    box, direction = root.ranges[0], _ignored_direction(root)
    if direction is None:
        return None, box
    # x = y + shear · y_pivot, where the shear is zero at the pivot.
    pivot = int((direction.abs() / box.width[0]).argmax())
    shear = direction / direction[pivot]
    shear[pivot] = 0
    frame = torch.diag(torch.ones_like(shear))
    frame[:, pivot] += shear
    shifts = torch.stack([side[:, pivot, None] * shear for side in box])
    blur = ROUNDING * (box.magnitude + shifts.abs().amax(0)) + UNDERFLOW
    return frame, Interval(box.lower - shifts.amax(0) - blur, box.upper - shifts.amin(0) + blur)


def _ignored_direction(root: Relaxation) -> Tensor | None:
    """[inputs] the one direction that a LayerNorm of the inputs ignores, if the singular line meets the box."""
    network, box = root.network, root.ranges[0]
    for index, edges in network.outgoing.items():
        layer, normalised = network.nodes[index], any(isinstance(b, Square | SmoothSign) for b in edges.bases)
        if not normalised or not layer.is_affine or layer.curves or layer.sources != (0,) or not (box.width > 0).all():
            continue
        weight = torch.stack([term.operator.stacked()[..., 0] for term in root.linearised(index).terms]).sum(0)
        _, values, directions = torch.linalg.svd(weight)
        if int((values > _RANK * values[0]).sum()) == network.inputs - 1:
            origin, margin = (
                torch.linalg.pinv(weight, rtol=_RANK) @ -root.linearised(index).constant[0],
                _SINGULAR_DISTANCE * box.width,
            )
            ends = (torch.cat([box.lower - margin, box.upper + margin]) - origin) / directions[-1]
            if ends.amin(0).max() < ends.amax(0).min():
                return directions[-1]
    return None
