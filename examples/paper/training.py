"""Train one benchmark, from a fixed seed."""

from collections.abc import Callable
from math import pi

import numpy as np
import torch
from rbf_kan import RbfKan
from torch import Tensor

from kan_pwa_plugin.progress import task

from .benchmarks import Benchmark

Field = Callable[[Tensor], Tensor]
_BATCH = 256
_RESIDUAL_WEIGHT = 0.01


def train(benchmark: Benchmark, steps: int, examples: int) -> tuple[RbfKan, float]:
    """The network, and its root mean square error on a fifth of the examples that it was not trained on."""
    torch.manual_seed(0)
    model = _untrained(benchmark)
    if benchmark.examples is None:
        x = torch.rand(examples, 2) * 2 - 1
        y = heat_solution(x)
    else:
        x, y = (torch.tensor(part).float() for part in benchmark.examples(examples, np.random.default_rng(0)))
    held = max(1, len(x) // 5)

    def loss() -> Tensor:
        if benchmark.examples is None:
            return heat_loss(model)
        batch = torch.randint(held, len(x), (_BATCH,))
        return (model(x[batch]) - y[batch]).square().mean()

    # A step moves a neuron by the sum over its inputs, so wide layers take shorter ones.
    layers = zip(model.layers, benchmark.widths, strict=False)
    optimiser = torch.optim.Adam([{"params": layer.parameters(), "lr": min(0.03, 0.2 / n)} for layer, n in layers])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    with torch.enable_grad(), task("Training", steps) as advance:
        for _ in range(steps):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
            schedule.step()
            advance(1)
    with torch.no_grad():
        return model, float((model(x[:held]) - y[:held]).square().mean().sqrt())


def _untrained(benchmark: Benchmark) -> RbfKan:
    """Hidden neurons start on straight splines: a narrow layer gets stuck in the folds of random ones."""
    model = RbfKan(list(benchmark.widths), benchmark.centres, benchmark.reach)
    line = torch.linspace(-benchmark.reach, benchmark.reach, benchmark.centres)
    with torch.no_grad():
        first, *others = model.parameters()
        first.mul_(0.3)
        for weight, inputs in zip(others, benchmark.widths[1:], strict=False):
            weight.copy_((torch.randn(len(weight), inputs, 1).sign() / inputs**0.5 * line).flatten(1))
    return model


def heat_solution(points: Tensor) -> Tensor:
    """[point, 2] -> [point, 1]. Training sees only its Laplacian, and that it is zero on the square's edge."""
    x, y = points.split(1, 1)
    return torch.sin(pi * x) * torch.sin(pi * y**2)


def heat_loss(field: Field) -> Tensor:
    """The residual of u_xx + u_yy = f at random points of [−1, 1]², and of u = 0 at random points of its edge."""
    inside, edge = torch.rand(2, _BATCH, 2) * 2 - 1
    x, y = inside.T
    source = torch.sin(pi * x) * (2 * pi * torch.cos(pi * y**2) - pi**2 * (1 + 4 * y**2) * torch.sin(pi * y**2))
    edge = edge / edge.abs().amax(1, keepdim=True)
    return _RESIDUAL_WEIGHT * (_laplacian(field, inside) - source).square().mean() + field(edge).square().mean()


def _laplacian(field: Field, points: Tensor) -> Tensor:
    def gradient(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

    points = points.clone().requires_grad_()
    slopes = gradient(field(points))
    return gradient(slopes[:, 0])[:, 0] + gradient(slopes[:, 1])[:, 1]
