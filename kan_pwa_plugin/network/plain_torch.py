"""A network evaluated by operations that PyTorch's exporter knows, for when it is called inside a module being read."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from ..bases.expression import OPERATORS, Expr, fold
from ..bases.recognise import expression_of
from ..errors import ModelError
from .nodes import Layer, Node
from .terms import Term

reading: ContextVar[bool] = ContextVar("reading", default=False)
_SPELT_OUT = {"Softplus": lambda x: x.relu() + (-x.abs()).exp().log1p()}


@contextmanager
def while_reading() -> Iterator[None]:
    token = reading.set(True)
    try:
        yield
    finally:
        reading.reset(token)


@contextmanager
def untraced() -> Iterator[None]:
    """Keep what is computed in this block out of any trace that is being made."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def unseen() -> Iterator[None]:
    """Compute constants in this block, out of sight of any tracer, exporter or watcher."""
    with untraced(), torch._C.DisableTorchFunction(), _disable_current_modes():
        yield


def is_recorded(x: object) -> bool:
    """Whether a call on ``x`` is part of a module that is being read, traced or exported."""
    return isinstance(x, Tensor) and (reading.get() or torch.jit.is_tracing() or torch.compiler.is_exporting())


def evaluate_plainly(
    nodes: Sequence[Node], x: Tensor, after: Callable[[int, Tensor], Tensor] = lambda index, value: value
) -> Tensor:
    """[batch, inputs] -> [batch, outputs], in the type of ``x``. Each node's values pass through ``after``."""
    with unseen():
        layers = [node.as_layer() for node in nodes[1:]]
        terms = [term for layer in layers if layer for term in (*layer.linear, *layer.curves)]
        weights: dict[Term, Tensor] = {term: term.operator.dense() for term in terms}
        formulas: dict[Term, Expr | None] = {
            t: expression_of(t.basis) for layer in layers if layer for t in layer.curves
        }
    values = [x]
    for node, layer in zip(nodes[1:], layers, strict=True):
        value = (
            node.evaluate(values).to(x.dtype)
            if not isinstance(layer, Layer)
            else _layer(layer, values, weights, formulas)
        )
        values.append(after(len(values), value))
    return values[-1]


def _layer(
    layer: Layer, earlier: list[Tensor], weights: dict[Term, Tensor], formulas: dict[Term, Expr | None]
) -> Tensor:
    dtype = earlier[0].dtype
    total = 0 * earlier[0][:, :1] + layer.bias.to(dtype)
    for line in layer.linear:
        total = total + earlier[line.source] @ weights[line].to(dtype).T
    for curves in layer.curves:
        if (expr := formulas[curves]) is None:
            raise ModelError(f"the basis {curves.basis.name} has no formula, so it cannot be read inside a module")
        z = earlier[curves.source].unsqueeze(-1)
        features = _formula(expr, z) + torch.zeros(curves.basis.size, dtype=dtype) + 0 * z
        total = total + features.flatten(1) @ weights[curves].to(dtype).T
    return total


def _formula(expr: Expr, z: Tensor) -> Tensor:
    def visit(node: Expr, operands: list[Tensor]) -> Tensor:
        if not operands:
            return z if node.value is None else node.value.to(z.dtype)
        return _SPELT_OUT.get(node.op, OPERATORS[node.op].function)(*operands)

    return fold(expr, visit)
