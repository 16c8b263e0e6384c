"""Atomic file output."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        scratch.touch()
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    except InputError as error:  # the block may itself write atomically, and then knows only the scratch name
        if str(scratch) not in str(error):
            raise
        raise InputError(str(error).replace(str(scratch), str(path))) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace ``path`` by ``data``, or leave it as it was."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


_NAMED = r"""\(\s*['"]([\w-]+)['"]\s*,\s*['"]([^'"]+)['"]\s*\)"""


def named_models(text: str) -> list[tuple[str | None, str]]:
    """The names and paths in ``[('f', 'f.onnx'), ('g', 'g.onnx')]``, as VNN-COMP lists them. None in any other text."""
    return re.findall(_NAMED, text) if re.fullmatch(rf"\[\s*({_NAMED}\s*(,\s*)?)+\]", text) else []
