"""What a solver says is believed only as far as its status and its tolerances allow."""

import math

import gurobipy
import highspy
import numpy as np
import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.milp import gurobi, highs
from kan_pwa_plugin.milp.encoding import Encoding
from kan_pwa_plugin.milp.model import Builder, Rows
from kan_pwa_plugin.milp.outcome import Outcome, Task, checked
from kan_pwa_plugin.milp.solvers import Solver
from tests.tools import assert_contains, attained, box_of, rbf_network


def many_slight_slopes(slope, count=900):
    """y = z + slope · Σ ±x, by way of the mean u. Its minimum is −1 − slope · count."""
    one, builder = np.ones(1), Builder()
    x = builder.quantities(-np.ones(count), np.ones(count))
    z, y, u = (builder.quantities(-radius * one, radius * one) for radius in (1, 2, 1))
    builder.require(Rows(1).add_each(1.0, z).add([0], builder.variables(one > 0, binary=True), 1.0), lower=0.0)
    builder.require(Rows(1).add_linear(np.resize([1.0, -1.0], (1, count)) / count, x).add_each(-1.0, u), 0.0, 0.0)
    builder.require(Rows(1).add_each(slope * count, u).add_each(1.0, z).add_each(-1.0, y), 0.0, 0.0)
    return Encoding(builder.model(), [y])


@pytest.mark.parametrize("solver", ["gurobi", "highs"])
@pytest.mark.parametrize("slope", [8e-7, 8e-8, 3e-8, 8e-10])
def test_reduced_costs_under_the_tolerance_do_not_add_up(solver, slope):
    assert 0 <= -1 - 900 * slope - Solver(solver).minimise(many_slight_slopes(slope), 0, 0.0, NEVER).bound < 1e-4


def test_gurobi_env_chooses_resources_and_nothing_else(tmp_path, monkeypatch, capfd):
    loose = {"OptimalityTol": 0.01, "FeasibilityTol": 0.01, "IntFeasTol": 0.1, "Cutoff": -1e6, "ObjScale": 1e9}
    (tmp_path / "gurobi.env").write_text("".join(f"{name} {value}\n" for name, value in loose.items()) + "Threads 1\n")
    monkeypatch.chdir(tmp_path)
    with gurobi.new_environment() as environment, gurobipy.Model(env=environment) as model:
        assert model.Params.Threads == 1
        assert all(model.getParamInfo(name)[2] == model.getParamInfo(name)[-1] for name in loose)
    assert 0 <= -1.0009 - Solver("gurobi").minimise(many_slight_slopes(1e-6), 0, 0.0, NEVER).bound < 1e-4
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("owner", "name", "value", "note"),
    [
        (highspy.Highs, "passModel", lambda *_: highspy.HighsStatus.kWarning, "did not take"),
        (highspy.Highs, "run", lambda *_: highspy.HighsStatus.kError, "an error"),
        (highspy.Highs, "getModelStatus", lambda *_: highspy.HighsModelStatus.kUnknown, "Unknown"),
        (highs, "_OPTIONS", {"output_flag": False, "mip_feasibility_tolerance": -1.0}, "rejected mip_feas"),
        (gurobi, "_PARAMETERS", {"Cutoff": -1e9}, "status CUTOFF"),
    ],
)
def test_a_solver_that_fails_is_named_and_gives_no_bound(owner, name, value, note, monkeypatch):
    monkeypatch.setattr(owner, name, value)
    network, solver = rbf_network([2, 2, 1]), "gurobi" if owner is gurobi else "highs"
    result = kp.bounds(network, -1, 1, "milp", solver=solver, max_subproblems=1000)
    assert_contains(result, *attained(network, box_of(network, -1, 1)))
    assert result.status == "stalled" and note in result.notes[0]


def test_an_answer_that_contradicts_itself_is_sought_again_without_presolve():
    builder = Builder()
    builder.require(Rows(1).add(0, builder.variables(np.ones(2, bool)), 1.0), lower=1.5)
    task, right = Task(builder.model(), 0, 0.0), Outcome(0.5, np.array([0.5, 1]), True)
    for wrong in Outcome(0.0, np.zeros(2), True), right._replace(bound=0.6):
        assert checked(task, {True: wrong, False: right}.get) is right
        twice = checked(task, {True: wrong, False: wrong}.get)
        assert twice.bound == -math.inf and twice.fault
