"""The ascent of ``propagation.ascent`` for one spec: the proximal bundle method, on the offsets to
the chords' slopes.
"""

import math

from . import layout as at
from .lanes import copy, dot, fill, fused, inlined, kernel, load, store
from .layout import LANES, PLANES, Array, Program, Work
from .passes import backward

# The rows of Work.vectors. The first four run over neurons, and the others over planes.
_START, _UNIT, _BEST, _TRIAL, WEIGHTS, _INTERCEPTS, _SLOPES = range(7)
_GROWTH, _SHRINKAGE, _PAIRS = 3.0, 0.7, 40
# With a goal, the ascent stops once so many steps have closed less than this share of the gap.
_WINDOW, _PROGRESS = 5, 0.05


@kernel
def ascend(
    program: Program, work: Work, node: int, spec: Array, settled: int, steps: int, goal: float
) -> tuple[float, int]:
    """Improve on ``work.offset``, and return the certified bound and the number of planes. ``goal`` may be infinite.

    The last pass is at the best offsets, unless the goal was reached. The mixture of the planes' ``choices`` with the
    ``WEIGHTS`` is roughly the optimum of the convex relaxation.
    """
    width, first, vectors = len(work.offset), program.nodes[1, at.NEURON], work.vectors
    start, unit, best, trial = vectors[_START], vectors[_UNIT], vectors[_BEST], vectors[_TRIAL]
    weights, intercepts, slopes = vectors[WEIGHTS], vectors[_INTERCEPTS], vectors[_SLOPES]
    copy(start, 0, work.offset, 0, width)
    fill(best, 0, width, 0.0)
    fill(trial, 0, width, 0.0)
    top, planes, slot, is_best = -math.inf, 0, 0, True
    reach = expected = earlier = 0.0
    for step in range(steps + 1):
        value = backward(program, work, node, spec, settled, 1, at.OFFSETS)[0]
        if step == 0:
            height = _choose_units(program, work, node, spec, settled, unit)
            expected, earlier = 0.05 * height if math.isinf(goal) else 0.2 * (goal - value), goal - value
        rise, is_best = value - top, value > top or step == 0
        if is_best:
            top = value
            copy(best, 0, trial, 0, width)
        if math.isinf(value) and step:
            break
        _supergradient(program, work, settled, slot, unit)
        planes = max(planes, slot + 1)
        weights[slot] = 0.0 if step else 1.0
        intercepts[slot] = value - dot(work.gradients, slot * width + first, trial, first, width - first)
        for other in range(planes):
            product = dot(work.gradients, slot * width + first, work.gradients, other * width + first, width - first)
            work.gram[slot, other] = work.gram[other, slot] = product
        if step == 0:
            reach = expected / work.gram[0, 0]
        elif rise > expected / 2:
            reach *= _GROWTH
        elif rise < -expected:
            reach *= _SHRINKAGE
        if top >= goal or not 0 < reach < math.inf:
            break
        for plane in range(planes):
            slopes[plane] = (
                intercepts[plane] - top + dot(work.gradients, plane * width + first, best, first, width - first)
            )
        expected = _solve(work.gram, reach, slopes, weights, planes)
        if step == steps or (step % _WINDOW == 0 and step and goal - top > (1 - _PROGRESS) * earlier):
            break
        earlier = goal - top if step % _WINDOW == 0 else earlier
        for i in range(first, width, LANES):
            point = load(best, i)
            for plane in range(planes):
                point = fused(reach * weights[plane], load(work.gradients, plane * width + i), point)
            store(trial, i, point)
            store(work.offset, i, fused(point, load(unit, i), load(start, i)))
        slot = planes if planes < PLANES else _least_useful(weights, slopes)
    if not is_best:
        for i in range(first, width, LANES):
            store(work.offset, i, fused(load(best, i), load(unit, i), load(start, i)))
        top = backward(program, work, node, spec, settled, 1, at.OFFSETS)[0]
    return top, planes


@inlined
def _choose_units(program: Program, work: Work, node: int, spec: Array, settled: int, unit: Array) -> float:
    """Scales in which the bound is about equally curved. Return how far the sites stray from their lines, in all."""
    nodes, total, count, span = program.nodes, 0.0, 0, 0.0
    fill(unit, 0, len(work.offset), 0.0)
    for j in range(nodes[node, at.SIZE] if node < settled else 0):
        span += abs(spec[j]) * (work.upper[nodes[node, at.NEURON] + j] - work.lower[nodes[node, at.NEURON] + j])
    for k in range(1, settled):
        for i in range(nodes[k, at.NEURON], nodes[k, at.NEURON] + nodes[k, at.SIZE] * nodes[k, at.SITE]):
            unit[i] = work.height[i]
            if k >= node:  # a constraint may cost the objective any part of its range, unless its multiplier is known
                unit[i] = span if work.offset[i] == 0 else work.height[i] / 2
            total, count = total + unit[i], count + 1
    for k in range(1, settled):
        for i in range(nodes[k, at.NEURON], nodes[k, at.NEURON] + nodes[k, at.SIZE] * nodes[k, at.SITE]):
            own = work.upper[i] - work.lower[i]
            scale = math.sqrt(
                ((unit[i] / total if total > 0 else 0.0) + 0.3 / count) / (own * max(own, work.interval_width[i]))
            )
            unit[i] = scale if scale < 1e100 else 0.0
    return total


@inlined
def _supergradient(program: Program, work: Work, settled: int, slot: int, unit: Array) -> None:
    """Run the network with each curve replaced by its line through its minimiser, as ``propagation.supergradient``."""
    nodes, features, gradient = program.nodes, work.scratch, work.gradients[slot]
    copy(work.choices, slot * len(work.offset), work.chosen, 0, len(work.offset))
    fill(gradient, 0, len(work.offset), 0.0)
    for k in range(settled):
        own = nodes[k]
        for j in range(own[at.SIZE] * work.reached[k]):
            i, grid = own[at.NEURON] + j, work.grids[own[at.NEURON] + j]
            here, mismatch = grid[at.TABLE] + int(work.chosen[i]) * grid[at.ALONG], 0.0
            if k:
                value = program.bias[i] + (program.least_error[i] if work.multiplier[i] > 0 else program.most_error[i])
                for t in range(own[at.TERM], nodes[k + 1, at.TERM]):
                    term = program.terms[t]
                    value += dot(
                        program.weights,
                        term[at.WEIGHT] + j * term[at.LENGTH],
                        features,
                        term[at.FIRST],
                        term[at.LENGTH],
                    )
                mismatch = value - work.table[here]
                gradient[i] = mismatch * unit[i]
            for r in range(own[at.ROWS]):
                f = own[at.FEATURE] + r * own[at.STRIDE] + j
                error = math.copysign(work.error[f], work.coefficient[f])
                features[f] = work.table[here + r * grid[at.DOWN]] - error + work.chord[f] * mismatch


@inlined
def _solve(gram: Array, reach: float, slopes: Array, weights: Array, planes: int) -> float:
    """Minimise ½ reach · wᵀ gram w + wᵀ slopes on the simplex, a pair of weights at a time (Platt, 1998).

    ``slopes`` becomes the gradient, which is each plane's height at the next point. Return the rise that is expected.
    """
    total = 0.0
    for a in range(planes):
        total += weights[a]
    for a in range(planes):
        weights[a] /= total
    for a in range(planes):
        for b in range(planes):
            slopes[a] += reach * gram[a, b] * weights[b]
    for _ in range(_PAIRS):
        up = down = 0
        for a in range(planes):
            up = a if slopes[a] < slopes[up] else up
        gain = moved = 0.0
        for a in range(planes):
            excess, bend = slopes[a] - slopes[up], reach * (gram[a, a] + gram[up, up] - 2 * gram[a, up])
            amount = min(weights[a], excess / bend) if bend > 0 else weights[a]
            if amount * (excess - amount * bend / 2) > gain:
                gain, moved, down = amount * (excess - amount * bend / 2), amount, a
        if not gain > 1e-5 * abs(slopes[up]):
            break
        weights[up], weights[down] = weights[up] + moved, weights[down] - moved
        for a in range(planes):
            slopes[a] += reach * moved * (gram[a, up] - gram[a, down])
    expected = 0.0
    for a in range(planes):
        expected += slopes[a] * weights[a]
    return expected


@inlined
def _least_useful(weights: Array, heights: Array) -> int:
    """Of the planes with the least weight, the one furthest above the rest."""
    slot = 0
    for plane in range(PLANES):
        if weights[plane] < weights[slot] or (weights[plane] == weights[slot] and heights[plane] > heights[slot]):
            slot = plane
    return slot
