"""Branch and bound on the inputs alone, with bounds that are cheap enough for hundreds of thousands of boxes."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import tuning
from ..network.editing import with_outputs
from ..network.graph import Network
from ..network.nodes import Linear
from ..network.operators import Stack
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW, radius_of
from ..propagation.affine import Form, extremes
from ..propagation.affine_pass import AffineBounds, AffinePass
from ..propagation.backward import Objective
from ..propagation.objective_forms import combined, within_limits
from ..propagation.relaxation import Relaxation
from .change_of_basis import change_of_basis
from .effort import Effort
from .plans import INPUT_SCORE_LEFT, PLANNED_SPLITS
from .sensitivity import pass_blame
from .subproblems import has_few_inputs
from .trees import Trees

#: The largest networks whose inputs are split.
_SPLIT_MOST_CURVES = 2**13
_SPLIT_MOST_NEURONS = 2**9
#: Networks of up to so many neurons get the largest batch.
_FULL_BATCH_NEURONS = 32
#: A side is not split below this share of its first width.
_SHORTEST_SIDE = 2.0**-32


def suits(root: Relaxation) -> bool:
    """Whether few inputs vary, and the network is narrow enough."""
    network = root.network
    curves = sum(edges.outputs * network.nodes[source].size for source, edges in network.outgoing.items())
    narrow = curves <= _SPLIT_MOST_CURVES and _neurons(network) <= _SPLIT_MOST_NEURONS
    return narrow and has_few_inputs(root.ranges[0])


class InputSplitting(Trees):
    """A row has both ends of a box, and each input's score, which is negative if it cannot be split."""

    def __init__(self, root: Relaxation, objective: Objective, bounds: Sequence[float], memory: int) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes."""
        root, objective = _without_unused_outputs(root, objective)
        self._network, self._node, self._specs = root.network, objective.node, objective.specs[0].T
        self._rounding, (self._basis, box) = root.rounding, change_of_basis(root)
        self._pass = AffinePass(root, self._basis, memory // 4)
        self._limits = {
            index: node.limits
            for index, node in enumerate(root.network.nodes)
            if index >= objective.node and node.limits is not None
        }
        if self._basis is not None:
            self._limits[0] = Interval(*(side[0] for side in root.ranges[0]))
        self._shortest = torch.maximum(_SHORTEST_SIDE * box.width, ROUNDING * box.magnitude).T
        super().__init__(torch.cat([*box, box.width.sign()], 1).repeat(len(bounds), 1), bounds, memory * 3 // 4)
        most = tuning.MOST_SUBPROBLEMS * (16 if box.lower.is_cuda else 1)
        self._batch = max(16, min(most, most * _FULL_BATCH_NEURONS**2 // _neurons(root.network) ** 2))

    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        started, room = time.perf_counter(), int(min(self._batch, effort.left)) // 2
        rows, inherited, owner, _ = self._take(order, room)
        box, copies = _split(rows, room)
        owner, found = owner.repeat(copies), self._pass.over(box)
        specs, cutoff = self._specs[:, owner], rows.new_tensor(cutoffs)[owner]
        plain = combined(specs, found.forms[self._node])
        form = within_limits(plain, found.forms, self._limits)
        linear, ends = found.forms.range(form).lower[0], found.ranges[self._node]
        terms = torch.minimum(specs * ends.lower, specs * ends.upper)
        bound = linear.fmax(terms.sum(0) - self._rounding * terms.abs().sum(0) - UNDERFLOW)
        bound = bound.fmax(inherited.repeat(copies)).masked_fill(found.empty, torch.inf)

        line, quadratic = form.generators[0, : len(box.lower)], found.forms.input_quadratics(form.generators)
        smaller = _narrowed(box, line, 0 * line if quadratic is None else quadratic[0], cutoff - linear)
        scores = _blame(found, plain, self._node, specs.abs()) * (smaller.width / box.width)
        # Where nothing has a score, the widest input is as good a guess as any.
        scores = scores.nan_to_num(0) + 1e-200 * smaller.width / self._shortest
        scores = scores.where(smaller.width > self._shortest, -1.0)
        stuck = scores.amax(0) < 0
        effort.spend(len(bound))
        seconds = effort.seconds_since(started, 3e-3 + 1e-8 * len(bound) * _neurons(self._network) ** 2)
        self._put(torch.cat([*smaller, scores]).T, bound, owner, stuck, cutoffs, seconds)

        promise = (cutoff - form.centre[0]).where(bound < cutoff, -torch.inf)
        best = promise.topk(min(tuning.POINTS_PER_ROUND, len(bound))).indices
        points = torch.cat([box.middle[:, best], torch.where(line > 0, *box)[:, best]], 1)
        return (points if self._basis is None else self._basis @ points).T, owner[best].repeat(2)


def _blame(found: AffineBounds, form: Form, node: int, weights: Tensor) -> Tensor:
    """[inputs, box] what the neurons' noise symbols cost ``form``, passed back to the inputs that move those neurons.

    The form combines the entries of ``node`` with weights of the sizes ``weights`` [size, box].
    """
    forms, cost = found.forms, form.generators[0].abs()
    scores = [torch.zeros_like(bounds.lower) for bounds in forms.ranges]
    for index, symbols in [*forms.shapes.items(), *forms.leftovers.items()]:
        if symbols.start < len(cost) and (index or forms.has_basis):
            scores[index] += cost[symbols].T
    scores[node] += (weights * form.noise).T
    total = torch.zeros_like(scores[0])
    for index, own in reversed(list(enumerate(forms.network.nodes))):
        if forms.has_basis and own.is_affine and own.sources in ((), (0,)) and not own.curves:
            moved = Stack(forms[index].generators[:, : forms.network.inputs].abs())  # in the new coordinates
            total += moved.rmatvec(scores[index] / (moved.weight.sum(1).T + UNDERFLOW))
        elif index:
            curves = found.curves[index].items()
            moves = [
                (Linear(source, Stack(each.width)), torch.ones_like(scores[source])) for source, (_, each) in curves
            ]
            pass_blame(forms.network, index, forms.ranges, moves, scores)
    return (total if forms.has_basis else scores[0]).T


def _neurons(network: Network) -> int:
    return sum(node.size for node in network.nodes)


def _without_unused_outputs(root: Relaxation, objective: Objective) -> tuple[Relaxation, Objective]:
    network, used = root.network, objective.specs[0].ne(0).any(0)
    last = network.nodes[-1]
    if (
        objective.node < len(network.nodes) - 1
        or not last.is_affine
        or last.limits is not None
        or used.all()
        or not used.any()
    ):
        return root, objective
    network = with_outputs(
        network, root.ranges, objective.node, torch.diag(used.double())[used], root.ranges[0].lower.new_zeros(1)
    )
    ranges = [*root.ranges[:-1], Interval(*(side[:, used] for side in root.ranges[-1]))]
    return Relaxation(network, root.density, ranges, root.tables), objective._replace(specs=objective.specs[..., used])


def _split(rows: Tensor, room: int) -> tuple[Interval, int]:
    """Halve each box, and again while there is room. Return [inputs, box], and how many parts each row became."""
    lower, upper, scores = rows.T.chunk(3)
    for level in range(PLANNED_SPLITS):
        if level and 2 * lower.shape[1] > room // 2:
            break
        axis = scores.argmax(0, keepdim=True)
        side = Interval(lower.gather(0, axis), upper.gather(0, axis))
        middle = side.middle.clamp(*side)
        lower = torch.cat([lower, lower.scatter(0, axis, middle)], 1)
        upper = torch.cat([upper.scatter(0, axis, middle), upper], 1)
        scores = scores.scatter(0, axis, scores.gather(0, axis) * INPUT_SCORE_LEFT).repeat(1, 2)
    return Interval(lower.contiguous(), upper.contiguous()), lower.shape[1] // len(rows)


def _narrowed(box: Interval, line: Tensor, quadratic: Tensor, room: Tensor) -> Interval:
    """``box`` without the ends at which an input's own terms lift the linear bound by ``room`` [box] or more."""
    reach = (room.clamp(min=0) + extremes(line, quadratic).lower + quadratic.abs()) / line.abs()
    reach = radius_of(box) * reach.nan_to_num(2, 2, 2).clamp(-1, 2) + ROUNDING * box.magnitude
    lower, upper = (box.middle - reach).clamp(*box), (box.middle + reach).clamp(*box)
    return Interval(lower.where(line < 0, box.lower), upper.where(line > 0, box.upper))
