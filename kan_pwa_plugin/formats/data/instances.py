"""VNN-COMP's ``instances.csv``: a model, a property and a time-out on each row."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...escaping import quoted
from ...files import NAMED_MODEL, PathLike
from .tables import Cells, number_in
from .text import MEBIBYTE, read_text

LARGEST = 64 * MEBIBYTE

_FILE_LIKE = re.compile(r"\.(onnx|vnnlib|gz|pt|pth|pkl|ckpt)$", re.IGNORECASE)


class Instance(NamedTuple):
    #: As written, and relative to the list's folder.
    model: str
    property: str
    timeout: float | None
    #: Why the row cannot be run, if it cannot.
    fault: str = ""


def read_instances(path: PathLike) -> list[Instance]:
    """A row that is malformed becomes an instance with a fault, so that the others still run."""
    source, folder = Cells(read_text(path, LARGEST), str(path)), Path(path).parent
    instances: list[Instance] = []
    for line, cells in source:
        if not instances and not any(
            _FILE_LIKE.search(cell) or number_in(cell) is not None or os.path.isfile(folder / cell) for cell in cells
        ):
            continue  # a title or a header
        model, spec, limit = [*cells, "", "", ""][:3]
        timeout, cause = number_in(limit), ""
        if not model or not spec or len(cells) > 3:
            cause = f"a row must have a model, a property and perhaps a time-out, and this has {len(cells)} cells"
        elif limit and (timeout is None or timeout <= 0):
            cause = f"the time-out {quoted(limit)} is not a positive number of seconds"
        elif source.may_group_thousands(limit):
            cause = f"the time-out {quoted(limit)} may have a decimal mark or a thousands separator"
        named = NAMED_MODEL.fullmatch(model)
        instances.append(
            Instance(named["path"] if named else model, spec, timeout, cause and str(source.fault(line, cause)))
        )
    if all(instance.fault for instance in instances):
        raise InputError(instances[0].fault if instances else f"{path} has no rows of the form model,property,timeout")
    return instances


def locate(folder: Path, written: str) -> Path:
    """The file that a cell names. Benchmarks ship their files gzipped, and Windows writes backslashes."""
    options = [folder / (name + suffix) for name in (written, written.replace("\\", "/")) for suffix in ("", ".gz")]
    return next((path for path in options if os.path.exists(path)), options[0])
