"""The loader for α,β-CROWN, with a stand-in for that verifier's VNN-LIB reader."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from tests.lirpa.tools import assert_contains, bounded, box, compute, sampled

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def folder(tmp_path):
    kp.export(EXAMPLES / "demo.onnx", tmp_path / "demo.onnx")
    kp.abstract(EXAMPLES / "demo.onnx", -1, 1).save(tmp_path / "demo.pwa.onnx")
    return tmp_path


def reading(monkeypatch, ranges):
    cases = [(ranges, [([[-1.0]], [-1.2])])]
    monkeypatch.setitem(sys.modules, "read_vnnlib", SimpleNamespace(read_vnnlib=lambda _path: cases))
    return cases


@pytest.mark.parametrize("name", ["demo.onnx", "demo.pwa.onnx"])
def test_the_loaded_module_bounds_the_network(name, folder, monkeypatch):
    cases = reading(monkeypatch, [[-1.0, 1.0], [0.0, 0.5]])
    module, shape, read = lirpa.abcrown_loader(str(folder), name, "property.vnnlib")
    assert shape == (-1, 2) and read is cases
    lower, upper = torch.tensor(cases[0][0]).T.split(1)
    bounds = compute(bounded(module, torch.zeros(1, 2)), "CROWN", box(lower, upper))
    assert_contains(bounds, sampled(kp.load(EXAMPLES / "demo.onnx"), lower, upper))


def test_a_property_that_does_not_fit_is_refused(folder, monkeypatch):
    reading(monkeypatch, [[-1.0, 1.0 + 1e-12], [0.0, 0.5]])
    with pytest.raises(kp.DomainError, match="outside the abstraction's domain"):
        lirpa.abcrown_loader(str(folder), "demo.pwa.onnx", "property.vnnlib")
    reading(monkeypatch, [[-1.0, 1.0]])
    with pytest.raises(kp.InputError, match="has 1 inputs"):
        lirpa.abcrown_loader(str(folder), "demo.onnx", "property.vnnlib")


def test_outside_the_verifier_the_loader_says_where_it_belongs():
    with pytest.raises(kp.MissingDependencyError, match="model.onnx_loader"):
        lirpa.abcrown_loader("", "demo.onnx", "property.vnnlib")


def test_the_example_configuration_names_the_loader():
    config = yaml.safe_load((EXAMPLES / "abcrown" / "config.yaml").read_text())
    assert config["model"]["onnx_loader"] == f'Customized("{lirpa.__name__}", "{lirpa.abcrown_loader.__name__}")'
