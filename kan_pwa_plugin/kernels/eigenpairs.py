"""``numerics.eigenvalues.TopEigenpairs`` for one spec. The eight directions are the eight lanes of a vector."""

import math
from typing import Any

from .lanes import fill, fused, inlined, kernel, load, splat, store
from .layout import LANES, Array, Lifted

#: The rows of the memory that is kept between updates. The first six are [unknown or hidden, direction].
VECTORS, IMAGES, _FURTHER, _MORE, _FORMED, _FORMED_MORE, RATIOS, _REDUCED, _GRAM, _MIXES = range(10)
_SPAN, _SWEEPS, _JITTER = 2 * LANES, 3, 1e-5


@kernel
def times_form(lifted: Lifted, curvatures: Array, crossing: Array, x: Array, result: Array) -> None:
    """C times ``x`` [hidden, direction], as in ``semidefinite.inequality``."""
    for h in range(len(lifted.centre)):
        store(result, h * LANES, load(x, h * LANES) * curvatures[h])
    for q in range(len(lifted.left)):
        left, right = lifted.left[q] * LANES, lifted.right[q] * LANES
        store(result, left, fused(load(x, right), crossing[q] / -2, load(result, left)))
        store(result, right, fused(load(x, left), crossing[q] / -2, load(result, right)))


@kernel
def update(lifted: Lifted, curvatures: Array, crossing: Array, weights: Array, memory: Array) -> None:
    """One step of the power method, and then the best eight directions in the span of the old and the new ones."""
    hidden, mixing = len(lifted.centre), lifted.mixing
    vectors, images, further, more = memory[VECTORS], memory[IMAGES], memory[_FURTHER], memory[_MORE]
    formed, gram, reduced, mixes = memory[_FORMED], memory[_GRAM], memory[_REDUCED], memory[_MIXES]
    times_form(lifted, curvatures, crossing, images, formed)
    fill(more, 0, hidden * LANES, 0.0)
    fill(gram, 0, _SPAN * _SPAN, 0.0)
    fill(reduced, 0, _SPAN * _SPAN, 0.0)
    for u in range(len(mixing)):
        total = splat(0.0)
        for h in range(hidden):
            total = fused(load(formed, h * LANES), mixing[u, h], total)
        store(further, u * LANES, total := total * (1 / weights[u]))
        _add_image(mixing[u], hidden, total, more)
        _add_outer(vectors, u, load(vectors, u * LANES) * weights[u], gram, 0)
    times_form(lifted, curvatures, crossing, more, memory[_FORMED_MORE])
    for h in range(hidden):  # only the lower blocks are filled
        old, new = load(formed, h * LANES), load(memory[_FORMED_MORE], h * LANES)
        _add_outer(formed, h, load(images, h * LANES), gram, LANES * _SPAN)
        _add_outer(more, h, old, gram, LANES * _SPAN + LANES)
        _add_outer(images, h, old, reduced, 0)
        _add_outer(more, h, old, reduced, LANES * _SPAN)
        _add_outer(more, h, new, reduced, LANES * _SPAN + LANES)
    _orthonormal_mixes(gram, mixes)
    _congruence(reduced, mixes, gram)
    _diagonalise(reduced, mixes)
    for k in range(LANES):  # the rows with the largest ratios become the columns of ``gram``
        best = 0
        for i in range(_SPAN):
            best = i if reduced[i * _SPAN + i] > reduced[best * _SPAN + best] else best
        memory[RATIOS, k], reduced[best * _SPAN + best] = reduced[best * _SPAN + best], -math.inf
        for i in range(_SPAN):
            gram[i * LANES + k] = mixes[best * _SPAN + i]
    fill(images, 0, hidden * LANES, 0.0)
    for u in range(len(mixing)):
        old, new = splat(0.0), splat(0.0)
        for k in range(LANES):
            old = fused(load(gram, k * LANES), vectors[u * LANES + k], old)
            new = fused(load(gram, (LANES + k) * LANES), further[u * LANES + k], new)
        store(vectors, u * LANES, old + new)
        _add_image(mixing[u], hidden, old + new, images)


@inlined
def _add_image(column: Array, hidden: int, entry: Any, images: Array) -> None:
    for h in range(hidden):
        store(images, h * LANES, fused(entry, column[h], load(images, h * LANES)))


@inlined
def _add_outer(left: Array, row: int, right: Any, matrix: Array, corner: int) -> None:
    """Add the outer product of a row of ``left`` with ``right`` to a block of a matrix [span, span]."""
    for k in range(LANES):
        store(matrix, corner + k * _SPAN, fused(right, left[row * LANES + k], load(matrix, corner + k * _SPAN)))


@inlined
def _add_row(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    for start in range(0, _SPAN, LANES):
        at = row * _SPAN + start
        store(target, at, fused(load(source, other * _SPAN + start), factor, load(target, at)))


@kernel
def _orthonormal_mixes(gram: Array, mixes: Array) -> None:
    """The inverse of the Cholesky factor, which replaces ``gram``. A direction that adds nothing new gets zeros."""
    fill(mixes, 0, _SPAN * _SPAN, 0.0)
    for i in range(_SPAN):
        mixes[i * _SPAN + i], rest = 1.0, gram[i * _SPAN + i] * (1 + _JITTER)
        for j in range(i):
            entry = gram[i * _SPAN + j]
            for k in range(j):
                entry -= gram[i * _SPAN + k] * gram[j * _SPAN + k]
            gram[i * _SPAN + j] = entry = entry * gram[j * _SPAN + j]
            rest -= entry * entry
            _add_row(mixes, i, -entry, mixes, j)
        gram[i * _SPAN + i] = inverse = 1 / math.sqrt(rest) if 1e-200 < rest < 1e200 else 0.0
        for j in range(_SPAN):
            mixes[i * _SPAN + j] *= inverse


@kernel
def _congruence(matrix: Array, mixes: Array, spare: Array) -> None:
    """Replace the symmetric ``matrix``, of which the lower half is given, by mixes · matrix · mixesᵀ."""
    for i in range(_SPAN):
        for j in range(i):
            matrix[j * _SPAN + i] = matrix[i * _SPAN + j]
    for _ in range(2):
        fill(spare, 0, _SPAN * _SPAN, 0.0)
        for i in range(_SPAN):
            for j in range(i + 1):
                _add_row(spare, i, mixes[i * _SPAN + j], matrix, j)
        for i in range(_SPAN):
            for j in range(_SPAN):
                matrix[j * _SPAN + i] = spare[i * _SPAN + j]


@kernel
def _diagonalise(matrix: Array, mixes: Array) -> None:
    """Jacobi's rotations, applied to the rows of ``mixes`` too. The next update makes up for the few sweeps."""
    least = 0.0
    for i in range(_SPAN):
        least = max(least, 1e-4 * abs(matrix[i * _SPAN + i]))
    for _ in range(_SWEEPS):
        for p in range(_SPAN):
            for q in range(p):
                off, first, second = matrix[p * _SPAN + q], matrix[p * _SPAN + p], matrix[q * _SPAN + q]
                if not abs(off) > least:
                    continue
                half = (second - first) / 2
                tangent = off / (half + math.copysign(math.sqrt(half * half + off * off), half))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                _rotate(matrix, p, q, cosine, tangent * cosine)
                _rotate(mixes, p, q, cosine, tangent * cosine)
                matrix[p * _SPAN + p], matrix[q * _SPAN + q] = first - tangent * off, second + tangent * off
                matrix[p * _SPAN + q] = matrix[q * _SPAN + p] = 0.0
                for i in range(_SPAN):
                    matrix[i * _SPAN + p], matrix[i * _SPAN + q] = matrix[p * _SPAN + i], matrix[q * _SPAN + i]


@inlined
def _rotate(matrix: Array, p: int, q: int, cosine: float, sine: float) -> None:
    for start in range(0, _SPAN, LANES):
        one, other = load(matrix, p * _SPAN + start), load(matrix, q * _SPAN + start)
        store(matrix, p * _SPAN + start, fused(one, cosine, other * -sine))
        store(matrix, q * _SPAN + start, fused(one, sine, other * cosine))


@kernel
def start(lifted: Lifted, weights: Array, memory: Array) -> None:
    """Begin with scattered directions, the same on every run."""
    fill(memory[IMAGES], 0, len(lifted.centre) * LANES, 0.0)
    for u in range(len(lifted.mixing)):
        for k in range(LANES):
            memory[VECTORS, u * LANES + k] = ((u + 1) * (u + 1 + k) * (k + 1) * 0.618034 % 1 - 0.5) / math.sqrt(
                weights[u]
            )
        _add_image(lifted.mixing[u], len(lifted.centre), load(memory[VECTORS], u * LANES), memory[IMAGES])
