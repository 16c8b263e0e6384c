"""The MILPs' own bounds against brute force, with no attained value to hide a wrong encoding."""

import math

import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.milp.encoding import FORMULATIONS
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.network.editing import as_layers
from kan_pwa_plugin.propagation.methods import CROWN, relax
from kan_pwa_plugin.search.refinement import CONTRADICTION, Refinement
from tests.tools import assert_contains, attained, box_of, family, rbf_network


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "name", ["fastkan-base", "efficient-kan", "pykan-products", "chebyshev", "mlp-tanh", "mlp-relu"]
)
def test_the_raw_bound_is_below_the_minimum_and_near_it(name, formulation):
    truth, network = family(name)
    box = box_of(network, [-0.3, 0.0], [0.2, 0.4])
    low, high = (side[0] for side in attained(truth, box, count=20000))
    with torch.no_grad():
        network = as_layers(network, relax(network, box, CROWN, len(network.nodes)).ranges)
        root = relax(network, box, CROWN, len(network.nodes))
        for sign, least in (1.0, low), (-1.0, -high):
            solver, spec = Solver("highs"), torch.tensor([sign, 0.0]).double()
            run = Refinement(root, len(network.nodes) - 1, spec, -math.inf, solver, formulation)
            for _ in range(2):
                assert run.step(math.inf, 1e-4 * (high - low), Effort(max_subproblems=2000)) is not None
                assert run.bound <= least and not solver.notes
            assert run.bound > least - 0.2 * (high - low)


@pytest.mark.parametrize("excess", [100.0, math.inf])
def test_a_contradicted_bound_is_ignored_and_fails_every_containment_test(excess, monkeypatch):
    network, minimise = rbf_network([2, 3, 1], 1), Solver.minimise
    monkeypatch.setattr(Solver, "minimise", lambda *arguments: minimise(*arguments)._replace(bound=excess))
    result = kp.bounds(network, -1, 1, "milp", solver="highs", max_subproblems=20)
    low, high = attained(network, box_of(network, -1, 1))
    assert result.lower <= low and result.upper >= high and CONTRADICTION in result.notes
    with pytest.raises(AssertionError, match="cut off a real trace"):
        assert_contains(result, low, high)
