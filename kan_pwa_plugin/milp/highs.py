"""HiGHS."""

import math
from pathlib import Path
from typing import Any

import highspy
import numpy as np

from ..clock import Deadline
from .model import Model, Scaled
from .outcome import Outcome, Task

# Only the dual bound counts, so time spent on good solutions and restarts is mostly lost.
_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}
_STATUS = highspy.HighsModelStatus
_STOPPED = _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit  # the last is also for the limit on nodes


def load(model: Model) -> highspy.Highs:
    """A silent solver that holds ``model``, without an objective."""
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = model.matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = np.zeros(len(model.lower)), model.lower, model.upper
    lp.row_lower_, lp.row_upper_ = model.row_lower, model.row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_ = model.matrix.indptr, model.matrix.indices
    lp.a_matrix_.value_ = model.matrix.data
    if model.binary.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[flag] for flag in model.binary.tolist()]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(lp)
    return solver


def solve(task: Task, deadline: Deadline) -> Outcome:
    outcome = _run(task, deadline, task.presolve)
    # Presolve has called feasible models infeasible, so that verdict counts only without it.
    return _run(task, deadline, presolve=False) if outcome.bound == math.inf and task.presolve else outcome


def _run(task: Task, deadline: Deadline, presolve: bool) -> Outcome:
    solver = load(task.model)
    solver.changeColCost(task.column, 1.0)
    options = {"mip_abs_gap": task.gap, "presolve": "on" if presolve else "off", **_OPTIONS}
    if task.nodes is not None:
        options["mip_max_nodes"] = min(task.nodes, 2**31 - 1)
    for name, value in {**options, "time_limit": min(deadline.remaining, 1e9)}.items():
        solver.setOptionValue(name, value)

    def stop_if_late(event: Any) -> None:
        if deadline.passed:
            event.interrupt()

    solver.cbMipInterrupt.subscribe(stop_if_late)
    solver.run()
    status, info = solver.getModelStatus(), solver.getInfo()
    if status == _STATUS.kInfeasible:
        return Outcome(math.inf, None, True)
    optimal = status == _STATUS.kOptimal
    if not task.model.binary.any():  # mip_dual_bound is then 0, and means nothing
        bound = info.objective_function_value if optimal else -math.inf
    else:
        bound = info.mip_dual_bound if optimal or status in _STOPPED else -math.inf
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    solution = np.array(solver.getSolution().col_value) if found else None
    return Outcome(bound if math.isfinite(bound) else -math.inf, solution, optimal, max(0, info.mip_node_count))


def write(model: Model, named: dict[str, Scaled], objective: str, maximise: bool, path: Path) -> None:
    """Write ``model`` in the format of the suffix, with a variable ``name_i`` in its own units for each quantity."""
    solver = load(model)
    names = [f"v_{column}" for column in range(len(model.lower))]
    for prefix, quantities in named.items():
        for index, (column, offset, scale) in enumerate(zip(*quantities, strict=True)):
            names.append(f"{prefix}_{index}")
            low, high = np.nextafter([offset - scale, offset + scale], [-np.inf, np.inf])
            solver.addCol(float(names[-1] == objective), low, high, 0, np.zeros(0, np.int32), np.zeros(0))
            if scale > 1e-8:  # a narrower range is all in the variable's bounds, and its coefficient would be dropped
                solver.addRow(offset, offset, 2, np.array([len(names) - 1, column], np.int32), np.array([1.0, -scale]))
    for column, name in enumerate(names):
        solver.passColName(column, name)
    for row in range(solver.getNumRow()):
        solver.passRowName(row, f"row_{row}")
    solver.changeObjectiveSense(highspy.ObjSense.kMaximize if maximise else highspy.ObjSense.kMinimize)
    if solver.writeModel(str(path)) == highspy.HighsStatus.kError:
        raise OSError("HiGHS could not write the model")
