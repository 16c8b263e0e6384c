"""Gradient search for inputs at which a function of the network is low."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import tuning
from ..clock import Deadline
from ..network.editing import errors_as_inputs
from ..network.graph import Network
from ..numerics.interval import Interval
from .region import Region

#: The basis values in one step of the opening attack, over all its starts.
_ATTACK_ELEMENTS = 2**17
#: Each start is the best of so many random points.
_SAMPLES_PER_START = 16
#: The values of all objectives at all the points that an attack evaluates together.
_ATTACK_VALUES = 2**22


def descend(
    loss: Callable[[Tensor], Tensor], region: Region, x: Tensor, steps: int, deadline: Deadline, stride: float = 0.1
) -> tuple[Tensor, Tensor]:
    """Improve each of the starts ``x`` [start, inputs] by projected Rprop. Return the best points and their losses.

    Only the gradient's signs are used, so the scale of the loss does not matter. ``stride`` is the first step as a
    part of the box.
    """
    step, previous = (region.box.width * stride).expand_as(x), torch.zeros_like(x)

    def move(x: Tensor, _value: Tensor, gradient: Tensor, _count: int) -> Tensor:
        nonlocal step, previous
        turn = gradient.sign() * previous
        step = (step * torch.where(turn < 0, 0.5, torch.where(turn > 0, 1.2, 1.0))).minimum(region.box.width / 2)
        previous = gradient.sign().where(turn >= 0, 0.0)
        return step * gradient.sign()

    return _walk(loss, region, x, steps, deadline, move)


def seek_zero(
    violation: Callable[[Tensor], Tensor], region: Region, x: Tensor, steps: int, deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """Like :func:`descend`, for the worst violation of several constraints, where any negative value will do.

    Each step goes a little beyond where the worst constraint's tangent plane is met: the relaxation method of Motzkin
    and Schoenberg (1954). Unlike Rprop, that follows a narrow valley between two constraints.
    """

    def move(x: Tensor, value: Tensor, gradient: Tensor, count: int) -> Tensor:
        gradient = gradient * region.box.width * torch.where(gradient > 0, x > region.box.lower, x < region.box.upper)
        whole = (1.5 * value.unsqueeze(1) * gradient / gradient.square().sum(1, keepdim=True)).nan_to_num(0, 0, 0)
        longest = 0.1 * 0.95**count  # of the box's width
        return whole * (longest / whole.abs().amax(1, keepdim=True)).clamp(max=1) * region.box.width

    return _walk(violation, region, x, steps - 1, deadline, move, enough=0.0)


def _walk(
    loss: Callable[[Tensor], Tensor],
    region: Region,
    x: Tensor,
    steps: int,
    deadline: Deadline,
    move: Callable[[Tensor, Tensor, Tensor, int], Tensor],
    enough: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Subtract ``move(x, loss, gradient, steps so far)``, until a loss is below ``enough``. Keep each start's best."""
    best_x, best = x, torch.full_like(x[:, 0], torch.inf)
    for count in range(steps + 1):
        with torch.enable_grad():
            value = loss(variable := x.detach().requires_grad_())
            better = (value < best) & region.contains(x)
            best_x, best = torch.where(better.unsqueeze(1), x, best_x), torch.where(better, value.detach(), best)
            if (
                count == steps
                or deadline.passed
                or not value.requires_grad
                or (enough is not None and best.min() < enough)
            ):
                break
            gradient = torch.autograd.grad(value.sum(), variable, materialize_grads=True)[0].nan_to_num()
        x = region.repair(x - move(x, value.detach(), gradient, count))
    return best_x, best


def affordable_starts(network: Network, objectives: int, most: int = 48) -> int:
    """How many starts to give each objective, so that a step costs about the same on any network."""
    values = sum(network.nodes[source].size * edges.size for source, edges in network.outgoing.items()) + network.inputs
    return min(most, max(2, _ATTACK_ELEMENTS // (values * objectives)))


class Incumbents:
    """For each of the functions ``specs @ y``, the least value found so far and the input that attains it.

    Where layers carry errors, the search chooses those too.
    """

    def __init__(self, network: Network, region: Region, specs: Tensor) -> None:
        network, errors = errors_as_inputs(network)
        region = region if errors is None else region.extended(errors)
        self._network, self._region, self._specs = network, region, specs
        self._generator = torch.Generator().manual_seed(0)
        #: [spec], infinite until a point is found, and [spec, inputs].
        self.values = torch.full_like(specs[:, 0], torch.inf)
        self.inputs = region.box.middle.repeat(len(specs), 1)

    def explore(self, deadline: Deadline) -> None:
        """Take a few long steps from the middle, then descend from there and from the best of many random points.

        With many inputs the extremes are near corners, which random points never come close to.
        """
        spec = torch.arange(len(self._specs), device=self._specs.device)
        self._descend(self._region.repair(self.inputs), spec, tuning.QUICK_STEPS, deadline, 0.5)
        starts = affordable_starts(self._network, len(self._specs))
        x = self._region.sample(starts * _SAMPLES_PER_START, self._generator)
        chosen = self._evaluate(x).topk(starts, dim=0, largest=False).indices
        self._descend(
            torch.cat([self.inputs, x[chosen.T.flatten()]]),
            torch.cat([spec, spec.repeat_interleave(starts)]),
            40,
            deadline,
            0.1,
        )

    def offer(self, x: Tensor, owner: Tensor, deadline: Deadline, polish: bool) -> None:
        """Try points [batch, inputs], meant for the specs ``owner`` [batch]; to ``polish``, descend from the best."""
        specs = owner.unique()
        x = self._region.repair(torch.cat([x, self.inputs[owner, x.shape[1] :]], 1))
        values = self._evaluate(x)
        if polish:
            starts = min(len(x), affordable_starts(self._network, 6 * len(specs)))
            chosen = values[:, specs].topk(starts, dim=0, largest=False).indices
            x = torch.cat([x[chosen.T.flatten()], self.inputs[specs]])
            self._descend(x, torch.cat([specs.repeat_interleave(starts), specs]), 24, deadline, 0.03)

    def _descend(self, x: Tensor, spec: Tensor, steps: int, deadline: Deadline, stride: float) -> None:
        size = min(self._network.batch_size, max(1, _ATTACK_VALUES // len(self._specs)))
        for starts, specs in zip(x.split(size), self._specs[spec].split(size), strict=True):
            if deadline.passed:
                return
            loss = partial(_weighted, self._network, specs)
            self._evaluate(descend(loss, self._region, starts, steps, deadline, stride)[0])

    def _evaluate(self, x: Tensor) -> Tensor:
        """[batch, spec] at points of the box; records are kept."""
        values = (self._network(x) @ self._specs.T).nan_to_num(torch.inf, torch.inf, torch.inf)
        values = values.where(self._region.contains(x).unsqueeze(1), torch.inf)
        least, where = values.min(0)
        self.inputs = torch.where((least < self.values).unsqueeze(1), x[where], self.inputs)
        self.values = torch.minimum(least, self.values)
        return values


def attack_margins(network: Network, box: Interval, specs: Tensor, deadline: Deadline) -> tuple[Tensor, Tensor]:
    """Projected gradient descent (Madry et al., 2018) from the middle of many boxes, on ``specs`` [box, spec, outputs].

    Each box's few least specs are tried. Return the best points [box, try, inputs] and their values [box, try].
    """
    tries = min(tuning.QUICK_RIVALS, specs.shape[1])
    nearest = (specs @ network(box.middle).unsqueeze(-1)).topk(tries, 1, largest=False).indices
    starts = *(side.repeat_interleave(tries, 0) for side in box), specs.take_along_dim(nearest, 1).flatten(0, 1)
    found = []
    for lower, upper, own in zip(*(part.split(max(1, network.batch_size // 8)) for part in starts), strict=True):
        region, loss = Region(Interval(lower, upper)), partial(_weighted, network, own)
        found.append(descend(loss, region, region.box.middle, tuning.QUICK_STEPS, deadline, 0.5))
    points, values = (torch.cat(part).unflatten(0, (-1, tries)) for part in zip(*found, strict=True))
    return points, values


def _weighted(network: Network, specs: Tensor, x: Tensor) -> Tensor:
    return (network.trace(x)[-1] * specs).sum(1)
