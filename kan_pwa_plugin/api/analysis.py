"""The paper's sensitivity analysis: how far each input on its own can move an output."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..abstraction.loading import load
from ..errors import InputError
from . import arguments
from .bounding import bounds
from .results import Bounds


def feature_effects(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    output: int = 0,
    baseline: Any = None,
    method: str = "alpha-crown",
    timeout: float | None = None,
    device: str = "auto",
) -> Bounds:
    """Bound one ``output`` as each input in turn ranges from ``lower`` to ``upper``, the others held at ``baseline``.

    The result's arrays have an entry for each input, and ``upper − lower`` is a certified limit on that input's
    effect. The baseline is the middle of the box unless given.
    """
    subject = load(model)
    network = arguments.network_in(subject)
    box = arguments.one_box(network, lower, upper)
    held = box.middle if baseline is None else arguments.one_box(network, baseline, baseline).lower
    if not isinstance(output, int | np.integer):
        raise InputError(f"output must be one whole number, not {output!r}")
    varied = torch.eye(network.inputs, dtype=torch.bool)
    low, high = (side.where(varied, held) for side in box)
    found = bounds(subject, low, high, method=method, outputs=[output], timeout=timeout, device=device)
    arrays: dict[str, NDArray[np.float64]] = {k: v[:, 0] for k, v in vars(found).items() if isinstance(v, np.ndarray)}
    return Bounds(**{**vars(found), **arrays})
