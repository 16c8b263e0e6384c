"""The quick forward pass and the search on it, against dense sampling."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.branching.change_of_basis import change_of_basis
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.branching.input_splitting import InputSplitting
from kan_pwa_plugin.network.editing import with_constraints
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.numerics.rounding import radius_of
from kan_pwa_plugin.propagation.affine import extremes
from kan_pwa_plugin.propagation.affine_pass import AffinePass
from kan_pwa_plugin.propagation.backward import Objective
from kan_pwa_plugin.propagation.cubic_cache import CubicCache
from kan_pwa_plugin.propagation.methods import CROWN, relax
from tests.families.layers import Apply
from tests.families.models import FAMILIES
from tests.tools import attained, box_of, family, rbf_network, sample, splitting_neurons


def root_of(network, lower, upper):
    return relax(network, box_of(network, lower, upper), CROWN, len(network.nodes))


def around(points, within):
    """Ranges [size, box] that hold ``points`` [box, size], from the whole of ``within`` down to no width."""
    scale = within.width * 10 ** (-16 * torch.rand(len(points), 1).double() ** 3)
    lower, upper = (points + sign * scale * (torch.rand_like(points) - 0.2).relu() for sign in (-1, 1))
    return Interval(lower.clamp(*within), upper.clamp(*within)).transposed


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_the_extremes_of_a_parabola(line, quadratic):
    t = np.linspace(-1, 1, 20001)
    values = line * t + quadratic * (1 - 2 * t**2)
    found = extremes(*torch.tensor([[line], [quadratic]], dtype=torch.float64))
    assert [side.item() for side in found] == pytest.approx([values.min(), values.max()], abs=1e-7)


@pytest.mark.parametrize("memory", [0, 2**20], ids=["one slot", "roomy"])
@pytest.mark.parametrize("name", ["fastkan", "efficient-kan", "elementwise", "mlp-relu", "fourier"])
def test_fits_hold_on_new_and_on_stored_windows(name, memory):
    root = root_of(family(name, 3)[1], -3, 2)
    for source, edges in root.network.outgoing.items():
        windows = CubicCache(root, source, memory)
        for seed in 0, 1, 0:
            z = sample(root.ranges[source], 200, seed)
            bounds = around(z, root.ranges[source])
            offset = z.T - bounds.middle
            for reader, (fit, ranges) in windows.fit(bounds).items():
                curves = torch.einsum("onb,nbx->onx", edges.weights[reader], edges.values(z.T))
                assert ((ranges.lower <= curves) & (curves <= ranges.upper)).all()
                shape = fit.slope * offset + fit.shapes * (1 - 2 * (offset / radius_of(bounds)) ** 2)
                assert ((curves.sum(1) - fit.level - shape.sum(1)).abs() <= fit.remainder).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_a_sweep_contains_every_trace(name):
    network = family(name, 3)[1]
    for lower, upper in (-1, 1.5), ([0.5, -2, 1], [0.5, -1.999, 30]):
        root = root_of(network, lower, upper)
        frame, box = change_of_basis(root)
        x = sample(root.ranges[0], 300)
        y = x if frame is None else torch.linalg.solve(frame, x.T).T
        assert ((box.lower <= y) & (y <= box.upper)).all()
        found = AffinePass(root, frame, 2**22).over(around(y, box))
        assert not found.empty.any()
        for values, bounds in zip(network.trace(x), found.ranges, strict=True):
            assert ((bounds.lower <= values.T) & (bounds.upper >= values.T)).all()


def test_only_a_layer_norm_whose_variance_can_vanish_gets_a_frame():
    network = family("fastkan", 3)[1]
    frame = change_of_basis(root_of(network, -1, 1))[0]
    assert any(torch.allclose(column, torch.ones(3).double()) for column in frame.T)
    assert change_of_basis(root_of(network, [0.1, -1.1, -0.5], [1.1, -0.1, 0.5]))[0] is None
    assert change_of_basis(root_of(family("fastkan-base", 3)[1], -1, 1))[0] is None


def converge(root, objective, least, margin):
    """The cutoff is above the minimum, so no attained value can hide a box that was wrongly closed."""
    tree, cutoffs = InputSplitting(root, objective, [-np.inf], 2**26), [least + margin]
    for _ in range(25):
        tree.step(tree.unfinished(cutoffs), cutoffs, Effort())
        assert tree.bounds[0] <= least + 1e-12
        if tree.bounds[0] > least - margin:
            return
    pytest.fail("no convergence")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_search_in_a_frame(seed, sign):
    truth, network = family("fastkan", 2, seed)
    root = root_of(network, [-1, -0.5], [0.7, 1])
    diagonal = torch.cartesian_prod(torch.linspace(-0.5, 0.7, 300), torch.linspace(-5, 5, 600).sinh() / 3000).double()
    x = torch.cat([diagonal.cumsum(1).clamp(*root.ranges[0]), sample(root.ranges[0], 50000)])
    low, high = attained(truth, root.ranges[0])
    least = min((sign * truth(x)[:, 1]).min().item(), sign * low[1], sign * high[1])
    converge(root, Objective(len(network.nodes) - 1, torch.tensor([[[0.0, sign]]]).double()), least, 0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_search_with_limits_on_inputs_and_outputs(seed):
    network, grid = rbf_network([2, 4, 2], seed), torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 801).double()])
    on_inputs, on_outputs = torch.tensor([[[1, 2], [0, 0]], [[0, 0], [0, 1]]]).double()
    rows = grid @ on_inputs.T + network(grid) @ on_outputs.T
    values, free = network(grid)[:, 0], network(grid)[:, 0].argmin()
    signs = torch.where(rows[free] > rows.median(0).values, 1.0, -1.0).double()  # both rows cut off the free minimum
    limit = (signs * rows).quantile(0.5, dim=0)
    least = values[(signs * rows <= limit).all(1)].min().item()
    limited = with_constraints(network, signs[:, None] * on_inputs, signs[:, None] * on_outputs, limit)
    assert least > values[free] + 0.02
    converge(root_of(limited, -1, 1), Objective(2, torch.tensor([[[1.0, 0.0]]]).double()), least, 0.01)


@pytest.mark.parametrize(
    ("activation", "radius", "kind"),
    [
        (lambda x: torch.where(x > 0, x**1.5, x), 3, InputSplitting),
        (lambda x: torch.where(x > 1e-30, x * x.log(), 0 * x), 3, InputSplitting),
        (lambda x: 1 / (1.5 + x.sin() + x.cos()), 1000, splitting_neurons),
    ],
    ids=["guarded power", "guarded logarithm", "false poles"],
)
def test_a_cell_without_a_finite_slack_falls_back_on_the_root(activation, radius, kind):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(3, 8), Apply(activation), nn.Linear(8, 8), Apply(activation), nn.Linear(8, 2))
    network = kp.load(module.eval(), example_input=torch.zeros(1, 3))
    root = root_of(network, -radius, radius)
    with torch.no_grad():
        least = module.double()(sample(root.ranges[0], 20000))[:, 0].min().item()
        objective = Objective(len(network.nodes) - 1, torch.tensor([[[1.0, 0.0]]]).double())
        tree, cutoffs = kind(root, objective, [-1e9], 2**26), [least + 0.1]
        for _ in range(3):
            tree.step(tree.unfinished(cutoffs), cutoffs, Effort())
    assert -1e9 < tree.bounds[0] <= least
