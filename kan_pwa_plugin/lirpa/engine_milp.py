"""Solve the Gurobi model that auto_LiRPA builds."""

import math
from typing import Any

import torch
from torch import Tensor

from ..clock import Deadline
from ..errors import SolverError
from ..milp.gurobi import gurobipy
from ..milp.solvers import Solver
from ..network.basis import Interval
from ..search.region import Polytope
from .host import is_legacy

# Ten times Gurobi's feasibility tolerance. The host does not scale its model, so it counts both absolutely and
# relative to the objective's range.
_MARGIN = 1e-5
_NEGLIGIBLE = 1e-9  # of a row's largest coefficient


def solve(
    module: Any,
    box: Interval,
    polytope: Polytope | None,
    specs: Tensor,
    known: Tensor,
    solver: Solver,
    deadline: Deadline,
) -> tuple[Tensor, bool]:
    """Improve the lower bounds ``known`` [spec] on ``specs`` [spec, outputs], and say whether all are optimal.

    ``module`` is a ``BoundedModule`` whose nodes have bounds on ``box`` [1, inputs].
    """
    gp = gurobipy()
    outputs = Interval(module.final_node().lower[0], module.final_node().upper[0])
    least, closed = known.clone(), True
    try:
        with gp.Env(params={"OutputFlag": 0}) as environment, gp.Model(env=environment) as model:
            variables = _build(module, model)
            if polytope is not None:
                for row, limit in zip(polytope.matrix, polytope.limit.tolist(), strict=True):
                    expression, scale, slack = _expression(row, module.input_vars, box.magnitude[0])
                    model.addConstr(expression <= (limit + slack) / scale)
            model.Params.MIPGap = 1e-6
            widths = (-known - known.roll(len(known) // 2)).tolist()  # the second half of the specs negates the first
            for i, spec in enumerate(specs):
                expression, scale, slack = _expression(spec, variables, outputs.magnitude)
                bound, optimal = _minimise(model, expression, deadline.share(1 / (len(specs) - i)))
                bound = scale * bound - slack - _MARGIN * (scale * (1 + abs(bound)) + widths[i])
                least[i], closed = max(float(known[i]), -math.inf if math.isnan(bound) else bound), closed and optimal
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError(
                'auto_LiRPA\'s MILP is too large for this Gurobi licence; use fewer pieces, or engine="native", '
                "which can use HiGHS"
            ) from error
        raise SolverError(f"Gurobi cannot run: {error}") from error
    solver.used.add("gurobi")
    return least, closed


def _build(module: Any, model: Any) -> list[Any]:
    """The outputs' variables."""
    for node in module.children():
        vars(node).pop("solver_vars", None)
    setattr(module, "model" if is_legacy() else "solver_model", model)
    return module.build_solver_module(model_type="mip")


def _expression(row: Tensor, variables: list[Any], magnitude: Tensor) -> tuple[Any, float, float]:
    """``row`` [size] · variables as scale × expression, and how far off that may be, given their ``magnitude``."""
    scale = float(row.abs().max()) or 1.0
    kept = torch.where(row.abs() >= _NEGLIGIBLE * scale, row, 0.0)
    slack = float(((row - kept).abs() + 2.0**-50 * row.abs()) @ magnitude)
    return gurobipy().LinExpr((kept / scale).tolist(), variables), scale, slack


def _minimise(model: Any, objective: Any, deadline: Deadline) -> tuple[float, bool]:
    """The dual bound, −∞ if there is none, and whether it is the optimum."""
    codes = gurobipy().GRB
    model.setObjective(objective, codes.MINIMIZE)
    for presolve in -1, 0:  # the model has a solution, so any other verdict is the solver's rounding
        model.Params.Presolve, model.Params.TimeLimit = presolve, min(deadline.remaining, 1e9)
        model.reset()
        model.optimize(lambda running, _where: running.terminate() if deadline.passed else None)
        if model.Status not in (codes.INFEASIBLE, codes.INF_OR_UNBD):
            break
    optimal = model.Status == codes.OPTIMAL
    usable = optimal or (model.IsMIP and model.Status in (codes.TIME_LIMIT, codes.INTERRUPTED))
    bound = getattr(model, "ObjBound", -math.inf) if usable else -math.inf
    return (bound if abs(bound) < 1e20 else -math.inf), optimal
