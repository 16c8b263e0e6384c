"""What Lipschitz constants, monotonicity and differences say of jumps, and of the steps that rounding leaves."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional

import kan_pwa_plugin as kp
from kan_pwa_plugin.network.operators import Operator
from tests.families.models import Apply
from tests.tools import AMPLE, family, rbf_network

FEW = {"timeout": None, "max_subproblems": 50}


def read(function, inputs=1):
    module = function if isinstance(function, nn.Module) else Apply(function)
    return kp.load(module, example_input=torch.ones(2, inputs, dtype=torch.float64))


def linear(weight, bias):
    layer = nn.Linear(len(weight[0]), len(weight)).double()
    layer.load_state_dict({"weight": torch.tensor(weight).double(), "bias": torch.tensor(bias, dtype=torch.float64)})
    return layer


def seamed(x):
    """Two lines that miss each other by 2⁻²⁴ at 1, on a support that ends at ±8."""
    return torch.where(x < -8, -8.0, torch.where(x < 1, x, torch.where(x < 8, 2 * x - (1 + 2.0**-24), 15 - 2.0**-24)))


DROPS = {
    "a tariff": (lambda x: torch.where(x < 1000, 250 * x, 250 * x - 2), 999, 1001),
    "a tiny drop": (lambda x: torch.where(x < 1000, 250 * x, 250 * x - 2.0**-20), 999, 1001),
    "microseconds": (lambda x: 1e6 * torch.where(x >= 5e-6, x - 5e-6, x), 0, 1e-5),
    "an offset": (lambda x: torch.where(x + 1024 > 1024.5, x - 5, x), -1, 1),
    "a pulse": (lambda x: x * 1e12 - 5 * ((x * 1e12 > 0.2) & (x * 1e12 < 0.6)).to(x.dtype), 0, 1e-12),
}


@pytest.mark.parametrize("name", DROPS)
def test_a_drop_leaves_no_constant_and_no_proof(name):
    function, lower, upper = DROPS[name]
    network = read(function)
    constant, rising = kp.lipschitz(network, lower, upper, **FEW), kp.monotonic(network, lower, upper, increasing=[0])
    assert (constant.upper, constant.status, rising.verdict) == (math.inf, "jump", "unknown") and not rising
    assert kp.monotonic(network, upper, 2 * upper, increasing=[0], **FEW)


CONTINUOUS = {
    "hardswish": (lambda x: torch.where(x < -3, 0.0, torch.where(x > 3, x, x * (x + 3) / 6)), 1.5),
    "huber": (lambda x: torch.where(x.abs() < 0.3, x * x / 2, 0.3 * (x.abs() - 0.15)), 0.3),
    "softshrink": (lambda x: functional.softshrink(x, 0.3), 1),
    "elu": (lambda x: functional.elu(0.3 * x + 0.7), 0.3),
    "softplus": (lambda x: torch.where(7 * x > 20, x, functional.softplus(7 * x) / 7), 1),
    "tiers": (lambda x: torch.where(x < 0.3, x, 4 * (x - 0.3) + 0.3), 4),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_sides_that_meet_keep_their_constant(name):
    function, expected = CONTINUOUS[name]
    result = kp.lipschitz(read(function), -5, 5, **FEW)
    room = 2.01 if name in ("hardswish", "elu") else 1.01  # on the break itself, their slopes' two sides add up
    assert expected <= result.upper <= room * expected and result.slack < 1e-7


@pytest.mark.parametrize("name", ["efficient-kan", "pykan"])
def test_a_spline_reports_its_slack(name):
    result = kp.lipschitz(family(name)[1], -0.5, 0.5, **FEW)
    assert result.upper < 100 and 0 < result.slack < 1e-10 and any("steps at knots" in note for note in result.notes)


@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_the_slack_covers_a_hidden_seam_times_the_weights_after_it(gain):
    hidden = linear([[1, 1], [1, -1]], [0, 0]), Apply(seamed), linear([[1, 0.125], [2, 0.125]], [-1, -2])
    module = nn.Sequential(*hidden, nn.Tanh(), linear([[gain, gain]], [0]))
    before, after = module(torch.tensor([[0.5, 0.5 - 1e-13], [0.5, 0.5]], dtype=torch.float64))[:, 0].tolist()
    network = read(module, 2)
    result = kp.lipschitz(network, 0.4, 0.6, **FEW)
    assert result.upper * 1e-13 < before - after <= result.upper * 1e-13 + result.slack <= 2 * (before - after)
    rising = kp.monotonic(network, 0.4, 0.6, increasing=[0, 1], **FEW)
    assert rising and rising.slack == result.slack and "to within" in str(rising)
    assert kp.lipschitz(network, 0.1, 0.2, **FEW).slack == 0


def test_a_seam_that_matters_on_the_box_is_not_called_monotonic():
    result = kp.monotonic(read(seamed), 1 - 1e-7, 1 + 1e-7, increasing=[0], **FEW)
    assert result.verdict == "unknown" and result.bound > 0 and result.slack >= 2.0**-24


@pytest.mark.parametrize(
    ("function", "shift", "middle"),
    [(lambda x: torch.where(x + 101325 > 101325.5, x - 5, x), 0.05, 0.475), (seamed, 2.0**-40, 1 - 2.0**-41)],
)
def test_a_difference_covers_the_step_between_two_arguments(function, shift, middle):
    old, new = (nn.Sequential(linear([[0.5, 0.5]], [bias]), Apply(function)) for bias in (0, shift))
    x = torch.full((1, 2), middle, dtype=torch.float64)
    true, difference = (old(x) - new(x)).item(), kp.difference(read(old, 2), read(new, 2))
    assert true > 10 * shift
    for method in "ibp", "crown", "bab":
        assert kp.bounds(difference, -2, 2, method, **FEW).upper[0] >= true
    constant = kp.lipschitz(difference, -2, 2, **FEW)
    assert constant.upper == math.inf or constant.slack >= true


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_wrong_slope_is_found_in_any_unit(unit):
    result = kp.monotonic(read(lambda x: unit * x.sin()), 0, 2, increasing=[0], **AMPLE)
    assert result.verdict == "sat" and result.counterexample[0] > math.pi / 2 and not result


def test_rounding_is_no_counterexample():
    level = read(lambda x: 1e12 * (x.sin() ** 2 + x.cos() ** 2))
    assert kp.monotonic(level, 0, 1, increasing=[0], **FEW).verdict != "sat"
    assert kp.monotonic(read(lambda x: 1e12 * x.exp().log() - 1e12 * x), 0, 1, increasing=[0], **FEW).verdict != "sat"


def test_the_summary_gives_a_slope_its_own_sign():
    line = linear([[2, 3]], [0])
    assert "greatest slope: from 2 to 2" in str(kp.monotonic(line, 0, 1, decreasing=[0], **FEW))
    assert "inputs reversed: from -3" in str(kp.monotonic(line, 0, 1, increasing=[0], decreasing=[1], **FEW))


def test_the_slopes_of_a_wide_layer_become_no_dense_matrix(monkeypatch):
    def dense(operator):
        assert operator.shape[0] * operator.shape[1] <= 2**22, operator.shape
        return original(operator)

    network, original = rbf_network([2, 1000, 1]), Operator.dense
    monkeypatch.setattr(Operator, "dense", dense)
    result = kp.lipschitz(network, -0.05, 0.05, gap=0, timeout=None, max_subproblems=4)
    assert 0 < result.attained <= result.upper
