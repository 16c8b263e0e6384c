"""Splitting neurons, or the inputs alone, with the subproblems bounded by the compiled kernels."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..kernels import layout as at
from ..kernels.running import Compiled
from ..propagation.backward import CHORDS, Objective, Slopes
from ..propagation.relaxation import Relaxation
from ..settings import SETTINGS
from .effort import Effort
from .plans import Planner
from .sensitivity import weighted_edges
from .subproblems import has_few_inputs, worth_an_interval
from .trees import Trees


class CompiledSplitting(Trees):
    """A row has both ends of every neuron's range, the offsets to start the ascent from, and its planned splits."""

    def __init__(
        self,
        code: Compiled,
        root: Relaxation,
        objective: Objective,
        bounds: Sequence[float],
        memory: int,
        start: Slopes = CHORDS,
        inputs_only: bool = False,
    ) -> None:
        """As for ``NeuronSplitting``. With ``inputs_only`` the bounds are quicker, and no other neuron is split."""
        network, nodes = root.network, code.program.nodes
        self._code, self._inputs_only, self._inputs = code, inputs_only, network.inputs
        self._node, self._specs = objective.node, objective.specs[0]
        self._planner = Planner(code.width, len(bounds), network.device)
        roots = self._specs.new_zeros(len(bounds), 3 * code.width + 3 * SETTINGS.planned_splits)
        fields = roots[:, : 3 * code.width].unflatten(1, (3, -1))
        for part, (lower, upper) in zip(code.parts, root.ranges, strict=True):
            fields[:, 0, part], fields[:, 1, part] = lower, upper
        for site, offsets in start.offsets.items():
            fields[:, 2, code.parts[site.node]] = offsets[0]
        super().__init__(roots, bounds, memory)

        few = has_few_inputs(root.ranges[0])
        passes = few or code.cost <= SETTINGS.kernel_retightening
        worth = [worth_an_interval(network, i) or bool(passes and nodes[i, at.READ]) for i in range(len(network.nodes))]
        self._efforts = np.where(worth, at.PASSES if passes else at.INTERVALS, at.KEEP)
        self._efforts[0] = at.PASSES if few else at.KEEP
        constrained = any(
            node.limits is not None and node.limits.upper.isfinite().any() for node in network.nodes[self._node :]
        )
        self._steps = SETTINGS.kernel_input_steps * constrained if inputs_only else SETTINGS.kernel_steps
        self._sensitivity = np.zeros(nodes[-1, at.FEATURE])
        for source, weight in weighted_edges(root, objective).items():
            first, stride, rows = nodes[source, [at.FEATURE, at.STRIDE, at.ROWS]]
            features = self._sensitivity[first : first + rows * stride].reshape(rows, stride)
            features[1:, : weight.shape[1]] = weight.norm(dim=0).T.numpy()
        self._density = np.full(len(network.nodes), SETTINGS.kernel_density)
        self._batch = 8

    def step(self, order: Sequence[int], cutoffs: Sequence[float], effort: Effort) -> tuple[Tensor, Tensor]:
        started, code, width = time.perf_counter(), self._code, self._code.width
        rows, inherited, owner, levels = self._children(order, int(min(self._batch, effort.left)), width)
        problems, cutoff = rows[:, : 3 * width].unflatten(1, (3, width)).contiguous(), rows.new_tensor(cutoffs)[owner]
        bound, advice = torch.empty_like(cutoff), rows.new_zeros(len(rows), 4, width)
        errors, specs = np.zeros((len(rows), len(code.parts))), self._specs[owner].contiguous()
        given = (
            problems.numpy(),
            self._efforts,
            self._node,
            specs.numpy(),
            cutoff.numpy(),
            self._steps,
            self._sensitivity,
        )
        found = bound.numpy(), advice.numpy(), errors
        code.run(code.code.bound_subproblems, len(rows), (self._density, 4), *given, *found, reach=self._inputs_only)
        bound = bound.maximum(inherited)
        if not self._inputs_only:
            self._planner.learn(owner, rows, levels, bound.minimum(cutoff) - inherited, cutoff - inherited)
        effort.spend(len(rows))

        split, left = slice(None), SETTINGS.neuron_score_left
        if self._inputs_only:
            split, left = code.parts[0], SETTINGS.input_score_left
        (lower, upper), (scores, places) = problems[:, :2, split].unbind(1), advice[:, :2, split].unbind(1)
        plan = self._planner.plan(owner, scores.nan_to_num(0), lower, upper, places, left)
        seconds = effort.seconds_since(started, 1e-3 + len(rows) * (2e-6 + 1e-10 * code.cost) * (2 + self._steps))
        self._put(
            torch.cat([problems.flatten(1), plan.flatten(1)], 1), bound, owner, plan[:, 0, 2] < 0, cutoffs, seconds
        )
        self._adapt(errors, (cutoff - bound).numpy())
        if 2 * len(rows) > self._batch or seconds > SETTINGS.kernel_round:
            self._batch = int(
                max(4, min(2 * self._batch, SETTINGS.most_subproblems, len(rows) * SETTINGS.kernel_round / seconds))
            )
        best = (cutoff - bound).topk(min(SETTINGS.points_per_round, len(bound))).indices
        best = best[bound[best] < cutoff[best]] if (bound < cutoff).any() else best[:1]
        return advice[best, 2:, : self._inputs].flatten(0, 1), owner[best].repeat_interleave(2)

    def _adapt(self, errors: np.ndarray, gaps: np.ndarray) -> None:
        """Make the grids as fine as the gaps that are left call for."""
        if (gaps > 0).any():
            shares = np.nan_to_num(
                np.median(errors[gaps > 0] / gaps[gaps > 0, None], 0) / SETTINGS.kernel_interpolation, nan=1
            )
            self._density = (self._density * np.sqrt(shares).clip(0.7, 1.5)).clip(2, SETTINGS.kernel_most_density)
