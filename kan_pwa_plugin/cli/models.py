"""``export``, ``inspect`` and ``abstract``."""

import os
import warnings
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..escaping import counted
from ..files import atomic_path
from ..plots.canvas import check_picture, save_figure
from . import options
from .options import Box, Reader, check_output, model_files
from .output import above, say, say_notes, show, show_json, show_table, stage, with_flags

if TYPE_CHECKING:
    from ..abstraction.abstraction import Abstraction
    from ..network.graph import Network

_LISTED = 6
_output_option = click.option("-o", "--output", required=True, metavar="OUT.onnx", help="The file to write.")


@click.command()
@click.argument("checkpoint")
@_output_option
@options.reader_options
def export(checkpoint: str, output: str, reader: Reader) -> None:
    """Write a checkpoint as ONNX that onnxruntime reproduces."""
    from ..api import models

    check_output(output, *model_files(checkpoint))
    network = reader.load(checkpoint)
    with stage("Exporting"):
        models.export(network, output)
    show(f"Wrote {output}")


@click.command()
@click.argument("model")
@click.option("--plot", metavar="FILE", help="Draw the splines, pieces and errors: a .png, .svg or .pdf file.")
@options.json_option
@options.reader_options
def inspect(model: str, plot: str | None, as_json: bool, reader: Reader, **settings: Any) -> None:
    """Show what was understood, and what was assumed.

    MODEL is an ONNX file, a checkpoint or a saved abstraction. To --plot a network, give a box: the picture is of what
    'abstract' makes with the same options.
    """
    from ..abstraction.abstraction import Abstraction

    defaults = {parameter.name: parameter.default for parameter in abstract.params}
    given = [f"--{name.replace('_', '-')}" for name, value in settings.items() if value not in (None, defaults[name])]
    if plot is not None:
        check_picture(plot)
        check_output(plot, *model_files(model), *(value for value in settings.values() if isinstance(value, str)))
    elif given:
        raise InputError(f"{given[0]} needs --plot")
    subject = reader.load(model, noting=False)
    if given and isinstance(subject, Abstraction):
        raise InputError(f"a saved abstraction has its own domain and pieces; leave out {', '.join(given)}")
    if plot is not None:
        _plot(subject, os.path.basename(model), plot, **settings)
    facts = _abstraction_facts(subject) if isinstance(subject, Abstraction) else _network_facts(subject)
    if as_json:
        show_json(facts)
    elif isinstance(subject, Abstraction):
        _show_abstraction(facts)
        if subject.assumptions:
            _show_assumptions(subject.assumptions)
    else:
        _show_network(facts)


@click.command()
@click.argument("model")
@options.box_options
@_output_option
@options.abstraction_options
@click.option("--output-weights", metavar="W", help="How much each output matters: a comma list or a file.")
@click.option(
    "--tighten", type=click.FloatRange(0), default=0, metavar="SECONDS", help="Time to spend on a smaller error bound."
)
@options.choice("--products", "lower keep", "Products and normalisations become ReLUs, or stay exact.", "lower")
@options.choice("--errors", "node inputs", "Errors in a node of their own, or as extra inputs.", "node")
@click.option(
    "--spec-output", metavar="FILE", help="With --errors inputs: the rewritten --spec.  [default: OUT.vnnlib]"
)
@options.device_option
@options.json_option
@options.reader_options
def abstract(
    model: str,
    box: Box,
    output: str,
    output_weights: str | None,
    errors: str,
    spec_output: str | None,
    as_json: bool,
    reader: Reader,
    **settings: Any,
) -> None:
    """Write a ReLU network with certified errors.

    It covers every behaviour of MODEL on the box. The default is 5 pieces per unit. If MODEL is a saved abstraction,
    it is restricted to the box, which drops the ReLUs that are stable there.
    """
    from ..abstraction.abstraction import Abstraction
    from ..api import models
    from ..api.rewriting import rewrite_property

    written, read = [output], [*model_files(model), *box.files, output_weights]
    check_output(output, *read)
    if box.spec is not None and errors == "inputs":
        written.append(spec_output or os.path.splitext(output)[0] + ".vnnlib")
        check_output(written[1], output, *read)
    elif spec_output is not None:
        raise InputError("--spec-output needs --spec and --errors inputs")
    subject, weights = reader.load(model), _weights(output_weights)
    with stage("Abstracting"), atomic_path(output) as scratch:  # the graph appears only once its property has
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are said as notes
            if type(subject) is Abstraction:
                abstraction = _restricted(subject, box, settings | {"output_weights": weights})
            else:
                abstraction = models.abstract(subject, *box.sides(subject), output_weights=weights, **settings)
        abstraction.save(scratch, errors)
        notes = rewrite_property(abstraction, box.query, written[1]) if len(written) > 1 else ()
    say_notes([*abstraction.notes, *notes])
    facts = _abstraction_facts(abstraction)
    if as_json:
        show_json(facts | {"files": written})
    else:
        _show_abstraction(facts)
        show(f"Wrote {' and '.join(written)}")


# A picture is shaped by the very options of ``abstract``, less those about the files that it writes.
_NOT_SHARED = {"output", "errors", "spec_output", *(option.name for option in inspect.params)}
inspect.params[2:2] = [option for option in abstract.params if option.name not in _NOT_SHARED]


def _restricted(abstraction: "Abstraction", box: Box, settings: dict[str, Any]) -> "Abstraction":
    for name, value in settings.items():
        if name not in ("products", "device") and value is not None and (name != "tighten" or value):
            raise InputError(f"--{name.replace('_', '-')} needs the original network, and this is an abstraction")
    return abstraction.restrict(*box.sides(abstraction), products=settings["products"])


def _weights(text: str | None) -> Any:

    return None if text is None else options.numbers("--output-weights", text).ravel()


def _plot(subject: "Network | Abstraction", name: str, path: str, output_weights: str | None, **settings: Any) -> None:
    from ..abstraction.abstraction import Abstraction
    from ..api import models
    from ..plots.pieces import draw_abstraction

    with stage("Drawing"):
        if isinstance(subject, Abstraction):
            figure = draw_abstraction(subject, name)
        else:
            box = Box(**{field.name: settings.pop(field.name) for field in fields(Box)})
            made = models.abstract(subject, *box.sides(subject), output_weights=_weights(output_weights), **settings)
            figure = draw_abstraction(made, name, subject)
        save_figure(figure, path)
    say(f"Wrote {path}")


def _network_facts(network: "Network") -> dict[str, Any]:
    nodes = []
    for index, node in enumerate(network.nodes):
        parts, curves = [type(node).__name__.lower()], 0
        if layer := network.layers.get(index):
            parts = [f"{term.basis.size} x {term.basis.name}" for term in layer.curves]
            parts += ["linear"] * bool(layer.linear)
            curves = layer.size * sum(network.nodes[s].size for s in {term.source for term in layer.curves})
        nodes.append(
            {"name": network.describe(index), "size": node.size, "reads": node.sources, "terms": parts}
            | {"curves": curves}
        )
    shape = {"inputs": network.inputs, "input_shape": network.input_shape, "outputs": network.outputs}
    return {"kind": "network", **shape, "nodes": nodes, "assumptions": network.assumptions}


def _show_network(facts: dict[str, Any]) -> None:
    shape = f" of shape {list(facts['input_shape'])}" if len(facts["input_shape"]) > 1 else ""
    curves = sum(node["curves"] for node in facts["nodes"])
    inputs, outputs = counted(facts["inputs"], "input"), counted(facts["outputs"], "output")
    show(f"Network: {inputs}{shape}, {outputs}, {curves} curves")
    rows = [
        (str(index), node["name"], str(node["size"]), ", ".join(map(str, node["reads"])), " + ".join(node["terms"]))
        for index, node in enumerate(facts["nodes"])
    ]
    show_table(("node", "name", "size", "reads", "made of"), rows, text=(1, 3, 4))
    _show_assumptions(facts["assumptions"])


def _show_assumptions(assumptions: tuple[str, ...]) -> None:
    show("Assumed in reading the model:" if assumptions else "Nothing was assumed.")
    for sentence in assumptions:
        show(f"  {with_flags(sentence)}")


def _abstraction_facts(abstraction: "Abstraction") -> dict[str, Any]:
    arrays = {name: getattr(abstraction, name).tolist() for name in ("lower", "upper", "error_bound")}
    sizes = {"inputs": abstraction.inputs, "outputs": abstraction.outputs, "relus": abstraction.relus}
    return {"kind": "abstraction", **sizes, **arrays, **asdict(abstraction.summary)} | {
        "assumptions": abstraction.assumptions,
        "notes": abstraction.notes,
    }


def _show_abstraction(facts: dict[str, Any]) -> None:
    ranges = [f"[{low:.10g}, {high:.10g}]" for low, high in zip(facts["lower"], facts["upper"], strict=True)]
    errors = facts["error_bound"]
    show(f"Abstraction: {counted(facts['inputs'], 'input')}, {counted(facts['outputs'], 'output')}")
    show(f"Domain:      {ranges[0] + ' for every input' if len(set(ranges)) == 1 else _some(ranges)}")
    show(f"Pieces:      {facts['pieces']} in {counted(facts['units'], 'unit')}, breakpoints per {facts['breakpoints']}")
    show(f"ReLUs:       {facts['relus']}")
    show(f"Allocation:  {facts['allocation']}, with {facts['sensitivities']} sensitivities")
    largest = f" (largest {above(max(errors), 4)})" if len(errors) > _LISTED else ""
    show(f"Error bound: {_some([above(error, 4) for error in errors])}{largest}")


def _some(items: list[str]) -> str:
    return ", ".join(items[:_LISTED]) + (", ..." if len(items) > _LISTED else "")
