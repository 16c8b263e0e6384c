"""Handlers of matrix products and reductions."""

import math
from collections.abc import Callable

import numpy as np

from .call import Call, Handler
from .forms import Unreadable, is_traced
from .sums import contract, total


def matrix_product(call: Call, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not (is_traced(x) or is_traced(y)):
        return np.asarray(x @ y)
    left, right = np.atleast_2d(x)[..., None, :], (y[None] if y.ndim == 1 else y.swapaxes(-1, -2))[..., None, :, :]
    if left.shape[-1] != right.shape[-1]:
        raise ValueError(f"shapes {list(x.shape)} and {list(y.shape)} do not match")
    rank = max(left.ndim, right.ndim)
    result = contract(call.atoms, left[(None,) * (rank - left.ndim)], right[(None,) * (rank - right.ndim)], 1)
    return result.squeeze((-2,) * (x.ndim == 1) + (-1,) * (y.ndim == 1))


def _gemm(call: Call) -> np.ndarray:
    x, y = (value.T if call.get(f"trans{side}") else value for value, side in zip(call.inputs, "AB", strict=False))
    scaled = call("Mul", matrix_product(call, x, y), call.get("alpha", 1.0))
    return call("Add", scaled, call("Mul", call.input(2, 0.0), call.get("beta", 1.0)))


def subscripts(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """One letter per axis of each operand and of the result, with any ellipsis spelled out."""
    given, arrow, result = equation.replace(" ", "").partition("->")
    terms = given.split(",")
    hidden = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(chr(0x100 + axis) for axis in range(max(hidden)))
    if not arrow:
        result = "..." + "".join(sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1))
    terms = [term.replace("...", spare[len(spare) - count :]) for term, count in zip(terms, hidden, strict=True)]
    return terms, result.replace("...", spare)


def aligned(x: np.ndarray, term: str, letters: str) -> np.ndarray:
    """``x`` with one axis for each of ``letters``, of length 1 where ``term`` lacks the letter."""
    if len(set(term)) < len(term):
        raise Unreadable("it takes a diagonal; use indexing instead")
    x = x.transpose([term.index(letter) for letter in letters if letter in term])
    return x[tuple(slice(None) if letter in term else None for letter in letters)]


def _einsum(call: Call) -> np.ndarray:
    terms, wanted = subscripts(call.get("equation"), [value.ndim for value in call.inputs])
    operands = list(zip(call.inputs, terms, strict=True))
    if len(operands) == 1:
        operands.append((np.ones(()), ""))
    while len(operands) > 1:
        (x, left), (y, right), *operands = operands
        letters, later = "".join(dict.fromkeys(left + right)), wanted + "".join(term for _, term in operands)
        kept = "".join(letter for letter in letters if letter in later) if operands else wanted
        order = kept + "".join(letter for letter in letters if letter not in kept)
        result = contract(call.atoms, aligned(x, left, order), aligned(y, right, order), len(order) - len(kept))
        operands.insert(0, (result, kept))
    return operands[0][0]


def _reduction(function: Callable[[Call, tuple[int, ...]], np.ndarray]) -> Handler:
    def handler(call: Call) -> np.ndarray:
        axes = call.integers(1, "axes") or (() if call.get("noop_with_empty_axes") else range(call.x.ndim))
        axes = tuple(range(call.x.ndim)[axis] for axis in axes)
        result = np.asarray(function(call, axes))
        result = result if is_traced(call.x) else result.astype(call.x.dtype)
        return np.expand_dims(result, axes) if call.get("keepdims", 1) else result

    return handler


def pairwise_reduction(call: Call, op: str, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """A reduction as a balanced tree, so that it adds few layers."""
    x = np.moveaxis(x, axes, range(len(axes)))
    x = x.reshape(-1, *x.shape[len(axes) :])
    while half := len(x) // 2:
        x = np.concatenate([call(op, x[:half], x[half : 2 * half]), x[2 * half :]])
    return x[0]


def _pairwise(op: str) -> Handler:
    return _reduction(lambda call, axes: pairwise_reduction(call, op, call.x, axes))


def _mean(call: Call, axes: tuple[int, ...]) -> np.ndarray:
    return call("Div", total(call.atoms, call.x, axes), math.prod(call.x.shape[axis] for axis in axes))


def _sum_of_squares(call: Call, axes: tuple[int, ...]) -> np.ndarray:
    return total(call.atoms, call("Pow", call.x, 2.0), axes)


def _cumulative_sum(call: Call) -> np.ndarray:
    (axis,) = call.integers(1)
    length = call.x.shape[axis]
    ones = np.triu(np.ones((length, length), np.int64), call.get("exclusive", 0))
    result = matrix_product(call, np.moveaxis(call.x, axis, -1), ones.T if call.get("reverse") else ones)
    return np.moveaxis(result, -1, axis)


HANDLERS: dict[str, Handler] = {
    "MatMul": lambda c: matrix_product(c, *c.inputs),
    "Gemm": _gemm,
    "Einsum": _einsum,
    "CumSum": _cumulative_sum,
    "ReduceSum": _reduction(lambda c, axes: total(c.atoms, c.x, axes)),
    "ReduceMean": _reduction(_mean),
    "ReduceSumSquare": _reduction(_sum_of_squares),
    "ReduceL1": _reduction(lambda c, axes: total(c.atoms, c("Abs", c.x), axes)),
    "ReduceL2": _reduction(lambda c, axes: c("Sqrt", _sum_of_squares(c, axes))),
    "ReduceProd": _pairwise("Mul"),
    "ReduceMax": _pairwise("Max"),
    "ReduceMin": _pairwise("Min"),
}
