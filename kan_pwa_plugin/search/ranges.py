"""Bounds on both sides of some outputs, for a batch of boxes: the work under ``bounds``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..abstraction.abstraction import Abstraction, build, form_of, near, network_in
from ..abstraction.building import Recipe
from ..attack.region import Polytope, Region
from ..branching.effort import Effort
from ..clock import Deadline, OutOfTime
from ..errors import DomainError
from ..milp.solvers import Solver
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.methods import ALPHA_CROWN, CROWN, IBP
from .backends import Backend
from .driver import Problem, Status
from .extremes import Extremes, extremes
from .poles import parts_without_poles

ONE_PASS = {"ibp": IBP, "crown": CROWN, "alpha-crown": ALPHA_CROWN}

#: Another verifier. Given a network, whether that is an abstraction's form, boxes, specs and a deadline, it returns
#: bounds
#: [box, spec] and whether it solved every MILP.
Host = Callable[[Network, bool, Interval, Tensor, Deadline], tuple[Interval, bool]]


@dataclass
class Ranges:
    """One call's choices."""

    network: Network
    #: The abstraction whose form ``network`` is, if any.
    abstraction: Abstraction | None
    method: str
    backend: Backend
    host: Host | None
    polytope: Polytope | None
    #: How to abstract the network first, if at all.
    recipe: Recipe | None
    gap: float
    milp: tuple[Solver, str] | None
    max_subproblems: int | None
    notes: list[str] = field(default_factory=list)

    def on(self, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        """One result for each box."""
        try:
            return self._on_whole(box, specs, deadline)
        except DomainError:
            if self.polytope or self.recipe or self.host:
                raise
        results = []
        for i, own in enumerate(box.each()):
            share = deadline.share(1 / (len(box.lower) - i))
            parts = parts_without_poles(self.network, own, share)
            results.append(Extremes.of_union(self._on_whole(parts, specs[i % len(specs)][None], share)))
        return results

    def _on_whole(self, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        regions = [Region.within(own, self.polytope, i) for i, own in enumerate(box.each())] if self.polytope else []
        if regions:
            box = Interval(*(torch.cat(side) for side in zip(*(region.box for region in regions), strict=True)))
        if self.recipe is None and self.method in ONE_PASS:
            return self._one_pass(self.network, box, specs, deadline)
        regions, results = regions or list(map(Region, box.each())), list[Extremes]()
        # Starting a search takes a while, so every box of a batch first gets bounds that it can fall back on.
        quick = self._quick(box, specs, deadline) if len(regions) > 1 and self.host is None else []
        for i, region in enumerate(regions):
            if quick and deadline.passed:
                return results + self._at_inner_points(quick, regions, specs)[i:]
            found = self._one_box(region, specs[i % len(specs)], deadline.share(1 / (len(regions) - i)))
            results.append(
                found._replace(bound=found.bound.fmax(quick[i].bound)) if quick and not self.recipe else found
            )
        return results

    def _one_box(self, region: Region, specs: Tensor, deadline: Deadline) -> Extremes:
        network, plan = self.network, self.recipe or (Recipe() if self.host and not self.abstraction else None)
        if self.abstraction is not None and self.milp:
            network = network_in(near(self.abstraction, region.box, "lower" if self.host else "keep")).to(
                network.device
            )
        if plan is not None:
            with suppress(OutOfTime):
                weighted = replace(plan, output_weights=specs.abs().sum(0) if specs.any() else None, sharp=False)
                network = form_of(build(network, region.box, weighted, deadline.share(0.8))).to(network.device)
            if network is self.network:
                self.notes.append("there was no time to abstract, so the network's own curves were bounded")
                return self._quick(region.box, specs[None], deadline)[0]
        if self.method in ONE_PASS or self.host:
            return self._one_pass(network, region.box, specs[None], deadline)[0]
        effort = Effort(deadline, self.max_subproblems)
        found = extremes(Problem(network, region, specs), self.gap, self.backend, effort, self.milp)
        if plan is None:
            return found
        # The search was on the abstraction; what the network itself attains at those inputs is what counts.
        values = self.network(found.inputs) @ _both(specs[None])[0].T
        return found._replace(attained=values.amin(0), inputs=found.inputs[values.argmin(0)])

    def _one_pass(self, network: Network, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        if self.host is None:
            least = self.backend.propagate(network, box, _both(specs), ONE_PASS[self.method], deadline, self.polytope)
            nothing = least[0, :0]
            return [Extremes(row, nothing, nothing, Status.TIMEOUT) for row in least.unbind()]
        found, closed = self.host(
            network, self.abstraction is not None or network is not self.network, box, specs, deadline
        )
        status = Status.OPTIMAL if closed else Status.TIMEOUT
        return [Extremes.without_search(row, status) for row in torch.cat([found.lower, -found.upper], 1)]

    def _quick(self, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        least = self.backend.propagate(self.network, box, _both(specs), CROWN, deadline, self.polytope)
        return list(map(Extremes.without_search, least))

    def _at_inner_points(self, quick: list[Extremes], regions: list[Region], specs: Tensor) -> list[Extremes]:
        """With the values that one point of each region attains, as a search would have."""
        if self.method in ONE_PASS:
            return quick
        x = torch.stack([region.box.middle[0] if region.inside is None else region.inside for region in regions])
        values = (_both(specs) @ self.network(x).unsqueeze(-1))[..., 0]
        return [
            own._replace(attained=y, inputs=at.expand(len(y), -1)) for own, y, at in zip(quick, values, x, strict=True)
        ]


def _both(specs: Tensor) -> Tensor:
    return torch.cat([specs, -specs], 1)
