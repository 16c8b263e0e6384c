"""The figures, most with a panel for each benchmark. A hollow marker is a search that stopped early."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from kan_pwa_plugin.plots.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure

from .protocol import EFFECTS, OPTIMIZED, PIECES, VANILLA, WIDE, Fit
from .results import SERIES, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = {
    "IBP": (GREY, ":", "x"),
    "Vanilla": (ORANGE, "--", "s"),
    "Optimized": (PURPLE, "-", "o"),
    "crown": (BLUE, "--", "^"),
    "bab": (RED, "-", "v"),
}
_ALLOCATIONS = {"Vanilla": VANILLA, "Optimized": OPTIMIZED}
_COLUMNS = 5
_HOLLOW = " (hollow: stopped early)"


def figures(results: Results) -> Iterator[tuple[str, "Figure"]]:
    """With the names of their files."""
    effects = f"How far each input moves output 0 as it ranges over ±{EFFECTS / 2:g}, with the others at 0"
    kinds = {
        "width_by_radius": (_by_radius, f"Width against the radius, at k = {PIECES}{_HOLLOW}", "radius", "width"),
        "width_by_pieces": (_by_pieces, f"Width against k, at radius {WIDE / 2:g}{_HOLLOW}", "k", "width"),
        "time_by_pieces": (_times, f"Time against k, at radius {WIDE / 2:g}{_HOLLOW}", "k", "seconds"),
        "feature_effects": (_effects, effects, "input", "effect"),
    }
    names = results.settings.benchmarks
    columns, rows = min(_COLUMNS, len(names)), ceil(len(names) / _COLUMNS)
    for file, (draw, title, across, up) in kinds.items():
        figure = new_figure(max(7, 1.8 + 2.1 * columns), 1.1 + 1.8 * rows, title)
        for place, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, place)
            draw(axes, results, name)
            axes.set_title(name, fontsize=10)
            axes.tick_params(which="both", labelsize=8)
        figure.supxlabel(across, fontsize=10)
        figure.supylabel(up, fontsize=10)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9)
        yield file, figure
    yield "error_bounds", _errors(results)


def _by_radius(axes: "Axes", results: Results, name: str) -> None:
    widths, radii = results.settings.radii, [r / 2 for r in results.settings.radii]
    axes.plot(radii, [results.attained(name, r) for r in widths], color=GREEN, alpha=0.4, lw=6, label="attained")
    for label in _STYLES:
        found = [results.outcome(name, *SERIES[label], r) for r in widths]
        _line(axes, label, radii, [each.width for each in found], [each.early for each in found])
    axes.set(xscale="log", yscale="log")
    axes.minorticks_off()


def _by_pieces(axes: "Axes", results: Results, name: str) -> None:
    pieces = results.settings.pieces
    axes.axhline(results.attained(name, WIDE), color=GREEN, alpha=0.4, lw=6, label="attained")
    for label, fit in _ALLOCATIONS.items():
        found = [results.outcome(name, replace(fit, k=k), "milp", WIDE) for k in pieces]
        _line(axes, label, pieces, [each.width for each in found], [each.early for each in found])
    for label in ("crown", "bab"):
        colour, dashes, _ = _STYLES[label]
        axes.axhline(results.outcome(name, *SERIES[label], WIDE).width, color=colour, ls=dashes, lw=1, label=label)
    axes.set_xticks(pieces)


def _times(axes: "Axes", results: Results, name: str) -> None:
    pieces = results.settings.pieces
    for label, fit in _ALLOCATIONS.items():
        found = [results.outcome(name, replace(fit, k=k), "milp", WIDE) for k in pieces]
        _line(axes, label, pieces, [each.seconds for each in found], [each.early for each in found], "'s MILP")
    axes.plot(pieces, [results.abstraction(name, Fit(k=k))["dp_seconds"] for k in pieces], "k:", label="the DP")
    axes.set(xticks=pieces, ylim=(0, 1.05 * axes.get_ylim()[1]))


def _effects(axes: "Axes", results: Results, name: str) -> None:
    certified, attained = results.effects(name)
    inputs, few = range(len(certified)), len(certified) <= 30
    axes.bar(inputs, certified, 0.8 if few else 1.0, color=BLUE, alpha=0.6, label="certified")
    axes.plot(inputs, attained, "k.", markersize=6 if few else 2, label="attained")
    axes.locator_params("x", integer=True, min_n_ticks=1, nbins=5)


def _errors(results: Results) -> "Figure":
    names = results.settings.benchmarks
    figure = new_figure(9, 3.8, f"Optimized's error on ±{WIDE / 2:g} at k = {PIECES}: two bounds, and what inputs show")
    axes = figure.subplots()
    for column, label, colour, marker in (
        ("objective", "Theorem 1", PURPLE, "s"),
        ("error_bound", "error_bound", BLUE, "o"),
        ("searched_error", "searched", GREEN, "^"),
        ("sampled_error", "sampled", GREY, "x"),
    ):
        axes.plot([results.abstraction(name, OPTIMIZED)[column] for name in names], marker, color=colour, label=label)
    axes.set_xticks(range(len(names)), names, rotation=40, ha="right")
    axes.set(yscale="log", ylabel="error")
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _line(axes: "Axes", label: str, x: Sequence[float], y: list[float], early: list[bool], suffix: str = "") -> None:
    colour, dashes, marker = _STYLES[label]
    axes.plot(x, y, color=colour, ls=dashes, marker=marker, ms=4, lw=1.2, label=label + suffix)
    axes.plot(np.compress(early, x), np.compress(early, y), marker, color=colour, ms=4, markerfacecolor="white")
