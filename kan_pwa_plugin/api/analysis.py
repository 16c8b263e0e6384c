"""The paper's sensitivity analysis: how far each input on its own can move an output."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..abstraction.abstraction import network_in
from ..errors import InputError
from ..loading import load
from . import arguments
from .bounding import bounds
from .results import Bounds

_MOST_PARTS, _WORK = 256, 2**22


def feature_effects(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    output: int = 0,
    baseline: Any = None,
    timeout: float | None = None,
    device: str = "auto",
) -> Bounds:
    """Bound how far each input on its own can move an output.

    Each input in turn ranges over its side of the box, while the others are held at the baseline. This says nothing of
    what inputs do together.

    Args:
        model: A network or an abstraction, or anything that ``load`` reads, such as a path or an ``nn.Module``.
        lower: The lower ends of the input box: one number for all inputs, or one for each, flat or in the input's
            shape.
        upper: The upper ends, in the same form.
        output: The index of the output.
        baseline: The point at which the other inputs are held. By default it is the middle of the box.
        timeout: Seconds for the bounding. By default there is no limit.
        device: ``"auto"`` (CUDA if torch has it and the work is large), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        A ``Bounds`` whose arrays have an entry for each input. ``upper - lower`` is a certified limit on that input's
        effect.

    Raises:
        InputError: The box, the baseline or an option is malformed.
        ModelError: The model cannot be read faithfully.
        DomainError: The box leaves an abstraction's domain, or an activation is not finite on it.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> effects = kp.feature_effects("examples/demo.onnx", -1, 1, baseline=[0.2, 0.0])
        >>> print((effects.upper - effects.lower).argmax())  # the input that matters most
        0
    """
    subject = load(model)
    network = network_in(subject)
    box = arguments.one_box(network, lower, upper)
    held = box.middle if baseline is None else arguments.one_box(network, baseline, baseline).lower
    if not isinstance(output, int | np.integer):
        raise InputError(f"output must be one whole number, not {output!r}")
    # One input's range is easily cut up, and a linear bound's gap falls as the square of the number of parts.
    count = max(2, min(_MOST_PARTS, _WORK // (network.inputs * network.widest)))
    cuts = torch.lerp(box.lower.T, box.upper.T, torch.linspace(0, 1, count + 1, dtype=torch.float64))
    varied = torch.eye(network.inputs, dtype=torch.bool).unsqueeze(1)
    ends = cuts.clamp(box.lower.T, box.upper.T).cummax(1).values.unsqueeze(-1).where(varied, held)
    low, high = ends[:, :-1].flatten(0, 1), ends[:, 1:].flatten(0, 1)
    found = bounds(subject, low, high, outputs=[output], timeout=timeout, device=device)
    found = replace(found, lower=found.lower.reshape(-1, count).min(1), upper=found.upper.reshape(-1, count).max(1))
    if subject is not network:
        return found
    values = network(ends.flatten(0, 1))[:, output].reshape(-1, count + 1)
    (least, at_least), (most, at_most), rows = values.min(1), values.max(1), torch.arange(network.inputs)
    return replace(
        found,
        attained_lower=least.numpy(),
        attained_upper=most.numpy(),
        argmin=ends[rows, at_least].numpy(),
        argmax=ends[rows, at_most].numpy(),
    )
