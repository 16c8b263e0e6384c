import os
import pickle
import zipfile

import numpy as np
import pytest
import torch
from torch import nn

from kan_pwa_plugin.errors import InputError, ModelError
from kan_pwa_plugin.formats import load_network
from tests.families.layers import KAN, FasterKANLayer, FastKAN, FastKANLayer, KANLinear
from tests.families.models import FAMILIES, to_onnx

X = torch.linspace(-3, 3, 60).reshape(20, 3).sin() * 2


@pytest.fixture
def model():
    return FAMILIES["fastkan"](3, 0)


def assert_same(network, model):
    with torch.no_grad():
        torch.testing.assert_close(network(X), model(X), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("prefix", ["", "module.", "_orig_mod.net."])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda state: state,
        lambda state: {"state_dict": state, "optimizer": {"state": {0: {"step": torch.ones(())}}}},
        lambda state: {"run": {"best": state}, "config": {"layers_hidden": [9, 9], "num_grids": 2, "grid_max": 7}},
    ],
)
def test_wrappers_prefixes_and_stale_configs(model, wrap, prefix):
    assert_same(load_network(wrap({prefix + key: value for key, value in model.state_dict().items()})), model)


def test_layers_run_in_numeric_order_whatever_the_order_of_keys():
    torch.manual_seed(0)
    deep = FastKAN([3] * 13, layernorm=False)
    assert_same(load_network(dict(sorted(deep.state_dict().items(), reverse=True))), deep)


def test_numpy_values_under_either_module_name(model, tmp_path):
    extras = {"mean": np.arange(3.0), "loss": np.float32(0.1), "steps": np.int64(3)}
    torch.save({"model": model.state_dict(), **extras}, tmp_path / "new.pkl")
    with zipfile.ZipFile(tmp_path / "new.pkl") as new, zipfile.ZipFile(tmp_path / "old.pkl", "w") as old:
        for name in new.namelist():
            old.writestr(name, new.read(name).replace(b"numpy._core.", b"numpy.core."))
    before = set(torch.serialization.get_safe_globals())
    for name in ("new.pkl", "old.pkl"):
        assert_same(load_network(tmp_path / name), model)
    assert set(torch.serialization.get_safe_globals()) == before


def test_formats_are_told_apart_by_content(model, tmp_path):
    torch.save(model.state_dict(), tmp_path / "a.onnx")
    torch.save(model.state_dict(), tmp_path / "b", _use_new_zipfile_serialization=False)
    (tmp_path / "c.pt").write_bytes(to_onnx(model, X[:1]).SerializeToString())
    for name in ("a.onnx", "b", "c.pt"):
        assert_same(load_network(str(tmp_path / name)), model)


def test_assumptions_name_their_options_and_overrides_remove_them():
    torch.manual_seed(0)
    model = FastKAN([3, 4, 2], base=torch.tanh)
    for layer, width in zip(model.layers, (0.3, 0.9), strict=True):
        layer.rbf.denominator, layer.layernorm.eps = width, 0.01
    options = {"rbf_width": [0.3, 0.9], "base_activation": "tanh", "layernorm_eps": 0.01, "family": "fastkan"}
    assumed, given = load_network(model.state_dict()), load_network(model.state_dict(), **options)
    for option in options:
        assert sum(option in sentence for sentence in assumed.assumptions) == 1
        assert not any(option in sentence for sentence in given.assumptions)
    assert_same(given, model)


def test_a_stored_config_names_the_base_activation():
    model = FastKAN([3, 2], base=torch.relu)
    assert_same(load_network({"model": model.state_dict(), "config": {"base_activation": "ReLU"}}), model)


def test_family_tells_fasterkan_without_its_extra_key():
    model = KAN([3, 2], FasterKANLayer)
    state = {key: value for key, value in model.state_dict().items() if "inv_denominator" not in key}
    assert_same(load_network(state, family="fasterkan"), model)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_efficient_kan_of_any_order_without_a_scaler(order):
    model = KANLinear(3, 2, order=order, scaler=False)
    assert_same(load_network(model.state_dict()), model)


def test_a_layer_norm_weight_of_zero(model):
    model.layers[0].layernorm.weight.data[1] = 0
    assert_same(load_network(model.state_dict()), model)


@pytest.mark.parametrize(
    "options",
    [
        {"rbf_width": 0},
        {"rbf_width": "wide"},
        {"rbf_width": [1, 2, 3]},
        {"layernorm_eps": float("nan")},
        {"base_activation": "swoosh"},
        {"family": "other"},
    ],
)
def test_bad_overrides(model, options):
    with pytest.raises(InputError, match=next(iter(options))):
        load_network(model.state_dict(), **options)


def test_overrides_that_would_do_nothing(model):
    for source in (model, FAMILIES["fourier"](3, 0).state_dict()):
        with pytest.raises(InputError, match="rbf_width"):
            load_network(source, rbf_width=1.0)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("layers.1.gate", torch.ones(2), "'layers.1.gate' is not part of a layer"),
        ("layers.0.spline_linear.bias", torch.ones(4), "'layers.0.spline_linear.bias' is not part of a layer"),
        ("layers.1.base_linear.bias", torch.tensor([0, torch.nan]), "'layers.1.base_linear.bias' has NaN"),
        ("layers.1.spline_linear.weight", torch.ones(2, 31), r"'layers.1.spline_linear.weight' has shape \[2, 31\]"),
        ("layers.1.spline_linear.weight", None, "'layers.1.spline_linear.weight' is missing"),
        ("layers.0.rbf.grid", "grid", "'layers.0.rbf.grid' is not a tensor"),
        ("layers.0.rbf.grid", torch.arange(8.0) ** 2, "give rbf_width"),
    ],
)
def test_faulty_entries_are_refused_by_key(model, key, value, message):
    state = {name: entry for name, entry in {**model.state_dict(), key: value}.items() if entry is not None}
    with pytest.raises(ModelError, match=message):
        load_network(state)


def test_what_a_gap_between_layers_may_hide_is_an_assumption():
    model = nn.Sequential(FastKANLayer(3, 3), nn.Tanh(), FastKANLayer(3, 1))
    assert any("nothing between them" in note for note in load_network(model.state_dict()).assumptions)


def test_two_state_dicts_are_ambiguous(model):
    with pytest.raises(ModelError, match=r"several state dicts \(model, average\)"):
        load_network({"model": model.state_dict(), "average": model.state_dict()})


class MakesDirectory:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_code_is_never_unpickled(model, tmp_path):
    torch.save(nn.Linear(2, 2), tmp_path / "module.pt")
    torch.save({"model": model.state_dict(), "extra": MakesDirectory(tmp_path / "ran")}, tmp_path / "extra.pt")
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps(MakesDirectory(tmp_path / "ran"), protocol=2))
    for name in ("module.pt", "extra.pt", "plain.pkl"):
        with pytest.raises(ModelError, match="needs code .* pass the module itself, or export it to ONNX"):
            load_network(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.99])
def test_truncated_files(model, tmp_path, share, zipped):
    path = tmp_path / "model.pt"
    torch.save(model.state_dict(), path, _use_new_zipfile_serialization=zipped)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ModelError, match="model.pt: it is truncated"):
        load_network(path)


def test_things_that_are_not_models(tmp_path):
    (tmp_path / "empty").touch()
    torch.save([1, 2], tmp_path / "list")
    for name, message in {"missing": "No such file", "empty": "is empty", "list": "holds a list", "": "cannot"}.items():
        with pytest.raises(ModelError, match=message):
            load_network(tmp_path / name)
    with pytest.raises(InputError, match="not int"):
        load_network(3)
