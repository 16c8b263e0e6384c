"""Lipschitz constants and monotonicity, from the least and greatest derivatives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..bases.slopes import JUMP_MARK
from ..errors import DomainError, InputError
from ..memory import out_of_memory_as_error
from ..network import derivatives
from ..network.graph import Network
from ..numerics.interval import Interval
from ..search.optimum import Least
from ..search.slack import Slack, slack_of
from ..search.slopes import inner_points, negative_norm, off_kinks, wrong_slope
from . import arguments
from .display import Displayed, View, above, below, vector
from .models import network_of
from .queries import Query, indices, one_output

_JUMP = "an activation may jump on this box, and then there is no finite slope"
# An output is not called monotonic if the slack is above this share of its range.
_SLIGHT_SLACK = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Lipschitz(Displayed):
    """What ``lipschitz`` returns.

    Attributes:
        upper: Certified: the output changes by at most this times the distance between two inputs of the box, plus
            ``slack``.
        attained: The size of the gradient at ``x``, below which no constant can be.
        x: That input, flat, or None.
        status: ``"optimal"`` if the gap was reached, ``"jump"`` if ``upper`` is infinite for that reason, or else
            ``"timeout"``, ``"limit"``, ``"interrupted"`` or ``"stalled"``.
        seconds: How long the call took.
        notes: What was assumed in reading the model, and where it jumps.
        slack: Certified: the most that the steps which rounding leaves at knots add to a change. It is 0 without them.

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
    slack: float = 0.0

    def _view(self) -> View:
        lines = [f"upper: {above(self.upper)}", f"attained: {self.attained:.7g}"]
        lines += [] if self.x is None else [f"x: {vector(self.x)}"]
        return View(f"Lipschitz constant: {self.status} in {self.seconds:.2f} s", lines=lines, notes=self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Monotonicity(Displayed):
    """What ``monotonic`` returns. It is true only if the output was proved monotonic.

    In ``bound`` and ``attained``, a slope counts as positive in the direction that was asked for.

    Attributes:
        verdict: As for ``verify``: ``"unsat"`` if no slope has the wrong sign, so the output is monotonic; ``"sat"`` if
            one has; or else ``"unknown"`` or ``"timed-out"``.
        counterexample: With ``"sat"``, a flat input at which a slope has the wrong sign. Otherwise None.
        bound: A certified lower bound on the slopes.
        attained: The least slope that was found.
        seconds: How long the call took.
        notes: What was assumed in reading the model, and why the verdict is not ``"unsat"``.
        slack: Certified: the most that the output can move the wrong way through the steps which rounding leaves at
            knots. It is 0 without them.
        increasing: The inputs in which the output must not fall.
        decreasing: Those in which it must not rise.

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
    slack: float = 0.0
    increasing: tuple[int, ...] = ()
    decreasing: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return self.verdict == "unsat"

    def _view(self) -> View:
        proved = "The output is monotonic" + (f", to within {above(self.slack, 2)}." if self.slack else ".")
        meaning = {"unsat": proved, "sat": "The output is not monotonic."}
        extreme = f"from {below(self.bound)} to {self.attained:.7g}"
        if not self.decreasing:
            extreme = f"least slope: {extreme}"
        elif self.increasing:
            extreme = f"least slope, with the decreasing inputs reversed: {extreme}"
        else:
            extreme = f"greatest slope: from {0 - self.attained:.7g} to {above(0 - self.bound)}"
        lines = [meaning.get(self.verdict, "Nothing was proved."), extreme]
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
    factor, box = (1 + 0.999 * arguments.number("gap", gap)) ** power, arguments.one_box(network, lower, upper)
    try:
        moving = box.width[0].nonzero()[:, 0].tolist()  # an input that the box fixes cannot change the output
        slopes, slack = _slopes(network, output, moving or range(network.inputs), box, query)
        found = _least(query, *negative_norm(slopes, order), box, lambda value: value * factor or -1e-24)
    except DomainError as error:
        return Lipschitz(math.inf, 0.0, None, "jump", query.deadline.elapsed, _notes_of_jump(network, error))
    bound, attained = (max(-value, 0.0) ** (1 / power) for value in (found.bound, found.value))
    x, notes = None if found.x is None else found.x.numpy(), _notes(network, slack)
    return Lipschitz(
        math.nextafter(bound, math.inf), attained, x, query.status, query.deadline.elapsed, notes, slack.amount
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
        A ``Monotonicity``, with a ``verdict`` and perhaps a ``counterexample``. It is true only with ``"unsat"``.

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
    least, box = -arguments.number("atol", atol), arguments.one_box(network, lower, upper)
    chosen, asked = rising + falling, (tuple(rising), tuple(falling))
    specs = torch.tensor([1.0] * len(rising) + [-1.0] * len(falling), dtype=torch.float64).diag()
    try:
        slopes, slack = _slopes(network, output, chosen, box, query)
        # The search ends at a slope that is too far below the limit to be rounding.
        shares = box.width[0, chosen] / box.width[0, chosen].max()
        noise = 1e-12 * float((slopes(inner_points(box)) * shares).nan_to_num(0, 0, 0).abs().max())
        found = _least(query, slopes, specs, box, lambda value: least if value >= least - noise else -math.inf)
    except DomainError as error:
        jump = _notes_of_jump(network, error)
        return Monotonicity("unknown", None, -math.inf, math.inf, query.deadline.elapsed, jump, 0.0, *asked)
    verdict, x, notes = "timed-out" if query.status == "timeout" else "unknown", None, list(_notes(network, slack))
    if found.bound >= least:
        if slack.amount <= _SLIGHT_SLACK * slack.variation - least * float(box.width[0, chosen].max()):
            verdict = "unsat"
        else:
            notes.append("no slope has the wrong sign, but the steps at the knots are too large for this box")
    elif found.x is not None and found.value < least and (wrong := wrong_slope(slopes, specs, box, found.x, least)):
        verdict, x = "sat", wrong[0].numpy()
        notes.append(f"the slope in input {chosen[wrong[1]]} has the wrong sign")
    elif abs(found.value) <= max(1e-9, noise):
        notes.append(
            "the output is flat somewhere, and a slope of exactly zero cannot be proved; allow for it with atol"
        )
    return Monotonicity(
        verdict, x, found.bound, found.value, query.deadline.elapsed, tuple(notes), slack.amount, *asked
    )


@torch.no_grad()
def _slopes(network: Network, output: Any, inputs: Sequence[int], box: Interval, query: Query) -> tuple[Network, Slack]:
    network, outputs = network.to(torch.device("cpu")), one_output(network, output)
    slack = slack_of(network, outputs[0], box, query.deadline)
    return derivatives.jacobian(network, outputs, inputs, slack.errors), slack


def _notes(network: Network, slack: Slack) -> tuple[str, ...]:
    note = f"rounding leaves steps at knots, which add at most {above(slack.amount, 2)} to any change of the output"
    return (*network.assumptions, note) if slack.amount else network.assumptions


def _notes_of_jump(network: Network, error: DomainError) -> tuple[str, ...]:
    """Raises the ``error`` if a jump is not its cause."""
    if JUMP_MARK not in str(error):
        raise error
    return (*network.assumptions, _JUMP)


def _least(query: Query, slopes: Network, specs: Tensor, box: Interval, cutoff: Callable[[float], float]) -> Least:
    found = off_kinks(slopes, box, specs, query.least(slopes, (box.lower[0], box.upper[0]), specs, cutoff))
    if query.status == "optimal" and found.bound < cutoff(found.value):
        query.status = "stalled"
    return found
