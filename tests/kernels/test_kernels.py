"""The compiled kernels against the torch reference, exact arithmetic and brute force."""

import sys
from unittest.mock import patch

import mpmath
import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.bases.expression import Z, apply, constant
from kan_pwa_plugin.bases.polylines import Polylines
from kan_pwa_plugin.bases.recognise import basis_for
from kan_pwa_plugin.clock import NEVER, Deadline
from kan_pwa_plugin.kernels import compilation, lanes
from kan_pwa_plugin.kernels import layout as at
from kan_pwa_plugin.network.nodes import Curves, Input, Layer
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.search.backends import CompiledBackend
from kan_pwa_plugin.settings import SETTINGS
from tests.tools import AMPLE, assert_contains, attained, box_of, family, rbf_network, width

FAMILIES = ["fastkan-plain", "fastkan-base", "efficient-kan", "pykan", "linear-spline", "mlp-relu", "mlp-leaky-relu"]
FAMILIES += ["mlp-tanh", "mlp-sigmoid", "mlp-silu"]


def compiled(network, deadline):
    return CompiledBackend(deadline).code_for(network)


def reference(*arguments, **options):
    with SETTINGS.changed(kernels=False):
        return kp.bounds(*arguments, **options)


def test_the_exponential_is_as_accurate_as_it_says():
    @numba.njit
    def exponentials(x):
        for start in range(0, len(x), 8):
            lanes.store(x, start, lanes.exp(lanes.load(x, start)))
        return x

    x = np.concatenate([np.random.default_rng(0).uniform(-100, 100, 2000), (np.arange(-20, 20) + 0.5) * np.log(2)])
    with mpmath.workprec(100):
        errors = [abs(mpmath.mpf(y) / mpmath.exp(z) - 1) for z, y in zip(x, exponentials(x.copy()), strict=True)]
    assert max(errors) < 2.0**-50


def polylines():
    heights = torch.randn(2, 9, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis = Polylines(Interval(-torch.ones(2).double(), torch.ones(2).double()), heights)
    return kp.Network(
        (Input((2,)), Layer(torch.zeros(1).double(), curves=(Curves(0, basis, torch.ones(1, 2, 9).double()),)))
    )


def behind_a_batch_norm():
    t = Z * constant(torch.tensor([[0.02], [-7.0]])) + constant(torch.tensor([[3.0], [-40.0]]))
    bases = [basis_for(own) for own in (t * apply("Sigmoid", t), apply("Sigmoid", t), apply("Tanh", t))]
    curves = tuple(Curves(0, basis, torch.ones(1, 2, 1).double()) for basis in bases)
    return kp.Network((Input((2,)), Layer(torch.zeros(1).double(), curves=curves)))


BUILT = {"polylines": polylines, "behind a batch norm": behind_a_batch_norm}


@pytest.mark.parametrize("name", [*FAMILIES, *BUILT])
@given(st.floats(-30, 30), st.sampled_from([0, 1e-9, 1e-3, 0.3, 5, 200, 1e6]), st.sampled_from([0.3, 16]))
def test_every_function_stays_within_its_error_of_its_table(name, centre, radius, density):
    network = BUILT[name]() if name in BUILT else family(name)[1]
    code, centre = compiled(network, NEVER), centre**3 / 900
    with patch("kan_pwa_plugin.tuning.KERNEL_DENSITY", density):
        kp.bounds(network, centre - radius, centre + radius)
    work = code._idle[False][-1]
    for source, edges in network.outgoing.items():
        node = code.program.nodes[source]
        grids = work.grids[code.parts[source]]
        for i, (start, down, along, count) in enumerate(grids):
            rows = work.table[start + down * np.arange(node[at.ROWS])[:, None] + along * np.arange(count)]
            assert (np.diff(rows[0]) >= 0).all()
            shares = np.linspace(0, 1, 7)[:, None, None]
            lines = rows[:, :-1] + shares * np.diff(rows)  # [share, row, cell]
            z = torch.from_numpy(lines[:, 0].ravel()).expand(len(grids), -1)
            exact = edges.values(z)[i].numpy().reshape(-1, 7, count - 1).transpose(1, 0, 2)
            features = node[at.FEATURE] + i + node[at.STRIDE] * np.arange(1, node[at.ROWS])
            allowed = work.error[features] + 1e-13 * (work.peak[features] + np.abs(rows[0]).max())
            assert (np.abs(exact - lines[:, 1:]) <= allowed[:, None]).all()


@pytest.mark.parametrize("radius", [0, 0.02, 0.5, 4])
@pytest.mark.parametrize("name", FAMILIES)
def test_bounds_are_sound_and_as_tight_as_the_references(name, radius):
    truth, network = family(name, 3)
    assert compiled(network, NEVER) is not None
    low, high = attained(truth, box_of(network, 0.3 - radius, 0.3 + radius), 500, 15)
    for method in "crown", "alpha-crown":
        ours = kp.bounds(network, 0.3 - radius, 0.3 + radius, method)
        assert_contains(ours, low, high, 1e-12)
        assert width(ours) <= 1.03 * width(reference(network, 0.3 - radius, 0.3 + radius, method)) + 1e-9


@pytest.mark.parametrize("constraints", [None, ([[1.0, 1.0]], [0.1])])
@pytest.mark.parametrize("name", ["fastkan-base", "efficient-kan", "mlp-relu"])
def test_searches_close_on_the_same_range_as_the_reference(name, constraints):
    network = family(name)[1]
    ours, theirs = (
        f(network, -1, 1, "bab", constraints=constraints, gap=1e-3, **AMPLE) for f in (kp.bounds, reference)
    )
    assert ours.status == theirs.status == "optimal"
    assert_contains(ours, theirs.attained_lower, theirs.attained_upper)
    assert width(ours) <= 1.002 * width(theirs) + 1e-9


def test_an_abstractions_errors_count():
    abstraction = kp.abstract(rbf_network([2, 4, 1]), -1, 1, pieces=3)
    assert compiled(form_of(abstraction), NEVER) is not None
    ours, theirs = kp.bounds(abstraction, 0.2, 0.2), reference(abstraction, 0.2, 0.2)
    assert width(ours) > 0.01 and width(ours) == pytest.approx(width(theirs), rel=0.3)
    assert_contains(ours, *[rbf_network([2, 4, 1])([0.2, 0.2])] * 2)


def test_threads_and_companions_change_no_bound():
    network, centres = rbf_network([5, 12, 8, 2]), np.random.default_rng(0).uniform(-1, 1, (200, 5))
    alone = kp.bounds(network, centres - 0.1, centres + 0.1)
    torch.set_num_threads(2)
    try:
        shared = kp.bounds(network, centres[::-1] - 0.1, centres[::-1] + 0.1)
    finally:
        torch.set_num_threads(1)
    assert np.array_equal(alone.lower, shared.lower[::-1]) and np.array_equal(alone.upper, shared.upper[::-1])


def test_an_overflow_gives_no_false_bound():
    layers = [nn.Linear(1, 1).double() for _ in range(5)]
    for layer in layers:
        layer.weight.data.fill_(1e70)
    network = kp.load(nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))[:5])
    result = kp.bounds(network, -1e20, 1e20)
    assert result.lower[0] <= network([-1e20])[0] and result.upper[0] >= network([1e20])[0]


def test_a_small_call_or_one_with_a_time_limit_leaves_the_compiling_to_another_process(monkeypatch, tmp_path):
    started = []
    monkeypatch.setattr(compilation, "_loaded", [])
    monkeypatch.setattr(compilation.cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(
        compilation.subprocess, "Popen", lambda command, **_: started.append(command) or type("P", (), {"wait": int})
    )
    assert compilation.kernels(NEVER) is None and compilation.kernels(Deadline(1000), wait=True) is None
    assert len(started) == 1


def test_without_numba_the_reference_serves(monkeypatch):
    monkeypatch.setattr(compilation, "_loaded", [])
    monkeypatch.setitem(sys.modules, "numba", None)
    network = rbf_network([2, 3, 1])
    assert np.array_equal(kp.bounds(network, -1, 1).upper, reference(network, -1, 1).upper)


@pytest.mark.parametrize("name", ["wide", "deep", "fastkan", "pykan-products"])
def test_the_semidefinite_ascent_gains_what_the_reference_gains(name):
    shapes = {"wide": [12, 20, 2], "deep": [5, 6, 3, 1]}
    network = rbf_network(shapes[name]) if name in shapes else family(name, 4)[1]
    box = box_of(
        network, torch.linspace(-0.6, 0.6, network.inputs) - 0.1, torch.linspace(-0.6, 0.6, network.inputs) + 0.1
    )
    ours = kp.bounds(network, box.lower[0], box.upper[0], "alpha-crown")
    with patch("kan_pwa_plugin.propagation.semidefinite.choosing._KERNEL_MIXING", 0):
        theirs = kp.bounds(network, box.lower[0], box.upper[0], "alpha-crown")
    with patch("kan_pwa_plugin.propagation.semidefinite.tightening._SEMIDEFINITE_MOST_HIDDEN", 0):
        linear = kp.bounds(network, box.lower[0], box.upper[0], "alpha-crown")
    assert_contains(ours, *attained(network, box))
    assert width(linear) - width(ours) == pytest.approx(width(linear) - width(theirs), rel=0.05)
    assert width(ours) < width(linear)
