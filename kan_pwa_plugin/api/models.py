"""Export and abstract."""

import warnings
from typing import Any

import torch

from ..abstraction.abstraction import Abstraction
from ..abstraction.building import Recipe, build
from ..errors import InputError
from ..files import PathLike
from ..formats.onnx import writer as exporting
from ..loading import load
from ..memory import out_of_memory_as_error
from ..network.graph import Network
from . import arguments


def network_of(model: Any, purpose: str) -> Network:
    """Load ``model`` for a function that has no use for an abstraction."""
    network = load(model)
    if isinstance(network, Abstraction):
        raise InputError(f"{purpose} needs the original network, and this is an abstraction")
    return network


@out_of_memory_as_error()
def export(model: Any, path: PathLike) -> None:
    """Write a network as ONNX, after checking that onnxruntime reproduces it."""
    exporting.export(network_of(model, "export"), path)


@out_of_memory_as_error()
def abstract(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    pieces: float | None = None,
    budget: int | None = None,
    max_error: float | None = None,
    allocation: str | None = None,
    breakpoints: str | None = None,
    sensitivities: str | None = None,
    output_weights: Any = None,
    device: str = "auto",
) -> Abstraction:
    """Replace every activation by a piecewise affine function and a certified error, on a box.

    Give one of ``pieces`` (the average per unit, 5 by default), ``budget`` (the total) and ``max_error`` (the
    fewest pieces whose ``error_bound`` is within it). ``allocation`` is ``"knapsack"`` or ``"uniform"``.
    ``breakpoints`` is ``"neuron"``, where the splines that leave a neuron share them and are one unit, or ``"edge"``.
    ``sensitivities`` is ``"backward"``, which aims at tight bounds on this box, or the paper's ``"lipschitz"``, which
    aims at a small ``error_bound`` and is the default with ``"edge"`` or ``max_error``. ``output_weights`` says which
    outputs matter. If ``error_bound`` is large beside the output range, a warning and the result's ``notes`` say why.
    """
    network = network_of(model, "abstract")
    box = arguments.one_box(network, lower, upper)
    plan = recipe(network, pieces, budget, max_error, allocation, breakpoints, sensitivities, output_weights)
    place = arguments.device_of(device)
    with torch.no_grad():
        abstraction = build(network.to(place), box.to(place), plan)
    for note in abstraction.notes:
        warnings.warn(note, stacklevel=3)
    return abstraction


def recipe(
    network: Network,
    pieces: Any,
    budget: Any,
    max_error: Any,
    allocation: Any,
    breakpoints: Any,
    sensitivities: Any,
    output_weights: Any,
) -> Recipe:
    """The options of :func:`abstract`, checked."""
    if sum(option is not None for option in (pieces, budget, max_error)) > 1:
        raise InputError("give only one of pieces, budget and max_error")
    if pieces is not None and arguments.number("pieces", pieces) < 1:
        raise InputError(f"pieces={pieces} is a budget below one piece per unit")
    if budget is not None and not arguments.number("budget", budget).is_integer():
        raise InputError(f"budget must be a whole number, not {budget!r}")
    weights = None if output_weights is None else arguments.array("output_weights", output_weights)
    if weights is not None and (weights.shape != (network.outputs,) or (weights < 0).any() or not weights.any()):
        raise InputError(f"output_weights must be {network.outputs} numbers, none negative and not all zero")
    usual = Recipe(sensitivities="lipschitz") if breakpoints == "edge" or max_error is not None else Recipe()
    return Recipe(
        None if pieces is None else float(pieces),
        None if budget is None else int(float(budget)),
        None if max_error is None else arguments.number("max_error", max_error),
        arguments.choice("allocation", allocation or usual.allocation, ("knapsack", "uniform")),
        arguments.choice("breakpoints", breakpoints or usual.breakpoints, ("neuron", "edge")),
        arguments.choice("sensitivities", sensitivities or usual.sensitivities, ("backward", "lipschitz")),
        weights,
    )
