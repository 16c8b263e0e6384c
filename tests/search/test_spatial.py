"""A solver on parts of the box."""

import numpy as np
import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin.search import spatial
from tests.tools import assert_contains, attained, box_of, family, searched, width

BOX = np.array([-1.0, 0.1, 0.8]) - 0.25, np.array([-1.0, 0.1, 0.8]) + 0.25


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("name", ["fastkan", "pykan-products"])
def test_it_closes_the_gap_behind_products(name, solver):
    network = family(name, 3)[1]
    low, high = (side[:1] for side in attained(network, box_of(network, *BOX)))
    result = searched(network, *BOX, "milp", outputs=[0], solver=solver, gap=0.01, max_subproblems=400)
    assert_contains(result, low, high)
    assert width(result) <= 1.011 * (high - low)[0]


def test_the_solver_alone_tightens_a_part(monkeypatch):
    network, gains = family("fastkan", 3)[1], []
    split = spatial.SpatialSearch._split
    monkeypatch.setattr(
        spatial.SpatialSearch, "_split", lambda s, part, e: gains.append(part.bound > s.bound) or split(s, part, e)
    )
    kp.bounds(network, *BOX, "milp", outputs=[0], solver="highs", gap=0, max_subproblems=40)
    assert sum(gains) > len(gains) / 2


def test_an_abstraction_gets_the_optimum_of_its_one_milp(monkeypatch):
    abstraction = kp.abstract(family("fastkan-base", 3)[1], *BOX, pieces=6)
    whole = searched(abstraction, *BOX, "milp", outputs=[0], solver="highs", formulation="big-m")
    monkeypatch.setattr("kan_pwa_plugin.search.solving._MOST_WHOLE_KINKS", -1)
    monkeypatch.setattr(spatial, "_FEW_BINARIES", 6)
    parts = searched(abstraction, *BOX, "milp", outputs=[0], solver="highs")
    assert parts.status == "optimal"
    np.testing.assert_allclose([parts.lower, parts.upper], [whole.lower, whole.upper], atol=1e-3 * width(whole))
