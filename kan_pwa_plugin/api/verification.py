"""Verdicts on VNN-LIB properties."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..abstraction.abstraction import Abstraction, network_in
from ..branching.effort import Effort
from ..clock import Deadline, OutOfTime, interrupted, stop_on_interrupt
from ..errors import InputError
from ..formats.data.text import tidy
from ..loading import load
from ..memory import out_of_memory_as_error
from ..network.editing import errors_as_inputs
from ..network.graph import Network
from ..numerics.interval import Interval
from ..properties.cases import Cases
from ..properties.networks import as_one, check_types, the_model
from ..properties.vnnlib import Property, parse_property, read_property
from ..properties.vnnlib.assignment import read_assignment
from ..properties.vnnlib.formula import nearest
from ..properties.vnnlib.property import Disjunct
from ..properties.vnnlib.whole_batch import as_declared
from ..properties.witness import Found, Replay, Witness
from ..search.attempt import Case
from ..search.decision import Decision, decide
from . import arguments
from .display import Displayed, View, vector
from .models import network_of

OVER_THE_REALS = "proofs are over the reals, and do not cover the rounding of float32 or other floating-point inference"
_MEANINGS = {
    "unsat": "No real input meets the property's assertions.",
    "sat": "This input meets the property's assertions.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Displayed):
    """The answer to a VNN-LIB property, as ``verify`` and ``replay`` return it.

    It is true only if the property is proved, which is ``"unsat"``. So ``assert kp.verify(...)`` is a sound test.

    Attributes:
        verdict: ``"unsat"`` if no input meets the property's assertions, ``"sat"`` if one does, or else ``"unknown"``
            or ``"timed-out"``.
        counterexample: With ``"sat"``, a flat input that meets them. Otherwise None.
        outputs: With ``"sat"``, the outputs that the replay of that input gave. Otherwise None.
        seconds: How long the call took.
        notes: What was assumed in reading the model, and how far an undecided search got: the cases left, its
            best bound and its best input.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.verify("examples/demo.onnx", "examples/fails.vnnlib")
        >>> result.verdict, result.counterexample.shape
        ('sat', (2,))
    """

    verdict: str
    counterexample: NDArray[np.float64] | None
    outputs: NDArray[np.float64] | None
    seconds: float
    notes: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.verdict == "unsat"

    def _view(self) -> View:
        lines = [_MEANINGS.get(self.verdict, "Nothing was proved, and no counterexample was confirmed.")]
        if self.counterexample is not None and self.outputs is not None:
            lines += [f"counterexample: {vector(self.counterexample)}", f"outputs: {vector(self.outputs)}"]
        return View(f"Verdict: {self.verdict} in {self.seconds:.2f} s", lines=lines, notes=self.notes)


@out_of_memory_as_error()
def verify(
    model: Any, property: Any, timeout: float | None = 60, *, device: str = "auto", max_subproblems: int | None = None
) -> Verdict:
    """Decide a VNN-LIB 1.0 or 2.0 property.

    A property describes the counterexample, so ``"unsat"`` means that the network is safe. That is proved over the real
    numbers. ``"sat"`` comes with an input that was replayed in onnxruntime; an abstraction has nothing to replay on,
    and never gives ``"sat"``. Ctrl-C gives ``"unknown"``.

    Args:
        model: A network or an abstraction, or anything that ``load`` reads, such as a path or an ``nn.Module``.
            For a property of several networks, a mapping from their names to such models, or a list of them.
        property: The path of a VNN-LIB file, or its text.
        timeout: Seconds for the whole call, or None for no limit.
        device: ``"auto"`` (CUDA if torch has it and the work is large), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        max_subproblems: Limits the search by work, and gives ``"unknown"`` when it is reached. With ``timeout=None``,
            every run then gives the same result.

    Returns:
        A ``Verdict``, whose ``verdict`` is ``"unsat"``, ``"sat"``, ``"unknown"`` or ``"timed-out"``. With ``"sat"`` it
        has the ``counterexample`` and its ``outputs``.

    Raises:
        InputError: The property is malformed, leaves an input unbounded or does not fit the model, or an option is
            malformed.
        ModelError: The model cannot be read faithfully.
        DomainError: The property's inputs leave an abstraction's domain, or an activation is not finite on them.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.verify("examples/demo.onnx", "examples/holds.vnnlib").verdict
        'unsat'
    """
    deadline = Deadline(None if timeout is None else arguments.number("timeout", timeout, finite=False))
    copies, query, joint = 1, None, None
    with suppress(OutOfTime):
        query = property_of(property, deadline)
    if query is not None and query.networks:
        declared = query.inputs.size
        joint, query = as_one(model, query)
        copies = declared // query.inputs.size
    subject = load(the_model(model, query)) if joint is None else joint.network
    place = arguments.device_for(device, network_in(subject), 1, searching=True)
    effort = Effort(deadline, arguments.subproblems(max_subproblems))
    notes = list(subject.assumptions)
    with stop_on_interrupt(), torch.no_grad():
        try:
            query = query or property_of(property, deadline)
            subject = subject if isinstance(subject, Abstraction) else as_declared(subject, query)
            cases = Cases(query, subject, deadline)
            replayed = joint or Replay(cases.network)
            check_types(query, cases.network)
            notes += _remarks(query, cases) + cases.notes
            if isinstance(subject, Abstraction):
                verdict, found = _on_abstraction(cases, place, effort, notes), None
            else:
                verdict, found = _on_network(query, cases, replayed, place, effort, notes)
        except OutOfTime:
            verdict, found = "timed-out", None
        if verdict == "timed-out" and interrupted():
            verdict, notes = "unknown", [*notes, "the search was interrupted"]
        elif verdict == "timed-out" and not deadline.passed:
            verdict, notes = "unknown", [*notes, f"the search stopped at max_subproblems={max_subproblems}"]
    if verdict == "unsat" and OVER_THE_REALS not in notes:
        notes.append(OVER_THE_REALS)
    return _verdict(verdict, found and found._replace(x=np.tile(found.x, copies)), deadline, notes)


def replay(model: Any, property: Any, counterexample: Any) -> Verdict:
    """Check another tool's counterexample on the original model.

    The input is first moved to the nearest one of the model's floating type in the property's box.

    Args:
        model: A network, or anything that ``load`` reads as one, such as a path or an ``nn.Module``. Several are
            given as to ``verify``.
        property: The path of a VNN-LIB file, or its text.
        counterexample: An input, or the path of a file that holds one, such as ``((X_0 0.5) (X_1 -0.25))``. Entries
            beyond the model's inputs are taken for an abstraction's errors, and left out.

    Returns:
        A ``Verdict``: ``"sat"`` if the input is confirmed, or else ``"unknown"`` with a note that says why not.

    Raises:
        InputError: The property or the counterexample is malformed or does not fit the model, or the model is an
            abstraction.
        ModelError: The model cannot be read faithfully.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> found = kp.verify("examples/demo.onnx", "examples/fails.vnnlib")
        >>> kp.replay("examples/demo.onnx", "examples/fails.vnnlib", found.counterexample).verdict
        'sat'
    """
    clock, query = Deadline(), property_of(property)
    replayed: Replay
    if query.networks:
        replayed, _ = as_one(model, query, merging=False)
    else:
        replayed = Replay(as_declared(network_of(the_model(model, query), "replay"), query))
    if isinstance(counterexample, str | os.PathLike):
        counterexample = read_assignment(counterexample, [tensor.name for tensor in query.inputs.tensors])
    network = replayed.network
    x, cases = arguments.array("counterexample", counterexample).flatten().numpy(), Cases(query, network)
    notes = list(network.assumptions)
    if len(x) < network.inputs:
        raise InputError(f"the counterexample has {len(x)} inputs, but the network has {network.inputs}")
    if len(x) > network.inputs:
        notes.append(f"the last {len(x) - network.inputs} inputs were taken for an abstraction's errors, and left out")
        x = x[: network.inputs]
    witness = Witness(query, cases, replayed, clock)
    distances = [float(np.abs(x - x.clip(*(side[0].numpy() for side in case.box))).max()) for case in cases]
    # Other tools round a box to float32 and print few digits.
    tolerance = 1e-4 * (1 + np.abs(x).max())
    near = [index for index in np.argsort(distances).tolist() if distances[index] <= tolerance]
    if any(witness.accepts(index, x[None]) for index in near):
        return _verdict("sat", witness.found, clock, notes)
    outputs = ", ".join(f"{value:.9g}" for value in replayed(x[None])[0][:10]) + ", ..." * (network.outputs > 10)
    why = f"the outputs there are {outputs}" if near else "it lies outside the property's input bounds"
    return _verdict("unknown", None, clock, [*notes, f"this is not a counterexample: {why}"])


def property_of(source: Any, deadline: Deadline | None = None) -> Property:
    if isinstance(source, Property):
        return source
    if isinstance(source, str) and "(declare-" in source and not os.path.exists(source):
        return parse_property(tidy(source), deadline=deadline or Deadline())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a property is the path or the text of a VNN-LIB file, not {type(source).__name__}")
    return read_property(source, deadline or Deadline())


def _verdict(verdict: str, found: Found | None, clock: Deadline, notes: list[str]) -> Verdict:
    if found is None:
        return Verdict(verdict, None, None, clock.elapsed, tuple(notes))
    return Verdict(verdict, found.x, found.y, clock.elapsed, (*notes, *found.notes))


def _remarks(query: Property, cases: Cases) -> list[str]:
    notes = [] if {query.inputs.kind, query.outputs.kind} == {"real"} else [OVER_THE_REALS]
    if not cases.disjuncts:
        notes.append("the assertions contradict each other, whatever the network does")
    elif not any(form[0][0] < 0 for disjunct in cases.disjuncts for form in disjunct.rows):
        notes.append("the property says nothing about the outputs")
    return notes


def _on_network(
    query: Property, cases: Cases, replayed: Replay, place: torch.device, effort: Effort, notes: list[str]
) -> tuple[str, Found | None]:
    witness = Witness(query, cases, replayed, effort.deadline)
    hopeless = cases.disjuncts and all(_needs_other_type(each, replayed) for each in cases.disjuncts)

    def confirm(index: int, x: Tensor) -> bool:
        return _meets(cases.network, cases[index], x, 1e-9) if hopeless else witness(index, x)

    network = cases.network.logits if cases.network.logits and cases.only_compare_outputs else cases.network
    verdict = _noted(decide(network.to(place), cases, confirm, effort), cases, notes)
    if verdict == "sat" and witness.found is None:
        notes.append(
            f"an output must equal a number that {np.dtype(replayed.dtype)} does not have, so no replay can confirm "
            "it, though the network comes within 1e-9; ask for a narrow range instead"
        )
        return "unknown", None
    return verdict, witness.found


def _noted(decision: Decision, cases: Cases, notes: list[str]) -> str:
    """The verdict. If it decides nothing, the notes say how far the search got."""
    if decision.verdict in ("sat", "unsat"):
        return decision.verdict
    listed = ", ".join(map(str, decision.left[:10])) + ", ..." * (len(decision.left) > 10)
    notes.append(f"{len(decision.left)} of {len(cases)} cases are left open (counted from 0: {listed})")
    if math.isfinite(decision.gap):
        notes.append(
            f"the best bound on the hardest case that was tried falls short of a proof by {max(decision.gap, 0):.4g}"
        )
    if decision.nearest is not None and math.isfinite(decision.miss):
        x = decision.nearest[: cases.network.inputs].cpu().numpy()
        notes.append(f"the best input found, {vector(x)}, misses the assertions by {max(decision.miss, 0):.4g}")
    return decision.verdict


def _needs_other_type(disjunct: Disjunct, replayed: Replay) -> bool:
    values = [sides.point for form, sides in disjunct.rows.items() if len(form) == 1]
    with np.errstate(over="ignore"):
        return any(isinstance(v, Fraction) and float(replayed.dtype(nearest(v))) != v for v in values)


def _on_abstraction(cases: Cases, place: torch.device, effort: Effort, notes: list[str]) -> str:
    """The search chooses the errors too, so that it ends as soon as it is clear that there is no proof."""
    network, errors = errors_as_inputs(cases.network)
    widened = cases if errors is None else _WithErrors(cases, errors)
    decision = decide(network.to(place), widened, lambda index, x: _meets(network, widened[index], x, 1e-9), effort)
    verdict = _noted(decision, cases, notes)
    if verdict == "sat":
        notes.append(
            "the abstraction with its errors meets the assertions, which the network may not; verify the network"
        )
    return "unknown" if verdict == "sat" else verdict


def _meets(network: Network, case: Case, x: Tensor, tolerance: float) -> bool:
    return bool((x @ case.on_inputs.T + network(x) @ case.on_outputs.T <= case.limit + tolerance).all(1).any())


class _WithErrors(Sequence[Case]):
    def __init__(self, cases: Cases, errors: Interval) -> None:
        self._cases, self._errors = cases, errors

    def __len__(self) -> int:
        return len(self._cases)

    def __getitem__(self, index: Any) -> Any:
        case = self._cases[index]
        box = Interval(*(torch.cat([own, more[None]], 1) for own, more in zip(case.box, self._errors, strict=True)))
        return case._replace(box=box, on_inputs=torch.nn.functional.pad(case.on_inputs, (0, len(self._errors.lower))))
