"""A user's own basis, starting from the example in the docs."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from kan_pwa_plugin.bases.expression import Z, apply
from kan_pwa_plugin.errors import InputError, ModelError
from kan_pwa_plugin.formats import load_network, register_basis
from kan_pwa_plugin.formats.modules import registry
from tests.bases.reference import assert_sound, grids
from tests.families.layers import FastKANLayer, Pade

X = torch.linspace(-3, 3, 40).reshape(20, 2).sin() * 2


@pytest.fixture
def docs(monkeypatch):
    """The names that the example defines."""
    monkeypatch.setattr(registry, "_registered", {})
    page = (Path(__file__).parents[2] / "docs" / "networks.md").read_text(encoding="utf-8")
    (example,) = (block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "register_basis" in block)
    names = {}
    torch.manual_seed(0)
    exec(example, names)
    return SimpleNamespace(**names)


def assert_same(network, model):
    with torch.no_grad():
        torch.testing.assert_close(network(X), model(X), rtol=1e-4, atol=1e-5)


def test_the_example_loads_with_its_own_sound_basis(docs):
    assert_same(docs.net, docs.model)
    (basis,) = docs.net.outgoing[1].bases
    assert isinstance(basis, docs.Sines)
    for points in grids()[:5]:
        assert_sound(basis, apply("Sin", Z * basis.k.T), points)


def test_alone_and_beside_layers_that_need_tracing(docs):
    for model in (docs.SineLayer(2, 3), nn.Sequential(docs.SineLayer(2, 3), Pade(True), FastKANLayer(3, 1))):
        network = load_network(model)
        assert isinstance(network.outgoing[0].bases[0], docs.Sines)
        assert_same(network, model)


def test_a_subclass_with_another_forward_pass_is_traced(docs):
    class Shifted(docs.SineLayer):
        def forward(self, x):
            return super().forward(x + 1)

    model = Shifted(2, 1)
    assert_same(load_network(model, example_input=X), model)


def test_faulty_descriptions(docs):
    class TooFlat(docs.Sines):
        def curvature(self, lower, upper):
            return self.k

    faults = {
        "not read faithfully": lambda layer: (docs.Sines(layer.k), layer.weight, torch.ones(3)),
        "does not enclose its values": lambda layer: (TooFlat(layer.k), layer.weight),
        r"weight must be \[outputs, inputs, basis.size = 3\]": lambda layer: (docs.Sines(layer.k), layer.weight[0]),
        r"bias must be \[3\]": lambda layer: (docs.Sines(layer.k), layer.weight, torch.ones(2)),
        "must return": lambda layer: layer.weight,
    }
    for message, describe in faults.items():
        register_basis(docs.SineLayer, describe)
        with pytest.raises(ModelError, match=message):
            load_network(docs.SineLayer(2, 3))
    with pytest.raises(InputError, match="subclass of nn.Module"):
        register_basis(docs.Sines, print)
