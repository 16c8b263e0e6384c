"""The least λ with  (Mu)ᵀ C (Mu) ≤ λ Σ b u²  for all u: estimated quickly, or certified.

M is [box, hidden, unknown] and b is [box, spec, unknown]. The symmetric matrix C is given by its action on
[box, spec, hidden, column].
"""

from collections.abc import Callable

import torch
from torch import Tensor

#: The eigenvectors that are followed.
_EIGENVECTORS = 8
Action = Callable[[Tensor], Tensor]

_SAFETY = 1e-9  # far above the relative rounding of these products, a Cholesky factor and an eigenvalue
_JITTER = 1e-5


def certified_ratio(mixing: Tensor, form: Action, weights: Tensor) -> Tensor:
    """[box, spec] λ, which is not negative; infinite if it could not be computed."""
    factor, failed = _ellipsoid(mixing, weights, _SAFETY * mixing.shape[1])
    matrix, lengths = factor.mT @ form(factor), factor.norm(dim=-1)
    identity = torch.diag_embed(torch.ones_like(lengths))
    size = (lengths.unsqueeze(-1) * form(identity).abs() * lengths.unsqueeze(-2)).sum((-1, -2))
    largest = torch.linalg.eigvalsh(matrix.nan_to_num(0, 0, 0))[..., -1].clamp(min=0) + _SAFETY * size
    return largest.where((failed == 0) & matrix.sum((-1, -2)).isfinite() & (weights > 0).all(-1), torch.inf)


def _ellipsoid(mixing: Tensor, weights: Tensor, inflation: float) -> tuple[Tensor, Tensor]:
    """L, and [box, spec] whether it failed. The points Mu with Σ b u² ≤ 1 lie in {Lv : |v| ≤ 1} if LLᵀ ⪰ M B⁻¹ Mᵀ.

    So the largest eigenvalue of LᵀCL will do for λ.
    """
    shape = torch.stack([(mixing / own.unsqueeze(1)) @ mixing.mT for own in weights.unbind(1)], 1).double()
    shape.diagonal(0, -1, -2).mul_(1 + inflation)
    return torch.linalg.cholesky_ex(shape)


class TopEigenpairs:
    """Follows the few directions u with the largest ratios, as C and b change slowly.

    Each update is one step of block steepest ascent with Rayleigh and Ritz's method, as in LOBPCG (Knyazev, 2001).
    """

    def __init__(self, mixing: Tensor) -> None:
        self._mixing = mixing
        self._last: tuple[Tensor, Tensor] | None = None

    def update(self, form: Action, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ratios [box, spec, vector], u [box, spec, vector, unknown] with Σ b u² = 1, and Mu, laid out as for C."""
        metric = weights.unsqueeze(-2)

        def step(images: Tensor) -> tuple[Tensor, Tensor]:
            """One step of the power method, from the images Mu alone."""
            vectors = _times(form(images).mT, self._mixing) / metric
            vectors = vectors * (vectors.square() @ metric.mT).rsqrt().nan_to_num_(0, 0, 0)
            return vectors.nan_to_num_(0, 0, 0), _times(vectors, self._mixing.mT).mT

        if self._last is None:
            factor = _ellipsoid(self._mixing, weights, 10 * _JITTER)[0].to(weights).nan_to_num_(0, 0, 0)
            directions = torch.linalg.eigh((factor.mT @ form(factor)).double().nan_to_num_(0, 0, 0))[1]
            self._last = step(factor @ directions[..., -_EIGENVECTORS:].to(factor))
        (vectors, images), (further, more) = self._last, step(self._last[1])
        count, span, images = vectors.shape[-2], torch.cat([vectors, further], -2), torch.cat([images, more], -1)
        gram = ((span * metric) @ span.mT).double()
        gram.diagonal(0, -1, -2).add_(_JITTER)
        inverse = torch.linalg.inv_ex(torch.linalg.cholesky_ex(gram)[0])[0]
        reduced = inverse @ (images.mT @ form(images)).double() @ inverse.mT
        ratios, mixes = torch.linalg.eigh(reduced.nan_to_num_(0, 0, 0))
        mixes = (inverse.mT @ mixes[..., -count:]).to(span)
        vectors = mixes.mT @ span
        self._last = vectors, _times(vectors, self._mixing.mT).mT
        return ratios[..., -count:].to(span), *self._last


def _times(vectors: Tensor, matrix: Tensor) -> Tensor:
    """[box, spec, vector, row] times [box, row, column], as one product for all specs."""
    return (vectors.flatten(1, 2) @ matrix).unflatten(1, vectors.shape[1:3])
