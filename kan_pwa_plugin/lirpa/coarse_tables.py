"""Tables for training, where a bound on every edge is needed for every sample at every step, with its gradient."""

import torch
from torch import Tensor

from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..propagation.grids import Spacing
from ..propagation.tables import Table
from ..settings import SETTINGS


class CoarseTable(Table):
    """A few points to a feature length. Its bounds are as sound as any, and somewhat wider."""

    @staticmethod
    def over(edges: OutgoingEdges, bounds: Interval, name: str) -> "CoarseTable":
        spacing = Spacing(edges, bounds)
        lengths = spacing.lengths.detach().nan_to_num(SETTINGS.longest_grid).clamp(max=SETTINGS.longest_grid)
        cells = (SETTINGS.training_density * lengths.amax(0, keepdim=True)).ceil().clamp(min=1)
        lower, upper = (side.unsqueeze(-1) for side in bounds)
        if float(cells) < SETTINGS.fewest_cells and spacing.curved:
            shares = torch.arange(int(cells), dtype=lower.dtype, device=lower.device) / cells
            points = torch.cat([torch.addcmul(lower, upper - lower, shares), upper], -1)
        else:
            points = spacing.points(cells)
        return CoarseTable(Table.on(edges, points, name).rows)

    def curve_ranges(self, weight: Tensor, linear: Tensor) -> Interval:
        """Each basis function's largest interpolation error stands for all its cells, so one product
        serves both sides.
        """
        mix = torch.cat([linear.unsqueeze(-1), weight], -1).transpose(0, 1)  # [neuron, edge, row]
        rows = self.rows[:, :, : mix.shape[-1]].permute(3, 1, 2, 0)  # [point, neuron, row, box]
        error = mix[..., 1:].abs() @ self.errors.amax(-1).permute(1, 2, 0)
        if len(rows) == 2:
            middle, radius = mix @ ((rows[0] + rows[1]) / 2), (mix @ ((rows[1] - rows[0]) / 2)).abs() + error
            return Interval((middle - radius).permute(2, 1, 0), (middle + radius).permute(2, 1, 0))
        values = mix @ rows
        return Interval(
            (values.min(0).values - error).permute(2, 1, 0), (values.max(0).values + error).permute(2, 1, 0)
        )
