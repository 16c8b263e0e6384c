"""What happens before auto_LiRPA bounds a model that has one of our operators. Other models are left alone."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import torch
from auto_LiRPA import BoundedModule
from auto_LiRPA.bound_ops import BoundInput

from ..errors import InputError
from .node_bounds import Operator
from .perturbations import boxing_balls, largest_norm_read
from .tensors import outside_inference_mode


@cache
def install() -> None:
    """An operator is shown neither the whole graph nor the moment when the inputs get their intervals."""
    BoundedModule.compute_bounds = _guarded(BoundedModule.compute_bounds)
    BoundInput.__setattr__ = boxing_balls(BoundInput.__setattr__)


def _guarded(original: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def compute_bounds(module: Any, *arguments: Any, **options: Any) -> Any:
        operators = [node for node in module.children() if isinstance(node, Operator)]
        if not operators:
            return original(module, *arguments, **options)
        if torch.is_autocast_enabled(torch.device(module.device).type):
            raise InputError("a KAN module's allowance for rounding does not cover torch.autocast; bound it outside")
        for operator in operators:
            operator.check()
        for node in module.children():
            if isinstance(node, BoundInput):
                node.largest_norm_read = largest_norm_read(module, node, (Operator,))
        with outside_inference_mode():
            return original(module, *arguments, **options)

    return compute_bounds
