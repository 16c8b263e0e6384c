"""Certified bounds on a network's outputs, by any method."""

from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from ..abstraction.abstraction import Abstraction, check_domain, network_in
from ..branching.effort import Effort
from ..clock import Deadline, interrupted, stop_on_interrupt
from ..cores import torch_threads
from ..errors import InputError
from ..loading import load
from ..memory import out_of_memory_as_error
from ..milp.encoding import FORMULATIONS
from ..milp.solvers import Solver
from ..network.graph import Network
from ..numerics.interval import Interval
from ..search.backends import backend_for
from ..search.driver import Status
from ..search.ranges import ONE_PASS, Ranges
from . import arguments
from .models import recipe
from .results import Bounds

METHODS = ("ibp", "crown", "alpha-crown", "milp", "bab")
SEARCH_SECONDS = 60.0


@out_of_memory_as_error()
def bounds(
    model: Any,
    lower: Any,
    upper: Any,
    method: str = "crown",
    *,
    outputs: Any = None,
    specs: Any = None,
    constraints: Any = None,
    timeout: float | None = None,
    gap: float = 1e-4,
    engine: str = "native",
    solver: str = "auto",
    formulation: str = "incremental",
    device: str = "auto",
    pieces: float | None = None,
    budget: int | None = None,
    max_error: float | None = None,
    allocation: str | None = None,
    breakpoints: str | None = None,
    sensitivities: str | None = None,
    max_subproblems: int | None = None,
) -> Bounds:
    """Certify a lower and an upper bound on each output, for every input in a box.

    Start with ``"crown"``, and use ``"bab"`` if that is too loose. When time runs out, or on Ctrl-C, the best bounds so
    far are returned, and they hold.

    A network's own curves are bounded, unless you give ``pieces``, ``budget``, ``max_error``, ``allocation="uniform"``
    or ``breakpoints="edge"``. Then it is abstracted as by ``abstract``, and that one abstraction is bounded.

    Args:
        model: A network or an abstraction, or anything that ``load`` reads, such as a path or an ``nn.Module``.
        lower: The lower ends of the input box: one number for all inputs, or one for each, flat or in the input's
            shape. A leading axis makes a batch of boxes.
        upper: The upper ends, in the same form.
        method: ``"ibp"`` passes intervals from layer to layer. ``"crown"`` is one backward pass of linear bounds.
            ``"alpha-crown"`` tightens that by a dual ascent and a semidefinite bound. ``"milp"`` solves mixed-integer
            linear programs. ``"bab"`` is branch and bound, and usually the tightest in a given time.
        outputs: The indices of the outputs to bound. By default, all.
        specs: Linear functions of the outputs to bound instead, of shape (k, outputs) or (batch, k, outputs). A
            difference of two outputs is tighter this way than by subtracting their bounds.
        constraints: A pair ``(A, b)``, to keep only the inputs with ``A @ x <= b``.
        timeout: Seconds for the whole call. By default ``"milp"`` and ``"bab"`` have 60, and the others no limit.
        gap: ``"milp"`` and ``"bab"`` stop when the certified width is within 1 + ``gap`` times the attained width.
        engine: ``"native"``, or ``"lirpa"`` to have auto_LiRPA compute the bounds.
        solver: For ``"milp"``: ``"highs"``, ``"gurobi"``, or ``"auto"``, which takes Gurobi if it is installed and its
            licence allows the model.
        formulation: How the pieces are encoded: ``"incremental"``, whose relaxation is tighter, or ``"big-m"``.
        device: ``"auto"`` (CUDA if torch has it and the work is large), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        pieces: Abstract first, with this many pieces for each unit on average.
        budget: Abstract first, with this many pieces in all.
        max_error: Abstract first, with enough pieces for this error bound.
        allocation: ``"knapsack"`` or ``"uniform"``, as in ``abstract``.
        breakpoints: ``"neuron"`` or ``"edge"``, as in ``abstract``.
        sensitivities: ``"backward"`` or ``"lipschitz"``, as in ``abstract``.
        max_subproblems: Limits each box's search by work in place of the default time, so that every run gives the same
            result, whatever the machine's speed.

    Returns:
        A ``Bounds``. Its arrays ``lower`` and ``upper`` are certified, and ``status`` says why the method stopped.
        After a search on a network, ``attained_lower`` and ``attained_upper`` are values that it takes, at the inputs
        ``argmin`` and ``argmax``.

    Raises:
        InputError: A box or an option is malformed, no input meets the constraints, or the job is too large for the
            memory.
        ModelError: The model cannot be read faithfully.
        DomainError: The box leaves an abstraction's domain, or an activation is not finite on it.
        SolverError: The solver or engine cannot take the problem.
        MissingDependencyError: Gurobi or auto_LiRPA was asked for and is not installed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> quick = kp.bounds("examples/demo.onnx", -0.5, 0.5)
        >>> tight = kp.bounds("examples/demo.onnx", -0.5, 0.5, method="bab", gap=0.01)
        >>> tight.status
        'optimal'
        >>> print(tight.upper < quick.upper)
        [ True]
    """
    method = arguments.choice("method", method, METHODS)
    engine = arguments.choice("engine", engine, ("native", "lirpa"))
    solver = arguments.choice("solver", solver, ("auto", "gurobi", "highs"))
    limit = arguments.subproblems(max_subproblems)
    if limit is not None and method == "milp" and engine == "lirpa":
        raise InputError('max_subproblems needs engine="native"')
    if timeout is None and limit is None and method not in ONE_PASS:
        timeout = SEARCH_SECONDS
    deadline = Deadline(None if timeout is None else arguments.number("timeout", timeout, finite=False))
    subject = load(model)
    network = network_in(subject)
    box, batched = arguments.boxes(network, lower, upper)
    place = arguments.device_for(device, network, len(box.lower), searching=method == "bab")
    matrix = arguments.specification(network, outputs, specs, len(box.lower)).to(place)
    options = pieces, budget, max_error, allocation, breakpoints, sensitivities
    if isinstance(subject, Abstraction):
        check_domain(subject, box)
        if any(option is not None for option in options):
            raise InputError("an abstraction's pieces are fixed; pass the network to choose other ones")
    plan = recipe(network, *options, None)
    sized = any(option is not None for option in options[:3])
    polytope, network = arguments.polytope(network, constraints, place), network.to(place)
    milp = Solver(solver if method == "milp" else "highs", allow_gpu=str(device) != "cpu")
    formulation = arguments.choice("formulation", formulation, tuple(FORMULATIONS))

    def host(form: Network, abstracted: bool, boxes: Interval, rows: Tensor, share: Deadline) -> tuple[Interval, bool]:
        from ..lirpa.engine import lirpa_bounds

        return lirpa_bounds(form, abstracted, boxes, polytope, rows, method, milp, share)

    run = Ranges(
        network,
        subject if isinstance(subject, Abstraction) else None,
        method,
        backend_for(network, Effort(deadline, limit), len(box.lower)),
        host if engine == "lirpa" else None,
        polytope,
        plan if sized or plan.allocation == "uniform" or plan.breakpoints == "edge" else None,
        arguments.number("gap", gap),
        (milp, formulation) if method == "milp" else None,
        limit,
    )
    with stop_on_interrupt(), torch.no_grad(), torch_threads(), closing(milp):
        found = run.on(box.to(place), matrix, deadline)
        status = (
            ("timeout" if deadline.passed else "done")
            if method in ONE_PASS
            else Status.worst(part.status for part in found).value
        )
        status = "interrupted" if interrupted() else status

    def halves(tensors: list[Tensor], sign: int) -> tuple[Any, Any]:
        both = torch.stack(tensors).cpu().numpy()
        low, high = both[:, : both.shape[1] // 2], both[:, both.shape[1] // 2 :]
        return tuple((side if batched else side[0]) + 0.0 for side in (low, sign * high))

    attained = places = None, None
    if run.abstraction is None and all(part.attained.numel() for part in found):
        attained, places = halves([part.attained for part in found], -1), halves([part.inputs for part in found], 1)
    used = "+".join(sorted(milp.used)) or None
    notes = tuple(dict.fromkeys([*network.assumptions, *run.notes, *milp.notes]))
    (low, high), where = halves([part.bound for part in found], -1), str(network.device)
    return Bounds(low, high, *attained, *places, status, deadline.elapsed, method, engine, where, used, notes)
