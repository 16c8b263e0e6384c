"""What a bounded subproblem says about its splits: ``branching.heuristic`` and the reduced-cost tightening.

All of this reads the last backward pass. Only :func:`tighten` bears on soundness.
"""

import math

from . import layout as at
from .ascent import WEIGHTS
from .lanes import absolute, absolute_dot, fill, fused, inlined, kernel, load, store
from .layout import LANES, Array, Program, Work


@inlined
def _penalty(work: Work, own: Array, j: int, p: int) -> float:
    """What it adds to the bound to put neuron ``j`` of a node at its point ``p``."""
    i, f = own[at.NEURON] + j, own[at.FEATURE] + j
    here, down = work.grids[i, at.TABLE] + p * work.grids[i, at.ALONG], work.grids[i, at.DOWN]
    value: float = (work.coefficient[f] - work.multiplier[i]) * work.table[here]
    for r in range(1, own[at.ROWS]):
        value += work.coefficient[f + r * own[at.STRIDE]] * work.table[here + r * down]
    least: float = work.least[i]
    return value - least


@inlined
def point(work: Work, i: int, p: int) -> float:
    value: float = work.table[work.grids[i, at.TABLE] + p * work.grids[i, at.ALONG]]
    return value


@kernel
def tighten(program: Program, work: Work, settled: int, room: float) -> None:
    """Drop the ends of the ranges at which the bound of the last pass rises by more than ``room``."""
    for k in range(settled):
        own = program.nodes[k]
        for j in range(own[at.SIZE] * work.reached[k]):
            i, last = own[at.NEURON] + j, work.grids[own[at.NEURON] + j, at.POINTS] - 1
            for side in range(2 if work.height[i] > room else 0):
                p, step = (last, -1) if side else (0, 1)
                before = _penalty(work, own, j, p)
                while before > room and 0 <= p + step <= last:
                    after = _penalty(work, own, j, p + step)
                    if not after > room:  # the penalty is linear between points
                        start, end = point(work, i, p), point(work, i, p + step)
                        place = start + (end - start) * ((before - room) / (before - after) * (1 - 1e-9))
                        place -= step * 2.0**-49 * max(abs(start), abs(end))
                        if side:
                            work.upper[i] = min(work.upper[i], place)
                        else:
                            work.lower[i] = max(work.lower[i], place)
                    p, before = p + step, after


@kernel
def score_neurons(
    program: Program,
    work: Work,
    planes: int,
    gap: float,
    sensitivity: Array,
    scores: Array,
    means: Array,
    errors: Array,
) -> None:
    """Each neuron's part of the ``gap``, where the mixture puts it, and each node's loss to interpolation errors."""
    nodes, weights, strays, explained, unexplained = program.nodes, work.vectors[WEIGHTS], work.vectors[0], 0.0, 0.0
    for k in range(len(nodes) - 1):
        own, errors[k] = nodes[k], 0.0
        for j in range(own[at.SIZE]):
            i, grid = own[at.NEURON] + j, work.grids[own[at.NEURON] + j]
            scores[i], strays[i], means[i] = 0.0, 0.0, (work.lower[i] + work.upper[i]) / 2
            if not work.reached[k]:
                continue
            mean, cell, high = 0.0, 0, grid[at.POINTS] - 1
            for plane in range(planes):
                mean += weights[plane] * point(work, i, int(work.choices[plane, i]))
            while high - cell > 1:
                cell, high = (
                    ((cell + high) // 2, high)
                    if point(work, i, (cell + high) // 2) < mean
                    else (cell, (cell + high) // 2)
                )
            share = (mean - point(work, i, cell)) / (point(work, i, high) - point(work, i, cell))
            means[i], share = mean, min(share, 1.0) if share > 0 else 0.0
            stray = lost = hidden = 0.0
            for r in range(1, own[at.ROWS]):
                f, row = own[at.FEATURE] + r * own[at.STRIDE] + j, grid[at.TABLE] + r * grid[at.DOWN]
                miss = (share - 1) * work.table[row + cell * grid[at.ALONG]] - share * work.table[
                    row + high * grid[at.ALONG]
                ]
                for plane in range(planes):
                    miss += weights[plane] * work.table[row + int(work.choices[plane, i]) * grid[at.ALONG]]
                stray, lost = stray + (miss * sensitivity[f]) ** 2, lost + abs(work.coefficient[f]) * work.error[f]
                hidden += sensitivity[f] * work.error[f]
            if own[at.ROWS] > 1:
                scores[i] = (
                    max((1 - share) * _penalty(work, own, j, cell) + share * _penalty(work, own, j, high), 0.0) + lost
                )
            strays[i], errors[k] = math.sqrt(stray), errors[k] + max(lost, 0.3 * hidden)
            explained, unexplained = explained + scores[i], unexplained + strays[i]
    share = min(max(gap - 2 * explained, 0.0) / unexplained, 1.0) if unexplained > 0 else 0.0
    for k in range(len(nodes) - 1):
        for i in range(nodes[k, at.NEURON], nodes[k, at.NEURON] + nodes[k, at.SIZE]):
            scores[i] += share * strays[i]


@kernel
def place_splits(program: Program, work: Work, halve_inputs: bool, places: Array) -> None:
    """Move each of ``places`` into the middle half of where its neuron's curves bend, or to the nearest kink."""
    for k in range(len(program.nodes) - 1):
        own = program.nodes[k]
        for j in range(own[at.SIZE]):
            i = own[at.NEURON] + j
            lower, upper, aim = work.lower[i], work.upper[i], places[i]
            place, nearest = lower / 2 + upper / 2, math.inf
            if own[at.CURVED] and (k or not halve_inputs):
                first, last = max(program.support_start[i], lower), min(program.support_end[i], upper)
                place = min(max(aim, first + (last - first) / 4), last - (last - first) / 4)
            for kink in range(own[at.KINK] + j * own[at.KINKS], own[at.KINK] + (j + 1) * own[at.KINKS]):
                if (
                    not own[at.CURVED]
                    and lower < program.data[kink] < upper
                    and abs(program.data[kink] - aim) < nearest
                ):
                    place, nearest = program.data[kink], abs(program.data[kink] - aim)
            places[i] = place if lower < place < upper else lower / 2 + upper / 2


@kernel
def pass_blame(program: Program, work: Work, scores: Array) -> None:
    """Divide each neuron's score among its sources, by how far each can move it, and add it to theirs."""
    nodes, blame = program.nodes, work.scratch
    fill(blame, 0, nodes[len(nodes) - 1, at.FEATURE], 0.0)
    for k in range(len(nodes) - 2, -1, -1):
        own = nodes[k]
        for j in range(own[at.SIZE]):
            i, moved = own[at.NEURON] + j, 0.0
            for f in range(own[at.FEATURE] + j, own[at.FEATURE] + own[at.ROWS] * own[at.STRIDE], own[at.STRIDE]):
                scores[i] += blame[f] * work.variation[f]
            for t in range(own[at.TERM], nodes[k + 1, at.TERM] if scores[i] > 0 else 0):
                term = program.terms[t]
                moved += absolute_dot(
                    program.weights,
                    term[at.WEIGHT] + j * term[at.LENGTH],
                    work.variation,
                    term[at.FIRST],
                    term[at.LENGTH],
                )
            for t in range(own[at.TERM], nodes[k + 1, at.TERM] if moved > 0 else 0):
                term = program.terms[t]
                for f in range(0, term[at.LENGTH], LANES):
                    weight = absolute(load(program.weights, term[at.WEIGHT] + j * term[at.LENGTH] + f))
                    store(blame, term[at.FIRST] + f, fused(weight, scores[i] / moved, load(blame, term[at.FIRST] + f)))
    fill(blame, 0, nodes[len(nodes) - 1, at.FEATURE], 0.0)


@kernel
def score_inputs(program: Program, work: Work, scores: Array) -> None:
    """Lay each hidden neuron's distance from its line on the inputs that move it, for splitting the inputs alone."""
    nodes, inputs = program.nodes, work.reach.shape[1]
    for x in range(inputs):
        scores[x] = 0.0
        for f in range(x, nodes[0, at.ROWS] * nodes[0, at.STRIDE], nodes[0, at.STRIDE]):
            scores[x] += abs(work.coefficient[f]) * work.error[f] * work.reached[0]
    for k in range(1, len(nodes) - 1):
        for i in range(
            nodes[k, at.NEURON], nodes[k, at.NEURON] + nodes[k, at.SIZE] * work.reached[k] * (nodes[k, at.ROWS] > 1)
        ):
            total = 0.0
            for x in range(inputs):
                total += work.reach[i, x]
            for x in range(inputs if total > 0 else 0):
                scores[x] += work.height[i] * work.reach[i, x] / total
