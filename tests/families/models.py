"""A small seeded model of every family: ``FAMILIES[name](inputs, seed)`` has two outputs and is in eval mode.

Each takes [batch, inputs], except "image"; :func:`example_input` gives a batch of the right shape.
"""

import io
import warnings
from collections.abc import Callable

import onnx
import torch
from torch import nn

from tests.families.layers import (
    KAN,
    Apply,
    ChebyKANLayer,
    ChebyshevRecurrence,
    FasterKANLayer,
    FastKAN,
    FastKANLayer,
    GaussianProcess,
    KANLinear,
    LinearSpline,
    NaiveFourierKANLayer,
    Pade,
    Residual,
)

HIDDEN, OUTPUTS = 4, 2


def example_input(name: str, inputs: int) -> torch.Tensor:
    return torch.zeros(1, 1, 1, inputs) if name == "image" else torch.zeros(1, inputs)


def to_onnx(model: nn.Module, example: torch.Tensor) -> onnx.ModelProto:
    """The TorchScript exporter's model."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model, (example,), file, dynamo=False, opset_version=17)
    return onnx.load_from_string(file.getvalue())


def pykan(width, seed=0, **options):
    """A real pykan model with moved grids, a masked edge, and scales and biases that are not the defaults."""
    from kan import MultKAN

    model = MultKAN(width, seed=seed, auto_save=False, save_act=False, noise_scale=2.0, **options)
    with torch.no_grad():
        for layer in model.act_fun:
            layer.grid += 0.6 * layer.grid.diff().min() * (torch.rand_like(layer.grid) - 0.5)
        model.act_fun[0].mask[0, 0] = 0
        for parameter in (*model.node_scale, *model.node_bias, *model.subnode_scale, *model.subnode_bias):
            parameter += 0.2 * torch.randn_like(parameter)
    return model.eval()


def fix_edge(model, layer, source, target, function, affine):
    model.fix_symbolic(layer, source, target, function, fit_params_bool=False, verbose=False, log_history=False)
    model.symbolic_fun[layer].affine.data[target, source] = torch.tensor(affine)


def _symbolic_pykan(inputs):
    model = pykan([inputs, 3, OUTPUTS], _next_seed(), k=2)
    fix_edge(model, 0, 0, 1, "sin", [1.5, 0.2, 0.7, 0.1])
    fix_edge(model, 0, inputs - 1, 2, "abs", [0.8, -0.3, 0.5, 0.0])
    fix_edge(model, 1, 0, 0, "x^2", [0.5, 0.1, -0.6, 0.2])
    fix_edge(model, 1, 1, 0, "x", [0.9, 0.1, 0.6, -0.2])
    fix_edge(model, 1, 2, 1, "gaussian", [1.2, -0.4, 0.8, 0.0])
    return model


def _next_seed():
    return int(torch.randint(2**31, ()))


def _mlp(activation):
    return lambda n: nn.Sequential(
        nn.Linear(n, HIDDEN), activation(), nn.Linear(HIDDEN, HIDDEN), activation(), nn.Linear(HIDDEN, OUTPUTS)
    )


class _Recurrent(nn.Module):
    """Two steps, on the input and on its negative."""

    def __init__(self, kind, inputs):
        super().__init__()
        self.memory = kind(inputs, OUTPUTS, batch_first=True)

    def forward(self, x):
        return self.memory(torch.stack([x, -x], 1))[0][:, -1]


def _odd(x):
    return torch.where(x > 0.25, torch.atan(x) + 0.1, torch.erf(x)) + torch.log(1 + x * x) / torch.sqrt(2 + x.abs())


_BUILDERS = {
    "fastkan": lambda n: FastKAN([n, HIDDEN, OUTPUTS]),
    "fastkan-plain": lambda n: FastKAN([n, HIDDEN, OUTPUTS], base=None, layernorm=False),
    "fastkan-base": lambda n: FastKAN([n, HIDDEN, OUTPUTS], layernorm=False),
    "fasterkan": lambda n: KAN([n, HIDDEN, OUTPUTS], FasterKANLayer),
    "efficient-kan": lambda n: KAN([n, HIDDEN, OUTPUTS]),
    "pykan": lambda n: pykan([n, 3, OUTPUTS], _next_seed()),
    "pykan-products": lambda n: pykan([n, [1, 2], OUTPUTS], _next_seed(), mult_arity=[[], [2, 3], []]),
    "pykan-symbolic": _symbolic_pykan,
    "chebyshev": lambda n: KAN([n, HIDDEN, OUTPUTS], ChebyKANLayer),
    "chebyshev-recurrence": lambda n: KAN([n, HIDDEN, OUTPUTS], ChebyshevRecurrence),
    "fourier": lambda n: KAN([n, HIDDEN, OUTPUTS], NaiveFourierKANLayer),
    "pade": _mlp(lambda: Pade(safe=True)),
    "rational": _mlp(lambda: Pade(safe=False)),
    "gaussian-process": _mlp(lambda: GaussianProcess(HIDDEN)),
    "linear-spline": _mlp(lambda: LinearSpline(HIDDEN)),
    "mlp-tanh": _mlp(nn.Tanh),
    "mlp-sigmoid": _mlp(nn.Sigmoid),
    "mlp-gelu": _mlp(nn.GELU),
    "mlp-gelu-tanh": _mlp(lambda: nn.GELU("tanh")),
    "mlp-silu": _mlp(nn.SiLU),
    "mlp-sin": _mlp(lambda: Apply(torch.sin)),
    "mlp-softplus": _mlp(nn.Softplus),
    "mlp-relu": _mlp(nn.ReLU),
    "mlp-leaky-relu": _mlp(lambda: nn.LeakyReLU(0.1)),
    "elementwise": _mlp(lambda: Apply(_odd)),
    "mixture": lambda n: nn.Sequential(
        nn.Linear(n, HIDDEN),
        nn.BatchNorm1d(HIDDEN),
        KANLinear(HIDDEN, HIDDEN),
        nn.LayerNorm(HIDDEN),
        nn.Dropout(),
        ChebyKANLayer(HIDDEN, 3),
        nn.Linear(3, OUTPUTS),
    ),
    "convolution": lambda n: nn.Sequential(
        nn.Unflatten(1, (1, n)),
        nn.Conv1d(1, 2, 2, padding=1),
        nn.Tanh(),
        nn.AvgPool1d(2, 1),
        nn.Flatten(),
        nn.Linear(2 * n, OUTPUTS),
    ),
    "max-pooling": lambda n: nn.Sequential(
        nn.Linear(n, 4), nn.Unflatten(1, (1, 2, 2)), nn.MaxPool2d((1, 2)), nn.Flatten(), KANLinear(2, OUTPUTS)
    ),
    "softmax": lambda n: nn.Sequential(nn.Linear(n, 3), nn.Softmax(1), nn.Linear(3, OUTPUTS)),
    "log-softmax": lambda n: nn.Sequential(nn.Linear(n, 3), nn.Tanh(), nn.Linear(3, OUTPUTS), nn.LogSoftmax(1)),
    "lstm": lambda n: _Recurrent(nn.LSTM, n),
    "gru": lambda n: _Recurrent(nn.GRU, n),
    "residual": lambda n: Residual(n, 3, OUTPUTS),
    "image": lambda n: nn.Sequential(nn.BatchNorm2d(1), nn.Flatten(), FastKANLayer(n, OUTPUTS, layernorm=False)),
}


def _seeded(build):
    def make(inputs: int, seed: int) -> nn.Module:
        with torch.random.fork_rng(), torch.no_grad():
            torch.manual_seed(seed)
            model = build(inputs)
            for name, parameter in model.named_parameters():
                if parameter.requires_grad and not name.startswith("symbolic_fun"):
                    parameter += 0.1 * torch.randn_like(parameter)
            for name, buffer in model.named_buffers():
                if "running_" in name:
                    buffer += torch.rand_like(buffer) - 0.5
        return model.eval()

    return make


FAMILIES: dict[str, Callable[[int, int], nn.Module]] = {name: _seeded(build) for name, build in _BUILDERS.items()}
