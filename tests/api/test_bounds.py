import json
import re

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from tests.tools import AMPLE, assert_contains, attained, box_of, family, rbf_network, searched, width

NETWORK = rbf_network([3, 4, 3])


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_a_batch_equals_its_boxes_one_by_one(method):
    centres, radii = np.random.default_rng(0).normal(size=(3, 3)), np.array([[0.0], [0.01], [0.2]])
    options = {"method": method, "outputs": [2, 0], "gap": 1e-3}
    together = searched(NETWORK, centres - radii, centres + radii, **options)
    assert together.lower.shape == (3, 2) and together.lower.dtype == np.float64
    for i, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
        alone = kp.bounds(NETWORK, centre - radius, centre + radius, **options, **AMPLE)
        tolerance = 1e-9 + {"ibp": 0, "crown": 0, "alpha-crown": 0.02}.get(method, 2e-3) * width(alone)
        np.testing.assert_allclose([together.lower[i], together.upper[i]], [alone.lower, alone.upper], atol=tolerance)


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown", "milp", "bab"])
def test_margins_are_bounded_directly(method):
    specs = np.array([[1.0, -1.0, 0.0], [0.5, 0.0, -2.0]])
    result, each = (searched(NETWORK, -0.2, 0.2, method, gap=1e-2, **more) for more in ({"specs": specs}, {}))
    assert_contains(result, *attained(lambda x: NETWORK(x) @ torch.from_numpy(specs).T, box_of(NETWORK, -0.2, 0.2)))
    assert (result.upper - result.lower < abs(specs) @ (each.upper - each.lower)).all()


def test_each_box_may_have_its_own_specs():
    result, plain = kp.bounds(NETWORK, np.zeros((3, 3)), 0.1, specs=np.eye(3)[:, None]), kp.bounds(NETWORK, 0, 0.1)
    np.testing.assert_allclose(result.lower[:, 0], plain.lower)


def test_boxes_of_any_type_and_options_as_text():
    expected = kp.bounds(NETWORK, -0.5, 0.25, pieces=3)
    for lower in [-0.5] * 3, np.full(3, -0.5, np.float32), torch.full((3,), -0.5, requires_grad=True):
        assert (kp.bounds(NETWORK, lower, 0.25, pieces="3", timeout="60").upper == expected.upper).all()
    image = family("image")[1]
    assert kp.bounds(image, np.zeros((1, 1, 2)), 1).lower.shape == (2,)
    assert kp.bounds(image, np.zeros((5, 1, 1, 2)), 1).lower.shape == (5, 2)


def test_attained_values_are_the_network_s_own_even_through_an_abstraction():
    for options in {"method": "bab"}, {"method": "milp", "pieces": 3}:
        result = searched(NETWORK, -0.3, 0.3, gap=1e-2, **options)
        np.testing.assert_allclose(NETWORK(result.argmin).diagonal(), result.attained_lower)
        np.testing.assert_allclose(NETWORK(result.argmax).diagonal(), result.attained_upper)
        assert abs(np.array([result.argmin, result.argmax])).max() <= 0.3
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["upper"] == result.upper.tolist()


def test_feature_effects_vary_one_input_at_a_time():
    effects = kp.feature_effects(NETWORK, -1, [1, 0, -1], output=1, baseline=0.2)
    for i, upper in enumerate([1, 0, -1]):
        x = np.full((5001, 3), 0.2)
        x[:, i] = np.linspace(-1, upper, 5001)
        y = NETWORK(x)[:, 1]
        assert 0 <= y.min() - effects.lower[i] < 1e-3 and 0 <= effects.upper[i] - y.max() < 1e-3
        assert (
            NETWORK(effects.argmax[i])[1]
            == pytest.approx(effects.attained_upper[i])
            == pytest.approx(y.max(), abs=1e-3)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [0, 0]}, "lower has 2 values, but the network has 3 inputs"),
        ({"lower": [0, 2, 0]}, "lower is above upper at input 1: 2.0 > 1.0"),
        ({"upper": float("nan")}, "upper must be finite"),
        ({"upper": 1e200}, "upper must stay within"),
        ({"lower": "low"}, "lower must be a number"),
        ({"lower": [[0], [0, 0]]}, "regular array"),
        ({"lower": np.zeros((2, 3)), "upper": np.ones((4, 3))}, "lower has 2 boxes and upper has 4"),
        ({"method": "exact"}, "method must be one of ibp, crown"),
        ({"outputs": [3]}, "outputs must be between 0 and 2"),
        ({"outputs": [0.5]}, "whole numbers"),
        ({"outputs": [0], "specs": [1, 0, 0]}, "not both"),
        ({"specs": [1, 0]}, "specs must have shape [k, 3]"),
        ({"timeout": -1}, "timeout must be at least 0"),
        ({"pieces": 0.5}, "below one piece per unit"),
        ({"budget": 23, "breakpoints": "edge"}, "below one piece per unit: the network has 24 units"),
        ({"budget": 30, "pieces": 2}, "only one of"),
        ({"device": "cuda:99"}, "CUDA devices"),
        ({"device": "tpu"}, "device must be auto"),
        ({"constraints": ([[1, 1]], [0])}, "A of shape [k, 3]"),
        ({"constraints": ([[1, 1, 1]], [-1])}, "no input of the box meets the constraints"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(kp.InputError, match=re.escape(message)):
        kp.bounds(NETWORK, **{"lower": 0, "upper": 1, **options})
