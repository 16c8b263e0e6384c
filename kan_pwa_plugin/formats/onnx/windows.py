"""Handlers of convolution and pooling, in any number of dimensions: each output combines one window of the input."""

import math

import numpy as np

from .call import Call, Handler
from .forms import Unreadable, affine, checked_shape, compact, is_traced
from .linear import pairwise_reduction
from .sums import contract, total


def _places(call: Call, kernel: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[*output, cell] the flat position of each cell of each window, whether it is inside the input, and whether it is
    inside the padded input. A cell outside the input gets the position of some cell of its window that is inside.
    """
    lengths, rank = call.x.shape[2:], len(kernel)
    pads, mode = call.get("pads", [0] * 2 * rank), call.get("auto_pad", "NOTSET")
    flat, inside, padded = np.zeros((), int), np.ones((), bool), np.ones((), bool)
    for axis, (length, size) in enumerate(zip(lengths, kernel, strict=True)):
        stride, dilation = (call.get(name, [1] * rank)[axis] for name in ("strides", "dilations"))
        before, after, span = pads[axis], pads[rank + axis], (size - 1) * dilation + 1
        if mode.startswith("SAME"):
            extra = max(0, (math.ceil(length / stride) - 1) * stride + span - length)
            before = extra // 2 if mode == "SAME_UPPER" else extra - extra // 2
            after = extra - before
        count = (length + before + after - span + (stride - 1) * call.get("ceil_mode", 0)) // stride + 1
        count -= bool(call.get("ceil_mode")) and (count - 1) * stride >= length + before
        shape = [1] * 2 * rank
        shape[axis], shape[rank + axis] = count, size
        own = (np.arange(count)[:, None] * stride - before + np.arange(size) * dilation).reshape(shape)
        flat, inside, padded = (
            flat * length + own,
            inside & (own >= 0) & (own < length),
            padded & (own < length + after),
        )
    flat, inside, padded = (part.reshape(*flat.shape[:rank], -1) for part in (flat, inside, padded))
    some = np.take_along_axis(flat * inside, inside.argmax(-1)[..., None], -1)
    return np.where(inside, flat, some), inside, padded


def _windows(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    """[batch or 1, channel, *output, cell]."""
    x = compact(x, tuple(range(1, x.ndim)))
    checked_shape((*x.shape[:2], *places.shape))
    return x.reshape(*x.shape[:2], -1)[:, :, places]


def _masked(windows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return affine(windows, factor) if is_traced(windows) else windows * factor


def _for_batch(call: Call, y: np.ndarray) -> np.ndarray:
    return np.broadcast_to(y, (len(call.x), *y.shape[1:]))


def _convolution(call: Call) -> np.ndarray:
    weight, groups = call.constant(1), call.get("group", 1)
    places, inside, _ = _places(call, weight.shape[2:])
    windows = _masked(_windows(call.x, places), inside)
    windows = windows.reshape(len(windows), groups, 1, weight.shape[1], -1, places.shape[-1]).swapaxes(3, 4)
    kernels = weight.reshape(1, groups, -1, 1, weight.shape[1], places.shape[-1])
    y = contract(call.atoms, windows, kernels, 2).reshape(len(windows), len(weight), *places.shape[:-1])
    return _for_batch(call, call("Add", y, call.constant(2, default=0.0).reshape(-1, *[1] * (y.ndim - 2))))


def _average(call: Call) -> np.ndarray:
    places, inside, padded = _places(call, tuple(call.get("kernel_shape")))
    shares = inside / (padded if call.get("count_include_pad") else inside).sum(-1, keepdims=True)
    return _for_batch(call, total(call.atoms, _masked(_windows(call.x, places), shares), (call.x.ndim,)))


def _maximum(call: Call) -> np.ndarray:
    places, inside, _ = _places(call, tuple(call.get("kernel_shape")))
    if not inside.any(-1).all():
        raise Unreadable("some window holds nothing but padding")
    return _for_batch(call, pairwise_reduction(call, "Max", _windows(call.x, places), (call.x.ndim,)))


def _global(call: Call) -> np.ndarray:
    axes = tuple(range(2, call.x.ndim))
    if call.op == "GlobalMaxPool":
        return np.expand_dims(pairwise_reduction(call, "Max", call.x, axes), axes)
    return np.expand_dims(call("Div", total(call.atoms, call.x, axes), math.prod(call.x.shape[2:])), axes)


HANDLERS: dict[str, Handler] = {
    "Conv": _convolution,
    "AveragePool": _average,
    "MaxPool": _maximum,
    "GlobalAveragePool": _global,
    "GlobalMaxPool": _global,
}
