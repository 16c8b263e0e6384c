"""Abstract a network on a box: domains, pieces, certificate."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..bases.jumps import jumps_of
from ..bases.piecewise_linear import PiecewiseLinear
from ..clock import NEVER, Deadline
from ..cores import torch_threads
from ..errors import DomainError, InputError
from ..network.edges import OutgoingEdges
from ..network.editing import as_layers
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from ..propagation.methods import ALPHA_CROWN, CROWN, Method, relax, tight_range
from ..propagation.relaxation import Relaxation
from .diagnosis import diagnose
from .error_bounds import ErrorBound, Splitting, capped
from .exact_products import keeping_products
from .knapsack import Allocation
from .planners import EdgePlanner, NeuronPlanner, Planner, Spending
from .relu_form import clamped, edges_where, exact_nodes, replaced

DEFAULT_PIECES = 5
_BOTH_ALLOCATIONS = 512  # pieces, up to which the uniform allocation is tried too
_CLOSE = 1.2  # attempts whose error bounds are within this factor may change places by splitting
#: By the sensitivities, which say whether a small error bound is the aim.
_SPLITTING = {"backward": Splitting(16, 8 * (3.0,) + 8 * (9.0,)), "lipschitz": Splitting(64, 16 * (1.15,))}
_WIDE = 2**12  # basis values at a node, from which threads pay
_DENSEST_ELEMENTS = 2**24  # of a grid that is refined to stay clear of a pole
_MOST_ATTEMPTS, _NEAR = 24, 0.04  # an error within this share of its target is not worth fewer pieces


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
    products: str = "lower"
    #: Whether the error bound is worth splitting the box for.
    sharp: bool = True


class Built(NamedTuple):
    form: Network
    #: [outputs] the error bound.
    error: Tensor
    allocation: Allocation
    units: int
    notes: tuple[str, ...] = ()


def univariate(network: Network, box: Interval, deadline: Deadline = NEVER) -> Relaxation:
    """The domains of all units on ``box`` [1, inputs], in a network of layers that covers it."""
    quick = _relaxed(network, box, CROWN, deadline)
    if network.only_layers:
        return quick
    # A product's error grows with the product of its factors' ranges, so those are worth a slower method.
    method = ALPHA_CROWN._replace(density=quick.density)
    ranges = relax(network, box, method, len(network.nodes), deadline.share(0.5), quick.ranges).ranges
    return _relaxed(as_layers(network, ranges), box, CROWN, deadline)


def domains(
    network: Network, box: Interval, keep: bool, deadline: Deadline = NEVER
) -> tuple[Relaxation, dict[int, OutgoingEdges]]:
    """The network that gets pieces, with its ranges, and the curves to replace. With ``keep`` it has its products."""
    own = _relaxed(keeping_products(network), box, CROWN, deadline) if keep else univariate(network, box, deadline)
    exact = exact_nodes(own.network) if keep else set()
    terms = (term for i, node in enumerate(own.network.nodes) if i not in exact for term in node.curves)
    rough = {term.source for term in terms if not isinstance(term.basis, PiecewiseLinear)}
    if not keep and rough == own.network.outgoing.keys():
        return own, own.network.outgoing
    return own, edges_where(own.network, lambda i, term: i not in exact and term.source in rough)


def _relaxed(network: Network, box: Interval, method: Method, deadline: Deadline) -> Relaxation:
    """A range may reach a pole by its interpolation error alone, so then the grids are refined."""
    try:
        return relax(network, box, method, len(network.nodes), deadline)
    except DomainError as error:
        for factor in (8, 64) if 64**2 * method.density * network.widest <= _DENSEST_ELEMENTS else ():
            try:
                return relax(
                    network, box, method._replace(density=factor * method.density), len(network.nodes), deadline
                )
            except DomainError:
                deadline.check()
        raise error


def convert(network: Network, box: Interval, recipe: Recipe, deadline: Deadline = NEVER) -> Built:
    """Abstract ``network`` on ``box`` [1, inputs]. Raises ``OutOfTime`` at the deadline.

    If the network is a form already, its pieces stay.
    """
    with torch_threads(alone=network.widest < _WIDE):
        own = _Converter(network, float32_hull(box), recipe, deadline)
        return own.finish(own.to_budget() if recipe.max_error is None else own.to_error(recipe.max_error))


class _Attempt(NamedTuple):
    choice: Spending
    form: Network
    errors: ErrorBound
    #: [outputs].
    bound: Tensor


class _Converter:
    def __init__(self, network: Network, domain: Interval, recipe: Recipe, deadline: Deadline) -> None:
        self._recipe, self._domain, self._deadline, self._assumptions = recipe, domain, deadline, network.assumptions
        keep = recipe.products == "keep"
        self._relaxation, self._edges = domains(network, domain, keep, deadline)
        self._exact = exact_nodes(self._relaxation.network) if keep else set()
        self._clamps = not (keep or network.only_layers)
        self._outputs = self._output_range(network)
        like = self._outputs.lower
        self._weights = torch.ones_like(like) if recipe.output_weights is None else recipe.output_weights.to(like)
        options = recipe.sensitivities, self._weights, deadline
        self._planner: Planner = (
            EdgePlanner(self._relaxation, *options)
            if recipe.breakpoints == "edge"
            else NeuronPlanner(self._relaxation, self._edges, *options)
        )

    def to_budget(self) -> _Attempt:
        recipe, units = self._recipe, self._planner.units
        average = DEFAULT_PIECES if recipe.pieces is None else recipe.pieces
        budget = math.floor(average * units + 1e-9) if recipe.budget is None else recipe.budget
        if budget < units:
            raise InputError(
                f"a budget of {budget} pieces is below one piece per unit: the network has {units} units with "
                f"breakpoints={recipe.breakpoints!r}"
            )
        attempts = [self._attempt(budget, recipe.allocation)]
        # The knapsack knows only estimates. Now and then the uniform allocation certifies less, and then it is kept.
        if recipe.allocation == "knapsack" and (budget <= _BOTH_ALLOCATIONS or recipe.breakpoints == "edge"):
            attempts.append(self._attempt(budget, "uniform"))
        # No pieces remove the error at a jump. Finer ones are only steeper there, and magnify earlier errors.
        if any(jumps_of(basis).possible for edges in self._edges.values() for basis in edges.bases):
            fewer, ladder = 1, list[_Attempt]()
            while fewer * units < budget and all(own is not min(ladder, key=self._cost) for own in ladder[-5:-4]):
                ladder.append(self._attempt(fewer * units, recipe.allocation))
                fewer += max(1, fewer // 3)
            attempts += ladder
        least = min(map(self._cost, attempts))
        return min((self._sharpened(own) for own in attempts if self._cost(own) <= _CLOSE * least), key=self._cost)

    def _cost(self, attempt: _Attempt) -> float:
        return float(attempt.bound.nan_to_num(posinf=1e200) @ self._weights)

    def to_error(self, target: float) -> _Attempt:
        """About the least budget whose certified error is within ``target`` on every weighted output.

        Errors fall as the square of the number of pieces, which gives each next guess.
        """
        units, wanted = self._planner.units, self._weights > 0
        limit, low, high = units * self._planner.most, units - 1, math.inf
        aim = (1 - _NEAR / 2) * target
        budget, best, stalls, before = min(self._planner.budget_for(aim), 256 * units), None, 0, math.inf
        for _ in range(_MOST_ATTEMPTS):
            attempt = self._sharpened(self._attempt(budget, self._recipe.allocation))
            error = float(attempt.bound[wanted].max())
            if error <= target or float(self._capped(attempt)[1][wanted].max()) <= target:
                best, high = attempt, budget
            else:
                low, stalls, before = budget, stalls + 1 if error > 0.9 * before else 0, min(before, error)
            guess = budget * math.sqrt(error / aim) if aim > 0 else math.inf
            hopeless = budget >= limit or stalls > 3 or (guess > 8 * limit and budget > 64 * units)
            near = best is attempt and error >= (1 - _NEAR) * target
            if near or high - low <= max(1, _NEAR / 2 * low) or (best is None and hopeless):
                break
            if best is None:
                budget = min(limit, math.ceil(budget * min(max(guess / budget, 1.005 + stalls), 16)))
            else:
                margin = max(1, (high - low) // 8 if low >= units else high // 256)
                budget = round(min(max(guess, low + margin), high - margin))
        if best is None:
            raise InputError(
                f"max_error={target:g} is out of reach: {low // max(1, units)} pieces a unit give {before:.3g}; "
                "allow more error or use a smaller box"
            )
        return best

    def finish(self, attempt: _Attempt) -> Built:
        form, error = self._capped(attempt)
        notes = diagnose(attempt.errors, self._relaxation, error, self._outputs, self._recipe.products)
        form = replace(form.to(torch.device("cpu")), assumptions=self._assumptions)
        return Built(form, error.cpu(), attempt.choice.allocation, self._planner.units, notes)

    def _attempt(self, budget: int, allocation: str) -> _Attempt:
        choice = Spending(Allocation(np.zeros(0, np.int64), 0.0, 0.0, allocation), {}, {})
        choice = self._planner.spend(budget, allocation) if self._planner.units else choice
        form = replaced(self._relaxation.network, self._edges, choice.replacements, self._exact)
        errors = ErrorBound(form, self._domain, choice.residuals)
        return _Attempt(choice, form, errors, errors.at_outputs(self._relaxation.ranges, self._weights))

    def _sharpened(self, attempt: _Attempt) -> _Attempt:
        if not (attempt.choice.residuals and self._recipe.sharp):
            return attempt
        effort = _SPLITTING[self._recipe.sensitivities]
        bound = attempt.errors.by_splitting(
            self._relaxation, attempt.bound, self._weights, effort, self._deadline.share(0.5)
        )
        return attempt._replace(bound=bound)

    def _capped(self, attempt: _Attempt) -> tuple[Network, Tensor]:
        """Whether a form is clamped does not depend on its pieces, so that a finer one never loses by that."""
        form = clamped(attempt.form, self._outputs) if self._clamps else attempt.form
        return form, capped(attempt.bound, form, self._domain, self._outputs)

    def _output_range(self, network: Network) -> Interval:
        """[outputs] a certified range of the network."""
        outputs = tight_range(self._relaxation, CROWN, self._deadline)
        if self._clamps:
            own = _relaxed(network, self._domain, CROWN, self._deadline)
            outputs = outputs.meet(tight_range(own, ALPHA_CROWN, self._deadline.share(0.3)))
        return Interval(outputs.lower[0], outputs.upper[0])
