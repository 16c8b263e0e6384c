"""The node kind that the manual adds, in every engine. It defines only the rules that have no default."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.bases.elementary import Square
from kan_pwa_plugin.network.nodes import Curves, Input, Layer, Linear, Linearisation, Node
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
    result = kp.bounds(network, -radius, radius, method, max_subproblems=8 if method == "milp" else 100, solver="highs")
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


def test_branching_behind_a_wide_layer(network):
    wide, narrow = rbf_network([2, 20, 4], 3), rbf_network([2, 20, 4], 4)
    nodes = [*wide.nodes, narrow.nodes[2], *(node.renumbered([0, 2, 3, 4]) for node in network.nodes[3:])]
    deeper = network.with_nodes(nodes)
    assert_contains(
        kp.bounds(deeper, -0.5, 0.5, "bab", max_subproblems=100), *attained(deeper, box_of(deeper, -0.5, 0.5))
    )


@dataclass(frozen=True, eq=False)
class Parabola(Node):
    """5x + x², whose linear term is known only to its linearisation."""

    x: int

    size = 1
    sources = property(lambda self: (self.x,))
    curves = property(lambda self: (Curves(self.x, SQUARE, ONE),))

    def evaluate(self, earlier):
        return 5 * earlier[self.x] + earlier[self.x] ** 2

    def linearise(self, ranges):
        return Linearisation(0 * ONE, (Linear(self.x, 5 * ONE),))

    def renumbered(self, position):
        return replace(self, x=position[self.x])


SQUARE, ONE = Square(), torch.ones(1, 1).double()


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_a_kind_with_a_curve_and_a_term_on_one_source(method):
    network = kp.Network((Input((1,)), Parabola(0), Layer(0 * ONE[0], curves=(Curves(1, SQUARE, ONE),))))
    result = kp.bounds(network, 0, 1, method, solver="highs")
    assert result.lower[0] <= 0 and 36 <= result.upper[0] < 36.1
