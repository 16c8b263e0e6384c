"""Handlers of the normalisation operators, and the recognition of a normalisation that is spelled out."""

import math

import numpy as np

from ...network.nodes import Normalisation
from .atoms import NORMALISED, SUM, Atoms
from .call import Call, Handler
from .forms import NONE, Unreadable, affine, as_forms, checked_shape, distinct, is_traced, make

_DEFAULT_EPSILON = np.float32(1e-5).item()
_LEAST_EPSILON = 1e-100  # a smaller one is left to the general rules for quotients


def _normalise(atoms: Atoms, rows: np.ndarray, kind: Normalisation) -> np.ndarray:
    """Normalise the rows of [row, neuron]."""
    if rows.shape[1] == 1 and kind.centred:
        atoms.cancellations += 1
        return as_forms(np.zeros(rows.shape))
    first, which = distinct(rows)
    return np.stack([atoms.add(NORMALISED, row[:, None], neurons=True, kind=kind) for row in rows[first]])[which]


def _normalise_from(call: Call, x: np.ndarray, axis: int, centred: bool = True) -> np.ndarray:
    epsilon = call.get("epsilon", _DEFAULT_EPSILON)
    rows = x.reshape(-1, math.prod(x.shape[axis:]))
    if not epsilon > 0:
        raise Unreadable(f"its epsilon is {epsilon}, and must be positive")
    if is_traced(x):
        return _normalise(call.atoms, rows, Normalisation(float(epsilon), centred)).reshape(x.shape)
    rows = rows - centred * rows.mean(1, keepdims=True)
    return (rows / np.sqrt(np.square(rows).mean(1, keepdims=True) + epsilon)).reshape(x.shape)


def _layer_norm(call: Call) -> np.ndarray:
    normalised = _normalise_from(call, call.x, call.get("axis", -1), centred=call.op == "LayerNormalization")
    return call("Add", call("Mul", normalised, call.inputs[1]), call.input(2, 0.0))


def _per_channel(call: Call) -> list[np.ndarray]:
    return [call.constant(index).reshape(-1, *[1] * (call.x.ndim - 2)) for index in range(1, len(call.inputs))]


def _instance_norm(call: Call) -> np.ndarray:
    scale, shift = _per_channel(call)
    return call("Add", call("Mul", _normalise_from(call, call.x, 2), scale), shift)


def _group_norm(call: Call) -> np.ndarray:
    """Before opset 21 the scale and the shift are given for each group."""
    groups = call.x.reshape(len(call.x), call.get("num_groups"), -1)
    scale, shift = (own.repeat(call.x.shape[1] // len(own), 0) for own in _per_channel(call))
    return call("Add", call("Mul", _normalise_from(call, groups, 2).reshape(call.x.shape), scale), shift)


def _batch_norm(call: Call) -> np.ndarray:
    if call.get("training_mode") or call.outputs > 1:
        raise Unreadable("it is in training mode; call eval() before exporting")
    scale, shift, mean, variance = _per_channel(call)
    factor = scale / np.sqrt(variance + call.get("epsilon", _DEFAULT_EPSILON))
    return call("Add", call("Mul", call.x, factor), shift - mean * factor)


def normalised_quotient(call: Call) -> np.ndarray | None:
    """The result of a Div or Mul if it is a multiple of a normalisation, and otherwise None.

    The entries of c may each have been scaled first, as in ``weight * x / norm``.
    """
    if not all(map(is_traced, call.inputs)):
        return None
    atoms, shape = call.atoms, checked_shape(*(value.shape for value in call.inputs))
    for x, y in [call.inputs] if call.op == "Div" else [call.inputs, call.inputs[::-1]]:
        shared = 0 < 2 * len(np.unique(y["atom"])) <= len(np.unique(x["atom"]))
        if shared and (found := _root_of(atoms, y, inverse=call.op == "Mul")) is not None:
            break
    else:
        return None
    x, square, factor, floor, guard = (np.broadcast_to(value, shape).ravel() for value in (x, *found))
    result = x.copy()
    first, which = distinct(square[:, None])
    for group, place in enumerate(first):
        members = np.flatnonzero(which == group)
        once, again = distinct(x[members, None])
        normalised = _recognise(atoms, x[members[once]], square[place : place + 1], floor[members], guard[members])
        if normalised is None:
            return None
        result[members] = affine(normalised[again], factor[members])
    return result.reshape(shape)


def _root_of(atoms: Atoms, y: np.ndarray, inverse: bool) -> tuple[np.ndarray, ...] | None:
    """Forms v, and numbers f, floor and guard such that dividing by y multiplies by f / (√max(v, floor) + guard).

    If ``inverse``, it is multiplying by y that does so. The floor and the guard are 0 where there is none.
    """
    exponent, factor, floor = 1.0 if inverse else -1.0, np.ones(y.shape), np.zeros(y.shape)
    guard = np.zeros(y.shape)
    while exponent != -0.5 or atoms.made_by(y["atom"], "Max").all():
        if exponent == -1 and (y["offset"] > 0).all() and atoms.made_by(y["atom"], "Sqrt").all() and not floor.any():
            guard, y = y["offset"] / y["scale"], make(y["atom"], y["scale"])
        if y["offset"].any() or exponent not in (-1, -0.5, 1) or not (y["scale"] > 0).all():
            return None
        factor, floor, sources = factor * y["scale"] ** exponent, floor * y["scale"] ** (2 * exponent), y["atom"]
        if atoms.made_by(sources, "Sqrt").all():
            y, exponent = atoms.operands(sources)[..., 0], exponent / 2
        elif atoms.made_by(sources, "Reciprocal").all():
            y, exponent = atoms.operands(sources)[..., 0], -exponent
        elif atoms.made_by(sources, "Div").all() and not (pair := atoms.operands(sources))[..., 0]["atom"].any():
            if not (pair[..., 0]["offset"] > 0).all():
                return None
            y, numerator = pair[..., 1], pair[..., 0]["offset"] ** exponent
            factor, floor, exponent = factor * numerator, floor * numerator**2, -exponent
        elif atoms.made_by(sources, "Pow").all() and len(power := np.unique(atoms.operands(sources)[..., 1])) == 1:
            y, exponent = atoms.operands(sources)[..., 0], exponent * power["offset"][0] * (power["atom"][0] == NONE)
        elif exponent < 0 and atoms.made_by(sources, "Max").all():
            limit, y = np.moveaxis(np.sort(atoms.operands(sources), -1), -1, 0)
            if limit["atom"].any() or not (limit["offset"] > 0).all():
                return None
            floor = np.maximum(floor, limit["offset"] ** (-2 * exponent))
        else:
            return None
    return y, factor, floor, guard


def _recognise(
    atoms: Atoms, values: np.ndarray, square: np.ndarray, floors: np.ndarray, guards: np.ndarray
) -> np.ndarray | None:
    """``values`` [neuron] over the root of ``square`` [1], if that is a multiple of a normalisation."""
    n, terms, floor, guard = len(values), atoms.flatten(square[None]), floors[0], guards[0]
    squares, weights = terms.indices[terms.indices != NONE], terms.data[terms.indices != NONE]
    shift = terms.data[terms.indices == NONE].sum()
    *absent, present = sorted([shift, floor, guard], key=abs)
    guarded = (floors == floor).all() and (guards == guard).all() and not any(absent) and present > _LEAST_EPSILON
    if len(squares) != n or n < 2 or not guarded or not atoms.made_by(squares, "Pow").all():
        return None
    bases, exponents = atoms.operands(squares).T
    if (exponents != as_forms(2.0)).any() or (weights != weights[0]).any() or weights[0] <= 0:
        return None
    bases = np.sort(bases)[np.argsort(np.argsort(values))]
    scales = values["scale"] / bases["scale"]
    if (bases["atom"] != values["atom"]).any() or (bases["offset"] * scales != values["offset"]).any():
        return None
    centred = bool(atoms.made_by(bases["atom"], SUM).all()) and _sums_to_zero(atoms, bases)
    spread = n * weights[0]
    spread = 1.0 if math.isclose(spread, 1, rel_tol=2.0**-50) else spread
    kind = Normalisation(float(shift / spread), centred, float(floor / spread), float(guard / spread**0.5))
    rows = _uncentred(atoms, bases) if centred else bases
    return affine(_normalise(atoms, rows[None], kind)[0], scales * spread**-0.5)


def _sums_to_zero(atoms: Atoms, values: np.ndarray) -> bool:
    """Up to the rounding of 1 / n. A large bias does not excuse what is left of a weight."""
    first, total = abs(atoms.flatten(values[:1, None])), abs(atoms.flatten(values[None]))
    return all(total[:, start:].max() <= 2.0**-48 * len(values) * first[:, start:].max() for start in (NONE, NONE + 1))


def _uncentred(atoms: Atoms, centred: np.ndarray) -> np.ndarray:
    """x, if ``centred`` is x − m for a common m. LayerNorm ignores m, and other nodes may read x."""
    if (atoms["arity"][centred["atom"]] == 2).all() and (centred == make(centred["atom"])).all():
        x, mean = atoms.operands(centred["atom"]).T
        if (mean == mean[0]).all():
            return x
    return centred


HANDLERS: dict[str, Handler] = {
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _layer_norm,
    "GroupNormalization": _group_norm,
    "InstanceNormalization": _instance_norm,
    "BatchNormalization": _batch_norm,
}
