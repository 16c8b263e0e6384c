"""One pass through products and normalisations in the kernels, against brute force and the torch reference."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.clock import NEVER
from kan_pwa_plugin.kernels import layout as at
from kan_pwa_plugin.network.nodes import Input, Layer, Linear, Normalisation, Product, append_normalisation
from kan_pwa_plugin.search.backends import CompiledBackend
from kan_pwa_plugin.settings import SETTINGS
from tests.tools import assert_contains, attained, box_of, family, width


def normalised(size, kind):
    nodes, weight = [Input((size,))], torch.randn(2, size, generator=torch.Generator().manual_seed(0)).double()
    last = append_normalisation(nodes, 0, kind, "norm")
    return kp.Network((*nodes, Layer(torch.zeros(2).double(), (Linear(last, weight),))))


def cube():
    return kp.Network(
        (
            Input((3,)),
            Product(0, 0, 3),
            Layer(torch.ones(3).double(), (Linear(1, torch.eye(3).double()),)),
            Product(2, 0, 3),
        )
    )


BUILT = {
    "layer norm": lambda: normalised(3, Normalisation(1e-5)),
    "layer norm with a mean": lambda: normalised(40, Normalisation(1e-12)),
    "rms norm": lambda: normalised(4, Normalisation(1e-3, centred=False)),
    "rms norm of one value": lambda: normalised(1, Normalisation(1e-3, centred=False)),
    "cube": cube,
}
NAMES = ["fastkan", "pykan-products", "lstm", *BUILT]


def network_of(name):
    return BUILT[name]() if name in BUILT else family(name, 4)[1]


@pytest.mark.parametrize("name", NAMES)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-9, 1e-3, 0.1, 2, 1e4]), st.sampled_from([0, 1e-3, 1, 1e3]))
def test_every_range_holds_every_trace(name, seed, radius, spread):
    network, random = network_of(name), np.random.default_rng(seed)
    code = CompiledBackend(NEVER).code_for(network, searching=False)
    centre = random.normal() + spread * random.normal(size=network.inputs)
    x = centre + radius * random.uniform(-1.5, 1.5, (300, network.inputs)).clip(-1, 1)
    trace = [values.numpy() for values in network.trace(torch.from_numpy(x))]
    for method in "ibp", "crown":
        assert_contains(
            kp.bounds(network, centre - radius, centre + radius, method), trace[-1].min(0), trace[-1].max(0), 0
        )
        work = code._idle[False][-1]
        for part, values in zip(code.parts[:-1], trace, strict=False):
            assert (work.lower[part] <= values).all() and (values <= work.upper[part]).all()


@given(st.floats(-4, 3), st.sampled_from([0, 1e-9, 1e-3, 0.3, 5, 1e3]))
def test_squares_and_inverse_roots_stay_within_their_errors(power, radius):
    network = network_of("layer norm")
    code, centre = CompiledBackend(NEVER).code_for(network, searching=False), 10**power * np.array([1, -2, 0.5])
    kp.bounds(network, centre - radius, centre + radius)
    work = code._idle[False][-1]
    for source, edges in network.outgoing.items():
        (start, _, _, count), node = work.grids[code.parts[source].start], code.program.nodes[source]
        rows = work.table[start : start + 2 * count].reshape(2, count)
        z, line = (own[:-1] + np.linspace(0, 1, 7)[:, None] * np.diff(own) for own in rows)
        exact = edges.values(torch.from_numpy(z))[:, 0].numpy()
        assert (np.diff(rows[0]) >= 0).all()
        assert (np.abs(exact - line) <= work.error[node[at.FEATURE] + node[at.STRIDE]] + 1e-14 * rows[1].max()).all()


@pytest.mark.parametrize("radius", [0.01, 0.1, 1])
@pytest.mark.parametrize("name", NAMES)
def test_bounds_are_as_tight_as_the_reference(name, radius):
    network = network_of(name)
    box = box_of(network, *(torch.linspace(-0.7, 0.9, network.inputs) + side for side in (-radius, radius)))
    ours = kp.bounds(network, box.lower[0], box.upper[0])
    with SETTINGS.changed(kernels=False):
        theirs = kp.bounds(network, box.lower[0], box.upper[0])
    assert_contains(ours, *attained(network, box, 300, 10), 1e-12)
    assert width(ours) <= 1.03 * width(theirs)


@pytest.mark.parametrize("name", NAMES)
def test_a_constraint_keeps_every_input_that_meets_it(name):
    network, random = network_of(name), np.random.default_rng(0)
    x = random.uniform(0.2, 0.8, (2000, network.inputs))
    y = network(x[x.mean(1) <= 0.5])
    found = kp.bounds(network, 0.2, 0.8, constraints=(np.ones((1, network.inputs)), [network.inputs / 2]))
    assert_contains(found, y.min(0), y.max(0), 0)
