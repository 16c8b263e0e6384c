"""A table, as CSV with every digit and as Markdown for reading."""

import csv
import io
from dataclasses import dataclass
from typing import NamedTuple


class Timed(NamedTuple):
    """A number from a search, and whether that search stopped early."""

    value: float
    early: bool


Cell = str | int | float | Timed | None


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Cell]]

    def csv(self) -> str:
        """Numbers stay numbers: a last column names those of its row that stopped early."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        searched = any(isinstance(cell, Timed) for row in self.rows for cell in row)
        writer.writerow(self.header + ["stopped early"] * searched)
        for row in self.rows:
            early = [name for name, cell in zip(self.header, row, strict=True) if _early(cell)]
            values = [cell.value if isinstance(cell, Timed) else cell for cell in row]
            writer.writerow(values + [" + ".join(early)] * searched)
        return text.getvalue()

    def markdown(self) -> str:
        cells = [self.header, ["---"] * len(self.header), *([_text(cell) for cell in row] for row in self.rows)]
        lines = [f"## {self.title}", "", *(f"| {' | '.join(row)} |" for row in cells)]
        if any(_early(cell) for row in self.rows for cell in row):
            lines += ["", "† stopped early, with a bound that holds."]
        return "\n".join(lines) + "\n"


def _early(cell: Cell) -> bool:
    return isinstance(cell, Timed) and cell.early


def _text(cell: Cell) -> str:
    if isinstance(cell, Timed):
        return _text(cell.value) + "†" * cell.early
    return "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)
