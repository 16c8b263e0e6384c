"""Which part each node plays in the semidefinite bound."""

from typing import NamedTuple

from ..relaxation import Relaxation

#: A product that strays from its planes by this share of its range is taken as independent of its factors.
_RELEASED_PRODUCT = 0.35


class Roles(NamedTuple):
    """Positions of nodes. Those that are not ``needed`` have no bearing on the bound."""

    targets: range
    needed: set[int]
    #: Their neurons vary independently: the input, and products whose planes say less than their range does.
    released: list[int]
    #: Their neurons are tied to earlier ones, and the quadratic inequality is about them.
    hidden: list[int]
    #: Wide elementwise nodes. What they leave over is left to noise symbols, as in a zonotope.
    outer: set[int]
    #: The products of hidden neurons, which the inequality can cancel.
    products: list[int]


def roles_of(relaxation: Relaxation, targets: range) -> Roles:
    """For bounds on the nodes ``targets``, on all the boxes of ``relaxation`` together."""
    network, needed, relaxed, released = relaxation.network, {0, *targets}, set(), [0]
    for index in range(max(needed), 0, -1):
        node = network.nodes[index]
        if index not in needed:
            continue
        if node.factors and index not in targets and _strays(relaxation, index):
            released.insert(1, index)
            continue
        needed.update(node.sources)
        relaxed.update(network.relaxed_sources(index))
    outer = {index for index in needed if network.is_wide_elementwise(index)} - set(released)
    hidden, tied = relaxed - outer - set(released), sorted(needed - outer - set(released))
    products = [i for i in tied if network.nodes[i].factors and hidden.issuperset(network.nodes[i].factors)]
    return Roles(targets, needed, released, sorted(hidden), outer, products)


def _strays(relaxation: Relaxation, index: int) -> bool:
    spread = relaxation.network.nodes[index].spread(relaxation.ranges)
    return not 2 * spread.sum() <= _RELEASED_PRODUCT * relaxation.ranges[index].width.sum()
