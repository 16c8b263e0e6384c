"""Layer types that users have taught the reader."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor, nn

from ...bases.basis import Basis
from ...errors import InputError, ModelError
from ...network.nodes import Curves
from ..layers.weights import as_float64

Describe: TypeAlias = Callable[[Any], tuple[Basis, Tensor] | tuple[Basis, Tensor, Tensor | None]]

_registered: dict[type[nn.Module], Describe] = {}


def register_basis(layer_type: type[nn.Module], describe: Describe) -> None:
    """Let ``load`` read layers of a type of your own, alone or in an ``nn.Sequential``.

    The layer must compute ``y[j] = bias[j] + Σ_i Σ_b weight[j, i, b] · φ_b(x[i])``, which ``load`` checks against its
    forward pass. A layer that ONNX can express needs no registration.

    Args:
        layer_type: A subclass of ``nn.Module``. Its own subclasses are read in the same way, unless they define another
            ``forward``.
        describe: A function that is given a float64 copy of the layer on the CPU. It returns ``(basis, weight)`` or
            ``(basis, weight, bias)``, with ``weight`` of shape (outputs, inputs, basis.size) and ``bias`` of shape
            (outputs,).

    Raises:
        InputError: ``layer_type`` is no subclass of ``nn.Module``, or ``describe`` cannot be called.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import torch
        >>> class Square(kp.Basis):
        ...     size = 1
        ...     def values(self, z):
        ...         return z.unsqueeze(-2) ** 2
        ...     def derivative(self, lower, upper):
        ...         return kp.Interval(2 * lower.unsqueeze(-2), 2 * upper.unsqueeze(-2))
        >>> class SquareLayer(torch.nn.Linear):
        ...     def forward(self, x):
        ...         return super().forward(x**2)
        >>> kp.register_basis(SquareLayer, lambda layer: (Square(), layer.weight[..., None], layer.bias))
        >>> kp.bounds(SquareLayer(2, 3), -1, 1).lower.shape
        (3,)
    """
    if not (isinstance(layer_type, type) and issubclass(layer_type, nn.Module) and callable(describe)):
        raise InputError("register_basis takes a subclass of nn.Module and a function that describes its instances")
    _registered[layer_type] = describe


def describer_of(layer: nn.Module) -> Describe | None:
    for kind in type(layer).__mro__:
        if kind in _registered:
            return _registered[kind]
        if "forward" in vars(kind):
            break
    return None


def described(layer: nn.Module, describe: Describe) -> tuple[Tensor, Curves]:
    """A registered layer's bias and its curves, which read node 0."""
    name = type(layer).__name__
    parts: Any = describe(layer)
    if not (isinstance(parts, tuple) and len(parts) in (2, 3) and isinstance(parts[0], Basis)):
        raise ModelError(f"the function registered for {name} must return (basis, weight) or (basis, weight, bias)")
    basis, weight = parts[0], as_float64(parts[1], f"{name} weight")
    size = getattr(basis, "size", None)
    if weight.ndim != 3 or weight.shape[2] != size:
        raise ModelError(f"{name}'s weight must be [outputs, inputs, basis.size = {size}], not {list(weight.shape)}")
    bias = (
        weight.new_zeros(len(weight)) if len(parts) == 2 or parts[2] is None else as_float64(parts[2], f"{name} bias")
    )
    if bias.shape != weight.shape[:1]:
        raise ModelError(f"{name}'s bias must be [{len(weight)}], not {list(bias.shape)}")
    return bias, Curves(0, basis, weight)
