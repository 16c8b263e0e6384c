"""CROWN and its ascent by the compiled kernels."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import tuning
from ..kernels.layout import INTERVALS, PASSES, Array
from ..kernels.running import Compiled
from ..network.graph import Network
from ..numerics.interval import Interval
from .ascent import free_sites
from .backward import Objective, Slopes
from .methods import Method

_NO_DETAILS = np.zeros((0, 0, 2, 0))


class LinearBounds(NamedTuple):
    """What the linear bounds found on some boxes."""

    #: [box, spec] certified.
    bound: Tensor
    ranges: list[Interval]
    #: The ascent's slopes, and [box, spec, inputs] where it found its bounds.
    slopes: Slopes
    inputs: Tensor


def one_pass(code: Compiled, box: Interval, specs: Tensor, method: Method) -> Tensor | None:
    """[box, spec] lower bounds on ``specs`` times the output, by IBP or CROWN. None where torch must say what
    overflows.
    """
    node, boxes = len(code.parts) - 1, np.concatenate([box.lower.numpy()[:, None], box.upper.numpy()[:, None]], 1)
    effort = PASSES if method.linear else INTERVALS
    bounds = _run(code, boxes, np.full(node + 1, effort), node, node, specs, effort, _NO_DETAILS)
    return None if bounds is None else torch.from_numpy(bounds)


def linear_bounds(
    code: Compiled, network: Network, box: Interval, objective: Objective, method: Method, count: int
) -> LinearBounds | None:
    """The ranges of the first ``count`` nodes, and bounds on the objective. None as above, or if some
    box has no trace.
    """
    boxes = np.empty((len(box.lower), 2, code.width))
    boxes[:, 0], boxes[:, 1] = -np.inf, np.inf
    boxes[:, 0, code.parts[0]], boxes[:, 1, code.parts[0]] = box.lower.numpy(), box.upper.numpy()
    costly = [node.size * network.widest > tuning.COSTLY_NODE for node in network.nodes]
    efforts = np.where(costly, PASSES, method.hidden_steps)
    details = np.zeros((len(boxes), objective.specs.shape[1], 2, code.width))
    bounds = _run(code, boxes, efforts, count, *objective, method.steps, details)
    if bounds is None or (bounds == np.inf).any():
        return None
    ends, found = torch.from_numpy(boxes), torch.from_numpy(details)
    ranges = [Interval(ends[:, 0, part].contiguous(), ends[:, 1, part].contiguous()) for part in code.parts[:count]]
    slopes = Slopes({site: found[:, :, 0, code.parts[site.node]] for site in free_sites(network, count)})
    return LinearBounds(torch.from_numpy(bounds), ranges, slopes, found[:, :, 1, code.parts[0]])


def _run(
    code: Compiled, boxes: Array, efforts: Array, count: int, node: int, specs: Tensor, steps: int, details: Array
) -> Array | None:
    rows, half = specs.numpy(), specs.shape[1] // 2
    paired = 2 * half == specs.shape[1] and bool(
        (rows[:, :half] == -rows[:, half:]).all()
    )  # one pass serves both sides
    rows = np.ascontiguousarray(rows[:, :half] if paired else rows)
    bounds = np.empty((len(boxes), 1 + paired, rows.shape[1]))
    code.run(
        code.code.bound_boxes,
        len(boxes),
        (tuning.KERNEL_DENSITY, code.cheap_cells),
        boxes,
        efforts,
        count,
        node,
        rows,
        steps,
        bounds,
        details,
    )
    return None if np.isnan(bounds).any() else bounds.reshape(len(boxes), -1)
