"""Finding the breaks of an expression, and its polynomials between them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .expression import Expr, fold, map_constants
from .piecewise_arithmetic import BREAKING, NewBreaks, Partition, Pieces

# Counts of neurons · functions · pieces: the most to hold at all, and the most to compute with at once.
_MAX_ELEMENTS, _CHUNK_ELEMENTS = 2**23, 2**16


def as_pieces(expr: Expr) -> tuple[Partition, Pieces | None]:
    """The breaks that were found in ``expr``, and its pieces on them if it is a finite piecewise polynomial."""
    device = next((node.value.device for node in expr.nodes if node.value is not None), None)
    partition = Partition(torch.zeros(1, 0, dtype=torch.float64, device=device))
    # Most breaks come from tests next to the variable. Finding those first saves starting the costly part again.
    depth: dict[Expr, int] = {}
    for node in expr.nodes:
        depth[node] = 1 + max((depth[arg] for arg in node.args), default=0)
    shallow = [node for node in expr.nodes if node.op in BREAKING and depth[node] <= 5]
    while math.prod(expr.shape) * partition.count <= _MAX_ELEMENTS:
        try:
            while shallow:
                _evaluate(shallow.pop(), partition)
            pieces = _evaluate(expr, partition)
        except NewBreaks as found:
            partition = Partition(_merged(partition.breaks, found.roots))
        else:
            finite = pieces is not None and not pieces.state.any() and pieces.radius.isfinite().all()
            return partition, pieces if finite else None
    return partition, None


def _evaluate(expr: Expr, partition: Partition) -> Pieces | None:
    """The expression's pieces, computed for a few neurons at a time."""
    neurons = max(expr.shape[0], len(partition.breaks))
    step = max(1, _CHUNK_ELEMENTS // (expr.shape[1] * partition.count))
    if neurons <= step:
        return fold(expr, partition.visit)
    parts, roots = [], []
    for rows in torch.arange(neurons, device=partition.breaks.device).split(step):

        def some(matrix: Tensor, rows: Tensor = rows) -> Tensor:
            return matrix if len(matrix) == 1 else matrix[rows]

        part, new = Partition(some(partition.breaks)), partition.breaks.new_full((1, 1), math.inf)
        try:
            pieces = fold(map_constants(expr, some), part.visit)
        except NewBreaks as found:
            new = _merged(new, found.roots)
        else:
            if pieces is None:
                return None
            parts.append([tensor.expand(len(rows), expr.shape[1], partition.count, -1) for tensor in pieces])
        roots.append(new.expand(len(rows), -1))
        partition.blur = max(partition.blur, part.blur)
    if len(parts) < len(roots):
        longest = max(new.shape[1] for new in roots)
        raise NewBreaks(torch.cat([pad(new, (0, longest - new.shape[1]), value=math.inf) for new in roots]))
    if len({coefficients.shape[-1] for coefficients, *_ in parts}) > 1:
        return None
    return Pieces(*(torch.cat(tensors) for tensors in zip(*parts, strict=True)))


def _merged(breaks: Tensor, roots: Tensor) -> Tensor:
    """Each neuron's distinct finite entries, in order. A neuron without any gets a break at zero."""
    neurons = max(len(breaks), len(roots))
    merged = torch.cat([breaks.expand(neurons, -1), roots.expand(neurons, -1)], 1).sort().values
    merged[:, 1:].masked_fill_(merged[:, 1:] == merged[:, :-1], math.inf)
    merged = merged.sort().values[:, : int(merged.isfinite().sum(1).max())]
    return merged.where(merged.isfinite(), -math.inf).cummax(1).values.nan_to_num(neginf=0.0)
