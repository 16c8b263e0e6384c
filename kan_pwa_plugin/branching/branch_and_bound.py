"""Branch and bound for the minima of some objectives on one box: up to two kinds of tree, which share the time.

Splitting neurons has strong but slow bounds, and works with any number of inputs. Splitting only the inputs has weak
but quick ones. With many inputs, the statistics of normalisations are split instead. Neither is always better, so each
objective gives more time to the kind that promises more.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from .effort import Effort
from .trees import Trees

#: The kind of search that promises less still gets this share of the other's time.
_LEAST_SHARE = 0.25
#: Takes points [point, inputs], the objective [point] that each is for, and whether there is time to descend from them.
Attack = Callable[[Tensor, Tensor, bool], None]


class BranchAndBound:
    """Iterate over :meth:`rounds`; :attr:`bounds` are certified at all times."""

    def __init__(self, kinds: Sequence[Trees], favoured: Trees | None = None) -> None:
        """A ``favoured`` kind gets most of the time, whatever it promises."""
        self._kinds, self._favoured = kinds, favoured

    @property
    def bounds(self) -> list[float]:
        return [max(each) for each in zip(*(kind.bounds for kind in self._kinds), strict=True)]

    def rounds(
        self, cutoffs: Callable[[], Sequence[float]], attack: Attack, share: float, effort: Effort
    ) -> Iterator[None]:
        """Branch until the bounds reach the ``cutoffs`` or cannot rise, or the effort is spent. Yield after each round.

        The points at which the relaxations are least go to ``attack``, which may take ``share`` of the time.
        """
        branching = attacking = 0.0
        while not effort.exhausted and (turns := self._unfinished(current := cutoffs())):
            kind, before = turns[0][0], sum(turns[0][0].seconds)
            points, owner = kind.step([spec for other, spec in turns if other is kind], current, effort)
            branching += sum(kind.seconds) - before
            started, thorough = time.perf_counter(), attacking < share * (branching + attacking)
            attack(points, owner, thorough)
            attacking += effort.seconds_since(started, 0.03 if thorough else 1e-3)
            yield

    def _unfinished(self, cutoffs: Sequence[float]) -> list[tuple[Trees, int]]:
        """The trees that can still lift a bound to its cutoff. First comes the most gap for the time spent."""
        bounds, turns = self.bounds, []
        opened = [
            (kind, set(kind.unfinished(cutoffs)), kind.seconds, _forecasts(kind, cutoffs)) for kind in self._kinds
        ]
        for kind, unfinished, seconds, forecasts in opened:
            for spec in (spec for spec in sorted(unfinished) if bounds[spec] < cutoffs[spec]):
                best = min(others[spec] for _, left, _, others in opened if spec in left)
                promise = (best / forecasts[spec]) ** 2 if self._favoured is None else float(kind is self._favoured)
                share = max(_LEAST_SHARE, promise) * _gap(bounds[spec], cutoffs[spec])
                turns.append((share / seconds[spec] if seconds[spec] else math.inf, kind, spec))
        return [(kind, spec) for _, kind, spec in sorted(turns, key=lambda turn: -turn[0])]


def _forecasts(kind: Trees, cutoffs: Sequence[float]) -> list[float]:
    """The gaps after as much time again, if they keep shrinking by the same factor each second."""
    now, earlier = (map(_gap, bounds, cutoffs) for bounds in (kind.bounds, kind.earlier_bounds))
    return [gap * max(min(gap / before, 1), 1e-4) ** 2 for gap, before in zip(now, earlier, strict=True)]


def _gap(bound: float, cutoff: float) -> float:
    return min(max(cutoff - bound, 1e-200), 1e200)
