"""A property for the saved form of an abstraction whose errors are extra inputs."""

from typing import Any

from ..abstraction.abstraction import Abstraction, form_of
from ..abstraction.onnx_format import error_radii
from ..errors import InputError
from ..files import PathLike, write_bytes
from ..properties.cases import Cases
from ..properties.vnnlib.writer import has_weighted_sums, to_text
from .verification import property_of


def rewrite_property(abstraction: Abstraction, property: Any, path: PathLike) -> tuple[str, ...]:
    """Write ``property`` as VNN-LIB 1.0 for the graph of ``abstraction.save(..., errors="inputs")``, and return notes.

    ``unsat`` for that pair proves the property of the network. ``sat`` must be replayed on the network.
    """
    if not isinstance(abstraction, Abstraction):
        raise InputError("rewrite_property needs an abstraction; make one with abstract()")
    query = property_of(property)
    cases = Cases(query, abstraction)
    if cases.hull is None:
        raise InputError(f"the assertions of {query.name} contradict each other, so it is unsat for every network")
    radii = [radius for layer in error_radii(form_of(abstraction, float32=True)).values() for radius in layer.tolist()]
    lower, upper = [*cases.hull[0].tolist(), *(-radius for radius in radii)], [*cases.hull[1].tolist(), *radii]
    heading = (
        f"; The first {abstraction.inputs} inputs are the network's, and the others are its abstraction's errors.\n"
    )
    write_bytes(path, (heading + to_text(cases.disjuncts, lower, upper, abstraction.outputs)).encode())
    weighted = "the property has sums with coefficients other than ±1, which Marabou 2.0 does not read"
    return (*abstraction.assumptions, *cases.notes, *[weighted] * has_weighted_sums(cases.disjuncts))
