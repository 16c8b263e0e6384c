"""Abstract a network on a box: domains, tables, allocation, certificate."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..errors import InputError
from ..network.editing import as_layers
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.methods import ALPHA_CROWN, CROWN, relax, tight_range
from ..propagation.relaxation import Relaxation
from .abstraction import Abstraction, Summary
from .diagnosis import diagnose
from .error_bounds import deviations, error_bound
from .knapsack import Allocation, knapsack, uniform
from .planning import MOST_PIECES, Plan, count_units
from .relu_form import clamped, relu_network

DEFAULT_PIECES = 5
# The least length of the trade-off tables. A hidden neuron carries many splines, so it can use more pieces.
_TABLE_PIECES = {"edge": 16, "neuron": 32}


@dataclass(frozen=True)
class Recipe:
    """The options of :func:`kan_pwa_plugin.abstract`, checked. At most one of the first three is set."""

    pieces: float | None = None
    budget: int | None = None
    max_error: float | None = None
    allocation: str = "knapsack"
    breakpoints: str = "neuron"
    sensitivities: str = "backward"
    #: [outputs], not negative.
    output_weights: Tensor | None = None


def table_length(breakpoints: str, average: float) -> int:
    """How many pieces the tables go up to, for an ``average`` number of pieces a unit."""
    return min(MOST_PIECES, max(_TABLE_PIECES[breakpoints], int(2 * average)))


def univariate(network: Network, box: Interval, deadline: Deadline = NEVER) -> Relaxation:
    """The domains of all units on ``box`` [1, inputs], in a network of layers that covers it."""
    if network.only_layers:
        return relax(network, box, CROWN, len(network.nodes), deadline)
    # A product's error grows with the product of its factors' ranges, so those are worth a slower method.
    quick = relax(network, box, CROWN, len(network.nodes), deadline).ranges
    lowered = as_layers(network, relax(network, box, ALPHA_CROWN, len(quick), deadline.share(0.5), quick).ranges)
    return relax(lowered, box, CROWN, len(lowered.nodes), deadline)


def build(network: Network, box: Interval, recipe: Recipe, deadline: Deadline = NEVER) -> Abstraction:
    """Abstract ``network`` on ``box`` [1, inputs]. Raises ``OutOfTime`` at the deadline."""
    relaxation = univariate(network, float32_hull(box), deadline)
    outputs = _output_range(network, relaxation, deadline)
    builder = _Builder(relaxation, outputs, not network.only_layers, recipe, deadline)
    form, allocation = builder.to_error(recipe.max_error) if recipe.max_error is not None else builder.to_budget()
    summary = Summary(
        allocation.name,
        recipe.breakpoints,
        recipe.sensitivities,
        builder.units,
        int(allocation.pieces.sum()),
        allocation.cost,
        allocation.gap,
    )
    error, cpu = builder.error_bound(form), torch.device("cpu")
    notes = diagnose(form, relaxation, error, outputs)
    domain = Interval(box.lower.cpu().clone(), box.upper.cpu().clone())
    return Abstraction(replace(form.to(cpu), assumptions=network.assumptions), domain, summary, error.cpu(), notes)


def _output_range(network: Network, lowered: Relaxation, deadline: Deadline) -> Interval:
    """[outputs] a certified range of the network."""
    outputs = tight_range(lowered, CROWN, deadline)
    if not network.only_layers:
        own = relax(network, lowered.ranges[0], CROWN, len(network.nodes), deadline)
        outputs = outputs.meet(tight_range(own, ALPHA_CROWN, deadline.share(0.3)))
    return Interval(outputs.lower[0], outputs.upper[0])


class _Builder:
    def __init__(
        self, relaxation: Relaxation, outputs: Interval, clamps: bool, recipe: Recipe, deadline: Deadline
    ) -> None:
        """``outputs`` [outputs] is the network's range. With ``clamps``, a form that strays far is clamped to it."""
        self._outputs, self._clamps = outputs, clamps
        self._steepest: Network | None = None
        self._relaxation, self._recipe, self._deadline = relaxation, recipe, deadline
        self.units = count_units(relaxation.network, recipe.breakpoints)
        like = relaxation.ranges[-1].lower[0]
        self._weights = torch.ones_like(like) if recipe.output_weights is None else recipe.output_weights.to(like)

    def to_budget(self) -> tuple[Network, Allocation]:
        recipe = self._recipe
        average = DEFAULT_PIECES if recipe.pieces is None else recipe.pieces
        budget = math.floor(average * self.units + 1e-9) if recipe.budget is None else recipe.budget
        if budget < self.units:
            raise InputError(
                f"a budget of {budget} pieces is below one piece per unit: the network has {self.units} units with "
                f"breakpoints={recipe.breakpoints!r}"
            )
        return self._spend(self._plan(table_length(recipe.breakpoints, budget / max(1, self.units))), budget)

    def to_error(self, target: float) -> tuple[Network, Allocation]:
        """Bisect for the least budget whose certified error is within ``target`` on every weighted output."""

        def worst(form: Network) -> float:
            return float(self.error_bound(form)[self._weights > 0].max())

        most = _TABLE_PIECES[self._recipe.breakpoints]
        while True:
            plan, low, high = self._plan(most), self.units - 1, self.units * most
            best = self._spend(plan, high)
            reached = worst(best[0])
            if reached <= target:
                break
            # Errors fall as the square of the number of pieces.
            needed = most * math.sqrt(reached / target) if target > 0 else math.inf
            if most >= MOST_PIECES or needed > 8 * MOST_PIECES:
                raise InputError(
                    f"max_error={target:g} is out of reach: {most} pieces a unit give {reached:.3g}, and the limit is "
                    f"{MOST_PIECES}; allow more error or use a smaller box"
                )
            most = min(MOST_PIECES, max(2 * most, math.ceil(1.5 * needed)))
        while high - low > 1:
            middle = (low + high) // 2
            attempt = self._spend(plan, middle)
            low, high, best = (low, middle, attempt) if worst(attempt[0]) <= target else (middle, high, best)
        return best

    def _plan(self, most: int) -> Plan:
        recipe = self._recipe
        plan = Plan(self._relaxation, recipe.breakpoints, recipe.sensitivities, self._weights, most, self._deadline)
        if self._clamps and self.units:
            # More pieces are steeper ones. With the slopes of the finest, a certificate cannot grow with the budget.
            finest = plan.breakpoints(uniform(plan.costs, most * self.units))
            self._steepest = relu_network(self._relaxation.network, finest, self._deadline)
        return plan

    def _spend(self, plan: Plan, budget: int) -> tuple[Network, Allocation]:
        if not self.units:
            options = [Allocation(np.zeros(0, np.int64), 0.0, 0.0, self._recipe.allocation)]
        else:
            options = [uniform(plan.costs, budget)]
            if self._recipe.allocation == "knapsack":
                options.insert(0, knapsack(plan.costs, budget))
        # The certificate uses the slopes of the pieces, which the knapsack cannot know. Now and then that favours
        # the uniform allocation, and then it is kept.
        network = self._relaxation.network
        forms = [(relu_network(network, plan.breakpoints(option), self._deadline), option) for option in options]
        form, option = min(forms, key=lambda pair: float(deviations(pair[0])[-1] @ self._weights))
        strays = self._clamps and bool((2 * deviations(form)[-1] > self._outputs.width).any())
        return clamped(form, self._outputs) if strays else form, option

    def error_bound(self, form: Network) -> Tensor:
        return error_bound(form, self._relaxation.ranges[0], self._outputs, self._steepest)
