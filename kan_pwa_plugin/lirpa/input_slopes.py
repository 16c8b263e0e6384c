"""Slopes on a box that cost nothing.

Over a box, the least value of each input's merged curve is exact, and a line below the curve can only lose. But the
steepest such line through the curve's lowest point loses nothing, and tells the host which inputs matter.
"""

import torch
from torch import Tensor

from ..propagation.backward import Backward, SlopeSite
from ..propagation.relaxation import Relaxation

_FLATTER = 1 - 2.0**-20  # so that a slope is still below the curve once it is rounded to float32


def lossless_slopes(relaxation: Relaxation, found: Backward, index: int) -> Tensor | None:
    """ν [box, spec, size] such that objective ≥ ``found.bound`` + ν · z − min ν · z, over the range of the node z.

    The pass must have given that node no multiplier. ν is zero where a curve is lowest inside its range.
    """
    term = found.terms.get(SlopeSite(index))
    if term is None or term.coefficients is None:
        return None if term is None else -term.slopes * _FLATTER
    table = relaxation.tables[index]

    def steepest(lines: Tensor, points: Tensor) -> tuple[Tensor]:
        least, points = lines.amin(-1, keepdim=True), points.unsqueeze(2)
        rise = lines.sub_(least)
        runs = points - points[..., :1], points[..., -1:] - points
        up, down = ((rise / run).masked_fill_(run <= 0, torch.inf).amin(-1).nan_to_num_(0, 0, 0) for run in runs)
        return (up.where(up >= down, -down),)

    return table.reduced(term.coefficients, term.slopes, steepest)[0].transpose(1, 2) * _FLATTER
