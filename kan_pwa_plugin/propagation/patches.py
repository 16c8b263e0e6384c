"""The backward pass for every entry of a large convolutional node at once.

An entry depends on only a few neurons of each earlier node, so its multipliers are kept for those alone. This is the
pass of ``backward``, with the same allowance for rounding, stored as in the patches mode of auto_LiRPA (Xu et al.,
2020). It ends at the input, at a node that is not local in this way, or where the patches have grown too large. There
it uses the node's range.
"""

from collections import defaultdict

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.operators import Operator, Patches, distinct_in_rows
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW
from .backward import least_of_line
from .relaxation import Relaxation
from .tables import Table

#: Patches go back through a node if their coefficients there, for all entries, are at most so many.
_LARGEST_PATCHES = 2**25
#: About how many coefficients of patches are held at one time.
_PATCH_ELEMENTS = 2**19


def patch_range(relaxation: Relaxation, index: int, known: Interval, deadline: Deadline) -> Interval:
    """Bounds [box, size] on a node. They are infinite where there was nothing to gain over ``known``, or no time."""
    operators = _operators(relaxation, index)
    least = known.lower.new_full((len(known.lower), 2, known.lower.shape[1]), -torch.inf)
    if not operators:
        return Interval(least[:, 0], -least[:, 1])
    groups = max((operator.row_groups for operator in operators), key=lambda rows: rows.shape[1])
    reach = max(operator.weight.numel() // groups.shape[1] for operator in operators) if groups.shape[1] > 1 else 64
    for box, bends in enumerate(relaxation.worth_a_pass(index, known)):
        # The entries that are worth a pass come first in their group, and groups with equally many go together.
        rows = groups.gather(1, bends[groups].byte().argsort(dim=1, descending=True, stable=True))
        counts, order = bends[groups].sum(1).sort(descending=True, stable=True)
        rows, sizes, start = rows[order], counts.tolist(), 0
        while start < len(rows) and sizes[start] and not deadline.passed:
            chosen = rows[start : start + max(1, _PATCH_ELEMENTS // (2 * sizes[start] * reach)), : sizes[start]]
            least[box, :, chosen] = _both_sides(relaxation, index, box, chosen).unflatten(1, (2, -1)).transpose(0, 1)
            start += len(chosen)
    return Interval(least[:, 0], -least[:, 1])


def _operators(relaxation: Relaxation, index: int) -> list[Operator]:
    """All of a layer's operators, or none unless they can all pull patches."""
    layer = relaxation.network.layers.get(index)
    if layer is None or layer.error is not None:
        return []
    operators = [*(term.operator for term in layer.linear), *relaxation.network.incoming[index].values()]
    return operators if all(operator.is_local for operator in operators) else []


def _both_sides(relaxation: Relaxation, index: int, box: int, rows: Tensor) -> Tensor:
    """[patch, 2 · entry] lower bounds on the entries ``rows`` [patch, entry] of a node, then on their negations."""
    network = relaxation.network
    identity = torch.eye(rows.shape[1], dtype=torch.float64, device=rows.device)
    multiplier, neurons = torch.cat([identity, -identity]).expand(len(rows), -1, -1), rows
    bound, size = multiplier.new_zeros(2, *multiplier.shape[:2])
    linear: dict[int, list[Patches]] = defaultdict(list)
    curves: dict[int, list[Patches]] = defaultdict(list)

    def total(coefficients: Tensor, values: Tensor) -> Tensor:
        return (coefficients @ values[neurons].unsqueeze(-1))[..., 0]

    for node in range(index, -1, -1):
        if node < index:
            if not linear[node] and not curves[node]:
                continue
            neurons, line, merged = _merged(linear.pop(node, []), curves.pop(node, []))
            reach = neurons.shape[1] * (1 if merged is None else merged.shape[-1])
            free = reach * network.nodes[index].size <= _LARGEST_PATCHES and bool(_operators(relaxation, node))
            bounds = Interval(*(side[box] for side in relaxation.ranges[node]))
            if merged is not None:
                table, kinked = relaxation.tables[node], network.outgoing[node].kinked
                if free:
                    slope = _slopes(table, box, neurons, merged, kinked)
                else:
                    slope = merged.new_zeros(merged.shape[:-1]) if line is None else -line
                bound += Table(table.rows[box][neurons]).minima(merged, slope).sum(-1)
                size += total(slope.abs(), bounds.magnitude)
                line = slope if line is None else line + slope
            assert line is not None
            if merged is None and not free:
                bound += least_of_line(line, Interval(bounds.lower[neurons], bounds.upper[neurons])).sum(-1)
                size += total(line.abs(), bounds.magnitude)
            if not free:
                continue
            multiplier = line
        layer, patches = network.layers[node], Patches(neurons, multiplier.unsqueeze(-1))
        bound += total(multiplier, layer.bias)
        size += total(multiplier.abs(), relaxation.size_of_terms(node)[box])
        for term in layer.linear:
            linear[term.source].append(term.operator.rmatvec_patches(patches))
        for source, operator in network.incoming[node].items():
            curves[source].append(operator.rmatvec_patches(patches))
    return (bound - relaxation.rounding * size - UNDERFLOW).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _slopes(table: Table, box: int, neurons: Tensor, merged: Tensor, kinked: bool) -> Tensor:
    def of(each: Tensor) -> Tensor:
        product = merged * each[box][neurons].unsqueeze(1)
        return product[..., 0] if product.shape[-1] == 1 else product.sum(-1)

    if not kinked:
        return of(table.chords)
    tangents, sags = table.middles
    return of(tangents).where(of(sags) > 0, of(table.chords))


def _merged(linear: list[Patches], curves: list[Patches]) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Each neuron once [patch, slot], with its linear coefficient and those of its basis functions,
    if there are any.
    """
    parts = [*linear, *curves]
    neurons, which = distinct_in_rows(torch.cat([part.neurons for part in parts], 1))
    sums: list[Tensor | None] = [None, None]
    for rank, (part, own) in enumerate(zip(parts, which.split([p.neurons.shape[1] for p in parts], 1), strict=True)):
        kind, (count, specs, _, size) = int(rank >= len(linear)), part.coefficients.shape
        if (total := sums[kind]) is None:
            total = sums[kind] = part.coefficients.new_zeros(count, specs, neurons.shape[1], size)
        index = (own.unsqueeze(-1) * size + torch.arange(size, device=own.device)).view(count, 1, -1)
        total.flatten(2).scatter_add_(2, index.expand(-1, specs, -1), part.coefficients.flatten(2))
    return neurons, None if sums[0] is None else sums[0][..., 0], sums[1]
