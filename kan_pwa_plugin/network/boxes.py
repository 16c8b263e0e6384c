"""Users' arrays and boxes of inputs, checked and in one form."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..errors import InputError
from ..numerics.interval import Interval
from .graph import LARGEST_INPUT, Network


def array(name: str, value: Any) -> Tensor:
    """Finite numbers of any shape, as a float64 tensor of our own on the CPU."""
    try:
        plain = value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value
        if plain is None or np.iscomplexobj(plain):
            raise TypeError
        result = np.array(plain, dtype=np.float64, order="C")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a regular array of real numbers") from None
    if not np.isfinite(result).all():
        raise InputError(f"{name} must be finite, and has NaN or infinite entries")
    return torch.from_numpy(result)


def boxes(network: Network, lower: Any, upper: Any) -> tuple[Interval, bool]:
    """Boxes [box, inputs], and whether the user gave them a batch axis."""
    (low, low_batched), (high, high_batched) = _side(network, "lower", lower), _side(network, "upper", upper)
    if low_batched and high_batched and len(low) != len(high):
        raise InputError(f"lower has {len(low)} boxes and upper has {len(high)}")
    if low.shape != high.shape:
        low, high = (np.ascontiguousarray(side) for side in np.broadcast_arrays(low, high))
    batched = low_batched or high_batched
    if (low > high).any():
        row, i = np.argwhere(low > high)[0].tolist()
        where = f"input {i} of box {row}" if batched else f"input {i}"
        raise InputError(f"lower is above upper at {where}: {low[row, i].item()!r} > {high[row, i].item()!r}")
    return Interval(torch.from_numpy(low), torch.from_numpy(high)), batched


def one_box(network: Network, lower: Any, upper: Any) -> Interval:
    """[1, inputs]."""
    box, _ = boxes(network, lower, upper)
    if len(box.lower) > 1:
        raise InputError(f"this takes one box, not a batch of {len(box.lower)}")
    return box


def _side(network: Network, name: str, value: Any) -> tuple[NDArray[np.float64], bool]:
    """In NumPy, whose calls cost less than those of torch: one small box is bounded in microseconds."""
    side, single = array(name, value).numpy(), (network.input_shape, (network.inputs,))
    if side.size and np.abs(side).max() > LARGEST_INPUT:
        raise InputError(f"{name} must stay within ±{LARGEST_INPUT:g}")
    if side.ndim == 0 or tuple(side.shape) in single:
        return side.reshape(1, -1) + np.zeros(network.inputs), False
    if tuple(side.shape[1:]) in single and len(side):
        return side.reshape(len(side), -1), True
    found = f"{len(side)} values" if side.ndim == 1 else f"shape {list(side.shape)}"
    raise InputError(f"{name} has {found}, but the network has {network.inputs} inputs")
