"""The node kind that the manual adds, in every engine. It defines only the rules that have no default."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.network.nodes import Curves, Layer
from tests.tools import assert_contains, attained, box_of, rbf_network, sample, width

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture(scope="module")
def network():
    (code,) = (block for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S) if "(Node)" in block)
    exec(code, names := {"__name__": __name__})
    first, second = rbf_network([2, 4, 2], 1), rbf_network([2, 4, 2], 2)
    (term,) = first.nodes[2].curves
    last = Layer(first.nodes[2].bias, curves=(Curves(3, term.basis, term.weight),))
    return first.with_nodes([*first.nodes[:2], second.nodes[1], names["Maximum"](1, 2, 4), last])


@pytest.mark.parametrize("radius", [0.01, 0.5])
@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_every_method_is_sound(network, method, radius):
    result = kp.bounds(network, -radius, radius, method, max_subproblems=100, solver="highs")
    assert_contains(result, *attained(network, box_of(network, -radius, radius)))


def test_branching_closes_the_gap(network):
    result = kp.bounds(network, -0.5, 0.5, "bab", gap=1e-2, max_subproblems=200_000)
    low, high = attained(network, box_of(network, -0.5, 0.5))
    assert result.status == "optimal" and width(result) < 1.02 * np.mean(high - low)


def test_it_is_abstracted_and_exported(network, tmp_path):
    x, abstraction = sample(box_of(network, -0.1, 0.1), 500), kp.abstract(network, -0.1, 0.1)
    assert ((network(x) - abstraction(x)).abs().numpy() <= abstraction.error_bound).all()
    kp.export(network, tmp_path / "maximum.onnx")
    torch.testing.assert_close(kp.load(tmp_path / "maximum.onnx")(x), network(x), atol=1e-5, rtol=0)
