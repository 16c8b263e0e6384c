"""What one of our operators computes and relaxes: one node of a network, or a whole network."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import least_of_line
from ..propagation.relaxation import Relaxation
from .tensors import outside_inference_mode


class Planes(NamedTuple):
    """specs @ value ≥ Σ coefficients · source + bias."""

    #: For each source, [box, spec, size].
    coefficients: list[Tensor]
    #: [box, spec].
    bias: Tensor


class Part(ABC):
    #: Its last node is the value. The sources are its nodes from ``first_source`` on.
    network: Network
    first_source: int
    #: The position of the value, and those of the sources, in the module's network.
    index: int
    sources: list[int]
    #: The most terms in a sum that the host makes of our results.
    host_terms: int
    #: How many slopes the host may optimise.
    free_slopes: int
    #: Whether it takes the least value of a source that is a box, so that slopes have nothing to add.
    is_layer: bool

    @property
    def size(self) -> int:
        return self.network.outputs

    def source_ranges(self, relaxation: Relaxation) -> list[Interval]:
        return relaxation.ranges[self.first_source : self.first_source + len(self.sources)]

    @outside_inference_mode()
    def evaluate(self, sources: Sequence[Tensor]) -> Tensor:
        """[batch, size] in the sources' type."""
        self.network = self.network.to(sources[0].device)
        values = [*sources[: self.first_source], *(x.double() for x in sources)]
        for node in self.network.nodes[len(values) :]:
            values.append(node.evaluate(values))
        return values[-1].to(sources[0].dtype)

    @abstractmethod
    def relax(self, ranges: list[Interval], dtype: torch.dtype) -> Relaxation:
        """Tabulate on the sources' ``ranges`` [box, size], for a host that computes in ``dtype``."""

    @abstractmethod
    def interval(self, relaxation: Relaxation) -> Interval:
        """[box, size] bounds on the value."""

    @abstractmethod
    def least(self, relaxation: Relaxation, specs: Tensor) -> Tensor:
        """[box, spec] lower bounds on ``specs`` [box, spec, size] times the value, from the sources' ranges alone."""

    @abstractmethod
    def planes(
        self, relaxation: Relaxation, specs: Tensor, cuts: list[Tensor], offsets: Tensor | None, tilted: bool = False
    ) -> Planes:
        """Bound ``specs`` [box, spec, size] from below, with chord slopes plus ``offsets`` [box, spec, free_slopes].

        A layer's coefficients start at zero on the neurons in ``cuts``, one [box, size] mask for each source: there
        it takes its least value over the neuron's range. With ``tilted``, its one source is a box that is cut
        everywhere, and gets the slopes that cost nothing.
        """

    def parallel_planes(self, relaxation: Relaxation, specs: Tensor, cuts: list[Tensor], eps: float) -> Planes:
        """Like :meth:`planes`, but opposite specs get opposite coefficients. The host's type has the given ``eps``."""
        below, above = (self.planes(relaxation, sign * specs, cuts, None) for sign in (1, -1))
        shared, bias = [], below.bias
        ranges = self.source_ranges(relaxation)
        for own, other, bounds in zip(below.coefficients, above.coefficients, ranges, strict=True):
            shared.append((own - other) / 2)
            size = (own.abs() + other.abs()) * bounds.magnitude.unsqueeze(1)
            lost = least_of_line(own - shared[-1], bounds) - eps * (self.host_terms + own.shape[-1]) * size
            bias = bias + lost.where((own != 0) | (other != 0), 0.0).sum(-1)
        return Planes(shared, bias.nan_to_num(-torch.inf, -torch.inf, -torch.inf))
