"""A module as a network whose weights are differentiable functions of the module's own parameters."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from ...bases.basis import Basis
from ...bases.expression import Expr, structure_of
from ...errors import ModelError
from ...network.graph import Network
from ..layers.chain import Chain
from ..layers.kan_layers import LAYER_KINDS
from ..layers.weights import Weights
from .authorship import author_of, unwrapped
from .structure import STACKS, LiveSettings, append_live_pykan, network_from_module
from .torch_layers import append_torch_layer

_AGREEMENT = 1e-6


class LiveReader:
    """Reads FastKAN, efficient-kan, pykan and the other layers that are known by their structure, again and again."""

    def __init__(self, module: nn.Module) -> None:
        """The ordinary reader checks the module against its own forward pass, and this one is checked against that."""
        self.module, self._bases = module, dict[Hashable, Basis]()
        checked = network_from_module(module)
        self._inputs = checked.inputs
        x = torch.randn(64, self._inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            ours, theirs = self.read()(x), checked(x)
        if not torch.allclose(ours, theirs, _AGREEMENT, _AGREEMENT, equal_nan=True):
            raise ModelError(f"{type(module).__name__} computes more than its layers do, so it cannot be trainable")

    def versions(self) -> list[int]:
        """Counts that rise when an optimiser changes a parameter."""
        return [parameter._version for parameter in self.module.parameters()]

    def read(self) -> Network:
        """The module as it is now, in eval mode."""
        chain = _LiveChain(self._inputs, self._bases)
        _append(chain, unwrapped(self.module), "")
        self._bases = chain.used
        return chain.finish()


class _LiveWeights(Weights):
    def _converted(self, value: Any, key: str) -> Tensor:
        if value.requires_grad and key.endswith("grid"):
            raise ModelError(f"the bounds have no gradient for the grid '{key}'; call requires_grad_(False) on it")
        return value.cpu().double()


class _LiveChain(Chain):
    """Bases are costly to make, so those whose formulas have not changed are ``known`` from the reading before."""

    live = True

    def __init__(self, inputs: int, known: dict[Hashable, Basis]) -> None:
        super().__init__((inputs,))
        self._known, self.used = known, dict[Hashable, Basis]()

    def weights_of(self, module: nn.Module) -> Weights:
        return _LiveWeights(module.state_dict(keep_vars=True))

    def basis(self, expr: Expr, name: str) -> Basis:
        key = structure_of(expr)
        self.used[key] = self._known.get(key) or self.used.get(key) or super().basis(expr, name)
        return self.used[key]


def _append(chain: Chain, module: Any, name: str) -> None:
    author, label = author_of(module), name or type(module).__name__
    prefix = f"{name}." if name else ""
    kind = next((kind for kind in LAYER_KINDS if author in kind.classes), None)
    if author == "Sequential" or (author in STACKS and list(module._modules) == ["layers"]):
        members, prefix = (module, prefix) if author == "Sequential" else (module.layers, f"{prefix}layers.")
        for key, member in members._modules.items():
            _append(chain, member, prefix + key)
    elif author == "MultKAN":
        append_live_pykan(chain, module, chain.weights_of(module), prefix)
    elif kind is not None:
        kind.append(chain, chain.weights_of(module), LiveSettings(module), label)
    elif not (author and append_torch_layer(chain, module, (chain.size,), label)):
        raise ModelError(
            f"{label} cannot be trainable: that takes FastKAN, efficient-kan, pykan, or an nn.Sequential of their "
            "layers and PyTorch's own. Convert the KAN inside your model, and leave the rest to auto_LiRPA"
        )
