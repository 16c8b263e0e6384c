"""A trainable KAN on Gaussian radial basis functions, whose state dict has FastKAN's keys."""

from itertools import pairwise

import torch
from torch import Tensor, nn


class RbfLayer(nn.Module):
    def __init__(self, inputs: int, outputs: int, centres: Tensor, base: bool, norm: bool) -> None:
        super().__init__()
        self.layernorm = nn.LayerNorm(inputs) if norm else nn.Identity()
        self.rbf = nn.Module()
        self.rbf.register_buffer("grid", centres.clone())
        self.width = float(centres[-1] - centres[0]) / (len(centres) - 1)
        self.spline_linear = nn.Linear(inputs * len(centres), outputs, bias=False)
        nn.init.normal_(self.spline_linear.weight, std=min(0.1, inputs**-0.5 / 2))
        self.base_linear = nn.Linear(inputs, outputs) if base else None

    def forward(self, x: Tensor) -> Tensor:
        distance = (self.layernorm(x).unsqueeze(-1) - self.rbf.get_buffer("grid")) / self.width
        y = self.spline_linear(distance.square().neg().exp().flatten(1))
        return y if self.base_linear is None else y + self.base_linear(nn.functional.silu(x))


class RbfKan(nn.Module):
    """Layers of the given ``widths``, each with ``count`` centres spread over ±``reach``.

    With the ``base`` branch and a LayerNorm in every layer (``norm``), this is FastKAN with its defaults.
    """

    def __init__(
        self, widths: list[int], count: int = 8, reach: float = 2.0, base: bool = False, norm: bool = False
    ) -> None:
        super().__init__()
        centres = torch.linspace(-reach, reach, count)
        self.layers = nn.Sequential(*(RbfLayer(n, m, centres, base, norm) for n, m in pairwise(widths)))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
