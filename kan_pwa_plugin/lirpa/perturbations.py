"""The box around each kind of perturbation, which is what our operators relax on.

For a ball, the host's "interval" on an input is the centre alone, tagged with the ball. Its Linear and Conv read the
tag. Its other operators drop or misread it, and hand on bounds that hold only at the centre. So an input that has any
other reader gets the box around the ball for its interval. Linear bounds are still concretised on the ball itself.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from auto_LiRPA import perturbations
from auto_LiRPA.bound_ops import BoundConv, BoundFlatten, BoundLinear, BoundReshape
from torch import Tensor

from ..errors import InputError
from ..numerics.interval import Interval
from ..numerics.rounding import outward, round_outward

#: The other kinds whose interval is a true box. Release 0.3 lacks the second.
_BOXED = tuple(getattr(perturbations, name, ()) for name in ("PerturbationSynonym", "PerturbationLinear"))


def is_box(perturbation: Any) -> bool:
    return isinstance(perturbation, perturbations.PerturbationLpNorm) and perturbation.norm == math.inf


def ball_norm(perturbation: Any) -> float | None:
    """The p of an Lp ball whose interval is only its centre, or None where the host's interval holds."""
    if perturbation is None or is_box(perturbation) or isinstance(perturbation, _BOXED):
        return None
    if isinstance(perturbation, perturbations.PerturbationL0Norm):
        if not 0 <= perturbation.ratio <= 1:
            raise InputError(f"a KAN module needs PerturbationL0Norm's ratio to be in [0, 1], not {perturbation.ratio}")
        return 0
    if not isinstance(perturbation, perturbations.PerturbationLpNorm):
        raise InputError(
            f"a KAN module does not know the box around a {type(perturbation).__name__}; "
            "give that box as PerturbationLpNorm(x_L=..., x_U=...)"
        )
    if not perturbation.norm >= 1:
        raise InputError(f"auto_LiRPA's bounds need PerturbationLpNorm's norm to be 1 or more, not {perturbation.norm}")
    return perturbation.norm


def around_ball(root: Any) -> Interval:
    """The box, in float64 and of the input's shape, around the ball that an input ranges over."""
    centre = root.forward().as_subclass(Tensor).double()
    if ball_norm(root.perturbation) == 0:  # the host lets a few entries take any value from 0 to 1
        return Interval(centre.clamp(max=0), centre.clamp(min=1))
    radius = torch.as_tensor(root.perturbation.eps, dtype=torch.float64, device=centre.device).max()
    return outward(centre - radius, centre + radius, 2.0**-51)


def largest_norm_read(module: Any, node: Any, ours: tuple[type, ...]) -> float:
    """The largest p for which every reader of ``node`` takes an Lp ball for a ball, or −1. The types ``ours`` do."""
    largest = math.inf
    for reader in (module[name] for name in node.output_name):
        if isinstance(reader, ours):
            continue
        if isinstance(reader, BoundFlatten | BoundReshape):  # they lose the tag once their bounds are asked for
            largest = min(largest, largest_norm_read(module, reader, ()))
        elif not isinstance(reader, BoundLinear | BoundConv) or any(
            weight.from_input or weight.perturbed for weight in reader.inputs[1:]
        ):
            return -1
        elif isinstance(reader, BoundConv):
            largest = min(largest, 2)
    return largest


def boxing_balls(original: Callable[..., None]) -> Callable[..., None]:
    """For ``BoundInput.__setattr__``. It affects only the inputs that have been given a ``largest_norm_read``."""

    def set_attribute(root: Any, name: str, value: Any) -> None:
        if name == "interval" and hasattr(root, "largest_norm_read") and getattr(value, "ptb", None) is not None:
            norm = ball_norm(root.perturbation)
            if norm is not None and norm > root.largest_norm_read:
                value = root.linear.lower, root.linear.upper = tuple(round_outward(around_ball(root), value[0].dtype))
        original(root, name, value)

    return set_attribute
