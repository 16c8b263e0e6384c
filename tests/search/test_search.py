import os
import signal

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import build
from kan_pwa_plugin.abstraction.building import Recipe
from kan_pwa_plugin.attack.region import Polytope, Region
from kan_pwa_plugin.branching.branch_and_bound import BranchAndBound
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.branching.input_splitting import InputSplitting
from kan_pwa_plugin.branching.pool import Pool
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.propagation.backward import Objective
from kan_pwa_plugin.propagation.methods import CROWN, relax
from kan_pwa_plugin.search import backends, extremes
from kan_pwa_plugin.search.attempt import Case
from kan_pwa_plugin.search.decision import decide
from kan_pwa_plugin.search.driver import Problem
from tests.tools import (
    assert_contains,
    attained,
    box_of,
    counted_work,
    family,
    rbf_network,
    searched,
    splitting_neurons,
    width,
)

seeds = st.integers(0, 10**6)
GRID = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 401).double()])


@pytest.mark.parametrize("kind", [splitting_neurons, InputSplitting])
@settings(max_examples=8)
@given(seeds)
def test_branching_alone_finds_the_minimum_and_never_passes_it(kind, seed):
    # The cutoff is above the minimum, so no attained value can hide a subproblem that was wrongly closed.
    network = rbf_network([2, 4, 3, 1], seed)
    least, start = network(GRID).min().item(), relax(network, box_of(network, -1, 1), CROWN, 4)
    tree, cutoffs = kind(start, Objective(3, torch.ones(1, 1, 1).double()), [-np.inf], 2**24), [least + 0.02]
    for _ in range(60):
        tree.step(tree.unfinished(cutoffs), cutoffs, Effort())
        assert tree.bounds[0] <= least
        if tree.bounds[0] > least - 0.01:
            return
    pytest.fail("no convergence")


@given(seeds)
def test_a_full_pool_keeps_its_bound_and_its_size(seed):
    pool, bounds = Pool(1, 0, torch.device("cpu")), torch.from_numpy(np.random.default_rng(seed).normal(size=1500))
    for part in bounds.split(300):
        pool.put(part[:, None], part)
    assert len(pool) <= 256 and pool.bound == bounds.min()
    rows, kept = pool.take(1000)
    assert (rows[:, 0] == kept).all() and pool.bound <= bounds[~torch.isin(bounds, kept)].min()


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_polytopes(method):
    network, matrix, limit = rbf_network([2, 3, 1], 1), np.array([[1.0, 1.0], [-1.0, 2.0]]), np.array([-0.3, 0.1])
    y = network(GRID[(GRID.numpy() @ matrix.T <= limit).all(1)]).numpy()
    result = searched(network, -1, 1, method, constraints=(matrix, limit), gap=2e-3, solver="highs")
    assert_contains(result, y.min(0), y.max(0))
    if method in ("milp", "bab"):
        assert width(result) < 1.02 * np.ptp(y) < np.ptp(network(GRID).numpy())
        assert (np.concatenate([result.argmin, result.argmax]) @ matrix.T <= limit + 1e-9).all()


def test_an_equality_among_the_inputs():
    network, t = rbf_network([2, 3, 1], 1), np.linspace(-0.7, 1, 20001)
    result = searched(network, -1, 1, "bab", constraints=([[1, 1], [-1, -1]], [0.3, -0.3]), gap=2e-3)
    y = network(np.stack([t, 0.3 - t], 1))
    assert_contains(result, y.min(0), y.max(0))
    assert width(result) < 1.01 * np.ptp(y)


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_no_time_at_all_still_gives_a_sound_bound(method):
    network = rbf_network([3, 5, 4, 2])
    for options in {}, {"breakpoints": "edge"}:
        result = kp.bounds(network, -1, 1, method, timeout=0, **options)
        assert_contains(result, *attained(network, box_of(network, -1, 1)))
        assert result.status == "timeout"


def test_ctrl_c_ends_the_search_with_a_sound_bound(monkeypatch):
    class Interrupted(BranchAndBound):
        def rounds(self, *arguments):
            os.kill(os.getpid(), signal.SIGINT)
            return super().rounds(*arguments)

    monkeypatch.setattr(backends, "BranchAndBound", Interrupted)
    network = rbf_network([6, 8, 8, 1])
    result = kp.bounds(network, -1, 1, "bab", timeout=np.inf)
    assert_contains(result, *attained(network, box_of(network, -1, 1)))
    assert result.status == "interrupted" and kp.bounds(network, -1, 1).status == "done"


@pytest.mark.parametrize(("margin", "verdict"), [(0.01, "unsat"), (-0.01, "sat")])
def test_a_conjunction_is_decided_on_either_side_of_its_threshold(margin, verdict):
    network = rbf_network([2, 4, 2], 3)
    y = network(GRID)
    level = y[:, 1].median()
    least = y[(y[:, 1] >= level) & (GRID.sum(1) <= 0.5), 0].min()
    on_inputs, on_outputs = (
        torch.tensor([[0, 0], [0, 0], [1, 1]]).double(),
        torch.tensor([[1, 0], [0, -1], [0, 0]]).double(),
    )
    case = Case(box_of(network, -1, 1), on_inputs, on_outputs, torch.tensor([least - 2 * margin, -level, 0.5]).double())

    def confirm(_index, x):
        return bool((x @ on_inputs.T + network(x) @ on_outputs.T <= case.limit).all(1).any())

    assert decide(network, [case], confirm, effort := Effort(max_subproblems=10**6)).verdict == verdict
    assert effort.subproblems or verdict == "sat"


@pytest.mark.parametrize("name", ["efficient-kan", "mlp-relu"])
def test_tensors_are_made_on_the_network_s_device(name, torch_only):
    """With another default device, any tensor made without one fails to mix: what a GPU would show."""
    network = family(name, 8)[1]
    box, specs = box_of(network, torch.linspace(-1, 1, 8), torch.linspace(-0.9, 1.1, 8)), torch.eye(2).double()
    polytope = Polytope(torch.ones(1, 8).double(), torch.tensor([0.5]).double())
    expected = attained(network, box)
    with torch.device("meta"), torch.no_grad(), counted_work() as work:
        problem = Problem(network, Region(box, polytope, polytope.deepest_point(box)), specs)
        for found in (
            extremes.extremes(problem, 0.0, backends.Backend(), Effort(max_subproblems=100)),
            extremes.extremes(
                problem, 0.0, backends.Backend(), Effort(max_subproblems=4), (Solver("highs"), "incremental")
            ),
        ):
            assert (found.bound <= found.attained).all()
        abstractions = [build(network, box, Recipe(breakpoints=mode)) for mode in ("edge", "neuron")]
    assert work["milps"] and work["neurons"] + work["inputs"]
    for abstraction in abstractions:
        assert_contains(kp.bounds(abstraction, *(side[0] for side in box)), *expected)


@pytest.mark.parametrize(("margin", "verdict"), [(0.02, "unsat"), (-0.02, "sat")])
def test_cases_on_one_box_of_a_wide_network_are_decided(margin, verdict):
    network = rbf_network([20, 8, 6, 2], 2)
    box = box_of(network, -0.1, 0.1)
    found = searched(network, -0.1, 0.1, "bab", gap=0.02)
    spans, rows = found.attained_upper - found.attained_lower, torch.eye(2).double()
    limits = torch.from_numpy(found.attained_lower - spans * [margin, abs(margin)])
    cases = [Case(box, torch.zeros(1, 20).double(), rows[[i]], limits[[i]]) for i in range(2)]

    def confirm(index, x):
        return bool((network(x)[:, index] <= limits[index]).any())

    assert decide(network, cases, confirm, effort := Effort(max_subproblems=10**6)).verdict == verdict
    assert effort.subproblems or verdict == "sat"
