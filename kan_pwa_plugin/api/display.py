"""How results look at a prompt and in a notebook.

A result class inherits :class:`Displayed` and says what to show in one :class:`View`, from which both forms are made.
The command line shares the rounding, so this module imports neither NumPy nor torch.
"""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from ..escaping import printable

#: Of a longer table or vector, this many entries are shown: half from each end.
_MOST_SHOWN = 10
_GAP = "..."


@dataclass(frozen=True)
class View:
    """A headline, a table and some lines below it. All are plain text, which is escaped when it is shown."""

    headline: str
    header: Sequence[str] = ()
    #: The number of rows, and the cells of the row with a given index. Only the rows that are shown are asked for.
    count: int = 0
    row: Callable[[int], Sequence[str]] = lambda _index: ()
    lines: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        table = [[printable(cell) for cell in row] for row in self._table()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in table]
        return "\n  ".join([printable(self.headline), *rows, *map(printable, self._footer())])

    def html(self) -> str:
        rows = "".join(
            "<tr>" + "".join(_element("td" if index else "th", cell) for cell in row) + "</tr>"
            for index, row in enumerate(self._table())
        )
        table = f"<table>{rows}</table>" if rows else ""
        footer = "".join(_element("div", line) for line in self._footer())
        # The classes keep a notebook from typesetting what stands between two dollar signs in a user's text.
        return f'<div class="tex2jax_ignore mathjax_ignore">{_element("strong", self.headline)}{table}{footer}</div>'

    def _table(self) -> list[Sequence[str]]:
        rows = [[_GAP] * len(self.header) if index is None else self.row(index) for index in _shown(self.count)]
        return [self.header, *rows] if rows else []

    def _footer(self) -> list[str]:
        cut = [f"{_MOST_SHOWN} of {self.count:,} rows are shown."] if self.count > _MOST_SHOWN else []
        return [*cut, *self.lines, *(f"Note: {note}" for note in self.notes)]


class Displayed(ABC):
    """A result that prints well. A dataclass must be declared with ``repr=False`` to keep this ``__repr__``."""

    @abstractmethod
    def _view(self) -> View: ...

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def below(value: float, digits: int = 7) -> str:
    """A lower bound in few digits that is still one."""
    return _rounded(value, digits, ROUND_FLOOR)


def above(value: float, digits: int = 7) -> str:
    """An upper bound in few digits that is still one."""
    return _rounded(value, digits, ROUND_CEILING)


def vector(values: Any) -> str:
    """A flat array, without its middle if it is long."""
    return "[" + ", ".join(_GAP if index is None else f"{values[index]:.7g}" for index in _shown(len(values))) + "]"


def tally(counts: Mapping[str, int], total: int) -> str:
    """How a run's ``total`` queries ended, such as "3 unsat, 1 sat, 2 not answered"."""
    every = {**counts, "not answered": total - sum(counts.values())}
    return ", ".join(f"{count:,} {name}" for name, count in every.items() if count)


def notes_of(rows: Iterable[Mapping[str, Any]], key: str) -> list[str]:
    """The first few distinct notes of a run, each with the ``key`` column of the rows that carry it."""
    carriers: dict[str, list[Any]] = {}
    for row in rows:
        if row["notes"]:
            carriers.setdefault(row["notes"], []).append(row[key])
    notes = [
        f"{key} {first}{f' and {len(others):,} more' if others else ''}: {note}"
        for note, (first, *others) in carriers.items()
    ]
    left = len(notes) - _MOST_SHOWN
    return notes if left <= 0 else [*notes[:_MOST_SHOWN], f"the rows hold {left:,} more"]


def _rounded(value: float, digits: int, direction: str) -> str:
    if math.isfinite(value):
        value = float(Context(digits, direction).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def _shown(count: int) -> list[int | None]:
    """The indices to show, with None in place of those that are left out."""
    half = _MOST_SHOWN // 2
    return [*range(count)] if count <= _MOST_SHOWN else [*range(half), None, *range(count - half, count)]


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(printable(text))}</{tag}>"
