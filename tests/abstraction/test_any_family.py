"""On every family, the error that a search finds is within ``error_bound``: as made, as saved and as restricted."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from tests.families.models import FAMILIES
from tests.tools import assert_contains, attained, box_of, family

pytestmark = pytest.mark.filterwarnings("ignore:The error bound")


def assert_covers(abstraction, network):
    box = box_of(network, abstraction.lower, abstraction.upper)
    low, high = attained(lambda x: network(x) - abstraction(x), box, 400, 8)
    assert (np.maximum(-low, high) <= abstraction.error_bound).all()
    assert_contains(kp.bounds(abstraction, abstraction.lower, abstraction.upper), *attained(network, box, 200, 4))


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_the_true_error_never_passes_the_bound(name, seed, tmp_path_factory):
    network, random = family(name)[1], np.random.default_rng([seed, len(name)])
    centre, radius = random.uniform(-0.6, 0.6, network.inputs), random.choice([0.01, 0.1, 0.4])
    options = {"pieces": random.choice([1, 4, 30]), "products": random.choice(["lower", "keep"])}
    options["sensitivities"] = random.choice(["backward", "lipschitz"])
    made, path = (
        kp.abstract(network, centre - radius, centre + radius, **options),
        tmp_path_factory.mktemp("a") / "a.onnx",
    )
    made.save(path)
    corners = centre + radius * np.sort(random.uniform(-1, 1, (2, network.inputs)), 0)
    small = kp.load(path).restrict(*corners)
    small.save(path, "inputs")
    for abstraction in made, small, kp.load(path):
        assert_covers(abstraction, network)


def test_a_restriction_is_the_same_function_with_fewer_relus():
    network = family("fastkan-base")[1]
    whole = kp.abstract(network, -1, 1, pieces=300)
    small, x = (
        whole.restrict([0.1, -0.3], [0.15, -0.25]),
        torch.rand(100, 2).double() * 0.05 + torch.tensor([0.1, -0.3]),
    )
    assert small.relus < whole.relus / 10 and (small.error_bound <= whole.error_bound * 1.001).all()
    torch.testing.assert_close(small(x), whole(x), atol=1e-10, rtol=0)
    with pytest.raises(kp.DomainError, match="outside the abstraction's domain"):
        small.restrict(0, 0.12)


def test_kept_products_serve_small_queries_on_a_box_where_the_variance_vanishes(tmp_path):
    network, centre = family("fastkan", 4)[1], np.array([-0.8, 0.0, 0.3, 0.9])
    kp.abstract(network, -1, 1, pieces=200, products="keep").save(tmp_path / "a.onnx")
    kept, box = kp.load(tmp_path / "a.onnx"), (centre - 0.01, centre + 0.01)
    own, seen = kp.bounds(network, *box), attained(network, box_of(network, *box))
    for found in kp.bounds(kept, *box), kp.bounds(kept, *box, engine="lirpa"), kp.bounds(kept.restrict(*box), *box):
        assert_contains(found, *seen)
        assert (found.upper - found.lower <= 1.3 * (own.upper - own.lower)).all()
    kp.write_milp(kept, *box, tmp_path / "a.lp")
    assert (tmp_path / "a.lp").stat().st_size < 200_000
    with pytest.raises(kp.InputError, match="restrict it"):
        kept.save(tmp_path / "b.onnx", errors="inputs")
