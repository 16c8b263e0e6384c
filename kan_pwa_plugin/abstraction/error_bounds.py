"""How far the original network, which is one of a form's behaviours, is from the form without its errors.

The difference at the outputs is exactly Σ multiplier × error over all nodes, with each error taken on the original's
trace, and the multipliers between the two traces. That sharpens the paper's Theorem 1, which takes every multiplier and
every error at its largest. Here the errors of the curves that leave one neuron are merged, with their signs, before
they are bounded. With few inputs the box is also split, which narrows the multipliers.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..numerics.interval import Interval, halved
from ..numerics.range_max import count_below, run_between
from ..numerics.rounding import float32_hull
from ..propagation.methods import CROWN, IBP, relax, tight_range
from ..propagation.relaxation import Relaxation, varies
from .multipliers import SAFETY, FormSlopes, Multiplier, error_radius, weighted_sums, windows
from .residuals import Residual

#: With at most so many inputs that vary, the box is split.
FEW_INPUTS = 6
_BACKWARD_WORK = 2**31  # operations for all outputs. Those that do not fit keep the forward bound
_LEAST_GAIN = 0.001  # of a round of splitting that is worth another
_SAMPLES = 2048
_COARSE = CROWN._replace(density=4)
_ROUND_BOXES, _ROUND_WORK, _SPLIT_OUTPUTS = 512, 2**23, 8


class Splitting(NamedTuple):
    """How hard to work on splitting the box."""

    #: For a round, times two for each input.
    boxes: int
    #: For each round: a bound within this factor of the largest error at random inputs is good enough.
    looseness: tuple[float, ...]


class ErrorBound:
    """For one form on one domain."""

    def __init__(self, form: Network, domain: Interval, residuals: Mapping[int, Residual] | None = None) -> None:
        """``residuals`` explain a part of the layers' errors, whose middles are in the biases."""
        self._form, self._slopes, self._residuals = form, FormSlopes(form), residuals or {}
        #: [1, size] they hold every behaviour.
        self.outer = relax(form, domain, IBP, len(form.nodes)).ranges
        self.radii = [error_radius(node, domain.lower) for node in form.nodes]

    def at_nodes(self, inner: Sequence[Interval] | None = None) -> list[Tensor]:
        """[size] for each node, by the steepest slopes. The original's trace is in ``inner``."""
        return [reach[0] for reach in self._slopes.forward(self.radii, inner or self.outer, self.outer)[0]]

    def at_outputs(self, inner: Sequence[Interval] | None = None, weights: Tensor | None = None) -> Tensor:
        """[outputs]. If not all outputs can have a backward pass, those with the largest ``weights`` get one."""
        reach, ranges = self._slopes.forward(self.radii, inner or self.outer, self.outer)
        bound = reach[-1][0]
        order = (bound if weights is None else weights).argsort(descending=True, stable=True)
        widest = max(node.size for node in self._form.nodes)
        for outputs in order[: max(1, _BACKWARD_WORK // max(1, self._slopes.cost))].split(max(1, 2**21 // widest)):
            bound[outputs] = bound[outputs].fmin(self._backward(outputs, ranges)[0])
        return bound

    def by_splitting(
        self, original: Relaxation, bound: Tensor, weights: Tensor, splitting: Splitting, deadline: Deadline = NEVER
    ) -> Tensor:
        """Improve on ``bound`` for the outputs that weigh most, by halving the boxes where it is largest."""
        domain, network, inputs = original.ranges[0], original.network, int(varies(original.ranges[0]).sum())
        outputs = weights.argsort(descending=True, stable=True)[: min(_SPLIT_OUTPUTS, int(weights.count_nonzero()))]
        places = sum(own.points.numel() * own.edges.by_edge.shape[1] for own in self._residuals.values())
        cost = 16 * network.widest * len(network.nodes) + (self._slopes.cost + places // 8) * len(outputs)
        count = min(_ROUND_BOXES, _ROUND_WORK // cost, splitting.boxes * 2**inputs)
        if not 0 < inputs <= FEW_INPUTS or count < 16 or not bound[outputs].gt(0).all():
            return bound
        generator = torch.Generator().manual_seed(0)
        shares = torch.rand(_SAMPLES, network.inputs, dtype=torch.float64, generator=generator, device="cpu")
        x = torch.lerp(*domain, shares.to(domain.lower))
        seen = (network(x) - self._form(x))[:, outputs].abs().amax(0)
        boxes, found = domain, bound[outputs][None]
        for looseness in splitting.looseness:
            before, enough = found.amax(0), looseness * seen
            if deadline.passed or (before <= enough).all():
                break
            order = (found / before * (before > enough)).nan_to_num(1).amax(1).argsort(descending=True, stable=True)
            worst, rest = order[: count // 4], order[count // 4 :]
            parts, inherited = boxes.rows(worst), found[worst]
            while 2 * len(inherited) <= count:
                parts, inherited = halved(parts, domain.width), inherited.repeat(2, 1)
            inner = relax(network, parts, _COARSE, len(network.nodes), deadline, original.ranges).ranges
            reach, ranges = self._slopes.forward(self.radii, inner, self.outer)
            own = inherited.fmin(reach[-1][:, outputs]).fmin(self._backward(outputs, ranges, inner))
            boxes = Interval(*(torch.cat([old[rest], new]) for old, new in zip(boxes, parts, strict=True)))
            found = torch.cat([found[rest], own])
            if (found.amax(0) > (1 - _LEAST_GAIN) * before).all() and len(found) > 2 * count:
                break
        return bound.index_put((outputs,), found.amax(0))

    def _backward(self, outputs: Tensor, ranges: Sequence[Interval], inner: Sequence[Interval] = ()) -> Tensor:
        """[box, output]. Given ``inner``, a curve's error counts only on its neuron's range there."""
        seed = torch.nn.functional.one_hot(outputs, self._form.outputs).double()[None]
        multipliers = self._slopes.backward(Multiplier(seed, 0 * seed), ranges)
        radii, sides = list(self.radii), seed.new_zeros(2, len(ranges[0].lower), len(outputs))
        for source, residual in self._residuals.items():
            edges, points = residual.edges, residual.points
            if not inner and len(outputs) * points.numel() * edges.by_edge.shape[1] > _BACKWARD_WORK // 4:
                continue
            sums = self._merged(residual, multipliers, inner[source] if inner else None)
            sides += torch.stack([-sums.lower, sums.upper]).sum(-1) + (SAFETY - 1) * sums.magnitude.sum(-1)
            for reader, explained in edges.collect(residual.bounds.width / 2).items():
                radii[reader] = (radii[reader] - explained / SAFETY).relu()
        rest = sum(own.magnitude @ radius for own, radius in zip(multipliers, radii, strict=True))
        return ((sides.amax(0) + rest) * SAFETY).nan_to_num(torch.inf, torch.inf)

    @staticmethod
    def _merged(residual: Residual, multipliers: Sequence[Multiplier], bounds: Interval | None) -> Interval:
        """[box, output, neuron] the effect of the errors of each neuron's curves, about their middles."""
        edges, middles, found = residual.edges, residual.bounds.middle.unsqueeze(-1), []
        for points, sheet in residual.sheets():
            ends = (points[None, :, :1], points[None, :, -1:]) if bounds is None else (s.unsqueeze(-1) for s in bounds)
            first, last = (count_below(points, z, right=right) for z, right in zip(ends, (True, False), strict=True))
            first = (first - 1).clamp(min=0)
            places = run_between(first, last.clamp(max=points.shape[1] - 1).maximum(first))
            parts = windows(sheet, edges.by_edge, places, multipliers[-1].middle.shape[1])
            found.append(weighted_sums(edges, multipliers, ((i, own - middles[i], slack) for i, own, slack in parts)))
        lower, upper = map(torch.stack, zip(*found, strict=True))
        return Interval(lower.amin(0), upper.amax(0))


def capped(bound: Tensor, form: Network, domain: Interval, theirs: Interval) -> Tensor:
    """The network and the form are no further apart than their ranges allow. ``theirs`` [outputs] is the first."""
    if (2 * bound <= theirs.width).all():
        return bound
    ours = Interval(*(side[0] for side in tight_range(relax(form, domain, CROWN, len(form.nodes)))))
    apart = bound.fmin(torch.maximum(theirs.upper - ours.lower, ours.upper - theirs.lower) * SAFETY)
    # Forms that are clamped to the same range get the same bound, and not ones that differ by their rounding.
    width = float32_hull(theirs).width * SAFETY**2
    return width.where((apart <= width) & (width <= apart * (1 + 1e-5)), apart)


def widened(bound: Tensor, old: Network, new: Network, domain: Interval) -> Tensor:
    """The error bound of a form ``new`` whose errors were widened to cover its difference from ``old``.

    Without their errors, the two are apart by no more than what the widening can do.
    """
    before = [error_radius(node, bound) for node in old.nodes]
    if all(torch.equal(error_radius(node, bound), radius) for node, radius in zip(new.nodes, before, strict=True)):
        return bound
    errors = ErrorBound(new, domain)
    whole = errors.at_nodes()[-1]
    errors.radii = [(now - then / SAFETY).relu() for now, then in zip(errors.radii, before, strict=True)]
    return ((bound + errors.at_nodes()[-1]) * SAFETY).fmin(whole)
