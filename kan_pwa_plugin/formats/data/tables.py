"""From text to rows of cells, and to a table of numbers, as people and spreadsheets write them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...escaping import quoted

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_PLAIN = re.compile(r"[-+0-9.,eE]*")
#: A cell that was meant as a number, so that its row is never passed over as a header.
_NUMBER_LIKE = re.compile(
    r"\W{0,2}\d.*|.?[.,]\d+|\w+\s[-+]?\d+[.,]\d+|[-+]?(nan|inf|infinity)|n/?a|null|#.*", re.IGNORECASE
)
_SURVEYED_ROWS = 50
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|%|```)")  # but not a spreadsheet's #DIV/0!
_TRAILING_COMMENT = re.compile(r'\s#(\s[^"]*)?$')


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    #: [row, column].
    values: NDArray[np.float64]
    #: The columns' names, or none.
    header: list[str]
    #: The line of each row.
    lines: list[int]


class Cells:
    """The rows of a text, without comments, blank rows, padding and empty cells at the end."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self._lines = [
            (number, _TRAILING_COMMENT.sub("", line) if "#" in line else line)
            for number, line in enumerate(text.split("\n"), 1)
            if line.strip(' \t,;|"') and not _COMMENT.match(line)
        ]
        if self._lines and (declared := _SEPARATOR_LINE.match(self._lines[0][1])):
            self.separator, self._lines = declared[1], self._lines[1:]
        else:
            self.separator = _separator([line for _, line in self._lines])
        if not self._lines:
            raise InputError(f"{name} is empty")

    def __iter__(self) -> Iterator[Row]:
        return (self._split(*line) for line in self._lines)

    @property
    def last(self) -> Row:
        return self._split(*self._lines[-1])

    @property
    def decimal_mark(self) -> str:
        """The usual one, with this separator."""
        return "," if self.separator == ";" else "."

    def may_group_thousands(self, cell: str) -> bool:
        return self.decimal_mark not in cell and _THOUSANDS.fullmatch(cell) is not None

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")

    def _split(self, number: int, line: str) -> Row:
        if self.separator == " ":
            line = line.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise self.fault(number, str(error)) from error
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return Row(number, cells)


def _separator(lines: list[str]) -> str:
    """The last row decides, since the first may be a title. If it has one cell, the other rows of numbers do."""
    for index, line in enumerate(reversed(lines)):
        bare = re.sub(r'"[^"]*"', "", line).strip().replace(",\t", ",")
        if (index == 0 or _NUMBER.match(bare)) and (marks := [mark for mark in ";\t|, " if mark in bare]):
            return marks[0]
    return ","


def number_in(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


#: From a header, and whether each column holds mostly numbers: the positions of the columns to read, in order.
Chooser = Callable[[list[str], list[bool]], list[int]]


def parse_table(text: str, name: str, choose: Chooser | None = None) -> Table:
    """Numbers under any titles and a header. A first column that has no name is an index, and is left out."""
    source = Cells(text, name)
    marks, width = _DecimalMarks(source), len(source.last.cells)
    header: list[str] = []
    rows: list[NDArray[np.float64]] = []
    lines: list[int] = []
    counting, indexed, header_line = False, False, 0
    picked: list[int] | None = None
    for row in source:
        if not rows and _is_heading(row.cells, width):
            if len(row.cells) == width or (len(row.cells) > width > 1 and source.separator != " "):
                header, header_line = row.cells, row.line
            indexed = len(header) > 1 and header[0] in ("", "Unnamed: 0")
            continue
        if not rows and not header:
            counting = width > 1 and row.cells == [str(i) for i in range(width)]
        cells = row.cells[indexed:]
        if choose is not None and not rows and len(header) >= len(row.cells):
            picked = choose(header[indexed:], _numeric_columns(source, row.line, len(header))[indexed:])
            picked = None if picked == list(range(len(header) - indexed)) else picked
        if picked is not None:
            if not max(picked) < len(cells) <= len(header) - indexed:
                raise source.fault(row.line, f"there are {len(row.cells)} cells, and the header names {len(header)}")
            cells = [cells[i] for i in picked]
        if not rows:
            names = header[indexed:] if picked is None else [header[indexed + i] for i in picked]
        rows.append(marks.numbers(Row(row.line, cells), names))
        lines.append(row.line)
        if len(rows[-1]) != len(rows[0]):
            raise source.fault(row.line, f"there are {len(rows[-1])} numbers, and {len(rows[0])} on line {lines[0]}")
    if not rows and len(header) > 1 and header_line == source.last.line:
        raise source.fault(header_line, "there is a header, and no row of numbers below it")
    if not rows:
        raise source.fault(source.last.line, f"{quoted(' '.join(source.last.cells))} is not a row of numbers")
    marks.check()
    if picked is not None:
        header, width, indexed = [header[indexed + i] for i in picked], len(picked), False
    if (picked is None or picked == sorted(picked)) and (cause := _header_fault(header, width)):
        raise source.fault(header_line, cause)
    values = np.stack(rows)
    if counting and (values % 1).any():
        raise source.fault(lines[0], "0, 1, ... may be a header or data; name the columns, or write 0.0 for data")
    return Table(values, header[indexed:], lines)


def _numeric_columns(source: Cells, first_line: int, count: int) -> list[bool]:
    """For each column, whether at least half of its first cells are numbers."""
    rows = list(islice((row.cells for row in source if row.line >= first_line), _SURVEYED_ROWS))
    numbers = Counter(i for cells in rows for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell))
    return [2 * numbers[i] >= len(rows) for i in range(count)]


def _header_fault(header: list[str], width: int) -> str | None:
    if len(header) > width:
        return f"the header names {len(header)} columns, and the rows have {width}"
    numbered = [match for name in header if (match := re.fullmatch(r"(\D*)(\d{1,9})", name))]
    for left, right in pairwise(numbered):
        if left[1] == right[1] and int(left[2]) > int(right[2]):
            return f"{quoted(left[0])} comes before {quoted(right[0])}, and columns are read by position; reorder them"
    return None


def _is_heading(cells: list[str], width: int) -> bool:
    numeric = [cell for cell in cells if _NUMBER_LIKE.fullmatch(cell)]
    if len(cells) != width:  # a title, which may hold a year or a date
        return not numeric or any(re.search(r"[^\W\d]{3}", cell) and cell not in numeric for cell in cells[:1])
    # pandas numbers the columns that have no name.
    named = len(numeric) < len(cells) and len(numeric) > 1
    return not numeric or (named and numeric == [str(i) for i in range(len(numeric))])


class _DecimalMarks:
    """Reads numbers, and refuses a file in which a point or a comma might group thousands."""

    def __init__(self, source: Cells) -> None:
        self._source = source
        self._first: dict[str, tuple[int, str]] = {}
        self._certain = {source.decimal_mark}

    def numbers(self, row: Row, names: list[str]) -> NDArray[np.float64]:
        joined = "".join(row.cells)
        try:
            values = np.array([cell.replace(",", ".") for cell in row.cells] if "," in joined else row.cells, float)
            if not _PLAIN.fullmatch(joined) or not np.isfinite(values).all():
                raise ValueError
        except ValueError:
            column, cell = next(pair for pair in enumerate(row.cells) if number_in(pair[1]) is None)
            cause = f"{quoted(cell)} is not a finite number" if cell else "a cell is empty"
            where = f", in the column {quoted(names[column])}" if len(names) == len(row.cells) else ""
            raise self._source.fault(row.line, cause + where) from None
        for mark in ".,":
            if mark in joined and not (mark in self._first and mark in self._certain):
                marked = [cell for cell in row.cells if mark in cell]
                self._first.setdefault(mark, (row.line, marked[0]))
                if not all(map(_THOUSANDS.fullmatch, marked)):
                    self._certain.add(mark)
        return values

    def check(self) -> None:
        if len(self._first) > 1:
            (_, first), (line, second) = self._first.values()
            raise self._source.fault(line, f"{quoted(second)} and {quoted(first)} have different decimal marks")
        for mark, (line, cell) in self._first.items():
            if mark not in self._certain:
                cause = f"{quoted(cell)} may have a decimal mark or a thousands separator"
                raise self._source.fault(line, f"{cause}; add a decimal place, or remove the separator")
