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
    """Let ``load`` read layers of this type, alone or in an ``nn.Sequential``.

    ``describe(layer)`` returns ``(basis, weight)`` or ``(basis, weight, bias)``, with ``weight`` [out, neuron, basis]
    and ``bias`` [out], such that the layer computes y_j = bias_j + Σ_i Σ_b weight[j, i, b] · φ_b(x_i). It is given a
    float64 copy of the layer on the CPU. Subclasses are read in the same way unless they define another ``forward``.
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
