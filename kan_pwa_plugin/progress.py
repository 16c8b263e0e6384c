"""Progress of long work: silent in the library, drawn on stderr inside :func:`showing_progress`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Draw the tasks started in this block, if stderr is a terminal."""
    console = Console(stderr=True)
    # Jupyter sets FORCE_COLOR, with which rich takes even a pipe for a terminal. And old releases of rich print an
    # empty line even for a disabled display.
    if not (console.is_terminal and console.file.isatty()):
        yield
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def task(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that advances this task by an amount, out of ``total``, and takes an optional remark to show."""
    display = _display.get()
    if display is None:
        yield lambda *_: None
        return
    handle = display.add_task(description, total=total)
    try:
        yield lambda amount, remark="": display.update(handle, advance=amount, description=f"{description} {remark}")
    finally:
        display.remove_task(handle)
