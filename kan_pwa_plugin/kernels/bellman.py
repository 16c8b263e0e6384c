"""``abstraction.bellman`` for the CPU, with eight units in each vector. One group's costs stay in the cache."""

import math

from .lanes import fill, fused, if_less, inlined, larger, load, smaller, splat, store
from .layout import LANES, Array


def tables(points: Array, curves: Array, centred: bool, scratch: Array, errors: Array, chosen: Array) -> None:
    """Fill ``errors`` and ``chosen``, the fields of a ``TradeOff``, for ``points`` [group, point, lane] and ``curves``
    [group, curve, point, lane]. ``scratch`` is [point + most, point, lane].

    Its row j holds the costs of the pieces that end at j, and then each further row holds a step of the programme.
    """
    count, most = points.shape[1], errors.shape[1]
    row = count * LANES
    for group in range(len(points)):
        fill(scratch, 0, count * row, 0.0)
        for curve in range(curves.shape[1]):
            _add_costs(points[group], curves[group, curve], centred, scratch)
        for end in range(count):
            store(scratch, count * row + end * LANES, load(scratch, end * row))
        for q in range(count + 1, count + most):
            for end in range(count):
                even = odd = splat(math.inf)
                for start in range(0, end, 2):
                    before, last = (q - 1) * row + start * LANES, end * row + start * LANES
                    even = smaller(even, larger(load(scratch, before), load(scratch, last)))
                    odd = smaller(odd, larger(load(scratch, before + LANES), load(scratch, last + LANES)))
                fewer = load(scratch, (q - 1) * row + end * LANES)
                store(scratch, q * row + end * LANES, smaller(smaller(even, odd), fewer))
        for lane in range(LANES):
            _walk_back(scratch, lane, errors[group * LANES + lane], chosen[group * LANES + lane])


@inlined
def _add_costs(z: Array, y: Array, centred: bool, costs: Array) -> None:
    count = len(z)
    for end in range(2, count):
        z_end, y_end = load(z, end * LANES), load(y, end * LANES)
        for start in range(0, end - 1, 2):  # two pieces share the loads of their inner points
            z_first, y_first = load(z, start * LANES), load(y, start * LANES)
            z_next, y_next = load(z, start * LANES + LANES), load(y, start * LANES + LANES)
            fall = if_less(z_first, z_end, (y_first - y_end) / (z_end - z_first), 0.0)
            drop = if_less(z_next, z_end, (y_next - y_end) / (z_end - z_next), 0.0)
            level, other, second = (
                fused(fall, z_first, y_first),
                fused(drop, z_next, y_next),
                fused(fall, z_next, y_next),
            )
            high, low, top, bottom = larger(level, second), smaller(level, second), other, other
            for inner in range((start + 2) * LANES, end * LANES, LANES):
                at, value = load(z, inner), load(y, inner)
                one, two = fused(fall, at, value), fused(drop, at, value)
                high, low, top, bottom = larger(high, one), smaller(low, one), larger(top, two), smaller(bottom, two)
            place = (end * count + start) * LANES
            cost = (high - low) * 0.5 if centred else larger(high - level, level - low)
            store(costs, place, load(costs, place) + cost)
            cost = (top - bottom) * 0.5 if centred else larger(top - other, other - bottom)
            store(costs, place + LANES, load(costs, place + LANES) + cost)


@inlined
def _walk_back(scratch: Array, lane: int, errors: Array, chosen: Array) -> None:
    """Each piece starts at the first point from which it costs no more than the whole."""
    count, most = scratch.shape[1], len(errors)
    for k in range(most):
        errors[k], end = scratch[count + k, count - 1, lane], count - 1
        for q in range(most, 0, -1):
            if q <= k:
                start, goal = 0, scratch[count + q, end, lane]
                while start < end and max(scratch[end, start, lane], scratch[count + q - 1, start, lane]) > goal:
                    start += 1
                end = start
            chosen[k, q] = end
        chosen[k, 0] = 0
