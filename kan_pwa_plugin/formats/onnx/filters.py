"""From filters that many windows of atoms share to the operator that keeps them shared."""

import numpy as np
import torch
from scipy import sparse

from ...network.convolution import Convolution, Windows
from .atoms import Filters
from .forms import NONE, distinct


def rows_and_scales(columns: sparse.csc_array, filters: Filters) -> tuple[np.ndarray, np.ndarray] | None:
    """If a layer's ``columns`` [out, window · filter] only reorder the results, and scale each filter's alike: the row
    [window, filter] of each result, and the scales [filter].
    """
    count = columns.shape[1]
    if columns.shape[0] != count or (np.diff(columns.indptr) != 1).any() or len(np.unique(columns.indices)) < count:
        return None
    scales = columns.data.reshape(len(filters.windows), -1)
    return (columns.indices.reshape(scales.shape).astype(np.int64), scales[0]) if (scales == scales[0]).all() else None


def convolution(filters: Filters, table: np.ndarray, rows: np.ndarray, scales: np.ndarray) -> Convolution:
    """The part of the filters that reads the atoms in ``table`` [neuron, basis]."""
    (count, size), used = table.shape, (table != NONE).ravel()
    column = np.full(max(table.max(), filters.windows.max()) + 1, -1)
    column[table.ravel()[used]] = np.flatnonzero(used)
    columns = column[filters.windows.T]  # [cell, window]
    # A cell reads the same basis function in every window, as a rule. Otherwise it counts once for each that it reads.
    reads = np.zeros((len(columns), size + 1), bool)
    functions = np.where(columns < 0, size, columns % size)
    np.put_along_axis(reads, functions, True, 1)
    cells, function = np.nonzero(reads[:, :size])
    neurons = np.where(functions[cells] == function[:, None], columns[cells] // size, count)
    first, slot = distinct(neurons)
    weight = np.zeros((len(first), size, len(scales)))
    np.add.at(weight, (slot, function), filters.weight.T[cells] * scales)
    windows = Windows(torch.from_numpy(neurons[first].T.copy()), count, torch.from_numpy(rows))
    return Convolution.of(windows, torch.from_numpy(weight).permute(2, 0, 1))
