"""Handlers of BatchNorm and LayerNorm, and the recognition of a LayerNorm that is spelled out."""

import math

import numpy as np

from .atoms import NORMALISED, SUM, Atoms
from .call import Call, Handler
from .forms import NONE, Unreadable, affine, as_forms, checked_shape, distinct, is_traced, make

_DEFAULT_EPSILON = np.float32(1e-5).item()


def _normalise(atoms: Atoms, rows: np.ndarray, epsilon: float) -> np.ndarray:
    """(x − mean x) / sqrt(var x + epsilon) along the rows of [row, neuron]."""
    if rows.shape[1] == 1:
        return as_forms(np.zeros(rows.shape))
    first, which = distinct(rows)
    return np.stack([atoms.add(NORMALISED, row[:, None], neurons=True, epsilon=epsilon) for row in rows[first]])[which]


def _normalise_from(call: Call, axis: int) -> np.ndarray:
    x, epsilon = call.x, call.get("epsilon", _DEFAULT_EPSILON)
    rows = x.reshape(-1, math.prod(x.shape[axis:]))
    if not epsilon > 0:
        raise Unreadable(f"its epsilon is {epsilon}, and must be positive")
    if is_traced(x):
        return _normalise(call.atoms, rows, epsilon).reshape(x.shape)
    return ((rows - rows.mean(1, keepdims=True)) / np.sqrt(rows.var(1, keepdims=True) + epsilon)).reshape(x.shape)


def _layer_norm(call: Call) -> np.ndarray:
    return call("Add", call("Mul", _normalise_from(call, call.get("axis", -1)), call.inputs[1]), call.input(2, 0.0))


def _per_channel(call: Call) -> list[np.ndarray]:
    return [call.constant(index).reshape(-1, *[1] * (call.x.ndim - 2)) for index in range(1, len(call.inputs))]


def _instance_norm(call: Call) -> np.ndarray:
    scale, shift = _per_channel(call)
    return call("Add", call("Mul", _normalise_from(call, 2), scale), shift)


def _batch_norm(call: Call) -> np.ndarray:
    if call.get("training_mode") or call.outputs > 1:
        raise Unreadable("it is in training mode; call eval() before exporting")
    scale, shift, mean, variance = _per_channel(call)
    factor = scale / np.sqrt(variance + call.get("epsilon", _DEFAULT_EPSILON))
    return call("Add", call("Mul", call.x, factor), shift - mean * factor)


def normalised_quotient(call: Call) -> np.ndarray | None:
    """The result of a Div or Mul if it is c / sqrt(w · Σc² + ε) for centred vectors c, and otherwise None."""
    if not all(map(is_traced, call.inputs)):
        return None
    atoms, shape = call.atoms, checked_shape(*(value.shape for value in call.inputs))
    x, y = call.inputs if call.op == "Div" else sorted(call.inputs, key=np.size, reverse=True)
    found = _root_of(atoms, y, inverse=call.op == "Mul") if 0 < y.size < x.size else None
    if found is None:
        return None
    x, variance, factor = (np.broadcast_to(value, shape).ravel() for value in (x, *found))
    result = x.copy()
    first, which = distinct(variance[:, None])
    for group, place in enumerate(first):
        members = np.flatnonzero(which == group)
        once, again = distinct(x[members, None])
        normalised = _recognise(atoms, x[members[once]], variance[place : place + 1])
        if normalised is None:
            return None
        result[members] = affine(normalised[again], factor[members])
    return result.reshape(shape)


def _root_of(atoms: Atoms, y: np.ndarray, inverse: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Forms v and numbers f such that dividing by y, or multiplying by it if ``inverse``, multiplies by f / √v."""
    exponent, factor = 1.0 if inverse else -1.0, np.ones(y.shape)
    while exponent != -0.5:
        if y["offset"].any() or abs(exponent) != 1:
            return None
        factor, sources = factor * y["scale"] ** exponent, y["atom"]
        if atoms.made_by(sources, "Sqrt").all():
            y, exponent = atoms.operands(sources)[..., 0], exponent / 2
        elif atoms.made_by(sources, "Reciprocal").all():
            y, exponent = atoms.operands(sources)[..., 0], -exponent
        elif atoms.made_by(sources, "Div").all() and not (pair := atoms.operands(sources))[..., 0]["atom"].any():
            y, factor, exponent = pair[..., 1], factor * pair[..., 0]["offset"] ** exponent, -exponent
        elif atoms.made_by(sources, "Pow").all() and len(power := np.unique(atoms.operands(sources)[..., 1])) == 1:
            y, exponent = atoms.operands(sources)[..., 0], exponent * power["offset"][0] * (power["atom"][0] == NONE)
        else:
            return None
    return y, factor


def _recognise(atoms: Atoms, centred: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
    """``centred`` [neuron] over the root of ``variance`` [1], if that is a LayerNorm."""
    n, terms = len(centred), atoms.flatten(variance[None])
    squares, weights = terms.indices[terms.indices != NONE], terms.data[terms.indices != NONE]
    epsilon = terms.data[terms.indices == NONE].sum()
    if len(squares) != n or n < 2 or not epsilon > 0 or not atoms.made_by(squares, "Pow").all():
        return None
    bases, exponents = atoms.operands(squares).T
    if (exponents != as_forms(2.0)).any() or (weights != weights[0]).any() or weights[0] <= 0:
        return None
    if (np.sort(bases) != np.sort(centred)).any() or not atoms.made_by(centred["atom"], SUM).all():
        return None
    # The mean must vanish up to the rounding of 1 / n. A large bias does not excuse what is left of a weight.
    first, total = abs(atoms.flatten(centred[:1, None])), abs(atoms.flatten(centred[None]))
    if any(total[:, start:].max() > 2.0**-48 * n * first[:, start:].max() for start in (NONE, NONE + 1)):
        return None
    spread = n * weights[0]
    spread = 1.0 if math.isclose(spread, 1, rel_tol=2.0**-50) else spread
    return affine(_normalise(atoms, _uncentred(atoms, centred)[None], epsilon / spread)[0], spread**-0.5)


def _uncentred(atoms: Atoms, centred: np.ndarray) -> np.ndarray:
    """x, if ``centred`` is x − m for a common m. LayerNorm ignores m, and other nodes may read x."""
    if (atoms["arity"][centred["atom"]] == 2).all() and (centred == make(centred["atom"])).all():
        x, mean = atoms.operands(centred["atom"]).T
        if (mean == mean[0]).all():
            return x
    return centred


HANDLERS: dict[str, Handler] = {
    "LayerNormalization": _layer_norm,
    "InstanceNormalization": _instance_norm,
    "BatchNormalization": _batch_norm,
}
