"""``run`` and ``certify``."""

from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from . import options
from .options import Reader, check_output, model_files
from .output import below, say, say_notes, show, show_json, stage

if TYPE_CHECKING:
    from ..batch.instances import InstanceResults
    from ..batch.robustness import Robustness

_RESULTS_HELP = "Append results here as they come. The same command resumes from it."
_SHOWN_ERRORS = 5
_workers_option = click.option("--workers", type=int, help="Local processes; 0 for none.  [default: one a GPU or core]")
_scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")


@click.command()
@click.argument("instances")
@click.option("-o", "--output", "results", required=True, metavar="RESULTS.csv", help=_RESULTS_HELP)
@click.option("--timeout", type=float, metavar="S", help="A cap on each row's time-out.  [default: 60 if it has none]")
@_workers_option
@_scheduler_option
@options.device_option
@options.json_option
@options.subproblems_option
def run(instances: str, results: str, as_json: bool, **settings: Any) -> int:
    """Verify every row of an instances.csv.

    A row is model,property,timeout, with paths relative to the list.
    """
    from ..batch.instances import run_instances

    check_output(results, instances)
    with stage(f"Verifying {instances}"):
        found = run_instances(instances, results, **settings)
    if as_json:
        show_json(_facts(found))
    else:
        show(_tally(found, "instances"))
    return _finish(found, "instance", "verdict", results)


@click.command()
@click.argument("model")
@click.argument("data")
@click.option("--radius", callback=options.fraction, required=True, metavar="R", help="How far each input may move.")
@options.choice("--norm", "1 2 inf", "How R is measured.", "inf")
@click.option("--largest", is_flag=True, help="Also find each sample's largest certified radius, up to R.")
@click.option("--labels", metavar="FILE", help="The labels, if DATA has none.  [default: the network's predictions]")
@click.option("--label-column", metavar="NAME", help="DATA's column of labels: first, last or its name.")
@click.option("--columns", metavar="A,B", help="DATA's columns of inputs, by name and in the network's order.")
@click.option("--threshold", type=float, help="Where one output changes class.  [default: 0; 0.5 after a sigmoid]")
@click.option("--clip", metavar="LOW,HIGH", help="The range of valid inputs, such as 0,1.")
@options.choice("--method", "ibp crown alpha-crown bab", "Every method also looks for counterexamples.", "crown")
@click.option("--timeout", type=float, default=10.0, metavar="S", help="Seconds for each sample.")
@click.option("-o", "--output", "results", metavar="RESULTS.csv", help=_RESULTS_HELP)
@_workers_option
@_scheduler_option
@options.device_option
@options.json_option
@options.reader_options
def certify(
    model: str, data: str, clip: str | None, results: str | None, as_json: bool, reader: Reader, **settings: Any
) -> int:
    """Certify a classifier's robustness over a data set.

    DATA is a .npy, .npz or CSV file with a row for each sample.
    """
    import numpy as np

    from ..batch import robustness

    if results is not None:
        check_output(results, data, settings["labels"], *model_files(model))
    ends = None if clip is None else options.numbers("--clip", clip).ravel().tolist()
    if ends is not None and len(ends) != 2:
        raise InputError(f"--clip must be two numbers, such as 0,1, not {len(ends)}")
    network = reader.load(model)
    with stage(f"Certifying {data}"):
        found = robustness.certify(network, data, clip=ends, results=results, **settings)
    if found.columns:
        say(f"{found._columns_line}.")
    facts = _facts(found) | {"certified_accuracy": found.certified_accuracy, "labelled": found.labelled}
    if settings["largest"] and found.rows:
        facts |= {"median_radius": float(np.median(found.radii)), "radii": found.radii.tolist()}
    if as_json:
        show_json(facts)
    else:
        what = "Certified accuracy" if found.labelled else "Certified share of the network's own predictions"
        show(_tally(found, "samples"))
        show(f"{what} at radius {settings['radius']:g}: {below(100 * found.counts['certified'] / found.total, 4)}%")
        if "radii" in facts:
            least, median, most = (below(value, 3) for value in np.quantile(found.radii, [0, 0.5, 1]))
            show(f"Largest certified radius: least {least}, median {median}, greatest {most}")
    return _finish(found, "sample", "status", results)


def _facts(found: "InstanceResults | Robustness") -> dict[str, Any]:
    counts = {"total": found.total, "answered": len(found.rows), "resumed": found.resumed, "counts": found.counts}
    return counts | {"notes": found.notes}


def _tally(found: "InstanceResults | Robustness", plural: str) -> str:
    counts = ", ".join(f"{count} {name}" for name, count in found.counts.items() if count) or "none answered"
    return f"{found.total} {plural}: {counts}" + (f" ({found.resumed} from an earlier run)" if found.resumed else "")


def _finish(found: "InstanceResults | Robustness", key: str, column: str, results: str | None) -> int:
    say_notes(found.notes)
    for row in [row for row in found.rows if row[column] == "error"][:_SHOWN_ERRORS]:
        say(f"Note: {key} {row[key]} failed: {row['notes']}")
    if len(found.rows) == found.total:
        return 0
    say(f"Interrupted after {len(found.rows)} of {found.total}." + " The same command resumes." * bool(results))
    return 130
