"""A MILP beside the branch and bound, on a thread of its own. Whichever decides a case first ends the other."""

import math
import threading
from contextlib import closing
from queue import SimpleQueue

import torch
from torch import Tensor

from .. import tuning
from ..branching.effort import Effort
from ..clock import Deadline
from ..errors import KanPwaError
from ..milp.solvers import Solver
from ..propagation.backward import Objective
from ..propagation.relaxation import Relaxation
from .refinement import Refinement


def suits_milp(relaxation: Relaxation) -> bool:
    """Whether the MILP is exact, and small enough to stand a chance."""
    network = relaxation.network
    neurons = sum(network.nodes[source].size for source in network.outgoing)
    return network.only_layers and network.piecewise_linear and neurons <= tuning.PORTFOLIO_NEURONS


class BackgroundMilp:
    """It starts at once. :attr:`bound` is certified at all times, and :attr:`inputs` gets the solver's best input."""

    def __init__(
        self, relaxation: Relaxation, objective: Objective, bound: float, cutoff: float, deadline: Deadline
    ) -> None:
        self.bound, self.inputs, self._deadline = bound, SimpleQueue[Tensor](), deadline.share(1)
        self._thread = threading.Thread(target=self._solve, args=(relaxation, objective, cutoff), daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        self._deadline.cancel()
        self._thread.join()

    def _solve(self, relaxation: Relaxation, objective: Objective, cutoff: float) -> None:
        with torch.no_grad(), closing(Solver("auto")) as solver:
            try:
                run = Refinement(relaxation, objective.node, objective.specs[0, 0], self.bound, solver, "incremental")
                point = run.step(math.inf, 0.0, Effort(self._deadline), cutoff)
            except KanPwaError:  # a model that is too large; the branch and bound goes on alone
                return
        if point is not None:
            self.inputs.put(point)
        self.bound = run.bound
