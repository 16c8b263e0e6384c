"""Slopes on the input, our own bounds inside the host, Jacobians and the dynamic forward mode."""

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from kan_pwa_plugin.lirpa.host import is_legacy
from kan_pwa_plugin.lirpa.split_points import bends, split_points
from kan_pwa_plugin.network.nodes import Curves, Layer
from kan_pwa_plugin.numerics.interval import Interval
from tests.lirpa.tools import assert_contains, ball, bounded, box, compute, family, sampled, width
from tests.network.test_derivatives import autograd_jacobian
from tests.tools import rbf_network

current = pytest.mark.skipif(is_legacy(), reason="needs auto_LiRPA 0.7: set KAN_PWA_AUTO_LIRPA to a checkout")
NAMES = ["fastkan", "efficient-kan", "pykan-products", "mlp-relu", "mlp-tanh"]
CENTRE = torch.tensor([[0.3, -0.2, 0.6], [-0.4, 0.1, 0.3]])


def planes_of(host, x):
    needed = {host.output_name[0]: [host.input_name[0]]}
    lower, upper, found = host.compute_bounds(x=(x,), method="CROWN", return_A=True, needed_A_dict=needed)
    return (lower, upper), found[host.output_name[0]][host.input_name[0]]


@pytest.mark.parametrize("native", [None, "ranges", "bounds"])
@pytest.mark.parametrize("radius", [0.002, 0.3])
@pytest.mark.parametrize("name", NAMES)
def test_the_planes_on_the_input_hold_at_every_point(name, radius, native):
    network, lower, upper = family(name, 3), CENTRE - radius, CENTRE + radius
    bounds, planes = planes_of(bounded(lirpa.to_module(network, native=native), CENTRE), box(lower, upper))
    assert_contains(bounds, sampled(network, lower, upper))
    x = torch.lerp(lower, upper, torch.rand(2000, 2, 3, generator=torch.Generator().manual_seed(0))).double()
    y = network(x.flatten(0, 1)).unflatten(0, x.shape[:2])
    below, above = (torch.einsum("bsi,pbi->pbs", planes[f"{s}A"].double(), x) + planes[f"{s}bias"] for s in "lu")
    assert (below <= y).all() and (y <= above).all()
    if radius < 0.01 and native is None and name != "mlp-relu":
        gradient = autograd_jacobian(network, CENTRE.double())
        assert (planes["lA"] - gradient).norm() < 0.1 * gradient.norm()


def test_slopes_on_a_box_cost_nothing():
    network = rbf_network([3, 2])
    bounds, planes = planes_of(bounded(lirpa.to_module(network), CENTRE), box(CENTRE - 0.2, CENTRE + 0.2))
    exact = kp.bounds(network, CENTRE - 0.2, CENTRE + 0.2, "crown")
    assert planes["lA"].any() and width(bounds) <= 1.001 * (exact.upper - exact.lower).sum()


def test_our_own_bounds_are_tighter_than_the_hosts():
    network, centre = rbf_network([6, 12, 12, 1]), torch.zeros(1, 6)
    x, truth = box(centre - 0.15, centre + 0.15), sampled(network, centre - 0.15, centre + 0.15)
    found = [
        compute(bounded(lirpa.to_module(network, native=n), centre), "CROWN", x) for n in (None, "ranges", "bounds")
    ]
    for bounds in found:
        assert_contains(bounds, truth)
    assert width(found[0]) > 1.01 * width(found[1]) > 1.02 * width(found[2])


@pytest.mark.parametrize(
    ("native", "method"),
    [("ranges", "CROWN-Optimized"), ("ranges", "forward"), ("bounds", "IBP"), ("bounds", "CROWN")],
)
def test_our_own_bounds_hold_on_a_ball_and_behind_other_layers(native, method):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), lirpa.to_module(family("fastkan", 3), native=native))
    for module in model, model[1]:
        host = bounded(module, CENTRE, iterations=2)
        for radius in 0.02, 0.2:  # the second must not get the ranges of the first
            inside = sampled(
                lambda x, module=module: module(x.float()), CENTRE - radius / 3**0.5, CENTRE + radius / 3**0.5
            )
            assert_contains(compute(host, method, ball(CENTRE, radius, 2)), inside)


def test_ibp_merges_the_specification_into_the_last_layer():
    network = rbf_network([3, 4, 1])
    last = network.nodes[-1]
    twice = Layer(last.bias.repeat(2), curves=(Curves(1, last.curves[0].basis, last.curves[0].weight.repeat(2, 1, 1)),))
    host = bounded(lirpa.to_module(network.with_nodes([*network.nodes[:-1], twice])), CENTRE)
    bounds = compute(host, "IBP", box(CENTRE - 0.3, CENTRE + 0.3), C=torch.tensor([[[1.0, -1.0]]] * 2))
    assert (bounds[0] <= 0).all() and (bounds[1] >= 0).all() and width(bounds) < 1e-3


@current
@pytest.mark.parametrize("native", [None, "bounds"])
@pytest.mark.parametrize("name", NAMES)
def test_jacobian_bounds_contain_the_true_slopes(name, native):
    network, lower, upper = family(name, 3), CENTRE - 0.01, CENTRE + 0.01
    inner = lirpa.to_module(network, native=native)
    from auto_LiRPA.jacobian import JacobianOP

    class Slope(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = inner

        def forward(self, x):
            return JacobianOP.apply(self.inner(x), x)

    host = bounded(Slope(), CENTRE)
    assert torch.allclose(host(CENTRE).double(), autograd_jacobian(network, CENTRE.double()), atol=1e-4)
    truth = sampled(lambda x: autograd_jacobian(network, x), lower, upper, 500)
    for optimize in (False, True) if name == "efficient-kan" else (False,):
        bounds = [
            side.detach().reshape(truth[0].shape)
            for side in host.compute_jacobian_bounds(box(lower, upper), optimize=optimize)
        ]
        assert_contains(bounds, truth)
        assert width(bounds) < 20 * width(truth) + 1e-3
    inner = lirpa.to_module(nn.Linear(3, 1), trainable=True)
    with pytest.raises(kp.InputError, match="being trained"):
        bounded(Slope(), CENTRE)


@current
@pytest.mark.parametrize("symbols", [4, 10000])
@pytest.mark.parametrize("method", ["dynamic-forward", "dynamic-forward+backward"])
@pytest.mark.parametrize("name", NAMES)
def test_the_dynamic_forward_mode_is_sound_and_keeps_relations(name, method, symbols):
    network = family(name, 3)
    host = bounded(lirpa.to_module(network), CENTRE, forward_max_dim=symbols)
    for radius in 0.3, 0.01:
        x = box(CENTRE - radius, CENTRE + radius)
        bounds = compute(host, method, x)
        assert_contains(bounds, truth := sampled(network, CENTRE - radius, CENTRE + radius))
    assert width(bounds) < 1.5 * width(truth) + 1e-4


def test_a_neuron_is_split_at_a_kink_or_where_its_curves_bend():
    bounds = Interval(torch.tensor([[-1.0, 0.5, -50.0]]).double(), torch.tensor([[5.0, 2.0, 3.0]]).double())
    relus = kp.load(nn.ReLU(), example_input=torch.zeros(1, 3))
    assert bends(relus, 0, bounds).tolist() == [[True, False, True]]
    assert split_points(relus, 0, bounds)[0, ::2].tolist() == [0, 0]
    assert split_points(rbf_network([3, 1]), 0, bounds)[0].tolist() == pytest.approx([1, 1.25, 0])


@pytest.mark.parametrize("name", ["fastkan-base", "mlp-relu"])
def test_a_large_batch_is_bounded_by_the_kernels_and_holds(name):
    network, centres = family(name, 3), torch.rand(20, 3) - 0.5
    lower, upper = centres - 0.3, centres + 0.3
    bounds, planes = planes_of(bounded(lirpa.to_module(network, native="bounds"), centres), box(lower, upper))
    assert_contains(bounds, sampled(network, lower, upper, 300))
    x = torch.lerp(lower, upper, torch.rand(300, 20, 3)).double()
    y = network(x.flatten(0, 1)).unflatten(0, x.shape[:2])
    below, above = (torch.einsum("bsi,pbi->pbs", planes[f"{s}A"].double(), x) + planes[f"{s}bias"] for s in "lu")
    assert (below <= y).all() and (y <= above).all()
