"""Which row of the batch each element is computed from.

All rows hold the same forms, so the forms show whether rows are treated alike, and cannot show whether they are mixed.
An element's *owner* does: the number of the one row that it depends on, from 1, or else ``_NOBODY`` or ``_SEVERAL``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from onnx import NodeProto

from ...errors import ModelError
from . import abstractions, elementwise, linear, movement, windows
from .call import Call
from .forms import is_traced, make

_NOBODY, _SEVERAL = 0, 2**31 - 1
_ADVICE = "call eval() before exporting, keep the batch on the first axis, and reduce along the other axes only"


class MixedRows(ModelError):
    """The rows of a batch are not each the same function of their own input."""


class Rows:
    """Follows the owners through a graph whose input ``name`` has ``count`` rows."""

    def __init__(self, name: str, shape: tuple[int, ...], count: int) -> None:
        self._count, self._own = count, np.arange(1, count + 1, dtype=np.int32)
        #: For each value that depends on the input, an array of its shape, or a list of them for a sequence.
        self._owners: dict[str, Any] = {}
        #: For each value with an element of several owners, the first node that made one.
        self._culprits: dict[str, str] = {}
        if count > 1:
            self._owners[name] = np.broadcast_to(self._own.reshape(-1, *[1] * (len(shape) - 1)), shape)

    def alias(self, name: str, other: str) -> None:
        if other in self._owners:
            self._owners[name] = self._owners[other]

    def follow(self, node: NodeProto, call: Call, results: list[Any]) -> None:
        if self._owners.keys().isdisjoint(node.input) or call.op in ("Shape", "Size"):
            return
        given = zip(node.input, call.inputs, strict=True)
        owners = [self._owners.get(name, np.broadcast_to(np.int32(_NOBODY), np.shape(value))) for name, value in given]
        found = _rule(call)(call, owners, results)
        culprit = next((self._culprits[name] for name in node.input if name in self._culprits), None)
        for name, result, own in zip(node.output, results, found, strict=False):
            if isinstance(result, list):
                self._owners[name] = own
            elif is_traced(result):
                self._owners[name] = np.broadcast_to(own, result.shape)
                if (own == _SEVERAL).any():
                    self._culprits[name] = culprit or f"{call.op} (node {node.name or node.output[0]!r})"

    def check(self, name: str, output: np.ndarray) -> None:
        """``output`` [row, entry] are the forms of the value ``name``."""
        if name in self._owners:
            owners = self._owners[name].reshape(self._count, -1)
            if ((owners != _NOBODY) & (owners != self._own[:, None])).any():
                where = f" in the operator {self._culprits[name]}" if name in self._culprits else ""
                raise MixedRows(f"the model mixes the rows of a batch{where}; {_ADVICE}")
        if (other := (output != output[0]).any(1)).any():
            raise MixedRows(
                f"the model mixes the rows of a batch, or treats them differently: row {other.argmax()} is not "
                "computed as row 0 is. If the first axis is no batch, put an axis of length 1 before it"
            )


#: From a call, its operands' owners and its results to the results' owners, which need only broadcast.
_Rule = Callable[[Call, list[Any], list[Any]], list[Any]]


def _both(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = _shrunk(x), _shrunk(y)
    return np.where((x == y) | (x == _NOBODY) | (y == _NOBODY), np.maximum(x, y), _SEVERAL)


def _shrunk(x: np.ndarray) -> np.ndarray:
    """Length 1 on the axes that were only broadcast."""
    return np.asarray(x[tuple(slice(None if stride else 1) for stride in x.strides)])


def _along(x: np.ndarray, axes: Any = None) -> np.ndarray:
    """The joint owners along ``axes``, which keep length 1."""
    x, axes = _shrunk(x), None if axes is None else tuple(axes)
    most = x.max(axes, keepdims=True, initial=_NOBODY)
    return np.where(((x == most) | (x == _NOBODY)).all(axes, keepdims=True), most, _SEVERAL)


def _anywhere(owners: list[np.ndarray]) -> np.ndarray:
    return reduce(_both, (_along(own).reshape(()) for own in owners), np.array(_NOBODY))


def _within(axes: Callable[[Call], Any]) -> _Rule:
    """For an operator that combines its first operand along ``axes``, and keeps its rank."""
    return lambda call, owners, _: [_both(_along(owners[0], axes(call)), _anywhere(owners[1:]))]


def _reduced(call: Call, owners: list[np.ndarray], _: list[Any]) -> list[np.ndarray]:
    axes = call.integers(1, "axes") or (() if call.get("noop_with_empty_axes") else tuple(range(call.x.ndim)))
    joint = _along(owners[0], axes)
    return [joint if call.get("keepdims", 1) else joint.squeeze(axes)]


def _product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    joint = _both(_along(np.atleast_2d(x), [-1]), _along(y[:, None] if y.ndim == 1 else y, [-2]))
    return joint.squeeze((-2,) * (x.ndim == 1) + (-1,) * (y.ndim == 1))


def _gemm(call: Call, owners: list[np.ndarray], _: list[Any]) -> list[np.ndarray]:
    x, y = (own.T if call.get(f"trans{side}") else own for own, side in zip(owners, "AB", strict=False))
    return [reduce(_both, owners[2:], _product(x, y))]


def _einsum(call: Call, owners: list[np.ndarray], _: list[Any]) -> list[np.ndarray]:
    terms, wanted = linear.subscripts(call.get("equation"), [own.ndim for own in owners])
    joint = np.array(_NOBODY)
    for own, term in zip(owners, terms, strict=True):
        summed = tuple(axis for axis, letter in enumerate(term) if letter not in wanted)
        kept = "".join(letter for letter in term if letter in wanted)
        joint = _both(joint, linear.aligned(_along(own, summed).squeeze(summed), kept, wanted))
    return [joint]


def _recurrent(call: Call, owners: list[np.ndarray], results: list[Any]) -> list[np.ndarray]:
    """The sequence, the first states and all results have the batch as their last axis but one."""
    return [reduce(_both, (_along(own, (0, 2))[0] for own in owners[:1] + owners[5:7] if own.ndim == 3))] * len(results)


def _moved(call: Call, owners: list[Any], _: list[Any]) -> list[Any]:
    """The operator's own handler moves the owners, which stand in for the atoms."""

    def forms(value: Any, own: Any) -> Any:
        if isinstance(value, list):
            return list(map(forms, value, own))
        varies = value is not None and is_traced(value)
        return np.broadcast_to(make(_shrunk(own)), value.shape) if varies else value

    def atoms(value: Any) -> Any:
        return list(map(atoms, value)) if isinstance(value, list) else np.asarray(value)["atom"]

    moved = movement.HANDLERS[call.op](replace(call, inputs=list(map(forms, call.inputs, owners))))
    return list(map(atoms, moved if isinstance(moved, tuple) else [moved]))


def _looked_up(call: Call, owners: list[np.ndarray], results: list[Any]) -> list[np.ndarray]:
    """The index depends on the input. Only a scatter's table may do so too."""
    index, rank = owners[1], results[0].ndim
    if call.op == "ScatterElements":
        return [reduce(_both, (_along(own, [call.get("axis", 0)]) for own in owners[1:]), owners[0])]
    if call.op == "GatherND":
        index = _along(index, [-1])[..., 0]
    before = range(call.x.ndim)[call.get("axis", 0)] if call.op == "Gather" else 0
    return [index[(None,) * before + (...,) + (None,) * (rank - before - index.ndim)]]


def _from_axis(call: Call, default: int) -> range:
    return range(call.x.ndim)[call.get("axis", default) :]


_RULES: dict[str, _Rule] = {
    **dict.fromkeys(elementwise.HANDLERS, lambda _, owners, __: [reduce(_both, owners)]),
    **dict.fromkeys(("CastLike", "BatchNormalization", *abstractions.HANDLERS), lambda _, owners, __: owners[:1]),
    **dict.fromkeys(movement.HANDLERS, _moved),
    **{op: _reduced for op in linear.HANDLERS if op.startswith("Reduce")},
    **dict.fromkeys(
        (*windows.HANDLERS, "InstanceNormalization", "GroupNormalization"), _within(lambda c: range(1, c.x.ndim))
    ),
    **dict.fromkeys(("LayerNormalization", "RMSNormalization"), _within(lambda c: _from_axis(c, -1))),
    **dict.fromkeys(
        ("Softmax", "LogSoftmax"), _within(lambda c: _from_axis(c, 1) if c.opset < 13 else [c.get("axis", -1)])
    ),
    **dict.fromkeys(("LSTM", "GRU", "RNN"), _recurrent),
    "CumSum": _within(lambda c: c.integers(1)),
    "MatMul": lambda _, owners, __: [_product(*owners)],
    "Gemm": _gemm,
    "Einsum": _einsum,
}


def _rule(call: Call) -> _Rule:
    """An operator without a rule is taken to mix everything."""
    if call.op.startswith(("Gather", "Scatter")) and is_traced(call.inputs[1]):
        return _looked_up
    return _RULES.get(call.op, lambda _, owners, results: [_anywhere(owners)] * len(results))
