"""Which model each network of a property stands for, and a property of several as one of a network that holds all."""

import os
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import onnx
from scipy.cluster.hierarchy import DisjointSet
from torch import nn

from ..abstraction.abstraction import Abstraction
from ..errors import InputError
from ..loading import load
from ..network.differences import side_by_side
from ..network.graph import Network
from .cases import check_shapes
from .vnnlib.formula import Atom, Formula, Junction, at_most, join
from .vnnlib.property import Declaration, Property
from .vnnlib.whole_batch import as_declared
from .witness import JointReplay, Replay

_MODELS = str | os.PathLike | Network | Abstraction | nn.Module | onnx.ModelProto


class Named(list[tuple[str | None, Any]]):
    """Models, each with its network's name. One without a name is for the network that is declared in its place."""


def named(models: Any, query: Property | None) -> Named | None:
    """None for a single model, which a state dict is too."""
    if isinstance(models, Mapping):
        names = {network.name for network in query.networks} if query else set()
        by_name = models.keys() & names or all(isinstance(model, _MODELS) for model in models.values())
        return Named(models.items()) if models and by_name else None
    if isinstance(models, list | tuple) and models:
        return models if isinstance(models, Named) else Named((None, model) for model in models)
    return None


def the_model(models: Any, query: Property | None) -> Any:
    """The model for a property of one network, or the first if there was no time to read the property."""
    if (given := named(models, query)) is None:
        return models
    (name, model), *others = given
    if query is not None and others:
        raise InputError(f"{query.name} declares one network, and {len(given)} models were given")
    if query is not None and name is not None and query.network not in (None, name):
        raise InputError(f"{query.name} declares the network {query.network!r}, not {name!r}")
    return model


def as_one(models: Any, query: Property, merging: bool = True) -> tuple[JointReplay, Property]:
    """``models`` is a mapping by name, a list in the order of declaration, or one model for all.

    If the property says that all networks have equal inputs, the result has only the first one's, and what the
    networks share is merged.
    """
    given = named(models, query)
    networks = _networks(Named([(None, load(models))] * len(query.networks)) if given is None else given, query)
    count = networks[0].inputs
    same = merging and all(network.inputs == count for network in networks) and _all_equal(query, count)
    joint = reduce(lambda first, second: side_by_side(first, second, same), networks)
    if given is None and not all(declared.equal_to for declared in query.networks[1:]):
        joint = joint.assuming("one model was given, and it stands for every network of the property")
    if same:
        inputs = Declaration(query.inputs.name, query.inputs.kind, (count,))
        query = replace(query, formula=_tied(query.formula, count), inputs=inputs)
    return JointReplay(joint, networks), query


def check_types(query: Property, network: Network) -> None:
    """A floating type that is declared must be the ONNX model's."""
    if network.original is None or {query.inputs.kind, query.outputs.kind} == {"real"}:
        return
    output = onnx.ModelProto.FromString(network.original).graph.output[0].type.tensor_type.elem_type
    given = np.dtype(Replay(network).dtype)
    computed = onnx.helper.tensor_dtype_to_np_dtype(output) if output else given
    for role, declared, actual in ("input", query.inputs, given), ("output", query.outputs, computed):
        if declared.kind not in ("real", actual.name):
            raise InputError(f"{query.name} declares a {declared.kind} {role}, but the model's is {actual.name}")


def _networks(given: Named, query: Property) -> list[Network]:
    """In the order of declaration. A network needs no model of its own only if it is declared equal to another."""
    names = [declared.name for declared in query.networks]
    needed = [declared.name for declared in query.networks if declared.equal_to is None]
    listed = f"{query.name} declares the networks {', '.join(names[:-1])} and {names[-1]}"
    if len(given) > len(names):
        raise InputError(f"{listed}, and {len(given)} models were given")
    places, models = needed if len(given) <= len(needed) else names, dict[str, Any]()
    for (name, model), place in zip(given, places, strict=False):
        if (name := name or place) not in names or name in models:
            raise InputError(f"{listed}, and a model was given for {name!r}" + " twice" * (name in models))
        models[name] = model
    if missing := [name for name in needed if models.get(name) is None]:
        raise InputError(f"{listed}, and no model was given for {' or '.join(missing)}")
    loaded, networks = dict[str, Network](), []
    for name, inputs, outputs, equal_to in query.networks:
        network = loaded[equal_to] if equal_to and models.get(name) is None else load(models[name])
        if not isinstance(network, Network):
            raise InputError("a property of several networks needs the networks themselves, and no abstraction")
        if equal_to and (network.fingerprint or network) != (loaded[equal_to].fingerprint or loaded[equal_to]):
            raise InputError(f"{query.name} declares {name} equal to {equal_to}, and their models differ")
        loaded[name], own = network, replace(query, inputs=inputs, outputs=outputs)
        network = as_declared(network, own)
        for kind, size, real in ("inputs", inputs.size, network.inputs), ("outputs", outputs.size, network.outputs):
            if size != real:
                raise InputError(f"{query.name} declares {size} {kind} for {name}, but that network has {real}")
        check_shapes(own, network)
        check_types(own, network)
        networks.append(network)
    return networks


def _all_equal(query: Property, count: int) -> bool:
    """Whether the assertions equate each input with the one ``count`` places before it, directly or through others."""
    parts = query.formula.parts if isinstance(query.formula, Junction) and query.formula.every else ()
    sides = {(part.form, part.upper) for part in parts if isinstance(part, Atom) and not (part.value or part.strict)}
    equal = DisjointSet(range(query.inputs.size))
    for form, upper in sides:
        if len(form) == 2 and form[0][0] >= 0 and form[1][1] == -1 and (form, not upper) in sides:
            equal.merge(form[0][0], form[1][0])
    return all(equal.connected(i, i - count) for i in range(count, query.inputs.size))


def _tied(formula: Formula, count: int) -> Formula:
    """With each input from ``count`` on replaced by its equal."""
    if isinstance(formula, Junction):
        return join(formula.every, [_tied(part, count) for part in formula.parts])
    sign, terms = 1 if formula.upper else -1, dict[int, Fraction | int]()
    for variable, coefficient in formula.form:
        own = variable % count if variable >= count else variable
        terms[own] = terms.get(own, 0) + sign * coefficient
    return at_most(terms, sign * formula.value, formula.strict)
