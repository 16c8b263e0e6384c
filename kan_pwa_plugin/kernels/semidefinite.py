"""The ascent of ``propagation.semidefinite.choosing`` for one spec, with the same names. It only chooses parameters, so
nothing here affects soundness.
"""

import math

from . import eigenpairs
from .eigenpairs import IMAGES, RATIOS, VECTORS, times_form
from .lanes import copy, dot, exp, fill, fused, kernel, larger, least_of, load, smaller, splat, store, sum_of
from .layout import LANES, Array, Lifted

# The rows of the memory after those of ``eigenpairs``.
_MOMENTUM, _POWER, _GRADIENT, _CURVATURES, _WEIGHTS, _PAID, _COEFFICIENTS, _SYMBOLS, _CROSSING = range(10, 19)
_MIDDLE, _LINES, _FORMED, _TAU, _CHANCES, _EMPHASIS = range(19, 25)
_WARM_UP = 4  # updates of the eigenvectors before the first step


def choose_parameters(
    lifted: Lifted, goal: Array, unit: Array, weights: Array, schedule: Array, point: Array, memory: Array
) -> None:
    """Move ``point`` by Adam. ``schedule`` [step, 5] has the temperature, the rate, the decay of the two moments, and
    the first curvature. ``memory`` [``ASCENT_ROWS``, any length] holds zeros.
    """
    momentum, power, gradient = memory[_MOMENTUM], memory[_POWER], memory[_GRADIENT]
    for step in range(len(schedule)):
        _choice(lifted, goal, unit, weights, schedule[step, 4], point, memory)
        if step == 0:
            eigenpairs.start(lifted, memory[_WEIGHTS], memory)
        for _ in range(1 if step else _WARM_UP):
            eigenpairs.update(lifted, memory[_CURVATURES], memory[_CROSSING], memory[_WEIGHTS], memory)
        _gradient(lifted, unit, point, schedule[step, 0], memory)
        for i in range(len(point)):
            own = gradient[i] if abs(gradient[i]) < 1e100 else 0.0
            momentum[i] = own + schedule[step, 2] * (momentum[i] - own)
            power[i] = own * own + schedule[step, 3] * (power[i] - own * own)
            point[i] += schedule[step, 1] * momentum[i] / math.sqrt(power[i] + 1e-60)


@kernel
def _choice(
    lifted: Lifted, goal: Array, unit: Array, weights: Array, first_curvature: float, point: Array, memory: Array
) -> None:
    hidden, unknowns, coefficients, middle = len(unit), len(weights), memory[_COEFFICIENTS], memory[_MIDDLE]
    copy(coefficients, 0, goal, 0, len(goal))
    for h in range(hidden):
        memory[_CURVATURES, h], middle[h] = unit[h] * (first_curvature + point[hidden + h]), lifted.centre[h]
        _add(coefficients, unit[h] * point[h], lifted.model[h])
    for u in range(unknowns):
        memory[_WEIGHTS, u] = weights[u] * math.exp(point[2 * hidden + u])
    for k in range(2 * hidden + unknowns, len(point)):
        point[k] = min(max(point[k], -1.0), 1.0)
        _add(middle, point[k], lifted.mixing[k - 2 * hidden - unknowns])
    for q in range(len(lifted.products)):
        memory[_CROSSING, q] = coefficients[lifted.products[q]]


@kernel
def _add(total: Array, factor: float, row: Array) -> None:
    for i in range(0, len(row), LANES):
        store(total, i, fused(load(row, i), factor, load(total, i)))


@kernel
def _form_of(lifted: Lifted, x: Array, memory: Array) -> None:
    """Put C times one vector in the row ``_FORMED``."""
    for h in range(len(lifted.centre)):
        store(memory[_LINES], h * LANES, splat(x[h]))
    times_form(lifted, memory[_CURVATURES], memory[_CROSSING], memory[_LINES], memory[_FORMED])
    for h in range(lifted.mixing.shape[1]):
        memory[_FORMED, h] = memory[_FORMED, h * LANES] if h < len(lifted.centre) else 0.0


@kernel
def _gradient(lifted: Lifted, unit: Array, point: Array, temperature: float, memory: Array) -> None:
    hidden, unknowns = len(unit), len(lifted.mixing)
    gradient, weights, paid, symbols = memory[_GRADIENT], memory[_WEIGHTS], memory[_PAID], memory[_SYMBOLS]
    emphasis, images, middle, tau = memory[_EMPHASIS], memory[IMAGES], memory[_MIDDLE], memory[_TAU]
    largest = max(memory[RATIOS, 0], 1e-20)
    for k in range(LANES):
        emphasis[k] = max(memory[RATIOS, k] / largest, 1e-2) ** (1 / temperature) + 1e-100
    crowd = sum_of(load(emphasis, 0))
    ratio = largest * (emphasis[0] / crowd) ** -temperature
    for u in range(unknowns):
        paid[u] = weights[u] * ratio
    for y in lifted.free:
        symbols[y] = math.tanh(memory[_COEFFICIENTS, y] * -len(lifted.free) / temperature)
    _form_of(lifted, middle, memory)
    for neuron in range(len(lifted.table)):
        _moments(lifted, neuron, unit, point, ratio, temperature, memory)
    total = 0.0
    for u in range(unknowns):
        total += paid[u]
    shares = load(emphasis, 0) * (total / crowd)
    for q in range(len(lifted.products)):
        left, right = lifted.left[q], lifted.right[q]
        swings = sum_of(load(images, left * LANES) * load(images, right * LANES) * shares) / ratio
        symbols[lifted.products[q]] = swings + tau[left] * middle[right] + (tau[right] - middle[right]) * middle[left]
    for h in range(hidden):
        gradient[h] = lifted.centre[h] + dot(lifted.model[h], 0, symbols, 0, lifted.model.shape[1]) - tau[h]
        gradient[hidden + h] -= sum_of(load(images, h * LANES) * load(images, h * LANES) * shares) / ratio
        tau[h] -= middle[h]
    for u in range(unknowns):
        vector = load(memory[VECTORS], u * LANES)
        gradient[2 * hidden + u] = weights[u] * sum_of(vector * vector * shares) - paid[u]
    _form_of(lifted, tau, memory)
    for k in range(len(point) - 2 * hidden - unknowns):
        gradient[2 * hidden + unknowns + k] -= dot(lifted.mixing[k], 0, memory[_FORMED], 0, lifted.mixing.shape[1])


@kernel
def _moments(
    lifted: Lifted, neuron: int, unit: Array, point: Array, ratio: float, temperature: float, memory: Array
) -> None:
    """One neuron's smoothed minimum, and all that the gradient takes from it."""
    table, columns, slots, chances = (
        lifted.table[neuron],
        lifted.columns[neuron],
        lifted.slots[neuron],
        memory[_CHANCES],
    )
    hidden, points, centres = len(unit), table.shape[1], 2 * len(unit) + len(lifted.mixing)
    h, squares, taus = neuron - len(lifted.table) + hidden, len(columns) + len(slots), len(table) - 3
    fill(chances, 0, points, 0.0)
    for r in range(len(columns)):
        _add(chances, memory[_COEFFICIENTS, columns[r]], table[r])
    for f in range(len(slots)):
        if slots[f] >= 0:
            price = memory[_WEIGHTS, slots[f]] * ratio
            _add(chances, 2 * price * point[centres + slots[f]], table[len(columns) + f])
            _add(chances, -price, table[squares + f])
    curvature = memory[_CURVATURES, max(h, 0)]
    if h >= 0:
        _add(chances, -unit[h] * point[h] - 2 * memory[_FORMED, h], table[taus])
        _add(chances, curvature, table[taus + 1])
        _add(chances, max(curvature, 0.0), table[taus + 2])
    least, total = load(chances, 0), splat(0.0)
    for p in range(0, points, LANES):
        least = smaller(least, load(chances, p))
    sharpness = (hidden if h >= 0 else len(lifted.table) - hidden) / temperature
    for p in range(0, points, LANES):
        store(chances, p, exp(larger((least_of(least) - load(chances, p)) * sharpness, -80.0)))
        total = total + load(chances, p)
    scale = 1 / sum_of(total)
    for r in range(len(columns)):
        memory[_SYMBOLS, columns[r]] = scale * dot(table[r], 0, chances, 0, points)
    for f in range(len(slots)):
        if slots[f] >= 0:
            price, centre = memory[_WEIGHTS, slots[f]] * ratio, point[centres + slots[f]]
            first = scale * dot(table[len(columns) + f], 0, chances, 0, points)
            second = scale * dot(table[squares + f], 0, chances, 0, points)
            memory[_PAID, slots[f]] = price * (second + centre * (centre - 2 * first))
            memory[_GRADIENT, centres + slots[f]] = price * (first - centre)
    if h >= 0:
        tau = memory[_TAU, h] = scale * dot(table[taus], 0, chances, 0, points)
        square = dot(table[taus + 1], 0, chances, 0, points) + dot(table[taus + 2], 0, chances, 0, points) * (
            curvature > 0
        )
        memory[_GRADIENT, hidden + h] = scale * square + memory[_MIDDLE, h] * (memory[_MIDDLE, h] - 2 * tau)
