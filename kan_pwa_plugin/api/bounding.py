"""Certified bounds on a network's outputs, by any method."""

from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..abstraction.abstraction import Abstraction, build, check_domain, form_of, near, network_in
from ..abstraction.building import Recipe
from ..attack.region import Polytope, Region
from ..branching.effort import Effort
from ..clock import Deadline, OutOfTime, interrupted, stop_on_interrupt
from ..errors import DomainError, InputError
from ..loading import load
from ..memory import out_of_memory_as_error
from ..milp.encoding import FORMULATIONS
from ..milp.solvers import Solver
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.methods import ALPHA_CROWN, CROWN, IBP
from ..search.extremes import Extremes, Search
from ..search.poles import parts_without_poles
from ..search.root import propagate
from . import arguments
from .models import recipe
from .results import Bounds

METHODS = ("ibp", "crown", "alpha-crown", "milp", "bab")
SEARCH_SECONDS = 60.0
_ONE_PASS = {"ibp": IBP, "crown": CROWN, "alpha-crown": ALPHA_CROWN}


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
    if timeout is None and limit is None and method not in _ONE_PASS:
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
    run = _Run(
        network.to(place),
        method,
        engine,
        arguments.polytope(network, constraints, place),
        plan if sized or plan.allocation == "uniform" or plan.breakpoints == "edge" else None,
        arguments.number("gap", gap),
        Solver(solver if method == "milp" else "highs", allow_gpu=str(device) != "cpu"),
        arguments.choice("formulation", formulation, tuple(FORMULATIONS)),
        abstraction=subject if isinstance(subject, Abstraction) else None,
        max_subproblems=limit,
    )
    with stop_on_interrupt(), torch.no_grad(), closing(run.solver):
        found = run.on(Interval(box.lower.to(place), box.upper.to(place)), matrix, deadline)
        return run.report(found, batched, deadline)


@dataclass
class _Run:
    """One call's settings."""

    network: Network
    method: str
    engine: str
    polytope: Polytope | None
    #: How to abstract the network first, if at all.
    recipe: Recipe | None
    gap: float
    solver: Solver
    formulation: str
    #: The abstraction whose form ``network`` is, if any.
    abstraction: Abstraction | None
    max_subproblems: int | None
    notes: list[str] = field(default_factory=list)

    def on(self, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        """One result for each box."""
        try:
            return self._on_whole(box, specs, deadline)
        except DomainError:
            if self.polytope is not None or self.recipe is not None or self.engine != "native":
                raise
        results = []
        for i in range(len(box.lower)):
            share = deadline.share(1 / (len(box.lower) - i))
            parts = parts_without_poles(self.network, _row(box, i), share)
            results.append(Extremes.of_union(self._on_whole(parts, specs[i % len(specs)][None], share)))
        return results

    def _on_whole(self, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        regions = [] if self.polytope is None else [self._region(_row(box, i), i) for i in range(len(box.lower))]
        if regions:
            box = Interval(*(torch.cat(side) for side in zip(*(region.box for region in regions), strict=True)))
        if self.recipe is None and self.method in _ONE_PASS:
            return self._one_pass(self.network, box, specs, deadline)
        results = []
        for i in range(len(box.lower)):
            region, own = regions[i] if regions else Region(_row(box, i)), specs[i % len(specs)]
            results.append(self._one_box(region, own, deadline.share(1 / (len(box.lower) - i))))
        return results

    def report(self, found: list[Extremes], batched: bool, deadline: Deadline) -> Bounds:
        def halves(tensors: list[Tensor], sign: int) -> tuple[Any, Any]:
            both = torch.stack(tensors).cpu().numpy()
            low, high = both[:, : both.shape[1] // 2], both[:, both.shape[1] // 2 :]
            return tuple((side if batched else side[0]) + 0.0 for side in (low, sign * high))

        attained = places = None, None
        if self.abstraction is None and all(part.attained.numel() for part in found):
            attained, places = halves([part.attained for part in found], -1), halves([part.inputs for part in found], 1)
        if self.method in _ONE_PASS:
            status = "timeout" if deadline.passed else "done"
        elif all(part.closed for part in found):
            status = "optimal"
        elif any(part.late for part in found):
            status = "timeout" if self.max_subproblems is None or deadline.passed else "limit"
        else:
            status = "stalled"
        return Bounds(
            *halves([part.bound for part in found], -1),
            *attained,
            *places,
            "interrupted" if interrupted() else status,
            deadline.elapsed,
            self.method,
            self.engine,
            str(self.network.device),
            "+".join(sorted(self.solver.used)) or None,
            tuple(dict.fromkeys([*self.network.assumptions, *self.notes, *self.solver.notes])),
        )

    def _region(self, box: Interval, index: int) -> Region:
        assert self.polytope is not None
        box = self.polytope.tighten(box)
        inside = self.polytope.deepest_point(box)
        if inside is None:
            raise InputError(f"no input of {f'box {index}' if index else 'the box'} meets the constraints")
        return Region(box, self.polytope, inside)

    def _one_box(self, region: Region, specs: Tensor, deadline: Deadline) -> Extremes:
        network, abstracted = self.network, self.abstraction is not None
        plan = self.recipe or (Recipe() if self.engine == "lirpa" and not abstracted else None)
        if self.abstraction is not None and self.method == "milp":
            small = near(self.abstraction, region.box, "lower" if self.engine == "lirpa" else "keep")
            network = network_in(small).to(network.device)
        if plan is not None:
            with suppress(OutOfTime):
                weighted = replace(plan, output_weights=specs.abs().sum(0) if specs.any() else None, sharp=False)
                network = form_of(build(network, region.box, weighted, deadline.share(0.8))).to(network.device)
            if network is self.network:
                self.notes.append("there was no time to abstract, so the network's own curves were bounded")
                fallback = propagate(network, region.box, self.polytope, _both(specs[None]), CROWN, deadline)
                return Extremes.without_search(fallback[0])
        if self.method in _ONE_PASS or self.engine == "lirpa":
            return self._one_pass(network, region.box, specs[None], deadline)[0]
        search = Search(network, region, specs, self.gap, Effort(deadline, self.max_subproblems))
        found = search.branch() if self.method == "bab" else search.solve(self.solver, self.formulation)
        if plan is None:
            return found
        # The search was on the abstraction; what the network itself attains at those inputs is what counts.
        values = self.network(found.inputs) @ _both(specs[None])[0].T
        return found._replace(attained=values.amin(0), inputs=found.inputs[values.argmin(0)])

    def _one_pass(self, network: Network, box: Interval, specs: Tensor, deadline: Deadline) -> list[Extremes]:
        if self.engine == "native":
            least = propagate(network, box, self.polytope, _both(specs), _ONE_PASS[self.method], deadline)
            nothing = least[0, :0]
            return [Extremes(row, nothing, nothing, False, True) for row in least.unbind()]
        from ..lirpa.engine import lirpa_bounds

        relu_form = self.abstraction is not None or network is not self.network
        found, closed = lirpa_bounds(network, relu_form, box, self.polytope, specs, self.method, self.solver, deadline)
        return [Extremes.without_search(row, closed) for row in torch.cat([found.lower, -found.upper], 1)]


def _both(specs: Tensor) -> Tensor:
    return torch.cat([specs, -specs], 1)


def _row(box: Interval, index: int) -> Interval:
    return Interval(box.lower[index : index + 1], box.upper[index : index + 1])
