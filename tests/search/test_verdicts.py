"""What `verify` does beyond one branch and bound: batches of cases, a MILP, false poles, and its
account of a failure.
"""

import math

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.propagation.backward import Objective
from kan_pwa_plugin.propagation.methods import CROWN, relax
from kan_pwa_plugin.search import decision
from kan_pwa_plugin.search.portfolio import BackgroundMilp
from tests.families.models import Apply
from tests.tools import AMPLE, box_of, rbf_network


def on_box(inputs, radius, condition):
    box = "".join(
        f"(declare-const X_{i} Real)(assert (>= X_{i} -{radius}))(assert (<= X_{i} {radius}))" for i in range(inputs)
    )
    return f"{box}(declare-const Y_0 Real)(assert {condition})"


def test_a_loose_range_is_not_taken_for_a_pole():
    bump = Apply(lambda x: 1 / (1 + x[:, :1] ** 2 - x[:, :1] * x[:, 1:] + x[:, 1:] ** 2))
    network = kp.load(bump, example_input=torch.rand(1, 2))
    assert kp.verify(network, on_box(2, 2, "(>= Y_0 0.5)"), **AMPLE).verdict == "sat"
    assert kp.verify(network, on_box(2, 2, "(>= Y_0 2)"), **AMPLE).verdict == "unsat"
    for method in "crown", "bab":
        result = kp.bounds(network, -2, 2, method, gap=0.01, **AMPLE)
        assert result.lower[0] <= 1 / 13 and 1 <= result.upper[0] < (1.02 if method == "bab" else math.inf)


def test_a_true_pole_is_still_refused():
    network = kp.load(Apply(lambda x: 1 / (x[:, :1] * x[:, 1:] - 3.3)), example_input=torch.rand(1, 2))
    with pytest.raises(kp.DomainError, match="pole"):
        kp.verify(network, on_box(2, 2, "(>= Y_0 1e30)"), **AMPLE)
    with pytest.raises(kp.DomainError, match="pole"):
        kp.bounds(network, -2, 2)


@pytest.mark.parametrize("bad", [None, 0, 511, 512, 599])
def test_many_cases_are_screened_together_and_none_is_lost(bad, monkeypatch):
    network, begun, begin = rbf_network([1, 4, 1]), [], decision._Decider._begin
    monkeypatch.setattr(
        decision._Decider, "_begin", lambda self, index, *rest: begun.append(index) or begin(self, index, *rest)
    )
    starts = np.arange(600) // 2 / 300  # two cases to a box
    values = network(starts[:, None])[:, 0] + np.where(np.arange(600) == bad, -0.01, 0.01)
    cases = "".join(
        f"(and (>= X_0 {s:.6f}) (<= X_0 {s + 1e-5:.6f}) (>= Y_0 {y:.6f}))" for s, y in zip(starts, values, strict=True)
    )
    result = kp.verify(network, f"(declare-const X_0 Real)(declare-const Y_0 Real)(assert (or {cases}))", **AMPLE)
    assert (result.verdict, begun) == (("unsat", []) if bad is None else ("sat", [bad]))


@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_the_background_milp_proves_a_true_limit_and_breaks_a_false_one(margin):
    network = kp.load(nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 1)))
    least = kp.bounds(network, -2, 2, "bab", gap=1e-3, **AMPLE).attained_lower[0]
    relaxation = relax(network, box_of(network, -2, 2), CROWN, len(network.nodes))
    objective = Objective(len(network.nodes) - 1, torch.ones(1, 1, 1, dtype=torch.float64))
    milp = BackgroundMilp(relaxation, objective, float(relaxation.ranges[-1].lower), least + margin, NEVER)
    milp._thread.join()
    assert milp.bound <= least and (milp.bound >= least + margin) == (margin < 0)
    assert margin < 0 or network(milp.inputs.get())[0, 0] < least + margin


def test_an_undecided_verdict_says_how_far_it_got():
    network = rbf_network([6, 8, 8, 1])
    top = kp.bounds(network, -1, 1, "bab", max_subproblems=200).attained_upper[0]
    result = kp.verify(network, on_box(6, 1, f"(or (>= Y_0 100) (>= Y_0 {top + 0.3:.4f}))"), None, max_subproblems=4)
    left, bound, best = (note for note in result.notes if "max_subproblems" not in note)
    assert result.verdict == "unknown" and left == "1 of 2 cases are left open (counted from 0: 1)"
    assert float(bound.split()[-1]) > 0 and 0.25 < float(best.split()[-1]) < 1
