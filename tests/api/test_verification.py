"""Verdicts, their counterexamples, and properties rewritten for Marabou."""

import importlib.util
import subprocess
import sys
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.formats.onnx.replay import Session
from tests.families.models import FAMILIES, to_onnx
from tests.tools import AMPLE, counted_work

SQUARE = "(assert (<= -0.3 X_0 0.3))(assert (<= -0.3 X_1 0.3))"
verify = partial(kp.verify, **AMPLE)


def spec(assertion, box=SQUARE):
    return "".join(f"(declare-const {v} Real)" for v in ("X_0", "X_1", "Y_0", "Y_1")) + f"{box}(assert {assertion})"


def load(family):
    return kp.load(to_onnx(FAMILIES[family](2, 0), torch.zeros(1, 2)))


@pytest.fixture(scope="module")
def net():
    return load("fastkan-base")


def extremes(model, method="bab"):
    found = kp.bounds(model, -0.3, 0.3, method, outputs=[0], gap=1e-3, **AMPLE)
    return float(found.lower[0]), float(found.upper[0])


@pytest.mark.parametrize("family", ["fastkan-base", "efficient-kan", "mlp-tanh"])
def test_thresholds_either_side_of_the_maximum(family):
    network = load(family)
    low, high = extremes(network)
    inside, outside = high - 0.01 * (high - low), high + 0.01 * (high - low)
    assert verify(network, spec(f"(>= Y_0 {outside})")).verdict == "unsat"
    found = verify(network, spec(f"(or (<= Y_0 {low - 1}) (> Y_0 {inside}))"))
    assert found.verdict == "sat"
    assert all(abs(Fraction(value)) <= Fraction("0.3") for value in found.counterexample)
    assert (found.counterexample.astype(np.float32) == found.counterexample).all()
    assert (Session(network.original)(found.counterexample[None])[0] == found.outputs).all()
    assert found.outputs[0] > inside


def test_linear_constraints_on_inputs_and_outputs(net):
    constraints, weights = ([[1, 3]], [-0.1]), [0.1, -0.7]
    found = kp.bounds(net, -0.3, 0.3, "bab", specs=weights, constraints=constraints, gap=1e-3, **AMPLE)
    step = 0.01 * (found.upper[0] - found.lower[0])
    for threshold, expected in ((found.upper[0] - step, "sat"), (found.upper[0] + step, "unsat")):
        query = f"(and (< (+ X_0 (* 3 X_1)) -0.1) (>= (- (* 0.1 Y_0) (* 0.7 Y_1)) {threshold}))"
        assert verify(net, spec(query)).verdict == expected


def test_a_point_that_float32_does_not_have(net):
    point, value = "(assert (= X_0 0.1))(assert (= X_1 0.25))", net([0.1, 0.25])[0]
    found = verify(net, spec(f"(>= Y_0 {value - 1e-4})", point))
    assert (found.verdict, found.counterexample.tolist()) == ("sat", [0.1, 0.25])
    assert "not a float32 vector" in found.notes[0]
    assert verify(net, spec(f"(>= Y_0 {value + 1e-4})", point)).verdict == "unsat"


def test_rounding_the_input_alone_makes_no_counterexample():
    identity = torch.nn.Linear(2, 2, bias=False)
    identity.weight.data = torch.eye(2)
    # float32 takes 0.1 to 0.10000000149.
    with counted_work() as work:
        found = verify(identity, spec("(> Y_0 0.1)", "(assert (= X_0 0.1))(assert (= X_1 0))"), max_subproblems=20)
    assert found.verdict == "unknown" and work.total() > 0


def test_equalities(net):
    found = verify(net, spec("(and (= (+ X_0 (* 3 X_1)) 0.1) (>= Y_0 -100))"))
    assert found.verdict == "sat" and found.counterexample @ [1, 3] == pytest.approx(0.1, abs=1e-15)
    low, high = extremes(net)
    value = float(np.float32((low + high) / 2))
    found = verify(net, spec(f"(= Y_0 {value:.60f})"))
    assert found.verdict == "sat" and found.outputs[0] == value
    found = verify(net, spec(f"(= Y_0 {value:.5f})"))
    assert found.verdict == "unknown" and "narrow range" in found.notes[0]
    assert [verify(net, spec(f"(= Y_0 {v})")).verdict for v in (low - 0.1, high + 0.1)] == ["unsat", "unsat"]


@pytest.mark.parametrize("assertion", ["false", "(> X_0 0.3)", "(and (< Y_0 Y_1) (<= Y_1 Y_0))", "(>= Y_0 1e400)"])
def test_empty_properties(net, assertion):
    assert verify(net, spec(assertion)).verdict == "unsat"


def test_a_module_is_replayed_on_its_export():
    found = verify(FAMILIES["fastkan"](2, 0), spec("(<= Y_0 1e400)"))
    assert found.verdict == "sat" and "export" in found.notes[0]


def test_no_time(net):
    assert verify(net, spec("(>= Y_0 0)"), timeout=0).verdict == "timed-out"


def test_types_and_sizes(net):
    query = "(declare-network f (declare-input X {})(declare-output Y real [2]))(assert (= X[0] X[1] 0))"
    assert "over the reals" in verify(net, query.format("float32 [2]")).notes[0]
    for declared, message in (("float64 [2]", "the model's is float32"), ("real [3]", "declares 3 inputs")):
        with pytest.raises(kp.InputError, match=message):
            verify(net, query.format(declared))


def test_a_property_about_every_row_of_a_fixed_batch():
    model = to_onnx(FAMILIES["mlp-tanh"](2, 0), torch.zeros(2, 2))
    head = "(declare-network f (declare-input X real [2,2])(declare-output Y real [2,2]))"
    head += "".join(f"(assert (<= -1 X[{row},{i}] 1))" for row in (0, 1) for i in (0, 1))
    found = verify(model, head + "(assert (> Y[0,1] Y[1,1]))")
    first, second = Session(model.SerializeToString())(found.counterexample.reshape(2, 2))
    assert found.verdict == "sat" and first[1] > second[1]
    assert verify(model, head + "(assert (> Y[0,1] (+ Y[1,1] 100)))").verdict == "unsat"


def test_an_abstraction_never_gives_sat(net):
    abstraction = kp.abstract(net, -0.3, 0.3, pieces=3)
    (low, high), attained = extremes(abstraction, "milp"), extremes(net)[1]
    assert verify(abstraction, spec(f"(>= Y_0 {high + 0.01 * (high - low)})")).verdict == "unsat"
    for threshold in (low, attained):
        assert verify(abstraction, spec(f"(>= Y_0 {threshold})")).verdict == "unknown"
    with pytest.raises(kp.DomainError):
        verify(abstraction, spec("(>= Y_0 100)", SQUARE.replace("0.3", "0.3000001")))


def test_replay(net):
    value = net([0.3, 0.0])[0]
    reached, missed = spec(f"(>= Y_0 {value - 1e-3})"), spec(f"(>= Y_0 {value + 1e-3})")
    found = kp.replay(net, reached, [float(np.float32(0.3)), 0.0, 0.7])
    assert found.verdict == "sat" and found.counterexample[0] <= 0.3
    assert kp.replay(net, missed, [0.3, 0.0]).verdict == "unknown"
    assert "outside" in kp.replay(net, reached, [0.4, 0.0]).notes[0]


@pytest.mark.skipif(importlib.util.find_spec("maraboupy") is None, reason="needs maraboupy")
@pytest.mark.parametrize(
    ("weights", "form"),
    [
        ([1, 0], "(>= Y_0 {})"),
        ([1, -1], "(> (- Y_0 Y_1) {})"),
        ([1, 0], "(or (and (<= X_0 0) (>= Y_0 {0})) (and (>= X_0 0) (>= Y_0 {0})) (<= (+ Y_0 Y_1) -100))"),
    ],
)
def test_marabou_agrees_either_side_of_the_abstractions_optimum(net, tmp_path, weights, form):
    abstraction = kp.abstract(net, -0.3, 0.3, pieces=3)
    abstraction.save(tmp_path / "plain.onnx", errors="inputs")
    found = kp.bounds(kp.load(tmp_path / "plain.onnx"), -0.3, 0.3, "milp", specs=weights, solver="highs", **AMPLE)
    step = 0.005 * (found.upper[0] - found.lower[0])
    for threshold, expected in ((found.upper[0] - step, "sat"), (found.upper[0] + step, "unsat")):
        kp.rewrite_property(abstraction, spec(form.format(threshold)), tmp_path / "plain.vnnlib")
        command = [Path(sys.executable).with_name("Marabou"), "plain.onnx", "plain.vnnlib", "--verbosity", "0"]
        printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert expected in printed.stdout.split("\n"), printed
