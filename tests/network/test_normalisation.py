"""Every way of writing a normalisation becomes the one node kind, and is bounded as tightly."""

import io

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import kan_pwa_plugin as kp
from kan_pwa_plugin import memory
from kan_pwa_plugin.bases.elementary import FlooredInverseSquareRoot
from kan_pwa_plugin.network.nodes import Normalised
from kan_pwa_plugin.network.operators import Dense
from tests.families.layers import Apply
from tests.tools import assert_contains, attained, box_of, sample

GAIN = torch.linspace(0.5, 1, 6)
#: Each spelling on six values, how many normalisations it is, and the largest value that it can give.
SPELLINGS = {
    "LayerNorm": (lambda: nn.LayerNorm(6), 1, 5**0.5),
    "RMSNorm": (lambda: nn.RMSNorm(6, eps=1e-6), 1, 6**0.5),
    "GroupNorm": (lambda: nn.GroupNorm(2, 6), 2, 2**0.5),
    "InstanceNorm": (lambda: nn.Sequential(nn.Unflatten(1, (2, 3)), nn.InstanceNorm1d(2), nn.Flatten()), 2, 2**0.5),
    "F.normalize": (lambda: Apply(lambda x: F.normalize(x, dim=1)), 1, 1),
    "rsqrt": (lambda: Apply(lambda x: x * (x.pow(2).mean(-1, keepdim=True) + 1e-6).rsqrt()), 1, 6**0.5),
    "gain first": (lambda: Apply(lambda x: GAIN * x / ((x * x).sum(-1, keepdim=True) + 1e-6).sqrt()), 1, 1),
    "clamped norm": (lambda: Apply(lambda x: x / x.norm(dim=1, keepdim=True).clamp(min=0.1)), 1, 1),
    "clamped square": (lambda: Apply(lambda x: x * x.square().sum(1, keepdim=True).clamp(min=0.01) ** -0.5), 1, 1),
    "norm plus epsilon": (lambda: Apply(lambda x: x / (x.norm(dim=1, keepdim=True) + 1e-3)), 1, 1),
    "standardised": (lambda: Apply(lambda x: (x - x.mean(1, keepdim=True)) / (x.std(1, keepdim=True) + 1e-3)), 1, 2.05),
}


def made(name):
    module = nn.Sequential(nn.Linear(3, 6), SPELLINGS[name][0]()).eval()
    return kp.load(module, example_input=torch.rand(2, 3)), module.double()


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_one_kind_with_its_known_limits(name, tmp_path):
    network, module = made(name)
    _, count, limit = SPELLINGS[name]
    kp.export(network, tmp_path / "again.onnx")
    for own in network, kp.load(tmp_path / "again.onnx"):
        assert sum(isinstance(node, Normalised) for node in own.nodes) == count
        result = kp.bounds(own, -50, 50)
        assert_contains(result, *attained(module, box_of(own, -50, 50)), noise=1e-5)
        assert result.upper.max() <= 1.001 * limit and result.lower.min() >= -1.001 * limit


@pytest.mark.parametrize("method", ["crown", "alpha-crown", "milp", "bab"])
@pytest.mark.parametrize("name", ["RMSNorm", "F.normalize", "clamped norm", "norm plus epsilon"])
def test_every_method_takes_it(name, method):
    network, module = made(name)
    for centre, radius in (0.0, 1.0), (1.0, 0.1):
        result = kp.bounds(
            network, centre - radius, centre + radius, method, outputs=[0], max_subproblems=20, solver="highs"
        )
        low, high = attained(module, box_of(network, centre - radius, centre + radius))
        assert_contains(result, low[:1], high[:1], noise=1e-7)


def test_the_operators_of_later_opsets():
    model = onnx.parser.parse_model("""<ir_version: 10, opset_import: ["": 23]>
    g (float[1,4,2] x) => (float[1,4,2] y) {
        a = Constant<value = float[4] {1, 2, 3, 4}>()
        b = Constant<value = float[2] {1, -2}>()
        h = GroupNormalization<num_groups = 2>(x, a, a)
        y = RMSNormalization(h, b) }""")
    assert sum(isinstance(node, Normalised) for node in kp.load(model).nodes) == 6


@given(st.integers(0, 10**6), st.sampled_from([1e-20, 0.01, 1.0]), st.sampled_from([0, 1e-10, 0.3]))
def test_the_guarded_root_stays_within_its_interpolation_error(seed, floor, guard):
    basis, random = FlooredInverseSquareRoot(floor * (guard == 0), guard), np.random.default_rng(seed)
    points = torch.tensor(np.sort([0, *10 ** random.uniform(-24, 2, 9)]))[None]
    values, errors = basis.tabulate(points)
    for share in 1e-9, 1e-3, 0.3, 0.5, 0.9:
        z = torch.lerp(points[:, :-1], points[:, 1:], share)
        missed = (basis.values(z) - torch.lerp(values[..., :-1], values[..., 1:], share)).abs()
        assert (missed <= errors + 1e-14 * values[..., :-1]).all()


@pytest.mark.parametrize("route", ["module", "onnx"])
def test_a_wide_layer_norm_holds_nothing_quadratic(route):
    module, x = nn.Sequential(nn.LayerNorm(3000), nn.Tanh(), nn.Linear(3000, 4), nn.Tanh()).eval(), torch.rand(2, 3000)
    source = module
    if route == "onnx":
        torch.onnx.export(module, (x[:1],), file := io.BytesIO(), dynamo=False, opset_version=17)
        source = onnx.load_from_string(file.getvalue())
    network = kp.load(source, example_input=x)
    terms = [term.operator for node in network.nodes for term in (*node.linear, *node.curves)]
    assert max(own.weight.numel() for own in terms if isinstance(own, Dense)) == 4 * 3000
    with torch.profiler.profile(profile_memory=True) as profile:
        result = kp.bounds(network, x[0] - 0.004, x[0] + 0.004)
    assert max(event.cpu_memory_usage for event in profile.events()) < 8 * 3000**2 / 4
    box = box_of(network, x[0] - 0.004, x[0] + 0.004)
    low, high = attained(module.double(), box, 20, 10)
    assert_contains(result, low, high)
    assert (result.upper - result.lower < 1.1 * (high - low)).all()
    assert torch.allclose(network(points := sample(box, 3)), module(points), atol=1e-6)


def test_a_job_that_cannot_fit_is_refused(monkeypatch, tmp_path):
    network = kp.load(nn.Sequential(nn.LayerNorm(3000), nn.Linear(3000, 2)))
    box = np.linspace(0, 1, 3000), np.linspace(0, 1, 3000) + 0.01
    monkeypatch.setattr(memory, "total_bytes", lambda: 2**28)
    abstraction = kp.abstract(network, *box)  # it is linear in the width
    with pytest.raises(kp.InputError, match="would take about .* GB, and this machine has 0.2 GB"):
        abstraction.save(tmp_path / "dense.onnx", errors="inputs")
    with pytest.raises(kp.InputError, match="does not fit in memory"), memory.out_of_memory_as_error():
        torch.empty(2**58)
