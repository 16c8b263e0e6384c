"""From text to rows of cells, with an account of every line that is left out."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from ...errors import InputError
from ...escaping import counted

NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|%|```)")  # but not a spreadsheet's #DIV/0!
_TRAILING_COMMENT = re.compile(r'\s#(\s[^"]*)?$')
_LISTED_RUNS = 12

#: Takes a sentence for the user about how a file was read.
Tell = Callable[[str], object]


def untold(_note: str) -> None:
    """For a caller that has no user to tell."""


class Row(NamedTuple):
    line: int
    #: Without padding, and without the empty cells at the end.
    cells: list[str]
    #: Whether it begins as a comment does. So does a name such as "#2 valve", and the reader decides which it is.
    marked: bool = False


class Cells:
    """The lines of a text that are not blank. A reader either takes each of them, or skips it with a reason."""

    def __init__(self, text: str, name: str) -> None:
        self.name, self._skipped = name, dict[int, str]()
        self._lines: list[tuple[int, str]] = []
        for number, line in enumerate(text.removesuffix("\n").split("\n"), 1):
            if line.strip(' \t,;|"'):
                self._lines.append((number, line))
            else:
                self.skip(number, "blank")
        self._count = number
        plain = [pair for pair in self._lines if not _COMMENT.match(pair[1])]
        if plain and (declared := _SEPARATOR_LINE.match(plain[0][1])):
            self.separator = declared[1]
            self._lines.remove(plain[0])
            self.skip(plain[0][0], "the separator's name")
        else:
            self.separator = _separator([line for _, line in plain or self._lines])
        if not self._lines:
            raise InputError(f"{name} is empty")

    def __iter__(self) -> Iterator[Row]:
        return (self._row(*line) for line in self._lines)

    def __reversed__(self) -> Iterator[Row]:
        return (self._row(*line) for line in reversed(self._lines))

    @property
    def decimal_mark(self) -> str:
        """The usual one, with this separator."""
        return "," if self.separator == ";" else "."

    def may_group_thousands(self, cell: str) -> bool:
        return self.decimal_mark not in cell and THOUSANDS.fullmatch(cell) is not None

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")

    def skip(self, line: int, reason: str) -> None:
        self._skipped[line] = reason

    def account(self, rows: int) -> str:
        """How many lines were read, and which were skipped and why."""
        assert rows + len(self._skipped) == self._count, "a line was neither read nor skipped"
        reasons: dict[str, list[int]] = {}
        for line, reason in sorted(self._skipped.items()):
            reasons.setdefault(reason, []).append(line)
        skipped = "; ".join(f"{listed(lines)} ({reason})" for reason, lines in reasons.items())
        return f"{self.name}: read {rows} of {counted(self._count, 'line')}, and skipped {skipped or 'none'}"

    def _row(self, number: int, line: str) -> Row:
        cells = self._split(number, line)
        if "#" in line and (comment := _TRAILING_COMMENT.search(line)):
            before = self._split(number, line[: comment.start()])
            # In "pump # 2,0.5" the mark is part of a name.
            named = before and not NUMBER.fullmatch(before[-1]) and any(map(NUMBER.fullmatch, cells[len(before) :]))
            cells = cells if not before or (named and self.separator != " ") else before
        return Row(number, cells, _COMMENT.match(line) is not None)

    def _split(self, number: int, line: str) -> list[str]:
        if self.separator == " ":
            line = line.replace("\t", " ").strip()
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise self.fault(number, str(error)) from error
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def number_in(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


def listed(lines: Sequence[int]) -> str:
    """Such as "lines 1-3, 7"."""
    runs = [[line for _, line in run] for _, run in groupby(enumerate(lines), lambda pair: pair[1] - pair[0])]
    shown = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:_LISTED_RUNS])
    more = sum(map(len, runs[_LISTED_RUNS:]))
    return f"line{'s' * (len(lines) > 1)} {shown}" + f" and {more} more" * bool(more)


def _separator(lines: list[str]) -> str:
    """The last row decides, since the first may be a title. If it has one cell, the other rows of numbers do."""
    for index, line in enumerate(reversed(lines)):
        bare = re.sub(r'"[^"]*"', "", line).strip().replace(",\t", ",")
        if (comment := _TRAILING_COMMENT.search(bare)) and bare[: comment.start()].rstrip()[-1:].isdigit():
            bare = bare[: comment.start()].rstrip()
        if (index == 0 or NUMBER.match(bare)) and (marks := [mark for mark in ";\t|, " if mark in bare]):
            return marks[0]
    return ","
