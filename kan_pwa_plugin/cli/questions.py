"""``lipschitz``, ``monotonic``, ``minimize``, ``maximize`` and ``diff``."""

import math
from typing import Any

import click

from . import bounding, options
from .options import Box, Reader
from .output import show, show_json, stage


def _search_options(command: options.Command) -> options.Command:
    for option in reversed(
        [
            click.argument("model"),
            options.box_options,
            click.option("--output", type=int, default=0, help="Which output."),
            click.option("--timeout", type=float, default=60.0, metavar="S", help="Stop with the best result so far."),
            options.subproblems_option,
            options.device_option,
            options.json_option,
            options.reader_options,
        ]
    ):
        command = option(command)
    return command


def _answer(name: str, model: str, box: Box, reader: Reader, as_json: bool, **settings: Any) -> None:
    import kan_pwa_plugin

    subject = reader.load(model, noting=False)
    for key, size in ("constraints", subject.inputs), ("output_constraints", subject.outputs):
        if settings.get(key) is not None:
            settings[key] = options.constraint_rows(f"--{key.replace('_', '-')}", settings[key], size)
    with stage(f"Running {name}"):
        result = getattr(kan_pwa_plugin, name)(subject, *box.sides(subject), **settings)
    if as_json:
        show_json({key: _plain(value) for key, value in vars(result).items()})
    else:
        for line in repr(result).splitlines():
            show(line)


def _plain(value: Any) -> Any:
    """JSON has no infinity."""
    return (
        None
        if isinstance(value, float) and not math.isfinite(value)
        else value.tolist()
        if hasattr(value, "tolist")
        else value
    )


@click.command()
@_search_options
@options.choice("--norm", "1 2 inf", "How the distance between inputs is measured.", "inf")
@click.option("--gap", type=float, default=1e-3, help="Stop within 1 + GAP times the attained value.")
def lipschitz(**settings: Any) -> None:
    """Certify a Lipschitz constant of one output over a box."""
    _answer("lipschitz", **settings)


@click.command()
@_search_options
@click.option("--increasing", metavar="0,1", callback=options.indices, help="Inputs in which it must not fall.")
@click.option("--decreasing", metavar="0,1", callback=options.indices, help="Inputs in which it must not rise.")
@click.option("--atol", type=float, default=0.0, help="The largest slope of the wrong sign to allow.")
def monotonic(**settings: Any) -> None:
    """Decide whether one output is monotonic over a box."""
    _answer("monotonic", **settings)


def _optimiser(name: str, word: str) -> click.Command:
    @click.command(name, help=f"Find and certify the {word} value of one output over a box.")
    @_search_options
    @click.option("--atol", type=float, default=1e-6, help="Stop within this of the best value.")
    @click.option("--rtol", type=float, default=1e-6, help="Or within this share of it.")
    @click.option("--constraints", metavar="ROWS", help="Keep inputs with a·x <= b: a1,...,an,b or a file of rows.")
    @click.option("--output-constraints", metavar="ROWS", help="The same for the outputs.")
    def command(**settings: Any) -> None:
        _answer(name, **settings)

    return command


minimize, maximize = _optimiser("minimize", "least"), _optimiser("maximize", "greatest")


@click.command()
@click.argument("model")
@click.argument("other")
@options.box_options
@options.choice("--method", "ibp crown alpha-crown milp bab", "From the fastest to the tightest.", "bab")
@options.outputs_option
@click.option("--timeout", type=float, default=60.0, metavar="S", help="Stop with the best bounds so far.")
@options.subproblems_option
@click.option("--gap", type=float, default=0.01, help="Stop searching within 1 + GAP times the attained width.")
@options.device_option
@options.json_option
@options.reader_options
def diff(model: str, other: str, box: Box, as_json: bool, reader: Reader, **settings: Any) -> None:
    """Certify bounds on MODEL less OTHER over a box."""
    from ..api.bounding import bounds
    from ..api.calculus import difference

    network = difference(reader.load(model, noting=False), reader.load(other, noting=False))
    with stage("Bounding the difference"):
        result = bounds(network, *box.sides(network), **settings)
    bounding.show_bounds(result, "output", settings["outputs"], as_json)
