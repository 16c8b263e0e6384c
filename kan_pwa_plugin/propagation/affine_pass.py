"""One quick forward pass over very many small parts of a box, by intervals and affine arithmetic together."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.nodes import Product
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW, radius_of
from .affine import Fit, Form, Forms
from .cubic_cache import CubicCache
from .relaxation import Relaxation


class AffineBounds(NamedTuple):
    """The box axis is last."""

    forms: Forms
    #: [size, box] for each node.
    ranges: list[Interval]
    #: [box] whether no trace stays within the root's ranges.
    empty: Tensor
    #: For each node and each of its terms: the source, and [out, neuron, box] how far that neuron can move that output.
    #: The terms of a product are [out, 1, box].
    moves: list[list[tuple[int, Tensor]]]

    def blame(self, form: Form, node: int, weights: Tensor) -> Tensor:
        """[inputs, box] what the neurons' unknowns cost ``form``, passed back to the inputs that move those neurons.

        The form combines the entries of ``node`` with weights of the sizes ``weights`` [size, box].
        """
        forms, network, cost = self.forms, self.forms.network, form.generators[0].abs()
        scores = [torch.zeros_like(bounds.lower) for bounds in self.ranges]
        for index, start in [*forms.parabolas.items(), *forms.leftovers.items()]:
            if start < len(cost) and (index or forms.framed):
                scores[index] += cost[start : start + len(scores[index])]
        scores[node] += weights * form.noise
        total = torch.zeros_like(scores[0])
        for index in range(len(scores) - 1, -1, -1):
            layer, moves = network.layers.get(index), self.moves[index]
            if index == 0 or (layer is not None and layer.sources == (0,) and not layer.curves):
                moved = forms.forms[index].generators[:, : len(total)].abs()  # in the frame's coordinates
                total += (moved * (scores[index] / (moved.sum(1) + UNDERFLOW)).unsqueeze(1)).sum(0)
                continue
            share = (scores[index] / (sum(moved.sum(1) for _, moved in moves) + UNDERFLOW)).unsqueeze(1)
            for source, moved in moves:
                passed = (share * moved).sum(1 if layer is None else 0)
                scores[source] += passed.sum_to_size(scores[source].shape)
        return total


class AffinePass:
    def __init__(self, root: Relaxation, frame: Tensor | None, memory: int) -> None:
        """``root`` has one box and every node's range. ``frame`` is as for ``Forms``, and ``memory`` is in bytes."""
        self._network, self._rounding, self._frame = root.network, root.rounding, frame
        self._known = [bounds.transposed for bounds in root.ranges]
        self._sizes = {index: root.size_of_terms(index).T for index in root.network.layers}
        self._windows = {source: CubicCache(root, source, memory // len(root.tables)) for source in root.tables}

    def over(self, box: Interval) -> AffineBounds:
        """``box`` is [inputs, box]. Without a frame it must lie in the root's."""
        forms = Forms(self._network, self._rounding, box, self._frame)
        fits: dict[int, dict[int, tuple[Fit, Interval]]] = {index: {} for index in range(len(self._known))}
        swept = AffineBounds(forms, [], torch.zeros_like(box.lower[0], dtype=torch.bool), [])
        for index, known in enumerate(self._known):
            if index:
                forms.extend({source: fit for source, (fit, _) in fits[index].items()}, self._sizes.get(index))
                bounds, moves = self._interval(index, swept.ranges, {s: part for s, (_, part) in fits[index].items()})
                bounds = bounds.meet(forms.range(forms.forms[index]))
            else:
                bounds, moves = box if self._frame is None else forms.range(forms.forms[0]), []
            bounds = bounds.meet(known)
            swept.empty.logical_or_((bounds.lower > bounds.upper).any(0))
            bounds = Interval(
                bounds.lower.minimum(known.upper), bounds.upper.maximum(bounds.lower).minimum(known.upper)
            )
            forms.settle(bounds)
            swept.ranges.append(bounds)
            swept.moves.append(moves)
            for reader, part in self._windows[index].fit(bounds).items() if index in self._windows else ():
                fits[reader][index] = part
        return swept

    def _interval(
        self, index: int, ranges: list[Interval], curves: dict[int, Interval]
    ) -> tuple[Interval, list[tuple[int, Tensor]]]:
        node = self._network.nodes[index]
        if isinstance(node, Product):
            left, right = ranges[node.left], ranges[node.right]
            moves = [(node.left, left.width * right.magnitude), (node.right, right.width * left.magnitude)]
            return node.interval(left.transposed, right.transposed).transposed, [(s, m[:, None]) for s, m in moves]
        layer = self._network.layers[index]
        middle, radius = layer.bias.unsqueeze(1), 4 * self._rounding * self._sizes[index]
        if layer.error is not None:
            middle, radius = middle + layer.error.middle.unsqueeze(1), radius + layer.error.width.unsqueeze(1) / 2
        moves = []
        for term in layer.linear:
            source = ranges[term.source]
            middle, radius = middle + term.weight @ source.middle, radius + term.weight.abs() @ radius_of(source)
            moves.append((term.source, term.weight.abs().unsqueeze(-1) * source.width))
        lower, upper = middle - radius, middle + radius
        for origin, part in curves.items():
            lower, upper = lower + part.lower.sum(1), upper + part.upper.sum(1)
            moves.append((origin, part.width))
        return Interval(lower, upper), moves
