"""Each method's interval against the range that the network attains."""

import math
from typing import TYPE_CHECKING

from ..api.comparison import Comparison, Row, mean_width
from .canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, caption, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_OUTPUTS = 3
_COLOURS = {"best": RED, "curves": BLUE, "saved": BLUE, "uniform": ORANGE, "knapsack": PURPLE}
_BAR = 0.55


def draw_comparison(result: Comparison, name: str) -> "Figure":
    """A panel for each of the first outputs, and one for the mean width over all. ``name`` is the model's."""
    count = len(result.outputs)
    shown = min(count, _MOST_OUTPUTS)
    title = [f"{caption(name)}: certified intervals"]
    if result.attained_lower is not None:
        title[0] += ", and in green the range that inputs attain"
    if shown < count:
        title.append(f"The first {shown} of {count} outputs; the mean width is over all")
    figure = new_figure(8 + 2 * shown, 1.9 + 0.33 * len(result.rows), *title)
    *panels, widths = figure.subplots(1, shown + 1, sharey=True, width_ratios=[max(1, 2 / shown)] * shown + [1])
    for position, axes in enumerate(panels):
        _intervals(axes, result, position)
    _widths(widths, result)
    panels[0].set_yticks(range(len(result.rows)), [_label(row) for row in result.rows])
    panels[0].set_ylim(max(1, len(result.rows)) - 0.4, -0.6)
    if any(map(_early, result.rows)):
        figure.supxlabel("* stopped early: the bounds hold, and more time may tighten them", fontsize=9)
    return figure


def _intervals(axes: "Axes", result: Comparison, position: int) -> None:
    ends = {
        place: (row.lower[position], row.upper[position])
        for place, row in enumerate(result.rows)
        if row.lower is not None and row.upper is not None
    }
    seen = [end for pair in ends.values() for end in pair]
    if result.attained_lower is not None and result.attained_upper is not None:
        attained = result.attained_lower[position], result.attained_upper[position]
        seen += attained
        axes.axvspan(*attained, color=GREEN, alpha=0.15, linewidth=0)
        for end in attained:
            axes.axvline(end, color=GREEN, linewidth=1.2, zorder=3)
    finite = [end for end in seen if _drawable(end)] or [0.0]
    margin = max(0.05 * (max(finite) - min(finite)), 1e-9 * max(map(abs, finite))) or 1.0
    left, right = min(finite) - margin, max(finite) + margin
    for place, pair in ends.items():
        colour = _COLOURS[result.rows[place].on]
        low, high = (end if _drawable(end) else edge for end, edge in zip(pair, (left, right), strict=True))
        axes.barh(place, high - low, _BAR, low, color=colour, edgecolor=colour)  # the edge keeps a thin one visible
        for end, edge, arrow in zip(pair, (left, right), "<>", strict=True):
            if not _drawable(end):
                axes.plot(edge, place, arrow, color=GREY, clip_on=False)
    axes.set_xlim(left, right)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(f"output {result.outputs[position]}")


def _widths(axes: "Axes", result: Comparison) -> None:
    """Ratios to the attained width, where there is one: tight methods look alike beside a loose one."""
    attained = 0.0
    if result.attained_lower is not None and result.attained_upper is not None:
        attained = mean_width(result.attained_lower, result.attained_upper)
    sizes = [None if row.width is None else row.width / (attained or 1) for row in result.rows]
    start = 1.0 if attained else 0.0
    largest = max([start, *(size for size in sizes if size is not None and _drawable(size))])
    for place, (row, size) in enumerate(zip(result.rows, sizes, strict=True)):
        end = max(start, size) if size is not None and _drawable(size) else start
        axes.barh(place, end - start, _BAR, start, color=_COLOURS[row.on])
        text = "skipped" if size is None else f"{size:.4g}  ({row.seconds:.2f} s)"
        axes.annotate(text, (end, place), (4, 0), textcoords="offset points", va="center", fontsize=9)
    if attained and largest > 10:
        axes.set_xscale("log")
        axes.set_xlim(1, min(largest, 1e100) ** 2)
    else:
        axes.set_xlim(start, start + max(2 * (largest - start), 0.01 * start) if largest else 1)
        axes.locator_params(axis="x", nbins=5)
    mean = "mean " if len(result.outputs) > 1 else ""
    axes.set_xlabel(f"{mean}width ÷ attained (1 is exact)" if attained else f"{mean}width")


def _drawable(value: float) -> bool:
    """Axes overflow well before floats do."""
    return math.isfinite(value) and abs(value) < 1e100


def _early(row: Row) -> bool:
    return row.status not in ("done", "optimal", "skipped")


def _label(row: Row) -> str:
    return f"{row.method} on {row.on}{' *' if _early(row) else ''}"
