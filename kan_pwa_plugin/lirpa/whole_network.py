"""Our own bounds inside the host: on every hidden node, or on the whole network as one operator."""

import torch
from torch import Tensor

from ..branching.effort import Effort
from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import Objective, backward, least_of_line
from ..propagation.methods import ALPHA_CROWN, CROWN, THOROUGH, Method, best_slopes, bound_objective, relax
from ..propagation.relaxation import Relaxation
from ..search.backends import Backend, backend_for
from .input_slopes import lossless_slopes
from .parts import Part, Planes

#: Inside auto_LiRPA it runs for batches of at most so many boxes.
_HOST_SEMIDEFINITE_BOXES = 16
# Where the semidefinite bound, which has no slopes, beats the plane, it is mixed with this much of the plane. The host
# then still sees which inputs matter.
_PLANE_SHARE = 2.0**-6
#: The kernels can afford an ascent on every box.
_COMPILED = ALPHA_CROWN._replace(hidden_steps=0, quadratic_steps=0)
_LOADING_SECONDS = 5.0


def _method_for(boxes: int) -> Method:
    """The more boxes the host asks for at once, the less each of them gets."""
    if boxes == 1:
        return THOROUGH
    return ALPHA_CROWN._replace(hidden_steps=0) if boxes <= _HOST_SEMIDEFINITE_BOXES else CROWN


class NativeRanges:
    """The ranges of a network's hidden nodes on the last box that was asked for."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._ranges: list[Interval] = []

    def on(self, box: Interval) -> list[Interval]:
        """[box or 1, size] for every node. While the host splits neurons, all its boxes are the same."""
        if all((side == side[:1]).all() for side in box):
            box = Interval(box.lower[:1], box.upper[:1])
        known = self._ranges[0] if self._ranges else None
        if known is None or known.lower.device != box.lower.device or not all(map(torch.equal, known, box)):
            self._network = network = self._network.to(box.lower.device)
            with torch.no_grad():
                copy = Interval(box.lower.clone(), box.upper.clone())
                self._ranges = relax(network, copy, _method_for(len(box.lower)), len(network.nodes)).ranges
        return self._ranges


class WholeNetwork(Part):
    """A network that is bounded by our ``alpha-crown`` on the box around its input. Its bounds have no gradient."""

    first_source, free_slopes, is_layer = 0, 1, True

    def __init__(self, network: Network) -> None:
        self.network, self.index, self.sources = network, len(network.nodes) - 1, [0]
        self.host_terms = 8 + network.inputs + network.outputs
        self._host_rounding = 0.0

    @torch.no_grad()
    def relax(self, ranges: list[Interval], dtype: torch.dtype) -> Relaxation:
        self.network = self.network.to(ranges[0].lower.device)
        self._host_rounding = torch.finfo(dtype).eps * self.host_terms
        if (backend := self._quick_backend(ranges[0])) is not None:
            return backend.ranges(self.network, ranges[0], _COMPILED, NEVER)
        return relax(self.network, ranges[0], _method_for(len(ranges[0].lower)), len(self.network.nodes))

    def _quick_backend(self, box: Interval) -> Backend | None:
        """The kernels, for the large batches of a search. The host has a time limit, so this never waits for them."""
        backend = backend_for(self.network, Effort(Deadline(_LOADING_SECONDS)))
        return backend if len(box.lower) > _HOST_SEMIDEFINITE_BOXES and backend.code_for(self.network) else None

    def interval(self, relaxation: Relaxation) -> Interval:
        lower, upper = relaxation.ranges[-1]
        return Interval(lower - self._host_rounding * lower.abs(), upper + self._host_rounding * upper.abs())

    @torch.no_grad()
    def least(self, relaxation: Relaxation, specs: Tensor) -> Tensor:
        if (backend := self._quick_backend(box := relaxation.ranges[0])) is not None:
            return backend.propagate(self.network, box, specs.contiguous(), _COMPILED, NEVER)
        return bound_objective(relaxation, Objective(self.index, specs), _method_for(len(specs)))[0]

    @torch.no_grad()
    def planes(
        self, relaxation: Relaxation, specs: Tensor, cuts: list[Tensor], offsets: Tensor | None, tilted: bool = False
    ) -> Planes:
        objective, box = Objective(self.index, specs), relaxation.ranges[0]
        found = backward(relaxation, objective, best_slopes(relaxation, objective, 0)[1])
        slopes = lossless_slopes(relaxation, found, 0)
        slopes = (
            specs.new_zeros(*specs.shape[:2], self.network.inputs) if slopes is None else slopes.nan_to_num(0, 0, 0)
        )
        best = self.least(relaxation, specs).maximum(found.bound)
        # The plane gets a share that loses little of what the better bound has gained, and little of the bound itself.
        gain, height = best - found.bound, (slopes.abs() * box.width.unsqueeze(1)).sum(-1)
        share = (
            (_PLANE_SHARE * gain.minimum(height).minimum(best.abs()) / gain).nan_to_num(1.0).where(gain.isfinite(), 0.0)
        )
        slopes, least = slopes * share.unsqueeze(-1), best - (share * gain).where(share > 0, 0.0)
        size = (slopes.abs() * box.magnitude.unsqueeze(1)).sum(-1) + least.abs()
        return Planes([slopes], least - least_of_line(slopes, box).sum(-1) - 2 * self._host_rounding * size)
