"""Where the shared knots of a neuron's curves go, for any number of pieces.

On a short piece the error grows as the square of its length. So the knots are best where all pieces have equal shares
of Σ √error (de Boor, 1973), and then p pieces have the error (Σ √error / p)². For a few pieces that law fails, and
Bellman's programme takes over. Either way the knots are then polished on the errors of the fit itself. All of this is a
heuristic.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..bases.jumps import jumps_of
from ..clock import Deadline
from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..propagation.grids import Spacing
from .bellman import neuron_tables
from .certificates import along, compact, place_among
from .fitting import basis_values, fit

_TABLE_PIECES, _CANDIDATES = 12, 48
_SURVEY_CELLS, _SURVEYS = 64, 3
_SAG_ELEMENTS = 2**20
_EVEN_SHARE = 0.05  # of the knots, which go where the survey saw no error
_TABLE_CURVES = 2**14  # beyond which one convex curve with all their bending stands for a neuron's curves
_POLISH_ROUNDS, _POLISH_ELEMENTS = 4, 2**25
_DAMPING = 0.4  # just under the square root, since the error falls faster beside an inflection
_NARROWEST = 2.0**-44  # of its size: no piece is shorter
_NARROWEST_AT_JUMP = 2.0**-10  # of the domain's width


class Placement:
    """For the curves that leave one node."""

    def __init__(self, edges: OutgoingEdges, domain: Interval, curves: Tensor, deadline: Deadline) -> None:
        """``domain`` is [1, neuron]. A piece costs the sum of the errors of ``curves`` [neuron, curve, basis]."""
        self._edges, self._curves, self._deadline = edges, curves, deadline
        self._lower, self._upper = (side.T for side in domain)
        self._kinks, self._turns = self._find_kinks()
        spacing = Spacing(edges, domain)
        cells = _SURVEY_CELLS if spacing.curved or self._turns.any() else 1
        steps = torch.linspace(0, 1, cells + 1, dtype=curves.dtype, device=curves.device)
        even = torch.lerp(self._lower, self._upper, steps)
        self._points = even
        if spacing.curved:
            self._points = self._distinct(spacing.points(curves.new_full((1,), cells))[0])
        for survey in range(_SURVEYS):
            deadline.check()
            if survey:
                finer = self._at_shares(steps.expand(len(even), -1))
                self._points = self._distinct(torch.cat([self._points, finer], 1).sort(1).values)
            roots = self._sags(self._points).sqrt()
            self._shares = _running_shares(roots, self._points.diff() > 0, _EVEN_SHARE)
        #: [neuron] the pieces with which a neuron is exact, if it can be.
        self.exact = self._turns.gt(0).sum(1) + 1 if not spacing.curved else None
        self._make_tables()
        self._scale = torch.maximum(roots.sum(1).square(), self._table[:, -1] * _TABLE_PIECES**2)

    def costs(self, pieces: Tensor) -> Tensor:
        """The expected errors with ``pieces`` [neuron, choice]."""
        few = self._table.gather(1, pieces.clamp(max=_TABLE_PIECES) - 1)
        costs = few.where(pieces <= _TABLE_PIECES, few.minimum(self._scale.unsqueeze(1) / pieces.double().square()))
        return costs if self.exact is None else costs.where(pieces < self.exact.unsqueeze(1), 0.0)

    @property
    def scale(self) -> Tensor:
        """[neuron] the error with many pieces, times the square of their number."""
        return self._scale

    def knots(self, pieces: Tensor) -> Tensor:
        """[neuron, knot] for ``pieces`` [neuron], across the domain, whose upper end is repeated as padding."""
        most, count = int(pieces.max()), pieces.unsqueeze(1)
        steps = (torch.arange(most + 1, device=pieces.device) / count.double()).clamp(max=1)
        table = self._choices[torch.arange(len(pieces), device=pieces.device), pieces.clamp(max=_TABLE_PIECES) - 1]
        table = self._candidates.gather(1, table.long())
        table = torch.cat([table, self._upper.expand(-1, most)], 1)[:, : most + 1]
        best = knots = self._snapped(self._at_shares(steps)).where(count > _TABLE_PIECES, table)
        work = knots.numel() * 8 * (self._curves.shape[1] + 4 * self._edges.size)
        least = torch.full_like(self._lower, torch.inf)
        for _ in range(_POLISH_ROUNDS if most > 1 and work <= _POLISH_ELEMENTS else 0):
            self._deadline.check()
            knots = knots.where(knots.diff(prepend=knots[:, :1] - 1) > 0, self._upper).sort(1).values
            misses = fit(self._edges, knots, 8).misses
            errors = (self._curves @ misses.flatten(2)).abs_().sum(1).unflatten(1, misses.shape[2:]).amax(-1)
            worst = errors.amax(1, keepdim=True)
            best, least = knots.where(worst < least, best), least.minimum(worst)
            place = place_among(_running_shares(errors**_DAMPING, knots.diff() > 0, _EVEN_SHARE), steps)
            shares = along(along(self._shares, place_among(self._points, knots)), place)
            knots = self._snapped(self._at_shares(shares.where(steps < 1, 1.0)))
        if self.exact is not None and self._kinks.shape[1]:
            own = self._kinks.where(self._turns > 0, self._upper).sort(1).values
            own = torch.cat([self._lower, own, self._upper.expand(-1, most)], 1)[:, : most + 1]
            best = best.where(count < self.exact.unsqueeze(1), own)
        return self._gentle(self._distinct(best))

    def _gentle(self, knots: Tensor) -> Tensor:
        """Without the very short pieces at jumps. They gain nothing, and float32 cannot hold their slopes."""
        gap = _NARROWEST_AT_JUMP * (self._upper - self._lower)
        keep, near = torch.ones_like(knots, dtype=torch.bool), Interval(knots - gap, knots + gap)
        crowded = (knots.diff(prepend=knots[:, :1]) < gap) | (self._upper - knots < gap)
        for jumps in map(jumps_of, self._edges.bases):
            if jumps.possible:
                keep[:, 1:-1] &= ~(crowded & jumps.within(near).any(-2))[:, 1:-1]
        return compact(knots, keep)[0]

    def _find_kinks(self) -> tuple[Tensor, Tensor]:
        """[neuron, kink] the kinks, and the sizes of the changes of slope at those inside the domain."""
        known = [own.kinks.expand(len(self._lower), -1) for own in self._edges.bases if own.kinks is not None]
        points = torch.cat([self._lower, *known, self._upper], 1).clamp(self._lower, self._upper).sort(1).values
        points = self._distinct(points)
        if points.shape[1] == 2:
            return points[:, :0], points[:, :0]
        kinks, step = points[:, 1:-1], torch.minimum(points.diff()[:, 1:], points.diff()[:, :-1]) / 1024
        before, at, after = (basis_values(self._edges, kinks + side * step) for side in (-1, 0, 1))
        turns = (self._curves @ (before + after - 2 * at)).abs().sum(1)
        noise = 2.0**-48 * (self._curves.abs() @ (before.abs() + after.abs())).sum(1)
        return kinks, (turns / step).where((step > 0) & (turns > noise), 0.0)

    def _sags(self, points: Tensor) -> Tensor:
        """[neuron, cell] about the error of the best line on each cell."""
        step, parts = max(8, _SAG_ELEMENTS // (len(points) * max(self._curves.shape[1:]))), []
        for start in range(0, points.shape[1] - 1, step):
            own = points[:, start : start + step + 1]
            ends, middles = basis_values(self._edges, own), basis_values(self._edges, own[:, :-1] + own.diff() / 2)
            parts.append((self._curves @ (middles - ends[..., 1:] / 2 - ends[..., :-1] / 2)).abs_().sum(1) / 2)
        return torch.cat(parts, 1)

    def _at_shares(self, shares: Tensor) -> Tensor:
        points = along(self._points, place_among(self._shares, shares))
        return points.where(shares > 0, self._lower).where(shares < 1, self._upper).cummax(1).values

    def _snapped(self, knots: Tensor) -> Tensor:
        """Move each inner knot to the sharpest kink near it, if that would cause much of a piece's error."""
        if not self._kinks.shape[1] or knots.shape[1] < 3:
            return knots
        place, last = place_among(knots, self._kinks), knots.diff().gt(0).sum(1, keepdim=True) - 1
        length = knots.diff().gather(1, place.long().clamp(max=knots.shape[1] - 2))
        nearest = place.round().long().minimum(last).clamp(min=1)
        matters = self._turns * length / 4 > self._sags(knots).sum(1, keepdim=True) / (last + 1).clamp(min=1)
        turns = self._turns.where((matters | (self.exact is not None)) & (last > 0), 0.0)
        sharpest = torch.zeros_like(knots).scatter_reduce(1, nearest, turns, "amax")
        winners = self._kinks.where((turns > 0) & (turns == sharpest.gather(1, nearest)), -torch.inf)
        moved = torch.full_like(knots, -torch.inf).scatter_reduce(1, nearest, winners, "amax")
        return moved.where(moved.isfinite(), knots).sort(1).values

    def _make_tables(self) -> None:
        steps = torch.linspace(0, 1, _CANDIDATES + 1, dtype=self._lower.dtype, device=self._lower.device)
        points = self._snapped(self._at_shares(steps.expand(len(self._lower), -1)))
        curves = self._curves @ basis_values(self._edges, points)
        if curves.shape[1] > 1 and curves.shape[:2].numel() > _TABLE_CURVES:
            bends = (curves.diff() / points.diff().unsqueeze(1)).nan_to_num_(0, 0, 0).diff().abs_().sum(1)
            curves = pad((bends.cumsum(1) * points.diff()[:, 1:]).cumsum(1), (2, 0)).unsqueeze(1)
        self._candidates = points
        self._table, self._choices = neuron_tables(points, curves, _TABLE_PIECES, self._deadline, centred=True)

    def _distinct(self, points: Tensor) -> Tensor:
        gap = _NARROWEST * torch.maximum(self._lower.abs(), self._upper.abs())
        keep = (points.diff(prepend=points[:, :1]) > gap) & (self._upper - points > gap)
        keep[:, 0] = keep[:, -1] = True
        return compact(points, keep)[0]


def _running_shares(amounts: Tensor, real: Tensor, even: float) -> Tensor:
    """[neuron, cell + 1] from 0 to 1. The part ``even`` is shared equally among the ``real`` cells."""
    shares = (amounts / amounts.sum(1, keepdim=True)).nan_to_num(0, 0, 0)
    totals = pad((shares + even / real.sum(1, keepdim=True).clamp(min=1)).mul(real).cumsum(1), (1, 0))
    return (totals / totals[:, -1:]).nan_to_num(1)
