"""Gurobi, which is optional, and its GPU build."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from ..clock import Deadline
from ..errors import MissingDependencyError, SolverError
from .model import Model
from .outcome import COST, TOLERANCE, Outcome, Task, checked, failure

# PDHG solves the root relaxation. Crossover stays on, since there is no dual bound without it.
_GPU_PARAMETERS = {"Method": 6, "PDHGGPU": 1}
_PARAMETERS = {"MIPGap": 0, "FeasibilityTol": TOLERANCE, "OptimalityTol": TOLERANCE}
# All that a gurobi.env may choose for a solve. Other parameters, such as Cutoff, change what an answer means.
_RESOURCES = "Threads", "MemLimit", "SoftMemLimit", "NodefileStart", "NodefileDir"


def gurobipy() -> ModuleType:
    try:
        import gurobipy
    except ImportError as error:
        raise MissingDependencyError("Gurobi is not installed: run `pip install gurobipy`, or use HiGHS") from error
    return gurobipy


def add_to(target: Any, model: Model, name: str = "", last: Sequence[Any] = ()) -> Any:
    """Add the variables and rows of ``model`` to a ``gurobipy.Model``, and return the variables.

    The target's own variables ``last`` stand for the model's last ones.
    """
    new = slice(len(model.lower) - len(last))
    kinds = np.where(model.binary[new], "B", "C")
    variables = target.addMVar(len(kinds), lb=model.lower[new], ub=model.upper[new], vtype=kinds, name=name)
    if last:
        variables = gurobipy().MVar.fromlist([*variables.tolist(), *last])
    for sense, matrix, side in model.one_sided():
        if len(side):
            target.addMConstr(matrix, variables, sense, side)
    return variables


def solve(task: Task, deadline: Deadline, gpu: bool, environment: Any) -> Outcome:
    """Raises ``SolverError`` if the licence does not take the model."""
    gp = gurobipy()
    parameters = {**_PARAMETERS, "MIPGapAbs": COST * task.gap, **(_GPU_PARAMETERS if gpu else {})}
    parameters["NodeLimit"] = math.inf if task.nodes is None else task.nodes

    def run(presolve: bool) -> Outcome:
        with gp.Model(env=environment) as target:
            variables = add_to(target, task.model)
            target.setObjective(COST * variables[task.column].item())
            for name, value in parameters.items():
                target.setParam(name, value)
            target.Params.Presolve, target.Params.TimeLimit = -1 if presolve else 0, min(deadline.remaining, 1e9)
            _optimise(target, lambda running, _where: running.terminate() if deadline.passed else None)
            return _outcome(target, variables)

    try:
        return checked(task, run)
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
    """A silent environment with default parameters. Starting one checks out a licence, which can take seconds."""
    gp = gurobipy()
    try:
        environment = gp.Env(params={"OutputFlag": 0})
        with gp.Model(env=environment) as probe:
            for name in dir(probe.Params):
                if not name.startswith("_") and name not in ("OutputFlag", *_RESOURCES):
                    _, kind, value, *_, default = probe.getParamInfo(name)
                    if kind is not str and value != default:
                        with suppress(gp.GurobiError):  # those of the licence are fixed once it is checked out
                            environment.setParam(name, default)
        return environment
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
    if target.Status in (codes.INFEASIBLE, codes.INF_OR_UNBD):  # every variable is bounded
        return Outcome(math.inf, None, True)
    optimal = target.Status == codes.OPTIMAL
    if not optimal and target.Status not in (codes.TIME_LIMIT, codes.NODE_LIMIT, codes.INTERRUPTED):
        names = {getattr(codes.Status, name): name for name in dir(codes.Status) if name.isupper()}
        return failure(f"Gurobi ended with the status {names.get(target.Status, target.Status)}")
    bound = getattr(target, "ObjBound", -math.inf) / COST if optimal or target.IsMIP else -math.inf
    solution, nodes = variables.X if target.SolCount else None, int(target.NodeCount) if target.IsMIP else 0
    return Outcome(bound if abs(bound) < 1e20 else -math.inf, solution, optimal, nodes)
