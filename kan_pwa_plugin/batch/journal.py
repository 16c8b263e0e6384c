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
#: A record with this key is reported and not stored, so that the next run answers its query again.
PROVISIONAL = "provisional"
_REFUSAL = "give another file, or delete that one to start again"


def label(digest: str) -> str:
    """What the column ``job`` holds. The letters keep a spreadsheet from reading it as a number."""
    return f"job-{digest[:16]}"


def other_job(path: PathLike) -> InputError:
    return InputError(f"{path} holds results for other files or options; {_REFUSAL}")


class Journal:
    """The first column numbers the queries. The last is the job's digest, and so also marks a line as complete."""

    def __init__(self, columns: Mapping[str, type], job: str | None, file: BinaryIO | None) -> None:
        """Without a ``job``, it is that of the first row read."""
        self._columns, self.job, self._file = columns, job, file
        self._key, self.header = next(iter(columns)), _line([*columns, "job"])
        self.records: dict[int, Record] = {}

    def append(self, records: Sequence[Record]) -> bytes:
        """Returns the lines that were added."""
        assert self.job is not None
        lines = []
        for record in records:
            if record[self._key] not in self.records:
                cells = [_cell(record.get(name), kind) for name, kind in self._columns.items()]
                self._keep(cells)
                if PROVISIONAL not in record:
                    lines.append(_line([*cells, self.job]))
        self._write(data := b"".join(lines))
        return data

    def resume(self, path: PathLike, count: int) -> None:
        """Read what is there, and drop a last line that a kill cut short. Another job's file is left untouched."""
        assert self._file is not None
        size = self.read(path, count)
        self._file.truncate(size)
        self._write(b"" if size else self.header)

    def has_header(self) -> bool:
        """Whether the file starts with these columns, as far as it goes."""
        assert self._file is not None
        self._file.seek(0)
        return self.header.startswith(self._file.readline(len(self.header)))

    def read(self, path: PathLike, count: int) -> int:
        """Keep the complete lines, and return their size."""
        assert self._file is not None
        if not self.has_header():
            raise InputError(f"{path} exists and is not a results file of this kind; {_REFUSAL}")
        size = len(self.header) if self._file.tell() == len(self.header) else 0
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                *cells, job = _cells(line.decode())
                before, key = len(self.records), self._keep(cells)
                self.job = job if self.job is None else self.job
                if job == self.job and len(self.records) == before:
                    raise ValueError
            except (ValueError, TypeError):
                raise InputError(f"{path}, line {number}: this result is damaged or was edited; {_REFUSAL}") from None
            if job != self.job or not 0 <= key < count:
                raise other_job(path)
            size += len(line)
        return size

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
    with locked(path) as file:
        journal = Journal(columns, job, file)
        journal.resume(path, count)
        yield journal


@contextmanager
def locked(path: PathLike) -> Iterator[BinaryIO]:
    """The file, open to read and append, and for this run alone."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is not a regular file")
    try:
        file = open(path, "a+b")  # noqa: SIM115 - only the opening's faults are the user's
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    with file:
        _lock(file, path)
        yield file


def _lock(file: BinaryIO, path: PathLike) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing {path}") from None
        except OSError:  # some network file systems have no locks
            return
        if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):  # it was migrated since it was opened
            raise InputError(f"another run is writing {path}")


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
