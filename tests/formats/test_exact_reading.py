"""Reading is exact, or says what it assumed, or refuses; and the comparisons go where the breaks are."""

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.errors import ModelError
from kan_pwa_plugin.formats.breaks import FOLDED_JUMP, break_probes
from kan_pwa_plugin.formats.modules.probe import check_breaks
from kan_pwa_plugin.formats.onnx.check import compare
from kan_pwa_plugin.formats.onnx.replay import Session
from tests.formats.onnx_tools import parsed


def model(body, kind="double", **numbers):
    weights = ", ".join(f"{kind} {name} = {{{value!r}}}" for name, value in numbers.items())
    return parsed(body, weights, f"{kind}[N,1] x", f"{kind}[N,1] y")


def assert_as_onnxruntime(proto, points):
    network, x = kp.load(proto), np.array(points, float)[:, None]
    expected = Session(proto.SerializeToString())(x)
    np.testing.assert_array_equal(network(x), expected)
    found = kp.bounds(network, x, x)
    assert (found.lower <= expected).all() and (expected <= found.upper).all()
    return network


@pytest.mark.parametrize("top", [99.999999, 99.999999999999, float(np.nextafter(100, 0)), 100.0])
def test_a_float64_clamp_just_under_an_edge_stays_under_it(top):
    proto = model("k = Clip(x, a, b) y = Floor(k)", a=0.0, b=top)
    network = assert_as_onnxruntime(proto, [-5, 99.5, 101, 1e6])
    assert not network.assumptions
    query = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (>= X_0 101))(assert (<= X_0 102))"
    assert kp.verify(network, query + "(assert (<= Y_0 99.5))").verdict == ("sat" if top < 100 else "unsat")


@pytest.mark.parametrize("kind", ["float", "double"])
@pytest.mark.parametrize(("top", "step"), [(0.3, 0.1), (0.5, 0.1), (49.0, 49.0), (0.7, 0.1), (700.0, 7.0), (1.2, 0.4)])
def test_a_folded_scale_does_not_move_a_clamp_to_another_cell(kind, top, step):
    proto = model("k = Clip(x, a, b) q = Div(k, h) y = Floor(q)", kind, a=-top, b=top, h=step)
    assert FOLDED_JUMP in assert_as_onnxruntime(proto, [-1e4, step / 2, 1e4]).assumptions


def test_a_large_offset_between_two_clamps_adds_no_cell():
    proto = model("m = Max(x, a) s = Sub(m, a) k = Min(s, b) y = Floor(k)", a=1e6, b=5.5)
    assert_as_onnxruntime(proto, [0, 1e6 - 0.5, 1e6 + 2.5, 1e7])


@pytest.mark.parametrize("top", [5.5, 1000.5])
def test_a_cast_takes_a_slightly_negative_value_to_zero(top):
    proto = model("k = Clip(x, a, b) i = Cast<to=7>(k) y = Cast<to=11>(i)", a=-1e-11, b=top)
    assert not assert_as_onnxruntime(proto, [-3, -1e-12, 2.5, 1e4]).assumptions


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("s = Cast<to=1>(x) y = Cast<to=11>(s)", "cast to float32"),
        ("i = Cast<to=6>(x) y = Cast<to=11>(i)", "fit in int32"),
        ("r = Sqrt(x) t = Mul(r, zero) y = Add(t, x)", "weight zero"),
        ("s = Div(x, big) t = Less(s, big) y = Cast<to=11>(t)", "has a jump"),
        (
            "t = Constant<value = double[2] {1, 2}>() k = Clip(x, zero, big) q = Div(k, half) "
            "i = Cast<to=7>(q) y = Gather(t, i)",
            "within its table",
        ),
        ("t = Less(x, big) y = Cast<to=11>(t)", None),
        ("s = Mul(x, x) r = Sqrt(s) t = Mul(r, zero) y = Add(t, x)", None),
        ("s = Div(x, big) t = Less(s, zero) y = Where(t, zero, s)", None),
    ],
)
def test_what_is_assumed_is_listed_and_nothing_else(body, words):
    assumptions = kp.load(model(body, zero=0.0, big=100.0, half=30.0)).assumptions
    assert any(words in line for line in assumptions) if words else not assumptions


def test_a_value_held_at_a_jump_is_bounded_on_both_sides():
    network = kp.load(model("k = Min(x, a) q = Div(k, a) y = Floor(q)", a=49.0))
    found = kp.bounds(network, 60, 70)
    assert found.lower[0] <= 1 <= found.upper[0]


@pytest.mark.parametrize("body", ["y = Min(x, b)", "z = MatMul(x, w) y = Min(z, b)"])
def test_onnxruntime_is_asked_beyond_a_far_clamp(body):
    weights = [f"float[2,2] w = {{0.5, 0.25, -1, 2}}, float b = {{{top}}}" for top in (5000, 5100)]
    right, other = (parsed(body, each, "float[N,2] x") for each in weights)
    assert compare(kp.load(right), Session(right.SerializeToString()))
    with pytest.raises(ModelError, match="cannot be read faithfully"):
        compare(kp.load(right), Session(other.SerializeToString()))


def clamped(top):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Hardtanh(-700, top), nn.Linear(4, 2)).double()


def test_a_module_is_run_beyond_a_far_hidden_clamp():
    network, example = kp.load(clamped(500)), torch.zeros(2, 3, dtype=torch.float64)
    check_breaks(network, clamped(500), example, 1e-9)
    with pytest.raises(ModelError, match="not read faithfully"):
        check_breaks(network, clamped(510), example, 1e-4)


def test_probes_lie_close_on_both_sides_of_every_hidden_break():
    module = clamped(500)
    z = module[0](break_probes(kp.load(module), torch.zeros(3, dtype=torch.float64))).detach()
    for end in (-700, 500):
        for side in (-1, 1):
            assert ((side * (z - end) > 0) & ((z - end).abs() < 10)).any(0).all()
        assert (z / end > 2).any(0).all()
