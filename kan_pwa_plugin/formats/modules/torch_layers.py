"""PyTorch's own layers and activations."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from ...bases import formulas
from ...bases.expression import Expr, Z, apply
from ...bases.formulas import ACTIVATIONS
from ..layers.chain import Chain

_NAMED: dict[str, tuple[Any, ...]] = {
    "silu": (nn.SiLU, functional.silu),
    "relu": (nn.ReLU, functional.relu, torch.relu),
    "leaky_relu": (functional.leaky_relu,),
    "elu": (functional.elu,),
    "gelu": (functional.gelu,),
    "tanh": (nn.Tanh, functional.tanh, torch.tanh),
    "sigmoid": (nn.Sigmoid, functional.sigmoid, torch.sigmoid),
    "softplus": (functional.softplus,),
    "mish": (nn.Mish, functional.mish),
    "sin": (torch.sin,),
    "identity": (nn.Identity,),
}
_CONFIGURED: dict[type, Callable[[Any], Expr]] = {
    nn.GELU: lambda layer: ACTIVATIONS["gelu_tanh" if layer.approximate == "tanh" else "gelu"],
    nn.LeakyReLU: lambda layer: formulas.leaky_relu(layer.negative_slope),
    nn.ELU: lambda layer: formulas.elu(layer.alpha),
    nn.Softplus: lambda layer: formulas.softplus(layer.beta, layer.threshold),
    nn.Hardtanh: lambda layer: apply("Min", apply("Max", Z, layer.min_val), layer.max_val),
    nn.ReLU6: lambda layer: apply("Min", apply("Relu", Z), 6),
}
# In eval mode, these leave the flattened values as they are.
_TRANSPARENT = (nn.Identity, nn.Flatten, nn.Unflatten, nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.AlphaDropout)


def activation_of(function: Any) -> Expr | None:
    """The formula of one of PyTorch's activations, given as a module or a function."""
    if type(function) in _CONFIGURED:
        return _CONFIGURED[type(function)](function)
    key = type(function) if isinstance(function, nn.Module) else function
    return next((ACTIVATIONS[name] for name, forms in _NAMED.items() if any(key is form for form in forms)), None)


def append_torch_layer(chain: Chain, layer: Any, shape: tuple[int, ...], label: str) -> bool:
    """Append a layer whose input has ``shape``, without the batch axis. False if it is not one that is known here."""
    kind, weights = type(layer), chain.weights_of(layer)
    if kind in _TRANSPARENT:
        return True
    if (expr := activation_of(layer)) is not None:
        chain.activate(expr, label)
    elif kind is nn.Linear and math.prod(shape[:-1]) == 1:
        weight = weights.take("weight", None, None)
        chain.affine(weight, weights.take_or(0.0, "bias", len(weight)), label)
    elif kind is nn.LayerNorm and math.prod(layer.normalized_shape) == chain.size and layer.eps > 0:
        chain.normalise(layer.eps, label)
        scale = weights.take_or(1.0, "weight", *layer.normalized_shape).flatten()
        chain.affine(scale, weights.take_or(0.0, "bias", *layer.normalized_shape).flatten(), label)
    elif kind in (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d) and layer.running_var is not None:
        channels, repeats = shape[0], math.prod(shape[1:])
        scale = weights.take_or(1.0, "weight", channels) / (weights.take("running_var", channels) + layer.eps).sqrt()
        shift = weights.take_or(0.0, "bias", channels) - scale * weights.take("running_mean", channels)
        chain.affine(scale.repeat_interleave(repeats), shift.repeat_interleave(repeats), label)
    else:
        return False
    return True
