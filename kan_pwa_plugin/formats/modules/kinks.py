"""Count the calls with which a forward pass could leave a formula on inputs too few for sampling to find."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .probe import run
from .trace_checks import tensors_in

# Calls that are analytic, or that only move values.
_SMOOTH = {"add", "sub", "rsub", "mul", "div", "rdiv", "truediv", "true_divide", "neg", "pow", "square", "reciprocal"}
_SMOOTH |= {"exp", "tanh", "sigmoid", "silu", "sin", "cos", "acos", "arccos", "layer_norm"}
_SMOOTH |= {"linear", "matmul", "mm", "bmm", "einsum", "sum", "getitem", "get", "cat", "concat", "stack"}
_SMOOTH |= {"view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as", "repeat"}
_SMOOTH |= {"permute", "transpose", "t", "contiguous", "clone", "detach", "to", "type_as"}


def kinks_of(function: Any, x: Tensor) -> Counter[str]:
    """How often ``function(x)`` makes each other call, such as a clamp or a comparison."""
    with _Count() as count:
        run(function, x)
    return count.calls


class _Count(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        result = func(*args, **kwargs)
        given, made = list(tensors_in([args, list(kwargs.values())])), list(tensors_in(result))
        rounds = kwargs.get("rounding_mode") or any(tensor.dtype != torch.float64 for tensor in made)
        smooth = name in _SMOOTH and not (rounds and any(tensor.is_floating_point() for tensor in given))
        if given and (made or name == "setitem") and not smooth:
            self.calls[name] += 1
        return result
