"""A property for the saved form of an abstraction whose errors are extra inputs."""

from typing import Any

from ..abstraction.abstraction import Abstraction, check_only_relus, hinges_of
from ..abstraction.onnx_graph import error_radii
from ..errors import InputError
from ..files import PathLike, write_bytes
from ..properties.cases import Cases
from ..properties.vnnlib.writer import has_weighted_sums, to_text
from .verification import property_of


def rewrite_property(abstraction: Abstraction, property: Any, path: PathLike) -> tuple[str, ...]:
    """Write a property as VNN-LIB 1.0 for an abstraction that was saved with ``errors="inputs"``.

    That graph has an extra input for each error, and the new property bounds those too. Another verifier's ``unsat``
    for the pair proves the property of the network. Its ``sat`` must be checked with ``replay``.

    Args:
        abstraction: What ``abstract`` returned, or a saved abstraction opened by ``load``.
        property: The path of a VNN-LIB file, or its text.
        path: The file to write.

    Returns:
        Notes, one sentence each: what was assumed, and what another verifier may not read.

    Raises:
        InputError: The first argument is no abstraction, the property is malformed or contradicts itself, or the file
            cannot be written.
        DomainError: The property's inputs leave the abstraction's domain.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> abstraction = kp.abstract("examples/demo.onnx", -0.5, 0.5, pieces=12)
        >>> abstraction.save("plain.onnx", errors="inputs")
        >>> notes = kp.rewrite_property(abstraction, "examples/holds.vnnlib", "plain.vnnlib")
    """
    if not isinstance(abstraction, Abstraction):
        raise InputError("rewrite_property needs an abstraction; make one with abstract()")
    check_only_relus(abstraction, "rewrite_property")
    query = property_of(property)
    cases = Cases(query, abstraction)
    if cases.hull is None:
        raise InputError(f"the assertions of {query.name} contradict each other, so it is unsat for every network")
    radii = [
        radius for layer in error_radii(hinges_of(abstraction, float32=True)).values() for radius in layer.tolist()
    ]
    lower, upper = [*cases.hull[0].tolist(), *(-radius for radius in radii)], [*cases.hull[1].tolist(), *radii]
    heading = (
        f"; The first {abstraction.inputs} inputs are the network's, and the others are its abstraction's errors.\n"
    )
    write_bytes(path, (heading + to_text(cases.disjuncts, lower, upper, abstraction.outputs)).encode())
    weighted = "the property has sums with coefficients other than ±1, which Marabou 2.0 does not read"
    return (*abstraction.assumptions, *cases.notes, *[weighted] * has_weighted_sums(cases.disjuncts))
