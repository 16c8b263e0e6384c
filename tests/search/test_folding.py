"""Networks without what a box leaves constant, against the networks themselves."""

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.attack.gradient_search import seek_zero
from kan_pwa_plugin.attack.region import Region
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.search.folding import folded
from tests.tools import AMPLE, attained, box_of, sample


class MaskedMean(nn.Module):
    """The mean of a small network over the members of a set, which a mask chooses among six."""

    def __init__(self, activation):
        super().__init__()
        self.member = nn.Sequential(nn.Linear(2, 5), activation, nn.Linear(5, 5), nn.ReLU())
        self.head = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 1))

    def forward(self, x):
        members, mask = x.view(-1, 6, 3).split([2, 1], 2)
        return self.head((self.member(members) * mask).sum(1) / mask.sum(1))


class OwnSlopes(nn.Module):
    def __init__(self):
        super().__init__()
        self.slopes = nn.Parameter(torch.rand(5) + 0.5)

    def forward(self, x):
        return (x * self.slopes).sin()


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr("kan_pwa_plugin.search.folding._FEWEST_FOLDED", 0)


def query(activation, *free):
    network = kp.load(MaskedMean(activation), example_input=torch.rand(2, 18) + 0.5)
    lower = torch.rand(18).double()
    lower[2::3] = torch.tensor([1.0, 1, 0, 1, 0, 0])
    upper = lower.nextafter(lower + (lower % 1))  # as a decimal that is typed for both ends becomes
    upper[list(free)] += 2
    return network, box_of(network, lower, upper)


@pytest.mark.parametrize("make", [nn.ReLU, nn.SiLU, OwnSlopes])
def test_the_folded_network_has_the_same_values(make):
    network, box = query(make(), 3, 4)
    small, x = folded(network, box), sample(box, 200)
    assert small.only_layers and not network.only_layers
    assert 2 * sum(node.size for node in small.nodes[1:]) < sum(node.size for node in network.nodes[1:])
    assert torch.allclose(small(x), network(x), rtol=0, atol=1e-9)
    points = kp.bounds(small, x, x, "ibp")
    assert (points.lower <= network(x).numpy()).all() and (network(x).numpy() <= points.upper).all()


def test_a_product_of_two_values_that_vary_is_kept():
    network, box = query(nn.SiLU(), 3, 5)
    assert folded(network, box) is network


def test_a_verdict_on_it_is_right_on_both_sides_of_the_maximum():
    network, box = query(nn.SiLU(), 3)
    most = attained(network, box)[1][0]
    text = "".join(f"(declare-const X_{i} Real)" for i in range(18)) + "(declare-const Y_0 Real)"
    ends = enumerate(zip(*(side[0].tolist() for side in box), strict=True))
    text += "".join(f"(assert (<= {low!r} X_{i}))(assert (<= X_{i} {high!r}))" for i, (low, high) in ends)
    verdicts = [kp.verify(network, f"{text}(assert (>= Y_0 {most + d:.8f}))", **AMPLE).verdict for d in (-1e-4, 1e-4)]
    assert verdicts == ["sat", "unsat"]


def test_a_point_is_found_in_a_narrow_valley():
    def violation(x):
        return torch.maximum((x[:, 0] - 0.6 * x[:, 1]).abs() - 1e-3, (x[:, 0] + x[:, 1] - 0.9).abs() - 1e-3)

    region = Region(Interval(-torch.ones(1, 2).double(), torch.ones(1, 2).double()))
    x, values = seek_zero(violation, region, region.box.middle, 40, NEVER)
    assert values < 0 and violation(x) == values


def test_entries_that_are_zero_but_for_rounding_are_constants():
    network, box = query(nn.ReLU(), 3)
    sizes = [node.size for node in folded(network, box).nodes]
    box.upper[0, 2::3] += 1e-17
    assert [node.size for node in folded(network, box).nodes] == sizes
