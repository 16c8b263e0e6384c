"""The two kernels that Python calls to bound a network. Each works through a range of rows, on one thread."""

import math

from . import layout as at
from .ascent import WEIGHTS, ascend
from .lanes import copy, fill
from .layout import INTERVALS, PASSES, Array, Program, Work
from .passes import backward, by_chords
from .ranges import least, settle, start_from_last_pass
from .splits import pass_blame, place_splits, point, score_inputs, score_neurons, tighten


def bound_boxes(
    program: Program,
    work: Work,
    rows: tuple[int, int],
    boxes: Array,
    efforts: Array,
    settled: int,
    node: int,
    specs: Array,
    steps: int,
    bounds: Array,
    details: Array,
) -> None:
    """Bound ``specs`` [box or 1, spec, size] times a node, over ``boxes`` [box, 2, neurons or inputs].

    ``bounds`` [box, 1 or 2, spec] gets the lower bounds, and with two rows those of the negated specs. It gets
    infinity where no trace is left, and NaN where a range overflows. ``boxes`` gets the ranges, if it has room. So do
    ``details`` [box, 2 · spec, 2, neuron]: the ascent's offsets, and the input at which its bound was found.
    ``steps`` is an effort like the others.
    """
    width, spec, known = len(work.offset), work.vectors[len(work.vectors) - 1], boxes.shape[2]
    for box in range(rows[0], rows[1]):
        for i in range(width):
            work.lower[i], work.upper[i] = (boxes[box, 0, i], boxes[box, 1, i]) if i < known else (-math.inf, math.inf)
        fill(spec, 0, width, 0.0)
        some, lost = settle(program, work, settled, efforts, spec), False
        for i in range(width):
            lost |= math.isnan(work.lower[i])
            if i < known:
                boxes[box, 0, i], boxes[box, 1, i] = work.lower[i], work.upper[i]
        for s in range(specs.shape[1]):
            if not some:
                for side in range(bounds.shape[1]):
                    bounds[box, side, s] = math.nan if lost else math.inf
                continue
            own = specs[box % len(specs), s]
            lower, upper = backward(program, work, node, own, min(settled, node), node, at.CHORDS)
            low, high = lower, upper
            if steps > INTERVALS:
                low, high = by_chords(program, work, node, own, min(settled, node))
            for side in range(bounds.shape[1]):
                for j in range(len(own)):
                    spec[j] = -own[j] if side else own[j]
                bound = -min(upper, high) if side else max(lower, low)
                bounds[box, side, s] = (
                    bound if steps == INTERVALS else max(bound, least(program, work, node, spec, settled, steps))
                )
                if len(details):
                    found = details[box, side * specs.shape[1] + s]
                    copy(found, 0, work.offset, 0, width)
                    for i in range(program.nodes[0, at.SIZE]):
                        found[1, i] = point(work, i, int(work.chosen[i]))


def bound_subproblems(
    program: Program,
    work: Work,
    rows: tuple[int, int],
    problems: Array,
    efforts: Array,
    node: int,
    specs: Array,
    cutoffs: Array,
    steps: int,
    sensitivity: Array,
    bounds: Array,
    advice: Array,
    errors: Array,
) -> None:
    """Bound and narrow ``problems`` [row, 3, neuron]: both ends of every range, and the offsets to start from.

    ``advice`` [row, 4, neuron] gets the scores, the places to split, an input at which the relaxed optimum is reached,
    and the mean of such inputs. ``errors`` [row, node] gets the losses to interpolation. If ``work`` keeps the inputs'
    reach, only the inputs get scores. If the effort on the inputs is ``PASSES``, they are split in the middle.
    """
    width, spec, count = len(work.offset), work.vectors[len(work.vectors) - 1], len(program.nodes) - 1
    fill(spec, 0, width, 0.0)
    for row in range(rows[0], rows[1]):
        own, cutoff, objective = problems[row], cutoffs[row], specs[row]
        copy(work.lower, 0, own, 0, width)
        copy(work.upper, 0, own, width, width)
        if not settle(program, work, count, efforts, spec):
            bounds[row] = math.inf
            for i in range(width):
                bounds[row] = -math.inf if math.isnan(work.lower[i]) else bounds[row]
            continue
        best = backward(program, work, node, objective, node, node, at.CHORDS)[0]
        copy(work.offset, 0, own, 2 * width, width)
        bound = backward(program, work, node, objective, count, 1, at.OFFSETS)[0]
        for mode in at.CHORDS, at.TANGENTS:  # inherited offsets may suit the new ranges worse than none at all
            if max(best, bound) < cutoff:
                other = backward(program, work, node, objective, node, 1, mode)[0]
                if other > bound:
                    bound = other
                    fill(work.offset, 0, width, 0.0)
                    start_from_last_pass(program, work, node)
        bounds[row] = max(best, bound)
        if bounds[row] >= cutoff:
            continue
        bound, planes = ascend(program, work, node, objective, count, steps, cutoff)
        bounds[row] = max(bounds[row], bound)
        if bounds[row] >= cutoff:
            continue
        heaviest = 0
        for plane in range(planes):
            heaviest = plane if work.vectors[WEIGHTS, plane] > work.vectors[WEIGHTS, heaviest] else heaviest
        for i in range(program.nodes[0, at.SIZE]):
            advice[row, 2, i] = point(work, i, int(work.choices[heaviest, i]))
        score_neurons(program, work, planes, cutoff - bound, sensitivity, advice[row, 0], advice[row, 1], errors[row])
        copy(advice[row], 3 * width, advice[row], width, program.nodes[1, at.NEURON])
        if work.reach.shape[1]:
            score_inputs(program, work, advice[row, 0])
        else:
            pass_blame(program, work, advice[row, 0])
        if bound > -math.inf:
            tighten(program, work, count, cutoff - bound)
        place_splits(program, work, efforts[0] == PASSES, advice[row, 1])
        copy(own, 0, work.lower, 0, width)
        copy(own, width, work.upper, 0, width)
        copy(own, 2 * width, work.offset, 0, width)
