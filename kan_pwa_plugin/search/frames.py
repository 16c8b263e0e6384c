"""Coordinates for the inputs in which a LayerNorm on them is cheap to split.

LayerNorm ignores a shift of all its values, and is all but singular where they are equal. A box that this line crosses
needs tiny parts all along it, unless the line is an axis.
"""

import torch
from torch import Tensor

from ..network.basis import Interval
from ..network.elementary import SmoothSign, Square
from ..network.nodes import ROUNDING, UNDERFLOW
from ..propagation.relaxation import Relaxation


def frame_for(root: Relaxation) -> tuple[Tensor | None, Interval]:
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
    """[inputs] the one direction that a LayerNorm of the inputs ignores, if its centred values can all be zero."""
    network = root.network
    for index, fan in network.fans.items():
        layer, bounds = network.layers.get(index), root.ranges[index]
        if layer is None or layer.curves or layer.sources != (0,) or not (root.ranges[0].width > 0).all():
            continue
        normalised = any(isinstance(basis, Square | SmoothSign) for basis in fan.bases)
        if normalised and (bounds.lower < 0).all() and (bounds.upper > 0).all():
            _, values, directions = torch.linalg.svd(torch.stack([term.weight for term in layer.linear]).sum(0))
            if int((values > 1e-6 * values[0]).sum()) == network.inputs - 1:
                return directions[-1]
    return None
