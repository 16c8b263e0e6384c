"""Tables for training, where a bound on every edge is needed for every sample at every step, with its gradient."""

import torch
from torch import Tensor

from .. import tuning
from ..network.edges import OutgoingEdges
from ..network.operators import Dense, Operator
from ..numerics.interval import Interval
from ..propagation.grids import Spacing
from ..propagation.tables import Table

#: Cells to a feature length in the bounds of a trainable module.
_TRAINING_DENSITY = 2.0


class CoarseTable(Table):
    """A few points to a feature length. Its bounds are as sound as any, but wider."""

    @staticmethod
    def over(edges: OutgoingEdges, bounds: Interval, name: str) -> "CoarseTable":
        spacing = Spacing(edges, bounds)
        lengths = spacing.lengths.detach().nan_to_num(tuning.LONGEST_GRID).clamp(max=tuning.LONGEST_GRID)
        cells = (_TRAINING_DENSITY * lengths.amax(0, keepdim=True)).ceil().clamp(min=1)
        lower, upper = (side.unsqueeze(-1) for side in bounds)
        if float(cells) < tuning.FEWEST_CELLS and spacing.curved:
            shares = torch.arange(int(cells), dtype=lower.dtype, device=lower.device) / cells
            points = torch.cat([torch.addcmul(lower, upper - lower, shares), upper], -1)
        else:
            points = spacing.points(cells)
        return CoarseTable(Table.on(edges, points, name).rows)

    def sum_ranges(self, operator: Operator, weight: Tensor, linear: Tensor) -> Interval:
        """A basis function's largest interpolation error stands for all its cells, so one product serves both sides."""
        mix = torch.cat([linear.unsqueeze(-1), weight], -1).transpose(0, 1)  # [neuron, edge, row]
        rows = self.rows[:, :, : mix.shape[-1]].permute(3, 1, 2, 0)  # [point, neuron, row, box]
        error = operator.absolute.apply(self.errors.amax(-1).flatten(1))
        if len(rows) == 2 and isinstance(operator, Dense):
            middle = torch.einsum("ner,nrx->xe", mix, (rows[0] + rows[1]) / 2)
            radius = torch.linalg.vector_norm(mix @ ((rows[1] - rows[0]) / 2), 1, 0).T + error
            return Interval(middle - radius, middle + radius)
        values = mix @ rows
        least, most = (operator.collect(side.values.permute(2, 1, 0)) for side in (values.min(0), values.max(0)))
        return Interval(least - error, most + error)
