"""HiGHS."""

import math
from functools import partial
from typing import Any

import highspy
import numpy as np

from ..clock import Deadline
from .model import Model
from .outcome import COST, TOLERANCE, Outcome, Task, checked, failure

# Only the dual bound counts, so time spent on good solutions and restarts is mostly lost. A release
# that lacks one of these options is only slower.
_HINTS = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE / 10,
    "dual_feasibility_tolerance": TOLERANCE / 10,
}
_OK, _STATUS = highspy.HighsStatus.kOk, highspy.HighsModelStatus
_STOPPED = _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit  # the last is also for the limit on nodes


def solve(task: Task, deadline: Deadline) -> Outcome:
    return checked(task, partial(_run, task, deadline))


def _problem(model: Model, column: int) -> highspy.HighsLp:
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = model.matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = (
        COST * (np.arange(len(model.lower)) == column),
        model.lower,
        model.upper,
    )
    lp.row_lower_, lp.row_upper_ = model.row_lower, model.row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_ = model.matrix.indptr, model.matrix.indices
    lp.a_matrix_.value_ = model.matrix.data
    if model.binary.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[flag] for flag in model.binary.tolist()]
    return lp


def _run(task: Task, deadline: Deadline, presolve: bool) -> Outcome:
    solver = highspy.Highs()
    options = {**_OPTIONS, "mip_abs_gap": COST * task.gap, "presolve": "on" if presolve else "off"}
    if task.nodes is not None:
        options["mip_max_nodes"] = min(task.nodes, 2**31 - 1)
    for name, value in {**options, **_HINTS, "time_limit": min(deadline.remaining, 1e9)}.items():
        if solver.setOptionValue(name, value) != _OK and name not in _HINTS:
            return failure(f"HiGHS rejected {name} = {value}")
    if solver.passModel(_problem(task.model, task.column)) != _OK:  # a warning means that it dropped coefficients
        return failure("HiGHS did not take the MILP as it is")

    def stop_if_late(event: Any) -> None:
        if deadline.passed:
            event.interrupt()

    solver.cbMipInterrupt.subscribe(stop_if_late)
    failed = solver.run() == highspy.HighsStatus.kError
    status, info = solver.getModelStatus(), solver.getInfo()
    if failed or status not in (_STATUS.kOptimal, _STATUS.kInfeasible, *_STOPPED):
        return failure(f"HiGHS ended with {'an error and ' * failed}the status {solver.modelStatusToString(status)!r}")
    if status == _STATUS.kInfeasible:
        return Outcome(math.inf, None, True)
    optimal = status == _STATUS.kOptimal
    if task.model.binary.any():
        bound = info.mip_dual_bound / COST
    else:  # mip_dual_bound is then 0, and means nothing
        bound = info.objective_function_value / COST if optimal else -math.inf
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    solution = np.array(solver.getSolution().col_value) if found else None
    return Outcome(bound if math.isfinite(bound) else -math.inf, solution, optimal, max(0, info.mip_node_count))
