"""``verify`` and ``replay``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..clock import Deadline, OutOfTime
from ..errors import InputError
from ..files import write_bytes
from . import options
from .options import Reader, check_output, model_files, networks_in
from .output import say_notes, show_json, stage

if TYPE_CHECKING:
    from ..api.verification import Verdict
    from ..properties.vnnlib import Property

_VERDICTS = (b"unsat", b"sat", b"unknown", b"timeout")
_network_option = click.option(
    "--network",
    "networks",
    multiple=True,
    metavar="[NAME=]MODEL",
    help="A model, and its network's name in SPEC. Repeat it for several.",
)


class _ClearingResults(click.Command):
    """Replaces an earlier verdict in ``--results`` before anything can fail, even the reading of the options."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lenient = click.Context(self, ctx.parent, resilient_parsing=True, ignore_unknown_options=True)
        given = self.make_parser(lenient).parse_args(list(args))[0]
        asking = ctx.resilient_parsing or set(args) & set(ctx.help_option_names)
        if not asking and isinstance(path := given.get("results"), str) and _holds_verdict(path):
            write_bytes(path, b"error\n")
        return super().parse_args(ctx, args)


def _holds_verdict(path: str) -> bool:
    """Any other file may be an input that was named by mistake."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.readline(16).strip() in _VERDICTS


@click.command(cls=_ClearingResults)
@click.argument("files", nargs=-1, required=True, metavar="[MODEL] SPEC")
@_network_option
@click.option("--timeout", type=float, default=60.0, metavar="S", help="Seconds for the whole command.")
@options.subproblems_option
@click.option("--results", metavar="FILE", help="Also write the verdict and counterexample as VNN-COMP reads them.")
@options.device_option
@options.json_option
@options.reader_options
def verify(
    files: tuple[str, ...],
    networks: tuple[str, ...],
    timeout: float,
    max_subproblems: int | None,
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
    from ..properties.networks import Named
    from ..properties.vnnlib import read_property

    named = networks_in(networks)
    if results is not None:
        check_output(results, spec, *(file for _, path in named for file in model_files(path)))
    models, query = Named((name, reader.load(path)) for name, path in named), None
    try:
        with stage("Verifying"):
            # A short time-out may be gone by now, and a fault in a small file should be reported all the same.
            query = read_property(spec, Deadline(max(deadline.remaining, 1.0)))
            verdict = verification.verify(
                models, query, deadline.remaining, device=device, max_subproblems=max_subproblems
            )
    except OutOfTime:
        verdict = verification.Verdict("timed-out", None, None, deadline.elapsed, models[0][1].assumptions)
    if results is not None:
        lines = [verdict.verdict.replace("timed-out", "timeout"), *_assignment(verdict, query)]
        write_bytes(results, "".join(f"{line}\n" for line in lines).encode())
    _report(verdict, query, as_json)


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
    from ..properties.networks import Named
    from ..properties.vnnlib import read_property

    if not networks:
        raise InputError("give the original model with --network")
    query = read_property(spec)
    models = Named((name, reader.load(path)) for name, path in networks_in(networks))
    verdict = verification.replay(models, query, Path(counterexample))
    _report(verdict, query, as_json)
    return int(verdict.verdict != "sat")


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
