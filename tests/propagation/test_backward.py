from dataclasses import replace

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.bases.elementary import Hinges, Square
from kan_pwa_plugin.network.nodes import Curves, Input, Layer, Linear
from kan_pwa_plugin.numerics.bundle import Bundle
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.propagation.ascent import free_sites
from kan_pwa_plugin.propagation.backward import Objective, Slopes, backward
from kan_pwa_plugin.propagation.methods import CROWN, Method, relax
from kan_pwa_plugin.propagation.supergradient import supergradient
from kan_pwa_plugin.propagation.tables import SharedTable
from kan_pwa_plugin.propagation.zonotopes import Zonotopes
from tests.tools import assert_contains, attained, box_of, family, rbf_network, sample, width

seeds = st.integers(0, 10**6)
GRAPHS = ["fastkan", "pykan-products", "residual", "mlp-relu"]


def problem(name, seed, radius):
    network, generator = family(name, 3)[1], torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    centre = normal(3)
    box, count = box_of(network, centre - radius, centre + radius), len(network.nodes)
    offsets = {site: normal(1, 4, network.nodes[site.node].size) for site in free_sites(network, count)}
    return relax(network, box, CROWN, count), Objective(count - 1, normal(1, 4, 2)), offsets


@given(st.sampled_from(GRAPHS), seeds, st.sampled_from([1e-6, 0.01, 0.3, 4.0]))
def test_any_slopes_give_a_sound_bound(name, seed, radius):
    relaxation, objective, offsets = problem(name, seed, radius)
    trace = relaxation.network.trace(sample(relaxation.ranges[0], 1000, seed))
    for values, bounds in zip(trace, relaxation.ranges, strict=True):
        assert ((bounds.lower <= values) & (values <= bounds.upper)).all()
    least = (trace[-1] @ objective.specs[0].T).amin(0)
    for scale in 0, 1e-3, 1:
        slopes = Slopes({site: scale * offset for site, offset in offsets.items()})
        assert (backward(relaxation, objective, slopes).bound[0] <= least).all()


@pytest.mark.parametrize("name", GRAPHS)
def test_forward_pass_is_the_gradient(name):
    relaxation, objective, offsets = problem(name, 1, 0.3)
    found = backward(relaxation, objective, Slopes(offsets), certified=False)
    mismatch = supergradient(relaxation, Slopes(offsets), found).mismatch
    for site, offset in offsets.items():
        moved = backward(relaxation, objective, Slopes({**offsets, site: offset + 1e-7}), certified=False)
        torch.testing.assert_close((moved.bound - found.bound) / 1e-7, mismatch[site].sum(-1), atol=1e-4, rtol=1e-4)


@given(seeds)
def test_a_point_is_enclosed_in_high_precision(seed):
    network = rbf_network([2, 3, 1], seed)
    x = sample(box_of(network, -1, 1), 2, seed)[1].tolist()
    with mpmath.workdps(60):
        z = [mpmath.mpf(value) for value in x]
        for layer in network.layers.values():
            (term,) = layer.curves
            bumps = [[mpmath.exp(-(((zi - c) / 0.5) ** 2)) for c in term.basis.centres.flatten().tolist()] for zi in z]
            z = [mpmath.fsum(map(mpmath.fdot, row, bumps)) for row in term.weight.tolist()]
        for method in "ibp", "crown", "alpha-crown":
            result = kp.bounds(network, x, x, method)
            assert result.lower[0] < z[0] < result.upper[0] < result.lower[0] + 1e-9


@given(seeds)
def test_a_shared_table_bounds_each_range_closely(seed):
    network = rbf_network([3, 2], seed)
    table = relax(network, box_of(network, -4, 9), CROWN, 1).tables[0]
    ends = sample(box_of(network, -4, 9), 16, seed).reshape(8, 2, 3).sort(1).values
    bounds, weight = Interval(ends[:, 0], ends[:, 1]), network.outgoing[0].weights[1]
    slopes = torch.full((8, 2, 3), 0.3, dtype=torch.float64)
    least = SharedTable.over(table, bounds).minima(weight.expand(8, -1, -1, -1), slopes)
    z = torch.lerp(*(side.unsqueeze(-1) for side in bounds), torch.linspace(0, 1, 2001).double())
    truth = (torch.einsum("onb,xnbp->xonp", weight, network.outgoing[0].values(z)) - 0.3 * z.unsqueeze(1)).amin(-1)
    assert (least <= truth + 1e-14).all()
    assert (least >= truth - 0.01).all()


def test_bundle_finds_the_top_of_a_ridge():
    target, steepness = torch.tensor([[3.0, -2.0, 0.5]]).double(), torch.tensor([1.0, 30.0, 0.1]).double()

    def evaluate(x):
        return -((x - target) * steepness).abs().sum(-1, keepdim=True), -(x - target).sign() * steepness, x

    bundle = Bundle(0 * target, *evaluate(0 * target), torch.ones(1, 1).double())
    for _ in range(40):
        point = bundle.next_point()
        bundle.add(point, *evaluate(point))
    torch.testing.assert_close(bundle.best_point, target, atol=1e-2, rtol=0)


@given(seeds, st.sampled_from([0.01, 0.2, 3.0]))
def test_each_method_is_at_least_as_tight_as_the_one_before(seed, radius):
    network = rbf_network([3, 5, 4, 2], seed)
    results = [kp.bounds(network, -radius, radius, method) for method in ("ibp", "crown", "alpha-crown")]
    assert_contains(results[-1], *attained(network, box_of(network, -radius, radius), 500))
    assert width(results[0]) + 1e-9 >= width(results[1]) >= width(results[2])


@given(st.sampled_from([*GRAPHS, "chebyshev", "mixture"]), seeds, st.sampled_from([0, 1e-15, 1e-8, 0.003, 0.1, 2.0]))
def test_zonotopes_contain_every_trace_however_long_the_ranges(name, seed, radius):
    relaxation = problem(name, seed, radius)[0]
    zonotopes = Zonotopes(relaxation)
    for index, values in enumerate(relaxation.network.trace(sample(relaxation.ranges[0], 2000, seed))[1:], 1):
        bounds = zonotopes.range(index)
        assert ((bounds.lower <= values) & (values <= bounds.upper)).all()


def test_a_zonotope_is_exact_for_parabolas():
    one = torch.ones(1, 1, 1).double()
    terms = {"linear": (Linear(0, 0.5 * one[0]),), "curves": (Curves(0, Square(), -one),)}
    network = kp.Network((Input((1,)), Layer(0 * one[0, 0], **terms)))
    bounds = Zonotopes(relax(network, box_of(network, -1, 1), Method(density=3000), 1)).range(1)
    assert [side.item() for side in bounds] == pytest.approx([-1.5, 0.0625], abs=1e-4)


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_underflow_loses_nothing(method):
    steep = torch.full((1, 1, 1), 1e10, dtype=torch.float64)
    layers = [Layer(torch.zeros(1).double(), curves=(Curves(i, Hinges(torch.zeros(1)), steep),)) for i in range(2)]
    assert kp.bounds(kp.Network((Input((1,)), *layers)), 0, 5e-324, method, max_subproblems=20).upper[0] >= 4.9e-304

    plain = rbf_network([2, 2, 2, 1])
    (term,) = plain.layers[3].curves
    faint = plain.with_nodes(
        [*plain.nodes[:3], replace(plain.nodes[3], curves=(Curves(term.source, term.basis, term.weight * 1e-165),))]
    )
    assert_contains(
        kp.bounds(faint, -0.05, 0.15, method, max_subproblems=20), *attained(faint, box_of(faint, -0.05, 0.15))
    )
