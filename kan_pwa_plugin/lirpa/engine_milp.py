"""Solve the Gurobi model that auto_LiRPA builds, after scaling it so that Gurobi's tolerances mean what they say."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..attack.region import Polytope, Region
from ..clock import Deadline
from ..errors import SolverError
from ..milp import gurobi
from ..milp.model import Builder, Floats, Model, Rows, Scaled
from ..milp.outcome import Outcome, Task, margin
from ..milp.solvers import Solver
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from .host import is_legacy

_GAP = 1e-6  # of the objective's half-range
_LARGEST = 1e18  # Gurobi takes numbers from 1e20 for infinite
# Gurobi drops coefficients under 1e-13 as the host adds them. Weights are larger, but a ReLU's bounds, which multiply
# its binary variable, need not be.
_DROPPED = 2e-13
_SAMPLES = 256
# The host's chains of equations can leave no interior, and Gurobi's presolve then cuts off real solutions. Rows are
# widened, and by two amounts, since the rare wrong answer that remains comes and goes with the amount.
_WIDENINGS = (2e-6, 2e-7)


def solve(
    module: Any,
    network: Network,
    box: Interval,
    polytope: Polytope | None,
    specs: Tensor,
    known: Tensor,
    solver: Solver,
    deadline: Deadline,
) -> tuple[Tensor, bool]:
    """Improve the lower bounds ``known`` [spec] on ``specs`` [spec, outputs], and say whether all are optimal.

    ``module`` is a ``BoundedModule`` of ``network`` whose nodes have bounds on ``box`` [1, inputs].
    """
    scaled = _scaled_model(module, box, polytope, solver.environment) if known.abs().max() < _LARGEST else None
    if scaled is None:
        _note(solver, "the numbers in auto_LiRPA's MILP are too large for Gurobi, so the CROWN bound was kept")
        return known, False
    builder, outputs = scaled
    least, closed, attained = known.clone(), True, _attained(network, box, polytope, specs)
    highest = -known.roll(len(known) // 2)  # the second half of the specs negates the first
    for i, spec in enumerate(specs):
        if deadline.passed:
            return least, False
        own = copy.deepcopy(builder)
        objective = own.quantities(_array(known[i]), _array(highest[i]))
        own.require(Rows(1).add_linear(_array(spec)[None], outputs).add_each(-1.0, objective), 0.0, 0.0)
        column, offset, scale = (part[0] for part in objective)
        try:
            outcome = _least_answer(own.model(), int(column), solver.environment, deadline.share(1 / (len(specs) - i)))
        except SolverError as error:
            raise SolverError(f'{error}; use fewer pieces, or engine="native", which can use HiGHS') from error
        solver.used.add("gurobi")
        closed &= outcome.optimal
        bound = float(offset + scale * outcome.bound - ROUNDING * (abs(offset) + scale))
        if outcome.fault:
            _note(solver, f"{outcome.fault}, so the CROWN bound was kept")
        elif outcome.bound == math.inf or bound > attained[i]:  # the model has a solution
            _note(solver, "Gurobi's answer on auto_LiRPA's MILP cannot be right, so the CROWN bound was kept")
            closed = False
        elif bound > known[i]:
            least[i] = bound
    return least, closed


def _least_answer(model: Model, column: int, environment: Any, deadline: Deadline) -> Outcome:
    """The weakest of Gurobi's bounds on the widened models, less the margin."""
    outcomes = []
    for done, room in enumerate(_WIDENINGS):
        wider = replace(model, row_lower=model.row_lower - room, row_upper=model.row_upper + room)
        found = gurobi.solve(
            Task(wider, column, _GAP), deadline.share(1 / (len(_WIDENINGS) - done)), False, environment
        )
        outcomes.append(found._replace(bound=found.bound - margin(wider)))
    return min(outcomes, key=lambda outcome: outcome.bound)._replace(optimal=all(each.optimal for each in outcomes))


def _note(solver: Solver, note: str) -> None:
    if note not in solver.notes:
        solver.notes.append(note)


def _array(values: Tensor) -> Floats:
    return values.detach().cpu().numpy().reshape(-1)


def _attained(network: Network, box: Interval, polytope: Polytope | None, specs: Tensor) -> Tensor:
    """[spec] the least values at random inputs of the region, many of them on the box's faces."""
    region = Region(box, polytope)
    x = region.sample(_SAMPLES, torch.Generator().manual_seed(0))
    return (network(x) @ specs.T).where(region.contains(x).unsqueeze(1), math.inf).amin(0)


def _scaled_model(
    module: Any, box: Interval, polytope: Polytope | None, environment: Any
) -> tuple[Builder, Scaled] | None:
    """The host's model and its outputs, or nothing if Gurobi cannot hold its numbers."""
    gp = gurobi.gurobipy()
    nodes = [node for node in module.children() if getattr(node, "perturbed", False)]
    sides = [side for node in nodes for side in _bounds(node)]
    if not all((side.abs() < _LARGEST).all() for side in (*box, *sides)):
        return None
    try:
        with gp.Model(env=environment) as model:
            outputs = _columns(_build(module, model))
            inputs, variables, constraints = _columns(module.input_vars), model.getVars(), model.getConstrs()
            lower, upper, kinds = (np.array(model.getAttr(key, variables)) for key in ("LB", "UB", "VType"))
            sense, side = (np.array(model.getAttr(key, constraints)) for key in ("Sense", "RHS"))
            matrix = model.getA().tocoo()
            # The host leaves some variables free, and widens narrow ranges by a fixed amount.
            for node in nodes:
                if (bounds := _bounds(node)) and hasattr(node, "solver_vars"):
                    columns = _columns(node.solver_vars)
                    np.maximum.at(lower, columns, _array(bounds[0]))
                    np.minimum.at(upper, columns, _array(bounds[1]))
    except gp.GurobiError as error:
        raise SolverError(f"Gurobi cannot run: {error}") from error
    lower[inputs], upper[inputs] = _array(box.lower), _array(box.upper)
    if not (np.abs(np.concatenate([lower, upper, side, matrix.data])) < _LARGEST).all():
        return None

    builder, binary = Builder(), kinds == "B"
    every = Scaled(builder.variables(binary, binary=True), np.zeros(len(binary)), np.ones(len(binary)))
    real = builder.quantities(np.minimum(lower, upper)[~binary], np.maximum(lower, upper)[~binary])
    every.columns[~binary], every.offset[~binary], every.scale[~binary] = real
    rows = Rows(len(side)).add(matrix.row, every.columns[matrix.col], matrix.data * every.scale[matrix.col])
    rows.constant, rows.size = matrix @ every.offset, abs(matrix) @ np.abs(every.offset) + np.abs(side)
    slack = np.where(sense == "=", 0.0, _DROPPED)
    builder.require(rows, np.where(sense == "<", -np.inf, side - slack), np.where(sense == ">", np.inf, side + slack))
    if polytope is not None:
        limits = Rows(len(polytope.limit)).add_linear(polytope.matrix.cpu().numpy(), _take(every, inputs))
        builder.require(limits, upper=_array(polytope.limit))
    return builder, _take(every, outputs)


def _bounds(node: Any) -> list[Tensor]:
    sides = [getattr(node, side, None) for side in ("lower", "upper")]
    return [side for side in sides if side is not None]


def _columns(variables: Any) -> list[int]:
    return [variable.index for variable in np.ravel(variables)]


def _take(quantities: Scaled, entries: list[int]) -> Scaled:
    return Scaled(quantities.columns[entries], quantities.offset[entries], quantities.scale[entries])


def _build(module: Any, model: Any) -> list[Any]:
    """The outputs' variables."""
    for node in module.children():
        vars(node).pop("solver_vars", None)
    setattr(module, "model" if is_legacy() else "solver_model", model)
    outputs = module.build_solver_module(model_type="mip")
    model.update()
    return outputs
