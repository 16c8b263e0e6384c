"""A proximal bundle method: maximise many concave, non-smooth functions at once from values and supergradients."""

import torch
from torch import Tensor

#: The planes that the bundle method keeps, and the active-set iterations for each of its steps.
_BUNDLE_PLANES = 14
_BUNDLE_SOLVES = 6
#: The factors on the step length after a step that rose as expected, and after one that fell.
_BUNDLE_GROWTH = 3.0
_BUNDLE_SHRINKAGE = 0.7


class Bundle:
    """Each evaluation gives a plane above the function. The next point maximises the least of the planes, less a
    quadratic penalty on the distance from the best point so far.

    Tensors are [..., dimension] or [..., 1]. The weights of the planes at that maximum also say how to mix the
    evaluations' payloads; for a Lagrangian dual that mixture approaches the primal optimum.
    """

    def __init__(self, point: Tensor, value: Tensor, gradient: Tensor, payload: Tensor, gain: Tensor) -> None:
        """Start from one evaluation. The first step expects to rise by ``gain``."""
        self.best_point, self.best_value = point, value
        self._reach = (gain / gradient.square().sum(-1, keepdim=True)).nan_to_num(0, 0, 0)
        self._gradients, self._payloads = gradient.unsqueeze(-2), payload.unsqueeze(-2)
        self._intercepts = value - _dot(gradient, point)
        self._weights = self._heights = torch.ones_like(value)
        self._active = self._weights > 0
        self._expected = gain

    def next_point(self) -> Tensor:
        """Solve the dual of the step: weights w on the simplex that minimise ½ wᵀQw + wᵀe."""
        excess = self._intercepts - self.best_value + (self._gradients @ self.best_point.unsqueeze(-1)).squeeze(-1)
        gram = self._gradients @ self._gradients.transpose(-1, -2) * self._reach.unsqueeze(-1)
        size = gram.diagonal(0, -1, -2).mean(-1, keepdim=True) + 1e-200
        gram, sides = gram / size.unsqueeze(-1), torch.stack([torch.ones_like(excess), excess / size], -1)
        weights = self._weights
        for _ in range(min(_BUNDLE_SOLVES, excess.shape[-1] - 1)):
            # Hold the inactive weights at zero by a stiff diagonal, then drop those that came out negative.
            stiffness = torch.diag_embed(torch.where(self._active, 1e-8, 1e10).to(gram))
            u, v = torch.linalg.solve_ex(gram + stiffness, sides)[0].unbind(-1)
            weights = u * ((1 + v.sum(-1, keepdim=True)) / u.sum(-1, keepdim=True)) - v
            self._active = weights > 0
        weights = weights.nan_to_num(0, 0, 0).clamp(min=1e-100)
        self._weights = weights / weights.sum(-1, keepdim=True)
        self._heights = (gram @ self._weights.unsqueeze(-1)).squeeze(-1) * size + excess
        self._expected = _dot(self._heights, self._weights)
        return self.best_point + self._reach * (self._weights.unsqueeze(-2) @ self._gradients).squeeze(-2)

    def add(self, point: Tensor, value: Tensor, gradient: Tensor, payload: Tensor) -> None:
        """Take in the evaluation at the last :meth:`next_point`."""
        rise = value - self.best_value
        self._reach = self._reach * torch.where(
            rise > self._expected / 2,
            _BUNDLE_GROWTH,
            torch.where(rise < -self._expected, _BUNDLE_SHRINKAGE, 1.0),
        )
        self.best_point = torch.where(rise > 0, point, self.best_point)
        self.best_value = torch.fmax(value, self.best_value)
        intercept = value - _dot(gradient, point)
        if self._intercepts.shape[-1] < _BUNDLE_PLANES:
            self._gradients = torch.cat([self._gradients, gradient.unsqueeze(-2)], -2)
            self._payloads = torch.cat([self._payloads, payload.unsqueeze(-2)], -2)
            self._intercepts = torch.cat([self._intercepts, intercept], -1)
            self._active = torch.cat([self._active, torch.ones_like(value, dtype=torch.bool)], -1)
            return
        # Replace the plane that matters least: of those without weight, the one furthest above the rest.
        slot = (self._weights - 1e-6 * self._heights / self._expected.clamp(min=1e-200)).argmin(-1, keepdim=True)
        for stored, new in (self._gradients, gradient), (self._payloads, payload):
            stored.scatter_(-2, slot.unsqueeze(-1).expand(*slot.shape, new.shape[-1]), new.unsqueeze(-2))
        self._intercepts.scatter_(-1, slot, intercept)
        self._active.scatter_(-1, slot, True)

    def mixture(self) -> tuple[Tensor, Tensor]:
        """The weights [..., plane] of the last :meth:`next_point`, and the payloads [..., plane, dimension]."""
        return self._weights, self._payloads


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
