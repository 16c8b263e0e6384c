"""Gradients of the bounds, in their ranges and in a KAN's own parameters."""

import copy
import runpy
from pathlib import Path

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.families.models import FAMILIES
from tests.lirpa.tools import assert_contains, bounded, box, compute, default_type, family, sampled

TRAINABLE = ["fastkan", "efficient-kan", "pykan", "pykan-products", "pykan-symbolic"]
CENTRE = torch.tensor([[0.31, -0.23, 0.57], [-0.41, 0.13, 0.29]], dtype=torch.float64)


def bounds_by(host, method, x):
    specs = torch.tensor([[[1.0, -0.7]]], dtype=x.dtype).expand(len(x), -1, -1)
    return torch.cat(host.compute_bounds(x=(x,), C=specs, method=method), 1)


def along(tensors, function):
    """``function`` of a step along one fixed direction for each tensor, with its gradient by the chain rule."""
    generator = torch.Generator().manual_seed(0)
    directions = [torch.randn(t.shape, generator=generator, dtype=t.dtype) for t in tensors]
    starts = [t.detach().clone() for t in tensors]

    class Moved(torch.autograd.Function):
        @staticmethod
        def forward(context, steps):
            for tensor, start, direction, step in zip(tensors, starts, directions, steps, strict=True):
                tensor.data.copy_(start + step * direction)
            with torch.enable_grad():
                value = function().sum()
                gradients = torch.autograd.grad(value, tensors, materialize_grads=True)
            context.slopes = torch.stack([(g * d).sum() for g, d in zip(gradients, directions, strict=True)])
            return value.detach()

        @staticmethod
        def backward(context, gradient):
            return gradient * context.slopes

    return Moved.apply, torch.zeros(len(tensors), dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("method", ["IBP", "CROWN-IBP", "CROWN"])
@pytest.mark.parametrize("name", ["fastkan", "efficient-kan", "pykan-products", "mlp-silu"])
def test_bounds_are_differentiable_in_their_ranges(name, method):
    with default_type(torch.float64):
        host = bounded(lirpa.to_module(family(name, 3)), CENTRE)
        ends = (CENTRE - 0.033).requires_grad_(), (CENTRE + 0.021).requires_grad_()
        assert torch.autograd.gradcheck(
            lambda *ends: bounds_by(host, method, box(*ends)), ends, fast_mode=True, eps=1e-7
        )


@pytest.mark.parametrize("method", ["IBP", "CROWN-IBP"])
@pytest.mark.parametrize("name", TRAINABLE)
def test_bounds_are_differentiable_in_the_parameters(name, method):
    module = FAMILIES[name](3, 0).double()
    with default_type(torch.float64):
        host = bounded(lirpa.to_module(module, trainable=True), CENTRE)
        own = [p for p in module.parameters() if p.requires_grad]
        assert {id(p) for p in own} <= {id(p) for p in host.parameters()}
        function, steps = along(own, lambda: bounds_by(host, method, box(CENTRE - 0.033, CENTRE + 0.021)))
        assert torch.autograd.gradcheck(function, steps, eps=1e-7)


def test_a_layer_before_the_module_gets_its_gradient():
    with default_type(torch.float64):
        torch.manual_seed(0)
        host = bounded(nn.Sequential(nn.Linear(3, 3), lirpa.to_module(family("fastkan", 3))), CENTRE)
        own = [p for p in host.parameters() if p.shape in ((3, 3), (3,))]
        function, steps = along(own, lambda: bounds_by(host, "IBP", box(CENTRE - 0.03, CENTRE + 0.02)))
        assert len(own) == 2 and torch.autograd.gradcheck(function, steps, eps=1e-7)


@pytest.mark.parametrize("name", TRAINABLE)
def test_training_narrows_the_bounds_of_the_users_own_module(name):
    module, lower, upper = FAMILIES[name](3, 0), CENTRE.float() - 0.05, CENTRE.float() + 0.05
    keys, before = list(module.state_dict()), kp.bounds(module, lower[0], upper[0], "crown")
    host = bounded(lirpa.to_module(module, trainable=True), lower)
    optimiser = torch.optim.Adam(host.parameters(), 0.02)
    for _ in range(10):
        low, high = host.compute_bounds(x=(box(lower, upper),), method="IBP")
        optimiser.zero_grad()
        (high - low).sum().backward()
        optimiser.step()
    after = kp.bounds(module, lower[0], upper[0], "crown")
    assert (after.upper - after.lower).sum() < 0.8 * (before.upper - before.lower).sum()
    assert list(module.state_dict()) == keys
    for method in "IBP", "CROWN":
        assert_contains(compute(host, method, box(lower, upper)), sampled(kp.load(module), lower, upper))


def test_a_copy_trains_apart_from_the_original():
    module = lirpa.to_module(FAMILIES["efficient-kan"](3, 0), trainable=True)
    before, twin = module(CENTRE.float()), copy.deepcopy(module)
    for parameter in twin.module.parameters():
        parameter.data += 0.1
    assert torch.equal(module(CENTRE.float()), before) and not torch.allclose(twin(CENTRE.float()), before)


def test_a_grid_that_is_moved_is_followed():
    module = FAMILIES["efficient-kan"](3, 0)
    lower, upper = CENTRE.float() - 0.01, CENTRE.float() + 0.01
    host = bounded(lirpa.to_module(module, trainable=True), lower)
    module.layers[0].grid += 0.3
    assert_contains(compute(host, "IBP", box(lower, upper)), sampled(kp.load(module), lower, upper))


def test_what_cannot_be_trained_is_named():
    with pytest.raises(kp.ModelError, match="cannot be trainable"):
        lirpa.to_module(FAMILIES["pade"](3, 0), trainable=True)
    with pytest.raises(kp.InputError, match="your own nn.Module"):
        lirpa.to_module(family("fastkan"), trainable=True)
    module = FAMILIES["fastkan"](3, 0)
    module.layers[0].rbf.grid = nn.Parameter(module.layers[0].rbf.grid.detach())
    with pytest.raises(kp.ModelError, match="no gradient for the grid"):
        lirpa.to_module(module, trainable=True)


def test_the_example_certifies_more_after_certified_training(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/certified_training.py"))
    labels = torch.arange(330) % 2
    images = 0.5 + 0.09 * (2 * labels[:, None] - 1) * torch.ones(784)  # within the radius of each other
    images[:, :35] = labels[:, None].float()
    results = example["compare"](images, labels, 3, 300)
    assert results["KAN, IBP"][0] == 1 and results["KAN, IBP"][1] > results["KAN, plain"][1]


def test_bounds_from_before_a_step_are_not_reused():
    module = FAMILIES["efficient-kan"](3, 0)
    host = bounded(lirpa.to_module(module, trainable=True), CENTRE.float())
    host.compute_bounds(x=(box(CENTRE.float() - 0.1, CENTRE.float() + 0.1),), method="CROWN")[1].sum().backward()
    torch.optim.SGD(module.parameters(), 0.1).step()
    with pytest.raises(kp.InputError, match="pass x= again"):
        host.compute_bounds(method="CROWN")
