"""VNN-COMP's ``instances.csv``: a model, a property and a time-out on each row."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ...escaping import quoted
from ...files import PathLike, named_models
from .cells import Cells, Tell, number_in, untold
from .text import MEBIBYTE, read_text

LARGEST = 64 * MEBIBYTE

_FILE_LIKE = re.compile(r"\.(onnx|vnnlib|gz|pt|pth|pkl|ckpt)$", re.IGNORECASE)


@dataclass(frozen=True)
class Instance:
    #: As written, and relative to the list's folder. Several models stay one text.
    model: str
    property: str
    timeout: float | None
    #: Why the row cannot be run, if it cannot.
    fault: str = ""
    #: Each model's name in the property, if the row gives it, and its path.
    models: tuple[tuple[str | None, str], ...] = field(default=(), compare=False)


def read_instances(path: PathLike, tell: Tell = untold) -> list[Instance]:
    """A row that is malformed becomes an instance with a fault, so that the others still run."""
    source, folder = Cells(read_text(path, LARGEST), str(path)), Path(path).parent
    instances: list[Instance] = []
    for line, cells, marked in source:
        if marked and not (cells[1:] and os.path.isfile(locate(folder, cells[0]))):
            source.skip(line, "a comment")
            continue
        if not instances and not any(
            _FILE_LIKE.search(cell) or number_in(cell) is not None or os.path.isfile(folder / cell) for cell in cells
        ):
            source.skip(line, "a title or a header")
            continue
        model, spec, limit = [*cells, "", "", ""][:3]
        timeout, cause = number_in(limit), ""
        if not model or not spec or len(cells) > 3:
            cause = f"a row must have a model, a property and perhaps a time-out, and this has {len(cells)} cells"
        elif limit and (timeout is None or timeout <= 0):
            cause = f"the time-out {quoted(limit)} is not a positive number of seconds"
        elif source.may_group_thousands(limit):
            cause = f"the time-out {quoted(limit)} may have a decimal mark or a thousands separator"
        models = tuple(named_models(model) or [(None, model)])
        fault = cause and str(source.fault(line, cause))
        instances.append(Instance(model if models[1:] else models[0][1], spec, timeout, fault, models))
    if all(instance.fault for instance in instances):
        raise InputError(instances[0].fault if instances else f"{path} has no rows of the form model,property,timeout")
    tell(source.account(len(instances)))
    return instances


def locate(folder: Path, written: str) -> Path:
    """The file that a cell names. Benchmarks ship their files gzipped, and Windows writes backslashes."""
    options = [folder / (name + suffix) for name in (written, written.replace("\\", "/")) for suffix in ("", ".gz")]
    return next((path for path in options if os.path.exists(path)), options[0])
