"""The compiled kernels beside the PyTorch code, and convolutional networks beside auto_LiRPA."""

import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from kan_pwa_plugin.settings import SETTINGS

from .cost import in_a_new_process, peak_megabytes
from .queries import named

Row = dict[str, object]
_SHAPES = {"fexp4": [4, 4, 2, 1], "fnoise": [5, 12, 8, 1], "prosthetic": [50, 8, 4, 10], "weather": [168, 16, 6]}
_SHAPES |= {"default_fnoise": [5, 12, 1], "default_digits": [64, 32, 10]}
_BOXES, _IMAGE = 256, (1, 3, 32, 32)


def fastest(call: Callable[[], object], repeats: int) -> float:
    """The least of several times, after a call that is not timed."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def kernels(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """``crown`` on output 0 and boxes of radius 0.05, in microseconds a box."""
    for name, widths in _SHAPES.items():
        network = named(folder, name, widths, default=name.startswith("default"))
        centres = np.random.default_rng(0).uniform(-0.5, 0.5, (_BOXES, network.inputs))
        batch, one = (partial(kp.bounds, network, own - 0.05, own + 0.05, outputs=[0]) for own in (centres, centres[0]))
        row: Row = {"network": name, "forward pass": 1e6 * fastest(partial(network, centres), 5) / _BOXES}
        for label, compiled in ("kernels", True), ("PyTorch", False):
            with SETTINGS.changed(kernels=compiled):
                row |= {f"batch, {label}": 1e6 * fastest(batch, 3) / _BOXES, f"one, {label}": 1e6 * fastest(one, 20)}
                row[f"width, {label}"] = float(np.mean((found := batch()).upper - found.lower))
        yield row


class ConvolutionalKan(nn.Module):
    """Each entry of a 3 × 3 kernel is eight Gaussians plus a SiLU."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.splines, self.base = nn.Conv2d(8 * inputs, outputs, 3, padding=1), nn.Conv2d(inputs, outputs, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        bumps = (-(((x.unsqueeze(-1) - torch.linspace(-2, 2, 8)) * 1.75) ** 2)).exp().moveaxis(-1, 2)
        return self.splines(bumps.flatten(1, 2)) + self.base(nn.functional.silu(x))


def convolutions(_folder: Path | None, _timeout: float) -> Iterator[Row]:
    """Untrained networks with two layers of 16 channels on 3 × 32 × 32, and ten outputs."""
    for activated in False, True:
        yield in_a_new_process(_convolutional_kan, activated)
    lirpa.register()
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    torch.manual_seed(0)
    layers = nn.Conv2d(3, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()
    module, x = nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * 32 * 32, 10)), torch.rand(_IMAGE)
    network = kp.load(module, example_input=x)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        peer = BoundedModule(module, x)
    for radius in 0.001, 0.01, 0.1:
        ours = partial(kp.bounds, network, x.double().flatten() - radius, x.double().flatten() + radius)
        theirs = partial(
            peer.compute_bounds, (BoundedTensor(x, PerturbationLpNorm(norm=np.inf, eps=radius)),), method="CROWN"
        )
        with torch.no_grad():
            found, (lower, upper) = ours(), theirs()
            row: Row = {"crown": (seconds := fastest(ours, 5)), "times auto_LiRPA's": seconds / fastest(theirs, 5)}
        ratio = float(np.mean(found.upper - found.lower) / (upper - lower).mean().item())
        yield {"network": f"ReLU, radius {radius}", **row, "width over auto_LiRPA's": ratio}


def _convolutional_kan(activated: bool) -> Row:
    torch.manual_seed(0)
    layers = ConvolutionalKan(3, 16), ConvolutionalKan(16, 16), *[nn.SiLU()] * activated
    module, x = nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * 32 * 32, 10)), torch.rand(_IMAGE)
    kp.load(ConvolutionalKan(1, 1), example_input=x[:, :1, :3, :3])  # the imports
    start = time.perf_counter()
    network = kp.load(module, example_input=x)
    loaded = time.perf_counter() - start
    found = kp.bounds(network, x.double().flatten() - 0.01, x.double().flatten() + 0.01)
    name = "KAN, then SiLU" if activated else "KAN"
    return {"network": name, "load": loaded, "crown": found.seconds, "peak MB": peak_megabytes()}
