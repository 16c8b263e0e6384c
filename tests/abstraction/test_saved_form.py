import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import kan_pwa_plugin as kp
from tests.tools import assert_contains, attained, box_of, family, rbf_network, sample

ROOT = Path(__file__).parents[2]


def run(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"x": np.asarray(x, np.float32)})[0]


@pytest.fixture
def saved(tmp_path):
    kp.abstract(rbf_network([2, 3, 2]), [-1, 0.1], [1, 0.7]).save(tmp_path / "a.onnx")
    return tmp_path / "a.onnx"


@pytest.mark.parametrize("name", ["fastkan", "fastkan-base", "mlp-relu", "pykan-products"])
@pytest.mark.parametrize("errors", ["node", "inputs"])
@pytest.mark.parametrize("breakpoints", ["neuron", "edge"])
def test_the_file_checks_runs_and_loads_back(name, errors, breakpoints, tmp_path):
    network, path = family(name, 3)[1], tmp_path / "a.onnx"
    lower, upper = np.array([-1, 0.1, 0.9]), np.array([-0.6, 0.3, 1.1])
    abstraction = kp.abstract(network, lower, upper, breakpoints=breakpoints)
    abstraction.save(path, errors)
    onnx.checker.check_model(path, full_check=True)
    graph, x = onnx.load(path).graph, sample(box_of(network, lower, upper), 100).numpy()
    operators = {node.op_type for node in graph.node}
    assert operators <= {"Gemm", "Relu", "Add"} if errors == "inputs" else "BoundedError" in operators
    extra = graph.input[0].type.tensor_type.shape.dim[1].dim_value - 3
    np.testing.assert_allclose(run(path, np.pad(x, [(0, 0), (0, extra)])), abstraction(x), atol=1e-4)

    loaded = kp.load(path)
    assert (loaded.lower == lower).all() and (loaded.upper == upper).all() and loaded.summary == abstraction.summary
    np.testing.assert_allclose(loaded.error_bound, abstraction.error_bound, rtol=1e-2, atol=1e-4)
    loaded.save(tmp_path / "again.onnx", errors)
    assert (tmp_path / "again.onnx").read_bytes() == path.read_bytes()


def test_rounding_to_float32_is_covered(tmp_path):
    # On so small a box the rounding of the weights is far larger than the error of the pieces.
    network, lower, upper = rbf_network([2, 3, 2]), 0.7, 0.7 + 1e-6
    kp.abstract(network, lower, upper).save(tmp_path / "a.onnx")
    loaded, x = kp.load(tmp_path / "a.onnx"), sample(box_of(network, lower, upper), 500).numpy()
    assert abs(loaded(x) - network(x)).max() > 1e-10 and (abs(loaded(x) - network(x)) <= loaded.error_bound).all()


@pytest.mark.parametrize("name", ["node.v1", "inputs.v1", "node.v2", "inputs.v2"])
def test_files_of_every_format_version_still_open(name):
    path, network = ROOT / "tests" / "data" / f"demo.{name}.onnx", kp.load(ROOT / "examples" / "demo.onnx")
    abstraction = kp.load(path)
    x = sample(box_of(network, -1, 1), 500).numpy()
    assert (abs(abstraction(x) - network(x)) <= abstraction.error_bound).all()
    assert_contains(kp.bounds(abstraction, -0.5, 1), *attained(network, box_of(network, -0.5, 1)))


def test_a_file_of_version_2_with_features_filters_and_a_normalisation_still_opens():
    path, network = ROOT / "tests" / "data" / "filters.keep.v2.onnx", kp.load(ROOT / "tests" / "data" / "filters.onnx")
    abstraction, x = kp.load(path), sample(box_of(network, 0, 1), 50).numpy()
    assert {"Pad", "MatMul", "LayerNormalization"} <= {node.op_type for node in onnx.load(path).graph.node}
    np.testing.assert_allclose(run(path, x), abstraction(x), atol=1e-4)
    np.testing.assert_allclose(network(x), abstraction(x), atol=0.05)


@pytest.mark.parametrize("name", ["fastkan", "pykan-products", "mlp-relu"])
@pytest.mark.parametrize("products", ["lower", "keep"])
def test_large_layers_are_saved_as_weights_on_features(name, products, tmp_path, monkeypatch):
    monkeypatch.setattr("kan_pwa_plugin.abstraction.abstraction.small_sources", lambda form: set())
    monkeypatch.setattr("kan_pwa_plugin.abstraction.onnx_operators._SMALL", 0)
    network, path = family(name, 3)[1], tmp_path / "a.onnx"
    lower, upper = np.array([-1, 0.1, 0.9]), np.array([-0.6, 0.3, 1.1])
    abstraction, x = kp.abstract(network, lower, upper, products=products), sample(box_of(network, lower, upper), 100)
    abstraction.save(path)
    onnx.checker.check_model(path, full_check=True)
    assert any(tensor.name.startswith("pieces") for tensor in onnx.load(path).graph.initializer)
    np.testing.assert_allclose(run(path, x), abstraction(x), atol=1e-4)
    loaded = kp.load(path)
    assert ((loaded(x) - network(x)).abs().numpy() <= loaded.error_bound).all() and loaded.relus == abstraction.relus
    loaded.save(tmp_path / "again.onnx")
    assert (tmp_path / "again.onnx").read_bytes() == path.read_bytes()


def test_a_query_outside_the_domain_is_refused(saved):
    with pytest.raises(kp.DomainError, match=r"input 1 .* outside the abstraction's domain \[0.1, 0.7\]"):
        kp.bounds(kp.load(saved), [-1, 0.1], [1, np.nextafter(0.7, 1)])


def test_a_newer_format_is_refused(saved):
    model = onnx.load(saved)
    model.metadata_props[0].value = json.dumps({**json.loads(model.metadata_props[0].value), "format_version": 99})
    with pytest.raises(kp.ModelError, match="format version 99.*upgrade"):
        kp.load(model)


@pytest.mark.parametrize("damage", ["operator", "constant", "record", "domain"])
def test_an_edited_file_is_refused(saved, damage):
    model = onnx.load(saved)
    record = model.metadata_props[0]
    if damage == "operator":
        next(node for node in model.graph.node if node.op_type == "Relu").op_type = "Tanh"
    elif damage == "constant":
        model.graph.initializer.pop()
    else:
        record.value = "[" if damage == "record" else json.dumps({**json.loads(record.value), "lower": [0]})
    with pytest.raises(kp.ModelError, match="damaged or was edited"):
        kp.load(model)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    before, abstraction = saved.read_bytes(), kp.abstract(rbf_network([2, 2]), 0, 1)

    def full_disk(_descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(kp.InputError, match="No space left"):
        abstraction.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore:The error bound")
@pytest.mark.parametrize("upper", [1, 3, 100])
@pytest.mark.parametrize("pieces", [5, 40])
def test_a_jump_gets_no_piece_too_steep_for_float32(upper, pieces, tmp_path):
    class Jumping(torch.nn.Module):
        def forward(self, x):
            return torch.where(x > 0.3, x + 1, x * x)

    network = kp.load(Jumping(), example_input=torch.zeros(1, 1))
    made = kp.abstract(network, -1, upper, pieces=pieces)
    made.save(path := tmp_path / "jump.onnx")
    x = np.linspace(-1, upper, 5001, dtype=np.float32)[:, None]
    assert kp.load(path).error_bound[0] <= 1.01 * made.error_bound[0]
    assert np.abs(run(path, x) - made(x.astype(float))).max() < 0.01
