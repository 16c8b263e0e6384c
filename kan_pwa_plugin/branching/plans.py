"""Splits that are planned ahead for each subproblem, from scores that are corrected by what earlier splits gained."""

import math

import torch
from torch import Tensor

#: The share of the record of past gains that remains after a round, and the share lent to every neuron as a prior.
_HISTORY_DECAY = 0.9
_HISTORY_PRIOR = 0.02
#: How many splits are planned ahead for a subproblem.
PLANNED_SPLITS = 4
#: The share of an input's score that remains after it is split once.
INPUT_SCORE_LEFT = 0.45


class SplitPlanner:
    """Neurons are numbered through all nodes in order. A plan is [split, 3]: a neuron, a place, and
    the gain expected.
    """

    def __init__(self, neurons: int, objectives: int, device: torch.device) -> None:
        # For each objective and neuron: what splitting it has gained, and what that was expected to gain.
        self._history = torch.zeros(2, objectives, neurons, dtype=torch.float64, device=device)

    def plan(self, owner: Tensor, scores: Tensor, lower: Tensor, upper: Tensor, place: Tensor, left: float) -> Tensor:
        """[box, split, 3], with a negative gain if nothing can be split. A split leaves the share ``left`` of a score.

        ``owner`` [box] is each subproblem's objective. The other tensors are [box, neuron or the first of them].
        """
        splittable = (lower < place) & (place < upper)
        gained, expected = self._history + _HISTORY_PRIOR * self._history.sum(-1, keepdim=True)
        rate = (gained / expected).nan_to_num(1).clamp(min=1e-3)[:, : scores.shape[1]][owner]
        # Where nothing has a score, the widest neuron is as good a guess as any.
        merit = (scores * rate + 1e-200 * (upper - lower)).where(splittable, -1.0)
        scores, splits = scores.where(splittable, -1.0), []
        for _ in range(PLANNED_SPLITS):
            neuron = merit.argmax(-1, keepdim=True)
            splits.append(torch.cat([neuron.double(), place.gather(1, neuron), scores.gather(1, neuron)], -1))
            for tensor in merit, scores:
                tensor.scatter_(1, neuron, tensor.gather(1, neuron) * left)
        return torch.stack(splits, 1)

    def learn(self, owner: Tensor, rows: Tensor, levels: int, gain: Tensor, gap: Tensor) -> None:
        """The first ``levels`` splits of the plans that end the ``rows`` raised the bounds by ``gain`` [box], out of
        ``gap``.
        """
        splits = _plans(rows)[:, :levels]
        expected = splits[..., 2].clamp(min=0)
        total = expected.sum(1, keepdim=True)
        seen = torch.stack([gain.unsqueeze(1), total.minimum(gap.unsqueeze(1))]) * (expected / total)
        self._history[:, owner.unique()] *= _HISTORY_DECAY
        entry = owner.unsqueeze(1) * self._history.shape[-1] + splits[..., 0].long()
        self._history.view(2, -1).index_add_(1, entry.flatten(), seen.flatten(1).nan_to_num(0, 0, 0))


def children(rows: Tensor, neurons: int, levels: int) -> Tensor:
    """Make the first ``levels`` planned splits. A row starts with the lower ends of all ``neurons``, then the upper
    ones.
    """
    for level in range(levels):
        neuron, place, _ = _plans(rows)[:, level].split(1, 1)
        low, high = neuron.long(), neuron.long() + neurons
        lower, upper = rows.gather(1, low), rows.gather(1, high)
        place = place.where((lower < place) & (place < upper), (lower / 2 + upper / 2).clamp(lower, upper))
        rows = torch.cat([rows.scatter(1, high, place), rows.scatter(1, low, place)])
    return rows


def levels_for(parents: int, room: int) -> int:
    """How often to split: more while parents are few."""
    return min(PLANNED_SPLITS, max(1, int(math.log2(room / 4 / parents))))


def _plans(rows: Tensor) -> Tensor:
    return rows[:, -3 * PLANNED_SPLITS :].unflatten(1, (PLANNED_SPLITS, 3))
