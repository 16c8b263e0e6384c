"""Files, external data, refusals, and replay in onnxruntime."""

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from kan_pwa_plugin.errors import InputError, ModelError
from kan_pwa_plugin.formats.onnx import network_from_onnx, read_model
from kan_pwa_plugin.formats.onnx.replay import Session
from kan_pwa_plugin.formats.onnx.trace import HANDLERS
from tests.formats.onnx_tools import parsed, samples

W = np.arange(6, dtype=np.float32).reshape(3, 2)
X = samples((3,), 7)


def linear(weight=W):
    model = parsed("y = MatMul(x, w)")
    model.graph.initializer.append(numpy_helper.from_array(weight, "w"))
    return model


@pytest.fixture
def external(tmp_path):
    """A model whose weights are in data.bin beside it."""
    path = tmp_path / "folder" / "model.onnx"
    path.parent.mkdir()
    onnx.save(linear(), path, save_as_external_data=True, location="data.bin", size_threshold=0)
    return path


def point_at(path, **entries):
    model = onnx.load(path, load_external_data=False)
    for entry in model.graph.initializer[0].external_data:
        entry.value = entries.get(entry.key, entry.value)
    path.write_bytes(model.SerializeToString())


def test_external_data_ends_up_in_the_original(external):
    network = network_from_onnx(read_model(external))
    (external.parent / "data.bin").unlink()
    np.testing.assert_allclose(Session(network.original)(X), X @ W, atol=1e-5)
    with pytest.raises(ModelError, match="data.bin.* is missing"):
        read_model(external)


@pytest.mark.parametrize("route", ["parent", "absolute", "file link", "folder link"])
def test_external_data_stays_in_the_folder(external, tmp_path, route):
    outside = (external.parent / "data.bin").rename(tmp_path / "data.bin")
    (external.parent / "data.bin").symlink_to(outside)
    (external.parent / "up").symlink_to(tmp_path)
    locations = {
        "parent": "../data.bin",
        "absolute": str(outside),
        "file link": "data.bin",
        "folder link": "up/data.bin",
    }
    point_at(external, location=locations[route])
    with pytest.raises(ModelError, match="outside the model's folder"):
        read_model(external)


def test_the_folder_itself_may_be_a_link(external, tmp_path):
    (tmp_path / "alias").symlink_to(external.parent)
    assert network_from_onnx(read_model(tmp_path / "alias" / "model.onnx")).outputs == 2


@pytest.mark.parametrize("entries", [{"length": "999"}, {"offset": "-4"}, {"offset": "x"}, {"location": "a\0b"}])
def test_bad_external_data(external, entries):
    point_at(external, **entries)
    with pytest.raises(ModelError, match="external data"):
        read_model(external)


def test_external_data_is_never_looked_for_in_the_working_directory(external, monkeypatch):
    monkeypatch.chdir(external.parent)
    with pytest.raises(ModelError, match="not loaded"):
        network_from_onnx(onnx.load(external, load_external_data=False))


def test_unreadable_files(tmp_path):
    path, whole = tmp_path / "model.onnx", linear().SerializeToString()
    for missing, message in [(path, "No such file"), (tmp_path, "not a regular file")]:
        with pytest.raises(ModelError, match=message):
            read_model(missing)
    for data in [b"some text", *(whole[:length] for length in range(len(whole) - 12))]:
        path.write_bytes(data)
        with pytest.raises(ModelError, match="truncated or is not an ONNX file"):
            read_model(path)


def test_damaged_files_are_read_or_refused_cleanly(tmp_path):
    body = "u = Unsqueeze(x, a) t = Tanh(u) f = Flatten(t) s = Transpose<perm=[1,0]>(w) y = Gemm<transB=1>(f, s)"
    whole = parsed(body, "int64[1] a = {2}, float[3,2] w = {1,2,3,4,5,6}").SerializeToString()
    random, path, refused = np.random.default_rng(0), tmp_path / "model.onnx", 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << random.integers(8)]) + whole[place + 1 :])
        try:
            network_from_onnx(read_model(path))
        except ModelError:
            refused += 1
    assert refused > len(whole) / 2


@pytest.mark.parametrize(("value", "message"), [(np.nan, "'w' contain NaN"), (np.inf, "'w' are infinite")])
def test_broken_weights_are_named(value, message):
    with pytest.raises(ModelError, match=message):
        network_from_onnx(linear(np.where(W == 3, value, W).astype(np.float32)))


REFUSED = {
    r"custom::Mine \(node 'y'\).*not supported": parsed("y = custom.Mine(x)"),
    "random": parsed("r = RandomUniform<shape=[3]>() y = Add(x, r)"),
    "training mode": parsed("y = Dropout(x, p, t)", "float p = {0.5}, bool t = {1}"),
    r"Pow.*different neurons": parsed("m = ReduceMean(x, a) y = Pow(x, m)", "int64[1] a = {1}"),
    "MatMul.*malformed": parsed("y = MatMul(x, w)", "float[2,1] w = {1,2}"),
    "needs 'z'": parsed("y = Relu(z)"),
    "not fixed": parsed("y = Relu(x)", x="float[N,K] x"),
    "the limit is": parsed("y = Expand(x, s)", "int64[3] s = {1000000000,1,3}"),
    "opset 6": parsed("y = Relu(x)", opset=6),
    "cannot be read faithfully": parsed("h = Cast<to=10>(x) y = Cast<to=1>(h)"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ModelError, match=message):
        network_from_onnx(REFUSED[message])


@pytest.mark.parametrize("batch", ["N", 4])
@pytest.mark.parametrize("body", ["m = ReduceMean(x, a) y = Sub(x, m)", "y = CumSum(x, zero)", "y = ReduceSum(x, a)"])
def test_rows_may_not_be_mixed(body, batch):
    with pytest.raises(ModelError, match="mixes the rows"):
        network_from_onnx(parsed(body, "int64[1] a = {0}, int64 zero = {0}", x=f"float[{batch},3] x"))


def test_a_slight_misreading_is_caught(monkeypatch):
    monkeypatch.setitem(HANDLERS, "Tanh", lambda call: call("Mul", call("Tanh", call.x), 1.001))
    with pytest.raises(ModelError, match="cannot be read faithfully"):
        network_from_onnx(parsed("y = Tanh(x)"))


def test_cancellation_in_float32_is_not_a_mismatch():
    network = network_from_onnx(parsed("t = Cos(x) y = MatMul(t, w)", "float[3,1] w = {10000,-20000,10000}"))
    np.testing.assert_allclose(network(X)[:, 0], np.cos(X.astype(float)) @ [1e4, -2e4, 1e4], atol=1e-9)


@pytest.mark.parametrize(("shift", "notes"), [(0, 0), (60, 0), (1e9, 1)])
def test_models_that_are_undefined_in_places(shift, notes):
    network = network_from_onnx(parsed("s = Sub(x, c) y = Log(s)", f"float c = {{{shift}}}"))
    np.testing.assert_allclose(network(np.full((1, 3), shift + 2.0)), np.log(2))
    assert len(network.assumptions) == notes


@pytest.mark.parametrize(
    ("declared", "shape"),
    [
        ("float[N,3]", (3,)),
        ("float[1,3]", (3,)),
        ("float[4,3,1]", (3, 1)),
        ("float[3]", (3,)),
        ("double[N,1,3]", (1, 3)),
        ("float16[N,3]", (3,)),
    ],
)
def test_input_shapes_and_types(declared, shape):
    network = network_from_onnx(parsed("y = Tanh(x)", x=f"{declared} x", y=f"{declared} y"))
    assert network.input_shape == shape
    np.testing.assert_allclose(Session(network.original)(X), np.tanh(X), atol=2e-3 if "16" in declared else 1e-6)
    assert Session(network.original)(X[:0]).shape == (0, 3)
    with pytest.raises(InputError, match=r"\[batch, 3\]"):
        Session(network.original)(X[:, :2])


def test_a_single_row_built_into_a_dynamic_model():
    network = network_from_onnx(parsed("r = Reshape(x, s) y = Sin(r)", "int64[2] s = {1,3}"))
    np.testing.assert_allclose(Session(network.original)(X), np.sin(X), atol=1e-6)


def test_a_dropped_term_that_isnan_would_see_is_refused():
    body = "s = Add(x, far) r = Sqrt(s) h = Mul(r, weight) n = IsNaN(h) y = Where(n, far, x)"
    with pytest.raises(ModelError, match="IsNaN .* has weight zero"):
        network_from_onnx(parsed(body, "float far = {64}, float[3] weight = {1, 0, 1}"))
    assert network_from_onnx(parsed(body, "float far = {64}, float[3] weight = {1, 2, 1}")).outputs == 3
