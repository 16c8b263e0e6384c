"""What is drawn is the abstraction that was made."""

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.abstraction.building import univariate
from kan_pwa_plugin.numerics.rounding import float32_hull
from kan_pwa_plugin.plots.splines import splines_of
from tests.families.models import FAMILIES


def abstracted(family, breakpoints):
    network = kp.load(FAMILIES[family](3, 0), example_input=torch.zeros(1, 3))
    return network, kp.abstract(network, [0.1, -1, 0.5], [0.6, -0.5, 1], pieces=3, breakpoints=breakpoints)


def drawn(layer, z):
    """[neuron, out, point] the pieces at z [neuron, point]."""
    return torch.tensor(
        np.array([[np.interp(z[i], layer.knots[i], row) for row in rows] for i, rows in enumerate(layer.values)])
    )


@pytest.mark.parametrize(
    "family, breakpoints",
    [("chebyshev", "edge"), ("fourier", "neuron"), ("mlp-relu", "edge"), ("residual", "edge"), ("mixture", "neuron")],
)
def test_the_pieces_and_bands_add_up_to_the_abstraction(family, breakpoints):
    network, abstraction = abstracted(family, breakpoints)
    box = kp.Interval(torch.tensor(abstraction.lower)[None], torch.tensor(abstraction.upper)[None])
    lowered, form = univariate(network, float32_hull(box)).network, form_of(abstraction)
    trace = lowered.trace(box.lower + box.width * torch.rand(50, 3, generator=torch.Generator().manual_seed(0)))
    layers = dict(zip(lowered.outgoing, splines_of(abstraction, network), strict=True))
    for index, original in lowered.layers.items():
        value = original.bias + sum(trace[term.source] @ term.weight.T for term in original.linear)
        radius = 0 * original.bias
        for source, layer in layers.items():
            if index in (edges := lowered.outgoing[source]).weights:
                centred = drawn(layer, trace[source].T) + layer.error.middle.unsqueeze(-1)
                value = value + edges.collect(centred.permute(2, 0, 1))[index]
                radius += edges.collect(layer.error.width / 2)[index]
        torch.testing.assert_close(value, form.layers[index].evaluate(trace), rtol=0, atol=1e-4)
        if form.layers[index].error is not None:
            torch.testing.assert_close(radius, form.layers[index].error.upper, rtol=0.05, atol=1e-9)
    for layer in layers.values():
        points, curves = layer.curves(0)
        residual = curves - drawn(layer, points.expand(len(layer.knots), -1))[0]
        assert (residual >= layer.error.lower[0, :, None] - 1e-9).all()
        assert (residual <= layer.error.upper[0, :, None] + 1e-9).all()


@pytest.mark.parametrize("breakpoints", ["edge", "neuron"])
def test_a_saved_abstraction_shows_the_same_pieces(breakpoints, tmp_path):
    network, abstraction = abstracted("fourier", breakpoints)
    abstraction.save(tmp_path / "a.onnx")
    fitted, saved = splines_of(abstraction, network), splines_of(kp.load(tmp_path / "a.onnx"))
    assert sum(int(layer.pieces.sum()) for layer in fitted) == abstraction.summary.pieces
    for before, after in zip(fitted, saved, strict=True):
        assert torch.equal(before.pieces, after.pieces)
        z = before.knots.clamp(after.knots[:, :1], after.knots[:, -1:])
        assert (drawn(after, z) - drawn(before, z)).diff().abs().max() < 1e-4
