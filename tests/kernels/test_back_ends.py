"""On piecewise linear curves both back ends have the same grid, the kinks, so they must agree to rounding."""

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.branching import compiled_subproblems, torch_subproblems
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.propagation.methods import CROWN, IBP
from kan_pwa_plugin.search.backends import Backend, CompiledBackend
from tests.tools import box_of, family, rbf_network

SPECS = torch.tensor([[[1.0, -0.5], [-1.0, 0.5]]], dtype=torch.float64)
NETWORKS = {
    "abstraction": lambda: form_of(kp.abstract(rbf_network([10, 5, 2]), -1, 1, pieces=7)),
    "linear-spline": lambda: family("linear-spline", 10)[1],
    "mlp-relu": lambda: family("mlp-relu", 10)[1],
}


@pytest.mark.parametrize("method", [IBP, CROWN])
@pytest.mark.parametrize("name", NETWORKS)
def test_roots(name, method):
    network, centres = NETWORKS[name](), torch.rand(20, 10).double() - 0.5
    boxes = kp.Interval(centres - 0.3, centres + 0.3)
    assert CompiledBackend(NEVER).code_for(network) is not None
    ours, theirs = (own.propagate(network, boxes, SPECS, method, NEVER) for own in (CompiledBackend(NEVER), Backend()))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_subproblems(monkeypatch):
    """With ranges that only one input's split narrows, no ascent and no cutoff."""
    monkeypatch.setattr(compiled_subproblems, "_STEPS", 0)
    monkeypatch.setattr(torch_subproblems, "_SUBPROBLEM_STEPS", 0)
    network = form_of(kp.abstract(rbf_network([10, 2]), -1, 1, pieces=7))
    root, found = Backend().root(network, box_of(network, -0.8, 0.8), SPECS, CROWN, NEVER), []
    code, owner = CompiledBackend(NEVER).code_for(network), torch.arange(10) % 2
    for own in compiled_subproblems.CompiledSubproblems(code, *root[:2]), torch_subproblems.TorchSubproblems(*root[:2]):
        rows, far = torch.zeros(10, own.length).double(), torch.full((10,), 1e9).double()
        for part, (lower, upper) in zip(own.nodes, root.relaxation.ranges, strict=True):
            rows[:, part], rows[:, own.width :][:, part] = lower, upper
        rows[range(10), range(10)] = 0.2
        found.append(own.bound(rows, owner, far, -far, Effort()).bound)
    np.testing.assert_allclose(*found, atol=1e-9)
    assert (found[0] > root.bound[0, owner] + 1e-3).any()
