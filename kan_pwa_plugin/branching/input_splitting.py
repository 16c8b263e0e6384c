"""Branch and bound on the inputs alone, with bounds that are cheap enough for hundreds of thousands of boxes."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.editing import merged
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW, radius_of
from ..propagation.affine import extremes
from ..propagation.affine_pass import AffinePass
from ..propagation.backward import Objective
from ..propagation.objective_forms import combined, within_limits
from ..propagation.relaxation import Relaxation
from .change_of_basis import change_of_basis
from .subproblems import has_few_inputs
from .trees import Trees

_MOST_CURVES, _MOST_NEURONS = 2**13, 2**9
_MOST_ROWS, _FULL_BATCH = 4096, 32  # boxes in a batch, and the most neurons that get so many
_LEVELS = 4  # splits in one round, while boxes are few
_HALVED = 0.45  # of an input's score remains after it is split once
_POINTS = 64
_SHORTEST = 2.0**-32  # of the root's width


def suits(root: Relaxation) -> bool:
    """Whether few inputs vary, and the network is narrow enough."""
    network = root.network
    curves = sum(weight[..., 0].numel() for edges in network.outgoing.values() for weight in edges.weights.values())
    narrow = curves <= _MOST_CURVES and _neurons(network) <= _MOST_NEURONS
    return narrow and has_few_inputs(root.ranges[0])


class InputSplitting(Trees):
    """A row has both ends of a box, and each input's score, which is negative if it cannot be split."""

    def __init__(self, root: Relaxation, objective: Objective, bounds: Sequence[float], memory: int) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes."""
        root, objective = _without_unused_outputs(root, objective)
        self._network, self._node, self._specs = root.network, objective.node, objective.specs[0].T
        self._rounding, (self._frame, box) = root.rounding, change_of_basis(root)
        self._sweep = AffinePass(root, self._frame, memory // 4)
        self._limits = {
            index: node.limits
            for index, node in enumerate(root.network.nodes)
            if index >= objective.node and node.limits is not None
        }
        if self._frame is not None:
            self._limits[0] = Interval(*(side[0] for side in root.ranges[0]))
        self._shortest = torch.maximum(_SHORTEST * box.width, ROUNDING * box.magnitude).T
        super().__init__(torch.cat([*box, box.width.sign()], 1).repeat(len(bounds), 1), bounds, memory * 3 // 4)
        most = _MOST_ROWS * (16 if box.lower.is_cuda else 1)
        self._batch = max(16, min(most, most * _FULL_BATCH**2 // _neurons(root.network) ** 2))

    def step(self, order: Sequence[int], cutoffs: Sequence[float], deadline: Deadline) -> tuple[Tensor, Tensor]:
        started = time.perf_counter()
        rows, inherited, owner, _ = self._take(order, self._batch // 2)
        box, copies = _split(rows, self._batch // 2)
        owner, swept = owner.repeat(copies), self._sweep.over(box)
        specs, cutoff = self._specs[:, owner], rows.new_tensor(cutoffs)[owner]
        plain = combined(specs, swept.forms.forms[self._node])
        form = within_limits(plain, swept.forms, self._limits)
        linear, ends = swept.forms.range(form).lower[0], swept.ranges[self._node]
        terms = torch.minimum(specs * ends.lower, specs * ends.upper)
        bound = linear.fmax(terms.sum(0) - self._rounding * terms.abs().sum(0) - UNDERFLOW)
        bound = bound.fmax(inherited.repeat(copies)).masked_fill(swept.empty, torch.inf)

        line, bulge = form.generators[0, : len(box.lower)], swept.forms.input_bulges(form.generators)
        smaller = _narrowed(box, line, 0 * line if bulge is None else bulge[0], cutoff - linear)
        scores = swept.blame(plain, self._node, specs.abs()) * (smaller.width / box.width)
        # Where nothing has a score, the widest input is as good a guess as any.
        scores = scores.nan_to_num(0) + 1e-200 * smaller.width / self._shortest
        scores = scores.where(smaller.width > self._shortest, -1.0)
        stuck = scores.amax(0) < 0
        self._put(torch.cat([*smaller, scores]).T, bound, owner, stuck, cutoffs, time.perf_counter() - started)

        promise = (cutoff - form.centre[0]).where(bound < cutoff, -torch.inf)
        best = promise.topk(min(_POINTS, len(bound))).indices
        points = torch.cat([box.middle[:, best], torch.where(line > 0, *box)[:, best]], 1)
        return (points if self._frame is None else self._frame @ points).T, owner[best].repeat(2)


def _neurons(network: Network) -> int:
    return sum(node.size for node in network.nodes)


def _without_unused_outputs(root: Relaxation, objective: Objective) -> tuple[Relaxation, Objective]:
    network, used = root.network, objective.specs[0].ne(0).any(0)
    last = network.layers.get(objective.node)
    if last is None or last is not network.nodes[-1] or last.limits is not None or used.all() or not used.any():
        return root, objective
    picks = torch.diag(used.double())[used]
    network = network.with_nodes([*network.nodes[:-1], merged(last, picks, 0 * picks[:, 0])])
    ranges = [*root.ranges[:-1], Interval(*(side[:, used] for side in root.ranges[-1]))]
    return Relaxation(network, root.density, ranges, root.tables), objective._replace(specs=objective.specs[..., used])


def _split(rows: Tensor, room: int) -> tuple[Interval, int]:
    """Halve each box, and again while there is room. Return [inputs, box], and how many parts each row became."""
    lower, upper, scores = rows.T.chunk(3)
    for level in range(_LEVELS):
        if level and 2 * lower.shape[1] > room // 2:
            break
        axis = scores.argmax(0, keepdim=True)
        side = Interval(lower.gather(0, axis), upper.gather(0, axis))
        middle = side.middle.clamp(*side)
        lower = torch.cat([lower, lower.scatter(0, axis, middle)], 1)
        upper = torch.cat([upper.scatter(0, axis, middle), upper], 1)
        scores = scores.scatter(0, axis, scores.gather(0, axis) * _HALVED).repeat(1, 2)
    return Interval(lower.contiguous(), upper.contiguous()), lower.shape[1] // len(rows)


def _narrowed(box: Interval, line: Tensor, bulge: Tensor, room: Tensor) -> Interval:
    """``box`` without the ends at which an input's own terms lift the linear bound by ``room`` [box] or more."""
    reach = (room.clamp(min=0) + extremes(line, bulge).lower + bulge.abs()) / line.abs()
    reach = radius_of(box) * reach.nan_to_num(2, 2, 2).clamp(-1, 2) + ROUNDING * box.magnitude
    lower, upper = (box.middle - reach).clamp(*box), (box.middle + reach).clamp(*box)
    return Interval(lower.where(line < 0, box.lower), upper.where(line > 0, box.upper))
