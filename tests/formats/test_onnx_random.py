"""Random programs of elementwise and mixing steps, against PyTorch in float64."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from kan_pwa_plugin.formats.onnx import network_from_onnx
from kan_pwa_plugin.formats.onnx.writer import to_onnx
from tests.formats.onnx_tools import Formula, read_and_compare, samples

#: Each makes a [batch, 3] tensor from two earlier ones and a [3, 3] weight.
STEPS = {
    "linear": lambda x, y, w: x @ w + w[0],
    "masked": lambda x, y, w: x @ (w * (w > 0.2)),
    "scale": lambda x, y, w: x * w[0] - w[1],
    "shuffle": lambda x, y, w: torch.cat([x[:, 2:], y[:, :2]], 1),
    "copy": lambda x, y, w: x[:, [0, 0, 1]],
    "constant": lambda x, y, w: torch.cat([x[:, :2], y[:, :1] * 0 + 1], 1),
    "add": lambda x, y, w: x + y,
    "subtract": lambda x, y, w: x - y,
    "multiply": lambda x, y, w: x.tanh() * y,
    "divide": lambda x, y, w: x / (1 + y * y),
    "max": lambda x, y, w: torch.maximum(x, y),
    "where": lambda x, y, w: torch.where(x > w[0], x.sin(), y),
    "centre": lambda x, y, w: x - y.mean(1, keepdim=True),
    "norm": lambda x, y, w: functional.layer_norm(x, (3,), eps=0.25),
    "length": lambda x, y, w: (x.square() + y.square() + 0.5).sqrt(),
    "relu": lambda x, y, w: x.relu(),
    "leaky": lambda x, y, w: functional.leaky_relu(x, 0.25),
    "silu": lambda x, y, w: functional.silu(x),
    "cos": lambda x, y, w: x.cos(),
    "log": lambda x, y, w: (x.abs() + 1).log(),
    "bumps": lambda x, y, w: (torch.exp(-((x[..., None] - w) ** 2)) * w).sum(1),
    "steps": lambda x, y, w: ((x[..., None] > w).to(x.dtype) * w * x[..., None]).sum(2),
    "cells": lambda x, y, w: (x.clamp(-1.0, 2.0) * 2 + 0.25).floor() + y,
    "activation": lambda x, y, w: (torch.sigmoid(x[..., None] * w) * w).sum(2),
}
BACK = st.integers(1, 3)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), BACK, BACK), min_size=2, max_size=9), st.sampled_from([13, 17]))
def test_random_programs_are_read_and_written_faithfully(program, opset):
    def run(x, *weights):
        values = [x] * 3
        for (name, first, second), w in zip(program, weights, strict=True):
            values.append(STEPS[name](values[-first], values[-second], w))
        return values[-1] + values[-2] / 2

    network = read_and_compare(Formula(run, *[(3, 3)] * len(program)), (3,), tolerance=1e-9, opset=opset)
    x = samples((3,))
    for node, values in zip(network.nodes, network.trace(torch.from_numpy(x).double()), strict=True):
        assert node.limits is None or ((node.limits.lower <= values) & (values <= node.limits.upper)).all()
    np.testing.assert_allclose(network_from_onnx(to_onnx(network))(x), network(x), rtol=1e-4, atol=1e-4)
