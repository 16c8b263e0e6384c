"""Rewrite a results file that an earlier release wrote, in the present form."""

import os
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ..files import PathLike, atomic_path, write_bytes
from .journal import Journal, Record, label, locked, other_job


class EarlierForm(NamedTuple):
    """How a job reads such a file."""

    columns: Mapping[str, type]
    #: Given the file's label and rows, the queries that must be answered again. None for another job's file.
    doubtful: Callable[[str, Mapping[int, Record]], list[int] | None]
    #: Whether a new row proves all that an old one claims.
    confirms: Callable[[Record, Record], bool]


def migrate(
    path: PathLike,
    form: EarlierForm,
    columns: Mapping[str, type],
    digest: str,
    count: int,
    answer: Callable[[list[int]], dict[int, Record]],
) -> dict[int, Record] | None:
    """Any other file is left alone. So is one whose rows Ctrl-C left unchecked, and then the sure rows are returned."""
    if not os.path.isfile(path):
        return None
    with locked(path) as file:
        old = Journal(form.columns, None, file)
        if not old.has_header():
            return None
        old.read(path, count)
        if old.job == label(digest) or (old.job is None and form.columns == columns):
            return None
        doubtful = [] if old.job is None else form.doubtful(old.job, old.records)
        if doubtful is None:
            raise other_job(path)
        fresh = answer(doubtful)
        replaced = {query: row for query, row in fresh.items() if not form.confirms(row, old.records[query])}
        unchecked = set(doubtful) - fresh.keys()
        rows = [replaced.get(query, row) for query, row in old.records.items() if query not in unchecked]
        new = Journal(columns, label(digest), None)
        lines = new.append(rows)
        if unchecked:
            return new.records
        if replaced:
            file.seek(0)
            write_bytes(_backup(Path(path)), file.read())
        with atomic_path(path) as scratch:
            scratch.write_bytes(new.header + lines)
            shutil.copymode(path, scratch)
            if sys.platform == "win32":  # Windows does not replace an open file.
                file.close()
    return None


def _backup(path: Path) -> Path:
    """A name that is not taken."""
    while os.path.lexists(path := path.with_name(f"{path.name}.old")):
        pass
    return path
