"""Models that the user solves, in any unit: in gurobipy, in Pyomo and as files."""

import pickle
import warnings
from functools import cache

import gurobipy as gp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp

#: The inputs' scale and shift, and the outputs'. A shift is in multiples of the scale.
UNITS = [
    (1, 0, 1, 0),
    (1e-12, 0, 1e12, 3),
    (1e-6, 2, 1e-12, 0),
    (1e10, 0, 1e16, 0),
    (1e12, -3, 1e-6, 1),
    (1, 1e9, 1, 1e9),
]
POINT = np.array([0.9, 0.2])

pytestmark = pytest.mark.filterwarnings("ignore:(in|out)put 0 (has a range|stays within)")


@cache
def case(units):
    """An abstraction on the unit square in these units, and the true outputs: least, greatest, and at ``POINT``."""
    x_scale, x_shift, y_scale, y_shift = units
    torch.manual_seed(1)
    module = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)).double().requires_grad_(False)
    module[0].weight *= 3
    seen = module(torch.cartesian_prod(*2 * [torch.linspace(0, 1, 101).double()]))
    truth = np.array([seen.min(), seen.max(), module(torch.tensor(POINT))[0]])
    module[0].bias -= module[0].weight.sum(1) * x_shift
    module[0].weight /= x_scale
    module[2].weight *= y_scale
    module[2].bias.add_(y_shift).mul_(y_scale)
    abstraction = kp.abstract(module, x_shift * x_scale, (x_shift + 1) * x_scale, pieces=10)
    return abstraction, (truth + y_shift) * y_scale, (POINT + x_shift) * x_scale


def assert_tight_and_sound(solve, units):
    """``solve(sign, point)`` is the least of sign · y, times the sign, on the box or at a point."""
    abstraction, (least, most, value), point = case(units)
    allowed, noise = 2 * abstraction.error_bound[0], 1e-3 * units[2]
    assert allowed < 0.2 * units[2]
    for sign, where, truth in (1, None, least), (-1, None, most), (1, point, value), (-1, point, value):
        assert -noise <= sign * (truth - solve(sign, where)) <= allowed + noise


@pytest.fixture
def model():
    with gp.Env(params={"OutputFlag": 0, "MIPGap": 0}) as environment, gp.Model(env=environment) as empty:
        yield empty


@pytest.mark.parametrize("units", UNITS)
def test_gurobi_in_any_unit(units, model):
    abstraction, cost = case(units)[0], max(1, 1 / units[2])
    x = model.addMVar(2, lb=abstraction.lower, ub=abstraction.upper)
    y = kp.add_kan_constr(model, abstraction, x).y

    def solve(sign, point):
        if point is not None:
            x.LB = x.UB = point
        model.setObjective(cost * y.sum(), sign)
        model.optimize()
        return model.ObjBound / cost

    assert_tight_and_sound(solve, units)


@pytest.mark.parametrize("units", UNITS)
def test_pyomo_in_any_unit(units):
    abstraction, cost, problem = case(units)[0], max(1, 1 / units[2]), pyo.ConcreteModel()
    kp.add_kan_block(problem, abstraction, abstraction.lower, abstraction.upper)
    problem = pickle.loads(pickle.dumps(problem))
    assert problem.inputs[0].bounds == (abstraction.lower[0], abstraction.upper[0])
    assert problem.outputs[0].lb <= case(units)[1][0] and problem.outputs[0].ub >= case(units)[1][1]
    problem.objective = pyo.Objective(expr=cost * problem.outputs[0])

    def solve(sign, point):
        for i, value in enumerate(() if point is None else point):
            problem.inputs[i].fix(float(value))
        problem.objective.sense = sign
        pyo.SolverFactory("appsi_highs").solve(problem, options={"mip_rel_gap": 0})
        return pyo.value(problem.objective) / cost

    assert_tight_and_sound(solve, units)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("reader", ["highs", "gurobi"])
def test_files_in_any_unit(units, suffix, reader, tmp_path):
    abstraction, cost, path = case(units)[0], max(1, 1 / units[2]), str(tmp_path / f"model{suffix}")

    def solve(sign, point):
        kp.write_milp(abstraction, abstraction.lower, abstraction.upper, path, maximise=sign < 0, objective_scale=cost)
        fixed = {} if point is None else {"x_0": point[0], "x_1": point[1]}
        if reader == "gurobi":
            with gp.Env(params={"OutputFlag": 0, "MIPGap": 0}) as environment, gp.read(path, environment) as read:
                for name, value in fixed.items():
                    read.getVarByName(name).LB = read.getVarByName(name).UB = value
                read.optimize()
                return read.ObjBound / cost
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("mip_rel_gap", 0.0)
        assert solver.readModel(path) == highspy.HighsStatus.kOk
        for name, value in fixed.items():
            solver.changeColBounds(solver.getColByName(name)[1], value, value)
        solver.run()
        return solver.getInfo().mip_dual_bound / cost

    assert_tight_and_sound(solve, units)


def test_what_no_solver_can_hold_is_refused_or_warned_of(model, tmp_path):
    def line(slope):
        layer = nn.Linear(1, 1, bias=False).double()
        layer.weight.data[:] = slope
        return nn.Sequential(layer, nn.ReLU())

    for slope, radius, message in (
        (1e21, 1, "output 0 reaches .* infinite"),
        (1e20, 1e-20, "input 0 stays within 1e-20"),
        (2e-9, 1, "objective_scale=1e9"),
    ):
        with pytest.raises(kp.InputError, match=message):
            kp.write_milp(line(slope), -radius, radius, tmp_path / "model.lp")
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="output 0 stays within"):
        kp.add_kan_block(pyo.ConcreteModel(), line(1e-9), -1, 1)
    with pytest.warns(UserWarning, match="input 0 has a range of 1e\\+10"):
        kp.add_kan_constr(model, line(1e-10), model.addMVar(1, ub=1e10))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kp.add_kan_block(pyo.ConcreteModel(), line(1), -1, 1)


def test_a_constraint_on_wide_inputs(model):
    abstraction, (_, _, value), point = case(UNITS[3])
    x = model.addMVar(2, ub=1e10)
    y = kp.add_kan_constr(model, abstraction, x).y
    model.addConstr(x.sum() <= point.sum())
    grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1e10, 51).double()])
    seen = np.asarray(abstraction(grid[grid.sum(1) <= point.sum()]))
    for sign in 1, -1:
        model.setObjective(y.sum(), sign)
        model.optimize()
        assert sign * model.ObjBound <= min((sign * seen).min(), sign * value) + 1e13


@pytest.mark.parametrize("kind", [gp.GRB.SEMICONT, gp.GRB.SEMIINT])
def test_a_semicontinuous_input_may_be_zero(kind, model):
    y = kp.add_kan_constr(
        model, kp.load(nn.Softplus(), example_input=torch.zeros(1, 1)), model.addMVar(1, lb=2, ub=3, vtype=kind)
    ).y
    model.setObjective(y.sum())
    model.optimize()
    assert np.log(2) - 0.05 < model.ObjBound <= np.log(2) + 1e-6


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_a_full_disk_keeps_the_old_file(suffix, tmp_path):
    resource, abstraction, path = pytest.importorskip("resource"), case(UNITS[0])[0], tmp_path / f"model{suffix}"
    kp.write_milp(abstraction, 0, 1, path)
    whole, before = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(kp.InputError, match="cannot write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 1, before[1]))
        try:
            kp.write_milp(abstraction, 0, 1, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert path.read_bytes() == whole and list(tmp_path.iterdir()) == [path]
