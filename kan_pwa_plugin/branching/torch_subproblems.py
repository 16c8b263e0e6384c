"""Subproblems bounded by the torch code."""

import math
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .. import tuning
from ..numerics.interval import Interval
from ..propagation.ascent import free_sites
from ..propagation.backward import Objective, Slopes
from ..propagation.relaxation import Relaxation
from .effort import Effort
from .heuristic import Brancher
from .neuron_splitting import Advice
from .sensitivity import weighted_edges
from .subproblems import Bounder, reduced_cost_tightening

#: The most steps of ascent for a subproblem.
_SUBPROBLEM_STEPS = 12
#: The rest of a round takes about as long as so many steps.
_ROUND_OVERHEAD = 5
#: A round should take this many times its fixed cost. Larger batches split subproblems that need no split.
_ROUND_LENGTH = 4


class TorchSubproblems:
    """See ``Subproblems``."""

    inputs_only = False

    def __init__(self, root: Relaxation, objective: Objective) -> None:
        network, sensitivity = root.network, weighted_edges(root, objective)
        self._objective, self._brancher = objective, Brancher(network, sensitivity)
        self._bounders = [Bounder(root, sensitivity) for _ in objective.specs[0]]
        sites = free_sites(network, len(network.nodes))
        self.nodes = _consecutive([node.size for node in network.nodes])
        self.sites = dict(zip(sites, _consecutive([network.nodes[site.node].size for site in sites]), strict=True))
        self.width = self.nodes[-1].stop
        self.length = 2 * self.width + sum(network.nodes[site.node].size for site in sites)
        self._fewest = self.batch = max(2, min(tuning.FEWEST_SUBPROBLEMS, 2**15 // network.widest))
        most = min(tuning.MOST_SUBPROBLEMS, 2**17 // network.widest) * (16 if objective.specs.is_cuda else 1)
        self._most, self._fixed_cost, self._steps = max(self._fewest, most), math.inf, 1

    def bound(self, problems: Tensor, owner: Tensor, cutoff: Tensor, inherited: Tensor, effort: Effort) -> Advice:
        lower, upper, offsets = problems.tensor_split([self.width, 2 * self.width], 1)
        ranges = [Interval(lower[:, part], upper[:, part]) for part in self.nodes]
        slopes = Slopes({site: offsets[:, None, part] for site, part in self.sites.items()})
        objective = Objective(self._objective.node, self._objective.specs[0, owner].unsqueeze(1))
        bounder = self._bounders[int(owner[0])]
        batch = bounder.bound(objective, ranges, slopes, _SUBPROBLEM_STEPS, cutoff, effort.deadline)
        ranges, ascent = reduced_cost_tightening(batch, cutoff), batch.ascent
        fields = [side for sides in zip(*ranges, strict=True) for side in sides]
        self._steps = ascent.steps + _ROUND_OVERHEAD
        return Advice(
            batch.bound.maximum(inherited),
            torch.cat([*fields, *(ascent.slopes.offsets[site][:, 0] for site in self.sites)], 1),
            *self._brancher.advise(batch, ranges, cutoff),
            torch.cat([ascent.mean(0)[:, 0], ascent.parts[0][:, 0, -1]]),
            torch.arange(len(owner), device=owner.device).repeat(2),
            self._steps * (1e-3 + 3e-7 * len(owner) * batch.relaxation.network.widest),
        )

    def pace(self, rows: int, levels: int, seconds: float) -> None:
        """The quickest step of ascent so far is taken for a step's fixed cost."""
        self._fixed_cost = fixed = min(self._fixed_cost, seconds / self._steps)
        if levels and 4 * rows > self.batch:
            affordable = rows * (_ROUND_LENGTH - 1) * fixed / max(seconds / self._steps - fixed, 1e-6)
            self.batch = int(min(self._most, 2 * self.batch, max(self._fewest, affordable)))


def _consecutive(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
