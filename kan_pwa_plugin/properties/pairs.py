"""A property of two networks, as a property of one network that holds both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..errors import InputError
from ..loading import load
from ..network.differences import side_by_side
from ..network.graph import Network
from .vnnlib.formula import Atom, Formula, Junction, at_most, join
from .vnnlib.property import Declaration, Property

_REPLAYED = "a counterexample of two networks is replayed on their joint float32 export, and not on the original files"


def as_one(models: Any, query: Property) -> tuple[Network, Property]:
    """``models`` is a mapping by name, a pair in the order of declaration, or one model for both.

    If the property says that the two inputs are equal, the result has only the first network's inputs, and what the
    networks share is merged.
    """
    names = [name for name, _ in query.networks]
    if isinstance(models, Mapping) and models.keys() <= set(names):
        models = [models.get(name) for name in names]
    models = list(models) if isinstance(models, Sequence) and not isinstance(models, str) else [models] * 2
    if len(models) != 2 or any(model is None for model in models):
        raise InputError(f"{query.name} needs two models, for {names[0]} and {names[1]}")
    first, second = map(load, models)
    if not (isinstance(first, Network) and isinstance(second, Network)):
        raise InputError("a property of two networks needs the networks themselves, and no abstraction")
    for (name, sizes), network in zip(query.networks, (first, second), strict=True):
        for kind, declared, real in zip(("inputs", "outputs"), sizes, (network.inputs, network.outputs), strict=True):
            if declared != real:
                raise InputError(f"{query.name} declares {declared} {kind} for {name}, but that network has {real}")
    count = first.inputs
    parts = query.formula.parts if isinstance(query.formula, Junction) and query.formula.every else ()
    sides = {(part.form, part.upper) for part in parts if isinstance(part, Atom) and not part.value}
    same = count == second.inputs and all(
        (((i, 1), (count + i, -1)), up) in sides for i in range(count) for up in (False, True)
    )
    if same:
        query = replace(
            query,
            formula=_tied(query.formula, count),
            inputs=Declaration(query.inputs.name, query.inputs.kind, (count,)),
        )
    return side_by_side(first, second, same).assuming(_REPLAYED), query


def _tied(formula: Formula, count: int) -> Formula:
    """With each input from ``count`` on replaced by its equal."""
    if isinstance(formula, Junction):
        return join(formula.every, [_tied(part, count) for part in formula.parts])
    sign, terms = 1 if formula.upper else -1, dict[int, Fraction | int]()
    for variable, coefficient in formula.form:
        own = variable - count if variable >= count else variable
        terms[own] = terms.get(own, 0) + sign * coefficient
    return at_most(terms, sign * formula.value, formula.strict)
