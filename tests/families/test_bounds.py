"""One soundness test for every family and every method, against the torch module itself."""

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from tests.families.layers import Apply
from tests.families.models import FAMILIES
from tests.tools import AMPLE, assert_contains, attained, box_of, family, sample, searched

METHODS = [
    {"method": "ibp"},
    {"method": "crown"},
    {"method": "alpha-crown"},
    {"method": "bab", "max_subproblems": 24, "gap": 0},
    {"method": "milp", "max_subproblems": 4, "gap": 0, "solver": "highs", "outputs": [0]},
    {"method": "crown", "breakpoints": "edge"},
]
#: A MILP on a very wide box takes seconds. These families stand for the kinds of basis.
WIDE_MILPS = {"fastkan-base", "efficient-kan", "chebyshev", "mlp-relu", "mlp-tanh", "elementwise", "max-pooling"}
#: The MILPs of these are built like those of another family, and are tried only on a point.
POINT_MILPS = {"fasterkan", "lstm", "mlp-gelu-tanh", "mlp-sigmoid", "mlp-softplus", "mlp-silu", "chebyshev-recurrence"}
NOISE = 1e-13


def boxes(name):
    centre, radius = np.random.default_rng(list(name.encode())).uniform([[-1.5], [0.02]], [[1.5], [0.8]], (2, 3))
    return {
        "off-centre": (centre - radius, centre + radius),
        "zero width": (centre, centre),
        "very wide": (centre - 300, centre + 1000),
    }


@pytest.mark.parametrize("name", FAMILIES)
def test_every_method_contains_what_inputs_attain(name):
    truth, network = family(name, 3)
    for kind, (lower, upper) in boxes(name).items():
        # A point leaves nothing to search.
        bounds = kp.bounds if kind == "zero width" else searched
        low, high = attained(truth, box_of(network, lower, upper))
        solved = {"off-centre": name not in POINT_MILPS, "zero width": True, "very wide": name in WIDE_MILPS}[kind]
        for options in (o for o in METHODS if o["method"] != "milp" or solved):
            result = bounds(network, lower, upper, **options)
            assert_contains(result, low[: len(result.lower)], high[: len(result.lower)], NOISE)
            if kind == "zero width":
                assert (result.upper - result.lower).max() < 1e-5, options


@pytest.mark.parametrize("name", FAMILIES)
def test_saved_abstraction_is_within_its_error_bound(name, tmp_path):
    truth, network = family(name, 3)
    for lower, upper in boxes(name).values():
        kp.abstract(network, lower, upper).save(tmp_path / "a.onnx")
        abstraction, x = kp.load(tmp_path / "a.onnx"), sample(box_of(network, lower, upper), 2000)
        y = truth(x).detach().numpy()
        assert (abs(abstraction(x.numpy()) - y) <= abstraction.error_bound + NOISE * (1 + abs(y))).all()
        assert_contains(kp.bounds(abstraction, lower, upper), y.min(0), y.max(0), NOISE)


@pytest.mark.parametrize(("name", "seed"), [*((name, 0) for name in FAMILIES), ("fastkan", 1), ("elementwise", 4)])
def test_branch_and_bound_converges_on_two_inputs(name, seed):
    """In the last two cases a LayerNorm's variance nearly vanishes, and an extreme lies on a jump."""
    truth, network = family(name, 2, seed)
    result = kp.bounds(network, -1, 1, "bab", outputs=[0], gap=0.005, **AMPLE)  # some close at the root
    assert result.status == "optimal"
    reached = truth(box_of(network, result.argmin[0], result.argmax[0]).lower)[0, 0].item()
    assert reached == pytest.approx(result.attained_lower[0], abs=1e-9 + NOISE)
    assert result.upper - result.lower <= 1.00501 * (result.attained_upper - result.attained_lower)
    low, high = attained(truth, box_of(network, -1, 1), count=20000)
    assert_contains(result, low[:1], high[:1], NOISE)


@pytest.mark.parametrize("name", ["mlp-relu", "mlp-leaky-relu"])
@pytest.mark.parametrize("breakpoints", ["neuron", "edge"])
def test_piecewise_linear_networks_are_abstracted_exactly(name, breakpoints):
    assert kp.abstract(family(name, 3)[1], -2, 3, pieces=2, breakpoints=breakpoints).error_bound.max() < 1e-10


def test_a_pole_is_refused_by_its_unit():
    model = torch.nn.Sequential(Apply(lambda x: (1 + x) / (x * x - 2)), torch.nn.Linear(2, 1))
    network = kp.load(model, example_input=torch.zeros(1, 2))
    assert np.isfinite(kp.bounds(network, -1, 1).lower).all()
    for method in "ibp", "crown", "alpha-crown", "bab", "milp":
        with pytest.raises(kp.DomainError, match="unit 1 of .* has a pole"):
            kp.bounds(network, [-1, -1], [1, 2], method)
    with pytest.raises(kp.DomainError, match="unit 1"):
        kp.abstract(network, [-1, -1], [1, 2])
