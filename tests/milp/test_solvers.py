import sys
from itertools import product

import gurobipy
import highspy
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.abstraction.certificates import interpolate
from kan_pwa_plugin.clock import NEVER, Deadline
from kan_pwa_plugin.milp import gurobi
from kan_pwa_plugin.milp.encoding import Encoding, encode
from kan_pwa_plugin.milp.model import Builder, Rows
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.propagation.methods import IBP, relax
from tests.tools import assert_contains, attained, box_of, rbf_network, sample, width

seeds = st.integers(0, 10**6)
SOLVERS = ["highs", "gurobi"]


def encoded(network, knots, formulation, stride=1):
    ranges = relax(network, box_of(network, -1, 1), IBP, len(network.nodes)).ranges
    fractions = torch.tensor(knots, dtype=torch.float64)
    pieces = {
        source: interpolate(edges, torch.lerp(ranges[source].lower.T, ranges[source].upper.T, fractions), "")
        for source, edges in network.outgoing.items()
    }
    return encode(network, ranges, pieces, formulation, stride)


@settings(max_examples=8)
@given(seeds, st.sampled_from([[0, 0.2, 0.5, 0.7, 1], [0, 0, 0.4, 0.4, 0.6, 1, 1]]))
def test_solvers_and_formulations_agree_and_are_sound(seed, knots):
    network = rbf_network([2, 2, 1], seed)
    bounds = [
        Solver(solver).minimise(encoded(network, knots, formulation), 2, 0.0, NEVER).bound
        for solver, formulation in product(SOLVERS, ["incremental", "big-m"])
    ]
    relaxed = Solver("highs").minimise(encoded(network, knots, "incremental", stride=2), 2, 0.0, NEVER).bound
    assert np.ptp(bounds) < 1e-4
    assert relaxed - 1e-4 <= max(bounds) <= attained(network, box_of(network, -1, 1))[0][0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_optimum_of_an_abstraction_equals_brute_force(solver):
    abstraction = kp.abstract(rbf_network([1, 2, 1], 5), -1, 1, pieces=4, breakpoints="edge")
    first, last = form_of(abstraction).layers.values()
    hidden = first.evaluate([torch.linspace(-1, 1, 1501).double()[:, None]])
    errors = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 21).double()]) * first.error.upper
    z = (hidden[:, None] + errors).flatten(0, 1)
    y, radius = last.evaluate([z, z]), last.error.upper.item()
    for method in "milp", "bab":
        result = kp.bounds(abstraction, -1, 1, method, solver=solver)
        assert result.status == "optimal" and result.attained_lower is None
        assert 0 <= y.min() - radius - result.lower[0] < 5e-3 and 0 <= result.upper[0] - y.max() - radius < 5e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_tiny_coefficients_are_not_lost(solver):
    builder = Builder()
    x, y = builder.quantities(np.full(1500, -1.0), np.ones(1500)), builder.quantities(np.array([-1.0]), np.ones(1))
    builder.require(Rows(1).add_linear(np.full((1, 1500), 9e-8), x).add_each(-1.0, y), 0.0, 0.0)
    model = builder.model()
    assert model.matrix.nnz == 1 and not model.binary.any()
    assert -2e-4 < Solver(solver).minimise(Encoding(model, [x, y]), 1, 0.0, NEVER).bound <= -1500 * 9e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_running_out_of_time_gives_no_false_bound(solver):
    network = rbf_network([4, 6, 1])
    answer = Solver(solver).minimise(encoded(network, np.linspace(0, 1, 12), "big-m"), 2, 0.0, Deadline(0))
    assert not answer.optimal and answer.bound <= attained(network, box_of(network, -1, 1))[0][0]


@pytest.mark.parametrize(("solver", "formulation"), [("highs", "incremental"), ("gurobi", "big-m")])
def test_refinement_closes_the_gap(solver, formulation):
    network = rbf_network([2, 3, 1], 2)
    result = kp.bounds(network, -1, 1, "milp", solver=solver, formulation=formulation, gap=5e-3)
    low, high = attained(network, box_of(network, -1, 1), 20000)
    assert_contains(result, low, high)
    assert (result.status, result.solver) == ("optimal", solver)
    assert width(result) < 1.006 * (high - low)[0] < width(kp.bounds(network, -1, 1, "alpha-crown"))


def test_a_model_beyond_the_licence(monkeypatch):
    class Limited(gurobipy.Model):
        def optimize(self, *_):
            raise gurobipy.GurobiError(10010, "Model too large for size-limited license")

    monkeypatch.setattr(gurobipy, "Model", Limited)
    network = rbf_network([2, 2, 1])
    result = kp.bounds(network, -1, 1, "milp", pieces=3)
    assert result.solver == "highs" and "too large for this Gurobi licence" in result.notes[0]
    with pytest.raises(kp.SolverError, match="too large for this Gurobi licence.*highs"):
        kp.bounds(network, -1, 1, "milp", solver="gurobi")


def test_without_gurobi(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    network = rbf_network([2, 2, 1])
    assert kp.bounds(network, -1, 1, "milp", pieces=3).solver == "highs"
    with pytest.raises(kp.MissingDependencyError, match="pip install gurobipy"):
        kp.bounds(network, -1, 1, "milp", solver="gurobi")


def test_the_gpu_is_claimed_only_where_the_log_shows_one(monkeypatch):
    assert gurobi.log_shows_gpu("CPU model: x\nGPU model: NVIDIA H100\n")
    assert not gurobi.log_shows_gpu("CPU model: x\nNot a GPU build\n")
    network = rbf_network([2, 2, 1])
    plain = kp.bounds(network, -1, 1, "milp", solver="gurobi", pieces=3, device="cpu")
    monkeypatch.setattr(gurobi, "has_gpu", lambda: True)  # any build takes the parameters, and runs PDHG on the CPU
    pdhg = kp.bounds(network, -1, 1, "milp", solver="gurobi", pieces=3)
    assert (plain.solver, pdhg.solver) == ("gurobi", "gurobi-gpu")
    assert width(pdhg) == pytest.approx(width(plain), rel=1e-3)


def test_add_kan_constr_keeps_every_true_pair_and_little_else():
    network = rbf_network([2, 2, 2])
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        x, y = model.addVars(2, lb=-1, ub=1), model.addMVar(2, lb=-100)
        error = kp.add_kan_constr(model, network, x, y, pieces=16).abstraction.error_bound
        for point in sample(box_of(network, -1, 1), 4).numpy():
            for i in range(2):
                x[i].LB = x[i].UB = point[i]
            for sense in 1, -1:
                model.setObjective(y[1].item(), sense)
                model.optimize()
                assert -1e-6 <= sense * (network(point)[1] - model.ObjVal) <= 2 * error[1] + 1e-6
        with pytest.raises(kp.InputError, match="finite lower and upper bound"):
            kp.add_kan_constr(model, network, model.addMVar(2))
        with pytest.raises(kp.InputError, match="x must be 2 Gurobi variables"):
            kp.add_kan_constr(model, network, [x[0]])


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
def test_written_files_solve_to_the_bound(suffix, tmp_path):
    abstraction, path = kp.abstract(rbf_network([2, 2, 2]), -1, 1), tmp_path / f"model{suffix}"
    kp.write_milp(abstraction, -1, 0.5, path, output=1, maximise=True)
    expected = kp.bounds(abstraction, -1, 0.5, "bab", outputs=[1]).upper[0]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(expected, abs=1e-3)
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.read(str(path), environment) as model:
        model.optimize()
        assert pytest.approx(expected, abs=1e-3) == model.getVarByName("y_1").X


def subset_sum():
    """The least |w · b − total| over 16 bits b, which takes a search, and its value by brute force."""
    weights = np.random.default_rng(0).uniform(0.5, 1, 16)
    builder, total = Builder(), weights.sum() / 2.1
    bits, miss = builder.variables(np.ones(16, bool), binary=True), builder.quantities(-np.ones(1), np.ones(1))
    for sign in 1, -1:
        builder.require(Rows(1).add(0, bits, sign * weights).add_each(-1.0, miss), upper=sign * total)
    least = np.abs(np.array(list(product([0, 1], repeat=16))) @ weights - total).min()
    return Encoding(builder.model(), [miss]), least


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_limit_on_nodes_is_repeatable_and_keeps_the_dual_bound(solver):
    encoding, least = subset_sum()
    for limit in 0, 1, 20:
        first, second = (Solver(solver).minimise(encoding, 0, 0.0, NEVER, limit) for _ in range(2))
        assert (first.bound, first.nodes) == (second.bound, second.nodes)
        assert not first.optimal and first.bound <= least
        assert limit <= first.nodes < 100  # both solvers can overshoot the limit
        assert limit == 0 or first.bound > -1e-4
    whole = Solver(solver).minimise(encoding, 0, 0.0, NEVER, 10**12)
    assert whole.optimal and whole.nodes > 100 and least - 2e-5 < whole.bound <= least
