"""Handlers of the operators that only move, copy or select elements, and of those that make constants."""

import math
from typing import Any

import numpy as np

from .call import Call, Handler
from .forms import Unreadable, as_forms, checked_shape, is_traced
from .lookup import INDEX_INSIDE, look_up


def _alike(values: list[np.ndarray]) -> list[np.ndarray]:
    return [as_forms(value) for value in values] if any(map(is_traced, values)) else values


def _reshape(call: Call) -> np.ndarray:
    shape = call.integers(1)
    if not call.get("allowzero"):
        shape = [length or call.x.shape[axis] for axis, length in enumerate(shape)]
    return call.x.reshape(shape)


def _flatten(call: Call) -> np.ndarray:
    shape, axis = call.x.shape, call.get("axis", 1)
    return call.x.reshape(math.prod(shape[:axis]), math.prod(shape[axis:]))


def _tile(call: Call) -> np.ndarray:
    checked_shape((call.x.size, *call.integers(1)))
    return np.tile(call.x, call.integers(1))


def _slice(call: Call) -> np.ndarray:
    starts, ends = call.integers(1, "starts"), call.integers(2, "ends")
    axes, steps = call.integers(3, "axes", range(len(starts))), call.integers(4, default=[1] * len(starts))
    index = [slice(None)] * call.x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        index[axis] = slice(max(start, -call.x.shape[axis]), end, step)
    return call.x[tuple(index)]


def _split(call: Call) -> tuple[np.ndarray, ...]:
    axis = call.get("axis", 0)
    lengths = call.integers(1, "split") or [math.ceil(call.x.shape[axis] / call.outputs)] * call.outputs
    return tuple(np.split(call.x, np.cumsum(lengths)[:-1], axis))


def _split_to_sequence(call: Call) -> list[np.ndarray]:
    axis, lengths = call.get("axis", 0), call.constant(1, default=1)
    cuts = np.cumsum(lengths)[:-1] if lengths.ndim else np.arange(lengths, call.x.shape[axis], lengths)
    parts = np.split(call.x, cuts, axis)
    return parts if call.get("keepdims", 1) or call.input(1) is not None else [part.squeeze(axis) for part in parts]


def _gather(call: Call) -> np.ndarray:
    x, indices = call.inputs
    axis = range(x.ndim)[call.get("axis", 0)]
    if not is_traced(indices):
        return x.take(indices, axis)
    before, after = (1,) * axis, (1,) * (x.ndim - axis - 1)
    table = np.expand_dims(np.moveaxis(call.constant(0), axis, -1), tuple(range(axis, axis + indices.ndim)))
    return look_up(call, table, indices.reshape(before + indices.shape + after))


def _gather_elements(call: Call) -> np.ndarray:
    x, indices = call.inputs
    axis = range(x.ndim)[call.get("axis", 0)]
    x = x[tuple(slice(None if other == axis else length) for other, length in enumerate(indices.shape))]
    if not is_traced(indices):
        return np.take_along_axis(x, indices, axis)
    call.constant(0)
    return look_up(call, np.expand_dims(np.moveaxis(x, axis, -1), axis), indices)


def _gather_nd(call: Call) -> np.ndarray:
    x, indices = call.inputs
    if call.get("batch_dims"):
        raise Unreadable("it has batch_dims; use Gather instead")
    if not is_traced(indices):
        return x[tuple(np.moveaxis(indices, -1, 0))]
    *fixed, last = np.moveaxis(indices, -1, 0)
    if any(index["atom"].any() for index in fixed):
        raise Unreadable("only its last index may depend on the model's input")
    table = np.moveaxis(call.constant(0), len(fixed), -1)[tuple(index["offset"].astype(int) for index in fixed)]
    return look_up(call, table, last.reshape(last.shape + (1,) * (x.ndim - len(fixed) - 1)))


def _scatter(call: Call, index: tuple[np.ndarray, ...]) -> np.ndarray:
    if call.get("reduction", "none") != "none":
        raise Unreadable("it accumulates; use a sum or a matrix product instead")
    x, updates = _alike([call.x, call.inputs[2]])
    x = x.copy()
    x[index] = updates
    return x


def _scatter_by_input(call: Call) -> np.ndarray:
    """Each entry is chosen, by comparing its position with every index in turn."""
    axis, reduction = call.get("axis", 0), call.get("reduction", "none")
    x, indices, updates = (np.moveaxis(value, axis, -1) for value in call.inputs)
    if reduction not in ("none", "add") or x.shape[:-1] != indices.shape[:-1]:
        raise Unreadable("its index depends on the model's input, so it must overwrite or add, along whole rows")
    positions = np.arange(x.shape[-1])
    for index, update in zip(np.moveaxis(indices, -1, 0), np.moveaxis(updates, -1, 0), strict=False):
        index, update = index[..., None], update[..., None]
        hit = call("And", call("Greater", index, positions - 0.5), call("Less", index, positions + 0.5))
        x = call("Where", hit, update, x) if reduction == "none" else call("Add", x, call("Where", hit, update, 0.0))
    if (call.atoms.range(indices)[0] <= -0.5).any() or (call.atoms.range(indices)[1] >= len(positions) - 0.5).any():
        call.atoms.assumptions.add(INDEX_INSIDE)
    return np.moveaxis(x, -1, axis)


def _scatter_elements(call: Call) -> np.ndarray:
    if is_traced(call.inputs[1]):
        return _scatter_by_input(call)
    index = list(np.indices(call.constant(1).shape, sparse=True))
    index[call.get("axis", 0)] = call.constant(1)
    return _scatter(call, tuple(index))


def _pad(call: Call) -> np.ndarray:
    x, fill = _alike([call.x, call.constant(2, "value", np.zeros((), float if is_traced(call.x) else call.x.dtype))])
    pads, axes = call.integers(1, "pads"), call.integers(3, default=range(x.ndim))
    for axis, before, after in zip(axes, pads, pads[len(axes) :], strict=False):
        length, mode = x.shape[axis], call.get("mode", "constant")
        checked_shape((x.size // length, max(length + before + after, 0)))
        places = np.arange(max(-before, 0), length - max(-after, 0))
        options: dict[str, Any] = {"constant_values": length} if mode == "constant" else {}
        places = np.pad(places, (max(before, 0), max(after, 0)), mode, **options)
        x = np.concatenate([x, np.broadcast_to(fill.reshape(()), x.take([0], axis).shape)], axis).take(places, axis)
    return x


def _constant(call: Call) -> np.ndarray:
    ((kind, value),) = call.attributes.items()
    if kind == "sparse_value":
        raise Unreadable("it is sparse; store it as a dense tensor")
    return np.asarray(value)


def _range(call: Call) -> np.ndarray:
    start, limit, step = (call.constant(position).reshape(()) for position in range(3))
    (count,) = checked_shape((max(math.ceil((limit - start) / step), 0),))
    return start + step * np.arange(count)


HANDLERS: dict[str, Handler] = {
    "Identity": lambda c: c.x,
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": lambda c: c.x.squeeze(c.integers(1, "axes")),
    "Unsqueeze": lambda c: np.expand_dims(c.x, c.integers(1, "axes")),
    "Transpose": lambda c: c.x.transpose(c.get("perm")),
    "Expand": lambda c: np.broadcast_to(c.x, checked_shape(c.x.shape, c.integers(1))),
    "Tile": _tile,
    "Concat": lambda c: np.concatenate(_alike(c.inputs), c.get("axis")),
    "Slice": _slice,
    "Split": _split,
    "Pad": _pad,
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "ScatterElements": _scatter_elements,
    "ScatterND": lambda c: _scatter(c, tuple(np.moveaxis(c.constant(1), -1, 0))),
    "SplitToSequence": _split_to_sequence,
    "SequenceAt": lambda c: c.inputs[0][c.integers(1)[0]],
    "Shape": lambda c: np.array(c.x.shape[c.get("start") : c.get("end")], np.int64),
    "Size": lambda c: np.array(c.x.size, np.int64),
    "Constant": _constant,
    "ConstantOfShape": lambda c: np.full(checked_shape(c.integers(0)), c.get("value", np.zeros(1)).ravel()[0]),
    "Range": _range,
}
