"""Lipschitz constants and monotonicity, from the least and greatest derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..bases.elementary import Hinges, Square
from ..bases.slopes import JUMP_MARK
from ..errors import DomainError, InputError
from ..memory import out_of_memory_as_error
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear
from ..numerics.interval import Interval
from ..search.optimum import Optimum
from . import arguments
from .calculus import jacobian
from .display import Displayed, View, above, below, vector
from .models import network_of
from .queries import Query, indices, one_output

_JUMP = "an activation may jump on this box, and then there is no finite slope"


@dataclass(frozen=True, eq=False, repr=False)
class Lipschitz(Displayed):
    """What ``lipschitz`` returns.

    Attributes:
        upper: Certified: the output changes by at most this times the distance between two inputs of the box.
        attained: The size of the gradient at ``x``, below which no constant can be.
        x: That input, flat, or None.
        status: ``"optimal"`` if the gap was reached, ``"jump"`` if ``upper`` is infinite for that reason, or else
            ``"timeout"``, ``"limit"``, ``"interrupted"`` or ``"stalled"``.
        seconds: How long the call took.
        notes: What was assumed in reading the model, and where it jumps.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.lipschitz("examples/demo.onnx", 0, 0.5)
        >>> result.attained <= result.upper
        True
    """

    upper: float
    attained: float
    x: NDArray[np.float64] | None
    status: str
    seconds: float
    notes: tuple[str, ...]

    def _view(self) -> View:
        lines = [f"upper: {above(self.upper)}", f"attained: {self.attained:.7g}"]
        lines += [] if self.x is None else [f"x: {vector(self.x)}"]
        return View(f"Lipschitz constant: {self.status} in {self.seconds:.2f} s", lines=lines, notes=self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Monotonicity(Displayed):
    """What ``monotonic`` returns. A slope counts as positive in the direction that was asked for.

    Attributes:
        verdict: As for ``verify``: ``"unsat"`` if no slope has the wrong sign, so the output is monotonic; ``"sat"`` if
            one has; or else ``"unknown"`` or ``"timed-out"``.
        counterexample: With ``"sat"``, a flat input at which a slope has the wrong sign. Otherwise None.
        bound: A certified lower bound on the slopes.
        attained: The least slope that was found.
        seconds: How long the call took.
        notes: What was assumed in reading the model, and why the verdict is not ``"unsat"``.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.monotonic("examples/demo.onnx", -1, 1, increasing=[0])
        >>> result.attained < 0
        True
    """

    verdict: str
    counterexample: NDArray[np.float64] | None
    bound: float
    attained: float
    seconds: float
    notes: tuple[str, ...]

    def _view(self) -> View:
        meaning = {"unsat": "The output is monotonic.", "sat": "The output is not monotonic."}
        lines = [
            meaning.get(self.verdict, "Nothing was proved."),
            f"least slope: from {below(self.bound)} to {self.attained:.7g}",
        ]
        lines += [] if self.counterexample is None else [f"counterexample: {vector(self.counterexample)}"]
        return View(f"Monotonicity: {self.verdict} in {self.seconds:.2f} s", lines=lines, notes=self.notes)


@out_of_memory_as_error()
def lipschitz(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    output: int = 0,
    norm: int | float | str = "inf",
    gap: float = 1e-3,
    timeout: float | None = 60,
    max_subproblems: int | None = None,
    device: str = "auto",
) -> Lipschitz:
    """The Lipschitz constant of one output on a box: the greatest dual norm of its gradient.

    Args:
        model: A network, or anything that ``load`` reads as one.
        lower: The box's lower ends: one number, or one for each input.
        upper: Its upper ends.
        output: The index of the output.
        norm: How the distance between inputs is measured: 1, 2 or ``"inf"``.
        gap: The search stops once ``upper`` is within 1 + ``gap`` times ``attained``.
        timeout: Seconds for the whole call, or None for no limit. The best sound result is returned when they run out.
        max_subproblems: A limit on the work, with which and ``timeout=None`` every run gives the same result.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        A ``Lipschitz``, with the certified ``upper``, and ``attained`` at the input ``x``.

    Raises:
        InputError: An argument is malformed, or the model is an abstraction.
        DomainError: An activation or its slope has a pole on the box.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.lipschitz("examples/demo.onnx", 0, 0.5, norm=2).status
        'optimal'
    """
    query, order = Query(timeout, max_subproblems, device), arguments.norm(norm)
    network, power = network_of(model, "lipschitz"), 2 if order == 2 else 1
    slopes, factor = jacobian(network, one_output(network, output)), (1 + 0.999 * arguments.number("gap", gap)) ** power
    size, last = slopes.outputs, len(slopes.nodes) - 1
    ones = torch.ones(1, size, dtype=torch.float64)
    if order == 1:
        specs = torch.cat([-ones[0].diag(), ones[0].diag()])
    else:  # Σ g², or Σ |g| = Σ 2·relu(g) − g
        linear = () if order == 2 else (Linear(last, -ones),)
        curves = Curves(last, Square(), ones) if order == 2 else Curves(last, Hinges(torch.zeros(1)), 2 * ones)
        total = Layer(0 * ones[0, :1], linear, (curves,), label="the gradient's norm")
        slopes, specs = slopes.with_nodes([*slopes.nodes, total]), -ones[:, :1]
    found = _unless_it_jumps(query, slopes, (lower, upper), specs, lambda value: value * factor - 1e-24)
    if found is None:
        return Lipschitz(math.inf, 0.0, None, "jump", query.deadline.elapsed, (*slopes.assumptions, _JUMP))
    bound, attained = (max(-value, 0.0) ** (1 / power) for value in (found.bound, found.value))
    x = None if found.x is None else found.x.numpy()
    return Lipschitz(
        math.nextafter(bound, math.inf), attained, x, query.status, query.deadline.elapsed, slopes.assumptions
    )


@out_of_memory_as_error()
def monotonic(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    increasing: Any = (),
    decreasing: Any = (),
    output: int = 0,
    atol: float = 0.0,
    timeout: float | None = 60,
    max_subproblems: int | None = None,
    device: str = "auto",
) -> Monotonicity:
    """Decide whether one output never falls as some inputs grow, and never rises as others do, on a box.

    Args:
        model: A network, or anything that ``load`` reads as one.
        lower: The box's lower ends: one number, or one for each input.
        upper: Its upper ends.
        increasing: The indices of the inputs in which the output must not fall.
        decreasing: Those in which it must not rise.
        output: The index of the output.
        atol: A slope of the wrong sign is allowed up to this size. Where the output is flat, as behind a ReLU, rounding
            leaves no proof without one, such as 1e-9.
        timeout: Seconds for the whole call, or None for no limit. The best sound result is returned when they run out.
        max_subproblems: A limit on the work, with which and ``timeout=None`` every run gives the same result.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        A ``Monotonicity``, with a ``verdict`` and perhaps a ``counterexample``.

    Raises:
        InputError: An argument is malformed, no input is listed, or the model is an abstraction.
        DomainError: An activation or its slope has a pole on the box.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.monotonic("examples/demo.onnx", -1, 1, increasing=[0]).verdict
        'sat'
    """
    query, network = Query(timeout, max_subproblems, device), network_of(model, "monotonic")
    rising, falling = (
        indices(name, () if own is None else own, network.inputs)
        for name, own in (("increasing", increasing), ("decreasing", decreasing))
    )
    if not rising + falling:
        raise InputError("list at least one input as increasing or decreasing")
    slopes, least = jacobian(network, one_output(network, output), rising + falling), -arguments.number("atol", atol)
    specs = torch.tensor([1.0] * len(rising) + [-1.0] * len(falling), dtype=torch.float64).diag()
    found = _unless_it_jumps(
        query, slopes, (lower, upper), specs, lambda value: least if value >= least - 1e-12 else -math.inf
    )
    if found is None:
        return Monotonicity("unknown", None, -math.inf, math.inf, query.deadline.elapsed, (*slopes.assumptions, _JUMP))
    verdict, x, notes = "timed-out" if query.status == "timeout" else "unknown", None, list(slopes.assumptions)
    if found.bound >= least:
        verdict = "unsat"
    elif found.x is not None and found.value < least - 1e-12:
        verdict, x = "sat", found.x.numpy()
        notes.append(
            f"the slope in input {(rising + falling)[int((specs @ slopes(found.x)).argmin())]} has the wrong sign"
        )
    elif abs(found.value) <= 1e-9:
        notes.append(
            "the output is flat somewhere, and a slope of exactly zero cannot be proved; allow for it with atol"
        )
    return Monotonicity(verdict, x, found.bound, found.value, query.deadline.elapsed, tuple(notes))


def _unless_it_jumps(
    query: Query, slopes: Network, sides: tuple[Any, Any], specs: Tensor, cutoff: Callable[[float], float]
) -> Optimum | None:
    try:
        found = query.least(slopes, sides, specs, cutoff)
    except DomainError as error:
        if JUMP_MARK not in str(error):
            raise
        return None
    found = _off_kinks(slopes, arguments.one_box(slopes, *sides), specs, found)
    if query.status == "optimal" and found.bound < cutoff(found.value):
        query.status = "stalled"
    return found


def _off_kinks(slopes: Network, box: Interval, specs: Tensor, found: Optimum) -> Optimum:
    """Exactly on a kink, ``slopes`` gives a slope that the function may not have anywhere in the box. Such a point is
    replaced by the best of a few beside it, in random directions into the box.
    """
    if found.x is None:
        return found
    shares = torch.rand(16, slopes.inputs, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inside = torch.lerp(box.lower.cpu(), box.upper.cpu(), shares)
    beside = torch.cat([torch.lerp(found.x.expand_as(inside), inside, distance) for distance in (1e-10, 1e-7)])
    values = (slopes(beside) @ specs.T).amin(1).nan_to_num(math.inf)
    if float(values.min()) <= found.value + 1e-4 * abs(found.value):
        return found
    return found._replace(value=float(values.min()), x=beside[values.argmin()])
