"""Sums along axes, and where they close a layer."""

import math

import numpy as np

from .algebra import apply, one_root
from .atoms import ALGEBRAIC, SMOOTH, SUM, Atoms
from .forms import NONE, affine, checked_shape, compact, distinct, is_traced, make
from .ranges import TRUTHS


def contract(atoms: Atoms, x: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """The sum of x · y over the last ``count`` axes. The operands have the same rank, and broadcast."""
    shape = np.broadcast_shapes(x.shape, y.shape)[: x.ndim - count]
    summed = tuple(range(len(shape), x.ndim))
    x, y = (compact(value, summed) for value in sorted((x, y), key=is_traced, reverse=True))
    checked_shape(x.shape, y.shape)
    terms = affine(x, y) if is_traced(x) and not is_traced(y) else apply(atoms, "Mul", x, y)
    return np.broadcast_to(total(atoms, terms, summed), shape)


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
