"""auto_LiRPA's options and perturbations are honoured or refused by name."""

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.lirpa.tools import assert_contains, ball, bounded, box, compute, family, sampled

CENTRE = torch.tensor([[0.2, -0.1]])


def on_sphere(norm, radius):
    directions = torch.randn(3000, 2)
    return CENTRE + radius * directions / directions.norm(norm, 1, keepdim=True)


@pytest.mark.parametrize("native", [None, "ranges", "bounds"])
@pytest.mark.parametrize("name", ["fastkan-base", "pykan-products"])
def test_same_slope_gives_one_slope_for_both_biases(name, native):
    network, options = family(name), {"relu": "same-slope", "activation_bound_option": "same-slope"}
    host = bounded(lirpa.to_module(network, native=native), CENTRE, **options)
    last, first = host.output_name[0], host.input_name[0]
    found = host.compute_bounds(
        x=(box(CENTRE - 0.1, CENTRE + 0.1),), method="CROWN", return_A=True, needed_A_dict={last: {first}}
    )
    lines = found[2][last][first]
    rest = sampled(lambda x: network(x) - x @ lines["lA"][0].T.double(), CENTRE - 0.1, CENTRE + 0.1)
    assert_contains((lines["lbias"], lines["ubias"]), rest, 1e-5)


@pytest.mark.parametrize("method", ["IBP", "CROWN-IBP", "CROWN"])
@pytest.mark.parametrize("norm", [1, 2])
def test_a_ball_behind_a_layer_is_more_than_its_centre(norm, method):
    model = nn.Sequential(nn.BatchNorm1d(2), lirpa.to_module(family("fastkan-base"))).eval()
    y = model(on_sphere(norm, 0.3)).detach()
    assert_contains(compute(bounded(model, CENTRE), method, ball(CENTRE, 0.3, norm)), (y.amin(0), y.amax(0)), 1e-5)


def test_a_ball_that_leaves_the_domain_behind_a_layer_is_refused():
    abstraction = kp.abstract(family("fastkan-base"), CENTRE[0] - 0.05, CENTRE[0] + 0.05)
    host = bounded(nn.Sequential(nn.BatchNorm1d(2), lirpa.to_module(abstraction)).eval(), CENTRE)
    assert compute(host, "CROWN", ball(CENTRE, 0.04, 2))[0].isfinite().all()
    with pytest.raises(kp.DomainError):
        compute(host, "CROWN", ball(CENTRE, 0.06, 2))


def test_what_cannot_be_honoured_is_named():
    host = bounded(lirpa.to_module(family("fastkan-base")), CENTRE)
    with pytest.raises(kp.InputError, match="norm to be 1 or more"):
        compute(host, "IBP", ball(CENTRE, 0.1, 0.5))
    with pytest.raises(kp.InputError, match="autocast"), torch.autocast("cpu"):
        compute(host, "IBP", box(CENTRE - 0.1, CENTRE + 0.1))


def test_perturbed_weights_are_refused():
    lirpa.register()
    from auto_LiRPA import BoundedParameter, PerturbationLpNorm

    mine = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    mine[0].weight = BoundedParameter(mine[0].weight.data, PerturbationLpNorm(eps=0.2))
    with pytest.raises(kp.KanPwaError, match="0.weight"):
        lirpa.to_module(mine, trainable=True)


def test_a_state_dict_loads_only_into_the_same_network():
    first, twin, other = (lirpa.to_module(family("fastkan-base", seed=seed)) for seed in (0, 0, 1))
    assert not twin.load_state_dict(first.state_dict()).missing_keys
    with pytest.raises(kp.InputError):
        other.load_state_dict(first.state_dict())


def test_a_bound_in_inference_mode_leaves_the_slopes_trainable():
    network, sides = family("fastkan-base"), (CENTRE - 0.3, CENTRE + 0.3)
    host = bounded(lirpa.to_module(network), CENTRE)
    with torch.inference_mode():
        compute(host, "CROWN", box(*sides))
    assert_contains(compute(host, "CROWN-Optimized", box(*sides)), sampled(network, *sides), 1e-5)
