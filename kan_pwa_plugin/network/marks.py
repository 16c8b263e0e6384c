"""The two operators by which an ONNX graph holds an abstraction. Run as functions, both return ``value``.

``BoundedError(value, radius)`` stands for any result within ``radius`` of ``value``. ``Domain(value, lower, upper)``
says that the errors after it hold only while ``value`` lies between those ends. Its attribute ``assumptions`` has what
was assumed in reading the abstracted network, a sentence a line.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.interval import Interval
from .graph import Network

#: The operators' ONNX domain, and their names.
NAMESPACE, ERROR, DOMAIN = "kan_pwa", "BoundedError", "Domain"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Restricted(Network):
    """A network with abstractions in it. Its errors hold on the inputs in ``box`` that keep ``fed`` in ``allowed``."""

    #: [1, inputs]. Ends may be infinite.
    box: Interval
    #: Those inputs of the abstractions whose domains ``box`` does not ensure, as functions of the network's inputs.
    fed: Network | None
    #: [fed.outputs].
    allowed: Interval


def marked(operator: str, value: Tensor, *operands: Tensor, **attributes: str) -> Tensor:
    """``value``, behind one of the operators in any graph that is being made of this call."""
    if torch.jit.is_tracing():
        return _Mark.apply(value, operator, attributes, *operands)
    if torch.compiler.is_exporting():
        name, given = f"{NAMESPACE}::{operator}", (value, *operands)
        return torch.onnx.ops.symbolic(name, given, dict(attributes), dtype=value.dtype, shape=value.shape, version=1)
    return value


class _Mark(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, *_: Any) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(context: Any, *gradients: Any) -> Any:
        return gradients[0], *[None] * (len(context.needs_input_grad) - 1)

    @staticmethod
    def symbolic(graph: Any, value: Any, operator: str, attributes: dict[str, str], *operands: Any) -> Any:
        texts = {f"{name}_s": text for name, text in attributes.items()}
        return graph.op(f"{NAMESPACE}::{operator}", value, *operands, **texts).setType(value.type())
