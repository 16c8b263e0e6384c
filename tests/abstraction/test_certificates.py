"""The errors are certified, and the ReLU form is the piecewise function."""

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.building import univariate
from kan_pwa_plugin.abstraction.certificates import interpolate
from kan_pwa_plugin.abstraction.chords import chords
from kan_pwa_plugin.abstraction.knapsack import knapsack
from kan_pwa_plugin.abstraction.planning import Plan
from kan_pwa_plugin.abstraction.relu_form import replaced
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.network.nodes import Curves, Input, Layer
from tests.tools import box_of, rbf_network, sample

seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from([1e-4, 1.0, 60.0]))
def test_each_piece_contains_a_high_precision_evaluation(seed, radius):
    network = rbf_network([1, 1], seed)
    knots = torch.from_numpy(np.sort(np.random.default_rng(seed).uniform(-radius, radius, (1, 4))))
    pieces, (term,) = interpolate(network.outgoing[0], knots, "x"), network.layers[1].curves
    t, v = knots[0].tolist(), pieces.values[0, 0].tolist()
    with mpmath.workdps(50):
        for k in range(3):
            errors = []
            for fraction in mpmath.linspace(0, 1, 41):
                z = t[k] + fraction * (mpmath.mpf(t[k + 1]) - t[k])
                bumps = [mpmath.exp(-(((z - c) / 0.5) ** 2)) for c in term.basis.centres.flatten().tolist()]
                errors.append(
                    mpmath.fdot(term.weight.flatten().tolist(), bumps) - v[k] - fraction * (mpmath.mpf(v[k + 1]) - v[k])
                )
            assert (
                pieces.error.lower[0, 0, k].item() <= min(errors) <= max(errors) <= pieces.error.upper[0, 0, k].item()
            )


@pytest.mark.parametrize("options", [{}, {"breakpoints": "edge"}])
def test_a_spike_between_grid_points_is_covered(options):
    basis = Gaussian(torch.tensor([-1.0, 0.123456789, 1.0]).double(), torch.tensor([0.5, 1e-7, 0.5]).double())
    layer = Layer(torch.zeros(1).double(), curves=(Curves(0, basis, torch.tensor([[[0.1, 5.0, 0.1]]]).double()),))
    network = kp.Network((Input((1,)), layer))
    peak = basis.centres[:, 1].numpy()
    assert network(np.linspace(-1, 1, 10001)[:, None]).max() < 0.2 < 5 < network(peak)[0, 0]
    abstraction = kp.abstract(network, -1, 1, **options)
    assert abs(abstraction(peak) - network(peak)) <= abstraction.error_bound
    for subject in network, abstraction:
        for method in "ibp", "crown", "alpha-crown", "milp", "bab":
            assert kp.bounds(subject, -1, 1, method, gap=0, max_subproblems=20).upper[0] >= network(peak)[0, 0]


@given(seeds, st.sampled_from(["edge", "neuron"]))
def test_the_relu_form_is_the_piecewise_function(seed, breakpoints):
    network = rbf_network([2, 3, 2], seed)
    box = box_of(network, -1, 2)
    plan = Plan(univariate(network, box), breakpoints, "lipschitz", torch.ones(2).double(), 8, cells=16)
    chosen = plan.breakpoints(knapsack(plan.costs, 3 * len(plan.costs)))
    pieces = {source: chords(edges, chosen[source], source > 0, "") for source, edges in network.outgoing.items()}
    form, x = replaced(network, network.outgoing, pieces, ()), sample(box, 200, seed)
    for source, (points, curves, keep) in chosen.items():
        z = form.trace(x)[source] * (1 + 2 * source)  # hidden values also beyond their range, where it is level
        keep = keep.expand_as(curves)
        expected = [
            sum(np.interp(z[:, i], points[i, keep[i, j]], curves[i, j, keep[i, j]]) for i in range(len(points)))
            for j in range(curves.shape[1])
        ]
        # They differ by a constant only: the middle of the error.
        difference = form.nodes[source + 1].evaluate([z] * (source + 1)).numpy() - np.transpose(expected)
        assert np.ptp(difference, axis=0).max() < 1e-10


@given(seeds, st.sampled_from(["edge", "neuron"]), st.sampled_from([0.01, 1.0, 30.0]))
def test_the_error_bound_holds_and_knapsack_is_never_worse(seed, breakpoints, radius):
    network = rbf_network([2, 4, 3, 2], seed)
    best, even = (
        kp.abstract(network, -radius, radius, pieces=3, breakpoints=breakpoints, allocation=allocation)
        for allocation in ("knapsack", "uniform")
    )
    x = sample(box_of(network, -radius, radius), 3000, seed).numpy()
    for abstraction in best, even:
        assert (abs(abstraction(x) - network(x)) <= abstraction.error_bound).all()
        assert abstraction.summary.pieces <= 3 * abstraction.summary.units == 3 * (26 if breakpoints == "edge" else 9)
    assert best.summary.objective <= even.summary.objective
    assert best.error_bound.sum() <= even.error_bound.sum()


def test_the_error_bound_of_one_layer_is_nearly_attained():
    network = rbf_network([1, 1], 4)
    abstraction, x = kp.abstract(network, -2, 2), np.linspace(-2, 2, 100001)[:, None]
    assert 1 <= abstraction.error_bound[0] / abs(abstraction(x) - network(x)).max() < 1.02


def test_max_error_takes_the_fewest_pieces_that_reach_it():
    network = rbf_network([2, 2, 1])
    abstraction = kp.abstract(network, -1, 1, max_error=0.02)
    fewer = kp.abstract(network, -1, 1, budget=abstraction.summary.pieces - 3, sensitivities="lipschitz")
    assert abstraction.error_bound[0] <= 0.02 < fewer.error_bound[0]
    with pytest.raises(kp.InputError, match="out of reach"):
        kp.abstract(network, -1, 1, max_error=1e-12)


def test_output_weights_steer_the_pieces():
    network = rbf_network([2, 3, 2])
    first, second = (kp.abstract(network, -1, 1, breakpoints="edge", output_weights=w) for w in ([1, 0], [0, 1]))
    assert first.error_bound[0] < second.error_bound[0] and second.error_bound[1] < first.error_bound[1]
