"""Small helpers for making ONNX models and for looking at what was read from them."""

import copy
import io
import warnings

import numpy as np
import onnx
import onnx.parser
import torch
from torch import nn
from torch.nn import functional

from kan_pwa_plugin.formats.onnx import network_from_onnx
from kan_pwa_plugin.network.nodes import Layer


class Formula(nn.Module):
    """``function(x, *parameters)``, with seeded random parameters of the given shapes."""

    def __init__(self, function, *shapes):
        super().__init__()
        generator = torch.Generator().manual_seed(len(shapes))
        self.function = function
        self.weights = nn.ParameterList(torch.randn(shape, generator=generator) / 2 for shape in shapes)

    def forward(self, x):
        return self.function(x, *self.weights)


class RadialLayer(nn.Module):
    """A FastKAN layer."""

    def __init__(self, inputs, outputs, base=True, norm=True):
        super().__init__()
        self.norm = nn.LayerNorm(inputs) if norm else nn.Identity()
        self.register_buffer("grid", torch.linspace(-2, 2, 5))
        self.spline = nn.Linear(5 * inputs, outputs, bias=False)
        self.base = nn.Linear(inputs, outputs) if base else None

    def forward(self, x):
        bumps = torch.exp(-(((self.norm(x)[..., None] - self.grid) / 0.75) ** 2))
        y = self.spline(bumps.view(*bumps.shape[:-2], -1))
        return y if self.base is None else y + self.base(functional.silu(x))


def seeded(build):
    """The module that ``build`` makes, in eval mode, with nothing left at its initial 0 or 1."""
    torch.manual_seed(0)
    module = build().eval()
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point() and not name.endswith("grid"):
            tensor += torch.rand_like(tensor) * 0.4 - 0.1
    return module


def exported(module, shape, opset=17, batch=None, dynamo=False):
    """PyTorch's ONNX for a module, with a dynamic batch unless its size is given."""
    example = torch.rand(batch or 2, *shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if dynamo:
            free = None if batch else ({0: "batch"},)
            return torch.onnx.export(module.eval(), (example,), dynamic_shapes=free, verbose=False).model_proto
        free, stream = None if batch else {"x": {0: "batch"}}, io.BytesIO()
        torch.onnx.export(
            module, (example,), stream, input_names=["x"], dynamic_axes=free, opset_version=opset, dynamo=False
        )
    return onnx.load_from_string(stream.getvalue())


def parsed(body, weights="", x="float[N,3] x", y="float[N,M] y", opset=18):
    """A model from ONNX's text syntax."""
    header = f'<ir_version: 8, opset_import: ["": {opset}, "custom": 1]>'
    return onnx.parser.parse_model(f"{header} g ({x}) => ({y}) {f'<{weights}>' if weights else ''} {{ {body} }}")


def samples(shape, count=60):
    """Float32 points [count, *shape], from small to well outside any grid."""
    random = np.random.default_rng(1)
    scales = np.geomspace(0.05, 6, count).reshape(-1, *[1] * len(shape))
    return (random.uniform(-1, 1, (count, *shape)) * scales).astype(np.float32)


def read_and_compare(module, shape, tolerance=2e-6, **options):
    """The network read from a module's export, checked against the module in float64."""
    network = network_from_onnx(exported(module, shape, **options))
    x = torch.from_numpy(samples(shape)).double()
    with torch.no_grad():
        expected = copy.deepcopy(module).double().eval()(x).reshape(len(x), -1)
    assert expected.isfinite().any()
    torch.testing.assert_close(network(x), expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    used = {source for node in network.nodes for source in node.sources}
    assert used >= set(range(1, len(network.nodes) - 1)), "dead nodes"
    assert isinstance(network.nodes[-1], Layer)
    return network


def kinds(network):
    """Each node's class, after the input."""
    return [type(node).__name__ for node in network.nodes[1:]]


def bases(network):
    """The basis of every term, layer by layer."""
    return [term.basis for layer in network.layers.values() for term in layer.curves]
