"""What every query gets from the one driver."""

import copy
import itertools
import pickle

import numpy as np
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.batch.job import Job, run_job
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.network.editing import with_constraints
from kan_pwa_plugin.propagation.backward import Objective
from kan_pwa_plugin.propagation.methods import CROWN, relax
from kan_pwa_plugin.search import ranges
from kan_pwa_plugin.search.refinement import Refinement
from kan_pwa_plugin.settings import SETTINGS, options
from tests.tools import box_of, rbf_network, splitting_neurons


def test_no_search_starts_after_the_time_is_up(monkeypatch):
    monkeypatch.setattr(ranges, "extremes", None)
    network, centres = rbf_network([2, 3, 1]), np.random.default_rng(0).uniform(-1, 1, (50, 2))
    found = kp.bounds(network, centres - 0.1, centres + 0.1, "bab", timeout=0)
    assert found.status == "timeout" and (found.lower <= network(centres)).all()
    np.testing.assert_allclose(found.attained_upper, network(centres))


def test_a_milp_keeps_the_other_rows_of_a_conjunction():
    """Eight clauses on three variables cannot all hold, but only where the variables are 0 or 1."""
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))
    first, second = nn.Linear(3, 14), nn.Linear(14, 2)
    first.weight.data = torch.tensor(np.vstack([-signs, np.eye(3), 2 * np.eye(3)])).float()
    first.bias.data = torch.tensor(np.r_[1 - (signs < 0).sum(1), np.zeros(3), -np.ones(3)]).float()
    second.weight.data = torch.tensor([[1.0] * 8 + [0] * 6, [0] * 8 + [1] * 3 + [-1] * 3])
    second.bias.data.zero_()
    rows, limits = torch.eye(2).double(), torch.tensor([torch.inf, 0]).double()
    network = with_constraints(kp.load(nn.Sequential(first, nn.ReLU(), second)), rows.new_zeros(2, 3), rows, limits)
    root = relax(network, box_of(network, 0, 1), CROWN, len(network.nodes))
    run = Refinement(root, len(network.nodes) - 1, rows[0], -1.0, Solver("highs"), "incremental")
    run.step(np.inf, 0.0, Effort(NEVER))
    assert 0.99 < run.bound <= 1


def test_a_fixed_input_adds_nothing_to_a_lipschitz_constant():
    line = nn.Linear(2, 1)
    line.weight.data = torch.tensor([[1.0, -100.0]])
    assert 1 <= kp.lipschitz(line, [0, 0.5], [1, 0.5]).upper < 1.01


def test_a_difference_has_no_pole_that_its_networks_lack():
    model = nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4, eps=1e-12), nn.Linear(4, 1))
    assert np.isfinite(kp.bounds(kp.difference(model, copy.deepcopy(model).half().float()), -1000, 1000).upper)


def test_a_bound_that_is_no_number_proves_nothing():
    network = rbf_network([2, 1])
    root = relax(network, box_of(network, -1, 1), CROWN, 2)
    tree = splitting_neurons(root, Objective(1, torch.ones(1, 1, 1).double()), [-9.0], 2**20)
    tree._put(tree._roots, torch.tensor([torch.nan]).double(), torch.tensor([0]), torch.tensor([False]), [0.0], 0.0)
    assert tree.bounds == [-9.0]


class Asking(Job):
    columns, count = {"query": int, "kernels": int}, 1
    digest, failure, seconds = lambda _: "0" * 64, None, lambda *_: 1

    def answer(self, queries):
        return [{"query": 0, "kernels": int(options().kernels)}]


def test_a_job_takes_its_callers_options_along(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(SETTINGS, "kernels", False)
        run_job(job := Asking(), None, 0, None)
    assert options().kernels and not pickle.loads(pickle.dumps(job.options)).kernels and job([0])[0]["kernels"] == 0
