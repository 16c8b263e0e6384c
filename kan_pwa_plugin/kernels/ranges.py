"""Settle the nodes' ranges in order, as ``propagation.methods.relax`` does, and bound an objective on them."""

import math

from . import layout as at
from .ascent import ascend
from .lanes import fill, inlined, kernel
from .layout import INTERVALS, KEEP, Array, Program, Work
from .passes import backward, by_chords, measure
from .products import narrow_product
from .tables import kinks_inside, tabulate


@kernel
def settle(program: Program, work: Work, count: int, efforts: Array, spec: Array) -> bool:
    """Narrow the ranges in ``work`` of the first ``count`` nodes, and tabulate them. False if they leave no trace.

    ``efforts`` has an entry for each node, and ``spec`` is spare memory that holds zeros.
    """
    nodes, kinked = program.nodes, False
    for k in range(min(count + 1, len(nodes) - 1)):
        own = nodes[k]
        if k:
            measure(program, work, k)
        if k == count:
            break
        if own[at.PRODUCT]:
            narrow_product(program, work, k)
        for j in range(own[at.SIZE] if k and efforts[k] > KEEP else 0):
            i = own[at.NEURON] + j
            if not _bends(program, own, j, work.lower[i], work.upper[i]):  # a ReLU that was stable already
                work.interval_width[i] = work.reached[0] = 0
                _note_reach(work, i)
                continue
            spec[j], inherited = 1.0, kinked and work.lower[i] > -math.inf
            lower, upper = work.lower[i], work.upper[i]
            if not own[at.PRODUCT]:
                lower, upper = backward(program, work, k, spec, k, k, at.CHORDS)
            work.interval_width[i] = upper - lower
            lower, upper = max(lower, work.lower[i], program.lowest[i]), min(upper, work.upper[i], program.highest[i])
            if own[at.TIGHTEN] and efforts[k] > INTERVALS and _bends(program, own, j, lower, upper):
                if not inherited:  # on a subproblem, chords add too little to tangents to be worth a pass
                    low, high = by_chords(program, work, k, spec, k)
                    lower, upper = max(lower, low), min(upper, high)
                for sign in (1.0, -1.0):
                    if (kinked or efforts[k] > 0) and _bends(program, own, j, lower, upper):
                        spec[j] = sign
                        low = _improved(program, work, k, spec, k, efforts[k], kinked)
                        lower, upper = (max(lower, low), upper) if sign > 0 else (lower, min(upper, -low))
            _note_reach(work, i)
            spec[j] = 0.0
            if lower > upper:
                return False
            work.lower[i], work.upper[i] = lower, upper
        for i in range(own[at.NEURON], own[at.NEURON] + own[at.SIZE]):
            if not (work.lower[i] > -1e150 and work.upper[i] < 1e150):
                work.lower[i] = math.nan  # for the caller to see, and to leave this box to the reference
                return False
        tabulate(program, work, k)
        kinked |= k > 0 and own[at.KINKS] > 0 and not own[at.CURVED]
    return True


@inlined
def _bends(program: Program, own: Array, j: int, lower: float, upper: float) -> bool:
    """Whether a neuron's curves are not linear on a range, so that narrowing it gains anything."""
    return bool(own[at.CURVED] or not own[at.KINKS] or kinks_inside(program, own, j, lower, upper))


@inlined
def _note_reach(work: Work, i: int) -> None:
    for x in range(work.reach.shape[1]):
        work.reach[i, x] = work.height[x] * work.reached[0]


@kernel
def _improved(program: Program, work: Work, node: int, spec: Array, settled: int, steps: int, kinked: bool) -> float:
    """A lower bound by other slopes than the chords'."""
    bound = -math.inf
    fill(work.offset, 0, len(work.offset), 0.0)
    if kinked:
        bound = backward(program, work, node, spec, settled, 1, at.TANGENTS)[0]
        if steps > 0:
            start_from_last_pass(program, work, settled)
    return max(bound, ascend(program, work, node, spec, settled, steps, math.inf)[0]) if steps > 0 else bound


@kernel
def start_from_last_pass(program: Program, work: Work, settled: int) -> None:
    """Set the offsets that give the multipliers of the last pass, at the nodes that it reached."""
    for k in range(1, settled):
        own = program.nodes[k]
        for j in range(own[at.SIZE] * work.reached[k] * own[at.SITE]):
            offset = work.multiplier[own[at.NEURON] + j]
            for f in range(own[at.FEATURE] + j, own[at.FEATURE] + own[at.ROWS] * own[at.STRIDE], own[at.STRIDE]):
                offset -= work.coefficient[f] * work.chord[f]
            work.offset[own[at.NEURON] + j] = offset


@kernel
def least(program: Program, work: Work, node: int, spec: Array, settled: int, steps: int) -> float:
    """A lower bound by tangents, if some curve has kinks, and by ``steps`` of ascent."""
    kinked = False
    for k in range(1, settled):
        kinked |= program.nodes[k, at.KINKS] > 0 and not program.nodes[k, at.CURVED]
    return _improved(program, work, node, spec, settled, steps, kinked)
