"""The two ways from a budget of pieces to a replacement for every curve."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..bases.elementary import InverseSquareRoot
from ..bases.piecewise_linear import PiecewiseLinear
from ..clock import Deadline
from ..memory import check_fits
from ..network.edges import OutgoingEdges
from ..progress import task
from ..propagation.relaxation import Relaxation
from .chords import chords
from .fitting import fit
from .knapsack import Allocation, knapsack, uniform
from .placement import Placement
from .planning import MOST_PIECES, Plan, count_units, table_length
from .relu_form import Replacement
from .residuals import Residual
from .weighting import weighted_curves

_WINDOW = 32  # the numbers of pieces, around the predicted one, among which the knapsack chooses for a neuron
_EXACT = 1e-9  # of a curve's size: an error this small is rounding


class Spending(NamedTuple):
    allocation: Allocation
    replacements: dict[int, Replacement]
    #: By source, where the errors are known place by place.
    residuals: dict[int, Residual]


class Planner(Protocol):
    units: int
    #: The most pieces that one unit can have.
    most: int

    def budget_for(self, error: float) -> int:
        """A first guess."""

    def spend(self, budget: int, allocation: str) -> Spending: ...


class NeuronPlanner:
    """The curves that leave a neuron share their knots, and their values there are free."""

    most = 2**13

    def __init__(
        self,
        relaxation: Relaxation,
        edges: Mapping[int, OutgoingEdges],
        sensitivities: str,
        weights: Tensor,
        deadline: Deadline,
    ) -> None:
        self._network, self._edges, self._deadline = relaxation.network, edges, deadline
        self.units = sum(own.neurons for own in edges.values())
        curves, self._placements = weighted_curves(relaxation, edges, sensitivities, weights), {}
        with task("Surveying the curves", self.units) as advance:
            for source, own in edges.items():
                self._placements[source] = Placement(own, relaxation.ranges[source], curves[source], deadline)
                advance(own.neurons)

    def budget_for(self, error: float) -> int:
        total = sum(float(own.scale.nan_to_num(0).pow(1 / 3).sum()) for own in self._placements.values())
        return self.units + int(min(1e12, total**1.5 / max(error, 1e-300) ** 0.5))

    def spend(self, budget: int, allocation: str) -> Spending:
        choice = Spending(self._allocate(min(budget, self.units * self.most), allocation), {}, {})
        counts = torch.from_numpy(choice.allocation.pieces).split([own.neurons for own in self._edges.values()])
        with task("Fitting and certifying", self.units) as advance:
            for (source, edges), pieces in zip(self._edges.items(), counts, strict=True):
                check_fits(64 * edges.neurons * edges.size * int(pieces.max()), "these pieces", "use fewer")
                knots = self._placements[source].knots(pieces.to(self._network.device))
                values = fit(edges, knots, 12 if knots.numel() * edges.size <= 2**16 else 4).values
                # Beyond its domain, a steep 1 / deviation would multiply everything after it.
                level = any(isinstance(basis, InverseSquareRoot) for basis in edges.bases)
                basis = PiecewiseLinear.through(knots, values, level)
                residual = Residual(edges, basis, knots, self._network.describe(source), self._deadline)
                choice.replacements[source] = Replacement(basis, edges.operators, residual.bounds)
                choice.residuals[source] = residual
                advance(edges.neurons)
        return choice

    def _allocate(self, budget: int, allocation: str) -> Allocation:
        if allocation == "uniform":
            first = np.full(self.units, max(1, budget // self.units - _WINDOW + 1))
        else:
            first = np.clip(self._predicted(budget) - _WINDOW // 2, 1, self.most - _WINDOW + 1).astype(np.int64)
        choices = torch.from_numpy(first[:, None] + np.arange(_WINDOW)).to(self._network.device)
        parts = choices.split([own.neurons for own in self._edges.values()])
        costs = torch.cat([own.costs(part) for own, part in zip(self._placements.values(), parts, strict=True)])
        table, left = np.nan_to_num(costs.cpu().numpy(), posinf=1e200), budget - int((first - 1).sum())
        chosen = uniform(table, left) if allocation == "uniform" else knapsack(table, left, 2 * 10**7)
        return chosen._replace(pieces=np.minimum(chosen.pieces + first - 1, self._enough))

    def _predicted(self, budget: int) -> np.ndarray:
        """With errors of scale / pieces², the best pieces are in proportion to the cube root of the scale."""
        roots = np.cbrt(torch.cat([own.scale for own in self._placements.values()]).nan_to_num(0).cpu().numpy())
        low, high = 0.0, budget / max(float(roots[roots > 0].min(initial=np.inf)), 1e-30 * roots.max(), 1e-200)
        for _ in range(160):
            middle = (low + high) / 2
            low, high = (middle, high) if np.clip(middle * roots, 1, self._enough).sum() <= budget else (low, middle)
        return np.clip(low * roots, 1, self._enough)

    @property
    def _enough(self) -> np.ndarray:
        """[unit] the pieces beyond which it gains nothing."""
        parts = (
            np.full(len(own.scale), self.most) if own.exact is None else own.exact.cpu().numpy()
            for own in self._placements.values()
        )
        return np.minimum(np.concatenate(list(parts)), self.most)


class EdgePlanner:
    """The paper's method: each spline has its own breakpoints, and its pieces are chords."""

    most = MOST_PIECES

    def __init__(self, relaxation: Relaxation, sensitivities: str, weights: Tensor, deadline: Deadline) -> None:
        self._relaxation, self._options, self._deadline = relaxation, (sensitivities, weights), deadline
        self.units = count_units(relaxation.network, "edge")
        self._plan: Plan | None = None

    def budget_for(self, error: float) -> int:
        return 8 * self.units

    def spend(self, budget: int, allocation: str) -> Spending:
        network, length = self._relaxation.network, table_length("edge", budget / self.units)
        if self._plan is None or self._plan.costs.shape[1] < length:
            length = length if self._plan is None else table_length("edge", length * 0.75)
            self._plan = Plan(self._relaxation, "edge", *self._options, length, self._deadline)
        choice = Spending((uniform if allocation == "uniform" else knapsack)(self._plan.costs, budget), {}, {})
        chosen, inexact = self._plan.breakpoints(choice.allocation), set[int]()
        for index, node in enumerate(network.nodes):
            self._deadline.check()
            if inexact.intersection(node.sources):
                inexact.add(index)
            if index in chosen:
                edges = network.outgoing[index]
                own = chords(edges, chosen[index], index in inexact, network.describe(index))
                rough = own.error.width > _EXACT * chosen[index].curves.abs().amax(-1) + 1e-100
                inexact.update(reader for reader, part in edges.by_reader(rough).items() if part.any())
                choice.replacements[index] = own
        return choice
