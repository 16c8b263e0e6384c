"""Every method on one query, side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..abstraction.abstraction import Abstraction, build, check_domain, network_in
from ..abstraction.building import Recipe
from ..clock import NEVER, Deadline, OutOfTime, interrupted, stop_on_interrupt
from ..errors import DomainError, InputError, SolverError
from ..kernels.compilation import kernels
from ..loading import load
from ..numerics.interval import Interval
from ..settings import options
from . import arguments
from .bounding import METHODS, bounds
from .models import recipe
from .results import Bounds

_PAPER_METHODS = ("ibp", "crown", "milp")
#: Our own abstraction keeps its products, and has so many pieces a neuron.
_BEST_PIECES = 32
_ABSTRACTION_TIME = 3  # times a row's


@dataclass(frozen=True)
class Row:
    method: str
    #: What was bounded: ``curves`` (the network's own), ``uniform`` or ``knapsack`` (the paper's abstraction with that
    #: allocation), ``best`` (our own abstraction), or ``saved`` (the abstraction that was given).
    on: str
    #: One entry for each requested output. None if the row has no result, and then ``notes`` says why.
    lower: list[float] | None
    upper: list[float] | None
    #: The time to bound, and the time to make the abstraction, which its rows share.
    seconds: float
    abstraction_seconds: float
    #: As in :class:`Bounds`, or ``skipped``.
    status: str
    solver: str | None = None
    notes: tuple[str, ...] = ()
    #: Of the abstraction, if one was bounded: its ReLUs, and its largest error bound among the requested outputs.
    relus: int | None = None
    error_bound: float | None = None

    @property
    def width(self) -> float | None:
        """The mean over the outputs."""
        return None if self.lower is None or self.upper is None else mean_width(self.lower, self.upper)


@dataclass(frozen=True)
class Comparison:
    outputs: list[int]
    #: The range that concrete inputs attain. None for an abstraction, or if Ctrl-C came before any search.
    attained_lower: list[float] | None
    attained_upper: list[float] | None
    rows: list[Row]


def mean_width(lower: list[float], upper: list[float]) -> float:
    return float(np.mean(np.subtract(upper, lower)))


def compare(
    model: Any,
    lower: Any,
    upper: Any,
    *,
    outputs: Any = None,
    timeout: float = 3.0,
    pieces: float | None = None,
    solver: str = "auto",
    device: str = "auto",
    announce: Callable[[str], None] = lambda _stage: None,
) -> Comparison:
    """Bound one box by each method on the network's curves, and by the paper's methods on its abstractions and ours.

    Each row has ``timeout`` seconds, and each abstraction three times that. The kernels are compiled before any clock
    starts. ``announce`` is told what starts next. Ctrl-C returns the rows so far.
    """
    subject, place = load(model), arguments.device_of(device)
    network = network_in(subject)
    box = arguments.one_box(network, lower, upper)
    picks = arguments.specification(network, outputs, None, 1)[0]
    chosen, timeout = picks.argmax(1).tolist(), arguments.number("timeout", timeout, finite=False)
    plan = recipe(network, pieces, None, None, None, "edge", None, picks.sum(0))
    saved = isinstance(subject, Abstraction)
    if isinstance(subject, Abstraction):
        check_domain(subject, box)
        if pieces is not None:
            raise InputError("an abstraction's pieces are fixed; pass the network to choose other ones")
    assumed = subject.assumptions
    rows: list[Row] = []
    searches: list[Bounds] = []

    def run(target: Any, on: str, methods: tuple[str, ...], setup: float) -> None:
        facts = (target.relus, float(target.error_bound[chosen].max())) if on != "curves" else (None, None)
        for method in methods:
            if interrupted():
                return
            announce(f"Bounding by {method} ({on})")
            try:
                result = bounds(
                    target,
                    box.lower[0],
                    box.upper[0],
                    method,
                    outputs=chosen,
                    timeout=timeout,
                    solver=solver,
                    device=device,
                )
            except (SolverError, DomainError) as error:
                if not rows:
                    raise
                rows.append(Row(method, on, None, None, 0.0, setup, "skipped", notes=(str(error), *assumed)))
                continue
            low, high = result.lower.tolist(), result.upper.tolist()
            rows.append(
                Row(method, on, low, high, result.seconds, setup, result.status, result.solver, result.notes, *facts)
            )
            if result.attained_lower is not None:
                searches.append(result)

    if options().kernels and place.type == "cpu":
        kernels(NEVER, wait=True)
    with stop_on_interrupt(), torch.no_grad():
        run(subject, "saved" if saved else "curves", METHODS, 0.0)
        recipes = {name: replace(plan, allocation=name) for name in ("uniform", "knapsack")}
        recipes["best"] = Recipe(_BEST_PIECES, output_weights=plan.output_weights, products="keep")
        for allocation in () if saved else recipes:
            if interrupted():
                break
            announce(f"Abstracting ({allocation})")
            deadline, domain = Deadline(_ABSTRACTION_TIME * timeout), Interval(*(side.to(place) for side in box))
            try:
                abstraction = build(network.to(place), domain, recipes[allocation], deadline)
            except (OutOfTime, DomainError, InputError) as error:
                why = (str(error) or "there was no time to abstract; a longer timeout gives more", *assumed)
                rows += [
                    Row(method, allocation, None, None, 0.0, deadline.elapsed, "skipped", notes=why)
                    for method in _PAPER_METHODS
                ]
            else:
                run(abstraction, allocation, _PAPER_METHODS, deadline.elapsed)
    rows.sort(key=lambda row: 0 if row.on in ("curves", "saved") else 1 + _PAPER_METHODS.index(row.method))
    if not searches:
        return Comparison(chosen, None, None, rows)
    seen = np.array([(result.attained_lower, result.attained_upper) for result in searches])
    return Comparison(chosen, seen[:, 0].min(0).tolist(), seen[:, 1].max(0).tolist(), rows)
