"""The backward pass of ``propagation.backward``, and the ranges that it gives. Its allowance for
rounding is the same.
"""

import math
from typing import Any

from . import layout as at
from .lanes import (
    absolute,
    absolute_dot,
    counting,
    fill,
    fused,
    if_less,
    inlined,
    kernel,
    larger,
    least_of,
    load,
    most_of,
    smaller,
    splat,
    store,
    sum_of,
)
from .layout import LANES, Array, Program, Work
from .products import factors_of, pull_product

UNDERFLOW = 1e-140  # as in numerics.rounding, which would bring in torch


@kernel
def backward(
    program: Program, work: Work, node: int, spec: Array, settled: int, start_node: int, mode: int
) -> tuple[float, float]:
    """Certified bounds on ``spec`` times a node, when the first ``settled`` nodes have tables.

    Of the nodes before ``start_node``, and those in ``work.cut``, only the ranges are used. With ``TANGENTS``, a
    piecewise linear curve that sags gets its slope at the middle of its range, which for a ReLU is the choice of CROWN
    (Zhang et al., 2018). With ``OFFSETS``, ``work.offset`` is added to the chords' slopes, and the minima are located.
    """
    nodes, c, multiplier = program.nodes, work.coefficient, work.multiplier
    top = max(node, settled - 1) if mode == at.OFFSETS else node
    for k in range(len(work.reached)):
        work.reached[k] = 0
    _reach(nodes, work, node)
    for j in range(nodes[node, at.SIZE]):
        c[nodes[node, at.FEATURE] + j] = spec[j]
    lower = upper = size = 0.0
    for k in range(top, -1, -1):
        own = nodes[k]
        if mode == at.OFFSETS and own[at.SITE]:
            _reach(nodes, work, k)
        if not work.reached[k]:
            continue
        first, end, free = own[at.NEURON], nodes[k + 1, at.NEURON], k >= start_node and not work.cut[k]
        if k >= settled:
            for i in range(own[at.SIZE]):
                multiplier[first + i] = spec[i]
        else:
            if own[at.CURVED]:
                least, most, terms = _curved_neurons(work, own, free, mode)
            else:
                least, most, terms = _linear_neurons(work, own, free, mode)
            error = absolute_dot(c, own[at.FEATURE], work.error, own[at.FEATURE], own[at.ROWS] * own[at.STRIDE])
            lower, upper, size = lower + (least - error), upper + (most + error), size + terms
        if not free:
            continue
        low, high, magnitude = splat(0.0), splat(0.0), splat(0.0)
        for i in range(first, end, LANES):
            mu = load(multiplier, i)
            level, one, other = (
                mu * load(program.bias, i),
                mu * load(program.least_error, i),
                mu * load(program.most_error, i),
            )
            low, high = low + (level + smaller(one, other)), high + (level + larger(one, other))
            magnitude = fused(absolute(mu), load(work.size, i), magnitude)
        lower, upper, size = lower + sum_of(low), upper + sum_of(high), size + sum_of(magnitude)
        if own[at.PRODUCT]:
            _reach(nodes, work, own[at.LEFT])
            _reach(nodes, work, own[at.RIGHT])
            constant, spread = pull_product(program, work, k)
            lower, upper = lower + (constant - spread), upper + (constant + spread)
        for t in range(own[at.TERM], nodes[k + 1, at.TERM]):
            _reach(nodes, work, program.terms[t, at.SOURCE])
            _pull(c, program.weights, program.terms[t], multiplier, first, own[at.SIZE])
    allowance = program.rounding * size + UNDERFLOW
    if not size < 1e300 or math.isnan(lower + upper):
        return -math.inf, math.inf
    return lower - allowance, upper + allowance


@kernel
def by_chords(program: Program, work: Work, node: int, spec: Array, settled: int) -> tuple[float, float]:
    """CROWN. Behind a loose product, the ranges alone are tried too, as in ``methods.best_slopes``."""
    lower, upper, loose = -math.inf, math.inf, False
    for k in range(1, min(node, settled)):
        loose |= work.loose[k] > 0
        work.cut[k] = program.nodes[k, at.CUT]
        if loose and work.cut[k]:
            low, high = backward(program, work, node, spec, settled, 1, at.CHORDS)
            lower, upper = max(lower, low), min(upper, high)
    for k in range(len(work.cut)):
        work.cut[k] = 0
    low, high = backward(program, work, node, spec, settled, 1, at.CHORDS)
    return max(lower, low), min(upper, high)


@inlined
def _reach(nodes: Array, work: Work, node: int) -> None:
    if not work.reached[node]:
        work.reached[node] = 1
        fill(work.coefficient, nodes[node, at.FEATURE], nodes[node + 1, at.FEATURE], 0.0)


@inlined
def _pull(c: Array, weights: Array, term: Array, multiplier: Array, first: int, count: int) -> None:
    """Add the rows of a term, times the multipliers, to the coefficients: four at a time, leaving out the zeros."""
    start, length, j = term[at.FIRST], term[at.LENGTH], 0
    while j < count:
        if multiplier[first + j] == 0:
            j += 1
            continue
        row, mu = term[at.WEIGHT] + j * length, multiplier[first + j :]
        if j + 4 <= count and (mu[1] != 0 or mu[2] != 0 or mu[3] != 0):
            a, b, d, e = splat(mu[0]), splat(mu[1]), splat(mu[2]), splat(mu[3])
            for f in range(0, length, LANES):
                total = fused(a, load(weights, row + f), load(c, start + f))
                total = fused(b, load(weights, row + length + f), total)
                total = fused(d, load(weights, row + 2 * length + f), total)
                store(c, start + f, fused(e, load(weights, row + 3 * length + f), total))
            j += 4
        else:
            a = splat(mu[0])
            for f in range(0, length, LANES):
                store(c, start + f, fused(a, load(weights, row + f), load(c, start + f)))
            j += 1


@inlined
def _slopes(work: Work, own: Array, i: int, free: bool, mode: int) -> Any:
    """The multipliers of eight neurons."""
    slope, tangent, sag = splat(0.0), splat(0.0), splat(0.0)
    if free:
        for f in range(own[at.FEATURE] + i, own[at.FEATURE] + own[at.ROWS] * own[at.STRIDE], own[at.STRIDE]):
            c = load(work.coefficient, f)
            slope = fused(c, load(work.chord, f), slope)
            if mode == at.TANGENTS:
                tangent, sag = fused(c, load(work.tangent, f), tangent), fused(c, load(work.sag, f), sag)
        slope = if_less(0.0, sag, tangent, slope)
        if mode == at.OFFSETS:
            slope = slope + load(work.offset, own[at.NEURON] + i)
        slope = if_less(counting(i), own[at.SIZE], slope, 0.0)
    store(work.multiplier, own[at.NEURON] + i, slope)
    return slope


@inlined
def _linear_neurons(work: Work, own: Array, free: bool, mode: int) -> tuple[float, float, float]:
    """The sums of the least and of the greatest values of the neurons' lines, and of the sizes of
    their linear terms.
    """
    table, c, stride, rows = work.table, work.coefficient, own[at.STRIDE], own[at.ROWS]
    start, lower, upper, size = work.grids[own[at.NEURON], at.TABLE], splat(0.0), splat(0.0), splat(0.0)
    for i in range(0, stride, LANES):
        slope, linear = _slopes(work, own, i, free, mode), load(c, own[at.FEATURE] + i)
        least, most, chosen = splat(math.inf), splat(-math.inf), splat(0.0)
        for p in range(work.grids[own[at.NEURON], at.POINTS]):
            here = start + p * rows * stride + i
            value = (linear - slope) * load(table, here)
            for r in range(1, rows):
                value = fused(load(c, own[at.FEATURE] + r * stride + i), load(table, here + r * stride), value)
            chosen, least, most = if_less(value, least, p, chosen), smaller(value, least), larger(value, most)
        lower, upper = lower + least, upper + most
        size = fused(absolute(slope) + absolute(linear), load(work.peak, own[at.FEATURE] + i), size)
        store(work.least, own[at.NEURON] + i, least)
        store(work.height, own[at.NEURON] + i, most - least)
        store(work.chosen, own[at.NEURON] + i, chosen)
    return sum_of(lower), sum_of(upper), sum_of(size)


@inlined
def _curved_neurons(work: Work, own: Array, free: bool, mode: int) -> tuple[float, float, float]:
    table, c, stride, rows, first = work.table, work.coefficient, own[at.STRIDE], own[at.ROWS], own[at.NEURON]
    lower = upper = size = 0.0
    for i in range(0, own[at.SIZE], LANES):
        _slopes(work, own, i, free, mode)
    for i in range(own[at.SIZE]):
        start, count, f = work.grids[first + i, at.TABLE], work.grids[first + i, at.POINTS], own[at.FEATURE] + i
        slope, straight = work.multiplier[first + i], mode != at.OFFSETS
        for r in range(1, rows):
            if c[f + r * stride] != 0:
                straight = False
                break
        if straight:
            ends = table[start] * (c[f] - slope), table[start + count - 1] * (c[f] - slope)
            work.least[first + i], work.height[first + i] = min(ends), abs(ends[1] - ends[0])
            lower, upper = lower + min(ends), upper + max(ends)
            size += (abs(slope) + abs(c[f])) * work.peak[f]
            continue
        least, most, chosen = splat(math.inf), splat(-math.inf), splat(0.0)
        for p in range(0, count, 2 * LANES):  # two vectors at a time, or the last one twice
            q = min(p + LANES, count - LANES)
            one, two = load(table, start + p) * (c[f] - slope), load(table, start + q) * (c[f] - slope)
            for r in range(1, rows):
                weight, row = splat(c[f + r * stride]), start + r * count
                one, two = fused(weight, load(table, row + p), one), fused(weight, load(table, row + q), two)
            if mode == at.OFFSETS:
                chosen = if_less(smaller(one, two), least, counting(if_less(two, one, q, p)), chosen)
            least, most = smaller(smaller(one, two), least), larger(larger(one, two), most)
        low, high = least_of(least), most_of(most)
        if mode == at.OFFSETS:
            work.chosen[first + i] = least_of(if_less(low, least, count - 1, chosen))
        work.least[first + i], work.height[first + i] = low, high - low
        lower, upper, size = lower + low, upper + high, size + (abs(slope) + abs(c[f])) * work.peak[f]
    return lower, upper, size


@kernel
def measure(program: Program, work: Work, node: int) -> None:
    """The sum of the magnitudes of all that each neuron of a node adds up, which its rounding is relative to."""
    own = program.nodes[node]
    for j in range(own[at.SIZE]):
        i = own[at.NEURON] + j
        size = abs(program.bias[i]) + max(-program.least_error[i], program.most_error[i], 0.0) + UNDERFLOW * 2.0**46
        for t in range(own[at.TERM], program.nodes[node + 1, at.TERM]):
            term = program.terms[t]
            size += absolute_dot(
                program.weights, term[at.WEIGHT] + j * term[at.LENGTH], work.peak, term[at.FIRST], term[at.LENGTH]
            )
        if own[at.PRODUCT]:
            x, y = factors_of(program.nodes, own, j)
            left, right = program.nodes[own[at.LEFT], at.FEATURE], program.nodes[own[at.RIGHT], at.FEATURE]
            size += 4 * work.peak[left + x] * work.peak[right + y]
        work.size[i] = size
