"""Figures without pyplot, so without a display or global state, and the files that they go to."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, MissingDependencyError
from ..escaping import printable
from ..files import PathLike, atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#555555"
#: For text with a user's words in it, where ``$`` is a dollar.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 100


def check_picture(path: PathLike) -> None:
    """Refuse, before the work of making it, a picture that could not be written."""
    _format(path)
    folder = Path(os.path.realpath(path)).parent
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")
    require_matplotlib()


def require_matplotlib() -> "type[Figure]":
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise MissingDependencyError("pictures need matplotlib: pip install 'kan-pwa-plugin[plot]'") from error
    return Figure


def new_figure(width: float, height: float, *title: str) -> "Figure":
    """Sizes are in inches, and ``title`` is a line each."""
    figure = require_matplotlib()(figsize=(width, height), layout="constrained")
    figure.suptitle("\n".join(title), fontsize=11, **LITERAL)
    return figure


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Replace ``path`` by the picture, in the format of its suffix, or leave it as it was."""
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(scratch, format=_format(path), dpi=_DOTS_PER_INCH)


def caption(text: str, most: int = 50) -> str:
    """A user's name for something, as one short line."""
    line = printable(text)
    return line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"


def _format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a picture's name ends in {', '.join(_SUFFIXES)}")
    return suffix[1:]
