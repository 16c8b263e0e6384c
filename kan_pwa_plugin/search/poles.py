"""Tell a pole from a range that is only loose enough to reach one, by splitting the box."""

import torch

from ..clock import Deadline
from ..errors import DomainError
from ..network.graph import Network
from ..numerics.interval import Interval, halved
from ..propagation.methods import CROWN, relax

#: A box whose ranges reach a pole is halved at most so often, and into at most so many parts.
_POLE_DEPTH = 24
_POLE_PARTS = 256


def parts_without_poles(network: Network, box: Interval, deadline: Deadline) -> Interval:
    """Boxes [part, inputs] that cover ``box`` [1, inputs], on each of which every activation can be bounded.

    The search is depth first, so a true pole is soon met. It then raises the ``DomainError`` of the whole box.
    """
    waiting, parts, first = [(box, 0)], [], None
    while waiting:
        part, depth = waiting.pop()
        try:
            relax(network, part, CROWN, len(network.nodes))
            parts.append(part)
        except DomainError as error:
            first = first or error
            hopeless = not all(values.isfinite().all() for values in network.trace(part.middle)) or not part.width.any()
            if hopeless or deadline.passed or depth >= _POLE_DEPTH or len(parts) >= _POLE_PARTS:
                raise first from None
            waiting += [(half, depth + 1) for half in halved(part, box.width).each()]
    return Interval(*(torch.cat(side) for side in zip(*parts, strict=True)))
