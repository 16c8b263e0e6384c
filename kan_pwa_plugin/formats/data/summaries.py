"""A spreadsheet's totals and averages, which look like rows and are none."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...escaping import quoted
from .cells import Cells, number_in

_TOTAL = (
    r"(grand |sub-? ?)?tota(ls?|le|al|ux)|sums?|somm[ae]|suma|summa|(gesamt|zwischen)?summe|gesamt|insgesamt|overall"
    r"|итого|всего|[合总總][计計]|합계|[Σ∑]"
)
_AVERAGE = r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|media|promedio|среднее|平均值?"
#: For each kind of name: how its numbers may be computed, and whether it could just as well be a sample's name.
_KINDS: dict[str, tuple[Sequence[Callable[..., Any]], bool]] = {
    _TOTAL: ([np.sum, np.mean], False),
    _AVERAGE: ([np.mean], False),
    r"median": ([np.median], False),
    r"std|st(an)?d(ard)?\.? ?dev(iation)?|sd": ([np.std, partial(np.std, ddof=1)], False),
    r"min(imum)?": ([np.min], True),
    r"max(imum)?": ([np.max], True),
    r"count": ([lambda values, axis: np.full(values.shape[1], len(values))], True),
}
_NAME = re.compile(rf"\W*({'|'.join(_KINDS)})\W*|(.*\W)?({_TOTAL})(\W.*)?", re.IGNORECASE)


class Suspect(NamedTuple):
    """A row that is named like a summary."""

    line: int
    name: str
    #: The cells in the columns that are read.
    cells: list[str]


def summary_name(cells: Sequence[str]) -> str | None:
    """The first cell of text, if a summary could be called so."""
    name = next((cell for cell in cells[:3] if cell and number_in(cell) is None), "")
    return name if _NAME.fullmatch(name) else None


def samples_among(
    source: Cells, suspects: Sequence[Suspect], values: NDArray[np.float64], lines: Sequence[int]
) -> list[Suspect]:
    """Skips those whose numbers sum up the other rows, ``values``. A name alone is never reason to drop a row."""
    samples, previous, uses = [], 0, Counter(suspect.name for suspect in suspects)
    for suspect in suspects:
        word = re.sub(r"^\W+|\W+$", "", suspect.name) or suspect.name
        exact = next((kind for kind in _KINDS if re.fullmatch(kind, word, re.IGNORECASE)), None)
        statistics, ordinary = _KINDS[exact or _TOTAL]
        # A subtotal may stand anywhere. Among the rows, "average" is more likely a grade.
        placed = exact in (None, _TOTAL) or not lines or not lines[0] < suspect.line < lines[-1]
        groups = values, values[np.searchsorted(lines, previous) : np.searchsorted(lines, suspect.line)]
        computed = [statistic(group, axis=0) for group in groups if len(group) > 1 for statistic in statistics]
        if placed and any(_agree(suspect.cells, each) for each in computed):
            source.skip(suspect.line, "a summary of other rows")
            previous = suspect.line
        elif placed and exact and not ordinary and uses[suspect.name] == 1:
            cause = f"the row {quoted(suspect.name)} may be a summary, though its numbers do not show it"
            raise source.fault(suspect.line, f"{cause}; delete it, or rename it if it is a sample")
        else:
            samples.append(suspect)
    return samples


def refuse_unnamed_total(source: Cells, values: NDArray[np.float64], line: int) -> None:
    """A last row that is the sum of the others, in too many terms for that to be chance."""
    others, last = values[:-1], values[-1]
    telling = (np.count_nonzero(others, 0) >= 3) & (last != 0)
    with np.errstate(over="ignore", invalid="ignore"):
        equal = np.abs(others.sum(0) - last) <= 1e-9 * np.abs(last)
    if (telling & equal).sum() >= 2 and (~equal).sum() <= 1 and (last[telling & equal] % 1).any():
        raise source.fault(line, "this row is the sum of those above; delete it, or move it up if it is a sample")


def _agree(cells: Sequence[str], computed: NDArray[np.float64]) -> bool:
    """To the digits that are written. One cell in three or more may differ, as a label's does."""
    agreed = []
    for cell, value in zip(cells, computed, strict=False):
        if (written := number_in(cell)) is not None:
            digits = int(Decimal(cell.replace(",", ".")).as_tuple().exponent)
            agreed.append(abs(written - value) <= (0.5 * 10.0**digits if digits < 0 else 0) + 1e-9 * abs(value))
    return bool(agreed) and agreed.count(False) <= (len(agreed) > 2)
