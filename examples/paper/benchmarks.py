"""The paper's 14 benchmarks, in order of size: their shapes, and what each learns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy import special

from . import datasets
from .datasets import Array, Examples


@dataclass(frozen=True)
class Benchmark:
    widths: tuple[int, ...]
    #: The Gaussians of a spline, spread over ±``reach``.
    centres: int
    reach: float
    #: Makes at most so many training examples. None for the heat equation, which is trained without any.
    examples: Callable[[int, np.random.Generator], Examples] | None
    source: str = "the paper's formula on [-1, 1]"
    #: The package that the examples come from.
    package: str | None = None


def _formula(widths: tuple[int, ...], function: Callable[..., Array], centres: int = 10, noise: float = 0) -> Benchmark:
    def examples(count: int, random: np.random.Generator) -> Examples:
        x = random.uniform(-1, 1, (count, widths[0]))
        return x, (function(*x.T) + noise * random.normal(size=count))[:, None]

    # A single layer sees only [−1, 1]; hidden neurons need some room beyond it.
    return Benchmark(widths, centres, 1.0 if len(widths) == 2 else 1.5, examples)


BENCHMARKS = {
    "fbessel": _formula((1, 1), lambda x: special.j0(20 * x), centres=20),
    "fexp": _formula((2, 1, 1), lambda x, y: exp(sin(pi * x) + y**2)),
    "fxy": _formula((2, 2, 1), lambda x, y: x * y),
    "fellipeinc": _formula((2, 2, 1, 1), special.ellipeinc),
    "fellipkinc": _formula((2, 2, 1, 1), special.ellipkinc),
    "flegendre": _formula((1, 5, 1), lambda x: sqrt(1 - x**2) * (15 * x**2 - 3) / 2),
    "fsphharm": _formula((2, 3, 2, 1), lambda theta, phi: sqrt(3 / (8 * pi)) * sin(phi) * cos(theta)),
    "fexp4": _formula((4, 4, 2, 1), lambda a, b, c, d: exp((sin(pi * (a**2 - b**2)) + sin(pi * (c**2 + d**2))) / 2)),
    "pinnheat": Benchmark((2, 10, 2, 1), 10, 1.5, None, "the paper's equation, by its physics-informed loss"),
    "fexp100": _formula((100, 1, 1), lambda *x: exp(np.mean(sin(pi * np.array(x) / 2) ** 2, 0))),
    "fnoise": _formula((5, 12, 8, 1), lambda a, b, c, d, e: a * b / 10 + sin(c * d) / 2 + sin(e), 8, noise=0.05),
    "prosthetic": Benchmark(
        (50, 8, 4, 5), 8, 2.0, datasets.wrist_motion, "stand-in: a smartwatch's gyroscope, from seglearn", "seglearn"
    ),
    "weather": Benchmark(
        (168, 16, 6), 8, 2.0, datasets.temperatures, "stand-in: Seattle's hours, from vega_datasets", "vega_datasets"
    ),
    "acopf_14": Benchmark(
        (22, 32, 186), 8, 2.0, datasets.power_flows, "stand-in: case14 at random loads, solved by PYPOWER", "pypower"
    ),
}
