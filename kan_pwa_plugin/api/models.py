"""Export and abstract."""

import warnings
from contextlib import suppress
from typing import Any

import torch

from ..abstraction.abstraction import Abstraction, build, check_domain, form_of, hinges_of, network_in
from ..abstraction.building import Recipe
from ..abstraction.composite import Composite
from ..attack.region import Region
from ..branching.effort import Effort
from ..clock import Deadline, stop_on_interrupt
from ..errors import DomainError, InputError
from ..files import PathLike
from ..formats.onnx import writer as exporting
from ..loading import load
from ..memory import out_of_memory_as_error
from ..network.differences import difference
from ..network.editing import without_errors
from ..network.graph import Network
from ..numerics.rounding import float32_hull
from ..search.backends import backend_for
from ..search.driver import Problem
from ..search.extremes import extremes
from . import arguments


def network_of(model: Any, purpose: str) -> Network:
    """Load ``model`` for a function that has no use for an abstraction."""
    network = load(model)
    if isinstance(network, Abstraction):
        verb = "holds" if isinstance(network, Composite) else "is"
        raise InputError(f"{purpose} needs the original network, and this {verb} an abstraction")
    return network


@out_of_memory_as_error()
def export(model: Any, path: PathLike) -> None:
    """Write a network as ONNX, after checking that onnxruntime reproduces it.

    Args:
        model: A network, or anything that ``load`` reads as one, such as a path or an ``nn.Module``.
        path: The file to write. It is replaced atomically.

    Raises:
        ModelError: The model cannot be read faithfully, or onnxruntime does not reproduce it.
        InputError: The model is an abstraction, which has its own ``save``, or the file cannot be written.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import torch
        >>> kp.export(torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh()), "model.onnx")
        >>> kp.load("model.onnx").inputs
        3
    """
    subject = load(model)
    exporting.export(network_in(subject) if isinstance(subject, Composite) else network_of(subject, "export"), path)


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
    tighten: float = 0,
    products: str = "lower",
) -> Abstraction:
    """Replace every activation by a piecewise affine function and a certified error, on a box.

    The result is a ReLU network for other verifiers and for MILPs; ``bounds`` and ``verify`` do not need one. Give at
    most one of ``pieces``, ``budget`` and ``max_error``.

    Args:
        model: A network, or anything that ``load`` reads as one, such as a path or an ``nn.Module``.
        lower: The lower ends of the input box: one number for all inputs, or one for each, flat or in the input's
            shape.
        upper: The upper ends, in the same form.
        pieces: The average number of pieces for each unit, 5 by default. ``breakpoints`` says what a unit is.
        budget: The total number of pieces.
        max_error: Use as few pieces as are found to keep ``error_bound`` within this.
        allocation: ``"knapsack"``, the default, gives more pieces to the units whose errors matter more. ``"uniform"``
            gives each unit the same number.
        breakpoints: With ``"neuron"``, the default, the splines that leave a neuron share their breakpoints and are one
            unit. With ``"edge"``, each spline is a unit.
        sensitivities: How a unit's error is weighed. ``"backward"`` aims at tight bounds on this box. ``"lipschitz"``
            aims at a small ``error_bound``, and is the default with ``"edge"`` or ``max_error``.
        output_weights: How much each output matters: a number for each, none negative and not all zero.
        device: ``"auto"`` (CUDA if torch has it), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        tighten: Seconds to spend on a smaller ``error_bound``, by branch and bound on the difference from the network.
        products: With ``"lower"``, products and normalisations become ReLUs too. ``"keep"`` leaves them exact, which
            suits a large box behind a LayerNorm; ``restrict`` then lowers them on each query's box.

    Returns:
        An ``Abstraction`` that covers every behaviour of the network on the box.

    Raises:
        InputError: The box or an option is malformed, the budget or the error cannot be met, or the model is already an
            abstraction.
        ModelError: The model cannot be read faithfully.
        DomainError: An activation is not finite on the box.

    Warns:
        UserWarning: ``error_bound`` is large beside the output range. The warning and the result's ``notes`` say why.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> abstraction = kp.abstract("examples/demo.onnx", -0.5, 0.5, max_error=0.1)
        >>> print(abstraction.error_bound <= 0.1)
        [ True]
    """
    subject = load(model)
    holds = isinstance(subject, Composite) and not tighten
    network = network_in(subject) if holds else network_of(subject, "tighten" if tighten else "abstract")
    box = arguments.one_box(network, lower, upper)
    if isinstance(subject, Composite):
        check_domain(subject, box)
    plan = recipe(network, pieces, budget, max_error, allocation, breakpoints, sensitivities, output_weights, products)
    place, seconds = arguments.device_of(device), arguments.number("tighten", tighten)
    with torch.no_grad():
        abstraction = build(network.to(place), box.to(place), plan)
    if seconds:
        abstraction = _tightened(network, abstraction, seconds, place)
    for note in abstraction.notes:
        warnings.warn(note, stacklevel=3)
    return abstraction


def _tightened(network: Network, abstraction: Abstraction, seconds: float, place: torch.device) -> Abstraction:
    """The same with the error bound that branch and bound finds for the difference, where that is less."""
    form, domain = form_of(abstraction), arguments.one_box(network, abstraction.lower, abstraction.upper)
    with stop_on_interrupt(), torch.no_grad(), suppress(DomainError):
        gap, specs = (
            difference(network, without_errors(hinges_of(abstraction))).to(place),
            torch.eye(network.outputs, dtype=torch.float64),
        )
        problem, effort = (
            Problem(gap, Region(float32_hull(domain).to(place)), specs.to(place)),
            Effort(Deadline(seconds)),
        )
        found = extremes(problem, 0.01, backend_for(gap, effort), effort)
        error = (-found.bound).view(2, -1).amax(0).cpu().minimum(torch.from_numpy(abstraction.error_bound))
        return Abstraction(form, domain, abstraction.summary, error, abstraction.notes)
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
    products: Any = "lower",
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
    if (breakpoints, products) == ("edge", "keep"):
        raise InputError('products="keep" needs breakpoints="neuron"')
    usual = Recipe(sensitivities="lipschitz") if breakpoints == "edge" or max_error is not None else Recipe()
    return Recipe(
        None if pieces is None else float(pieces),
        None if budget is None else int(float(budget)),
        None if max_error is None else arguments.number("max_error", max_error),
        arguments.choice("allocation", allocation or usual.allocation, ("knapsack", "uniform")),
        arguments.choice("breakpoints", breakpoints or usual.breakpoints, ("neuron", "edge")),
        arguments.choice("sensitivities", sensitivities or usual.sensitivities, ("backward", "lipschitz")),
        weights,
        arguments.choice("products", products, ("lower", "keep")),
    )
