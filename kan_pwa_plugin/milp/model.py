"""A mixed-integer linear model as sparse arrays, conditioned so that a solver's tolerances mean what they say."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ..numerics.rounding import ROUNDING

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# Relative to a row's largest coefficient. Solvers silently drop coefficients under 1e-9.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Model:
    """row_lower ≤ matrix · v ≤ row_upper, lower ≤ v ≤ upper, and v integral where ``binary``."""

    matrix: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    binary: NDArray[np.bool_]

    def one_sided(self) -> Iterator[tuple[str, sparse.csr_matrix, Floats]]:
        """The rows in three blocks, each with its sense (``=``, ``>`` or ``<``) and its right-hand sides."""
        # Rows whose two sides differ by rounding alone are within the solver's tolerance of an equation.
        equal = self.row_upper - self.row_lower < 1e-10
        yield "=", self.matrix[equal], self.row_lower[equal] / 2 + self.row_upper[equal] / 2
        for sense, side in (">", self.row_lower), ("<", self.row_upper):
            rows = ~equal & np.isfinite(side)
            yield sense, self.matrix[rows], side[rows]

    def violation(self, solution: Floats) -> float:
        """How far a point is outside the rows and bounds."""
        rows = self.matrix @ solution
        outside = self.row_lower - rows, rows - self.row_upper, self.lower - solution, solution - self.upper
        return float(np.concatenate(outside).max())


class Scaled(NamedTuple):
    """Quantities offset + scale · v[columns], for variables in [−1, 1]."""

    columns: Indices
    offset: Floats
    scale: Floats

    def values(self, solution: Floats) -> Floats:
        return self.offset + self.scale * solution[self.columns]


class Rows:
    """A block of rows under construction, each the expression ``constant + Σ coefficient · variable``."""

    def __init__(self, count: int) -> None:
        self.constant, self.size = np.zeros(count), np.zeros(count)
        self.entries: list[tuple[Indices, Indices, Floats]] = []

    def add(self, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike) -> "Rows":
        """Add terms; the arguments broadcast. A negative column is padding, and is skipped."""
        row, column, value = np.broadcast_arrays(rows, columns, np.atleast_1d(coefficients))
        real = (column >= 0) & (value != 0)
        self.entries.append((row[real], column[real], value[real].astype(np.float64)))
        return self

    def shift(self, terms: Floats) -> "Rows":
        """Add constants [row] or [term, row]."""
        self.constant += np.atleast_2d(terms).sum(0)
        self.size += np.abs(np.atleast_2d(terms)).sum(0)
        return self

    def add_linear(self, weight: Floats, source: Scaled) -> "Rows":
        """Add ``weight`` [row, entry] times a vector of quantities."""
        self.add(np.arange(len(weight))[:, None], source.columns, weight * source.scale)
        return self.shift((weight * source.offset).T)

    def shift_at(self, rows: Indices, terms: Floats) -> "Rows":
        """Add each constant to its row."""
        self.constant += np.bincount(rows.ravel(), terms.ravel(), len(self.constant))
        self.size += np.bincount(rows.ravel(), np.abs(terms).ravel(), len(self.constant))
        return self

    def add_entries(self, rows: Indices, factors: Floats, source: Scaled) -> "Rows":
        """Add a multiple of each quantity to its row."""
        return self.add(rows, source.columns, factors * source.scale).shift_at(rows, factors * source.offset)

    def add_each(self, factor: ArrayLike, source: Scaled) -> "Rows":
        """Add one quantity to each row."""
        self.add(np.arange(len(self.constant)), source.columns, np.multiply(factor, source.scale))
        return self.shift(np.multiply(factor, source.offset))

    def copy(self) -> "Rows":
        twin = Rows(0)
        twin.constant, twin.size, twin.entries = self.constant.copy(), self.size.copy(), list(self.entries)
        return twin


class Builder:
    """Collects variables, all within [−1, 1], and rows."""

    def __init__(self) -> None:
        self._lower: list[Floats] = []
        self._binary: list[NDArray[np.bool_]] = []
        self._blocks: list[tuple[Rows, Floats, Floats]] = []
        self._count = 0

    def variables(
        self, where: NDArray[np.bool_], lower: float = 0.0, binary: NDArray[np.bool_] | bool = False
    ) -> Indices:
        """Columns in [lower, 1], shaped like ``where``, and −1 where that is false."""
        columns, count = np.full(where.shape, -1), int(where.sum())
        columns[where] = self._count + np.arange(count)
        self._count += count
        self._lower.append(np.full(count, lower))
        self._binary.append(np.broadcast_to(binary, where.shape)[where])
        return columns

    def quantities(self, lower: Floats, upper: Floats) -> Scaled:
        """Variables for quantities with these bounds."""
        middle = lower / 2 + upper / 2
        radius = np.nextafter(np.maximum(upper - middle, middle - lower), np.inf)
        return Scaled(self.variables(np.ones(len(lower), bool), -1.0), middle, np.where(upper > lower, radius, 0.0))

    def require(self, rows: Rows, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        shape = rows.constant.shape
        self._blocks.append((rows, np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)))

    def model(self) -> Model:
        """Scale each row to a largest coefficient of 1. What rounding or a solver could lose goes into its bounds."""
        blocks = [(Rows(0).add(0, -1, 0.0), np.zeros(0), np.zeros(0)), *self._blocks]
        starts = np.cumsum([0, *(len(rows.constant) for rows, _, _ in blocks)])
        entries = [
            (r + start, c, v) for start, (rows, _, _) in zip(starts, blocks, strict=False) for r, c, v in rows.entries
        ]
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        constant, size, low, high = map(
            np.concatenate, zip(*((r.constant, r.size, *ends) for r, *ends in blocks), strict=True)
        )
        matrix = sparse.csr_matrix((value, (row, column)), shape=(len(constant), self._count))
        noise = (ROUNDING + 2.0**-52 * self._count) * (size + np.bincount(row, np.abs(value), len(constant)))
        row, largest = np.repeat(np.arange(len(constant)), np.diff(matrix.indptr)), np.zeros(len(constant))
        np.maximum.at(largest, row, np.abs(matrix.data))
        largest = np.where(largest > 1e-150, largest, 1.0)
        matrix.data /= largest[row]
        dropped = np.abs(matrix.data) * (np.abs(matrix.data) < _NEGLIGIBLE)
        matrix.data[dropped > 0] = 0
        matrix.eliminate_zeros()
        slack = noise / largest + np.bincount(row, dropped, len(constant))
        # No row can exceed its count of terms, so bounds further out say nothing, or that it is infeasible.
        reach = np.diff(matrix.indptr) + 1.0
        lower = np.minimum((low - constant) / largest - slack, reach)
        upper = np.maximum((high - constant) / largest + slack, -reach)
        return Model(
            matrix,
            np.where(lower < -reach, -np.inf, lower),
            np.where(upper > reach, np.inf, upper),
            np.concatenate(self._lower),
            np.ones(self._count),
            np.concatenate(self._binary),
        )
