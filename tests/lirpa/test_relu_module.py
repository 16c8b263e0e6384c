"""An abstraction's Linear, ReLU and error nodes in a user's own BoundedModule."""

import copy
from functools import cache

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.lirpa.tools import (
    assert_contains,
    ball,
    bounded,
    box,
    compute,
    default_type,
    family,
    gurobi_range,
    sampled,
    width,
)

LOWER = torch.tensor([[-1.0, -1.0], [0.2, -0.6], [0.3, -0.7]])
UPPER = torch.tensor([[1.0, 1.0], [0.3, -0.5], [0.3, -0.7]])


@cache
def abstraction(name="fastkan-plain", radius=1.0, seed=0):
    """Coarse, so that a bound that lost the errors would miss the network."""
    return kp.abstract(family(name, seed=seed), -radius, radius, pieces=3)


@pytest.mark.parametrize("name", ["fastkan", "fastkan-base", "pykan-products", "mlp-relu", "residual", "image"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounds_contain_the_original_network(name, dtype):
    network = family(name)
    lower, upper = (side.to(dtype).reshape(-1, *network.input_shape) for side in (LOWER, UPPER))
    truth, module = sampled(network, lower, upper), lirpa.to_module(abstraction(name), dtype)
    torch.testing.assert_close(module(upper), abstraction(name)(upper), atol=1e-2, rtol=1e-2)
    with default_type(dtype):
        host = bounded(copy.deepcopy(module), lower)
        for method in "IBP", "CROWN", "forward", "CROWN-Optimized":
            assert_contains(compute(host, method, box(lower, upper)), truth)


@pytest.mark.parametrize("specs", [None, [[1.0, -1.0]]])
@pytest.mark.parametrize("row", [0, 2])
def test_the_hosts_milp_agrees_with_the_native_one(specs, row):
    pytest.importorskip("gurobipy")
    lower, upper = LOWER[row : row + 1], UPPER[row : row + 1]
    native = kp.bounds(abstraction(), lower, upper, "milp", specs=specs, solver="highs")
    host = bounded(lirpa.to_module(abstraction()), lower)
    found = gurobi_range(host, box(lower, upper), None if specs is None else torch.tensor([specs]))
    torch.testing.assert_close(found, (torch.tensor(native.lower), torch.tensor(native.upper)), atol=3e-3, rtol=0)


@pytest.mark.parametrize("method", ["IBP", "CROWN", "forward", "CROWN-Optimized"])
def test_leaving_the_domain_is_refused(method):
    host = bounded(lirpa.to_module(abstraction()), LOWER[:1])
    with pytest.raises(kp.DomainError, match="input 1 .* outside its domain"):
        compute(host, method, box(LOWER[:1], torch.tensor([[1.0, 1.001]])))
    with pytest.raises(kp.DomainError):
        compute(host, method, ball(torch.zeros(1, 2), 1.5, 2))


def test_the_domain_rounded_to_float32_is_accepted_and_no_more():
    edge = torch.full((1, 2), 0.1)
    assert float(edge[0, 0]) > 0.1
    host = bounded(lirpa.to_module(abstraction(radius=0.1)), edge)
    assert_contains(compute(host, "CROWN", box(-edge, edge)), sampled(family("fastkan-plain"), -edge, edge))
    with pytest.raises(kp.DomainError):
        compute(host, "CROWN", box(-edge, edge.nextafter(2 * edge)))


class Pair(nn.Module):
    """Two abstractions of one shape between ordinary layers. The second also reads an input of its own."""

    def __init__(self, first, second):
        super().__init__()
        torch.manual_seed(0)
        self.before = nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 2))
        self.after = nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 2))
        self.first, self.second = first, second

    def forward(self, x, other):
        z = self.before(x)
        return self.after(self.first(z) + self.second(z)) + self.second(other)


@pytest.mark.parametrize("method", ["IBP", "CROWN", "CROWN-Optimized"])
def test_inside_a_larger_network_with_an_unperturbed_input(method):
    lower, upper = LOWER[2:], UPPER[2:] + 0.01
    other = torch.tensor([[0.4, 0.1]])
    model = Pair(*(lirpa.to_module(abstraction(radius=2.0, seed=seed)) for seed in (0, 1))).eval()
    exact = Pair(*(family("fastkan-plain", seed=seed) for seed in (0, 1))).double()
    host = bounded(model, (lower, other))
    bounds = compute(host, method, box(lower, upper), other)
    assert_contains(bounds, sampled(lambda x: exact(x, other.double()), lower, upper))
    alone = compute(bounded(model.second, other), "CROWN", box(other, other))
    assert width(bounds) >= 0.9 * width(alone) > 0.1
    with pytest.raises(kp.DomainError):
        compute(host, method, box(lower - 100, upper + 100), other)
    with pytest.raises(kp.DomainError):
        compute(host, method, box(lower, upper), other + 5)


@pytest.mark.parametrize("method", ["IBP", "CROWN"])
def test_a_plain_tensor_keeps_the_errors(method):
    point = UPPER[2:]
    bounds = compute(bounded(lirpa.to_module(abstraction()), point), method, point)
    assert_contains(bounds, sampled(family("fastkan-plain"), point, point, 1))


def test_a_constant_input_is_refused():
    class Fixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.kan, self.point = lirpa.to_module(abstraction()), nn.Parameter(torch.zeros(1, 2))

        def forward(self, x):
            return x + self.kan(self.point)

    with pytest.raises(kp.InputError, match="fed a constant"):
        bounded(Fixed(), LOWER[:1])


def test_rounding_the_weights_further_is_refused():
    with pytest.raises(kp.InputError, match="cover float64"):
        lirpa.to_module(abstraction(), torch.float64).float()
    module = lirpa.to_module(abstraction(), torch.float32).double()
    with default_type(torch.float64):
        bounds = compute(bounded(module, LOWER.double()), "CROWN", box(LOWER.double(), UPPER.double()))
    assert_contains(bounds, sampled(family("fastkan-plain"), LOWER, UPPER))
