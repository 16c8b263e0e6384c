"""The basis functions of a node's outgoing edges on a grid, with the interpolation error that makes the grid speak for
every real argument.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .. import tuning
from ..errors import DomainError
from ..network.edges import OutgoingEdges
from ..network.operators import Operator
from ..numerics.interval import Interval


def tabulate(edges: OutgoingEdges, points: Tensor, name: str, peak: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The bases' values [box, neuron, basis, point] and interpolation error [box, neuron, basis, cell]. ``name`` is its
    node's.

    ``peak`` is that of a table which spans these points. It stands in where a cell is too coarse for a finite
    interpolation error.
    """
    parts = [basis.tabulate(points) for basis in edges.bases]
    values, errors = parts[0] if len(parts) == 1 else (torch.cat(side, -2) for side in zip(*parts, strict=True))
    if (values.sum() + errors.sum()).isfinite():
        return values, errors
    used = (
        torch.stack([own.edges(points.shape[1]).ne(0).any(0) for own in edges.operators.values()]).any(0).unsqueeze(-1)
    )
    values, errors = values.where(used, 0.0), errors.where(used, 0.0)
    if peak is not None:
        errors = errors.where(errors.isfinite(), 2 * peak.unsqueeze(-1))
    faults = (~(errors + values[..., 1:] + values[..., :-1]).isfinite()).nonzero()
    if len(faults):
        box, neuron, column, cell = faults[0].tolist()
        family = [basis.name for basis in edges.bases for _ in range(basis.size)][column]
        row = points[box, neuron]
        raise DomainError(
            f"the activation ({family}) on unit {neuron} of {name} has a pole, overflows or is undefined between "
            f"{row[cell]:.6g} and {row[cell + 1]:.6g}, inside that unit's domain [{row[0]:.6g}, {row[-1]:.6g}]; "
            "use a smaller box"
        )
    return values, errors


@dataclass(frozen=True, eq=False)
class Table:
    """Any curve g = Σ_b c_b φ_b lies above the polyline through Σ_b (c_b · value_b − |c_b| · interpolation error_b).

    A point's interpolation error is the larger of its two cells'. A polyline minus a line is least at a point, so
    minimising over the points bounds g(z) − νz for all real z in the range. Methods take g as ``coefficients`` [box,
    spec, neuron, basis] and ν as ``slopes`` [box, spec, neuron], and leave the allowance for rounding to the caller.
    """

    #: [box, neuron, row, point]. The rows are the point itself, the values, and the interpolation error negated.
    rows: Tensor

    @staticmethod
    def on(edges: OutgoingEdges, points: Tensor, name: str, peak: Tensor | None = None) -> "Table":
        values, errors = tabulate(edges, points, name, peak)
        errors = torch.cat([errors[..., :1], errors[..., 1:].maximum(errors[..., :-1]), errors[..., -1:]], -1)
        return Table(torch.cat([points.unsqueeze(-2), values, errors.neg_()], -2))

    @property
    def points(self) -> Tensor:
        return self.rows[..., 0, :]

    @property
    def values(self) -> Tensor:
        """[box, neuron, basis, point]."""
        return self.rows[..., 1 : 1 + self.rows.shape[-2] // 2, :]

    @property
    def errors(self) -> Tensor:
        """[box, neuron, basis, point] the interpolation errors."""
        return -self.rows[..., 1 + self.rows.shape[-2] // 2 :, :]

    @property
    def end_rows(self) -> Tensor:
        """[box, neuron, row, 2] the rows at the ends of the range."""
        return self.rows[..., :: self.rows.shape[-1] - 1]

    @property
    def each(self) -> Interval:
        """[box, neuron, basis] the range of each basis function."""
        return Interval((self.values - self.errors).amin(-1), (self.values + self.errors).amax(-1))

    @cached_property
    def peak(self) -> Tensor:
        """[box or 1, neuron, basis] the largest |value| plus the largest interpolation error."""
        largest = torch.maximum(self.rows.amax(-1), -self.rows.amin(-1))
        return largest[..., 1:].unflatten(-1, (2, -1)).sum(-2)

    @cached_property
    def chords(self) -> Tensor:
        """[box, neuron, basis] the slope from end to end."""
        rise = self.end_rows.diff()[..., 0]
        run = rise[..., :1]
        return rise[..., 1 : 1 + rise.shape[-1] // 2] / run.where(run > 0, torch.inf)

    @cached_property
    def middles(self) -> tuple[Tensor, Tensor]:
        """[box, neuron, basis] the slope at the middle of the range, and how far the value there is below the chord."""
        ends, size = self.end_rows.mean(-1), self.rows.shape[-2] // 2
        cell = (self.points[..., 1:-1] <= ends[..., :1]).sum(-1, keepdim=True)
        left, right = self.at(torch.cat([cell, cell + 1], -1))[..., : 1 + size].unbind(-2)
        run = right[..., :1] - left[..., :1]
        slopes = (right - left)[..., 1:] / run.where(run > 0, torch.inf)
        return slopes, ends[..., 1 : 1 + size] - left[..., 1:] - slopes * (ends[..., :1] - left[..., :1])

    def at(self, index: Tensor) -> Tensor:
        """The rows at points chosen by ``index`` [box, neuron, spec] -> [box, neuron, spec, row]."""
        rows = self.rows.expand(len(index), -1, -1, -1).transpose(-1, -2)
        return rows.gather(-2, index.unsqueeze(-1).expand(-1, -1, -1, rows.shape[-1]))

    def polylines(self, coefficients: Tensor, slopes: Tensor) -> Tensor:
        """Lower polylines [box, neuron, spec, point] of g(z) − νz."""
        return self._combine(torch.cat([-slopes.unsqueeze(-1), coefficients, coefficients.abs()], -1))

    def minima(self, coefficients: Tensor, slopes: Tensor) -> Tensor:
        """Lower bounds [box, spec, neuron] on g(z) − νz."""
        if self.rows.shape[-2:] == (3, 3) and type(self) is Table:  # a ReLU, too small a matrix to multiply quickly
            weight, rows = coefficients[..., 0], self.rows.permute(3, 2, 0, 1).contiguous().unsqueeze(3)
            size = weight.abs()
            lines = (
                torch.addcmul(weight * value, size, error).addcmul(slopes, z, value=-1) for z, value, error in rows
            )
            return functools.reduce(torch.minimum, lines)
        # For a gradient, `min` keeps one index where `amin` would keep every point.
        least = self.reduced(coefficients, slopes, lambda z, _: (z.min(-1).values if z.requires_grad else z.amin(-1),))
        return least[0].transpose(1, 2)

    def minimisers(self, coefficients: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The same minima as [box, neuron, spec], and the points that reach them."""
        least, index = self.reduced(coefficients, slopes, lambda lines, _: lines.min(-1))
        return least, index

    def heights(self, coefficients: Tensor, slopes: Tensor) -> Tensor:
        """[box, spec, neuron] how far g(z) − νz varies."""

        def height(lines: Tensor, _points: Tensor) -> tuple[Tensor]:
            return (-lines.amin(-1) + lines.nan_to_num_(0, -torch.inf).amax(-1),)

        return self.reduced(coefficients, slopes, height)[0].transpose(1, 2)

    def curve_ranges(self, weight: Tensor, linear: Tensor) -> Interval:
        """Bounds [box, edge, neuron] on each ψ_ji(z_i) + linear_ji z_i, for ``weight`` [edge, neuron, basis]."""
        step = max(1, tuning.MERGED_ELEMENTS // weight[0].numel())
        parts = [
            self.minima(torch.cat([own, -own])[None], torch.cat([-line, line])[None]).chunk(2, 1)
            for own, line in zip(weight.split(step), linear.split(step), strict=True)
        ]
        least, negated = parts[0] if len(parts) == 1 else (torch.cat(side, 1) for side in zip(*parts, strict=True))
        return Interval(least, -negated)

    def sum_ranges(self, operator: Operator, weight: Tensor, linear: Tensor) -> Interval:
        """The same, added up for each row of the ``operator`` whose edges they are: [box, row]."""
        return Interval(*map(operator.collect, self.curve_ranges(weight, linear)))

    def _combine(self, mix: Tensor) -> Tensor:
        """Sum the rows with the weights ``mix`` [box or 1, spec, neuron, row]."""
        if len(self.rows) > 1:
            return mix.transpose(1, 2) @ self.rows
        merged = mix.flatten(0, 1).transpose(0, 1) @ self.rows[0]
        return merged.unflatten(1, mix.shape[:2]).transpose(0, 1)

    def reduced(
        self, coefficients: Tensor, slopes: Tensor, reduce: Callable[[Tensor, Tensor], Sequence[Tensor]]
    ) -> Sequence[Tensor]:
        """``reduce`` of the polylines and their points, in chunks. Boxes are parted first: large
        products are faster.
        """
        boxes, size = (
            max(1, tuning.CACHE_ELEMENTS // (self.rows[0, :, 0].numel() * slopes.shape[1] + 1)),
            len(self.rows),
        )
        if boxes < size:
            mixes = (tensor.expand(size, *tensor.shape[1:]).split(boxes) for tensor in (coefficients, slopes))
            pieces = zip(self.rows.split(boxes), *mixes, strict=True)
            parts, axis = [Table(rows).reduced(own, lines, reduce) for rows, own, lines in pieces], 0
        else:
            specs = max(4, tuning.CACHE_ELEMENTS // self.points.numel())
            pairs = zip(coefficients.split(specs, 1), slopes.split(specs, 1), strict=True)
            parts, axis = [reduce(self.polylines(*pair), self.rows[..., 0, :]) for pair in pairs], -1
        return parts[0] if len(parts) == 1 else [torch.cat(side, axis) for side in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False)
class SharedTable(Table):
    """One box's table, serving many boxes that lie inside it. It is much cheaper than a table for each.

    For each box the points outside its range are masked, except the nearest on either side, which move along the
    polyline to the range's ends.
    """

    #: [box, neuron, point] 0 where a box uses a point, else infinite.
    mask: Tensor
    #: [box, neuron, 2] which points moved, and [box, neuron, row, 2] their new rows.
    ends: Tensor
    moved: Tensor

    @staticmethod
    def over(table: Table, bounds: Interval) -> "SharedTable":
        points, z = table.points[0].contiguous(), torch.stack(bounds, -1)
        last = torch.searchsorted(points, bounds.upper.T.contiguous()).T.clamp(1, points.shape[-1] - 1)
        first = (torch.searchsorted(points, bounds.lower.T.contiguous(), right=True).T - 1).clamp(min=0)
        first = first.minimum(last - 1)
        left, right = table.at(torch.stack([first, last - 1], -1)), table.at(torch.stack([first + 1, last], -1))
        fraction = ((z - left[..., 0]) / (right[..., 0] - left[..., 0])).nan_to_num_(0).clamp_(0, 1)
        moved = torch.lerp(left, right, fraction.unsqueeze(-1))
        moved[..., 0] = z
        index = torch.arange(points.shape[-1], device=points.device)
        outside = (index < first.unsqueeze(-1)) | (index > last.unsqueeze(-1))
        mask = points.new_zeros(outside.shape).masked_fill_(outside, torch.inf)
        return SharedTable(table.rows, mask, torch.stack([first, last], -1), moved.transpose(-1, -2))

    @cached_property
    def points(self) -> Tensor:
        return self.rows[..., 0, :].clamp(self.moved[..., 0, :1], self.moved[..., 0, 1:])

    @property
    def end_rows(self) -> Tensor:
        return self.moved

    def at(self, index: Tensor) -> Tensor:
        rows = super().at(index)
        for side in range(2):
            hit = (index == self.ends[..., side, None]).unsqueeze(-1)
            rows = torch.where(hit, self.moved[..., side].unsqueeze(-2), rows)
        return rows

    def _combine(self, mix: Tensor) -> Tensor:
        lines, mask = super()._combine(mix), self.mask.unsqueeze(2)
        lines = lines.add_(mask) if len(lines) == len(mask) else lines + mask
        ends = self.ends.unsqueeze(2).expand(-1, -1, lines.shape[2], -1)
        return lines.scatter_(-1, ends, mix.transpose(1, 2) @ self.moved)
