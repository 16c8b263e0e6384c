"""``bounds`` and ``compare``."""

import os
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..plots.canvas import check_picture, save_figure
from ..progress import showing_progress
from ..settings import SETTINGS
from . import options
from .options import Box, Reader, check_output, model_files
from .output import above, announce, below, say, say_notes, show, show_json, show_table, stage

if TYPE_CHECKING:
    from ..api.comparison import Comparison
    from ..api.results import Bounds


@click.command()
@click.argument("model")
@options.box_options
@options.choice("--method", "ibp crown alpha-crown milp bab", "From the fastest to the tightest.", "crown")
@options.outputs_option
@click.option("--specs", metavar="ROWS", help="Bound linear functions of the outputs: a comma list, or a file of rows.")
@click.option(
    "--constraints", metavar="ROWS", help="Keep inputs with a·x <= b: the list a1,...,an,b or a file of rows."
)
@click.option("--timeout", type=float, metavar="S", help="Stop with the best bounds so far.  [default: 60 to search]")
@options.subproblems_option
@click.option("--gap", type=float, default=1e-4, help="Stop searching within 1 + GAP times the attained width.")
@options.choice("--engine", "native lirpa", "Compute the bounds here, or in auto_LiRPA.", "native")
@options.solver_option
@click.option("--formulation", default="incremental", metavar="NAME", help="The MILP encoding.")
@options.device_option
@options.abstraction_options
@options.json_option
@options.reader_options
def bounds(
    model: str, box: Box, specs: str | None, constraints: str | None, as_json: bool, reader: Reader, **settings: Any
) -> None:
    """Certify bounds on the outputs over a box.

    MODEL is an ONNX file, a checkpoint or a saved abstraction. Ctrl-C gives the best bounds so far.
    """
    import numpy as np

    from ..api import bounding

    subject = reader.load(model)
    sides = box.sides(subject)
    if specs is not None:
        settings["specs"] = np.atleast_2d(options.numbers("--specs", specs))
        if settings["specs"].shape[1:] != (subject.outputs,):
            raise InputError(f"each row of --specs needs {subject.outputs} numbers, one for each output")
    if constraints is not None:
        settings["constraints"] = options.constraint_rows("--constraints", constraints, subject.inputs)
    # Loading the kernels takes longer than one pass over one box.
    pays = settings["method"] not in ("ibp", "crown") or "numba" in sys.modules
    with SETTINGS.changed(kernels=SETTINGS.kernels and pays), stage(f"Bounding by {settings['method']}"):
        result = bounding.bounds(subject, *sides, **settings)
    show_bounds(result, "output" if specs is None else "spec", settings["outputs"], as_json)


def show_bounds(result: "Bounds", kind: str, outputs: list[int] | None, as_json: bool) -> None:
    say_notes(result.notes)
    if as_json:
        show_json(result.to_dict())
        return
    columns = {
        kind: list(map(str, outputs or range(len(result.lower)))),
        "lower": list(map(below, result.lower)),
        "upper": list(map(above, result.upper)),
        "width": [f"{width:.4g}" for width in result.upper - result.lower],
    }
    if result.attained_lower is not None and result.attained_upper is not None:
        columns["attained lower"] = [f"{value:.7g}" for value in result.attained_lower]
        columns["attained upper"] = [f"{value:.7g}" for value in result.attained_upper]
    show_table(list(columns), zip(*columns.values(), strict=True))
    means = ", ".join(filter(None, (result.engine, result.solver, result.device)))
    show(f"{result.method} ({means}): {result.status} after {result.seconds:.2f} s")


@click.command()
@click.argument("model")
@options.box_options
@options.outputs_option
@click.option("--timeout", type=float, default=3.0, metavar="S", help="Seconds for each row.")
@options.pieces_option
@options.solver_option
@options.device_option
@click.option("--plot", metavar="FILE", help="Draw the intervals too: a .png, .svg or .pdf file.")
@options.json_option
@options.reader_options
def compare(model: str, box: Box, plot: str | None, as_json: bool, reader: Reader, **settings: Any) -> None:
    """Run every method on one box, and print one table.

    Each method bounds the network's own curves. Then ibp, crown and milp bound the paper's abstraction, which has 5
    pieces per spline on average, shared out uniformly or by knapsack, and our best one, which has 32 pieces per
    neuron and keeps its products. MODEL may also be a saved abstraction.
    """
    from ..api import comparison
    from ..plots.intervals import draw_comparison

    if plot is not None:
        check_picture(plot)
        check_output(plot, *model_files(model), *box.files)
    subject = reader.load(model)
    sides = box.sides(subject)
    with showing_progress():
        result = comparison.compare(subject, *sides, announce=announce, **settings)
    say_notes(note for row in result.rows for note in row.notes)
    if as_json:
        show_json(asdict(result) | {"rows": [asdict(row) | {"width": row.width} for row in result.rows]})
    else:
        _show_comparison(result)
    if plot is not None:
        save_figure(draw_comparison(result, os.path.basename(model)), plot)
        say(f"Wrote {plot}")


def _show_comparison(result: "Comparison") -> None:
    from ..api.comparison import mean_width

    table, attained = [], 0.0
    if result.attained_lower is not None and result.attained_upper is not None:
        attained = mean_width(result.attained_lower, result.attained_upper)
        ends = f"{min(result.attained_lower):.5g}", f"{max(result.attained_upper):.5g}"
        table.append(["attained", "", *ends, f"{attained:.4g}", "", "", "", ""])
    for row in result.rows:
        cells = ["-"] * 5
        if row.lower is not None and row.upper is not None and row.width is not None:
            ratio = f"{row.width / attained:#.4g}".rstrip(".") if attained else "-"
            seconds = f"{'' if row.status in ('done', 'optimal') else '*'}{row.seconds:.2f}"
            cells = [below(min(row.lower), 5), above(max(row.upper), 5), f"{row.width:.4g}", ratio, seconds]
        facts = ["", ""] if row.error_bound is None else [str(row.relus), above(row.error_bound, 3)]
        table.append([row.method, row.on, *cells, *facts])
    show_table(("method", "on", "lower", "upper", "width", "ratio", "seconds", "ReLUs", "error"), table, text=(0, 1))
    if len(result.outputs) > 1:
        show(f"Over {len(result.outputs)} outputs: the least lower, the greatest upper and the mean width.")
    if attained:
        show("ratio: width over the width that concrete inputs attain; 1 is exact.")
    if any(cells[-1] for cells in table):
        show("error: the abstraction's error_bound.")
    if any(cells[-3].startswith("*") for cells in table):
        show("*: stopped early. The bounds hold, and a longer --timeout may tighten them.")
    setup = {row.on: row.abstraction_seconds for row in result.rows if row.abstraction_seconds and row.lower}
    if setup:
        show(f"Abstracting took another {', '.join(f'{s:.2f} s ({name})' for name, s in setup.items())}.")
