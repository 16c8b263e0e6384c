"""Forms: what a tensor that depends on the input holds in place of numbers.

A form is ``scale · atom + offset``, where the atom is a row of the table in ``atoms``. A tensor of forms is a NumPy
structured array, so whatever only moves elements treats it like any constant.
"""

import math

import numpy as np

FORM = np.dtype([("atom", np.int64), ("scale", np.float64), ("offset", np.float64)])
#: The atom of a form that is only its offset. Its scale is then zero.
NONE = 0

_MOST_ELEMENTS = 2**26


class Unreadable(Exception):
    """Raised by a handler, with the reason. The tracer adds the operator and the node."""


def is_traced(value: np.ndarray) -> bool:
    return value.dtype == FORM


def make(atom: np.ndarray | int, scale: np.ndarray | float = 1.0, offset: np.ndarray | float = 0.0) -> np.ndarray:
    """Forms from their parts, which broadcast."""
    forms = np.empty(checked_shape(np.shape(atom), np.shape(scale), np.shape(offset)), FORM)
    live = np.not_equal(atom, NONE) & np.not_equal(scale, 0)
    forms["atom"], forms["scale"], forms["offset"] = np.where(live, atom, NONE), np.where(live, scale, 0), offset
    return forms


def as_forms(value: np.ndarray | float) -> np.ndarray:
    value = np.asarray(value)
    return value if is_traced(value) else make(NONE, 0.0, value)


def affine(forms: np.ndarray, factor: np.ndarray | float, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """factor · forms + shift, for finite constants."""
    return make(forms["atom"], forms["scale"] * factor, forms["offset"] * factor + shift)


def checked_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that ``shapes`` broadcast to, if it fits in a reasonable amount of memory."""
    shape = np.broadcast_shapes(*shapes)
    if math.prod(shape) > _MOST_ELEMENTS:
        raise Unreadable(f"it involves {math.prod(shape):,} elements, and the limit is {_MOST_ELEMENTS:,}")
    return shape


def compact(value: np.ndarray, keep: tuple[int, ...] = ()) -> np.ndarray:
    """Shrink to length 1 each axis, other than those to ``keep``, that only repeats: a fixed batch, above all."""
    if is_traced(value):
        for axis in range(value.ndim):
            if axis not in keep and value.shape[axis] > 1:
                first = value.take([0], axis)
                if (value.take([1], axis) == first).all() and (value == first).all():
                    value = first
    return value


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For [row, column] of 8-byte fields: where each different row first occurs, in order, and which each row is."""
    if not rows.size:
        return np.arange(0), np.arange(0)
    words = np.ascontiguousarray(rows).view(np.uint64)
    multipliers = np.random.default_rng(0).integers(2**63, size=words.shape[1], dtype=np.uint64) * np.uint64(2) + 1
    _, first, which = np.unique((words ^ words >> np.uint64(31)) @ multipliers, return_index=True, return_inverse=True)
    if len(first) < len(rows) and (words[first[which]] != words).any():
        _, first, which = np.unique(words, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which.ravel()]
