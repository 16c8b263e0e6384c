"""The contract between a family of univariate functions and every algorithm."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..numerics.interval import Interval


class PieceTable(NamedTuple):
    """Continuous piecewise polynomials that are linear beyond their outer breaks, as the compiled kernels read them."""

    #: [neuron or 1, break] sorted, and [neuron or 1, piece, power, basis] as in ``PiecewisePolynomial``.
    breaks: Tensor
    coefficients: Tensor
    #: [neuron or 1, piece, basis] bounds on |φ''| / 8, and on the sum of the changes of slope / 4 before the piece.
    curvatures: Tensor
    corners: Tensor
    #: [neuron or 1, 2, basis] an interpolation error on any cell, and more for each unit beyond the outer breaks.
    floors: Tensor


class Basis(ABC):
    """Functions φ_1 … φ_size of one variable, which may differ from neuron to neuron.

    Subclass it to bound a layer that ONNX cannot express, and pass it to ``register_basis``. A family gives its values
    and, on cells, a derivative interval and optionally a curvature bound. Bounds are only as sound as those two.
    Parameters are float64 tensor attributes that broadcast against (neuron, basis, point), so that ``to`` finds them.

    The attributes after ``size`` only guide where grid points go. A poor hint loosens a bound and cannot make it wrong.

    Attributes:
        size: The number of functions.
        scale: The length over which the functions change shape. Grids put a fixed number of points on it.
        support: The interval outside which the functions are constant or linear, or all but. Its ends have one entry,
            or one for each neuron.
        reach: Without a support, grid points thin out geometrically beyond this distance from zero.
        kinks: The places where a derivative jumps, of shape (neuron or 1, kink). They become grid points.
        piecewise_linear: Whether the functions are continuous, and affine between the kinks, so that no other grid
            point is needed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import torch
        >>> class Square(kp.Basis):
        ...     size = 1
        ...     def values(self, z):
        ...         return z.unsqueeze(-2) ** 2
        ...     def derivative(self, lower, upper):
        ...         return kp.Interval(2 * lower.unsqueeze(-2), 2 * upper.unsqueeze(-2))
        >>> Square().values(torch.tensor([[1.0, 3.0]]))
        tensor([[[1., 9.]]])
    """

    size: int
    scale: float = 1.0
    support: Interval | None = None
    reach: float = 3.0
    kinks: Tensor | None = None
    piecewise_linear: bool = False

    @property
    def name(self) -> str:
        """How ``inspect`` and error messages call this family."""
        return type(self).__name__

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """Evaluate every function, differentiably in ``z``.

        Args:
            z: Points, of shape (..., neuron, point).

        Returns:
            The values, of shape (..., neuron, basis, point).
        """

    def derivative(self, lower: Tensor, upper: Tensor) -> Interval:
        """Enclose φ' on each cell.

        Args:
            lower: The cells' left ends, of shape (..., neuron, cell).
            upper: Their right ends.

        Returns:
            An interval of shape (..., neuron, basis, cell), which must be infinite across a jump.
        """
        raise NotImplementedError(f"{self.name} must define derivative() or tabulate()")

    def curvature(self, lower: Tensor, upper: Tensor) -> Tensor | None:
        """Bound |φ''| on each cell. This is optional, and makes bounds tighter.

        Args:
            lower: The cells' left ends, of shape (..., neuron, cell).
            upper: Their right ends.

        Returns:
            Bounds of shape (..., neuron, basis, cell), which must be infinite across a kink, or None if they are
            unknown.
        """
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

    def pieces(self) -> PieceTable | None:
        """The functions in a form that the compiled kernels take, if they have one."""
        return None

    def to(self, device: torch.device) -> Self:
        """A copy with its tensors on ``device``."""
        moved = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, Tensor | Basis | Interval):
                setattr(moved, key, value.to(device))
        return moved
