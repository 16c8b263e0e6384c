"""The contract between a family of univariate functions and every algorithm."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from ..numerics.interval import Interval


class Basis(ABC):
    """Functions φ_1 … φ_size of one variable. They may differ from neuron to neuron.

    A family gives its values and, on cells, a derivative interval and a curvature bound. Parameters are float64
    tensor attributes that broadcast against [neuron, basis, point], so that :meth:`to` finds them.

    The remaining attributes only guide where grid points go. A poor hint loosens a bound and cannot make it wrong.
    """

    size: int
    #: The length over which the functions change shape. Grids put a fixed number of points on it.
    scale: float = 1.0
    #: [neuron or 1] ends of the interval outside which the functions are constant or linear, or all but.
    support: Interval | None = None
    #: Without a support, grid points thin out geometrically beyond this distance from zero.
    reach: float = 3.0
    #: [neuron or 1, kink] places where a derivative jumps. They become grid points.
    kinks: Tensor | None = None
    #: Whether the functions are continuous, and affine between the kinks, so that no other grid point is needed.
    piecewise_linear: bool = False

    @property
    def name(self) -> str:
        """How ``inspect`` and error messages call this family."""
        return type(self).__name__

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """[..., neuron, point] -> [..., neuron, basis, point], differentiable in ``z``."""

    def derivative(self, lower: Tensor, upper: Tensor) -> Interval:
        """Enclose φ' on the cells [..., neuron, cell] -> [..., neuron, basis, cell]; infinite across a jump."""
        raise NotImplementedError(f"{self.name} must define derivative() or tabulate()")

    def curvature(self, lower: Tensor, upper: Tensor) -> Tensor | None:
        """Bound |φ''| on the cells, shaped like :meth:`derivative`; infinite across a kink. None if unknown."""
        return None

    def ranges(self, lower: Tensor, upper: Tensor) -> Interval | None:
        """Enclose φ on the cells, shaped like :meth:`derivative`. Only searches across a jump gain from it."""
        return None

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Values at sorted ``points`` [..., neuron, point], and the interpolation error [..., neuron, basis, cell].

        The interpolation error bounds |φ − chord| on the whole closed cell, where the chord joins the returned values.
        Cells may have zero width. Callers allow for an error of 2⁻⁴⁶ times a function's largest value on the grid; a
        larger rounding error belongs in the interpolation error. The interpolation error is not finite where a function
        is unbounded or undefined.

        At a fraction t of a cell of width h, φ − chord is t(1 − t)h times the difference of the mean slopes on either
        side, so at most h/4 times the width of the derivative interval. It is also at most h²/8 · max|φ''|.
        """
        lower, upper = points[..., :-1], points[..., 1:]
        width = (upper - lower).unsqueeze(-2)
        interpolation_error = width / 4 * torch.stack(self.derivative(lower, upper)).diff(dim=0)[0]
        curvature = self.curvature(lower, upper)
        if curvature is not None:
            interpolation_error = torch.fmin(interpolation_error, width * width / 8 * curvature)
        values = self.values(points)
        return values, torch.where(width > 0, interpolation_error, 0.0).expand_as(values[..., 1:])

    def to(self, device: torch.device) -> Self:
        """A copy with its tensors on ``device``."""
        moved = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, Tensor | Basis | Interval):
                setattr(moved, key, value.to(device))
        return moved
