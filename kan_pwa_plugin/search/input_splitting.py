"""Branch and bound on the inputs alone, with bounds that are cheap enough for hundreds of thousands of boxes."""

import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.basis import Interval
from ..network.editing import merged
from ..network.graph import Network
from ..network.nodes import ROUNDING, UNDERFLOW, Product
from ..propagation.affine import Form, extremes, radius_of
from ..propagation.backward import Objective
from ..propagation.relaxation import Relaxation
from ..propagation.sweep import Sweep, Swept
from .frames import frame_for
from .subproblems import has_few_inputs
from .trees import Trees

_MOST_CURVES, _MOST_NEURONS = 2**13, 2**9
_ELEMENTS, _MOST_ROWS = 2**22, 4096  # of a batch
_LEVELS = 4  # splits in one round, while boxes are few
_HALVED = 0.45  # of an input's score remains after it is split once
_CONSTRAINT_ROUNDS = 2
_POINTS = 64
_SHORTEST = 2.0**-32  # of the root's width


def suits(root: Relaxation) -> bool:
    """Whether few inputs vary, and the network is narrow enough."""
    network = root.network
    curves = sum(weight[..., 0].numel() for fan in network.fans.values() for weight in fan.weights.values())
    narrow = curves <= _MOST_CURVES and _neurons(network) <= _MOST_NEURONS
    return narrow and has_few_inputs(root.ranges[0])


class InputSplitting(Trees):
    """A row has both ends of a box, and each input's score, which is negative if it cannot be split."""

    def __init__(self, root: Relaxation, objective: Objective, bounds: Sequence[float], memory: int) -> None:
        """``root`` has one box and every node's range. ``bounds`` are already known, and ``memory`` is in bytes."""
        root, objective = _without_unused_outputs(root, objective)
        self._network, self._node, self._specs = root.network, objective.node, objective.specs[0].T
        self._rounding, (self._frame, box) = root.rounding, frame_for(root)
        self._sweep = Sweep(root, self._frame, memory // 4)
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
        self._batch = max(16, min(most, most * _ELEMENTS // _MOST_ROWS // _neurons(root.network) ** 2))

    def step(self, order: Sequence[int], cutoffs: Sequence[float], deadline: Deadline) -> tuple[Tensor, Tensor]:
        started = time.perf_counter()
        rows, inherited, owner, _ = self._take(order, self._batch // 2)
        box, copies = _split(rows, self._batch // 2)
        owner, swept = owner.repeat(copies), self._sweep.over(box)
        specs, cutoff = self._specs[:, owner], rows.new_tensor(cutoffs)[owner]
        plain = _combined(specs, swept.forms.forms[self._node])
        form = self._constrained(plain, swept)
        linear, ends = swept.forms.range(form).lower[0], swept.ranges[self._node]
        terms = torch.minimum(specs * ends.lower, specs * ends.upper)
        bound = linear.fmax(terms.sum(0) - self._rounding * terms.abs().sum(0) - UNDERFLOW).fmax(
            inherited.repeat(copies)
        )
        bound = bound.masked_fill(swept.empty, torch.inf)

        line, bulge = form.generators[0, : len(box.lower)], swept.forms.input_bulges(form.generators)
        smaller = _narrowed(box, line, 0 * line if bulge is None else bulge[0], cutoff - linear)
        scores = self._scores(swept, plain, specs) * (smaller.width / box.width)
        # Where nothing has a score, the widest input is as good a guess as any.
        scores = scores.nan_to_num(0) + 1e-200 * smaller.width / self._shortest
        scores = scores.where(smaller.width > self._shortest, -1.0)
        stuck = scores.amax(0) < 0
        self._put(torch.cat([*smaller, scores]).T, bound, owner, stuck, cutoffs, time.perf_counter() - started)

        best = (
            (form.centre[0] - cutoff).where(bound < cutoff, torch.inf).topk(min(_POINTS, len(bound)), largest=False)[1]
        )
        points = torch.cat([box.middle[:, best], torch.where(line > 0, *box)[:, best]], 1)
        return (points if self._frame is None else self._frame @ points).T, owner[best].repeat(2)

    def _constrained(self, form: Form, swept: Swept) -> Form:
        """``form`` plus multiples of the limits that its least corner breaks most, each by an exact line search."""
        rows = [
            _padded(side, form.generators.shape[1])
            for index, limits in self._limits.items()
            for side in _excesses(swept.forms.forms[index], limits)
        ]
        if not rows:
            return form
        width, n = max(row.generators.shape[1] for row in rows), self._network.inputs
        form = _padded(form, width)
        centres, generators, noises = (
            torch.cat(parts) for parts in zip(*(_padded(r, width) for r in rows), strict=True)
        )
        for _ in range(_CONSTRAINT_ROUNDS):
            excess = centres - noises - (generators * form.generators.sign()).sum(1)
            row = (excess / generators.abs().sum(1)).nan_to_num(-torch.inf).argmax(0, keepdim=True)
            centre, noise = centres.gather(0, row), noises.gather(0, row)
            slopes = generators.gather(0, row.expand(1, width, -1))
            # The bound is concave in the multiplier, and bends where a generator changes sign.
            trials = torch.cat([-form.generators[0, :n] / slopes[0, :n], 0 * noise]).nan_to_num(0, 0, 0).clamp(min=0)
            values = trials * (centre - noise) - torch.addcmul(form.generators, trials[:, None], slopes).abs().sum(1)
            weight = trials.gather(0, values.nan_to_num(-torch.inf).argmax(0, keepdim=True))
            size = weight * (centre.abs() + slopes.abs().sum(1)) + form.centre.abs() + form.generators.abs().sum(1)
            form = Form(
                form.centre + (weight * centre).where(weight > 0, 0.0),
                form.generators + weight * slopes,
                form.noise + (weight * noise + self._rounding * size).where(weight > 0, 0.0),
            )
        return form

    def _scores(self, swept: Swept, form: Form, specs: Tensor) -> Tensor:
        """[inputs, box] what the neurons' unknowns cost the bound, passed back to the inputs that move them."""
        forms, cost = swept.forms, form.generators[0].abs()
        scores = [torch.zeros_like(bounds.lower) for bounds in swept.ranges]
        for index, start in [*forms.parabolas.items(), *forms.leftovers.items()]:
            if start < len(cost) and (index or self._frame is not None):
                scores[index] += cost[start : start + len(scores[index])]
        scores[self._node] += specs.abs() * form.noise
        for index in self._limits:
            scores[index] += UNDERFLOW
        total = torch.zeros_like(scores[0])
        for index in range(len(scores) - 1, -1, -1):
            node, moves = self._network.nodes[index], swept.moves[index]
            if index == 0 or (
                node.sources == (0,) and index in self._network.layers and not self._network.layers[index].curves
            ):
                moved = forms.forms[index].generators[:, : len(total)].abs()
                total += (moved * (scores[index] / (moved.sum(1) + UNDERFLOW)).unsqueeze(1)).sum(0)
                continue
            share = (scores[index] / (sum(moved.sum(1) for _, moved in moves) + UNDERFLOW)).unsqueeze(1)
            for source, moved in moves:
                blame = share * moved
                scores[source] += (
                    blame[:, 0].sum_to_size(scores[source].shape) if isinstance(node, Product) else blame.sum(0)
                )
        return total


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
    return replace(root, network=network, ranges=ranges, _sizes={}), Objective(
        objective.node, objective.specs[..., used]
    )


def _split(rows: Tensor, room: int) -> tuple[Interval, int]:
    """Halve each box, and again while there is room. Return [inputs, box], and how many parts each row became."""
    lower, upper, scores = rows.T.chunk(3)
    for level in range(_LEVELS):
        if level and 2 * lower.shape[1] > room // 2:
            break
        axis = scores.argmax(0, keepdim=True)
        middle = Interval(lower.gather(0, axis), upper.gather(0, axis)).middle.clamp(
            lower.gather(0, axis), upper.gather(0, axis)
        )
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


def _combined(weights: Tensor, form: Form) -> Form:
    """The single form Σ weights · form, with ``weights`` [size, box]."""
    return Form(
        (weights * form.centre).sum(0, keepdim=True),
        (weights.unsqueeze(1) * form.generators).sum(0, keepdim=True),
        (weights.abs() * form.noise).sum(0, keepdim=True),
    )


def _excesses(form: Form, limits: Interval) -> list[Form]:
    """How far a node is beyond each of its finite limits, which is never positive on a trace of interest."""
    parts = []
    for sign, limit in (-1, limits.lower), (1, limits.upper):
        if (rows := limit.isfinite()).any():
            noise = form.noise[rows] + ROUNDING * limit[rows, None].abs()
            parts.append(Form(sign * (form.centre[rows] - limit[rows, None]), sign * form.generators[rows], noise))
    return parts


def _padded(form: Form, unknowns: int) -> Form:
    more = max(0, unknowns - form.generators.shape[1])
    return form._replace(generators=torch.nn.functional.pad(form.generators, (0, 0, 0, more)))
