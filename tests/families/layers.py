"""KAN layers of each family. Those that upstream projects have use upstream's class and attribute names."""

import math

import torch
from torch import nn
from torch.nn import functional


def coefficients(*shape, fan_in):
    return nn.Parameter(torch.randn(*shape) / math.sqrt(fan_in))


class Radial(nn.Module):
    def __init__(self, ends, count):
        super().__init__()
        self.grid = nn.Parameter(torch.linspace(*ends, count), requires_grad=False)
        self.denominator = (ends[1] - ends[0]) / (count - 1)

    def forward(self, x):
        return (-(((x.unsqueeze(-1) - self.grid) / self.denominator) ** 2)).exp()


class FastKANLayer(nn.Module):
    def __init__(self, inputs, outputs, count=8, ends=(-2.0, 2.0), base=functional.silu, layernorm=True):
        super().__init__()
        self.layernorm = nn.LayerNorm(inputs) if layernorm and inputs > 1 else None
        self.rbf = Radial(ends, count)
        self.spline_linear = nn.Linear(inputs * count, outputs, bias=False)
        self.input_dim, self.base_activation = inputs, base
        self.base_linear = None if base is None else nn.Linear(inputs, outputs)

    def forward(self, x):
        y = self.spline_linear(self.rbf(x if self.layernorm is None else self.layernorm(x)).flatten(-2))
        return y if self.base_linear is None else y + self.base_linear(self.base_activation(x))


class Switches(nn.Module):
    def __init__(self, count):
        super().__init__()
        self.grid = nn.Parameter(torch.linspace(-1.2, 1.2, count), requires_grad=False)
        self.inv_denominator = nn.Parameter(torch.tensor(0.5), requires_grad=False)

    def forward(self, x):
        t = (x.unsqueeze(-1) - self.grid).tanh()
        return 1 - t * t


class FasterKANLayer(nn.Module):
    def __init__(self, inputs, outputs, count=5):
        super().__init__()
        self.layernorm = nn.LayerNorm(inputs)
        self.rbf = Switches(count)
        self.spline_linear = nn.Linear(inputs * count, outputs, bias=False)

    def forward(self, x):
        return self.spline_linear(self.rbf(self.layernorm(x)).flatten(1))


class KANLinear(nn.Module):
    """efficient-kan's layer, with a grid that differs by input, as it does after training."""

    def __init__(self, inputs, outputs, intervals=4, order=3, scaler=True):
        super().__init__()
        self.in_features, self.spline_order = inputs, order
        steps = torch.arange(-order, intervals + order + 1) + 0.6 * (
            torch.rand(inputs, intervals + 2 * order + 1) - 0.5
        )
        self.register_buffer("grid", steps * 2 / intervals - 1)
        self.base_activation = nn.SiLU()
        self.base_weight = coefficients(outputs, inputs, fan_in=inputs)
        self.spline_weight = coefficients(outputs, inputs, intervals + order, fan_in=inputs)
        self.spline_scaler = nn.Parameter(torch.rand(outputs, inputs) + 0.3) if scaler else None

    def forward(self, x):
        t, z = self.grid, x.unsqueeze(-1)
        splines = ((z >= t[:, :-1]) & (z < t[:, 1:])).to(x.dtype)
        for k in range(1, self.spline_order + 1):
            start, end = t[:, : -k - 1], t[:, k + 1 :]
            rising, falling = (z - start) / (t[:, k:-1] - start), (end - z) / (end - t[:, 1:-k])
            splines = rising * splines[..., :-1] + falling * splines[..., 1:]
        weight = (
            self.spline_weight if self.spline_scaler is None else self.spline_weight * self.spline_scaler[..., None]
        )
        return splines.flatten(1) @ weight.flatten(1).T + self.base_activation(x) @ self.base_weight.T


class ChebyKANLayer(nn.Module):
    def __init__(self, inputs, outputs, degree=4):
        super().__init__()
        self.inputdim = inputs
        self.cheby_coeffs = coefficients(inputs, outputs, degree + 1, fan_in=inputs * (degree + 1))
        self.register_buffer("arange", torch.arange(degree + 1))

    def forward(self, x):
        return torch.einsum("bid,iod->bo", (x.tanh().acos().unsqueeze(-1) * self.arange).cos(), self.cheby_coeffs)


class ChebyshevRecurrence(nn.Module):
    def __init__(self, inputs, outputs, degree=4):
        super().__init__()
        self.inputdim = inputs
        self.weight = coefficients(inputs, outputs, degree + 1, fan_in=inputs * (degree + 1))

    def forward(self, x):
        terms = [torch.ones_like(x), x.tanh()]
        while len(terms) < self.weight.shape[-1]:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return torch.einsum("bid,iod->bo", torch.stack(terms, -1), self.weight)


class NaiveFourierKANLayer(nn.Module):
    def __init__(self, inputs, outputs, count=3):
        super().__init__()
        self.inputdim, self.gridsize = inputs, count
        self.fouriercoeffs = coefficients(2, outputs, inputs, count, fan_in=4 * inputs * count)
        self.bias = coefficients(1, outputs, fan_in=4)

    def forward(self, x):
        angle = x[:, None, :, None] * torch.arange(1, self.gridsize + 1)
        y = (angle.cos() * self.fouriercoeffs[0]).sum((-2, -1)) + (angle.sin() * self.fouriercoeffs[1]).sum((-2, -1))
        return y + self.bias


class Pade(nn.Module):
    """A cubic over a quadratic. The safe form has 1 + |…| below; the other has 1 + z + z², which has no real root."""

    def __init__(self, safe):
        super().__init__()
        self.safe = safe
        self.above = nn.Parameter(torch.tensor([0.03, 0.6, 0.5, 0.1]))
        self.below = nn.Parameter(torch.tensor([0.3, 0.4] if safe else [1.0, 1.0]))

    def forward(self, x):
        a, rest = self.above, self.below[0] * x + self.below[1] * x * x
        return (a[0] + x * (a[1] + x * (a[2] + x * a[3]))) / (1 + (rest.abs() if self.safe else rest))


class GaussianProcess(nn.Module):
    """Each neuron's activation is a posterior mean, with its own inducing points and length scale."""

    def __init__(self, neurons, count=5):
        super().__init__()
        self.inducing = nn.Parameter(torch.linspace(-2, 2, count).repeat(neurons, 1))
        self.log_length = nn.Parameter(torch.zeros(neurons, 1) - 0.3)
        self.alpha = coefficients(neurons, count, fan_in=2)

    def forward(self, x):
        distance = (x.unsqueeze(-1) - self.inducing).square()
        return ((-0.5 * distance / (2 * self.log_length).exp()).exp() * self.alpha).sum(-1)


class LinearSpline(nn.Module):
    """A deep spline activation: each neuron has a line plus hinges."""

    def __init__(self, neurons, count=5):
        super().__init__()
        self.register_buffer("knots", torch.linspace(-1, 1, count))
        self.slope = coefficients(neurons, fan_in=4)
        self.changes = coefficients(neurons, count, fan_in=count)

    def forward(self, x):
        return self.slope * x + ((x.unsqueeze(-1) - self.knots).relu() * self.changes).sum(-1)


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Residual(nn.Module):
    """Input scaling, a KAN layer with a skip connection around it, and output scaling."""

    def __init__(self, inputs, hidden, outputs):
        super().__init__()
        self.first = nn.Linear(inputs, hidden)
        self.block = KANLinear(hidden, hidden)
        self.last = FastKANLayer(hidden, outputs, layernorm=False)
        self.register_buffer("mean", torch.randn(inputs) / 4)
        self.register_buffer("deviation", torch.rand(inputs) + 0.5)

    def forward(self, x):
        hidden = self.first((x - self.mean) / self.deviation)
        return 2.5 * self.last(hidden + self.block(hidden)) - 1


class FastKAN(nn.Module):
    def __init__(self, widths, **options):
        super().__init__()
        self.layers = nn.ModuleList(FastKANLayer(*pair, **options) for pair in zip(widths, widths[1:], strict=False))

    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
        return x


class KAN(nn.Module):
    def __init__(self, widths, layer=KANLinear, **options):
        super().__init__()
        self.layers = nn.ModuleList(layer(*pair, **options) for pair in zip(widths, widths[1:], strict=False))

    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
        return x
