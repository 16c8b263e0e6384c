"""Projected gradient descent in an L1 or L2 ball."""

import torch
from torch import Tensor

from .. import tuning
from ..clock import Deadline
from ..network.graph import Network
from ..numerics.interval import Interval

_STEPS, _BISECTIONS = 30, 30
_INSIDE = 1 - 1e-5  # of the radius, so that a point is still inside once it is rounded to float32


def attack_ball(
    network: Network, box: Interval, centre: Tensor, radius: float, norm: float, specs: Tensor, deadline: Deadline
) -> Tensor:
    """Points [point, inputs] of the ball and the box at which one of ``specs`` [spec, outputs] is not positive."""
    values = specs @ network(centre)[0]
    specs = specs[values.topk(min(tuning.QUICK_RIVALS, len(specs)), largest=False).indices]
    x, room = centre.repeat(len(specs), 1), Interval(box.lower - centre, box.upper - centre)
    for step in range(_STEPS):
        with torch.enable_grad():
            values = (network.trace(x.requires_grad_())[-1] * specs).sum(1)
            if (values <= 0).any() or deadline.passed or not values.requires_grad:
                break
            gradient = torch.autograd.grad(values.sum(), x, materialize_grads=True)[0].nan_to_num()
        gradient = gradient.where(torch.where(gradient > 0, x > box.lower, x < box.upper), 0.0)
        length = 0.9**step if norm == 2 else 100 * 0.75**step  # only long steps project onto an L1 ball's vertices
        move = (gradient / gradient.norm(dim=1, keepdim=True)).nan_to_num(0) * radius * length
        x = (centre + _projected(x.detach() - move - centre, room, radius * _INSIDE, norm)).clamp(*box)
    return x.detach()[(network(x.detach()) * specs).sum(1) <= 0]


def _projected(steps: Tensor, room: Interval, radius: float, norm: float) -> Tensor:
    """Near points of the ball around zero, within ``room``. For L1, every entry is shortened by the same amount."""
    if norm == 2:
        steps = steps.clamp(*room)
        return steps * (radius / steps.norm(dim=1, keepdim=True)).nan_to_num(1).clamp(max=1)

    def shortened(amount: Tensor) -> Tensor:
        return (steps.sign() * (steps.abs() - amount).relu()).clamp(*room)

    high = steps.abs().amax(1, keepdim=True)
    low = torch.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = shortened(middle).abs().sum(1, keepdim=True) <= radius
        low, high = low.where(fits, middle), middle.where(fits, high)
    return shortened(high)
