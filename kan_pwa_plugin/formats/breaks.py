"""The breaks of a network that was read: inputs that reach them, and whether it jumps at any.

A misread knot or clamp may show only next to it or beyond it, where random inputs seldom go.
"""

from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.expression_basis import ExpressionBasis
from ..bases.jumps import jumps_of
from ..bases.piecewise import PiecewisePolynomial
from ..network.graph import Network

FOLDED_JUMP = (
    "The model has a jump, and the constants in front of it are folded in float64, so a value within rounding of the "
    "jump may be taken on its other side."
)

#: How far from a break to probe, in units of 1 + its size: next to each one, and beyond the outer two.
_BESIDE, _BEYOND = 1e-3, (1.0, 30.0)
_MOST_ROWS, _MOST_HIDDEN, _LINES, _HALVINGS = 1024, 96, 4, 8
# A probe is left out if a formula's range at it is wider than this share of its size.
_SLIGHT = 1e-5


def break_probes(network: Network, centre: Tensor) -> Tensor:
    """Inputs [row, inputs] on either side of the breaks, and beyond them.

    The breaks of hidden neurons are sought along a few lines through ``centre`` [inputs].
    """
    found: dict[int, list[Tensor]] = {}
    for source, basis in _curves(network):
        if (breaks := _breaks_of(basis)) is not None:
            found.setdefault(source, []).append(breaks.expand(network.nodes[source].size, -1))
    breaks_at = {source: torch.cat(parts, 1).sort().values for source, parts in found.items()}
    rows = [centre.new_zeros(0, network.inputs)]
    if 0 in breaks_at:
        rows.append(_around(breaks_at.pop(0)))
    if breaks_at:
        rows.append(_reaching(network, breaks_at, centre))
    return torch.cat([part[_one_valued(network, part)] for part in torch.cat(rows).split(network.batch_size)])


def noting_jumps(network: Network, first: int = 0) -> Network:
    """The network with :data:`FOLDED_JUMP` among its assumptions, if a curve of node ``first`` or later may jump."""
    jumps = any(source >= first and jumps_of(basis).possible for source, basis in _curves(network))
    if not jumps or FOLDED_JUMP in network.assumptions:
        return network
    return replace(network, assumptions=(*network.assumptions, FOLDED_JUMP))


def _curves(network: Network) -> list[tuple[int, Basis]]:
    return [(source, basis) for source, edges in network.outgoing.items() for basis in edges.bases]


def _breaks_of(basis: Basis) -> Tensor | None:
    """[neuron or 1, break]. A smooth spline has breaks and no kinks."""
    breaks = basis.breaks if isinstance(basis, PiecewisePolynomial) else basis.kinks
    return torch.atleast_2d(breaks).nan_to_num(0.0, 0.0, 0.0) if breaks is not None and breaks.numel() else None


def _one_valued(network: Network, x: Tensor) -> Tensor:
    """[row] False where a formula holds a value within rounding of its own jump, so that bounds cover both sides."""
    clear = torch.ones(len(x), dtype=torch.bool)
    formulas = [(s, own) for s, own in _curves(network) if isinstance(own, ExpressionBasis) and jumps_of(own).possible]
    trace = network.trace(x) if formulas and len(x) else []
    for source, basis in formulas if trace else ():
        values = basis.ranges(trace[source].T, trace[source].T)
        clear &= ~(values.width > _SLIGHT * (1 + values.magnitude)).flatten(0, 1).any(0)
    return clear


def _around(breaks: Tensor) -> Tensor:
    """Rows that put every input next to one of its own ``breaks`` [input, break] at once, or beyond them all."""
    unit, gaps = 1 + breaks.abs(), breaks.diff()
    gaps = torch.nn.functional.pad(gaps.where(gaps > 0, torch.inf), (1, 1), value=torch.inf) / 2
    near = torch.cat([breaks - gaps[:, :-1].minimum(_BESIDE * unit), breaks + gaps[:, 1:].minimum(_BESIDE * unit)], 1)
    near = near[:, torch.randperm(near.shape[1], generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]]
    far = [breaks[:, end] + sign * times * unit[:, end] for end, sign in ((0, -1), (-1, 1)) for times in _BEYOND]
    return torch.cat([near.T, torch.stack(far)])


def _reaching(network: Network, breaks_at: dict[int, Tensor], centre: Tensor) -> Tensor:
    """Rows on both sides of the breaks [neuron, break] of hidden nodes, by bisection, and three times as far out."""
    generator = torch.Generator().manual_seed(0)

    def hidden(steps: Tensor) -> Tensor:
        traces = map(network.trace, (centre + steps).split(network.batch_size))
        return torch.cat([torch.cat([trace[source] for source in breaks_at], 1) for trace in traces])

    # Outer breaks come first, since they are the ends of clamps and the least likely to be met by chance.
    sizes = [len(breaks) for breaks in breaks_at.values()]
    parts = []
    for start, breaks in zip(accumulate(sizes, initial=0), breaks_at.values(), strict=False):
        new = torch.nn.functional.pad(breaks.diff() > 0, (1, 0), value=True)
        between = (breaks > breaks[:, :1]) & (breaks < breaks[:, -1:])
        parts.append((start + new.nonzero()[:, 0], breaks[new], between[new]))
    neurons, targets, inner = map(torch.cat, zip(*parts, strict=True))
    order = (inner + 2 * torch.rand(len(inner), generator=generator, dtype=torch.float64)).argsort()[
        : 16 * _MOST_HIDDEN
    ]
    neurons, targets = neurons[order], targets[order]

    distances = torch.cat([centre.new_zeros(1), torch.logspace(-1, 6, 15, dtype=torch.float64)])
    count = max(1, min(_LINES, network.batch_size // 128))
    lines = torch.randn(count, network.inputs, generator=generator, dtype=torch.float64)
    steps = (distances[:, None, None] * torch.cat([lines, -lines])).flatten(0, 1)
    sides = (hidden(steps)[:, neurons] - targets).sign()
    crossed = sides[: -2 * count] * sides[2 * count :] < 0
    chosen = crossed.any(0).nonzero()[: min(_MOST_HIDDEN, max(8, network.batch_size // 16)), 0]
    if not len(chosen):
        return steps[:0]
    nearest = crossed[:, chosen].byte().argmax(0)
    inside, outside, side = steps[nearest], steps[nearest + 2 * count], sides[nearest, chosen]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        same = (hidden(middle).gather(1, neurons[chosen, None]) - targets[chosen, None]).sign() == side[:, None]
        inside, outside = middle.where(same, inside), outside.where(same, middle)
    return centre + torch.cat([inside, outside, 3 * outside])
