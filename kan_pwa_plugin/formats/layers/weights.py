"""A state dict as the layer readers see it: checked tensors, and settings that the tensors do not record."""

from collections.abc import Mapping
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ...bases.expression import Expr
from ...errors import ModelError

OTHER_ROUTES = "pass the module itself, or export it to ONNX"


class Weights:
    """The entries of a state dict under one prefix. It remembers which have been read."""

    def __init__(self, state: Mapping[str, Any], prefix: str = "", unread: dict[str, None] | None = None) -> None:
        self._state, self.prefix = state, prefix
        self._unread = dict.fromkeys(state) if unread is None else unread

    def __contains__(self, key: str) -> bool:
        return self.prefix + key in self._state

    def under(self, prefix: str) -> Self:
        return type(self)(self._state, self.prefix + prefix, self._unread)

    def take(self, key: str, *shape: int | None) -> Tensor:
        """A finite float64 copy of an entry, which must have this shape. None stands for any positive length."""
        key = self.prefix + key
        if key not in self._state:
            raise ModelError(f"the key '{key}' is missing from the state dict; {OTHER_ROUTES}")
        self._unread.pop(key, None)
        tensor = self._converted(self._state[key], key)
        if tensor.ndim != len(shape) or any(
            found == 0 or wanted not in (None, found) for wanted, found in zip(shape, tensor.shape, strict=True)
        ):
            expected = ", ".join("any" if length is None else str(length) for length in shape)
            raise ModelError(f"'{key}' has shape {list(tensor.shape)}, where [{expected}] is expected")
        return tensor

    def _converted(self, value: Any, key: str) -> Tensor:
        return as_float64(value, key)

    def take_or(self, default: float, key: str, *shape: int) -> Tensor:
        """An entry that a layer may lack, in which case it is filled with ``default``."""
        return self.take(key, *shape) if key in self else torch.full(shape, default, dtype=torch.float64)

    def check_all_read(self) -> None:
        if self._unread:
            first, *others = self._unread
            more = f" (nor are {len(others)} more)" if others else ""
            raise ModelError(f"the key '{first}' is not part of a layer that can be read{more}; {OTHER_ROUTES}")


def as_float64(value: Any, key: str) -> Tensor:
    """A tensor or array of real numbers, copied to the CPU. Anything else is refused by its key."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        value = torch.from_numpy(np.array(value, dtype=np.float64))
    if not isinstance(value, Tensor) or value.is_complex() or value.is_quantized or value.is_meta:
        raise ModelError(f"'{key}' is not a tensor of real numbers")
    tensor = value.detach().to_dense().cpu().to(torch.float64, copy=True)
    if not tensor.isfinite().all():
        raise ModelError(f"'{key}' has NaN or infinite weights")
    return tensor


class Settings(Protocol):
    """What a layer's tensors leave open. A live layer knows it; for a state dict it is given or assumed."""

    def uses_switches(self, recorded: bool) -> bool:
        """Whether a radial layer is FasterKAN's; ``recorded`` says whether its keys show that it is."""

    def rbf_width(self, grid: Tensor, switches: bool) -> float: ...

    def base_activation(self) -> Expr: ...

    def layernorm_eps(self) -> float: ...
