"""Each curve that leaves a node as a cubic with a certified remainder, on windows that many boxes share.

A range is rounded outwards to a lattice whose step is between a quarter and a half of its width. So the boxes of a
search fall into few windows, and each window is tabulated once and kept in a hash table.
"""

import math

import torch
from torch import Tensor

from .. import tuning
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW, radius_of
from .affine import Fit, extremes
from .curve_fits import fit_remainder
from .relaxation import Relaxation
from .tables import Table

#: The cells on which a cubic is fitted, and the slots for fits in a neuron's cache.
_CUBIC_CELLS = 32
_CUBIC_SLOTS = 2**13
_DEEPEST = 36  # halvings of the root's range; with the neuron and the length they must fit in 63 bits
_HASH = 0x1E3779B97F4A7C15
_FIELDS = 7  # for each curve: four coefficients, the remainder, the least and the greatest value


class CubicCache:
    """Serves ranges that lie within those of one box's relaxation."""

    def __init__(self, root: Relaxation, source: int, memory: int) -> None:
        """``memory`` is in bytes."""
        self._edges, self._name, self._rounding = (
            root.network.outgoing[source],
            root.network.describe(source),
            root.rounding,
        )
        self._root = root.ranges[source].transposed
        self._weights = torch.cat(list(self._edges.weights.values())).transpose(0, 1)  # [neuron, out, basis]
        self._outs = [len(weight) for weight in self._edges.weights.values()]
        width, device = 2 + _FIELDS * sum(self._outs), self._weights.device
        slots = 2 ** int(math.log2(max(1, min(memory // (8 * width), _CUBIC_SLOTS * len(self._weights)))))
        self._keys, self._rows = torch.full((slots,), -1, device=device), self._weights.new_empty(slots, width)
        self._peak = root.tables[source].peak[0]
        self._neurons = torch.arange(len(self._weights), device=device).unsqueeze(1)
        self._grid = torch.linspace(0, 1, _CUBIC_CELLS + 1, dtype=torch.float64, device=device)
        # Least squares with more weight near the ends come close to the best uniform fit.
        emphasis = (1.02 - (2 * self._grid - 1).square()).pow(-0.25)
        self._fitting = (
            torch.linalg.pinv(torch.linalg.vander(2 * self._grid - 1, N=4) * emphasis[:, None]) * emphasis
        ).T

    def fit(self, bounds: Interval) -> dict[int, tuple[Fit, Interval]]:
        """For each layer that reads the node, on ``bounds`` [neuron, box]: the fit, and each curve's range."""
        rows = self._look_up(bounds).T.contiguous().unflatten(1, bounds.lower.shape)
        a0, a1, a2, a3, remainder, least, most = rows[2:].unflatten(0, (_FIELDS, -1))
        # The window's variable is p + qτ. Shift the cubic by Horner's rule, and use τ³ = ¾τ ± ¼.
        radius = radius_of(bounds)
        p, q = (bounds.middle - rows[0]) / rows[1], radius / rows[1]
        b2 = torch.addcmul(a2, a3, p)
        b1 = torch.addcmul(a1, b2, p)
        level = torch.addcmul(a0, b1, p)
        b1.addcmul_(b2.addcmul_(a3, p), p)
        quadratic, cubic = b2.addcmul_(a3, p).mul_(q.square() / -2), a3 * (q.pow(3) / 4)
        line, level, remainder = b1.mul_(q).add_(cubic, alpha=3), level.sub_(quadratic), cubic.abs_().add_(remainder)
        low, high = extremes(line, quadratic)
        least, most = (
            low.add_(level).sub_(remainder).clamp_(min=least),
            high.add_(level).add_(remainder).clamp_(max=most),
        )
        columns = (
            part.split(self._outs)
            for part in (level.sum(1), line.div_(radius), quadratic, remainder.sum(1), least, most)
        )
        return {
            reader: (Fit(*parts[:4]), Interval(*parts[4:]))
            for reader, parts in zip(self._edges.weights, zip(*columns, strict=True), strict=True)
        }

    def _look_up(self, bounds: Interval) -> Tensor:
        """[neuron · box, field] the middle and the radius of each range's window, then the curves' fields."""
        span = self._root.width + UNDERFLOW
        start, end = ((side - self._root.lower) / span for side in bounds)
        steps = (2 - torch.frexp((end - start).clamp(min=2.0**-_DEEPEST))[1]).double().exp2().round()
        start, end = (start * steps).floor(), (end * steps).ceil()
        keys = (((2 * steps + start) * 8 + (end - start)).long() * len(self._neurons) + self._neurons).flatten()
        slots = (keys * _HASH >> 40) & (len(self._keys) - 1)
        rows = self._rows.index_select(0, slots)
        missing = (self._keys[slots] != keys).nonzero()[:, 0]
        if len(missing):
            new, inverse = keys[missing].unique(return_inverse=True)
            one = torch.empty_like(new).scatter_(0, inverse, missing)
            blur = ROUNDING * self._root.magnitude
            lower, upper = (
                self._root.lower + span * (start / steps) - blur,
                self._root.lower + span * (end / steps) + blur,
            )
            windows = Interval(*(side.clamp(*self._root).flatten()[one] for side in (lower, upper)))
            made = self._make(one // bounds.lower.shape[1], windows)
            rows[missing] = made[inverse]
            self._keys[slots[one]] = new
            stored = self._keys[slots[one]] == new  # two new windows may want the same slot
            self._rows[slots[one][stored]] = made[stored]
        return rows

    def _make(self, neurons: Tensor, windows: Interval) -> Tensor:
        """The rows of ``windows`` [window], which are dealt into boxes: a basis is tabulated for
        all neurons at once.
        """
        box = (neurons == self._neurons).cumsum(1).gather(0, neurons[None])[0] - 1
        size = max(1, tuning.CACHE_ELEMENTS // (_CUBIC_CELLS * max(self._weights.shape[1:]) * len(self._neurons)))
        rows = self._rows.new_empty(len(neurons), self._rows.shape[1])
        for first in range(0, int(box.max()) + 1, size):
            part = ((first <= box) & (box < first + size)).nonzero()[:, 0]
            rows[part] = self._cubics(box[part] - first, neurons[part], Interval(*(side[part] for side in windows)))
        return rows

    def _cubics(self, box: Tensor, neurons: Tensor, windows: Interval) -> Tensor:
        lower, upper = (side.unsqueeze(1) for side in windows)
        own = torch.lerp(lower, upper, self._grid).clamp(lower, upper).cummax(1).values
        points = self._root.lower.expand(int(box.max()) + 1, -1, _CUBIC_CELLS + 1).clone()
        points[box, neurons] = own
        table = Table(Table.on(self._edges, points, self._name, self._peak).rows[box, neurons])
        weights, ranges = self._weights[neurons], self._ranges(points, box, neurons, table)
        values = weights @ table.values  # [window, out, point]
        errors = weights.abs() @ (table.errors + 4 * self._rounding * table.peak.unsqueeze(-1))
        # With this radius, |p| + q is at most about 1 for any range in the window, however short.
        middle, radius = windows.middle.unsqueeze(1), (radius_of(windows) + ROUNDING * windows.magnitude).unsqueeze(1)
        places, cubic = ((own - middle) / radius).unsqueeze(1), values @ self._fitting
        remainder = fit_remainder(places, values, errors, list(cubic.split(1, -1)), self._rounding)
        least, most = (values - errors).amin(-1), (values + errors).amax(-1)
        if ranges is not None:
            ends = [weights * side.unsqueeze(1) for side in ranges]
            least, most = least.fmax(torch.minimum(*ends).sum(-1)), most.fmin(torch.maximum(*ends).sum(-1))
        return torch.cat([middle, radius, cubic.mT.flatten(1), remainder, least, most], 1)

    def _ranges(self, points: Tensor, box: Tensor, neurons: Tensor, table: Table) -> Interval | None:
        """[window, basis] each function's own range, if one seems to jump: the interpolation error would triple it."""
        most, least, largest = table.values.amax(-1), table.values.amin(-1), table.errors.amax(-1)
        if not (largest > 0.5 * (most - least) + 1e-6 * self._peak[neurons]).any():
            return None
        lower, upper = least - largest, most + largest
        start = 0
        for basis in self._edges.bases:
            if (own := basis.ranges(points[..., :1], points[..., -1:])) is not None:
                part = slice(start, start + basis.size)
                lower[:, part] = lower[:, part].fmax(own.lower[box, neurons, :, 0])
                upper[:, part] = upper[:, part].fmin(own.upper[box, neurons, :, 0])
            start += basis.size
        noise = 4 * self._rounding * table.peak
        return Interval(lower - noise, upper + noise)
