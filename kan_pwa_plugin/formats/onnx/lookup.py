"""Cell numbers, and tables read at them: how linear splines find their coefficients. Both become comparisons."""

import numpy as np

from .atoms import SUM, Atoms
from .call import Call
from .forms import NONE, Unreadable, affine, as_forms, checked_shape, compact
from .ranges import TRUTHS

_MOST_STEPS, _MOST_ENTRIES = 256, 1024


def floor(call: Call, x: np.ndarray) -> np.ndarray:
    """⌊x⌋ for forms. That of a clamped value is a finite sum of steps, so a spline built on it has known knots."""
    inner, ends = _unclamped(call.atoms, x), np.stack(call.atoms.range(x))
    ends = np.where(np.isclose(ends, np.rint(ends), rtol=1e-12, atol=1e-10), np.rint(ends), ends)  # Drop the margin.
    # A clamp at 25h, divided by h, is 25 in float32 and may be 24.9999993 exactly. That would select another cell,
    # and another slope, for all larger inputs.
    least, most = cells = np.floor(ends.astype(np.float32)).astype(np.float64)
    if inner is x or not 0 < (most - least).max() <= _MOST_STEPS:
        return call("Floor", x)
    if (np.floor(ends) != cells).any():
        call.atoms.assumptions.add("A clamp within float32 rounding of a cell's edge was taken to be at that edge.")
    edges = least[..., None] + np.arange(1, (most - least).max() + 1)
    steps = affine(call("GreaterOrEqual", inner[..., None], edges), edges <= most[..., None])
    count = as_forms(np.zeros(x.shape))
    count[most > least] = call.atoms.add(SUM, steps[most > least])
    return affine(count, 1.0, least)


def is_whole(atoms: Atoms, x: np.ndarray) -> bool:
    """Whether forms are evidently integers."""
    terms = atoms.flatten(compact(x).reshape(-1, 1))
    counted = atoms.made_by(terms.indices, "Floor", "Ceil", "Round", "Sign", *TRUTHS) | (terms.indices == NONE)
    return bool((counted & (terms.data % 1 == 0)).all())


def _unclamped(atoms: Atoms, x: np.ndarray) -> np.ndarray:
    """The forms that ``x`` would be without its outermost clamps."""
    while atoms.made_by(x["atom"], "Min", "Max").all():
        pair = atoms.operands(x["atom"])
        first, second = pair[..., 0], pair[..., 1]
        if ((first["atom"] != NONE) & (second["atom"] != NONE)).any():
            break
        x = affine(np.where(first["atom"] == NONE, second, first), x["scale"], x["offset"])
    return x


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
