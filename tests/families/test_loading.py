"""Every family in every format is read as the original, or refused where the table in the docs says so."""

import re
from pathlib import Path

import pytest
import torch

from kan_pwa_plugin.bases.expression_basis import ExpressionBasis
from kan_pwa_plugin.errors import ModelError
from kan_pwa_plugin.formats import load_network
from kan_pwa_plugin.formats.breaks import FOLDED_JUMP
from tests.families.models import FAMILIES, example_input, to_onnx

INPUTS = 3
#: How each row of the table starts, and the models that stand for it.
ROWS = {
    "FastKAN": ["fastkan", "fastkan-plain", "fastkan-base"],
    "FasterKAN": ["fasterkan"],
    "efficient-kan": ["efficient-kan"],
    "pykan 0.2 |": ["pykan"],
    "pykan 0.2 with": ["pykan-products", "pykan-symbolic"],
    "ChebyKAN": ["chebyshev"],
    "FourierKAN": ["fourier"],
    "Other polynomial": ["chebyshev-recurrence", "pade", "rational"],
    "Gaussian-process": ["gaussian-process"],
    "Deep linear splines": ["linear-spline"],
    "MLPs": [name for name in FAMILIES if name.startswith("mlp-")],
    "Mixtures": ["mixture", "residual", "image"],
    "Convolutions": ["convolution", "max-pooling", "softmax", "log-softmax", "lstm", "gru"],
    "Any other": ["elementwise"],
}
DOCS = (Path(__file__).parents[2] / "docs" / "networks.md").read_text(encoding="utf-8")
TABLE = re.search(r"\| Family \| Module \| State dict or checkpoint \| ONNX \|\n.*\n((?:\|.*\n)+)", DOCS)[
    1
].splitlines()


def documented(name):
    (start,) = (start for start, names in ROWS.items() if name in names)
    (row,) = (row for row in TABLE if row.startswith(f"| {start}"))
    return dict(zip(("module", "checkpoint", "onnx"), map(str.strip, row.split("|")[2:-1]), strict=True))


def assert_same(network, model, shape):
    x = torch.randn(60, *shape, generator=torch.Generator().manual_seed(1))
    x[40:] *= 4
    with torch.no_grad():
        torch.testing.assert_close(network(x), model(x), rtol=2e-4, atol=2e-4)


def test_the_table_and_the_registry_cover_each_other():
    assert len(TABLE) == len(ROWS)
    assert sorted(name for names in ROWS.values() for name in names) == sorted(FAMILIES)


@pytest.mark.parametrize("name", FAMILIES)
def test_module(name):
    assert documented(name)["module"] == "yes"
    model, example = FAMILIES[name](INPUTS, 0), example_input(name, INPUTS)
    network = load_network(model, example_input=example if name in ("image", "convolution") else None)
    assert network.input_shape == example.shape[1:]
    assert network.assumptions == ((FOLDED_JUMP,) if name == "elementwise" else ())
    assert_same(network, model, example.shape[1:])
    if documented(name)["checkpoint"] != "no":
        assert network.original is None, "a known class is read without ONNX"


@pytest.mark.parametrize("name", FAMILIES)
def test_onnx(name):
    assert documented(name)["onnx"] == "yes"
    model, example = FAMILIES[name](INPUTS, 1), example_input(name, INPUTS)
    assert_same(load_network(to_onnx(model, example)), model, example.shape[1:])


@pytest.mark.parametrize("name", FAMILIES)
def test_checkpoint(name, tmp_path):
    model, claim = FAMILIES[name](INPUTS, 2), documented(name)["checkpoint"]
    torch.save({"model_state_dict": model.state_dict(), "epoch": 3}, tmp_path / "model.pt")
    if claim == "yes":
        assert_same(load_network(tmp_path / "model.pt"), model, [INPUTS])
        return
    with pytest.raises(ModelError, match="pass the module"):
        load_network(tmp_path / "model.pt")
    if claim != "no":
        assert claim == "with `*_config.yml`"
        model.saveckpt(str(tmp_path / "saved"))
        assert_same(load_network(tmp_path / "saved"), model, [INPUTS])


@pytest.mark.parametrize("name", ["fastkan-plain", "gaussian-process", "linear-spline", "mlp-relu", "mlp-leaky-relu"])
def test_onnx_activations_get_their_closed_forms(name):
    network = load_network(to_onnx(FAMILIES[name](INPUTS, 0), example_input(name, INPUTS)))
    assert not any(isinstance(basis, ExpressionBasis) for edges in network.outgoing.values() for basis in edges.bases)


@pytest.mark.parametrize("name", ["efficient-kan", "pykan"])
def test_unrolled_splines_are_recognised(name):
    network = load_network(to_onnx(FAMILIES[name](INPUTS, 0), example_input(name, INPUTS)))
    for edges in network.outgoing.values():
        assert sum(basis.size for basis in edges.bases if isinstance(basis, ExpressionBasis)) == 1, "only the SiLU"
