"""Calls that PyTorch's exporter lacks or mistranslates: spelt out where that is possible, and otherwise named."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SOFTPLUS_THRESHOLD = 20
#: Calls that ONNX lacks, and whose results go into the graph as constants. No argument may depend on the input.
FOLDED = {"inverse", "pinverse", "cholesky", "cholesky_solve", "cholesky_inverse", "matrix_exp", "vdot"}
FOLDED |= {f"linalg_{name}" for name in ("solve", "solve_triangular", "inv", "pinv", "cholesky", "matrix_exp")}
FOLDED |= {"linalg_householder_product"}
_ADVICE = {
    **dict.fromkeys(("apply_", "map_", "map2_"), "use tensor operations"),
    **dict.fromkeys(("floor_divide_", "__ifloordiv__"), "write x = x // y"),
    **dict.fromkeys(("pairwise_distance", "cosine_similarity"), "write out its formula"),
}


def mistranslation(name: str, args: Any, kwargs: dict[str, Any]) -> str | None:
    """What the exporter would get wrong about a call, and what to do, if anything."""

    def argument(position: int, key: str, default: Any = None) -> Any:
        return args[position] if len(args) > position else kwargs.get(key, default)

    if name == "softplus" and (threshold := argument(2, "threshold", _SOFTPLUS_THRESHOLD)) < _SOFTPLUS_THRESHOLD:
        return f"uses softplus with threshold={threshold}, which ONNX leaves out; use torch.where"
    if (function := _self_exporting()) is not None:
        return f"calls {function}, whose symbolic() need not say what its forward() does; export the model yourself"
    advice = _ADVICE.get(name)
    if name.rstrip("_") == "index_put" and argument(3, "accumulate"):
        advice = "use a sum or a matrix product in place of accumulate=True"
    if name.rstrip("_") == "index_add" and len((index := argument(2, "index")).unique()) < index.numel():
        advice = "use a sum or a matrix product where an index repeats"
    return advice and f"calls {name}, which PyTorch's exporter gets wrong; {advice}"


def _self_exporting() -> str | None:
    """The name of a running ``autograd.Function`` that has its own translation, if there is one."""
    frame = inspect.currentframe()
    while frame is not None:
        function = frame.f_locals.get("cls") if frame.f_code.co_qualname == "Function.apply" else None
        if function is not None and hasattr(function, "symbolic"):
            return function.__name__
        frame = frame.f_back
    return None


def _floor_divide(input: Any, other: Any) -> Tensor:
    return torch.div(input, other, rounding_mode="floor")


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    return torch.linalg.vector_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, dim=-1)


def _rms_norm(input: Tensor, normalized_shape: Any, weight: Tensor | None = None, eps: float | None = None) -> Tensor:
    mean = input.square().mean(tuple(range(-len(normalized_shape), 0)), keepdim=True)
    result = input / (mean + (torch.finfo(input.dtype).eps if eps is None else eps)).sqrt()
    return result if weight is None else result * weight


def _cumprod(input: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    products, *factors = [input.to(dtype or input.dtype).select(dim, i) for i in range(int(input.shape[dim]))]
    return torch.stack([products, *(products := products * factor for factor in factors)], dim)


def _moveaxis(input: Tensor, source: Any, destination: Any) -> Tensor:
    """The exporter leaves a negative axis in its Transpose."""
    lengths = np.moveaxis(np.broadcast_to(0, tuple(range(1, input.ndim + 1))), source, destination).shape
    return input.permute(*(length - 1 for length in lengths))


def _searchsorted(sorted_sequence: Tensor, input: Tensor, *, right: bool = False, side: str = "", **_: Any) -> Tensor:
    knots, x = sorted_sequence.unsqueeze(-2) if sorted_sequence.ndim > 1 else sorted_sequence, input.unsqueeze(-1)
    return (x >= knots if right or side == "right" else x > knots).long().sum(-1)


def _embedding_bag(input: Tensor, weight: Tensor, offsets: Any = None, **options: Any) -> Tensor:
    if offsets is not None or options.get("max_norm") or options.get("padding_idx") is not None:
        raise ValueError("embedding_bag must have a two-dimensional index, and no max_norm or padding_idx")
    rows, shares, mode = weight[input], options.get("per_sample_weights"), options.get("mode", "mean")
    rows = rows if shares is None else rows * shares.unsqueeze(-1)
    return rows.amax(1) if mode == "max" else rows.sum(1) if mode == "sum" else rows.mean(1)


def _adaptive(reduce: Callable[[Tensor, int], Tensor], rank: int) -> Callable[..., Tensor]:
    """Adaptive pooling, an axis at a time. The exporter takes only sizes that divide the input's."""

    def pool(input: Tensor, output_size: Any, **_: Any) -> Tensor:
        sizes = [output_size] * rank if isinstance(output_size, int) else output_size
        for axis, size in enumerate(sizes, -rank):
            length = int(input.shape[axis])
            spans = [(i * length // size, -(-(i + 1) * length // size)) for i in range(size or 0)]
            input = (
                torch.stack([reduce(input.narrow(axis, a, b - a), axis) for a, b in spans], axis) if spans else input
            )
        return input

    return pool


#: The exporter truncates a floor division and shifts a distance by 1e-6. It lacks the others.
REWRITTEN: dict[str, Callable[..., Tensor]] = {
    "floor_divide": _floor_divide,
    "__floordiv__": _floor_divide,
    "__rfloordiv__": lambda x, y: _floor_divide(y, x),
    "cdist": _distances,
    "rms_norm": _rms_norm,
    "cumprod": _cumprod,
    "moveaxis": _moveaxis,
    "movedim": _moveaxis,
    "searchsorted": _searchsorted,
    "bucketize": lambda input, boundaries, **options: _searchsorted(boundaries, input, **options),
    "embedding_bag": _embedding_bag,
    **{f"adaptive_avg_pool{rank}d": _adaptive(torch.mean, rank) for rank in (1, 2)},
    **{f"adaptive_max_pool{rank}d": _adaptive(torch.amax, rank) for rank in (1, 2)},
    "cosh": lambda input: (input.exp() + (-input).exp()) / 2,
    "trunc": lambda input: torch.where(input < 0, input.ceil(), input.floor()),
}


class Rewrite(TorchFunctionMode):
    """Applies :data:`REWRITTEN` and :data:`FOLDED`."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        result = REWRITTEN.get(name, func)(*args, **kwargs or {})
        return torch.from_numpy(result.detach().numpy().copy()) if name in FOLDED else result
