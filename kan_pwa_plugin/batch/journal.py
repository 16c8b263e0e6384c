"""A CSV file of results that grows a line at a time, and from which a run resumes."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

from ..errors import InputError
from ..escaping import inert
from ..files import PathLike

Record = dict[str, Any]


class Journal:
    """The first column numbers the queries. The last is the job's digest, and so also marks a line as complete."""

    def __init__(self, columns: Mapping[str, type], job: str, file: BinaryIO | None) -> None:
        self._columns, self._job, self._file = columns, job, file
        self._key = next(iter(columns))
        self.records: dict[int, Record] = {}

    def append(self, records: Sequence[Record]) -> None:
        lines = []
        for record in records:
            if record[self._key] not in self.records:
                cells = [_cell(record.get(name), kind) for name, kind in self._columns.items()]
                self._keep(cells)
                lines.append(_line([*cells, self._job]))
        self._write(b"".join(lines))

    def resume(self, path: PathLike, count: int) -> None:
        """Read what is there, and drop a last line that a kill cut short. Another job's file is left untouched."""
        assert self._file is not None
        header, refusal = _line([*self._columns, "job"]), "give another file, or delete that one to start again"
        self._file.seek(0)
        first = self._file.readline(len(header))
        if not header.startswith(first):
            raise InputError(f"{path} exists and is not a results file of this kind; {refusal}")
        size = len(header) if first == header else 0
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                *cells, job = _cells(line.decode())
                before, key = len(self.records), self._keep(cells)
                if job == self._job and (len(self.records) == before or not 0 <= key < count):
                    raise ValueError
            except (ValueError, TypeError):
                raise InputError(f"{path}, line {number}: this result is damaged or was edited; {refusal}") from None
            if job != self._job:
                raise InputError(f"{path} holds results for other files or options; {refusal}")
            size += len(line)
        self._file.truncate(size)
        self._write(b"" if size else header)

    def _keep(self, cells: Sequence[str]) -> int:
        record = {
            name: cell if kind is str else kind(cell) if cell else None
            for (name, kind), cell in zip(self._columns.items(), cells, strict=True)
        }
        self.records[key := int(cells[0])] = record
        return key

    def _write(self, data: bytes) -> None:
        if self._file is not None and data:
            try:
                self._file.write(data)
                self._file.flush()
                os.fsync(self._file.fileno())
            except OSError as error:
                raise InputError(f"cannot write {self._file.name}: {error.strerror or error}") from error


@contextmanager
def open_journal(path: PathLike | None, columns: Mapping[str, type], job: str, count: int) -> Iterator[Journal]:
    """The results so far of the ``count`` queries of ``job``. Without a path they are kept only in memory."""
    if path is None:
        yield Journal(columns, job, None)
        return
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not a regular file")
    try:
        file = open(path, "a+b")  # noqa: SIM115 - only the opening's faults are the user's
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    with file:
        _lock(file, path)
        journal = Journal(columns, job, file)
        journal.resume(path, count)
        yield journal


def _lock(file: BinaryIO, path: PathLike) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing {path}") from None
        except OSError:  # some network file systems have no locks
            return


def _cell(value: Any, kind: type) -> str:
    if value is None:
        return ""
    return inert(value) if kind is str else repr(kind(value))


def _line(cells: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _cells(line: str) -> list[str]:
    """The inverse of :func:`_line`. The csv module's reader refuses cells as long as a large counterexample."""
    cells = re.findall(r'("(?:[^"]++|"")*+"|[^,]*),', line.removesuffix("\n") + ",")
    return [cell[1:-1].replace('""', '"') if cell.startswith('"') else cell for cell in cells]
