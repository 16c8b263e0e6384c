"""What runs when a module is called is what is read, even if no sample would show the difference."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import kan_pwa_plugin as kp
from tests.families import layers

FAR = 2.0**30  # beyond every probe
X = torch.tensor([[0.5, -2.0], [90 * FAR, 20 * FAR], [-70 * FAR, 50 * FAR], [FAR, -80 * FAR]], dtype=torch.float64)


def clamped(_module, _inputs, output):
    return output.clamp(-FAR, FAR)


class Called(nn.Sequential):
    def __call__(self, x):
        return super().__call__(x).clamp(-FAR, FAR)


class Switched(nn.Sequential):
    def train(self, mode=True):
        self[1].negative_slope = 0.5 if mode else 0.25
        return super().train(mode)


class KAN(layers.KAN):
    def forward(self, x):
        return super().forward(x).clamp(-FAR, FAR)


class KANLinear(layers.KANLinear):
    def forward(self, x):
        return super().forward(torch.where(x < FAR, x, FAR))


class Closure(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.norm = nn.Linear(2, 2), nn.BatchNorm1d(2)
        self.step = lambda x: self.norm(self.linear(x))

    def forward(self, x):
        return self.step(x)


class Stateful(nn.Linear):
    def __init__(self, step):
        super().__init__(2, 2)
        self.step, self.calls, self.kept = step, 0, None

    def forward(self, x):
        return super().forward(self.step(self, x))


def counted(layer, x):
    layer.calls += 1
    return x * (1 if layer.calls < 1000 else 2)


def centred_on_the_first_batch(layer, x):
    if layer.kept is None:
        layer.kept = x.mean(0)
    return x - layer.kept


def cached(layer, x):
    if layer.kept is None:
        layer.kept = torch.tensor([2.0, 3.0]).to(x)
    layer.last = x.detach()
    return x * layer.kept * layer.bias.type_as(x)


def hooked_inside():
    model = layers.FastKAN([2, 2], layernorm=False)
    model.layers[0].base_linear.register_forward_hook(clamped)
    return model


MODELS = {
    "call": lambda: Called(nn.Linear(2, 2)),
    "train": lambda: Switched(nn.Linear(2, 2), nn.LeakyReLU(0.5)),
    "edited stack": lambda: KAN([2, 2]),
    "edited layer": lambda: KANLinear(2, 2),
    "hook": hooked_inside,
    "closure": Closure,
    "cache": lambda: Stateful(cached),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(2, 3)),
    "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(2, 3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_read_as_called_and_left_alone(name):
    model = MODELS[name]()
    before = {key: value.clone() for key, value in model.state_dict().items()}
    network = kp.load(model)
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    torch.testing.assert_close(network(X), model.double().eval()(X).detach(), rtol=1e-5, atol=1e-6)


def test_a_hook_on_a_wrapper_is_read():
    model = nn.DataParallel(nn.Linear(2, 2))
    model.register_forward_hook(clamped)
    network, x = kp.load(model, example_input=torch.zeros(1, 2)), FAR * torch.tensor([[1e3, -1e3], [0, 0]])
    torch.testing.assert_close(network(x.double()), model(x).detach().double(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Stateful(counted), "changes 'calls'"),
        (lambda: Stateful(centred_on_the_first_batch), "next call"),
        (lambda: nn.LazyLinear(2), "lazy"),
        (lambda: nn.Sequential(torch.jit.trace(nn.Linear(2, 2), torch.zeros(1, 2))), "TorchScript"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(kp.ModelError, match=message):
        kp.load(build(), example_input=torch.zeros(1, 2))


def test_a_hook_on_all_modules_is_refused():
    with nn.modules.module.register_module_forward_hook(clamped), pytest.raises(kp.ModelError, match="all modules"):
        kp.load(nn.Linear(2, 2))
