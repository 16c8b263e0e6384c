"""What a handler is given: one node of the graph, with the values of its inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .algebra import Value, apply
from .atoms import Atoms
from .clamps import Ends
from .forms import Unreadable, is_traced


@dataclass(frozen=True)
class Call:
    op: str
    #: Arrays of forms or of numbers, lists of them for sequences, and None where an optional input is left out.
    inputs: list[Any]
    attributes: dict[str, Any]
    outputs: int
    opset: int
    atoms: Atoms
    #: The type that the model gives the result.
    dtype: np.dtype
    #: Gives the values at which clamps hold the first input, if they are known.
    ends: Callable[[], Ends | None] = lambda: None
    #: What the latest abstraction before this node was given.
    abstracted: np.ndarray | None = None

    @property
    def x(self) -> np.ndarray:
        return self.inputs[0]

    def __call__(self, op: str, *values: Value) -> np.ndarray:
        """Apply an expression operator."""
        return apply(self.atoms, op, *values)

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.attributes.get(attribute, default)

    def input(self, position: int, default: Any = None) -> Any:
        given = position < len(self.inputs) and self.inputs[position] is not None
        return self.inputs[position] if given else default

    def constant(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """An input that must not vary. Older opsets give it as an ``attribute``."""
        value = self.input(position, self.get(attribute, default))
        if value is not None and is_traced(np.asarray(value)):
            raise Unreadable(f"its operand {position} depends on the model's input, and must be a constant")
        return None if value is None else np.asarray(value)

    def integers(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """A :meth:`constant` as a tuple of integers, or None."""
        value = self.constant(position, attribute, default)
        return None if value is None else tuple(int(entry) for entry in value.ravel())


#: Returns the node's only output, or a tuple of its outputs.
Handler = Callable[[Call], Any]
