"""Subproblems bounded by the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from .. import tuning
from ..kernels import layout as at
from ..kernels.running import Compiled
from ..propagation.backward import Objective, SlopeSite
from ..propagation.relaxation import Relaxation
from .effort import Effort
from .neuron_splitting import Advice
from .sensitivity import weighted_edges
from .subproblems import has_few_inputs, worth_an_interval

#: The most steps of ascent for a subproblem of splitting neurons, and for one of splitting inputs under constraints.
_STEPS = 20
_INPUT_STEPS = 3
#: Up to this cost of a box, a subproblem's hidden ranges get backward passes however many inputs there are.
_RETIGHTENING = 2**15
#: The share of the gap that a node's interpolation error may take, and the most points to a feature length.
_INTERPOLATION = 0.05
_MOST_DENSITY = 60.0
#: The seconds that a round of branching should take.
_ROUND = 0.04


class CompiledSubproblems:
    """See ``Subproblems``."""

    def __init__(self, code: Compiled, root: Relaxation, objective: Objective, inputs_only: bool = False) -> None:
        network, nodes, few = root.network, code.program.nodes, has_few_inputs(root.ranges[0])
        self._code, self._node, self._specs = code, objective.node, objective.specs[0]
        self.width, self.length, self.nodes, self.inputs_only = code.width, 3 * code.width, code.parts, inputs_only
        self.sites, self.batch = {SlopeSite(index): part for index, part in enumerate(code.parts)}, 8
        passes = few or code.cost <= _RETIGHTENING
        worth = [worth_an_interval(network, i) or bool(passes and nodes[i, at.READ]) for i in range(len(network.nodes))]
        self._efforts = np.where(worth, at.PASSES if passes else at.INTERVALS, at.KEEP)
        self._efforts[0] = at.PASSES if few else at.KEEP
        limited = any(node.limits and node.limits.upper.isfinite().any() for node in network.nodes[self._node :])
        self._steps = _INPUT_STEPS * limited if inputs_only else _STEPS
        self._sensitivity = np.zeros(nodes[-1, at.FEATURE])
        for source, weight in weighted_edges(root, objective).items():
            first, stride, rows = nodes[source, [at.FEATURE, at.STRIDE, at.ROWS]]
            features = self._sensitivity[first : first + rows * stride].reshape(rows, stride)
            features[1:, : weight.shape[1]] = weight.norm(dim=0).T.numpy()
        self._density = np.full(len(network.nodes), tuning.KERNEL_DENSITY)

    def bound(self, problems: Tensor, owner: Tensor, cutoff: Tensor, inherited: Tensor, effort: Effort) -> Advice:
        code, count, specs = self._code, len(owner), self._specs[owner].contiguous().numpy()
        bound, advice = torch.empty_like(cutoff), cutoff.new_zeros(count, 4, self.width)
        errors, rows = np.zeros((count, len(code.parts))), problems.view(count, 3, -1).numpy()
        given = rows, self._efforts, self._node, specs, cutoff.numpy(), self._steps, self._sensitivity
        found = bound.numpy(), advice.numpy(), errors
        code.run(code.code.bound_subproblems, count, (self._density, 4), *given, *found, reach=self.inputs_only)
        gaps = cutoff - (bound := bound.fmax(inherited))
        best = gaps.topk(min(tuning.POINTS_PER_ROUND, count)).indices
        if (gaps > 0).any():  # make the grids as fine as the gaps that are left call for
            shares = np.median((torch.from_numpy(errors) / gaps.unsqueeze(1))[gaps > 0].numpy(), 0)
            factors = np.sqrt(np.nan_to_num(shares / _INTERPOLATION, nan=1)).clip(0.7, 1.5)
            self._density = (self._density * factors).clip(2, _MOST_DENSITY)
        best = best[gaps[best] > 0] if (gaps > 0).any() else best[:1]
        points, cost = advice[best, 2:, self.nodes[0]].flatten(0, 1), (2e-6 + 1e-10 * code.cost) * (2 + self._steps)
        scores, places = advice[:, 0].nan_to_num(0), advice[:, 1]
        return Advice(bound, problems, scores, places, points, best.repeat_interleave(2), 1e-3 + count * cost)

    def pace(self, rows: int, levels: int, seconds: float) -> None:
        if 2 * rows > self.batch or seconds > _ROUND:
            affordable = rows * _ROUND / seconds
            self.batch = int(max(4, min(2 * self.batch, tuning.MOST_SUBPROBLEMS, affordable)))
