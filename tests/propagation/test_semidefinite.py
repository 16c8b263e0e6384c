"""Quadratic inequalities, against sampling, gradient search and a dense eigenvalue problem."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.bases.polylines import Polylines
from kan_pwa_plugin.clock import NEVER, Deadline
from kan_pwa_plugin.numerics.eigenvalues import TopEigenpairs, certified_ratio
from kan_pwa_plugin.propagation.backward import CHORDS, Objective, backward
from kan_pwa_plugin.propagation.methods import ALPHA_CROWN, CROWN, bound_objective, relax
from kan_pwa_plugin.propagation.semidefinite import tighten, with_cuts
from kan_pwa_plugin.search.backends import CompiledBackend
from kan_pwa_plugin.search.driver import cuts_of
from tests.families.models import FAMILIES
from tests.tools import assert_contains, attained, box_of, family, rbf_network, sample, searched, width

seeds = st.integers(0, 10**6)
BOTH_SIDES = torch.tensor([[[1.0, 0.0], [-1.0, 0.0]]]).double()


@given(seeds)
def test_the_ratio_is_the_largest_generalised_eigenvalue(seed):
    random = np.random.default_rng(seed)
    mixing, matrix, weights = random.normal(size=(12, 30)), random.normal(size=(12, 12)), random.lognormal(size=30)
    matrix += matrix.T
    expected = scipy.linalg.eigh(mixing.T @ matrix @ mixing, np.diag(weights), eigvals_only=True)[-1]
    mixing, matrix, weights = torch.tensor(mixing)[None], torch.tensor(matrix), torch.tensor(weights)[None, None]
    assert expected <= certified_ratio(mixing, matrix.__matmul__, weights).item() <= expected * (1 + 1e-5)
    assert TopEigenpairs(mixing).update(matrix.__matmul__, weights)[0].max().item() == pytest.approx(expected, rel=1e-3)


@given(seeds, st.integers(2, 300))
def test_polylines_lie_below_their_table_and_within_their_slack(seed, count):
    random = np.random.default_rng(seed)
    points = np.sort(random.choice(random.normal(size=count), (2, count)))
    heights = random.normal(size=(2, 3, 1)) * np.sin(points[:, None] * random.uniform(0, 9, (2, 3, 1)))
    basis = Polylines.below(torch.tensor(points), torch.tensor(heights))
    z = np.sort(np.hstack([points, random.uniform(points[:, :1], points[:, -1:], (2, 999))]))
    grid = np.sort(np.hstack([z[:, [0, -1]], z[:, random.choice(z.shape[1], count // 4)]]))
    values, (middle, slack) = basis.values(torch.tensor(z)).numpy(), basis.tabulate(torch.tensor(grid))
    for neuron, column in np.ndindex(2, 3):
        assert (values[neuron, column] <= np.interp(z[neuron], points[neuron], heights[neuron, column])).all()
        cell = (np.searchsorted(grid[neuron], z[neuron], "right") - 1).clip(max=grid.shape[1] - 2)
        chord = np.interp(z[neuron], grid[neuron], middle[neuron, column])
        assert (abs(values[neuron, column] - chord) <= slack[neuron, column].numpy()[cell]).all()


@pytest.mark.parametrize("floats", [3, 101, 1001])
def test_the_slack_of_polylines_holds_between_neighbouring_floats(floats):
    random, ulp = np.random.default_rng(0), 2.0**-12
    steps, between = np.linspace(0, floats, 50).round(), np.linspace(0, floats, 5000)
    for _ in range(30):
        heights = torch.tensor(np.sin(steps / floats * random.uniform(1, 9) + random.uniform(0, 6)))
        basis = Polylines.below(torch.tensor(2.0**40 + steps * ulp)[None], heights[None, None])
        grid = np.linspace(0, floats, random.integers(3, 300)).round()
        values, slack = (part[0, 0].numpy() for part in basis.tabulate(torch.tensor(2.0**40 + grid * ulp)[None]))
        truth = np.interp(between, np.linspace(0, floats, basis.heights.shape[-1]), basis.heights[0, 0])
        cell = (np.searchsorted(grid, between, "right") - 1).clip(max=len(grid) - 2)
        assert (abs(truth - np.interp(between, grid, values)) <= slack[cell]).all()


@pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"image"}))
def test_bounds_and_cuts_hold_for_every_family(name, monkeypatch):
    monkeypatch.setattr(
        "kan_pwa_plugin.propagation.semidefinite.roles._RELEASED_PRODUCT", np.inf
    )  # no cuts are made behind a released node
    truth, network = family(name, 6)
    centre, count = torch.linspace(-1, 1, 6), len(network.nodes)
    for radius in 1e-7, 0.05, 2:
        box = box_of(network, centre - radius, centre + radius)
        relaxation = relax(network, box, CROWN, count)
        bound, quadratic = tighten(relaxation, Objective(count - 1, BOTH_SIDES), CHORDS, 12, NEVER)
        low, high = attained(truth, box, 500, 15)
        assert -np.inf < bound[0, 0] <= low[0] + 1e-13 and -np.inf < bound[0, 1] <= -high[0] + 1e-13
        cut = with_cuts(relaxation, quadratic)[0].network
        assert (attained(cut, box, 500, 15)[1] <= cut.nodes[-1].limits.upper.numpy()).all()


@pytest.mark.parametrize("widths", [[80, 16, 2], [30, 10, 8, 2]])
def test_most_of_a_wide_network_s_gap_is_closed(widths):
    network = rbf_network(widths, 3)
    box, objective = box_of(network, -0.04, 0.04), Objective(len(widths) - 1, BOTH_SIDES)
    relaxation = relax(network, box, ALPHA_CROWN, len(widths))
    bound, quadratic = bound_objective(relaxation, objective, ALPHA_CROWN, NEVER)
    low, high = attained(network, box, steps=40)
    assert bound[0, 0] <= low[0] and -bound[0, 1] >= high[0]
    assert quadratic.gain > -bound.sum() - (high - low)[0]
    cut, slopes = with_cuts(relaxation, quadratic)
    assert (quadratic.bound - backward(cut, objective, slopes).bound).sum() < 0.5 * quadratic.gain


def test_a_cut_through_layer_norm_keeps_its_bound():
    network, centre = family("fastkan", 12)[1], torch.linspace(-1, 1, 12)
    count = len(network.nodes)
    relaxation = relax(network, box_of(network, centre - 0.02, centre + 0.02), ALPHA_CROWN, count)
    quadratic = bound_objective(relaxation, Objective(count - 1, BOTH_SIDES), ALPHA_CROWN, NEVER)[1]
    cut, slopes = with_cuts(relaxation, quadratic)
    lost = (quadratic.bound - backward(cut, Objective(count - 1, BOTH_SIDES), slopes).bound).sum()
    assert lost.abs() < 0.5 * quadratic.gain


def test_cuts_are_not_made_too_late_or_too_large(monkeypatch):
    network = rbf_network([80, 16, 2], 3)
    root = CompiledBackend(NEVER).root(network, box_of(network, -0.04, 0.04), BOTH_SIDES, ALPHA_CROWN, NEVER)
    cutoffs = (root.bound[0] + root.quadratic.gain).tolist()
    assert cuts_of(root, cutoffs, NEVER) is not None
    assert cuts_of(root, cutoffs, Deadline(0)) is None
    monkeypatch.setattr("kan_pwa_plugin.search.driver._MOST_CUT_CURVES", 2 * (80 + 16) - 1)
    assert cuts_of(root, cutoffs, NEVER) is None


def test_boxes_and_specs_in_parts_give_the_same_bounds(monkeypatch):
    network, centres = rbf_network([20, 8, 2], 1), np.random.default_rng(0).uniform(-1, 1, (3, 20))
    whole = kp.bounds(network, centres - 0.1, centres + 0.1, "alpha-crown")
    monkeypatch.setattr("kan_pwa_plugin.propagation.semidefinite.tightening._LIFTING_ELEMENTS", 1)
    parts = kp.bounds(network, centres - 0.1, centres + 0.1, "alpha-crown")
    ranges = [attained(network, box_of(network, centre - 0.1, centre + 0.1)) for centre in centres]
    for result in whole, parts:
        assert_contains(result, *np.stack(ranges, 1))
    np.testing.assert_allclose([parts.lower, parts.upper], [whole.lower, whole.upper], atol=0.01 * width(whole))


@pytest.mark.parametrize("method", ["alpha-crown", "bab"])
def test_a_wide_network_on_a_polytope(method):
    network, row = rbf_network([20, 8, 6, 2], 2), np.random.default_rng(0).normal(size=(1, 20))
    x = sample(box_of(network, -0.1, 0.1), 20000).numpy()
    y = network(x[(x @ row.T <= -0.4)[:, 0]])
    result = searched(network, -0.1, 0.1, method, constraints=(row, [-0.4]), gap=0.05)
    assert_contains(result, y.min(0), y.max(0))
    assert width(result) < width(kp.bounds(network, -0.1, 0.1, "alpha-crown"))
