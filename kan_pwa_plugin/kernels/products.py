"""The rules of ``nodes.product.Product`` and ``nodes.normalisation.Normalised``, with the same allowances."""

import math

from . import layout as at
from .lanes import inlined, kernel
from .layout import Array, Program, Work

_ROUNDING = 2.0**-46  # as in numerics.rounding
_UNDERFLOW = 1e-140
_LOOSE = 16  # a product is loose if its planes miss it by its range over this


@inlined
def factors_of(nodes: Array, own: Array, j: int) -> tuple[int, int]:
    """Where entry ``j`` of a product reads each of its two sources."""
    return j, j if nodes[own[at.RIGHT], at.SIZE] > 1 else 0


@inlined
def _middle_and_radius(work: Work, i: int) -> tuple[float, float]:
    middle = work.lower[i] / 2 + work.upper[i] / 2
    return middle, max(work.upper[i] - middle, middle - work.lower[i]) * (1 + _ROUNDING)


@kernel
def pull_product(program: Program, work: Work, node: int) -> tuple[float, float]:
    """Pass a product's multipliers on to its factors. Return the constant that is left, and the remainder's radius."""
    own = program.nodes[node]
    left, right, level, spread = program.nodes[own[at.LEFT]], program.nodes[own[at.RIGHT]], 0.0, 0.0
    for j in range(own[at.SIZE]):
        mu = work.multiplier[own[at.NEURON] + j]
        if mu != 0:
            x, y = factors_of(program.nodes, own, j)
            a, r = _middle_and_radius(work, left[at.NEURON] + x)
            b, q = _middle_and_radius(work, right[at.NEURON] + y)
            work.coefficient[left[at.FEATURE] + x] += mu * b
            work.coefficient[right[at.FEATURE] + y] += mu * a
            level, spread = level - mu * (a * b), spread + abs(mu) * (r * q)
    return level, spread


@kernel
def narrow_product(program: Program, work: Work, node: int) -> None:
    """Narrow a product's ranges to what the ranges of its factors allow, and note whether it is loose."""
    own = program.nodes[node]
    left, right, count = program.nodes[own[at.LEFT], at.NEURON], program.nodes[own[at.RIGHT], at.NEURON], own[at.SIZE]
    least = most = 0.0
    for i in range(left, left + count):
        least += max(work.lower[i], -work.upper[i], 0.0) ** 2
        most += max(-work.lower[i], work.upper[i]) ** 2
    least, most = least * (1 - _ROUNDING * count), most * (1 + _ROUNDING * count)
    work.loose[node] = 0.0
    for j in range(count):
        x, y = factors_of(program.nodes, own, j)
        x0, x1, y0, y1 = work.lower[left + x], work.upper[left + x], work.lower[right + y], work.upper[right + y]
        lower, upper = min(x0 * y0, x0 * y1, x1 * y0, x1 * y1), max(x0 * y0, x0 * y1, x1 * y0, x1 * y1)
        if own[at.NORM] >= 0:
            rests = least - max(x0, -x1, 0.0) ** 2, most - max(-x0, x1) ** 2
            epsilon, centred = program.data[own[at.NORM]], program.data[own[at.NORM] + 1]
            lower = max(lower, -_largest(-x0, rests, count, epsilon, centred))
            upper = min(upper, _largest(x1, rests, count, epsilon, centred))
        i, slack = own[at.NEURON] + j, _ROUNDING * (1 + count)
        work.lower[i] = max(work.lower[i], lower - slack * abs(lower) - _UNDERFLOW)
        work.upper[i] = min(work.upper[i], upper + slack * abs(upper) + _UNDERFLOW)
        if _LOOSE * (x1 - x0) * (y1 - y0) / 4 > upper - lower:
            work.loose[node] = 1.0


@inlined
def _largest(top: float, rests: tuple[float, float], count: int, epsilon: float, centred: float) -> float:
    """The most that an entry of at most ``top`` is normalised to, if the other squares add up to between ``rests``."""
    rest = max(rests[0], top * top * centred / max(count - 1, 1)) if top > 0 else rests[1]
    norm = math.sqrt((top * top + rest) / count + epsilon)
    return top / norm if norm < math.inf else math.sqrt(count)
