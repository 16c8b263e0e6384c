"""An optimiser must not reach the weights of a converted network or abstraction."""

import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.lirpa.tools import assert_contains, bounded, box, compute, family, sampled

LOWER, UPPER = -torch.ones(1, 2), torch.ones(1, 2)


@pytest.mark.parametrize("abstracted", [False, True])
def test_training_every_parameter_leaves_the_bounds_as_they_are(abstracted):
    network = family("efficient-kan")
    module = lirpa.to_module(kp.abstract(network, -1, 1) if abstracted else network).requires_grad_()
    host = bounded(module, LOWER)
    before = [compute(host, method, box(LOWER, UPPER)) for method in ("IBP", "CROWN")]
    optimiser = torch.optim.AdamW([*module.parameters(), *host.parameters()], 0.1, weight_decay=0.5)
    for parameter in optimiser.param_groups[0]["params"]:
        parameter.grad = torch.ones_like(parameter)
    optimiser.step()
    for own in host, bounded(module, LOWER):
        after = [compute(own, method, box(LOWER, UPPER)) for method in ("IBP", "CROWN")]
        torch.testing.assert_close(after, before, rtol=0, atol=0)
    assert_contains(before[1], sampled(network, LOWER, UPPER))
