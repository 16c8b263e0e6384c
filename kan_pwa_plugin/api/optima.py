"""Certified minima and maxima."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..memory import out_of_memory_as_error
from . import arguments
from .display import Displayed, View, above, below, vector
from .models import network_of
from .queries import Query, one_output


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Displayed):
    """What ``minimize`` and ``maximize`` return.

    Attributes:
        x: The best input found, flat. None if none was found that meets the constraints.
        value: The output there, or else infinite.
        bound: Certified: no input does better.
        status: ``"optimal"`` if the gap was reached, ``"infeasible"`` if no input meets the constraints, or else
            ``"timeout"``, ``"limit"``, ``"interrupted"`` or ``"stalled"``.
        seconds: How long the call took.
        notes: What was assumed in reading the model.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.maximize("examples/demo.onnx", -1, 1)
        >>> result.value <= result.bound
        True
    """

    x: NDArray[np.float64] | None
    value: float
    bound: float
    status: str
    seconds: float
    notes: tuple[str, ...]

    def _view(self) -> View:
        lines = [f"value: {self.value:.9g}", f"bound: {(below if self.bound <= self.value else above)(self.bound, 9)}"]
        lines += [] if self.x is None else [f"x: {vector(self.x)}"]
        return View(f"Optimum: {self.status} in {self.seconds:.2f} s", lines=lines, notes=self.notes)


@out_of_memory_as_error()
def minimize(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    output: int = 0,
    atol: float = 1e-6,
    rtol: float = 1e-6,
    constraints: Any = None,
    output_constraints: Any = None,
    timeout: float | None = 60,
    max_subproblems: int | None = None,
    device: str = "auto",
) -> Optimum:
    """The least value of one output on a box, with a certified lower bound on it.

    Args:
        model: A network, or anything that ``load`` reads as one.
        lower: The box's lower ends: one number, or one for each input.
        upper: Its upper ends.
        output: The index of the output.
        atol: The search stops once the bound is within ``atol`` of the best value,
        rtol: or within ``rtol`` times that value's size.
        constraints: A pair ``(A, b)``, to keep only the inputs with A @ x ≤ b.
        output_constraints: A pair ``(C, d)``, to keep only those whose outputs have C @ y ≤ d.
        timeout: Seconds for the whole call, or None for no limit. The best sound result is returned when they run out.
        max_subproblems: A limit on the work, with which and ``timeout=None`` every run gives the same result.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        An ``Optimum``, with the best input ``x``, its ``value``, the certified ``bound`` and a ``status``.

    Raises:
        InputError: An argument is malformed, or no input of the box meets ``constraints``.
        DomainError: An activation has a pole on the box.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.minimize("examples/demo.onnx", -1, 1)
        >>> result.status, round(result.value, 3)
        ('optimal', -1.086)
    """
    query = Query(timeout, max_subproblems, device)
    return _optimum(query, 1, model, (lower, upper), output, atol, rtol, constraints, output_constraints)


@out_of_memory_as_error()
def maximize(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    output: int = 0,
    atol: float = 1e-6,
    rtol: float = 1e-6,
    constraints: Any = None,
    output_constraints: Any = None,
    timeout: float | None = 60,
    max_subproblems: int | None = None,
    device: str = "auto",
) -> Optimum:
    """The greatest value of one output on a box, with a certified upper bound on it.

    Args:
        model: A network, or anything that ``load`` reads as one.
        lower: The box's lower ends: one number, or one for each input.
        upper: Its upper ends.
        output: The index of the output.
        atol: The search stops once the bound is within ``atol`` of the best value,
        rtol: or within ``rtol`` times that value's size.
        constraints: A pair ``(A, b)``, to keep only the inputs with A @ x ≤ b.
        output_constraints: A pair ``(C, d)``, to keep only those whose outputs have C @ y ≤ d.
        timeout: Seconds for the whole call, or None for no limit. The best sound result is returned when they run out.
        max_subproblems: A limit on the work, with which and ``timeout=None`` every run gives the same result.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        An ``Optimum``, with the best input ``x``, its ``value``, the certified ``bound`` and a ``status``.

    Raises:
        InputError: An argument is malformed, or no input of the box meets ``constraints``.
        DomainError: An activation has a pole on the box.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.maximize("examples/demo.onnx", -1, 1)
        >>> result.status, round(result.value, 3)
        ('optimal', 1.071)
    """
    query = Query(timeout, max_subproblems, device)
    return _optimum(query, -1, model, (lower, upper), output, atol, rtol, constraints, output_constraints)


def _optimum(
    query: Query, sign: int, model: Any, sides: tuple[Any, Any], output: Any, atol: Any, rtol: Any, *constraints: Any
) -> Optimum:
    network, absolute, relative = (
        network_of(model, "an optimum"),
        arguments.number("atol", atol),
        arguments.number("rtol", rtol),
    )
    specs = torch.zeros(1, network.outputs, dtype=torch.float64)
    specs[0, one_output(network, output)] = sign
    found = query.least(
        network, sides, specs, lambda value: value - 0.999 * max(absolute, relative * abs(value)), *constraints
    )
    x = None if found.x is None else found.x.numpy()
    return Optimum(x, sign * found.value, sign * found.bound, query.status, query.deadline.elapsed, network.assumptions)
