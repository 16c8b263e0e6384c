"""Users' arguments, checked and in one form."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import tuning
from ..attack.region import Polytope
from ..errors import InputError
from ..memory import check_fits
from ..network.boxes import array as array
from ..network.boxes import boxes as boxes
from ..network.boxes import one_box as one_box
from ..network.graph import Network

#: With ``device="auto"``, the GPU is taken from so many basis values in one step of the work.
_GPU_ELEMENTS = 2**18


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value


def number(name: str, value: Any, least: float = 0.0, finite: bool = True) -> float:
    """A number, or text that is one."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not result >= least or (finite and math.isinf(result)):
        raise InputError(f"{name} must be {'finite and ' if finite else ''}at least {least:g}, not {value!r}")
    return result


def norm(value: Any) -> float:
    """1, 2 or infinity."""
    known = {"1": 1.0, "1.0": 1.0, "2": 2.0, "2.0": 2.0, "inf": math.inf}
    if str(value).lower() not in known:
        raise InputError(f'norm must be 1, 2 or "inf", not {value!r}')
    return known[str(value).lower()]


def subproblems(value: Any) -> int | None:
    if value is not None and not number("max_subproblems", value, least=1).is_integer():
        raise InputError(f"max_subproblems must be a whole number, not {value!r}")
    return None if value is None else int(float(value))


def device_of(name: Any) -> torch.device:
    if name == "auto":
        return torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else torch.device("cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cpu":
        return torch.device("cpu")
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {name!s} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def device_for(name: Any, network: Network, count: int, searching: bool) -> torch.device:
    """The same, except that ``auto`` keeps small work on the CPU: ``count`` boxes, or a search's batches."""
    elements = network.widest * (tuning.FEWEST_SUBPROBLEMS if searching else count)
    return torch.device("cpu") if name == "auto" and elements < _GPU_ELEMENTS else device_of(name)


def specification(network: Network, outputs: Any, specs: Any, count: int) -> Tensor:
    """[box or 1, spec, outputs]: the linear functions of the output to bound on ``count`` boxes."""
    if specs is not None:
        if outputs is not None:
            raise InputError("give outputs or specs, not both")
        matrix = array("specs", specs)
        shaped = matrix.reshape((1,) * max(0, 3 - matrix.ndim) + matrix.shape)
        if (
            shaped.ndim != 3
            or shaped.shape[2] != network.outputs
            or len(shaped) not in (1, count)
            or not shaped.numel()
        ):
            raise InputError(
                f"specs must have shape [k, {network.outputs}] or [{count}, k, {network.outputs}], "
                f"not {list(matrix.shape)}"
            )
        return shaped
    try:
        chosen = range(network.outputs) if outputs is None else [operator.index(i) for i in np.atleast_1d(outputs)]
    except (TypeError, ValueError):
        raise InputError(f"outputs must be a list of whole numbers, not {outputs!r}") from None
    if not chosen or not all(0 <= i < network.outputs for i in chosen):
        raise InputError(f"outputs must be between 0 and {network.outputs - 1}, not {outputs!r}")
    check_fits(8 * len(chosen) * network.outputs, f"bounds on {len(chosen):,} outputs", "pick some with outputs=")
    rows = np.zeros((1, len(chosen), network.outputs))
    rows[0, range(len(chosen)), chosen] = 1
    return torch.from_numpy(rows)


def polytope(network: Network, constraints: Any, device: torch.device, on_outputs: bool = False) -> Polytope | None:
    if constraints is None:
        return None
    name, size, variable = (
        ("output_constraints", network.outputs, "y") if on_outputs else ("constraints", network.inputs, "x")
    )
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise InputError(f"{name} must be a pair (A, b), for A @ {variable} <= b")
    matrix, limit = torch.atleast_2d(array("A", constraints[0])), torch.atleast_1d(array("b", constraints[1]))
    if limit.ndim != 1 or matrix.shape != (len(limit), size):
        raise InputError(
            f"{name} need A of shape [k, {size}] and b of shape [k], not {list(matrix.shape)} and {list(limit.shape)}"
        )
    return Polytope(matrix.to(device), limit.to(device)) if len(limit) else None
