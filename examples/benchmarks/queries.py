"""The networks and boxes to measure on."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from rbf_kan import RbfKan

import kan_pwa_plugin as kp

_OUTPUTS = 5


@dataclass(frozen=True)
class Query:
    name: str
    network: kp.Network
    centre: np.ndarray
    radius: float
    #: [2, output] values known to be attained.
    attained: np.ndarray
    #: Whether it is one of the paper's, and the width that its authors logged.
    headline: bool = True
    paper_width: float | None = None

    def bounds(self, subject: object = None, **options: object) -> kp.Bounds:
        outputs = list(range(self.attained.shape[1]))
        box = self.centre - self.radius, self.centre + self.radius
        return kp.bounds(subject or self.network, *box, outputs=outputs, **options)

    def overshoot(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """Mean certified width over mean attained width. Bounds that exclude an attained value stop the benchmark."""
        slack = 2e-6 * (1 + abs(self.attained).max(0))  # the RBF width is float32 in one format and not in the other
        if (lower > self.attained[0] + slack).any() or (upper < self.attained[1] - slack).any():
            raise SystemExit(f"UNSOUND on {self.name} ±{self.radius}")
        return float((upper - lower).mean() / np.diff(self.attained, axis=0).mean())


def untrained(widths: list[int], count: int = 8, default: bool = False) -> kp.Network:
    """A seeded network of a given shape; a ``default`` one has FastKAN's SiLU branch and LayerNorm."""
    torch.manual_seed(0)
    state = RbfKan(widths, count, base=default).state_dict()
    for layer, size in enumerate(widths[:-1] if default else []):
        state[f"layers.{layer}.layernorm.weight"], state[f"layers.{layer}.layernorm.bias"] = (
            torch.ones(size),
            torch.zeros(size),
        )
    return kp.load(state)


def named(folder: Path | None, name: str, widths: list[int], count: int = 8, default: bool = False) -> kp.Network:
    """The folder's network of that name, or else an untrained one of its shape."""
    return kp.load(folder / f"{name}.onnx") if folder else untrained(widths, count, default)


def queries(folder: Path | None) -> Iterator[Query]:
    """The lines of the folder's ``attained.jsonl``, or else boxes on the demo and on an untrained network."""
    if folder is None:
        networks = {"demo": kp.load(Path(__file__).parents[1] / "demo.onnx"), "wide": untrained([40, 8, 2])}
        for name, network in networks.items():
            for radius in 0.05, 1.0:
                found = kp.bounds(
                    network, -radius, radius, "bab", outputs=range(min(_OUTPUTS, network.outputs)), timeout=1
                )
                yield Query(
                    name,
                    network,
                    np.zeros(network.inputs),
                    radius,
                    np.array([found.attained_lower, found.attained_upper]),
                )
        return
    for line in map(json.loads, (folder / "attained.jsonl").read_text().splitlines()):
        network = kp.load(folder / f"{line['model']}.onnx")
        centre, attained = np.zeros(network.inputs) + line["center"], np.array([line["lower"], line["upper"]])
        yield Query(
            line["model"], network, centre, line["radius"], attained, "paper_width" in line, line.get("paper_width")
        )
