"""Which CUDA devices a run's local workers share."""

import torch

from ..api import arguments


def cuda_devices(name: str) -> list[str]:
    """All of them, unless ``name`` picks one. None if the work is for the CPU."""
    device = arguments.device_of(name)
    if device.type != "cuda":
        return []
    return [f"cuda:{i}" for i in range(torch.cuda.device_count())] if str(name) in ("auto", "cuda") else [str(device)]
