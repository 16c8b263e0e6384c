"""From a network or an abstraction to an ``nn.Module``."""

from typing import Any

import torch
from torch import nn

from ..abstraction.abstraction import Abstraction, form_of
from ..abstraction.building import DEFAULT_PIECES
from ..errors import InputError
from ..network.graph import Network
from ..numerics.interval import Interval
from .host import register
from .network_module import NetworkModule
from .relu_module import ReluModule


def to_module(model: Any, dtype: torch.dtype | None = None, *, milp_pieces: int = DEFAULT_PIECES) -> nn.Module:
    """A module for auto_LiRPA's ``BoundedModule``, from what :func:`kan_pwa_plugin.load` returns.

    A network becomes whole-layer operators, which serve any box. In auto_LiRPA's MILP they spend ``milp_pieces``
    pieces a neuron, on average. An abstraction becomes Linear, ReLU and error nodes, which serve boxes in its domain.
    ``dtype`` is ``torch.float32`` or ``torch.float64``, and by default torch's default.
    """
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    if not isinstance(milp_pieces, int) or milp_pieces < 1:
        raise InputError(f"milp_pieces must be a whole number of at least 1, not {milp_pieces!r}")
    if not isinstance(model, Network | Abstraction):
        raise InputError(f"to_module takes a network or an abstraction, not a {type(model).__name__}; load it first")
    register()
    if isinstance(model, Network):
        return NetworkModule(model, dtype, milp_pieces).eval()
    domain = Interval(torch.from_numpy(model.lower)[None], torch.from_numpy(model.upper)[None])
    return ReluModule(form_of(model, float32=dtype == torch.float32), domain, dtype).eval()
