import pytest
import torch
from torch import nn

from kan_pwa_plugin.bases.formulas import ACTIVATIONS
from kan_pwa_plugin.errors import InputError, ModelError
from kan_pwa_plugin.formats import load_network
from kan_pwa_plugin.formats.modules.torch_layers import _NAMED
from tests.families import layers
from tests.families.layers import Apply, FastKAN
from tests.families.models import FAMILIES

X = torch.linspace(-3, 3, 60).reshape(20, 3).sin() * 2


def assert_same(network, model, x=X):
    with torch.no_grad():
        torch.testing.assert_close(network(x), model.eval()(x), rtol=1e-4, atol=1e-4)


def test_the_module_is_read_in_eval_mode_and_left_alone():
    model = FAMILIES["mixture"](3, 0).train()
    before, random = {key: value.clone() for key, value in model.state_dict().items()}, torch.get_rng_state()
    network = load_network(model)
    assert all(part.training for part in model.modules())
    assert torch.equal(torch.get_rng_state(), random)
    assert torch.get_default_dtype() == torch.float32
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    assert_same(network, model)


def test_the_network_shares_no_memory_with_the_module():
    model = FAMILIES["fastkan"](3, 0).double()
    networks = [load_network(model), load_network(model.state_dict())]
    before = [network(X) for network in networks]
    for parameter in model.parameters():
        parameter.data.zero_()
    torch.testing.assert_close([network(X) for network in networks], before)


@pytest.mark.parametrize(("name", "nodes"), [("fastkan-base", 2), ("pykan", 2), ("fourier", 2), ("mlp-tanh", 3)])
def test_one_node_per_layer(name, nodes):
    assert len(load_network(FAMILIES[name](3, 0)).nodes) == 1 + nodes


def test_live_attributes_replace_assumptions():
    model = FastKAN([3, 2], base=nn.LeakyReLU(0.3))
    model.layers[0].rbf.denominator, model.layers[0].layernorm.eps = 0.2, 0.1
    network = load_network(nn.DataParallel(model))
    assert network.original is None
    assert_same(network, model)


def test_every_known_activation_is_read_without_onnx():
    assert set(_NAMED) <= set(ACTIVATIONS)
    forms = [form() if isinstance(form, type) else form for forms in _NAMED.values() for form in forms]
    for form in [*forms, nn.ELU(0.5), nn.Softplus(2, 3), nn.Hardtanh(-0.5, 2), nn.ReLU6(), nn.GELU("tanh")]:
        model = layers.FastKANLayer(3, 2, base=form, layernorm=False)
        network = load_network(model)
        assert network.original is None, form
        assert_same(network, model)


class Squashed(FastKAN):
    def forward(self, x):
        return super().forward(x.clamp(max=1e8)).tanh()


class FastKANLayer(layers.FastKANLayer):
    """An edited copy under upstream's name, which differs only far from the origin."""

    def forward(self, x):
        return super().forward(x.clamp(-500, 500))


def hooked():
    model = FastKAN([3, 2])
    model.layers[0].rbf.register_forward_hook(lambda _module, _inputs, output: 2 * output)
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: Squashed([3, 2]),
        lambda: FastKANLayer(3, 2, layernorm=False),
        lambda: FastKAN([3, 2], base=lambda x: x * x.sigmoid() ** 2),
        hooked,
    ],
)
def test_another_forward_pass_is_not_misread(build):
    torch.manual_seed(0)
    model = build()
    network = load_network(model)
    assert network.original is not None
    assert_same(network, model, torch.cat([X, 1000 * X]))


def test_the_input_shape_may_need_an_example():
    model = nn.Sequential(nn.Flatten(), Apply(torch.sin))
    with pytest.raises(InputError, match="example_input"):
        load_network(model)
    assert load_network(model, example_input=torch.zeros(5, 2, 3)).input_shape == (2, 3)
    with pytest.raises(ModelError, match=r"fails on an input of shape \[1, 7\]"):
        load_network(FastKAN([3, 2]), example_input=torch.zeros(1, 7))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x if x.max() < 1e9 else -x, "depends on the input into Python"),
        (lambda x: x * float(x.sum()), "depends on the input into Python"),
        (lambda x: x.sort().values, "TopK"),
        (torch.special.bessel_j0, "cannot be exported"),
        (lambda x: x if torch.onnx.is_in_onnx_export() else 1.01 * x, "not read faithfully"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ModelError, match=message):
        load_network(nn.Sequential(nn.Linear(3, 3), Apply(function)))


def test_nan_weights_are_refused_by_key():
    model = FAMILIES["mlp-sin"](3, 0)
    model[2].weight.data[0, 0] = torch.nan
    with pytest.raises(ModelError, match="'2.weight' has NaN"):
        load_network(model)
