"""A state dict holds only part of a converted module, so it carries a hash of the rest."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..fingerprints import fingerprint


def identity_of(*parts: Any) -> int:
    return int(fingerprint(*parts)[:15], 16)


def identity_buffer(identity: int, device: torch.device) -> Tensor:
    """An operator reads it too, so that the state dict of a ``BoundedModule`` has it."""
    return nn.Buffer(torch.tensor([identity], device=device))


def check_identity(loaded: Tensor, identity: int) -> None:
    if loaded.tolist() != [identity]:
        raise InputError(
            "this state dict is of a module that was converted from another model, or for another dtype, and it does "
            "not hold all of that module; call to_module on that model instead"
        )


def check_state(state_dict: dict[str, Any], prefix: str, own: Tensor) -> None:
    """Before a load. A state dict without a hash is given the module's ``own``."""
    key = f"{prefix}identity"
    if key not in state_dict and f"{prefix}output.weight" in state_dict:
        warnings.warn("this state dict does not say which model its KAN module was converted from", stacklevel=2)
        state_dict[key] = own
    check_identity(state_dict.get(key, own), int(own))
