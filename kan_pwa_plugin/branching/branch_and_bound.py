"""Branch and bound for the minima of some objectives on one box: up to two kinds of tree, which share the time.

Splitting neurons has strong but slow bounds, and works with any number of inputs. Splitting only the inputs has weak
but quick ones. With many inputs, the statistics of normalisations are split instead. Neither is always better, so each
objective gives more time to the kind that promises more.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from ..clock import NEVER, Deadline
from ..kernels.running import compiled
from ..propagation.backward import CHORDS, Objective, Slopes
from ..propagation.relaxation import Relaxation
from ..settings import SETTINGS
from .compiled_splitting import CompiledSplitting
from .effort import Effort
from .input_splitting import InputSplitting, suits
from .neuron_splitting import NeuronSplitting
from .statistic_splitting import StatisticSplitting, statistics_of
from .subproblems import has_few_inputs
from .trees import Trees

#: Takes points [point, inputs], the objective [point] that each is for, and whether there is time to descend from them.
Attack = Callable[[Tensor, Tensor, bool], None]


class BranchAndBound:
    """Iterate over :meth:`rounds`; :attr:`bounds` are certified at all times."""

    def __init__(
        self,
        root: Relaxation,
        objective: Objective,
        bounds: Sequence[float],
        memory: int,
        cuts: tuple[Relaxation, Slopes] | None = None,
        semidefinite: bool = False,
        deadline: Deadline = NEVER,
    ) -> None:
        """As for ``NeuronSplitting``, which takes the result of ``with_cuts`` for its root and start, if given.

        ``semidefinite`` says that this bound has paid on the root.
        """
        cut, start = cuts or (root, CHORDS)
        #: A kind that gets most of the time whatever it promises. On a ReLU network with few inputs, splitting neurons
        #: has the better bound for long, but splitting inputs nearly always finishes first.
        self._favoured: Trees | None = None
        if (code := compiled(cut.network, deadline)) and (plain := compiled(root.network, deadline)):
            few = has_few_inputs(root.ranges[0])
            self._kinds: list[Trees] = [CompiledSplitting(code, cut, objective, bounds, memory // (1 + few), start)]
            if few:
                self._kinds.append(CompiledSplitting(plain, root, objective, bounds, memory // 2, inputs_only=True))
                self._favoured = self._kinds[-1] if root.network.piecewise_linear else None
            return
        other: type[InputSplitting | StatisticSplitting] | None = InputSplitting if suits(root) else None
        if other is None and semidefinite and statistics_of(root.network):
            other = StatisticSplitting
        self._kinds = [] if other is None else [other(root, objective, bounds, memory // 2)]
        # Through a LayerNorm of hundreds of values, a subproblem that splits a neuron costs seconds and gains nothing.
        if other is not StatisticSplitting or not root.network.has_wide_elementwise:
            self._kinds.insert(0, NeuronSplitting(cut, objective, bounds, memory // (1 + len(self._kinds)), start))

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
                share = max(SETTINGS.least_share, promise) * _gap(bounds[spec], cutoffs[spec])
                turns.append((share / seconds[spec] if seconds[spec] else math.inf, kind, spec))
        return [(kind, spec) for _, kind, spec in sorted(turns, key=lambda turn: -turn[0])]


def _forecasts(kind: Trees, cutoffs: Sequence[float]) -> list[float]:
    """The gaps after as much time again, if they keep shrinking by the same factor each second."""
    now, earlier = (map(_gap, bounds, cutoffs) for bounds in (kind.bounds, kind.earlier_bounds))
    return [gap * max(min(gap / before, 1), 1e-4) ** 2 for gap, before in zip(now, earlier, strict=True)]


def _gap(bound: float, cutoff: float) -> float:
    return min(max(cutoff - bound, 1e-200), 1e200)
