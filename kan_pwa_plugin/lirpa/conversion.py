"""From a network or an abstraction to an ``nn.Module``."""

import copy
from typing import Any

import torch
from torch import nn

from ..abstraction.abstraction import Abstraction, form_of, hinges_of, keeps_products
from ..abstraction.building import DEFAULT_PIECES
from ..errors import InputError
from ..formats.modules.live import LiveReader
from ..network.graph import Network
from ..numerics.interval import Interval
from .host import register
from .network_module import NetworkModule, Plan, check_unperturbed
from .relu_module import ReluModule, WithinDomain
from .tensors import outside_inference_mode


@outside_inference_mode()
def to_module(
    model: Any,
    dtype: torch.dtype | None = None,
    *,
    milp_pieces: int = DEFAULT_PIECES,
    native: str | None = None,
    trainable: bool = False,
) -> nn.Module:
    """A module for auto_LiRPA's ``BoundedModule``.

    A network becomes whole-layer operators, which serve any box. An abstraction becomes Linear, ReLU and error nodes,
    which serve boxes in its domain.

    Args:
        model: What :func:`kan_pwa_plugin.load` returns, or with ``trainable`` your own ``nn.Module``.
        dtype: ``torch.float32`` or ``torch.float64``. By default it is torch's default.
        milp_pieces: The pieces for each neuron of a network, on average, in auto_LiRPA's MILP.
        native: What our own ``alpha-crown`` contributes. With ``"ranges"`` it gives the host the range of every hidden
            neuron, and the host can split those. With ``"bounds"`` the network is one operator that it bounds whole,
            which suits splitting the inputs.
        trainable: Share the parameters of ``model``, and make the bounds differentiable in them. It takes FastKAN,
            efficient-kan, pykan, and an ``nn.Sequential`` of their layers and PyTorch's own.

    Returns:
        A module that computes the model.

    Raises:
        InputError: If an argument is not one of those described.
        ModelError: If the module cannot be trainable.
        MissingDependencyError: If auto_LiRPA is not installed.

    Example:
        ```python
        module = lirpa.to_module(kp.load("examples/demo.onnx"), native="ranges")
        ```
    """
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    if not isinstance(milp_pieces, int) or milp_pieces < 1:
        raise InputError(f"milp_pieces must be a whole number of at least 1, not {milp_pieces!r}")
    if native not in (None, "ranges", "bounds"):
        raise InputError(f'native must be None, "ranges" or "bounds", not {native!r}')
    if native is not None and (trainable or isinstance(model, Abstraction)):
        raise InputError("native is for a network with fixed weights, and not for training or for an abstraction")
    if trainable and not isinstance(model, nn.Module):
        raise InputError(f"trainable=True takes your own nn.Module, not a {type(model).__name__}")
    if not trainable and not isinstance(model, Network | Abstraction):
        kind = type(model).__name__
        raise InputError(
            f"to_module takes a network or an abstraction, not a {kind}; load it first, or pass trainable=True"
        )
    register()
    if trainable:
        check_unperturbed(model)
        reader = LiveReader(model)
        with torch.no_grad():
            network = reader.read()
        module = NetworkModule(network, dtype, Plan(network, milp_pieces, reader=reader))
        device = next(model.parameters(), module.anchor).device
        module.output.to(device)
        module.anchor.data = module.anchor.to(device)
        return module
    if isinstance(model, Network):
        own = copy.deepcopy(model)  # it may have been loaded, or first used, in inference mode
        return NetworkModule(own, dtype, Plan(own, milp_pieces, native)).eval()
    domain = Interval(torch.from_numpy(model.lower)[None], torch.from_numpy(model.upper)[None])
    if keeps_products(model):
        own = copy.deepcopy(form_of(model))
        return WithinDomain(NetworkModule(own, dtype, Plan(own, milp_pieces)), domain, dtype).eval()
    return ReluModule(hinges_of(model, float32=dtype == torch.float32), domain, dtype).eval()
