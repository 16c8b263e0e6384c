"""Sums along axes, and where they close a layer."""

import math

import numpy as np

from .algebra import apply, one_root
from .atoms import ALGEBRAIC, SMOOTH, SUM, Atoms, Filters
from .forms import NONE, affine, checked_shape, compact, distinct, is_traced, make
from .ranges import TRUTHS

#: Up to so many products, a weight that many sums share is written out for each of them.
_MOST_WRITTEN_OUT = 2**18


def contract(atoms: Atoms, x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """The sum of x · y over the last ``count`` axes. The operands have the same rank, and broadcast."""
    shape = np.broadcast_shapes(x.shape, y.shape)[: x.ndim - count]
    summed = tuple(range(len(shape), x.ndim))
    x, y = (compact(value, summed) for value in sorted((x, y), key=is_traced, reverse=True))
    if is_traced(x) and not is_traced(y) and (filtered := _filtered(atoms, x, y, len(shape))) is not None:
        return np.broadcast_to(filtered, shape)
    checked_shape(x.shape, y.shape)
    terms = affine(x, y) if is_traced(x) and not is_traced(y) else apply(atoms, "Mul", x, y)
    return np.broadcast_to(total(atoms, terms, summed), shape)


def _filtered(atoms: Atoms, x: np.ndarray, y: np.ndarray, rank: int) -> np.ndarray | None:
    """The same, if it applies the filters ``y`` to many windows ``x``. The first ``rank`` axes are not summed."""
    own, others = x.shape[:rank], y.shape[:rank]
    if x.size * math.prod(others) <= _MOST_WRITTEN_OUT or math.prod(own) == 1 or x.shape[rank:] != y.shape[rank:]:
        return None
    if any(min(pair) > 1 for pair in zip(own, others, strict=True)):  # a convolution in groups
        return None
    windows, weight = x.reshape(math.prod(own), -1), y.reshape(math.prod(others), -1)
    inside = windows["atom"] != NONE
    scale = np.take_along_axis(windows["scale"], inside.argmax(0)[None], 0)
    if (inside & (windows["scale"] != scale)).any() or one_root(atoms, windows).any():
        return None
    results = atoms.add_filtered(Filters(windows["atom"].copy(), weight * scale))
    sums = atoms.add(SUM, make(results, 1.0, windows["offset"] @ weight.T).reshape(-1, 1), neurons=True)
    order = [axis for pair in zip(range(rank), range(rank, 2 * rank), strict=True) for axis in pair]
    return sums.reshape(*own, *others).transpose(order).reshape(np.broadcast_shapes(own, others))


def total(atoms: Atoms, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The sum over ``axes``, which are dropped."""
    if not is_traced(x):
        return x.sum(axes)
    x = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    shape = x.shape[: x.ndim - len(axes)]
    x = compact(x, tuple(range(len(shape), x.ndim)))
    rows = x.reshape(math.prod(x.shape[: len(shape)]), -1)
    last = rows["atom"].max(1, initial=NONE)
    result = make(last, rows["scale"].sum(1), rows["offset"].sum(1))
    several = ((rows["atom"] != last[:, None]) & (rows["atom"] != NONE)).any(1)
    atoms.cancellations += bool((~several & (result["atom"] != last)).any())
    if several.any():
        closes = several & _closes(atoms, rows)
        result[closes] = atoms.add(SUM, rows[closes], neurons=True)
        result[several & ~closes] = atoms.add(SUM, rows[several & ~closes])
    return np.broadcast_to(result.reshape(x.shape[: len(shape)]), shape)


def _closes(atoms: Atoms, rows: np.ndarray) -> np.ndarray:
    """[row] whether a sum is a new neuron.

    A sum over different neurons always is. A sum over functions of one neuron may be part of an activation, such as a
    rational function's numerator, or an output of a layer that is pruned or has a single input. Either reading is
    faithful; a composition of whole layers would only be slower to bound.
    """
    mixes = ~one_root(atoms, rows)
    roots = atoms["root"][rows["atom"]].max(1)
    like_a_layer = mixes.any() or (roots == roots[0]).all()
    counts = (atoms.made_by(rows["atom"], *TRUTHS) & (rows["scale"] == 1)).all(1)  # the number of a spline's cell
    return mixes | (~counts & ((atoms["grade"][rows["atom"]] > (ALGEBRAIC if like_a_layer else SMOOTH)).sum(1) > 1))


def absorb(atoms: Atoms, x: np.ndarray) -> np.ndarray:
    """Move a bias, a BatchNorm or any other scaling into the sums that it follows, if nothing else reads them."""
    sources = x["atom"]
    free = atoms["is_sum"][sources] & (atoms["root"][sources] == sources) & ~atoms["shared"][sources]
    if not (free & ((x["scale"] != 1) | (x["offset"] != 0))).any():
        return x
    forms = x[free][:, None]
    if len(distinct(forms)[0]) > len(np.unique(forms["atom"])):
        atoms["shared"][sources] = True
        return x
    result = x.copy()
    result[free] = atoms.add(SUM, forms, neurons=True)
    return result
