"""Draw the three pictures of docs/how-it-works.md into docs/images, or into the folder that is given.

The abstraction is a real one. The other two pictures illustrate a rule on sampled curves, and certify nothing.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rbf_kan import RbfKan

import kan_pwa_plugin as kp
from kan_pwa_plugin.plots.canvas import save_figure

Z = np.linspace(-2, 2, 801)
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#007a5a"


def curve(*weights: float) -> kp.Network:
    """One edge of a FastKAN: a weighted sum of eight Gaussians."""
    model = RbfKan([1, 1])
    model.layers[0].spline_linear.weight.data = torch.tensor([weights])
    return kp.load(model.state_dict())


def sampled(network: kp.Network | kp.Abstraction) -> np.ndarray:
    return network(Z[:, None])[:, 0]


def band(z: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The two lines with the slope of the chord that enclose a curve most closely."""
    line = z * (values[-1] - values[0]) / (z[-1] - z[0])
    return np.array([line + (values - line).min(), line + (values - line).max()])


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    axes = list(figure.subplots(1, count, sharey=True))
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set(xlabel="neuron's value z", xticks=[-2, 0, 2])
    return figure, axes


def abstraction() -> Figure:
    network = curve(0.2, 0.9, -0.3, -0.9, 0.3, 0.9, 0.2, 0.1)
    figure, axes = panels(3)
    for panel, pieces in zip(axes, (3, 5, 10), strict=True):
        made = kp.abstract(network, -2, 2, pieces=pieces)
        values, error = sampled(made), made.error_bound[0]
        panel.plot(Z, sampled(network), "k", label="the learned curve")
        panel.plot(Z, values, color=ORANGE, label="straight pieces")
        panel.fill_between(Z, values - error, values + error, color=ORANGE, alpha=0.2, lw=0, label="certified error")
        panel.set_title(f"{pieces} pieces: error ±{error:.2f}")
    return figure


def merging() -> Figure:
    first = sampled(curve(-0.5, 0.6, 0.5, -0.8, -0.4, 0.9, 0.5, 0.2))
    second = sampled(curve(0.2, -0.7, -0.7, 0.9, 0.5, -0.9, -0.2, 0.2))
    cases = [
        ("First curve", first, band(Z, first)),
        ("Second curve", second, band(Z, second)),
        ("Sum: relax, then add", first + second, band(Z, first) + band(Z, second)),
        ("Sum: add, then relax", first + second, band(Z, first + second)),
    ]
    figure, axes = panels(4)
    for panel, (title, values, (low, high)) in zip(axes, cases, strict=True):
        panel.plot(Z, values, "k", label="curve")
        panel.fill_between(Z, low, high, color=BLUE, alpha=0.2, lw=0, label="between its two linear bounds")
        panel.set_title(f"{title}\nband {high[0] - low[0]:.2f} high")
    return figure


def branching() -> Figure:
    values = sampled(curve(0.9, 0.5, -0.1, 0.5, 0.1, -0.7, -0.3, 0.1))
    figure, axes = panels(3)
    cuts, least = [0, len(Z) - 1], values.min()
    for panel, splits in zip(axes, (0, 1, 3), strict=True):
        while True:
            parts = [slice(start, end + 1) for start, end in pairwise(cuts)]
            bands = [band(Z[part], values[part]) for part in parts]
            floors = [low.min() for low, _ in bands]
            if len(parts) > splits:
                break
            worst = int(np.argmin(floors))
            cuts.insert(worst + 1, (cuts[worst] + cuts[worst + 1]) // 2)
        panel.plot(Z, values, "k", label="curve")
        for part, (low, high) in zip(parts, bands, strict=True):
            colour, label = ("grey", "discarded part") if low.min() > least else (BLUE, "open part")
            panel.fill_between(Z[part], low, high, color=colour, alpha=0.25, lw=0, label=label)
        for cut in cuts[1:-1]:
            panel.axvline(Z[cut], color="grey", lw=0.6)
        panel.plot(Z[values.argmin()], least, "o", color=GREEN, label="least value found")
        panel.axhline(min(floors), color=ORANGE, ls="--", label="lower bound")
        panel.set_title(f"{splits or 'No'} split{'s' * (splits > 1)}: gap {least - min(floors):.2f}")
    return figure


def main(folder: Path) -> None:
    for draw in abstraction, merging, branching:
        figure = draw()
        entries = {
            artist.get_label(): artist for panel in figure.axes for artist in panel.get_legend_handles_labels()[0]
        }
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
        save_figure(figure, folder / f"{draw.__name__}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images")
