"""``verify`` and ``replay``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..clock import Deadline, OutOfTime
from ..errors import InputError
from ..files import NAMED_MODEL, write_bytes
from . import options
from .options import Reader, check_output, model_files
from .output import say_notes, show_json, stage

if TYPE_CHECKING:
    from ..api.verification import Verdict
    from ..properties.vnnlib import Property

_network_option = click.option(
    "--network",
    "networks",
    multiple=True,
    metavar="[NAME=]MODEL",
    help="The network, and its name in SPEC.",
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[MODEL] SPEC")
@_network_option
@click.option("--timeout", type=float, default=60.0, metavar="S", help="Seconds for the whole command.")
@click.option("--results", metavar="FILE", help="Also write the verdict and counterexample as VNN-COMP reads them.")
@options.device_option
@options.json_option
@options.reader_options
def verify(
    files: tuple[str, ...],
    networks: tuple[str, ...],
    timeout: float,
    results: str | None,
    device: str,
    as_json: bool,
    reader: Reader,
) -> None:
    """Decide a VNN-LIB property.

    The first line is unsat (the property holds), sat (a counterexample follows), unknown or timed-out.
    """
    if len(files) != 2 - bool(networks):
        raise InputError("give a model and a property: verify MODEL SPEC, or verify SPEC --network MODEL")
    deadline, spec, networks = Deadline(timeout), files[-1], networks or files[:1]
    from ..api import verification
    from ..properties.vnnlib import read_property

    named = [_named((entry,)) for entry in networks] if len(networks) == 2 else [_named(networks)]
    if results is not None:
        check_output(results, spec, *(file for _, path in named for file in model_files(path)))
    models, query = [reader.load(path) for _, path in named], None
    try:
        with stage("Verifying"):
            # A short time-out may be gone by now, and a fault in a small file should be reported all the same.
            query = read_property(spec, Deadline(max(deadline.remaining, 1.0)))
            given: Any = models[0]
            if len(named) == 1 and not query.networks:
                _check_name(named[0][0], query)
            elif len(named) == 2:
                if not query.networks:
                    raise InputError(f"{query.name} declares one network, and --network was given 2 times")
                given = {
                    name or own: model for (name, _), (own, _), model in zip(named, query.networks, models, strict=True)
                }
                if given.keys() != dict(query.networks).keys():
                    raise InputError(f"{query.name} declares the networks {' and '.join(dict(query.networks))}")
            verdict = verification.verify(given, query, deadline.remaining, device=device)
    except OutOfTime:
        verdict = verification.Verdict("timed-out", None, None, deadline.elapsed, models[0].assumptions)
    _report(verdict, query, as_json)
    if results is not None:
        lines = [verdict.verdict.replace("timed-out", "timeout"), *_assignment(verdict, query)]
        write_bytes(results, "".join(f"{line}\n" for line in lines).encode())


@click.command()
@click.argument("spec")
@_network_option
@click.option("--counterexample", required=True, metavar="FILE", help="Inputs written as ((X_0 0.5) (X_1 -0.25) ...).")
@options.json_option
@options.reader_options
def replay(spec: str, networks: tuple[str, ...], counterexample: str, as_json: bool, reader: Reader) -> int:
    """Check another tool's counterexample on the original model.

    It prints sat, or prints unknown and exits with 1.
    """
    from ..api import verification
    from ..properties.vnnlib import read_property

    name, path = _named(networks)
    query = read_property(spec)
    _check_name(name, query)
    verdict = verification.replay(reader.load(path), query, Path(counterexample))
    _report(verdict, query, as_json)
    return int(verdict.verdict != "sat")


def _named(networks: tuple[str, ...]) -> tuple[str | None, str]:
    if len(networks) != 1:
        raise InputError(f"give one network; --network was given {len(networks)} times")
    if listed := NAMED_MODEL.fullmatch(networks[0]):
        return listed["name"], listed["path"]
    name, equals, path = networks[0].partition("=")
    return (name, path) if equals and name.isidentifier() and not os.path.exists(networks[0]) else (None, networks[0])


def _check_name(name: str | None, query: "Property") -> None:
    if name is not None and query.network not in (None, name):
        raise InputError(f"{query.name} declares the network {query.network!r}, not {name!r}")


def _assignment(verdict: "Verdict", query: "Property | None") -> list[str]:
    from ..properties.vnnlib.assignment import assignment_lines

    if query is None or verdict.counterexample is None or verdict.outputs is None:
        return []
    return assignment_lines(query, verdict.counterexample.tolist(), verdict.outputs.tolist())


def _report(verdict: "Verdict", query: "Property | None", as_json: bool) -> None:
    if as_json:
        show_json(
            {name: value.tolist() if hasattr(value, "tolist") else value for name, value in vars(verdict).items()}
        )
    else:
        click.echo("\n".join([verdict.verdict, *_assignment(verdict, query)]))
    say_notes(verdict.notes)
