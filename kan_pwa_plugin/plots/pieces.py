"""An abstraction in one picture: for each layer, where its pieces went, and some splines with their error bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..abstraction.abstraction import Abstraction
from ..escaping import counted
from ..network.graph import Network
from .canvas import BLUE, GREY, LITERAL, ORANGE, RED, caption, new_figure
from .splines import Splines, splines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

_MOST_LAYERS, _MOST_SPLINES = 8, 4
_MOST_NUMBERED = 12  # cells along a side of the map
_BAND: dict[str, Any] = {"color": ORANGE, "alpha": 0.3, "linewidth": 0}


def draw_abstraction(abstraction: Abstraction, name: str, network: Network | None = None) -> "Figure":
    """``name`` is the model's. With the ``network`` that was abstracted, its splines are drawn under the pieces."""
    summary, layers = abstraction.summary, splines_of(abstraction, network)
    title = [
        f"{caption(name)}: {summary.pieces} pieces in {summary.units} units, {summary.allocation} allocation, "
        f"breakpoints per {summary.breakpoints}, error bound ≈ {abstraction.error_bound.max():.3g}"
    ]
    if not layers:
        return new_figure(13, 1, *title, "It is affine on this box, so there are no breakpoints to draw")
    if len(layers) > _MOST_LAYERS:
        title.append(f"The {_MOST_LAYERS} of {len(layers)} layers that have the most pieces")
        most = sorted(range(len(layers)), key=lambda index: -int(layers[index].pieces.sum()))[:_MOST_LAYERS]
        layers = [layers[index] for index in sorted(most)]
    chosen = [_notable(layer) for layer in layers]
    if any(len(picks) < layer.present.sum() for picks, layer in zip(chosen, layers, strict=True)):
        title.append(f"Of each layer, the splines {'that bend most' if network is None else 'with the largest errors'}")
    columns = max(2, *map(len, chosen))
    figure = new_figure(max(11, 4.4 + 2.5 * columns), 1.1 + 2.8 * len(layers), *title)
    grid = figure.add_gridspec(len(layers), 1 + columns, width_ratios=[1.6] + [1] * columns)
    top = max(2, *(int(layer.pieces.max()) for layer in layers))
    legend: dict[str, Any] = {}
    for row, (layer, picks) in enumerate(zip(layers, chosen, strict=True)):
        _allocation(figure, figure.add_subplot(grid[row, 0]), layer, top)
        for column, (neuron, out) in enumerate(picks, 1):
            axes = _spline(figure, grid[row, column], layer, neuron, out)
            handles, labels = axes.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _notable(layer: Splines) -> list[tuple[int, int]]:
    """A few (neuron, out): each neuron's foremost spline comes before any neuron's second."""
    size = layer.error.width
    if layer.original is None:
        span = layer.knots - layer.knots[:, :1]
        along = (span / span[:, -1:]).nan_to_num().unsqueeze(1)
        size = (layer.values - along * layer.values[..., -1:]).abs().amax(-1)
    sizes, outs = size.where(layer.present, -1).sort(dim=1, descending=True, stable=True)
    neurons = sizes[:, 0].argsort(descending=True, stable=True)[:_MOST_SPLINES].tolist()
    ranks = range(min(_MOST_SPLINES, outs.shape[1]))
    picks = [(neuron, int(outs[neuron, rank])) for rank in ranks for neuron in neurons if sizes[neuron, rank] >= 0]
    return sorted(picks[:_MOST_SPLINES])


def _allocation(figure: "Figure", axes: "Axes", layer: Splines, top: int) -> None:
    """All layers share the scale from 1 to ``top`` pieces."""
    from matplotlib.ticker import MaxNLocator

    pieces = layer.pieces.numpy()
    if layer.shared:
        axes.bar(range(len(pieces)), pieces, 0.8 if len(pieces) <= 64 else 1.0, color=BLUE)
        axes.set(ylabel="pieces", ylim=(0, 1.05 * top))
    else:
        shown = np.ma.masked_array(pieces, ~layer.present.numpy()).T
        image = axes.imshow(shown, "viridis", aspect="auto", interpolation="nearest", vmin=1, vmax=top)
        figure.colorbar(image, ax=axes, label="pieces", ticks=MaxNLocator(5, integer=True), pad=0.02)
        if max(pieces.shape) <= _MOST_NUMBERED:
            for neuron, out in layer.present.nonzero().tolist():
                colour = "black" if pieces[neuron, out] > (1 + top) / 2 else "white"
                axes.text(neuron, out, str(pieces[neuron, out]), ha="center", va="center", color=colour, fontsize=8)
        axes.set_ylabel("to neuron")
    axes.set_xlabel("from neuron")
    axes.set_xlim(-0.5, len(pieces) - 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set_title(f"From {caption(layer.name, 40)}\n{pieces.sum()} pieces", fontsize=9, **LITERAL)


def _spline(figure: "Figure", cell: "SubplotSpec", layer: Splines, neuron: int, out: int) -> "Axes":
    corners = layer.bends[neuron, out].clone()
    corners[[0, -1]] = True
    z, y = layer.knots[neuron, corners].numpy(), layer.values[neuron, out, corners].numpy()
    below, above = (float(side[neuron, out]) for side in layer.error)
    if layer.original is None:
        labels = "pieces, shifted to start at 0", "certified error of the whole neuron that they feed"
        panels = [figure.add_subplot(cell)]
    else:
        labels = "pieces", "certified error band"
        parts = cell.subgridspec(2, 1, height_ratios=[3, 1])
        panels = [figure.add_subplot(parts[0]), figure.add_subplot(parts[1])]
        points, curves = (tensor.numpy() for tensor in layer.curves(neuron))
        panels[0].plot(points, curves[out], color=GREY, linewidth=1.6, label="spline (below: spline − pieces)")
        panels[0].tick_params(labelbottom=False)
        # A good fit hides its band behind the lines, so the difference gets a scale of its own.
        panels[1].fill_between(z, below, above, **_BAND)
        panels[1].plot(points, curves[out] - np.interp(points, z, y), color=GREY, linewidth=1)
    axes = panels[0]
    axes.plot(z, y, "o-", color=RED, linewidth=1.1, markersize=3.5, label=labels[0])
    axes.fill_between(z, y + below, y + above, label=labels[1], **_BAND)
    count = counted(len(z) - 1, "piece")
    axes.set_title(f"{neuron} → {out}: {count}, ±{(above - below) / 2:.2g}", fontsize=9)
    for panel, ticks in zip(panels, (4, 2), strict=False):
        panel.tick_params(labelsize=8)
        panel.locator_params("x", nbins=4)
        panel.locator_params("y", nbins=ticks)
        panel.yaxis.set_major_formatter("{x:.4g}")
    return axes
