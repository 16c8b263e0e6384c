"""The least value of some linear functions of the outputs, among the inputs whose outputs meet linear constraints."""

import numpy as np
import torch
from torch import Tensor

from ..clock import Deadline, OutOfTime
from ..network.graph import Network
from .gradient_search import affordable_starts, descend
from .region import Polytope, Region

_MOST_POLISHED_INPUTS, _POLISHING_STEPS = 64, 25


class FeasibleIncumbents:
    """As ``Incumbents``. A point counts only if its outputs are in the polytope, with no tolerance."""

    def __init__(self, network: Network, region: Region, specs: Tensor, outputs: Polytope) -> None:
        self._network, self._region, self._specs, self._outputs = network, region, specs, outputs
        self._generator = torch.Generator().manual_seed(0)
        self.values, self.inputs = torch.full_like(specs[:, 0], torch.inf), region.box.middle.repeat(len(specs), 1)

    def explore(self, deadline: Deadline) -> None:
        starts = affordable_starts(self._network, 1)
        x = self._region.sample(16 * starts, self._generator)
        self._evaluate(x)
        x = descend(lambda z: self._excess(self._network.trace(z)[-1]).amax(1), self._region, x[:starts], 30, deadline)[
            0
        ]
        self._evaluate(x)
        for spec in range(len(self._specs)):
            self._polish(self.inputs[spec], spec, deadline)

    def offer(self, x: Tensor, owner: Tensor, deadline: Deadline, polish: bool) -> None:
        self._evaluate(x := self._region.repair(x))
        if polish:
            self._polish(x[0], int(owner[0]), deadline)

    def _excess(self, y: Tensor) -> Tensor:
        return y @ self._outputs.matrix.T - self._outputs.limit

    def _evaluate(self, x: Tensor) -> None:
        y = self._network(x)
        feasible = self._region.contains(x) & (self._excess(y) <= 0).all(1)
        least, where = (
            (y @ self._specs.T).nan_to_num(torch.inf, torch.inf, torch.inf).where(feasible[:, None], torch.inf).min(0)
        )
        self.inputs = torch.where((least < self.values).unsqueeze(1), x[where], self.inputs)
        self.values = torch.minimum(least, self.values)

    def _polish(self, start: Tensor, spec: int, deadline: Deadline) -> None:
        """An optimum is usually on a constraint, which gradient steps cross and recross. SLSQP (Kraft, 1988) follows
        it.
        """
        from scipy.optimize import minimize

        if len(start) > _MOST_POLISHED_INPUTS:
            return
        polytope, margin = self._region.polytope, 1e-10 * (1 + self._outputs.limit.abs())

        def rows(x: Tensor) -> Tensor:
            """The objective, and then what must not be negative."""
            deadline.check()
            y = self._network.trace(x[None])[-1][0]
            inside = x[:0] if polytope is None else polytope.limit - polytope.matrix @ x
            return torch.cat([self._specs[spec, None] @ y, -self._excess(y) - margin, inside])

        def values(x: np.ndarray) -> np.ndarray:
            return rows(start.new_tensor(x)).nan_to_num().cpu().numpy()

        def slopes(x: np.ndarray) -> np.ndarray:
            return torch.autograd.functional.jacobian(rows, start.new_tensor(x)).nan_to_num().cpu().numpy()

        try:
            found = minimize(
                lambda x: values(x)[0],
                start.cpu().numpy(),
                method="SLSQP",
                jac=lambda x: slopes(x)[0],
                bounds=torch.cat(self._region.box).T.tolist(),
                constraints={"type": "ineq", "fun": lambda x: values(x)[1:], "jac": lambda x: slopes(x)[1:]},
                options={"maxiter": _POLISHING_STEPS, "ftol": 1e-13},
            )
        except OutOfTime:
            return
        self._evaluate(self._region.repair(start.new_tensor(found.x)[None]))
