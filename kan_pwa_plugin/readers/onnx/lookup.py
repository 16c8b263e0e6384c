"""A table read at an index that depends on a neuron, as linear splines read their coefficients."""

import numpy as np

from .call import Call
from .forms import Unreadable, affine, as_forms, checked_shape, compact

_MOST_ENTRIES = 1024


def look_up(call: Call, table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """``table[..., index]`` element by element, as a step function. ``index`` broadcasts against ``table[..., 0]``."""
    length, shape = table.shape[-1], checked_shape(table.shape[:-1], index.shape)
    index = compact(index)
    lower, upper = call.atoms.range(index)
    if not (np.isfinite(lower) & np.isfinite(upper)).all():
        raise Unreadable("its index is unbounded, so the model fails on some inputs; clamp the index")
    lower, upper = (np.rint(end).clip(-length, length - 1).astype(int) for end in (lower, upper))
    count = int((upper - lower).max()) + 1
    if count > _MOST_ENTRIES:
        raise Unreadable(f"its index takes {count:,} values, and the limit is {_MOST_ENTRIES:,}")
    index, lower, upper, _ = np.broadcast_arrays(index, lower, upper, table[..., 0])
    table = np.broadcast_to(table, (*index.shape, length))

    def choose(start: int, stop: int) -> np.ndarray:
        """The entry, given that the index exceeds its least value by an amount in range(start, stop)."""
        if stop - start == 1:
            return as_forms(np.take_along_axis(table, np.minimum(lower + start, upper)[..., None], -1)[..., 0])
        middle = (start + stop) // 2
        below = call("Less", affine(index, 1.0, -lower), middle - 0.5)
        return call("Where", below, choose(start, middle), choose(middle, stop))

    return np.broadcast_to(choose(0, count), shape)
