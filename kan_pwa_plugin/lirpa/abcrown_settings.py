"""What a running α,β-CROWN's configuration means for a model: how to convert it, and what cannot work."""

import sys
from collections.abc import Callable
from functools import cache, reduce
from importlib import import_module
from typing import Any

from torch import Tensor

from ..abstraction.abstraction import Abstraction
from ..errors import InputError
from ..network.graph import Network
from ..numerics.interval import Interval
from .split_points import split_points

_ONLY_RELUS = "that is written for ReLUs alone"
#: A setting, the values of it that cannot work, and why. The first table is for networks, and the second for all.
_NOT_FOR_NETWORKS: list[tuple[str, tuple[Any, ...], str]] = []
_NOT_FOR_ANY: list[tuple[str, tuple[Any, ...], str]] = []


def prepare(model: Network | Abstraction) -> str | None:
    """Refuse a configuration that cannot work, and return ``to_module``'s option ``native`` for one that can."""
    configuration = getattr(sys.modules.get("arguments"), "Config", None)
    if configuration is None:
        return None

    def setting(name: str) -> Any:
        return reduce(lambda section, key: section[key], name.split("."), configuration)

    for name, values, reason in _NOT_FOR_ANY + _NOT_FOR_NETWORKS * isinstance(model, Network):
        if setting(name) in values:
            raise InputError(f"α,β-CROWN's setting {name}: {setting(name)} cannot work on this model: {reason}")
    if isinstance(model, Abstraction):
        return None
    if setting("bab.branching.input_split.enable"):
        return "bounds"
    _choose_split_points()
    return "ranges"


@cache
def _choose_split_points() -> None:
    """The host splits any neuron but a ReLU in the middle, or by a table for each kind of operator, and has no hook."""
    heuristic = import_module("heuristics.nonlinear.bbps").NonlinearBranching
    heuristic.compute_branching_scores = _with_our_points(heuristic.compute_branching_scores)


def _with_our_points(original: Callable[..., Any]) -> Callable[..., Any]:
    def scores(heuristic: Any, node: Any, domains: Any, **options: Any) -> Any:
        from .node_operator import BoundKanNode

        reader, place = heuristic.net.split_activations[node.name][0]
        if not isinstance(reader, BoundKanNode) or heuristic.num_branches != 2:
            return original(heuristic, node, domains, **options)
        lower: Tensor = domains["lower_bounds"][node.name]
        bounds = Interval(lower.double(), domains["upper_bounds"][node.name].double())
        points = split_points(reader.part.network, 1 + place, bounds).to(lower.dtype)
        return heuristic.compute_scores_with_points(node, domains, points.unsqueeze(-1))

    return scores
