"""Where a table's rows begin. Each line is judged by what it holds in the columns where the rows have numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import dropwhile, islice, takewhile
from typing import NamedTuple

from .cells import NUMBER, Cells, Row

LABEL_HEADINGS = ("label", "labels", "class", "target", "targets")
_SURVEYED_ROWS = 50
#: A cell that was meant as a number, such as "84 kg" or "#DIV/0!", and unlike "2nd_floor".
_NUMBER_LIKE = re.compile(
    r"\W{0,2}\d+[.,]\d.*|\W{0,2}\d(?!\d*(st|nd|rd|th)|.*(_|[^\W\d]{4})).*|.?[.,]\d+|\w+\s[-+]?\d+[.,]\d+"
    r"|[-+]?(nan|inf|infinity)|n/?a|null|none|missing|\?+|#([A-Z/0]+[!?]|N/A|##+)",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d]{3}")


class Layout(NamedTuple):
    header: Row | None
    #: The first line that is neither the header nor a title.
    start: int


def layout_of(source: Cells) -> Layout:
    """Skips the lines above the rows. One that may be a row, even a damaged one, is never among them."""
    last = _last_rows(row for row in reversed(source) if not row.marked) or _last_rows(reversed(source))
    numeric = [i for i, mostly in enumerate(numeric_columns(last)) if mostly]
    width = Counter(len(row.cells) for row in last).most_common(1)[0][0] if last else 0

    def values(row: Row) -> list[str]:
        return [row.cells[i] for i in numeric if i < len(row.cells) and row.cells[i]] if numeric else row.cells

    def is_row(row: Row) -> bool:
        return 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in values(row)) > len(numeric) and not are_names(row)

    def are_names(row: Row) -> bool:
        """pandas numbers the columns that have no name, and beside a label any heading may be a number."""
        numbers = [cell for cell in values(row) if _NUMBER_LIKE.fullmatch(cell)]
        counting = 1 < len(numbers) < len(row.cells) and numbers == [str(i) for i in range(len(numbers))]
        wordy = any(cell.lower() in LABEL_HEADINGS for cell in values(row))
        return bool(values(row)) and (not numbers or wordy or (counting and len(numbers) < len(numeric)))

    def fits(row: Row) -> bool:
        if not numeric:
            return len(row.cells) > 1
        loose = source.separator != " " and width > 1
        return len(row.cells) > numeric[-1] and (loose or len(row.cells) == width)

    def is_title(row: Row) -> bool:
        """It may hold a year or a count, after its first word."""
        if not any(map(_NUMBER_LIKE.fullmatch, row.cells)):
            return True
        first = row.cells[0]
        spare = header is not None or len(row.cells) != width
        return spare and _WORD.search(first) is not None and not _NUMBER_LIKE.fullmatch(first)

    above = list(takewhile(lambda row: not is_row(row), source))
    headers = [row for row in above if not row.marked and fits(row) and are_names(row)]
    if not headers and above and source.separator != " " and len(above[-1].cells) == width > 1:
        headers = [_unmarked(row) for row in above[-1:] if row.marked and are_names(row)]  # as NumPy writes it
    labelled = [row for row in headers if any(cell.lower() in LABEL_HEADINGS for cell in row.cells)]
    header = (labelled or headers)[-1] if headers else None
    start = 1
    for row in above:
        if header is not None and row.line == header.line:
            source.skip(row.line, "the header")
        elif row.marked:
            source.skip(row.line, "a comment")
        elif (header is None or row.line < header.line) and is_title(row):
            source.skip(row.line, "a title")
        elif header is not None and row.line > header.line and are_names(row):
            source.skip(row.line, "text under the header")
        else:
            break
        start = row.line + 1
    return Layout(header if header is not None and header.line < start else None, start)


def numeric_columns(rows: Iterable[Row], count: int = 0) -> list[bool]:
    """For each column, or for ``count`` of them, whether at least half of its first cells are numbers."""
    surveyed = [row.cells for row in islice(rows, _SURVEYED_ROWS)]
    numbers = Counter(i for cells in surveyed for i, cell in enumerate(cells) if NUMBER.fullmatch(cell))
    return [2 * numbers[i] >= len(surveyed) for i in range(count or max(map(len, surveyed), default=0))]


def _last_rows(upwards: Iterable[Row]) -> Sequence[Row]:
    def has_numbers(row: Row) -> bool:
        return any(map(NUMBER.fullmatch, row.cells))

    return list(islice(takewhile(has_numbers, dropwhile(lambda row: not has_numbers(row), upwards)), _SURVEYED_ROWS))


def _unmarked(row: Row) -> Row:
    first, *rest = row.cells
    return Row(row.line, [first.lstrip("#%/ ") or first, *rest])
