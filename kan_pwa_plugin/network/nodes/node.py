"""What every engine may ask of a node, with the rules that follow from its linearisation.

A node is a flat vector computed from earlier nodes, which it names by position. Its value is the sum of its ``curves``
and of a part of its own. Engines relax the curves, because all the curves that leave one neuron are merged, whichever
nodes they feed. The rules here are about the node's own part. ``ranges`` always holds bounds [box, size] on the earlier
nodes, by position.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ...errors import ModelError
from ...numerics.interval import Interval
from ..operators import Operator
from ..terms import Curves, Linear


class Linearisation(NamedTuple):
    """On given ranges, a node's own part is constant + Σ operator · source + a deviation within ``deviation``.

    ``constant`` and ``deviation`` are [box or 1, size]. The identity need only hold up to the rounding of a few
    operations on its own terms.
    """

    constant: Tensor
    terms: tuple[Linear, ...]
    deviation: Interval | None = None


class LeastDeviation(NamedTuple):
    """The answer of :meth:`Node.least_deviation`. Tensors are [box, spec, size]."""

    value: Tensor
    #: If they were asked for: the deviation, and the value of each factor, at which the minimum is reached.
    deviation: Tensor | None = None
    factors: tuple[Tensor, ...] = ()


class Partial(NamedTuple):
    """A term of a node's derivative by one source: the matrix ``after`` · diag(values) · ``before``.

    ``values`` is a position, or a node that yet needs one. What is None is left out of the product.
    """

    source: int
    after: Operator | None
    values: "int | Node | None" = None
    before: Operator | None = None


class OperatorWriter(Protocol):
    """An ONNX graph under construction. Methods return the name of a tensor [batch, size]."""

    def operator(self, op: str, *inputs: str, **attributes: Any) -> str: ...

    def weight(self, value: Tensor | float) -> str: ...


class GraphWriter(OperatorWriter, Protocol):
    """One that knows the network's nodes."""

    def tensor(self, index: int) -> str: ...

    def curves(self, term: Curves) -> tuple[str, Tensor]: ...


@dataclass(frozen=True, eq=False)
class Node:
    """A kind must define ``size``, ``sources``, ``evaluate``, ``linearise``, ``renumbered`` and ``write``.

    The other rules have defaults that are sound for any linearisation, and a kind overrides them to be tighter.
    """

    label: str = field(default="", kw_only=True)
    #: [size] bounds that hold for every input of interest, known without propagation. Ends may be infinite.
    limits: Interval | None = field(default=None, kw_only=True)

    #: Whether the linearisation is the same on all ranges, so that its sources need no tight ones.
    is_affine: ClassVar[bool] = False

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def sources(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def linear(self) -> tuple[Linear, ...]:
        """The terms of the linearisation that are exact on all ranges."""
        return ()

    @property
    def curves(self) -> tuple[Curves, ...]:
        return ()

    @property
    def factors(self) -> tuple[int, ...]:
        """Two sources, if the deviation is its upper end times the product of their places in their ranges (−1 to 1).

        Each factor gets slopes of its own in the backward pass, and the semidefinite bound can cancel the product.
        """
        return ()

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        """This node's values [batch, size], curves included, given those of the nodes before it."""
        raise NotImplementedError

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        raise NotImplementedError

    def renumbered(self, position: Sequence[int]) -> Self:
        """This node, reading ``position[s]`` wherever it read s."""
        raise NotImplementedError

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        """Add the ONNX operators that compute this node from the tensors of :meth:`written_from`."""
        raise NotImplementedError

    def partials(self, sizes: Sequence[int]) -> list[Partial]:
        """The derivative of its own part, given every node's size. Only Jacobians need this rule."""
        raise ModelError(f"{self.label or type(self).__name__} has no derivative")

    def as_layer(self) -> "Node | None":
        """A layer with the same values, if there is one."""
        return None

    def written_from(self, nodes: Sequence["Node"]) -> tuple[int, ...]:
        return self.sources

    def to(self, device: torch.device) -> Self:
        return replace(self, limits=self.limits and self.limits.to(device))

    def magnitude(self, ranges: Sequence[Interval]) -> Tensor:
        """[box or 1, size] the sum of the magnitudes of all that the node adds up, which its
        rounding is relative to.
        """
        constant, terms, deviation = self.linearise(ranges)
        start = constant.abs() if deviation is None else constant.abs() + deviation.magnitude
        return sum((term.operator.absolute.apply(ranges[term.source].magnitude) for term in terms), start)

    def interval(self, ranges: Sequence[Interval], noise: Tensor, merged: Collection[Linear] = ()) -> Interval:
        """Bounds [box, size], widened by ``noise`` for rounding. The terms in ``merged``, which are among ``linear``,
        are left out.
        """
        middle, terms, deviation = self.linearise(ranges)
        for term in (term for term in terms if term not in merged):
            middle = middle + term.operator.apply(ranges[term.source].middle)
            noise = noise + term.operator.absolute.apply(ranges[term.source].width / 2)
        below, above = (middle, middle) if deviation is None else (middle + deviation.lower, middle + deviation.upper)
        return Interval(below - noise, above + noise)

    def least_deviation(
        self,
        multiplier: Tensor,
        offsets: Sequence[Tensor],
        deviation: Interval,
        ranges: Sequence[Interval],
        locate: bool,
    ) -> LeastDeviation:
        """The backward step: the least of multiplier · deviation − Σ offset · factor.

        ``offsets`` has an entry for each factor, or is empty. With ``locate``, also say where the minimum is.
        """
        end = torch.where(multiplier > 0, deviation.lower.unsqueeze(1), deviation.upper.unsqueeze(1))
        return LeastDeviation(multiplier * end, end)

    def spread(self, ranges: Sequence[Interval]) -> Tensor:
        """[box or 1, size] half the width of the deviation."""
        constant, _, deviation = self.linearise(ranges)
        return 0 * constant if deviation is None else deviation.width / 2

    def sensitivities(self, ranges: Sequence[Interval]) -> tuple[Linear, ...]:
        """About how steeply the node follows its sources, up to sign. This only guides branching."""
        return self.linearise(ranges).terms

    def lowered(self, ranges: Sequence[Interval], position: Sequence[int], here: int) -> Sequence["Node"]:
        """Layers whose last covers this node on one box's ``ranges``, for abstractions and MILPs.

        They read ``position[s]`` for each source s, and the first of them will have the position ``here``. Without any,
        the node's linearisation serves.
        """
        return ()
