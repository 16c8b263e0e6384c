"""The few functions of each neuron, its features, through which it moves the hidden neurons."""

import torch
from torch import Tensor
from torch.nn.functional import pad

#: This share of the features' effect on the hidden neurons is left to the noise.
_NEGLECTED_FEATURES = 3e-4


def principal_components(
    effects: list[Tensor], tables: list[tuple[Tensor, Tensor]], rounding: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Write each node's ``effects`` [box, hidden, neuron, residual] times its residuals as loadings times features.

    ``tables`` has the residuals and their errors, [box, neuron, residual, point]. Return the features, the kept ones,
    their loadings [box, hidden, kept], and [box, hidden] how far the product can be off.
    """
    effects = [own.transpose(1, 2) for own in effects]
    decomposed = []
    for own, (residuals, _) in zip(effects, tables, strict=True):
        # The eigenvectors of a small Gram matrix are enough: nothing here needs the features to be accurate.
        squares, axes = torch.linalg.eigh((own.mT @ own).nan_to_num(0, 0, 0))
        weighted = ((axes * squares.clamp(min=0).sqrt().unsqueeze(-2)).mT @ residuals).nan_to_num(0, 0, 0)
        decomposed.append(torch.linalg.svd(weighted, full_matrices=False)[1:])
    sizes = torch.cat([size.flatten(1) for size, _ in decomposed], 1)
    large = heaviest(sizes, _NEGLECTED_FEATURES * sizes.sum(1, keepdim=True))
    masks = large.split([size[0].numel() for size, _ in decomposed], 1)
    features, counted, loadings, missed = [], [], [], 0.0 * effects[0].sum((1, 3))
    for own, (residuals, errors), (size, shapes), mask in zip(effects, tables, decomposed, masks, strict=True):
        counts = mask.view(size.shape)
        some = counts.flatten(0, 1).any(0)
        counts, shapes = counts[:, :, some], shapes[:, :, some]
        peak = shapes.abs().amax(-1, keepdim=True)
        shares = residuals @ (shapes * peak * counts.unsqueeze(-1)).mT
        features.append(shapes / peak)
        counted.append(counts.any(0))
        loadings.append((own @ shares).transpose(1, 2)[:, :, counted[-1]])
        rest = residuals - shares @ features[-1]
        missed += torch.cat([(part @ rest).abs().amax(-1).sum(1) for part in own.split(16, 2)], 1)
        doubt = errors.amax(-1) + 4 * rounding * (shares.abs().sum(-1) + 1)
        missed += (own.abs() @ doubt.unsqueeze(-1)).sum((1, 3))
    count = max(mask.shape[1] for mask in counted)
    kept = torch.cat([pad(mask, (0, count - mask.shape[1])) for mask in counted]).flatten().nonzero()[:, 0]
    return joined(features), kept, torch.cat(loadings, -1), missed


def heaviest(sizes: Tensor, neglected: Tensor | float) -> Tensor:
    """A mask on ``sizes`` [box, entry] that leaves out the smallest, up to a sum of ``neglected``."""
    ordered, order = sizes.sort()
    large = ordered.cumsum(1) > neglected
    return large.scatter(1, order, large)


def joined(tables: list[Tensor]) -> Tensor:
    """Join tables [box, neuron, (row,) point] along the neurons. Rows are padded by zeros, and points by repetition."""
    length = max(table.shape[-1] for table in tables)
    tables = [torch.cat([own, own[..., -1:].expand(*own.shape[:-1], length - own.shape[-1])], -1) for own in tables]
    height = max(table.shape[2] for table in tables)
    return torch.cat([pad(own, (0, 0, 0, height - own.shape[2])) if own.ndim == 4 else own for own in tables], 1)
