"""Share a time limit among the objectives of a MILP search, on as many threads as the solver can use."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from ..branching.effort import Effort
from ..milp.solvers import Solver
from ..progress import task


def take_turns(order: list[int], work: Callable[[int, Effort], bool], solver: Solver, effort: Effort) -> list[int]:
    """Call ``work``, which says whether it finished, with an equal share of the time that is left.

    An unfinished objective gets another turn if the others leave more time than it had. Return the unfinished ones.
    """
    deadline = effort.deadline
    if effort.repeatable:  # one objective after the other, each with an equal share of the solver's nodes
        shares = (Effort(deadline, max(2, int(effort.left) // len(order))) for _ in order)
        return [spec for spec, share in zip(order, shares, strict=True) if share.exhausted or not work(spec, share)]
    waiting, late, lock = list(order), [], threading.Lock()
    had: dict[int, float] = {}

    def drain(alone: bool) -> None:
        while not deadline.passed and (solver.workers == 1 or not alone):
            with lock:
                if not waiting:
                    return
                share = deadline.share(1 / math.ceil(len(waiting) / solver.workers))
                spec = waiting.pop(0)
            if share.remaining <= had.get(spec, -1):
                late.append(spec)
                continue
            had[spec] = share.remaining
            if work(spec, Effort(share)):
                advance(1)
            else:
                unfinished.append(spec)

    with task("MILP", len(order)) as advance:
        while waiting and not deadline.passed:
            unfinished: list[int] = []
            drain(alone=True)  # Gurobi may yet hand over to HiGHS
            with ThreadPoolExecutor(solver.workers) as pool:
                for future in [pool.submit(drain, False) for _ in range(solver.workers)]:
                    future.result()
            waiting += unfinished
    return waiting + late
