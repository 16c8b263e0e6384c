"""State dicts as people name them, other kinds of file, and data sets with columns to leave out."""

import json

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy.interpolate import BSpline
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.formats.data.arrays import read_data_set, read_matrix
from tests.families.models import FAMILIES, pykan

X = torch.randn(5, 2, generator=torch.Generator().manual_seed(0))


def assert_same(network, module):
    assert torch.allclose(network(X), module(X), atol=1e-5)


@pytest.mark.parametrize("names", [("kan1", "kan2"), ("layers.0", "layers.2"), ("net.9.kan", "net.10.kan")])
def test_numbered_layers_run_in_the_order_of_their_numbers(names, tmp_path):
    module = FAMILIES["chebyshev"](2, 0)
    state = {names[int(key[7])] + key[8:]: value.contiguous() for key, value in reversed(module.state_dict().items())}
    save_file(state, tmp_path / "model.safetensors")
    assert_same(network := kp.load(tmp_path / "model.safetensors"), module)
    assert f"{names[0]}, {names[1]}, with nothing between them or after the last" in network.assumptions[-1]


def test_an_old_fastkan_file():
    module = FAMILIES["fastkan"](2, 0)
    state, count = dict(module.state_dict()), len(module.layers[0].rbf.grid)
    for k in 0, 1:
        state[f"layers.{k}.spline_weight"] = state.pop(f"layers.{k}.spline_linear.weight").unflatten(1, (-1, count))
    assert_same(kp.load(state), module)


def test_an_mlp_needs_its_activation_and_samples_check_the_guess(tmp_path):
    module = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1, bias=False))
    state = {"model_state_dict": module.state_dict()}
    np.savez(tmp_path / "samples.npz", x=X, y=module(X).detach())
    with pytest.raises(kp.ModelError, match="give base_activation"):
        kp.load(state)
    with pytest.raises(kp.ModelError, match=r"not read as it was trained.*relu between them"):
        kp.load(state, base_activation="relu", check=(X, module(X)))
    assert_same(network := kp.load(state, base_activation="tanh", check=tmp_path / "samples.npz"), module)
    assert "reproduces the 5 samples" in network.assumptions[-1]
    with pytest.raises(kp.InputError, match="2 inputs and 1 outputs"):
        kp.load(state, base_activation="tanh", check=(X, X))


def test_the_tags_that_pykan_writes_are_read_as_data(tmp_path):
    model = pykan([2, 1], grid=np.array([3, 5])[1])
    model.base_fun_name = nn.SiLU()
    model.saveckpt(str(tmp_path / "model"))
    assert "!!python/object" in (tmp_path / "model_config.yml").read_text()
    assert_same(kp.load(tmp_path / "model"), model)


def test_a_surrogates_json(tmp_path):
    knots, coefficients = np.linspace(-3, 3, 9), np.random.default_rng(0).normal(size=5)
    data = {"width": [1, 1], "degree": 3, "coefs_size": 5, "knots_size": 9, "biases_dict": {"0,0": 0.5}}
    data |= {
        f"{name}_dict": {f"0,0,0,{i}": v for i, v in enumerate(own)}
        for name, own in (("knots", knots), ("coefs", coefficients))
    }
    data |= {"scale_sp_dict": {"0,0,0": 2}, "scale_base_dict": {"0,0,0": -1}}
    data |= {
        f"{name}_dict": {"0": v}
        for name, v in (("mean_input", 1), ("std_input", 4), ("mean_output", 7), ("std_output", 3))
    }
    (path := tmp_path / "model.json").write_text(json.dumps(data))
    z = (2.2 - 1) / 4
    assert kp.load(path)([2.2])[0] == pytest.approx(
        7 + 3 * (2 * BSpline(knots, coefficients, 3)(z) - z / (1 + np.exp(-z)) + 0.5)
    )
    del data["knots_dict"]["0,0,0,3"]
    path.write_text(json.dumps(data))
    with pytest.raises(kp.ModelError, match="knots_dict"):
        kp.load(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'{"width": [2, 1]}', "is JSON"),
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b"\n<!doctype html><html>", "web page"),
        (b"import torch\nprint(1)\n", "text file"),
    ],
)
def test_a_file_of_another_kind_is_named(content, name, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(kp.ModelError, match=name):
        kp.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        ("a,b,label,remark\n0.5,2,1,fine\n", {}, [1]),
        ("id,a,b\n11,0.5,2\n", {}, None),
        ("ID;name;a;b;class\n7;Ada;0,5;2;1\n", {}, [1]),
        ("x2,other,x1,kind\n2,9,0.5,1\n", {"columns": ["X1", "x2"], "label_column": "kind"}, [1]),
        ("b,other,a\n2,9,0.5\n", {"columns": ["a", "b"]}, None),
    ],
)
def test_columns_are_left_out_or_chosen_by_name(text, options, labels, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    samples, found, _ = read_data_set(tmp_path / "data.csv", 2, 2, **options)
    assert samples.tolist() == [[0.5, 2]] and (found if found is None else found.tolist()) == labels


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("x0,label\n0.1,0\n", None, "must have 3 columns, and it has 2"),
        ("x0,x1,label\n", None, "no row of numbers below"),
        ("a,b\n1,2\n", ["a", "c"], "one column 'c'"),
        ("a,b,remark\n1,2,x\n3,four,y\n", None, "line 3: 'four'"),
    ],
)
def test_a_fault_in_a_data_set_is_named(text, columns, cause, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(kp.InputError, match=cause):
        read_data_set(tmp_path / "data.csv", 2, 2, columns=columns)


def test_a_radius_may_be_a_quotient():
    assert read_matrix("--radius", "8/255").item() == 8 / 255
    assert read_matrix("--radius", "1/2,1/4").tolist() == read_matrix("--radius", "0.5, 1/4").tolist() == [[0.5, 0.25]]
    with pytest.raises(kp.InputError, match="decimal comma"):
        read_matrix("--radius", "1,5/255")


def test_a_column_is_judged_by_all_its_cells_and_named_in_messages(tmp_path):
    (path := tmp_path / "data.csv").write_text("note,b,unused,a,label\n,1,,2,0\n84 kg,3,,4,1\nlate,5,,6,0\n")
    samples, labels, names = read_data_set(path, 2, 2)
    assert (samples.tolist(), labels.tolist(), names) == ([[1, 2], [3, 4], [5, 6]], [0, 1, 0], ("b", "a"))
    assert "the columns 'b', 'a'" in str(kp.certify(torch.nn.Linear(2, 2), path, 0.1, workers=0))
    path.write_text("b,a,label\n1,2,cat\n3,4,dog\n")
    with pytest.raises(kp.InputError, match="'cat' is not a finite number, in the column 'label'"):
        read_data_set(path, 2, 2)
    with pytest.raises(kp.InputError, match="pass their classes as labels"):
        kp.certify(torch.nn.Linear(2, 2), (samples, labels), 0.1)
