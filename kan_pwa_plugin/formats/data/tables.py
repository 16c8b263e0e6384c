"""From rows of cells to a table of numbers, as people and spreadsheets write them."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...escaping import quoted
from .cells import THOUSANDS, Cells, Row, Tell, listed, number_in, untold
from .layout import layout_of, numeric_columns
from .summaries import Suspect, refuse_unnamed_total, samples_among, summary_name

_PLAIN = re.compile(r"[-+0-9.,eE]*")


class Table(NamedTuple):
    #: [row, column].
    values: NDArray[np.float64]
    #: The columns' names, or none.
    header: list[str]
    #: The line of each row.
    lines: list[int]


#: From a header, and whether each column holds mostly numbers: the positions of the columns to read, in order.
Chooser = Callable[[list[str], list[bool]], list[int]]


def parse_table(text: str, name: str, choose: Chooser | None = None, tell: Tell = untold) -> Table:
    """Numbers under any titles and a header. A first column that has no name is an index, and is left out.

    With ``choose``, the rows are the samples of a data set.
    """
    source = Cells(text, name)
    heading, start = layout_of(source)
    header = [] if heading is None else heading.cells

    def body() -> Iterator[Row]:
        return (row for row in source if row.line >= start)

    if (first := next(body(), None)) is None:
        if heading is not None and len(header) > 1:
            raise source.fault(heading.line, "there is a header, and no row of numbers below it")
        last = next(reversed(source))
        raise source.fault(last.line, f"{quoted(' '.join(last.cells))} is not a row of numbers")
    indexed = int(len(header) > 1 and header[0] in ("", "Unnamed: 0"))
    picked: list[int] | None = None
    if choose is not None and header:
        full = (row for row in body() if not row.marked or len(row.cells) >= len(first.cells))
        picked = [indexed + i for i in choose(header[indexed:], numeric_columns(full, len(header))[indexed:])]
        picked = None if picked == list(range(indexed, len(header))) else picked
    names = header[indexed:] if picked is None else [header[i] for i in picked]
    marks, rows, suspects, named = _DecimalMarks(source), dict[int, NDArray[np.float64]](), [], []

    def keep(line: int, cells: list[str]) -> None:
        rows[line], top = marks.numbers(Row(line, cells), names), next(iter(rows), line)
        if len(rows[line]) != len(rows[top]):
            raise source.fault(line, f"there are {len(rows[line])} numbers, and {len(rows[top])} on line {top}")

    for row in body():
        cells = row.cells[indexed:] if picked is None else [row.cells[i] if i < len(row.cells) else "" for i in picked]
        if row.marked:
            # It is a row if the mark lies in a column that is not read, such as one of names, and numbers follow.
            spare = indexed or (picked is not None and 0 not in picked)
            if not spare or 2 * sum(number_in(cell) is not None for cell in cells) <= len(names):
                source.skip(row.line, "a comment")
                continue
            named.append(row.line)
        if picked is not None and len(row.cells) > len(header):
            raise source.fault(row.line, f"there are {len(row.cells)} cells, and the header names {len(header)}")
        if (called := summary_name(row.cells)) is not None:
            suspects.append(Suspect(row.line, called, cells))
        else:
            keep(row.line, cells)
    if suspects:
        others = np.stack(list(rows.values())) if rows else np.empty((0, 0))
        for suspect in samples_among(source, suspects, others, list(rows)):
            keep(suspect.line, suspect.cells)
    if not rows:
        raise InputError(f"{name} is empty but for comments")
    marks.check()
    lines = sorted(rows)
    values = np.stack([rows[line] for line in lines])
    if (
        heading is not None
        and picked == (picked and sorted(picked))
        and (cause := _header_fault(names, values.shape[1]))
    ):
        raise source.fault(heading.line, cause)
    if (
        not header
        and first.cells[1:]
        and first.cells == [str(i) for i in range(len(first.cells))]
        and (values % 1).any()
    ):
        raise source.fault(lines[0], "0, 1, ... may be a header or data; name the columns, or write 0.0 for data")
    if choose is not None:
        refuse_unnamed_total(source, values, lines[-1])
    tell(source.account(len(lines)))
    if named := [line for line in named if line in rows]:
        tell(f"{name}: read {listed(named)}, beginning like a comment but holding a full row")
    if kept := [suspect.line for suspect in suspects if suspect.line in rows]:
        tell(f"{name}: read {listed(kept)}, named like a summary but not found to be one")
    return Table(values, names, lines)


def _header_fault(header: list[str], width: int) -> str | None:
    if len(header) > width:
        return f"the header names {len(header)} columns, and the rows have {width}"
    numbered = [match for name in header if (match := re.fullmatch(r"(\D*)(\d{1,9})", name))]
    for left, right in pairwise(numbered):
        if left[1] == right[1] and int(left[2]) > int(right[2]):
            return f"{quoted(left[0])} comes before {quoted(right[0])}, and columns are read by position; reorder them"
    return None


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
                if not all(map(THOUSANDS.fullmatch, marked)):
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
