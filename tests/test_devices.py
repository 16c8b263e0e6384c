"""Every engine keeps its tensors on the device that was asked for."""

import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.api.bounding import METHODS
from kan_pwa_plugin.network.nodes import Layer
from tests.second_device import second_device
from tests.tools import assert_contains, attained, box_of, counted_work, family, rbf_network, searched

NAMES = ["fastkan", "pykan-products", "elementwise"]


@pytest.fixture
def gpu():
    """Run a function on the pretend GPU, which it must use, and without a fault."""

    def run(function, *arguments, **options):
        with second_device() as device:
            result = function(*arguments, device="cuda", **options)
        assert device.operations and not device.faults, "\n".join(sorted(device.faults))
        return result

    return run


@pytest.mark.parametrize(("name", "method"), [(n, m) for n in NAMES for m in METHODS if m != "milp" or n == NAMES[0]])
def test_bounds(gpu, name, method):
    truth, network = family(name)
    options = {"outputs": [0], "constraints": ([[1, 1]], [2]), "gap": 0, "solver": "highs"}
    result = gpu(searched, network, -0.5, 0.5, method, max_subproblems=4 if method == "milp" else 100, **options)
    assert result.device == "cuda:0"
    assert_contains(result, *(side[:1] for side in attained(truth, box_of(network, -0.5, 0.5))), 1e-13)


def test_the_semidefinite_bound_and_its_cuts(gpu):
    network = rbf_network([80, 16, 1], 3)
    result = gpu(searched, network, -0.04, 0.04, "bab", max_subproblems=8)
    assert_contains(result, *attained(network, box_of(network, -0.04, 0.04)))


@pytest.mark.parametrize(("name", "breakpoints"), list(zip(NAMES, ["neuron", "edge", "edge"], strict=True)))
def test_abstract(gpu, name, breakpoints):
    truth, network = family(name)
    abstraction = gpu(kp.abstract, network, -0.5, 0.5, pieces=3, breakpoints=breakpoints)
    assert_contains(gpu(kp.bounds, abstraction, -0.5, 0.5), *attained(truth, box_of(network, -0.5, 0.5)), 1e-13)


@pytest.mark.parametrize(("share", "verdict"), [(0.01, "unsat"), (-0.2, "sat")])
def test_verify(gpu, share, verdict):
    network = rbf_network([2, 4, 3, 1])
    y = network(torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 401).double()]))
    query = "".join(f"(declare-const X_{i} Real)(assert (<= -1 X_{i} 1))" for i in range(2))
    query += "(declare-const Y_0 Real)(assert (<= (+ X_0 X_1) 1.99))"
    query += f"(assert (>= Y_0 {float(y.max() + share * (y.max() - y.min()))}))"
    with counted_work() as work:
        assert gpu(kp.verify, network, query, None, max_subproblems=10**5).verdict == verdict
    assert verdict == "sat" or (work["neurons"] and work["inputs"])


@pytest.mark.parametrize(
    ("operation", "allowed"),
    [
        (lambda x: x[1:] + torch.ones(2), False),
        (lambda x: torch.cat([x.exp().sort().values, torch.ones(1)]), False),
        (lambda x: torch.ones(3)[x > 0], False),
        (lambda x: x.__setitem__(x > 0, torch.ones(3)), False),
        (lambda x: x.double().numpy(), False),
        (lambda x: x.cpu() * x, False),
        (lambda x: torch.rand(3, device=x.device, generator=torch.Generator()), False),
        (lambda x: x * torch.tensor(2.0) + x.new_ones(3) + torch.ones(3).to(x), True),
        (lambda x: x[torch.tensor([0])].cpu().numpy(), True),
    ],
)
def test_the_pretend_device_has_a_gpu_s_rules(operation, allowed):
    with second_device() as device:
        operation(torch.ones(3, device="cuda"))
    assert len(device.faults) == (not allowed)


def test_a_fault_planted_in_an_engine_is_caught(gpu, monkeypatch):
    evaluate = Layer.evaluate
    monkeypatch.setattr(Layer, "evaluate", lambda layer, *rest: evaluate(layer, *rest) + torch.zeros(layer.size))
    with pytest.raises(AssertionError, match="test_devices.py.*add: tensors of two devices"):
        gpu(kp.bounds, rbf_network([2, 3, 1]), -1, 1, "bab", max_subproblems=2)
