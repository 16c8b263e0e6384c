"""Tabulate the features of a node on its ranges.

This is ``propagation.tables`` with one change: each feature has one interpolation error, the largest of all its cells.
A node with smooth curves keeps each neuron's points together, in whole vectors. A node whose curves are all piecewise
linear has equally many points for every neuron, and keeps the neurons together.
"""

import math

from . import layout as at
from .lanes import counting, exp, fill, fused, inlined, kernel, larger, least_of, load, most_of, smaller, splat, store
from .layout import LANES, Array, Program, Work

_GAUSSIAN_TAIL = 60.0  # as in bases.gaussian, and so is the error that covers it
_BEYOND_GAUSSIAN = 4.8e-6  # e^(−3.5²), the most that a Gaussian reaches outside its support
_BEYOND_LOGISTIC = 5e-8  # 20·e^(−20), the most that a logistic function is from its asymptote outside its support
_GRADED_CELLS = 60  # with which the error is about 1/2400 of the least value
_SAFETY = 1 + 2.0**-30


@kernel
def tabulate(program: Program, work: Work, node: int) -> None:
    """The nodes before it must have their tables."""
    own, grids, table = program.nodes[node], work.grids, work.table
    free = work.table_end[node - 1] if node else 0
    stride, rows = own[at.STRIDE], own[at.ROWS]
    count = 2
    if not own[at.CURVED]:
        for i in range(own[at.SIZE]):
            count = max(
                count, 2 + kinks_inside(program, own, i, work.lower[own[at.NEURON] + i], work.upper[own[at.NEURON] + i])
            )
        fill(table, free, free + count * rows * stride, 0.0)
    for i in range(own[at.SIZE]):
        grid = grids[own[at.NEURON] + i]
        if own[at.CURVED]:
            if own[at.CURVED] == at.GRADED:
                count, step, tails = _graded_points(work, node, own[at.NEURON] + i, free), 0.0, False
            else:
                count, step, tails = _curved_points(program, work, node, i, free)
            grid[at.TABLE], grid[at.DOWN], grid[at.ALONG], grid[at.POINTS] = free, count, 1, count
            free += count * rows
        else:
            step, tails = 0.0, False
            grid[at.TABLE], grid[at.DOWN], grid[at.ALONG], grid[at.POINTS] = free + i, stride, rows * stride, count
            lower, upper = work.lower[own[at.NEURON] + i], work.upper[own[at.NEURON] + i]
            table[free + i], p = lower, 1
            for kink in program.data[own[at.KINK] + i * own[at.KINKS] : own[at.KINK] + (i + 1) * own[at.KINKS]]:
                if lower < kink < upper:
                    table[free + i + p * rows * stride], p = kink, p + 1
            for rest in range(p, count):
                table[free + i + rest * rows * stride] = upper
        for block in range(own[at.BLOCK], program.nodes[node + 1, at.BLOCK]):
            basis = program.blocks[block]
            first, data = own[at.FEATURE] + basis[at.ROW] * stride + i, basis[at.DATA] + i * basis[at.STEP]
            if basis[at.KIND] == at.GAUSSIAN:
                _gaussians(table, grid, basis, program.data, data, work.error[first:], stride, step, tails)
            elif basis[at.KIND] == at.PIECES:
                _pieces(table, grid, basis, program.data, data, work.error[first:], stride, step, work.gram[0])
            elif basis[at.KIND] == at.SQUARE:
                for p in range(grid[at.TABLE], grid[at.TABLE] + count, LANES):
                    store(table, p + basis[at.ROW] * count, load(table, p) * load(table, p))
                work.error[first] = step * step / 4 * _SAFETY
            elif basis[at.KIND] == at.INVERSE_ROOT:
                work.error[first] = _inverse_root(table, grid, basis)
            else:
                work.error[first] = _logistic(
                    table, grid, basis, program.data[data], program.data[data + 1], step, tails
                )
        _summarise(work, grid, own[at.FEATURE] + i, stride, rows, own[at.CURVED])
    work.table_end[node] = free if own[at.CURVED] else free + count * rows * stride


@inlined
def kinks_inside(program: Program, own: Array, i: int, lower: float, upper: float) -> int:
    count = 0
    for k in range(own[at.KINK] + i * own[at.KINKS], own[at.KINK] + (i + 1) * own[at.KINKS]):
        count += lower < program.data[k] < upper
    return count


@inlined
def _curved_points(program: Program, work: Work, node: int, i: int, start: int) -> tuple[int, float, bool]:
    """Write a neuron's points. Return their number, the longest cell where the curves bend, and whether there are
    others.
    """
    own, table = program.nodes[node], work.table
    lower, upper = work.lower[own[at.NEURON] + i], work.upper[own[at.NEURON] + i]
    first = min(max(program.support_start[own[at.NEURON] + i], lower), upper)
    last = min(max(program.support_end[own[at.NEURON] + i], lower), upper)
    kinks, inside = own[at.KINK] + i * own[at.KINKS], kinks_inside(program, own, i, lower, upper)
    before, after, lengths = int(lower < first), int(last < upper), (last - first) / program.scale[node]
    wanted = max(work.density[node] * (lengths + 2 * math.sqrt(lengths)), work.fewest[node])
    cells = int(wanted) if wanted < at.MOST_POINTS else at.MOST_POINTS
    count = (cells + before + after + inside + LANES) // LANES * LANES
    even = count - inside
    step = (last - first) / (even - 1 - before - after)
    for p in range(0, count, LANES):
        store(table, start + p, smaller(larger(fused(counting(p - before), step, first), first), last))
    table[start], table[start + even - 1 - after], table[start + even - 1] = lower, last, upper
    for k in range(own[at.KINKS] if inside else 0):
        kink, p = program.data[kinks + k], even
        if lower < kink < upper:
            while table[start + p - 1] > kink:
                table[start + p] = table[start + p - 1]
                p -= 1
            table[start + p] = kink
            even += 1
    return count, step * _SAFETY + 2.0**-49 * max(abs(first), abs(last)), before + after > 0


@inlined
def _graded_points(work: Work, node: int, i: int, start: int) -> int:
    """Write points that are evenly spaced in z^(−1/4), which gives 1/√z equal errors. Return their number."""
    lower, upper, table = work.lower[i], work.upper[i], work.table
    first, last = 1 / math.sqrt(math.sqrt(lower)), 1 / math.sqrt(math.sqrt(upper))
    wanted = max(_GRADED_CELLS * (first / last - 1), work.fewest[node])
    count = ((int(wanted) if wanted < at.MOST_POINTS else at.MOST_POINTS) + LANES) // LANES * LANES
    table[start] = lower
    for p in range(1, count - 1):
        z = 1 / (first + (last - first) * p / (count - 1)) ** 4
        table[start + p] = min(z, upper) if z > table[start + p - 1] else table[start + p - 1]
    table[start + count - 1] = upper
    return count


@inlined
def _inverse_root(table: Array, grid: Array, basis: Array) -> float:
    """Return the error, which is that of ``bases.elementary.InverseSquareRoot``."""
    points, count, error = grid[at.TABLE], grid[at.POINTS], 0.0
    for p in range(points, points + count):
        table[p + basis[at.ROW] * count] = value = 1 / math.sqrt(table[p])
        if p + 1 < points + count:
            error = max(error, value * min(3 / 32 * ((table[p + 1] - table[p]) / table[p]) ** 2, 1.0))
    return error * _SAFETY if table[points] > 0 else math.inf


@inlined
def _gaussians(
    table: Array,
    grid: Array,
    basis: Array,
    data: Array,
    start: int,
    error: Array,
    stride: int,
    step: float,
    tails: bool,
) -> None:
    """``data`` has each function's centre and the reciprocal of its width. The bounds are those of
    ``bases.gaussian``.
    """
    points, count = grid[at.TABLE], grid[at.POINTS]
    for b in range(basis[at.COUNT]):
        centre, sharpness, row = data[start + 2 * b], data[start + 2 * b + 1], points + (basis[at.ROW] + b) * count
        for p in range(0, count, LANES):
            t = (load(table, points + p) - centre) * sharpness
            store(table, row + p, exp(0.0 - smaller(t * t, _GAUSSIAN_TAIL)))
        nearest = max(table[points] - centre, centre - table[points + count - 1], 0.0) * sharpness
        peak = max(table[row], table[row + count - 1]) if nearest > 0 else 1.0
        curvature = min(2.0, (4 * min(nearest * nearest, _GAUSSIAN_TAIL) + 2) * peak)
        bend = min(curvature * (step * sharpness) ** 2 / 8, peak)
        error[b * stride] = max(bend, min(peak, _BEYOND_GAUSSIAN) * tails) * _SAFETY + 1e-26 + 2.0**-44 * peak


@inlined
def _logistic(table: Array, grid: Array, basis: Array, scale: float, shift: float, step: float, tails: bool) -> float:
    """t·σ(t), σ(t) or tanh t = 2σ(2t) − 1, of t = scale · z + shift. Return the error.

    Their first derivatives are at most 1.1, and their second at most 0.5, 0.1 and 0.77.
    """
    points, count, kind = grid[at.TABLE], grid[at.POINTS], basis[at.KIND]
    for p in range(0, count, LANES):
        t = fused(load(table, points + p), scale, shift)
        value = 1.0 / (exp(smaller(larger(t * (-2.0 if kind == at.TANH else -1.0), -100.0), 100.0)) + 1.0)
        if kind == at.SILU:
            value = value * larger(t, -100.0)
        elif kind == at.TANH:
            value = fused(value, 2.0, -1.0)
        store(table, points + basis[at.ROW] * count + p, value)
    curvature = 0.5 if kind == at.SILU else 0.1 if kind == at.SIGMOID else 0.77
    size = abs(scale) * max(-table[points], table[points + count - 1]) + abs(shift)
    rounding = (0.0 if scale == 1 and shift == 0 else 2.0**-50 * size) + (2.0**-48 if kind == at.TANH else 1e-40)
    return curvature * (scale * step) ** 2 / 8 * _SAFETY + _BEYOND_LOGISTIC * tails + rounding


@inlined
def _pieces(
    table: Array,
    grid: Array,
    basis: Array,
    data: Array,
    breaks: int,
    error: Array,
    stride: int,
    step: float,
    spare: Array,
) -> None:
    """``data`` has the fields of a ``PieceTable`` in order. The bounds are those of ``bases.piecewise``.

    Eight functions are taken at a time. A vector may run on into the next field, and those lanes are dropped.
    """
    size, count, powers = basis[at.COUNT], basis[at.BREAKS], basis[at.DEGREE] + 1
    start, down, along, points = grid[at.TABLE], grid[at.DOWN], grid[at.ALONG], grid[at.POINTS]
    lower, upper = table[start], table[start + (points - 1) * along]
    first, high = 0, count
    while first < high:
        first, high = (
            ((first + high) // 2 + 1, high)
            if data[breaks + (first + high) // 2] <= lower
            else (first, (first + high) // 2)
        )
    for b in range(0, size, LANES):
        coefficients, lanes = breaks + count + b, min(LANES, size - b)
        curvatures = coefficients + (count + 1) * powers * size
        corners = curvatures + (count + 1) * size
        piece, previous, turn, curvature = first, lower, splat(0.0), splat(0.0)
        for here in range(start, start + points * along, along):
            z, before = table[here], piece
            while piece < count and data[breaks + piece] < z:
                piece += 1
            turn = larger(
                turn, (load(data, corners + piece * size) - load(data, corners + before * size)) * (z - previous)
            )
            while piece < count and data[breaks + piece] <= z:
                piece += 1
            previous, distance, value = z, z - data[breaks + max(piece - 1, 0)], splat(0.0)
            for power in range(piece * powers + powers - 1, piece * powers - 1, -1):
                value = fused(value, distance, load(data, coefficients + power * size))
            store(spare, 0, value)
            for lane in range(lanes):
                table[here + (basis[at.ROW] + b + lane) * down] = spare[lane]
        for k in range(first, piece + 1 if powers > 2 else 0):
            curvature = larger(curvature, load(data, curvatures + k * size))
        beyond, floors = max(data[breaks] - lower, upper - data[breaks + count - 1], 0.0), corners + (count + 1) * size
        floor = fused(load(data, floors + size), beyond, load(data, floors))
        store(spare, 0, (fused(curvature, step * step, turn) + floor) * _SAFETY)
        for lane in range(lanes):
            error[(b + lane) * stride] = spare[lane]


@inlined
def _summarise(work: Work, grid: Array, feature: int, stride: int, rows: int, curved: bool) -> None:
    """A neuron's peaks, variations and slopes."""
    table, start, along, last = work.table, grid[at.TABLE], grid[at.ALONG], grid[at.POINTS] - 1
    width = table[start + last * along] - table[start]
    middle, cell, inverse = table[start] + width / 2, 0, 1 / width if width > 0 else 0.0
    while not curved and cell < last - 1 and table[start + (cell + 1) * along] < middle:
        cell += 1
    run = table[start + (cell + 1) * along] - table[start + cell * along]
    for r in range(rows):
        row, f = start + r * grid[at.DOWN], feature + r * stride
        least = most = table[row]
        chord = tangent = (table[row + last * along] - table[row]) * inverse if r else 1.0
        if curved:
            low, high = splat(least), splat(most)
            for p in range(0, last, LANES):
                low, high = smaller(low, load(table, row + p)), larger(high, load(table, row + p))
            least, most = least_of(low), most_of(high)
        else:
            for p in range(1, last + 1):
                least, most = min(least, table[row + p * along]), max(most, table[row + p * along])
            left = table[row + cell * along]
            tangent = (table[row + (cell + 1) * along] - left) / run if r and run > 0 else chord
            work.sag[f] = table[row] + chord * width / 2 - left - tangent * (middle - table[start + cell * along])
        work.chord[f], work.tangent[f] = chord, tangent
        work.peak[f], work.variation[f] = max(most, -least) + work.error[f], most - least
