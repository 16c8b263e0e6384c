"""A model as the text of an LP or a free MPS file.

HiGHS's own writer keeps 15 digits, which moves a narrow range far from zero, and does not report a failed write.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from .model import Model


def _rows(model: Model) -> tuple[sparse.csr_matrix, list[str], list[float]]:
    senses, matrices, sides = zip(*model.one_sided(), strict=True)
    each = [sense for sense, side in zip(senses, sides, strict=True) for _ in side]
    return sparse.vstack(matrices, format="csr"), each, np.concatenate(sides).tolist()


def _entries(matrix: sparse.csr_matrix, row: int) -> Iterator[tuple[int, float]]:
    part = slice(*matrix.indptr[row : row + 2])
    return zip(matrix.indices[part].tolist(), matrix.data[part].tolist(), strict=True)


def _lp(model: Model, names: list[str], column: int, cost: float, maximise: bool) -> Iterator[str]:
    matrix, senses, sides = _rows(model)
    yield from ("maximize" if maximise else "minimize", f" objective: {cost!r} {names[column]}", "subject to")
    for row, (sense, side) in enumerate(zip(senses, sides, strict=True)):
        yield f" row_{row}:"
        yield from [f"  {value:+} {names[i]}" for i, value in _entries(matrix, row)] or [f"  0 {names[column]}"]
        yield f"  {sense.strip('=')}= {side!r}"
    yield "bounds"
    for name, lower, upper in zip(names, model.lower.tolist(), model.upper.tolist(), strict=True):
        yield f" {lower!r} <= {name} <= {upper!r}"
    if model.binary.any():
        yield from ("binary", *(f" {names[i]}" for i in np.flatnonzero(model.binary)))
    yield "end"


def _mps(model: Model, names: list[str], column: int, cost: float, maximise: bool) -> Iterator[str]:
    matrix, senses, sides = _rows(model)
    yield from ("NAME network", *(("OBJSENSE", "    MAX") if maximise else ()), "ROWS", " N  objective")
    yield from (f" {'ELG'['=<>'.index(sense)]}  row_{row}" for row, sense in enumerate(senses))
    yield "COLUMNS"
    transposed = matrix.T.tocsr()
    for i, name in enumerate(names):
        lines = [f"    {name:8}  objective  {cost if i == column else 0.0!r}"]
        lines += (f"    {name:8}  {f'row_{row}':9}  {value!r}" for row, value in _entries(transposed, i))
        marker = f"    MARK{i:04}  'MARKER'                 "
        yield from [f"{marker}'INTORG'", *lines, f"{marker}'INTEND'"] if model.binary[i] else lines
    yield from ("RHS", *(f"    RHS       {f'row_{row}':9}  {side!r}" for row, side in enumerate(sides)), "BOUNDS")
    for name, lower, upper in zip(names, model.lower.tolist(), model.upper.tolist(), strict=True):
        yield from (f" LO BOUND     {name:9}  {lower!r}", f" UP BOUND     {name:9}  {upper!r}")
    yield "ENDATA"


#: By suffix, the lines of the file whose objective is a cost times one column, to be maximised or not.
FORMATS: dict[str, Callable[[Model, list[str], int, float, bool], Iterator[str]]] = {".mps": _mps, ".lp": _lp}
