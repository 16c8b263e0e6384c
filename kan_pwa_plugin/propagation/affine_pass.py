"""One quick forward pass over very many small parts of a box, by intervals and affine arithmetic together."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.interval import Interval, total
from .affine import Fit, Forms
from .cubic_cache import CubicCache
from .relaxation import Relaxation


class AffineBounds(NamedTuple):
    """The box axis is last."""

    forms: Forms
    #: [size, box] for each node.
    ranges: list[Interval]
    #: [box] whether no trace stays within the root's ranges.
    empty: Tensor
    #: For each node and each source of its curves: their fit, and each curve's range [out, neuron, box].
    curves: list[dict[int, tuple[Fit, Interval]]]


class AffinePass:
    def __init__(self, root: Relaxation, basis: Tensor | None, memory: int) -> None:
        """``root`` has one box and every node's range. ``basis`` is as for ``Forms``, and ``memory`` is in bytes."""
        self._root, self._basis = root, basis
        self._caches = {source: CubicCache(root, source, memory // len(root.tables)) for source in root.tables}

    def over(self, box: Interval) -> AffineBounds:
        """``box`` is [inputs, box]. Without a change of basis it must lie in the root's."""
        root, nodes = self._root, self._root.network.nodes
        forms = Forms(root.network, root.rounding, box, self._basis)
        found = AffineBounds(forms, [], torch.zeros_like(box.lower[0], dtype=torch.bool), [{} for _ in nodes])
        bounds = box if self._basis is None else forms.range(forms[0])
        for index, known in enumerate(bounds.transposed for bounds in root.ranges):
            if index:
                curves, size = found.curves[index], root.size_of_terms(index)
                forms.extend(nodes[index].linearise(forms.ranges), {s: fit for s, (fit, _) in curves.items()}, size.T)
                sums = (Interval(each.lower.sum(1), each.upper.sum(1)) for _, each in curves.values())
                interval = total(nodes[index].interval(forms.ranges, 4 * root.rounding * size).transposed, *sums)
                wide = root.network.is_wide_elementwise(index)
                bounds = interval if wide else forms.range(forms[index]).meet(interval)
            lower, upper = bounds.meet(known)
            found.empty.logical_or_((lower > upper).any(0))
            found.ranges.append(Interval(lower.minimum(known.upper), upper.maximum(lower).minimum(known.upper)))
            forms.settle(found.ranges[index])
            for reader, part in self._caches[index].fit(found.ranges[index]).items() if index in self._caches else ():
                found.curves[reader][index] = part
        return found
