"""FastKANs whose LayerNorm is too wide for forms of its own, against gradient attacks on the torch module."""

import json

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.branching.statistic_splitting import StatisticSplitting
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.propagation.affine_pass import AffinePass
from kan_pwa_plugin.propagation.backward import CHORDS, Objective
from kan_pwa_plugin.propagation.methods import CROWN, relax
from kan_pwa_plugin.propagation.semidefinite import tighten
from kan_pwa_plugin.propagation.zonotopes import Zonotopes
from tests.families.models import Apply
from tests.tools import assert_contains, attained, box_of, family, sample, width

INPUTS = 200
CENTRE = torch.linspace(-1, 1, INPUTS).double() ** 3
BOTH_SIDES = torch.tensor([[[1.0, 0.0], [-1.0, 0.0]]]).double()


@pytest.mark.parametrize("radius", [0, 1e-6, 0.02, 0.2, 2.0])
@pytest.mark.parametrize("name", ["fastkan", "pykan-products", "residual", "mlp-relu"])
def test_implicit_forms_and_outer_nodes_are_sound(name, radius, monkeypatch):
    monkeypatch.setattr("kan_pwa_plugin.tuning.WIDEST_FORM", 1)  # every elementwise node, in the hidden layers too
    truth, network = family(name, 40)
    box, count = box_of(network, CENTRE[::5] - radius, CENTRE[::5] + radius), len(network.nodes)
    relaxation = relax(network, box, CROWN, count)
    zonotopes = Zonotopes(relaxation)
    for index, values in enumerate(network.trace(sample(box, 500))):
        bounds = relaxation.ranges[index]
        if index:
            bounds = bounds.meet(zonotopes.range(index))
        assert ((bounds.lower <= values) & (values <= bounds.upper)).all()
    bound, (low, high) = (
        tighten(relaxation, Objective(count - 1, BOTH_SIDES), CHORDS, 12, NEVER)[0],
        attained(truth, box, 200),
    )
    assert bound[0, 0] <= low[0] + 1e-12 and bound[0, 1] <= -high[0] + 1e-12


@pytest.mark.parametrize("name", ["fastkan", "pykan-products", "residual", "mixture"])
def test_splitting_few_inputs_is_sound_with_implicit_forms(name, monkeypatch):
    monkeypatch.setattr("kan_pwa_plugin.tuning.WIDEST_FORM", 1)
    _, network = family(name)
    root, part = relax(network, box_of(network, -1, 1), CROWN, len(network.nodes)), box_of(network, 0.2, 0.3)
    found = AffinePass(root, None, 2**20).over(part.transposed)
    for index, values in enumerate(network.trace(sample(part, 500))):
        for bounds in found.ranges[index], found.forms.range(found.forms[index]):
            assert ((bounds.transposed.lower <= values) & (values <= bounds.transposed.upper)).all()


def test_a_narrow_dip_behind_a_wide_normalisation_is_not_certified():
    inner = torch.nn.Sequential(torch.nn.Linear(2, 200), torch.nn.RMSNorm(200, eps=1e-5), torch.nn.Linear(200, 2))
    there = inner(torch.tensor([[0.3137, -0.4271]])).detach()
    dip = torch.nn.Sequential(inner, Apply(lambda y: -torch.relu(1 - 3000 * (y - there).abs().sum(1, keepdim=True))))
    result = kp.bounds(dip, -1, 1, "bab", timeout=None, max_subproblems=1500)
    assert result.lower[0] <= -0.999


def test_the_semidefinite_bound_closes_most_of_the_gap():
    truth, network = family("fastkan", INPUTS)
    low, high = attained(truth, box_of(network, CENTRE - 0.004, CENTRE + 0.004), 100, 40)
    linear, quadratic = (kp.bounds(network, CENTRE - 0.004, CENTRE + 0.004, m) for m in ("crown", "alpha-crown"))
    assert_contains(quadratic, low, high)
    assert width(quadratic) - np.mean(high - low) < 0.6 * (width(linear) - np.mean(high - low))


def test_splitting_statistics_rises_and_never_passes_the_minimum():
    truth, network = family("fastkan", INPUTS)
    box, count = box_of(network, CENTRE - 0.02, CENTRE + 0.02), len(network.nodes)
    root, objective = relax(network, box, CROWN, count), Objective(count - 1, BOTH_SIDES[:, :1])
    start, least = tighten(root, objective, CHORDS, 48, NEVER)[0].item(), attained(truth, box, 100, 40)[0][0]
    tree, cutoffs = StatisticSplitting(root, objective, [start], 2**24), [least + 1]
    for _ in range(12):
        tree.step(tree.unfinished(cutoffs), cutoffs, Effort())
    assert start + 0.1 * (least - start) < tree.bounds[0] <= least


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "bab"])
def test_certify_attacks_with_every_method_and_keeps_the_counterexample(method):
    truth, network = family("fastkan", INPUTS)
    x = CENTRE[None] * torch.tensor([[1.0], [-1.0]])
    for row, centre in zip(kp.certify(network, x, 0.3, method=method, workers=0).rows, x, strict=True):
        point = torch.tensor(json.loads(row["counterexample"]), dtype=torch.float64)
        assert row["status"] == "falsified" and ((point - centre).abs() <= 0.3).all()
        assert truth(point[None])[0].argmax() != row["label"]
    assert kp.certify(network, x, 1e-6, method=method, workers=0).counts["certified"] == 2


def test_the_opening_attack_reaches_the_corners():
    truth, network = family("fastkan", INPUTS)
    low, high = attained(truth, box_of(network, CENTRE - 0.02, CENTRE + 0.02), 100, 40)
    result = kp.bounds(network, CENTRE - 0.02, CENTRE + 0.02, "bab", max_subproblems=1)
    assert (result.attained_upper - result.attained_lower > 0.98 * (high - low)).all()
