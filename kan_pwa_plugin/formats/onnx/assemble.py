"""Turn the atoms that the output needs into as few nodes as possible.

A sum gets a place in a node only if a curve reads it, and all such sums of one depth share a layer. Any other sum is
merged into the layers that use it. Products of one depth share a node too.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from ...bases.basis import Basis
from ...memory import check_fits
from ...network.nodes import Curves, Input, Layer, Linear, Node, Product, append_normalisation
from ...network.operators import Diagonal, Operator
from ...network.sparse import Sparse
from ...numerics.interval import Interval
from .atoms import FILTERED, INEXACT, INPUT, NORMALISED, PRODUCT, SUM, VARIABLE, Atoms, Filters
from .curves import basis_of
from .filters import convolution, rows_and_scales
from .forms import NONE, distinct, make

#: Operators whose domain may end at zero.
_PARTIAL = ("Sqrt", "Log", "Div", "Reciprocal", "Pow")
#: A matrix of more entries is kept sparse if no neuron feeds more than this share of its rows.
_MOST_DENSE, _SPARSE = 2**14, 0.2


def assemble(atoms: Atoms, output: np.ndarray, input_shape: tuple[int, ...]) -> tuple[Node, ...]:
    """Nodes that compute the forms ``output`` [out]. The last is always a layer."""
    assembly = _Assembly(atoms, output, input_shape)
    assembly.layer(output, np.inf)
    return tuple(assembly.nodes)


class _Assembly:
    """Nodes are made on demand, from the output backwards, so none is dead."""

    def __init__(self, atoms: Atoms, output: np.ndarray, input_shape: tuple[int, ...]) -> None:
        self.atoms = atoms
        self.nodes: list[Node] = [Input(input_shape)]
        self.placed, self.guarded = _survey(atoms, output)
        #: The neurons of each future node, and for each atom its group and its position there.
        self.groups: list[np.ndarray] = []
        self.group, self.position = np.full(len(atoms), -1), np.zeros(len(atoms), int)
        for members in self._grouped():
            self.group[members], self.position[members] = len(self.groups), np.arange(len(members))
            self.groups.append(members)
        self._made = {0: 0}
        self._bases: dict[tuple[int, bytes], Basis] = {}
        self._counts = dict.fromkeys(("layer", "product", "LayerNorm", "norm"), 0)

    def layer(self, forms: np.ndarray, depth: float, label: str = "", limits: Interval | None = None) -> int:
        """Append a layer that computes ``forms`` [out] from the nodes shallower than ``depth``."""
        atoms = self.atoms
        matrix = atoms.flatten(forms[:, None], self.placed & (atoms["depth"] < depth)).tocsc()
        used = np.flatnonzero(np.diff(matrix.indptr))
        used = used[used != NONE]
        terms: list[Linear | Curves] = []
        for group, members in _split(used, self.group[atoms["root"][used]]):
            filters = atoms.steps[atoms["step"][self.groups[group][0]]].filters
            if filters is not None and (order := rows_and_scales(matrix[:, self.groups[group]], filters)) is not None:
                terms += self._convolutions(filters, *order)
            else:
                terms += self._terms(group, members, lambda table: _weights(matrix, table))
        bias = torch.from_numpy(matrix[:, [NONE]].toarray().ravel())
        return self._append(bias, terms, label, limits)

    def _append(
        self, bias: torch.Tensor, terms: list[Linear | Curves], label: str = "", limits: Interval | None = None
    ) -> int:
        linear, curves = (t for t in terms if isinstance(t, Linear)), (t for t in terms if isinstance(t, Curves))
        self.nodes.append(Layer(bias, tuple(linear), tuple(curves), label=label or self._label("layer"), limits=limits))
        return len(self.nodes) - 1

    def _terms(
        self, group: int, members: np.ndarray, weights: Callable[[np.ndarray], torch.Tensor | Operator]
    ) -> list[Linear | Curves]:
        """The terms that read ``members``, which are functions of one group's neurons."""
        source, terms = self._node(group), list[Linear | Curves]()
        for template, alike in _split(members, self.atoms["template"][members]):
            table = self._table(alike, self.nodes[source].size)
            if template == VARIABLE:
                terms.append(Linear(source, weights(table)))
            else:
                terms.append(Curves(source, self._basis(source, table), weights(table)))
        return terms

    def _convolutions(self, filters: Filters, rows: np.ndarray, scales: np.ndarray) -> list[Linear | Curves]:
        used = np.flatnonzero(np.bincount(filters.windows.ravel()))
        used = used[used != NONE]
        return [
            term
            for group, members in _split(used, self.group[self.atoms["root"][used]])
            for term in self._terms(group, members, lambda table: convolution(filters, table, rows, scales))
        ]

    def _grouped(self) -> list[np.ndarray]:
        atoms, neurons = self.atoms, np.flatnonzero(self.placed)
        groups = [np.array(step.atoms) for step in atoms.steps if step.op in (INPUT, NORMALISED, FILTERED, INEXACT)]
        for op in (SUM, PRODUCT):
            members = neurons[atoms.made_by(neurons, op)]
            groups += [members[atoms["depth"][members] == depth] for depth in np.unique(atoms["depth"][members])]
        return groups

    def _node(self, group: int) -> int:
        if group not in self._made:
            members = self.groups[group]
            op = self.atoms.steps[self.atoms["step"][members[0]]].op
            build = {
                SUM: self._sums,
                PRODUCT: self._products,
                NORMALISED: self._normalised,
                FILTERED: self._filtered,
                INEXACT: self._inexact,
            }[op]
            self._made[group] = build(members, int(self.atoms["depth"][members[0]]))
        return self._made[group]

    def _sums(self, members: np.ndarray, depth: int) -> int:
        return self.layer(make(members), depth, limits=self._limits(members))

    def _inexact(self, members: np.ndarray, depth: int) -> int:
        index = self.layer(self.atoms.operands(members)[:, 0], depth)
        layer, radius = self.nodes[index], torch.tensor(self.atoms.steps[self.atoms["step"][members[0]]].radius)
        assert isinstance(layer, Layer)
        self.nodes[index] = replace(layer, error=Interval(-radius, radius))
        return index

    def _filtered(self, members: np.ndarray, depth: int) -> int:
        filters = self.atoms.steps[self.atoms["step"][members[0]]].filters
        assert filters is not None
        rows = np.arange(len(members)).reshape(len(filters.windows), -1)
        terms = self._convolutions(filters, rows, np.ones(rows.shape[1]))
        return self._append(torch.zeros(len(members), dtype=torch.float64), terms)

    def _products(self, members: np.ndarray, depth: int) -> int:
        left, right = self.atoms.operands(members).T
        if (left == left[0]).all():
            left, right = right, left
        label, right = self._label("product"), right[:1] if (right == right[0]).all() else right
        factors = self._holder(left, depth, f"{label} (left)"), self._holder(right, depth, f"{label} (right)")
        self.nodes.append(Product(*factors, len(members), label=label, limits=self._limits(members)))
        return len(self.nodes) - 1

    def _normalised(self, members: np.ndarray, depth: int) -> int:
        source = self._holder(self.atoms.operands(members)[:, 0], depth)
        kind = self.atoms.steps[self.atoms["step"][members[0]]].kind
        assert kind is not None
        return append_normalisation(self.nodes, source, kind, self._label("LayerNorm" if kind.centred else "norm"))

    def _holder(self, forms: np.ndarray, depth: int, label: str = "") -> int:
        """A node whose values are ``forms``: one that exists anyway, if possible."""
        group = self.group[forms["atom"][0]]
        if group >= 0 and np.array_equal(forms, make(self.groups[group])):
            return self._node(group)
        return self.layer(forms, depth, label)

    def _limits(self, members: np.ndarray) -> Interval | None:
        """The sign of sums of squares and the like, where a root, logarithm or division depends on it."""
        lower, upper = self.atoms["lower"][members], self.atoms["upper"][members]
        signed = self.guarded[members] & ((lower >= 0) | (upper <= 0))
        if not signed.any():
            return None
        return Interval(*(torch.from_numpy(np.where(signed, *end)) for end in ((lower, -np.inf), (upper, np.inf))))

    def _table(self, members: np.ndarray, neurons: int) -> np.ndarray:
        """[neuron, basis] the atoms by the neuron they read, padded with NONE."""
        rows = self.position[self.atoms["root"][members]]
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=neurons)
        table = np.full((neurons, counts.max()), NONE)
        table[np.arange(counts.max()) < counts[:, None]] = members[order]
        return table

    def _basis(self, source: int, table: np.ndarray) -> Basis:
        key = (source, table.tobytes())
        if key not in self._bases:
            self._bases[key] = basis_of(self.atoms, table)
        return self._bases[key]

    def _label(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind} {self._counts[kind] - 1}"


def _split(members: np.ndarray, keys: np.ndarray) -> list[tuple[int, np.ndarray]]:
    return [(key, members[keys == key]) for key in np.unique(keys).tolist()]


def _weights(matrix: sparse.csc_array, table: np.ndarray) -> torch.Tensor | Operator:
    """[out, neuron, basis] the columns that ``table`` names. An elementwise layer keeps only its diagonal."""
    chosen, used = matrix[:, table.ravel()], (table != NONE).ravel()
    if 1 < len(table) == matrix.shape[0] and chosen.nnz <= 2 * table.size:
        rows, columns, values = sparse.find(chosen)
        if (rows == columns // table.shape[1])[used[columns]].all():
            blocks = np.bincount(columns, values * used[columns], table.size)
            return Diagonal(torch.from_numpy(blocks.astype(np.float64)).view(table.shape))
    if math.prod(chosen.shape) > _MOST_DENSE and (shared := _sparse(chosen.tocsc(), used, table.shape[1])) is not None:
        return shared
    check_fits(chosen.shape[0] * chosen.shape[1], "a layer's weights")
    weights = chosen.toarray(order="C").reshape(-1, *table.shape)
    return torch.from_numpy(np.where(table == NONE, 0.0, weights))


def _sparse(matrix: sparse.csc_array, used: np.ndarray, size: int) -> Sparse | None:
    """The same with each different edge stored once, or None unless every neuron has only a few edges."""
    outputs, neurons = matrix.shape[0], matrix.shape[1] // size
    if matrix.nnz > _SPARSE * outputs * matrix.shape[1]:
        return None
    parts = [matrix[:, b::size] @ sparse.diags_array(used[b::size].astype(float)) for b in range(size)]
    pattern = sum(map(abs, parts[1:]), abs(parts[0])).tocsc()
    counts = np.diff(pattern.indptr)
    if not 0 < counts.max() <= _SPARSE * outputs:
        return None
    present = (np.arange(counts.max()) < counts[:, None]).T
    rows = np.zeros(present.shape, np.int64)
    rows.T[present.T] = pattern.sorted_indices().indices
    columns = np.broadcast_to(np.arange(neurons), rows.shape)[present]
    weights = np.zeros((len(columns) + 1, size))  # the first is for the edges that are not there
    for b, part in enumerate(parts):
        weights[1:, b] = part.tocsr().sorted_indices()[rows[present], columns]
    first, which = distinct(weights)
    kernels = np.zeros_like(rows)
    kernels[present] = which[1:]
    return Sparse(torch.from_numpy(rows), torch.from_numpy(kernels), torch.from_numpy(weights[first]), outputs)


def _survey(atoms: Atoms, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[atom] which neurons need a place in a node, and which of them a partial operator reads."""
    live, placed, guarded = np.zeros((3, len(atoms)), bool)
    live[output["atom"]] = True
    for step in reversed(atoms.steps):
        members = np.arange(step.atoms.start, step.atoms.stop)
        if not live[members].any():
            continue
        members = members if step.op in (NORMALISED, INEXACT) else members[live[members]]
        live[atoms.operands(members)["atom"]] = True
        if step.filters is not None:
            live[step.filters.windows] = placed[atoms["root"][step.filters.windows]] = True
        if step.op != SUM:
            placed[atoms["root"][members]] = True
        if step.op in _PARTIAL:
            guarded[atoms["root"][members]] = True
    return placed, guarded
