"""The first node of every network."""

import math
from dataclasses import dataclass

from .node import Node


@dataclass(frozen=True, eq=False)
class Input(Node):
    """The network's input, flattened. ``shape`` leaves out the batch axis. Engines give it its
    range, and ask no rule.
    """

    shape: tuple[int, ...]

    is_affine = True

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sources(self) -> tuple[int, ...]:
        return ()
