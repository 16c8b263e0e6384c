"""A network's whole-layer operators in a user's own BoundedModule."""

import copy
import gc

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.families.layers import FastKANLayer
from tests.families.models import FAMILIES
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

# Small, off-centre, of zero width, and very wide.
LOWER = torch.tensor([[0.2, -0.6], [-1.5, 0.25], [0.3, -0.7], [-20.0, -9.0]])
UPPER = torch.tensor([[0.3, -0.5], [0.5, 1.5], [0.3, -0.7], [12.0, 30.0]])


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_is_sound_in_float32(name):
    network = family(name)
    lower, upper = (side.reshape(-1, *network.input_shape) for side in (LOWER, UPPER))
    module = lirpa.to_module(network)
    host, truth = bounded(module, lower[:1], iterations=3), sampled(network, lower, upper)
    torch.testing.assert_close(module(upper), network(upper))
    torch.testing.assert_close(host(upper), network(upper), atol=1e-4, rtol=1e-4)
    for method in "IBP", "CROWN", "forward", "CROWN-Optimized":
        assert_contains(compute(host, method, box(lower, upper)), truth)


@pytest.mark.parametrize("name", ["fastkan-base", "efficient-kan", "mlp-tanh"])
def test_crown_is_as_tight_as_the_native_one_and_optimising_is_tighter(name):
    network, lower, upper = family(name), LOWER[1:2].double(), UPPER[1:2].double()
    native = kp.bounds(network, lower, upper)
    with default_type(torch.float64):
        host = bounded(lirpa.to_module(network), lower, iterations=15)
        crown, best = (compute(host, method, box(lower, upper)) for method in ("CROWN", "CROWN-Optimized"))
        intervals = compute(host, "IBP", box(lower, upper))
    assert width((crown[0].maximum(intervals[0]), crown[1].minimum(intervals[1]))) <= 1.01 * width(
        (native.lower, native.upper)
    )
    assert width(best) < 0.999 * width(crown)
    assert_contains(best, sampled(network, lower, upper))


def test_optimising_tightens_intermediate_bounds():
    host = bounded(lirpa.to_module(family("gaussian-process")), LOWER[:1], iterations=10)
    hidden = [node for node in host.children() if type(node).__name__ == "BoundKanNode"][-2]
    widths = []
    for method in "CROWN", "CROWN-Optimized":
        compute(host, method, box(LOWER[1:2], UPPER[1:2]))
        widths.append(width((hidden.lower.detach(), hidden.upper.detach())))
    assert widths[1] < 0.99 * widths[0]


def test_one_layer_on_a_box_is_exact():
    torch.manual_seed(0)
    layer = nn.Sequential(nn.Flatten(), FastKANLayer(2, 2, layernorm=False))
    network = kp.load(layer.eval(), example_input=torch.zeros(1, 1, 1, 2))
    lower, upper = (side[1:2].reshape(1, 1, 1, 2) for side in (LOWER, UPPER))
    bounds = compute(bounded(lirpa.to_module(network), lower), "CROWN", box(lower, upper))
    assert width(bounds) <= 1.01 * width(sampled(network, lower, upper, 20000))


@pytest.mark.parametrize("name", ["fastkan-plain", "image"])
@pytest.mark.parametrize("method", ["IBP", "CROWN"])
def test_a_euclidean_ball_is_not_taken_for_its_centre(name, method):
    network = family(name)
    centre, angles = torch.zeros(1, *network.input_shape), torch.linspace(0, 6.28, 500)
    values = network(0.499 * torch.stack([angles.cos(), angles.sin()], 1))
    bounds = compute(bounded(lirpa.to_module(network), centre), method, ball(centre, 0.5, 2))
    assert_contains(bounds, (values.amin(0), values.amax(0)))


class Larger(nn.Module):
    """Two KANs of one shape on one input, which the host must not merge, between ordinary layers."""

    def __init__(self, first, second):
        super().__init__()
        torch.manual_seed(0)
        self.before = nn.Sequential(nn.Linear(2, 5), nn.ReLU(), nn.Linear(5, 2))
        self.first, self.second = first, second
        self.after = nn.Sequential(nn.Linear(2, 12), nn.ReLU(), nn.Linear(12, 2))

    def forward(self, x):
        z = self.before(x)
        return self.after(self.first(z) + self.second(z) + self.first(x))


@pytest.mark.parametrize("method", ["IBP", "CROWN", "CROWN-IBP", "forward+backward", "CROWN-Optimized"])
def test_inside_a_larger_network(method):
    model = Larger(*(lirpa.to_module(family("fastkan-plain", seed=seed)) for seed in (0, 1))).eval()
    specs = torch.tensor([[[1.0, -1.0]]]).repeat(2, 1, 1)
    bounds = compute(bounded(model, LOWER[:1]), method, box(LOWER[:2], UPPER[:2]), C=specs)
    exact = copy.deepcopy(model).double()
    assert_contains(bounds, sampled(lambda x: exact(x) @ specs[0].T.double(), LOWER[:2], UPPER[:2]))


def test_copies_and_conversions_outlive_the_original():
    network = family("fastkan")
    original = lirpa.to_module(network)
    module = copy.deepcopy(original).to(torch.float64)
    del original
    gc.collect()
    lower, upper = LOWER.double(), UPPER.double()
    with default_type(torch.float64), torch.no_grad():
        host = copy.deepcopy(bounded(module, lower))
        del module
        gc.collect()
        bounds = compute(host, "CROWN", box(lower, upper))
    assert_contains(bounds, sampled(network, lower, upper))
    assert width((bounds[0][2], bounds[1][2])) < 1e-6


def test_nothing_is_remembered_from_an_earlier_box():
    module = lirpa.to_module(family("fastkan"))
    host = bounded(module, LOWER[:1])
    compute(host, "CROWN-Optimized", box(LOWER[:1], UPPER[:1]))
    wide = box(LOWER[1:2], UPPER[1:2])
    torch.testing.assert_close(compute(host, "CROWN", wide), compute(bounded(module, LOWER[:1]), "CROWN", wide))


def test_attacks_get_gradients():
    network, x, y = family("efficient-kan"), UPPER[:2].clone().requires_grad_(), UPPER[:2].clone().requires_grad_()
    lirpa.to_module(network)(x).sum().backward()
    network(y).sum().backward()
    torch.testing.assert_close(x.grad, y.grad)


@pytest.mark.parametrize("name", ["fastkan-base", "pykan-products", "mlp-relu", "fastkan"])
def test_the_hosts_milp(name):
    pytest.importorskip("gurobipy")
    network, lower, upper = family(name), torch.tensor([[0.2, -0.9]]), torch.tensor([[0.8, -0.3]])
    specs = torch.tensor([[[1.0, -2.0]]])
    truth = sampled(lambda x: network(x) @ specs[0].T.double(), lower, upper)
    module = lirpa.to_module(network, milp_pieces=8)
    exact, relaxed = (gurobi_range(bounded(module, lower), box(lower, upper), specs, kind) for kind in ("mip", "lp"))
    assert_contains(exact, truth, 1e-5)
    assert_contains(relaxed, exact, 1e-4)
    assert width(exact) <= (1.5 if name == "fastkan" else 1.2) * width(truth)


def test_bad_arguments():
    with pytest.raises(kp.InputError, match="load it first"):
        lirpa.to_module(nn.Linear(2, 2))
    with pytest.raises(kp.InputError, match="dtype"):
        lirpa.to_module(family("mlp-relu"), torch.float16)
    with pytest.raises(kp.InputError, match="milp_pieces"):
        lirpa.to_module(family("mlp-relu"), milp_pieces=0)
    with pytest.raises(kp.InputError, match=r"\[batch, 2\]"):
        lirpa.to_module(family("mlp-relu"))(torch.zeros(1, 3))
