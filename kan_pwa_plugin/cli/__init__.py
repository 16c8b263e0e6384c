"""The ``kan-pwa`` command. Commands import the library when they run, so that help does not wait for torch."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from .. import __version__
from ..errors import KanPwaError
from . import batches, bounding, capabilities, models, properties, questions
from .output import say


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, message="%(version)s")
@click.version_option("kan-pwa-plugin", "--name", message="%(version)s", help="Show the tool's name and exit.")
def commands() -> None:
    """Certified output bounds, ReLU abstractions and VNN-LIB verdicts for Kolmogorov-Arnold Networks."""


for _command in (
    models.export,
    models.inspect,
    models.abstract,
    bounding.bounds,
    bounding.compare,
    questions.diff,
    questions.minimize,
    questions.maximize,
    questions.lipschitz,
    questions.monotonic,
    properties.verify,
    properties.replay,
    batches.run,
    batches.certify,
    capabilities.supports,
):
    commands.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 0 after a result, 2 after bad input, and 130 if Ctrl-C left no complete result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The imports make a million objects and no garbage, which the collector would go through again and again.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # and several times more as Python exits
    try:
        sys.exit(commands.main(arguments, "kan-pwa", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        say(f"Error: {error.format_message()}")
    except KanPwaError as error:
        say(f"Error: {error}")
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted.")
        sys.exit(130)
    sys.exit(2)
