"""Any elementwise expression as a basis."""

from typing import Self

import torch
from torch import Tensor

from .basis import Basis
from .expression import Expr, evaluate, map_constants, simplify


class ExpressionBasis(Basis):
    """φ_b is the expression ``expr`` with column b of each constant."""

    def __init__(self, expr: Expr, name: str = "") -> None:
        self.size, self.expr = expr.shape[1], simplify(expr)
        self._name = name or "expression"

    @property
    def name(self) -> str:
        return self._name

    def values(self, z: Tensor) -> Tensor:
        return evaluate(self.expr, z).expand(*z.shape[:-1], self.size, -1)

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.expr = map_constants(self.expr, lambda value: value.to(device))
        return moved
