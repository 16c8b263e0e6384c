"""Cell numbers, and tables read at them: how linear splines find their coefficients. Both become comparisons."""

import math

import numpy as np

from .atoms import SUM, Atoms
from .call import Call
from .clamps import Ends
from .forms import NONE, Unreadable, affine, as_forms, checked_shape, compact, make
from .ranges import TRUTHS

_MOST_STEPS, _MOST_ENTRIES = 256, 1024
_AT_AN_EDGE = (
    "A clamp within rounding of a cell's edge is taken to select the cell that floating-point arithmetic does."
)
INDEX_INSIDE = "An index is taken to stay within its table; where it does not, the model fails."
_floors = np.frompyfunc(lambda value: math.floor(value) if abs(value) < 2**53 else math.nan, 1, 1)


def floor(call: Call, x: np.ndarray, ends: Ends | None = None, truncated: bool = False) -> np.ndarray:
    """⌊x⌋ for forms. That of a clamped value is a finite sum of steps, so a spline built on it has known knots.

    ``ends`` are those of ``x``. With ``truncated``, x exceeds −1, and negative values give zero as in a cast.
    """
    inner, shifts = _unclamped(call.atoms, x)
    cells, exact = _cells(call, x, shifts, ends)
    if truncated:
        cells, exact = cells.clip(0), exact.clip(0)
    least, most = cells
    if inner is x or not 0 < (most - least).max() <= _MOST_STEPS:
        signed = truncated and not (call.atoms.range(x)[0] >= 0).all()
        if signed and (ends is None or (ends.exact[..., 0] < 0).any()):
            x = call("Relu", x)
        return call("Floor", x)
    if (exact != cells).any():
        call.atoms.assumptions.add(_AT_AN_EDGE)
    edges = least[..., None] + np.arange(1, (most - least).max() + 1)
    steps = affine(call("GreaterOrEqual", inner[..., None], edges), edges <= most[..., None])
    count = as_forms(np.zeros(x.shape))
    count[most > least] = call.atoms.add(SUM, steps[most > least])
    return affine(count, 1.0, least)


def clamped_cell(call: Call, x: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray | None:
    """Clamp a cell number ⌊u⌋ + c to whole numbers, as a sum of steps in u. None if ``x`` is anything else."""
    atoms, limits = call.atoms, np.array([least, most], float)
    if not (limits.size == 2 and (limits % 1 == 0).all() and (x["scale"] == 1).all() and (x["offset"] % 1 == 0).all()):
        return None
    low, high = limits.ravel()
    cell = x["atom"]
    if atoms.made_by(cell, "Where").all() and (x["offset"] <= low).all():  # a cast, which below zero is clamped anyway
        test, up, down = np.moveaxis(atoms.operands(cell), -1, 0)
        if not (atoms.made_by(test["atom"], "Less").all() and atoms.made_by(up["atom"], "Ceil").all()):
            return None
        u, zero = np.moveaxis(atoms.operands(test["atom"]), -1, 0)
        plain = all((part == make(part["atom"])).all() for part in (test, up, down)) and (zero == as_forms(0.0)).all()
        if not plain or any((atoms.operands(part["atom"])[..., 0] != u).any() for part in (up, down)):
            return None
        cell = down["atom"]
    if not (atoms.made_by(cell, "Floor").all() and 0 < high - low <= _MOST_STEPS):
        return None
    steps = call("GreaterOrEqual", atoms.operands(cell), np.arange(low + 1, high + 1) - x["offset"][..., None])
    return affine(atoms.add(SUM, steps.reshape(-1, steps.shape[-1])).reshape(x.shape), 1.0, low)


def _cells(call: Call, x: np.ndarray, shifts: np.ndarray, ends: Ends | None) -> tuple[np.ndarray, np.ndarray]:
    """[2, ...] the first and last cell of ``x``: in the model's arithmetic, and over the reals or NaN if in doubt.

    A clamp at 25h, divided by h, is 25 in float32 and may be 24.9999993 exactly. That would select another cell, and
    another slope, for all larger inputs.
    """
    outer = np.stack(call.atoms.range(x))
    # A range has a margin for rounding. Where that reaches an edge, the range cannot tell the cell.
    margin = 2.0**-40 * (np.abs(outer) + shifts)
    doubtful = (np.abs(outer - np.rint(outer)) <= margin) & (margin > 0)
    guess = np.where(doubtful, np.rint(outer), outer)
    exact = np.where(doubtful, np.nan, np.floor(outer))
    # A quotient of integers is not rounded.
    cells = np.floor(guess if call.op in ("Div", "Mod") else guess.astype(call.atoms.precision)).astype(np.float64)
    if ends is None:
        return cells, exact
    real, floors, rounded = (
        np.moveaxis(np.broadcast_to(part, (*x.shape, 2)), -1, 0)
        for part in (ends.exact.clip(-1e300, 1e300).astype(float), _floors(ends.exact).astype(float), ends.rounded)
    )
    # A clamp outside the range is never reached.
    known = np.isfinite(floors) & (real >= (outer - margin)[0]) & (real <= (outer + margin)[1])
    return np.where(known, np.floor(rounded), cells), np.where(known, floors, exact)


def is_whole(atoms: Atoms, x: np.ndarray) -> bool:
    """Whether forms are evidently integers."""
    terms = atoms.flatten(compact(x).reshape(-1, 1))
    counted = atoms.made_by(terms.indices, "Floor", "Ceil", "Round", "Sign", *TRUTHS) | (terms.indices == NONE)
    return bool((counted & (terms.data % 1 == 0)).all())


def _unclamped(atoms: Atoms, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forms that ``x`` would be without its outermost clamps, and the total size of the offsets on the way."""
    shifts = np.abs(x["offset"])
    while atoms.made_by(x["atom"], "Min", "Max").all():
        pair = atoms.operands(x["atom"])
        first, second = pair[..., 0], pair[..., 1]
        if ((first["atom"] != NONE) & (second["atom"] != NONE)).any():
            break
        x = affine(np.where(first["atom"] == NONE, second, first), x["scale"], x["offset"])
        shifts = shifts + np.abs(x["offset"])
    return x, shifts


def look_up(call: Call, table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """``table[..., index]`` element by element, as a step function. ``index`` broadcasts against ``table[..., 0]``."""
    length, shape = table.shape[-1], checked_shape(table.shape[:-1], index.shape)
    index = compact(index)
    lower, upper = call.atoms.range(index)
    if (np.rint(lower) < -length).any() or (np.rint(upper) >= length).any():
        call.atoms.assumptions.add(INDEX_INSIDE)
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
