"""Decide whether any input meets one of several conjunctions of linear constraints: cheap methods first."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..branching.effort import Effort
from ..clock import Deadline
from ..cores import torch_threads
from ..errors import DomainError
from ..network.graph import Network
from ..numerics.interval import Interval
from ..progress import task
from ..propagation.methods import ALPHA_CROWN, CROWN
from .attempt import Attempt, Case, Confirm, LastRelaxation
from .backends import backend_for
from .poles import parts_without_poles

#: The cases of a property that take turns at branch and bound.
_OPEN_CASES = 16
#: The cases of a property that are screened by one batch of CROWN.
_SCREENED_CASES = 512


class Decision(NamedTuple):
    #: ``sat`` once a point is confirmed, ``unsat`` if all cases are empty, else ``timed-out`` or ``unknown``.
    verdict: str
    #: The positions of the cases that are not refuted.
    left: list[int]
    #: Of those that were tried: how far the hardest one's bound is from refuting it, and the input that comes nearest
    #: to meeting one, with the amount by which it misses.
    gap: float
    miss: float
    nearest: Tensor | None


def decide(network: Network, cases: Sequence[Case], confirm: Confirm, effort: Effort) -> Decision:
    decider = _Decider(network, cases, confirm, effort)
    with torch.no_grad(), torch_threads(), task("Deciding", len(cases)) as advance:
        try:
            verdict = decider.run(advance)
        finally:
            for attempt in decider.attempts:
                attempt.stop()
    tried = list(decider.attempts)
    best = min(tried, key=lambda attempt: attempt.miss, default=None)
    left = sorted({*decider.attempts.values(), *decider.unseen})
    gap = max((attempt.gap for attempt in tried), default=math.inf)
    return Decision(verdict, left, gap, best.miss if best else math.inf, best.nearest if best else None)


class _Decider:
    def __init__(self, network: Network, cases: Sequence[Case], confirm: Confirm, effort: Effort) -> None:
        self._network, self._cases, self._confirm, self._effort = network, cases, confirm, effort
        self._relaxations = LastRelaxation(network, backend_for(network, effort))
        #: The cases that have not been bounded, and the open attempts, each with its case.
        self.unseen, self.attempts = set(range(len(cases))), dict[Attempt, int]()

    def run(self, advance: Callable[..., None]) -> str:
        deadline = self._effort.deadline
        for start in range(0, len(self._cases), _SCREENED_CASES):
            batch = {i: self._cases[i] for i in range(start, min(len(self._cases), start + _SCREENED_CASES))}
            refuted = self._screened(batch, deadline) if len(batch) > 1 else set()
            self.unseen -= refuted
            advance(len(refuted))
            for index in sorted(batch.keys() - refuted):
                if deadline.passed:
                    return "timed-out"
                if self._begin(index, batch[index], deadline):
                    return "sat"
                self.unseen.remove(index)
            if deadline.passed and self.unseen:
                return "timed-out"
        for attempt in list(self.attempts):
            if attempt.refuted_by(self._relaxations, ALPHA_CROWN, deadline):
                del self.attempts[attempt]
        advance(0, f"({len(self.attempts)} left)")
        return self._branch(advance)

    def _screened(self, batch: dict[int, Case], deadline: Deadline) -> set[int]:
        """The cases that one of their rows on the outputs alone refutes, by CROWN on all their boxes at once."""
        by_box: defaultdict[bytes, list[int]] = defaultdict(list)
        for index, case in batch.items():
            by_box[b"".join(side.numpy().tobytes() for side in case.box)].append(index)
        if len(by_box) == 1:  # the attempts share that box's ranges
            return set()
        groups = [[batch[index] for index in group] for group in by_box.values()]
        specs, limits, on_inputs = (
            torch.nn.utils.rnn.pad_sequence(
                [torch.cat([getattr(case, name) for case in group]) for group in groups], True
            )
            for name in ("on_outputs", "limit", "on_inputs")
        )
        lower, upper = (torch.cat([group[0].box[side] for group in groups]) for side in (0, 1))
        if not specs.numel() or (lower > upper).any():
            return set()
        try:
            box = Interval(lower, upper).to(self._network.device)
            bounds = self._relaxations.backend.propagate(self._network, box, specs.to(box.lower), CROWN, deadline).cpu()
        except DomainError:
            return set()
        refuted: set[int] = set()
        for group, rows in zip(by_box.values(), ((bounds > limits) & ~on_inputs.any(-1)).tolist(), strict=True):
            owners = [index for index in group for _ in range(len(batch[index].limit))]
            refuted.update(index for index, row in zip(owners, rows, strict=False) if row)
        return refuted

    def _begin(self, index: int, case: Case, deadline: Deadline) -> bool:
        """Bound a case by CROWN, and if that fails attack it. True if a counterexample is found."""
        attempts = [Attempt(self._relaxations.network_on(case.box), index, case, self._confirm)]
        try:
            attempts = [] if attempts[0].refuted_by(self._relaxations, CROWN, deadline) else attempts
        except DomainError:
            parts = parts_without_poles(self._network, case.box.to(self._network.device), deadline)
            attempts = [Attempt(self._network, index, case._replace(box=box), self._confirm) for box in parts.each()]
            attempts = [attempt for attempt in attempts if not attempt.refuted_by(self._relaxations, CROWN, deadline)]
        self.attempts |= dict.fromkeys(attempts, index)
        return any(attempt.explore(deadline) for attempt in attempts)

    def _branch(self, advance: Callable[..., None]) -> str:
        """The open attempts take turns, a round each."""
        waiting, proved = list(self.attempts), True
        memory = tuning.SEARCH_MEMORY // max(1, min(len(waiting), _OPEN_CASES))
        active: list[tuple[Attempt, Iterator[str | None]]] = []

        def may_solve() -> bool:
            return not any(attempt.solving for attempt, _ in active)

        while waiting or active:
            if self._effort.deadline.passed:
                return "timed-out"
            while waiting and len(active) < _OPEN_CASES:
                attempt = waiting.pop()
                active.append((attempt, attempt.branch(self._relaxations, memory, self._effort, may_solve)))
            attempt, run = active.pop(0)
            verdict = next(run)
            if verdict in ("sat", "timed-out"):
                return verdict
            if verdict is None:
                active.append((attempt, run))
            else:
                attempt.stop()
                proved &= verdict == "unsat"
            if verdict == "unsat":
                del self.attempts[attempt]
            advance(verdict == "unsat", f"({len(self.attempts)} left, gap {attempt.gap:.3g})")
        return "unsat" if proved else "unknown"
