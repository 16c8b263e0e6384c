"""Time and memory: the batched programme, large networks, and many boxes."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.bellman import edge_tables
from kan_pwa_plugin.abstraction.building import univariate
from kan_pwa_plugin.abstraction.knapsack import knapsack
from kan_pwa_plugin.abstraction.planning import Plan
from kan_pwa_plugin.settings import SETTINGS

from .queries import named, untrained

Row = dict[str, object]
_PIECES, _SAMPLED_SPLINES, _SAMPLES = 16, 60, 1000


def by_piece(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The paper's singlePieceError for each pair of points, one NumPy expression a piece."""
    costs = np.tril(np.full((len(z), len(z)), np.inf), -1)
    for a in range(len(z)):
        for b in range(a + 2, len(z)):
            if z[b] > z[a]:
                costs[a, b] = abs(y[a:b] - y[a] - (y[b] - y[a]) / (z[b] - z[a]) * (z[a:b] - z[a])).max()
    return costs


def by_start(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same, with all the pieces from one point in one expression."""
    costs = np.tril(np.full((len(z), len(z)), np.inf), -1)
    for a in range(len(z) - 1):
        run, rise = z[a + 1 :] - z[a], y[a + 1 :] - y[a]
        slopes = np.divide(rise, run, out=np.zeros_like(run), where=run > 0)
        costs[a, a + 1 :] = np.tril(abs(rise - slopes[:, None] * run)).max(1)
    return costs


def numpy_errors(costs: np.ndarray) -> list[float]:
    best = costs[0]
    errors = [best[-1]]
    for _ in range(_PIECES - 1):
        best = np.maximum(costs, best[:, None]).min(0)
        errors.append(best[-1])
    return errors


def tables(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """Tables and allocation for weather. NumPy's time is for errors alone, scaled up from a sample of the splines."""
    network = named(folder, "weather", [168, 16, 6])
    box = kp.Interval(*(torch.full((1, network.inputs), side, dtype=torch.float64) for side in (-2.5, 2.5)))
    start = time.perf_counter()
    plan = Plan(univariate(network, box), "edge", "lipschitz", torch.ones(network.outputs).double(), _PIECES)
    allocation = knapsack(plan.costs, 5 * len(plan.costs))
    batched = time.perf_counter() - start
    yield {"programme": f"batched, {len(plan.costs)} splines", "seconds": batched, "knapsack gap": allocation.gap}
    points, curves, _ = plan.breakpoints(allocation)[0]
    points, curves = points[:_SAMPLED_SPLINES], curves[:_SAMPLED_SPLINES, :1]
    for baseline in by_piece, by_start:
        start = time.perf_counter()
        errors = [numpy_errors(baseline(z, y[0])) for z, y in zip(points.numpy(), curves.numpy(), strict=True)]
        seconds = (time.perf_counter() - start) / len(points) * len(plan.costs)
        np.testing.assert_allclose(errors, edge_tables(points, curves, _PIECES).errors, atol=1e-9)
        yield {
            "programme": f"NumPy, spline by spline, {baseline.__name__}",
            "seconds": seconds,
            "times ours": seconds / batched,
        }


def bellman(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """The tables of the first layer's splines, on 64 cells and up to 16 pieces, by both paths."""
    for name, widths, count in ("weather", [168, 16, 6], 8), ("mnist", [784, 64, 10], 5):
        edges = named(folder, name, widths, count).outgoing[0]
        points = torch.linspace(-2.5, 2.5, 65, dtype=torch.float64).expand(edges.neurons, -1)
        curves, seconds, found = edges.by_edge @ edges.values(points), {}, {}
        edge_tables(points[:200], curves[:200], _PIECES)  # loads the kernel
        for path in "compiled", "batched":
            with SETTINGS.changed(kernels=path == "compiled"):
                start = time.perf_counter()
                found[path] = edge_tables(points, curves, _PIECES).errors
                seconds[path] = time.perf_counter() - start
        np.testing.assert_allclose(found["compiled"], found["batched"], atol=1e-9)
        yield {"network": name, **seconds, "ratio": seconds["batched"] / seconds["compiled"]}


def scaling(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """Each row in a new process. Peak memory includes torch itself; the rise is what the call added to it."""
    networks = {
        "[168,16,6]": untrained([168, 16, 6]),
        "[840,32,30]": untrained([840, 32, 30]),
        "mnist": named(folder, "mnist", [784, 64, 10], count=5),
        "[784,64,10] with LayerNorm": untrained([784, 64, 10], default=True),
        "[7840,64,10] with LayerNorm": untrained([7840, 64, 10], default=True),
    }
    for name, network in networks.items():
        splines = sum(term.weight[..., 0].numel() for layer in network.layers.values() for term in layer.curves)
        for work in ("crown", "alpha-crown", "abstract")[: 3 if network.only_layers else 2]:
            yield {"network": name, "splines": splines, "work": work, **in_a_new_process(_measured, network, work)}


def in_a_new_process(function: Callable[..., Row], *arguments: object) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def batches(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """``crown`` on the class margins of default_digits, for 1,000 digits at once, and for 100 of them one by one."""
    from sklearn.datasets import load_digits

    network, digits = named(folder, "default_digits", [64, 32, 10], default=True), load_digits()
    x, labels = digits.data[:_SAMPLES] / 8 - 1, digits.target[:_SAMPLES]
    specs = np.eye(10)[labels, None] - np.eye(10)[(labels[:, None] + np.arange(1, 10)) % 10]
    for radius in 0.002, 0.01, 0.03:
        alone = [kp.bounds(network, x[i] - radius, x[i] + radius, specs=specs[i]) for i in range(101)][1:]
        together = kp.bounds(network, x - radius, x + radius, specs=specs)
        seconds = sum(result.seconds for result in alone) * _SAMPLES / len(alone)
        certified = float((together.lower.min(1) > 0).mean())
        yield {
            "radius": radius,
            "certified": certified,
            "batched": together.seconds,
            "one by one": seconds,
            "ratio": seconds / together.seconds,
        }


def _measured(network: kp.Network, work: str) -> Row:
    calls: dict[str, Callable[[kp.Network], object]] = {
        "crown": lambda subject: kp.bounds(subject, *_box(subject), outputs=range(5)),
        "alpha-crown": lambda subject: kp.bounds(subject, *_box(subject), "alpha-crown", outputs=range(5)),
        "abstract": lambda subject: kp.abstract(subject, -2.5, 2.5, breakpoints="edge"),
    }
    warnings.filterwarnings("ignore", "The error bound")  # the paper's abstractions are coarse, and that is measured
    calls[work](untrained([4, 4, 5]))
    before, start = peak_megabytes(), time.perf_counter()
    calls[work](network)
    return {"seconds": time.perf_counter() - start, "peak MB": peak_megabytes(), "rise MB": peak_megabytes() - before}


def _box(network: kp.Network) -> tuple[np.ndarray, np.ndarray]:
    """A radius of 0.05 around a point whose entries differ, since a LayerNorm divides by their spread."""
    centre = np.random.default_rng(0).uniform(-1, 1, network.inputs)
    return centre - 0.05, centre + 0.05


def peak_megabytes() -> int:
    """Linux's own figure starts afresh in a new process, where ``getrusage`` carries over the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20
