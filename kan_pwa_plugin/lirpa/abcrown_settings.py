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

_FOR_RELUS = "it is written for ReLUs, so give it a saved abstraction"
_SPLITS = "bab.branching.nonlinear_split"
#: The settings that fail where a network's neurons are split: each with its value, and the reason.
_REFUSED = (
    (f"{_SPLITS}.disable", True, _FOR_RELUS),
    (f"{_SPLITS}.relu_only", True, _FOR_RELUS),
    (f"{_SPLITS}.method", "babsr-like", "use shortcut"),
    ("bab.cut.enabled", True, _FOR_RELUS),
    ("general.complete_verifier", "bab-refine", _FOR_RELUS),
    ("bab.interm_transfer", False, "a split away from zero needs the hidden bounds to be kept"),
    ("bab.branching.branching_input_and_activation", True, "split either the inputs or the neurons"),
)


def prepare(model: Network | Abstraction) -> str | None:
    """Refuse a configuration that cannot work, and return ``to_module``'s option ``native`` for one that can."""
    configuration = getattr(sys.modules.get("arguments"), "Config", None)
    if configuration is None:
        return None

    def setting(name: str) -> Any:
        return reduce(lambda section, key: section[key], name.split("."), configuration)

    if isinstance(model, Abstraction):
        return None
    if setting("general.complete_verifier") == "mip":
        raise InputError(
            "α,β-CROWN's setting general.complete_verifier: mip cannot work on a KAN: it takes any solution of the "
            "relaxed MILP for a counterexample. Use bab"
        )
    if model.relaxed_nodes <= {0} and not setting("bab.branching.input_split.enable"):
        print("The network has no hidden neuron to split, so its inputs are split.")
        setting("bab.branching.input_split")["enable"], setting("bab.branching")["method"] = True, "naive"
    if setting("bab.branching.input_split.enable"):
        return "bounds"
    for name, value, reason in _REFUSED:
        if setting(name) == value:
            raise InputError(f"α,β-CROWN's setting {name}: {value} cannot work on a KAN: {reason}")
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
