"""An abstraction keeps its errors and its domain inside a module, through ONNX, and without its record."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
import pytest
import torch

import kan_pwa_plugin as kp
from tests.formats.onnx_tools import Formula

X = torch.linspace(-1, 1, 401, dtype=torch.float64)[:, None]
ABOVE = (
    "(declare-const X_0 Real) (declare-const Y_0 Real) (assert (>= X_0 {})) (assert (<= X_0 1)) (assert (>= Y_0 {}))"
)


def controller(x):
    return torch.sin(3 * x)


def read(function):
    return kp.load(Formula(function), example_input=X[:2].float())


@cache
def abstracted(pieces=2):
    return kp.abstract(read(controller), -1, 1, pieces=pieces)


def step(control):
    return lambda x: 0.1 * torch.tanh(x) + control(x)


def assert_covers(model, function, width=1.0, **options):
    found, true = kp.bounds(model, -width, width, **options), function(width * X)
    assert found.lower[0] <= true.min() and true.max() <= found.upper[0] and found.attained_upper is None


def assert_whole(model, function):
    assert_covers(model, function)
    with pytest.raises(kp.DomainError, match="outside the abstraction's domain"):
        kp.bounds(model, -1, np.nextafter(1, 2))


@pytest.fixture(scope="module")
def loop():
    return read(step(abstracted()))


@pytest.fixture(autouse=True)
def coarse_abstractions_do_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.mark.parametrize("method", ["ibp", "crown", "bab", "milp"])
def test_a_module_keeps_the_errors(loop, method):
    assert loop(X).max() < step(controller)(X).max() - 0.1
    assert_covers(loop, step(controller), method=method, **{"max_subproblems": 50} if method in ("bab", "milp") else {})


def test_verdicts_hold_for_the_original(loop):
    assert kp.verify(loop, ABOVE.format(-1, 1.0), max_subproblems=50).verdict == "unknown"
    assert kp.verify(loop, ABOVE.format(-1, 3.0), max_subproblems=50).verdict == "unsat"
    with pytest.raises(kp.DomainError):
        kp.verify(loop, ABOVE.format(-2, 3.0))
    with pytest.raises(kp.InputError, match="holds an abstraction"):
        kp.lipschitz(loop, -1, 1)


def test_the_whole_loop_can_be_abstracted(loop, tmp_path):
    with pytest.raises(kp.InputError, match="abstract the whole model"):
        loop.save(tmp_path / "a.onnx")
    with pytest.raises(kp.DomainError):
        kp.abstract(loop, -2, 1)
    whole = kp.abstract(loop, -1, 1)
    assert (abs(whole(X) - step(controller)(X)).numpy() <= whole.error_bound).all()


def test_the_domain_holds_at_every_step():
    def twice(control):
        return lambda x: control(1.2 * x + 0.1 * control(x))

    model = read(twice(abstracted(8)))
    assert_covers(model, twice(controller), 0.74)
    with pytest.raises(kp.DomainError, match="in the model .* outside the abstraction's domain"):
        kp.bounds(model, -0.9, 0.9)


def test_errors_count_towards_leaving_the_domain():
    inner = abstracted()
    gain = 1.01 / (inner(X).abs().max().item() + inner.error_bound[0] / 2)
    with pytest.raises(kp.DomainError, match="may take"):
        kp.bounds(read(lambda x: inner(gain * inner(x))), -1, 1)


@pytest.mark.parametrize("before", [torch.tanh, lambda x: x.clamp(-1, 1), lambda x: x / 4])
def test_an_input_that_just_fills_the_domain_is_accepted(before):
    assert_covers(read(lambda x: abstracted()(before(x))), lambda x: controller(before(x)), 4.0)


def test_two_calls_do_not_share_their_errors():
    found = kp.bounds(read(lambda x: abstracted()(x) - abstracted()(x)), -1, 1)
    assert found.upper[0] >= abstracted().error_bound[0]


def test_two_rows_of_one_call_do_not_share_their_errors():
    level = kp.abstract(read(torch.square), -1, 1, pieces=1)
    model = kp.load(
        Formula(lambda x: level(x.reshape(-1, 1)).reshape(-1, 2) @ x.new_tensor([[1], [-1]])),
        example_input=torch.zeros(2, 2),
    )
    assert kp.bounds(model, -1, 1).upper[0] >= 1


def test_an_abstraction_of_a_constant_keeps_its_error():
    model = read(lambda x: x + abstracted()(torch.full_like(x, 0.5)))
    assert_covers(model, lambda x: x + np.sin(1.5))
    with pytest.raises(kp.DomainError):
        kp.bounds(read(lambda x: x + abstracted()(torch.full_like(x, 1.5))), -1, 1)


def test_our_export_keeps_both_and_runs(loop, tmp_path):
    kp.export(loop, tmp_path / "loop.onnx")
    assert_whole(tmp_path / "loop.onnx", step(controller))
    (y,) = onnxruntime.InferenceSession(tmp_path / "loop.onnx").run(None, {"x": X.float().numpy()})
    np.testing.assert_allclose(y, loop(X), atol=1e-5)


@pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_pytorchs_export_keeps_both(dynamo, tmp_path):
    torch.onnx.export(Formula(step(abstracted())).eval(), (X[:1].float(),), tmp_path / "loop.onnx", dynamo=dynamo)
    assert_whole(tmp_path / "loop.onnx", step(controller))


def test_a_file_without_its_record_keeps_both(tmp_path):
    assuming = kp.abstract(read(controller).assuming("So it is assumed."), -1, 1, pieces=2)
    assuming.save(tmp_path / "a.onnx")
    model = onnx.load(tmp_path / "a.onnx")
    model.ClearField("metadata_props")
    assert_whole(model, controller)
    assert "So it is assumed." in kp.load(model).assumptions
    with pytest.raises(kp.ModelError, match="lost its errors"):
        kp.load(onnx.inliner.inline_local_functions(model))


def test_a_file_of_version_1_is_refused_without_its_record():
    model = onnx.load(Path(__file__).parents[1] / "data" / "demo.node.v1.onnx")
    model.ClearField("metadata_props")
    with pytest.raises(kp.ModelError, match="lost its domain"):
        kp.load(model)


def test_a_loaded_loop_is_not_traced_without_its_errors(loop):
    with pytest.raises(kp.ModelError, match="cannot be traced"):
        read(lambda x: 2 * loop(x))
