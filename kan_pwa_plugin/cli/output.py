"""Results on stdout, and everything else on stderr. Text is never read as markup or escapes."""

import json
import re
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..api.display import above as above
from ..api.display import below as below
from ..escaping import printable
from ..progress import showing_progress, task

_QUIET_SECONDS = 1.0


def show(line: str) -> None:
    click.echo(printable(line))


def say(line: str) -> None:
    click.echo(printable(line), err=True)


def say_notes(notes: Iterable[str]) -> None:
    """Each note once in a command, however many of its results carry it."""
    said = click.get_current_context().meta.setdefault("said", set())
    for note in notes:
        if note not in said:
            said.add(note)
            say(f"Note: {with_flags(note)}")


def with_flags(assumption: str) -> str:
    """An assumption that names an option as the command line spells it."""
    return re.sub(r"(?<=\(override with )\w+", lambda option: f"--{option[0].replace('_', '-')}", assumption)


def show_json(value: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    click.echo(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _name: None)))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = ()) -> None:
    """The columns ``text`` are set to the left. A cell that does not fit is folded, never cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index in text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        click.echo(line.rstrip())


def announce(description: str) -> None:
    """A line for a log, where progress bars cannot be drawn."""
    if not sys.stderr.isatty():
        say(f"{description} ...")


@contextmanager
def stage(description: str, quiet: float = _QUIET_SECONDS) -> Iterator[None]:
    """Progress bars on a terminal. Elsewhere one line, if the stage lasts more than ``quiet`` seconds."""
    timer = threading.Timer(quiet, announce, [description])
    timer.daemon = True
    timer.start()
    try:
        with showing_progress(), task(printable(description)):
            yield
    finally:
        timer.cancel()
