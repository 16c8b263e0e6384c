"""Branch and bound for the minima of some objectives on one box: two kinds of tree, which share the time.

Splitting neurons has strong but slow bounds, and works with any number of inputs. Splitting only the inputs has weak
but quick ones. Neither is always better, so each objective gives more time to the kind that promises more.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from ..clock import Deadline
from ..propagation.backward import CHORDS, Objective, Slopes
from ..propagation.relaxation import Relaxation
from .input_splitting import InputSplitting, suits
from .neuron_splitting import NeuronSplitting
from .trees import Trees

_LEAST_SHARE = 0.25  # of the leader's time
_HEAD_START = 0.05  # seconds for each objective, in which splitting neurons settles most easy queries

#: Trees, each as its kind and its objective.
Turns = list[tuple[Trees, int]]


class BranchAndBound:
    """Call :meth:`step` while something is :meth:`unfinished`; :attr:`bounds` are certified at all times."""

    def __init__(
        self,
        root: Relaxation,
        objective: Objective,
        bounds: Sequence[float],
        memory: int,
        cuts: tuple[Relaxation, Slopes] | None = None,
    ) -> None:
        """As for ``NeuronSplitting``, which takes the result of ``with_cuts`` for its root and start, if given."""
        both, (cut, start) = suits(root), cuts or (root, CHORDS)
        self._kinds: list[Trees] = [NeuronSplitting(cut, objective, bounds, memory // (1 + both), start)]
        if both:
            self._kinds.append(InputSplitting(root, objective, bounds, memory // 2))

    @property
    def bounds(self) -> list[float]:
        return [max(each) for each in zip(*(kind.bounds for kind in self._kinds), strict=True)]

    @property
    def subproblems(self) -> int:
        return sum(kind.subproblems for kind in self._kinds)

    def step(self, turns: Turns, cutoffs: Sequence[float], deadline: Deadline) -> tuple[Tensor, Tensor]:
        """One ``Trees.step`` of the first kind among ``turns``, which are from :meth:`unfinished`."""
        first = turns[0][0]
        return first.step([spec for kind, spec in turns if kind is first], cutoffs, deadline)

    def unfinished(self, cutoffs: Sequence[float]) -> Turns:
        """The trees that can still lift a bound to its cutoff. First comes the most gap for the time spent."""
        bounds, turns = self.bounds, []
        opened = [
            (kind, set(kind.unfinished(cutoffs)), kind.seconds, _forecasts(kind, cutoffs)) for kind in self._kinds
        ]
        for position, (kind, unfinished, seconds, forecasts) in enumerate(opened):
            for spec in (spec for spec in sorted(unfinished) if bounds[spec] < cutoffs[spec]):
                best = min(others[spec] for _, left, _, others in opened if spec in left)
                share = max(_LEAST_SHARE, (best / forecasts[spec]) ** 2) * _gap(bounds[spec], cutoffs[spec])
                spent = seconds[spec] + position * _HEAD_START
                turns.append((share / spent if spent else math.inf, kind, spec))
        return [(kind, spec) for _, kind, spec in sorted(turns, key=lambda turn: -turn[0])]


def _forecasts(kind: Trees, cutoffs: Sequence[float]) -> list[float]:
    """The gaps after as much time again, if they keep shrinking by the same factor each second."""
    now, earlier = (map(_gap, bounds, cutoffs) for bounds in (kind.bounds, kind.earlier_bounds))
    return [gap * max(min(gap / before, 1), 1e-4) ** 2 for gap, before in zip(now, earlier, strict=True)]


def _gap(bound: float, cutoff: float) -> float:
    return min(max(cutoff - bound, 1e-200), 1e200)
