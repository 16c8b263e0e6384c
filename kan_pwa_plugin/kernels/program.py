"""A network as the flat arrays of ``layout``, if the kernels can take it: layers of known bases, and products."""

from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.elementary import InverseSquareRoot, Square
from ..bases.expression import Expr
from ..bases.gaussian import Gaussian
from ..bases.recognise import expression_of
from ..network.graph import Network
from ..network.nodes import Layer, Normalised, Product
from ..numerics.interval import Interval
from . import layout as at
from .layout import LANES, Array, Program, Work

#: The most weights of a network that the kernels take. Beyond that, torch's matrix products are faster.
_WEIGHTS = 2**21
_LOGISTIC_SUPPORT = 20.001  # kernels.tables relies on its being 20 after rounding, and on a Gaussian's support
_KINDS: dict[type, int] = {Gaussian: at.GAUSSIAN, Square: at.SQUARE, InverseSquareRoot: at.INVERSE_ROOT}

_programs: WeakKeyDictionary[Network, Program | None] = WeakKeyDictionary()


def program_of(network: Network) -> Program | None:
    if network not in _programs:
        _programs[network] = _Builder(network).finish() if _suits(network) else None
    return _programs[network]


def can_search(network: Network) -> bool:
    """Whether the ascent and the splits can take it too. They know no product, and no part of a normalisation."""
    bases = (basis for edges in network.outgoing.values() for basis in edges.bases)
    return network.only_layers and not any(isinstance(basis, Square | InverseSquareRoot) for basis in bases)


def _suits(network: Network) -> bool:
    if network.device.type != "cpu" or not network.layers:
        return False
    if not all(isinstance(node, Layer) or type(node) in (Product, Normalised) for node in network.nodes[1:]):
        return False
    widths = [
        node.size * (1 + network.outgoing[i].size if i in network.outgoing else 1)
        for i, node in enumerate(network.nodes)
    ]
    weights = sum(node.size * widths[source] for node in network.nodes for source in node.sources)
    known = all(_kind_of(basis) is not None for edges in network.outgoing.values() for basis in edges.bases)
    return known and weights <= _WEIGHTS and not network.has_wide_elementwise


def _kind_of(basis: Basis) -> int | None:
    if type(basis) in _KINDS:
        return None if isinstance(basis, InverseSquareRoot) and basis.order else _KINDS[type(basis)]
    if basis.pieces() is not None:
        return at.PIECES
    return None if (logistic := _logistic(basis)) is None else logistic[0]


def _logistic(basis: Basis) -> tuple[int, Tensor] | None:
    """For SiLU, sigmoid or tanh of a·z + b, as behind a batch norm: the kind, and a and b [neuron or 1, 2]."""
    ours = type(basis).__module__.startswith("kan_pwa_plugin.") and basis.size == 1
    if not ours or (expr := expression_of(basis)) is None:
        return None
    if expr.op in ("Sigmoid", "Tanh") and (line := _line(expr.args[0])) is not None:
        return at.SIGMOID if expr.op == "Sigmoid" else at.TANH, line
    for argument, gate in (expr.args, expr.args[::-1]) if expr.op == "Mul" else ():
        line, other = _line(argument), _line(gate.args[0]) if gate.op == "Sigmoid" else None
        if line is not None and other is not None and torch.equal(line, other):
            return at.SILU, line
    return None


def _line(expr: Expr) -> Tensor | None:
    """a and b of an expression that is written z · a + b, or a part of that."""
    constants = {"Add": torch.zeros(1, 1, dtype=torch.float64), "Mul": torch.ones(1, 1, dtype=torch.float64)}
    for op in constants:
        if expr.op == op and (value := expr.args[1].value) is not None:
            expr, constants[op] = expr.args[0], value
    shift, scale = torch.broadcast_tensors(*constants.values())
    usable = expr.op == "Variable" and (scale.abs() > 1e-100).all() and (shift.abs() < 1e9).all()
    return torch.cat([scale, shift], 1) if usable else None


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class _Builder:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._terms: list[list[int]] = []
        self._blocks: list[list[int]] = []
        self._weights: list[Array] = [np.zeros(0)]
        self._data: list[Array] = [np.zeros(0)]
        self._starts = list(accumulate((padded(node.size) for node in network.nodes), initial=0))
        self._neurons = np.zeros((7, self._starts[-1]))
        self._nodes = np.zeros((len(network.nodes) + 1, at.COLUMNS), np.int64)
        self._scales = np.ones(len(network.nodes))

    def finish(self) -> Program:
        network, nodes = self._network, self._nodes
        nodes[:, at.NEURON] = self._starts
        for index in range(len(network.nodes)):
            self._add_features(index)
            self._add_terms(index)
            self._add_factors(index)
            nodes[index + 1, [at.TERM, at.BLOCK]] = len(self._terms), len(self._blocks)
        nodes[network.after_products, at.CUT] = 1
        terms, blocks = np.array(self._terms, np.int64).reshape(-1, 4), np.array(self._blocks, np.int64).reshape(-1, 7)
        weights, data = np.concatenate(self._weights), np.concatenate([*self._data, np.zeros(LANES)])
        bias, least_error, most_error, lowest, highest, start, end = self._neurons
        return Program(
            nodes,
            terms,
            blocks,
            weights,
            data,
            bias,
            least_error,
            most_error,
            lowest,
            highest,
            start,
            end,
            self._scales,
            network.rounding,
        )

    def _stored(self, values: Tensor) -> int:
        self._data.append(values.detach().numpy().ravel())
        return sum(map(len, self._data[:-1]))

    def _add_features(self, index: int) -> None:
        network, own = self._network, self._nodes[index]
        node, bases = network.nodes[index], network.outgoing[index].bases if index in network.outgoing else ()
        curved, part = (
            [basis for basis in bases if not basis.piecewise_linear],
            slice(own[at.NEURON], own[at.NEURON] + node.size),
        )
        own[[at.SIZE, at.CURVED, at.STRIDE]] = node.size, bool(curved), node.size if curved else padded(node.size)
        if bases and all(type(basis) is InverseSquareRoot for basis in bases):
            own[at.CURVED] = at.GRADED
        own[at.ROWS] = 1 + sum(basis.size for basis in bases)
        own[at.SITE] = index > 0 and (bool(bases) or node.limits is not None)
        own[at.TIGHTEN] = network.worth_tightening(index) or (
            index == len(network.nodes) - 1 and node.limits is not None
        )
        own[at.READ] = any(index in other.sources for other in network.nodes)
        # A vector may run over the end of a node's features, into zeros.
        self._nodes[index + 1, at.FEATURE] = own[at.FEATURE] + padded(own[at.ROWS] * own[at.STRIDE]) + LANES
        if kinks := [basis.kinks.expand(node.size, -1) for basis in bases if basis.kinks is not None]:
            joined = torch.cat(kinks, 1).sort().values
            own[[at.KINK, at.KINKS]] = self._stored(joined), joined.shape[1]
        row, supports = 1, []
        for basis in bases:
            kind, breaks, degree = _kind_of(basis), 0, 0
            if isinstance(basis, Gaussian) and basis.support is not None:
                data, support = torch.cat([basis.centres, 1 / basis.widths], -1).flatten(1), basis.support
            elif kind in (at.SQUARE, at.INVERSE_ROOT):
                data, support = torch.zeros(1, 0), Interval(*torch.tensor([[-np.inf], [np.inf]]))
            elif (pieces := basis.pieces()) is not None:
                data = torch.cat([field.flatten(1) for field in pieces], 1)
                support = Interval(pieces.breaks[:, 0], pieces.breaks[:, -1])
                breaks, degree = pieces.breaks.shape[1], pieces.coefficients.shape[2] - 1
            else:
                logistic = _logistic(basis)
                assert logistic is not None
                data = logistic[1]
                centre, reach = -data[:, 1] / data[:, 0], _LOGISTIC_SUPPORT / data[:, 0].abs()
                support = Interval(centre - reach, centre + reach)
            assert kind is not None
            self._blocks.append(
                [kind, row, basis.size, self._stored(data), data.shape[1] * (len(data) > 1), breaks, degree]
            )
            row += basis.size
            supports += [torch.stack(support).double().expand(2, node.size)] * (not basis.piecewise_linear)
        if curved:
            ends = torch.stack(supports)
            self._neurons[5, part], self._neurons[6, part] = ends[:, 0].amin(0).numpy(), ends[:, 1].amax(0).numpy()
            self._scales[index] = min(basis.scale for basis in curved)
            if self._scales[index] > 1e50:  # polylines alone
                self._scales[index] = float((ends[:, 1] - ends[:, 0]).max()) / 4 + 1e-300
        self._neurons[3:5, part] = [[-np.inf], [np.inf]] if node.limits is None else torch.stack(node.limits).numpy()

    def _add_factors(self, index: int) -> None:
        if isinstance(node := self._network.nodes[index], Product):
            kind = node.kind if isinstance(node, Normalised) and node.kind.epsilon else None
            norm = self._stored(torch.tensor([kind.epsilon, kind.centred], dtype=torch.float64)) if kind else -1
            self._nodes[index, [at.PRODUCT, at.LEFT, at.RIGHT, at.NORM]] = 1, node.left, node.right, norm

    def _add_terms(self, index: int) -> None:
        if (layer := self._network.layers.get(index)) is None:
            return
        part = slice(self._starts[index], self._starts[index] + layer.size)
        self._neurons[0, part] = layer.bias.detach().numpy()
        if layer.error is not None:
            self._neurons[1:3, part] = torch.stack(layer.error).numpy()
        # Terms are never added together here, so no rounding comes in.
        matrices = [(term.source, 0, term.weight.unsqueeze(-1)) for term in layer.linear]
        matrices += [
            (source, 1, self._network.outgoing[source].weights[index]) for source in self._network.incoming[index]
        ]
        for source, row, weight in matrices:
            stride, length = self._nodes[source, at.STRIDE], padded(self._nodes[source, at.STRIDE] * weight.shape[2])
            matrix = np.zeros((layer.size, length))
            by_row = np.pad(weight.detach().mT.numpy(), ((0, 0), (0, 0), (0, stride - weight.shape[1])))
            matrix[:, : by_row[0].size] = by_row.reshape(layer.size, -1)
            self._terms.append(
                [source, self._nodes[source, at.FEATURE] + row * stride, length, sum(map(len, self._weights))]
            )
            self._weights.append(matrix.ravel())


def work_for(program: Program, reach: bool = False) -> Work:
    """With ``reach``, it keeps how far each input moves each neuron. Memory that a table does not use
    is never touched.
    """
    nodes = program.nodes
    neurons, features, count = nodes[-1, at.NEURON], nodes[-1, at.FEATURE], len(nodes) - 1
    points = np.where(nodes[:, at.CURVED], at.MOST_POINTS + 2 * LANES, 2) + nodes[:, at.KINKS]
    table = np.empty(int((points * nodes[:, at.ROWS] * nodes[:, at.STRIDE]).sum()) + LANES)
    own = dict(zip(Work._fields, np.zeros((Work._fields.index("grids"), neurons)), strict=False))
    own |= {
        name: np.zeros(features)
        for name in Work._fields[Work._fields.index("coefficient") : Work._fields.index("reached")]
    }
    return Work(
        **own,
        grids=np.zeros((neurons, 4), np.int64),
        table=table,
        reached=np.zeros(count, np.int64),
        table_end=np.zeros(count, np.int64),
        density=np.zeros(count),
        fewest=np.zeros(count),
        loose=np.zeros(count),
        cut=np.zeros(count),
        gradients=np.zeros((at.PLANES, neurons)),
        choices=np.zeros((at.PLANES, neurons)),
        gram=np.zeros((at.PLANES, at.PLANES)),
        vectors=np.zeros((8, max(neurons, 2 * LANES))),
        reach=np.zeros((neurons, nodes[0, at.SIZE] * reach)),
    )
