"""The multi-choice knapsack: give each unit a number of pieces, within a budget, at the least total cost.

Put a price θ on a piece. Then Σ_u min_p (cost[u, p] + θp) − θ · budget is a lower bound, and the best θ is found by
bisection. Units take their cheapest choice at that price, and the leftover budget is spent greedily. The distance
from this solution to the bound rules out every choice whose reduced cost is larger, and the exact dynamic programme
runs on the few units that still have a choice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_EXACT_CELLS = 2 * 10**8  # units × budget of the largest exact programme; a byte each


class Allocation(NamedTuple):
    #: [unit] pieces.
    pieces: NDArray[np.int64]
    cost: float
    #: How far the cost may be above the optimum; 0 when it is proved optimal.
    gap: float
    name: str = "knapsack"


def uniform(costs: NDArray[np.float64], budget: int) -> Allocation:
    """The paper's *Vanilla*: the same count for every unit. ``costs[u, p − 1]`` is unit u's cost with p pieces."""
    pieces = np.full(len(costs), min(budget // len(costs), costs.shape[1]))
    return _settled(costs, pieces - 1, 0.0)._replace(name="uniform")


def knapsack(costs: NDArray[np.float64], budget: int, exact_cells: int = _EXACT_CELLS) -> Allocation:
    """The paper's *Optimized*. The budget must allow one piece a unit."""
    spare, extra = budget - len(costs), np.arange(costs.shape[1])
    if costs.argmin(1).sum() <= spare:
        return _settled(costs, costs.argmin(1), 0.0)
    price = _price(costs, spare)
    priced = costs + price * extra
    floor = priced.min(1).sum() - price * spare
    greedy = _spend(costs, priced.argmin(1), spare)
    choice = min(greedy, uniform(costs, budget).pieces - 1, key=lambda option: _total(costs, option))
    gap = max(0.0, _total(costs, choice) - floor)

    allowed = priced - priced.min(1, keepdims=True) <= gap + 1e-12 * abs(floor)
    allowed[np.arange(len(costs)), choice] = True
    least = allowed.argmax(1)
    doubtful = np.flatnonzero(allowed.sum(1) > 1)
    room = int(spare - least.sum())
    if len(doubtful) * (room + 1) > exact_cells:
        return _settled(costs, choice, gap)
    least[doubtful] += _exact(np.where(allowed, costs, np.inf)[doubtful], least[doubtful], room)
    return _settled(costs, least, 0.0)


def _price(costs: NDArray[np.float64], spare: int) -> float:
    """About the least price at which the units' own choices fit."""
    extra = np.arange(costs.shape[1])
    high = float(np.ptp(costs, axis=1).max()) * 2
    low = high * 1e-30
    for _ in range(44):
        middle = low * (high / low) ** 0.5
        low, high = (low, middle) if (costs + middle * extra).argmin(1).sum() <= spare else (middle, high)
    return high


def _spend(costs: NDArray[np.float64], choice: NDArray[np.int64], spare: int) -> NDArray[np.int64]:
    """Take each unit's best upgrade, in order of saving per piece, while it fits."""
    units = np.arange(len(costs))
    step = np.arange(costs.shape[1]) - choice[:, None]
    left = spare - choice.sum()
    rate = np.where((step > 0) & (step <= left), (costs[units, choice][:, None] - costs) / np.maximum(step, 1), 0.0)
    order = np.argsort(-rate.max(1), kind="stable")
    steps = np.where(rate.max(1) > 0, step[units, rate.argmax(1)], 0)[order]
    choice = choice.copy()
    choice[order] += np.where(np.cumsum(steps) <= left, steps, 0)
    return choice


def _exact(costs: NDArray[np.float64], least: NDArray[np.int64], room: int) -> NDArray[np.int64]:
    """The paper's value function: how many pieces beyond ``least`` each unit takes, ``room`` in all."""
    value = np.zeros(room + 1)
    taken = np.zeros((len(costs), room + 1), np.uint8)
    for unit, row in enumerate(costs):
        options = row[least[unit] : least[unit] + room + 1]
        before, value = value, value + options[0]
        for step in np.flatnonzero(np.isfinite(options))[1:]:
            candidate = before[:-step] + options[step]
            np.copyto(taken[unit, step:], np.uint8(step), where=candidate < value[step:])
            np.minimum(value[step:], candidate, out=value[step:])
    steps = np.zeros(len(costs), np.int64)
    for unit in reversed(range(len(costs))):
        steps[unit] = taken[unit, room]
        room -= int(steps[unit])
    return steps


def _total(costs: NDArray[np.float64], choice: NDArray[np.int64]) -> float:
    return float(costs[np.arange(len(costs)), choice].sum())


def _settled(costs: NDArray[np.float64], choice: NDArray[np.int64], gap: float) -> Allocation:
    """Hand back the pieces that buy nothing but rounding noise."""
    enough = costs[np.arange(len(costs)), choice] + 1e-13 * costs[:, 0]
    choice = (costs <= enough[:, None]).argmax(1)
    return Allocation(choice + 1, _total(costs, choice), gap)
