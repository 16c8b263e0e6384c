"""Bellman's programme and the knapsack, against brute force."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import eye, kron

from kan_pwa_plugin.abstraction import bellman
from kan_pwa_plugin.abstraction.bellman import edge_tables, neuron_tables
from kan_pwa_plugin.abstraction.knapsack import knapsack, uniform

seeds = st.integers(0, 10**6)


def cost(z, curves, chosen):
    """The worst piece's errors, summed over ``curves``."""
    pieces = [(a, b) for a, b in pairwise(chosen) if b > a]
    return max(
        sum(abs(np.interp(z[a : b + 1], z[[a, b]], y[[a, b]]) - y[a : b + 1]).max() for y in curves) for a, b in pieces
    )


@given(seeds, st.booleans())
def test_tables_equal_brute_force(seed, shared):
    random = np.random.default_rng(seed)
    z, curves = np.sort(random.normal(size=(2, 8))), random.normal(size=(2, 2, 8))
    table = (neuron_tables if shared else edge_tables)(torch.from_numpy(z), torch.from_numpy(curves), 9)
    units = (
        list(zip(z, curves, strict=True)) if shared else [(z[i], curves[i, [j]]) for i, j in product((0, 1), (0, 1))]
    )
    for unit, (points, values) in enumerate(units):
        best = np.inf
        for pieces in range(1, 10):
            best = min(
                [best, *(cost(points, values, [0, *inner, 7]) for inner in combinations(range(1, 7), pieces - 1))]
            )
            chosen = table.breakpoints[unit, pieces - 1].tolist()
            assert chosen == sorted(chosen) and (chosen[0], chosen[-1]) == (0, 7) and len(set(chosen)) <= pieces + 1
            assert table.errors[unit, pieces - 1].item() == pytest.approx(best, abs=1e-10)
            assert cost(points, values, chosen) == pytest.approx(best, abs=1e-10)


@given(seeds, st.booleans(), st.integers(1, 3))
def test_the_compiled_tables_equal_the_batched_ones(seed, centred, count):
    random = np.random.default_rng(seed)
    z = torch.from_numpy(np.sort(random.integers(0, 40, (11, 9 + seed % 4)))).double()  # with repeated points
    curves = (z.unsqueeze(1) * torch.from_numpy(random.normal(size=(11, count, 1)))).sin()
    batched = neuron_tables(z, curves, 12, centred=centred)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bellman, "_COMPILED_WORK", 0)
        patch.setattr(bellman, "_solve", None)
        compiled = neuron_tables(z, curves, 12, centred=centred)
    torch.testing.assert_close(compiled.errors, batched.errors, atol=1e-12, rtol=0)
    costs = sum(bellman.piece_costs(z, own, centred) for own in curves.unbind(1))
    ends = compiled.breakpoints.long()
    worst = costs[ends[..., :-1], ends[..., 1:], torch.arange(11)[:, None, None]].amax(-1)
    torch.testing.assert_close(worst, compiled.errors, atol=1e-12, rtol=0)
    assert (ends[..., 0] == 0).all() and (ends.diagonal(1, 1, 2) == z.shape[1] - 1).all()


def random_costs(seed, units, most):
    random = np.random.default_rng(seed)
    costs = -np.sort(-(random.exponential(size=(units, most)) ** 3)) * 10 ** random.uniform(-3, 3, (units, 1))
    return costs.round(1) if seed % 3 == 0 else costs  # with ties and zeros


@given(seeds, st.integers(5, 22))
def test_knapsack_equals_brute_force(seed, budget):
    costs = random_costs(seed, 5, 4)
    best = min(costs[range(5), c].sum() for c in product(range(4), repeat=5) if sum(c) + 5 <= budget)
    found = knapsack(costs, budget)
    assert found.pieces.sum() <= budget and found.gap == 0
    assert found.cost == pytest.approx(best) == costs[range(5), found.pieces - 1].sum()


@pytest.mark.parametrize("seed", range(3))
def test_knapsack_equals_an_integer_programme(seed):
    costs = random_costs(seed, 150, 8)
    rows = (
        LinearConstraint(kron(eye(150), np.ones((1, 8))), 1, 1),
        LinearConstraint(np.tile(np.arange(1, 9), 150), ub=500),
    )
    best = milp(costs.ravel(), constraints=rows, integrality=1, options={"mip_rel_gap": 0}).fun
    assert knapsack(costs, 500).cost == pytest.approx(best, rel=1e-7)


@given(seeds, st.integers(40, 300))
def test_the_stated_gap_holds_and_uniform_is_never_better(seed, budget):
    costs = random_costs(seed, 40, 8)
    exact, greedy = knapsack(costs, budget), knapsack(costs, budget, exact_cells=0)
    assert greedy.pieces.sum() <= budget
    assert greedy.cost - greedy.gap - 1e-7 <= exact.cost <= greedy.cost + 1e-7 <= uniform(costs, budget).cost + 2e-7
