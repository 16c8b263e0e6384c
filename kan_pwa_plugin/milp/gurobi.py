"""Gurobi, which is optional, and its GPU build."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from ..clock import Deadline
from ..errors import MissingDependencyError, SolverError
from .model import Model
from .outcome import Outcome, Task

# PDHG solves the root relaxation. Crossover stays on, since there is no dual bound without it.
_GPU_PARAMETERS = {"Method": 6, "PDHGGPU": 1}


def gurobipy() -> ModuleType:
    try:
        import gurobipy
    except ImportError as error:
        raise MissingDependencyError("Gurobi is not installed: run `pip install gurobipy`, or use HiGHS") from error
    return gurobipy


def add_to(target: Any, model: Model, name: str = "") -> Any:
    """Add the variables and rows of ``model`` to a ``gurobipy.Model``, and return the variables."""
    kinds = np.where(model.binary, "B", "C")
    variables = target.addMVar(len(kinds), lb=model.lower, ub=model.upper, vtype=kinds, name=name)
    # Rows whose two sides differ by rounding alone are within the solver's tolerance of an equation.
    equal = model.row_upper - model.row_lower < 1e-10
    for sense, side, rows in (
        ("=", model.row_lower, equal),
        (">", model.row_lower, ~equal & np.isfinite(model.row_lower)),
        ("<", model.row_upper, ~equal & np.isfinite(model.row_upper)),
    ):
        if rows.any():
            target.addMConstr(model.matrix[rows], variables, sense, side[rows])
    return variables


def solve(task: Task, deadline: Deadline, gpu: bool, environment: Any) -> Outcome:
    """Raises ``SolverError`` if the licence does not take the model."""
    gp = gurobipy()
    try:
        with gp.Model(env=environment) as target:
            variables = add_to(target, task.model)
            target.setObjective(variables[task.column].item())
            parameters = {"MIPGapAbs": task.gap, "MIPGap": 0, **(_GPU_PARAMETERS if gpu else {})}
            parameters["NodeLimit"] = math.inf if task.nodes is None else task.nodes
            for name, value in parameters.items():
                target.setParam(name, value)
            for presolve in (-1, 0) if task.presolve else (0,):  # infeasibility counts only without presolve
                target.Params.Presolve, target.Params.TimeLimit = presolve, min(deadline.remaining, 1e9)
                target.reset()
                _optimise(target, lambda running, _where: running.terminate() if deadline.passed else None)
                if target.Status not in (gp.GRB.INFEASIBLE, gp.GRB.INF_OR_UNBD):
                    return _outcome(target, variables)
            return Outcome(math.inf, None, True)
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            rows, columns = task.model.matrix.shape
            raise SolverError(
                f"the MILP ({columns} variables, {rows} constraints) is too large for this Gurobi licence"
            ) from error
        raise SolverError(f"Gurobi cannot run: {error}") from error


@cache
def has_gpu() -> bool:
    """Whether this is a GPU build with a GPU it can use. Only the log of a solve tells."""
    gp, log = gurobipy(), []

    def listen(running: Any, where: int) -> None:
        if where == gp.GRB.Callback.MESSAGE:
            log.append(running.cbGet(gp.GRB.Callback.MSG_STRING))

    try:
        with new_environment() as environment, gp.Model(env=environment) as probe:
            x, y = probe.addVar(ub=1, obj=-1), probe.addVar(ub=1, obj=-1)
            probe.addConstr(x + 2 * y <= 2)
            for name, value in {"LogToConsole": 0, "OutputFlag": 1, "Presolve": 0, **_GPU_PARAMETERS}.items():
                probe.setParam(name, value)
            _optimise(probe, listen)
    except gp.GurobiError:  # releases before 13 know neither parameter
        return False
    return log_shows_gpu("".join(log))


def log_shows_gpu(log: str) -> bool:
    return "GPU model:" in log and "Not a GPU build" not in log


def new_environment() -> Any:
    """A silent environment. Starting one checks out a licence, which can take seconds."""
    gp = gurobipy()
    try:
        return gp.Env(params={"OutputFlag": 0})
    except gp.GurobiError as error:
        raise SolverError(f"Gurobi cannot run: {error}") from error


def _optimise(model: Any, callback: Callable[[Any, int], None]) -> None:
    """On the main thread, gurobipy would take Ctrl-C for itself and print a message."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(model.optimize, callback)
        try:
            while not wait([running], timeout=0.1).done:  # Windows does not deliver Ctrl-C to a plain wait
                pass
        except BaseException:
            model.terminate()
            raise
        running.result()


def _outcome(target: Any, variables: Any) -> Outcome:
    codes = gurobipy().GRB
    optimal = target.Status == codes.OPTIMAL
    usable = optimal or (target.IsMIP and target.Status in (codes.TIME_LIMIT, codes.NODE_LIMIT, codes.INTERRUPTED))
    bound = getattr(target, "ObjBound", -math.inf) if usable else -math.inf
    solution, nodes = variables.X if target.SolCount else None, int(target.NodeCount) if target.IsMIP else 0
    return Outcome(bound if abs(bound) < 1e20 else -math.inf, solution, optimal, nodes)
