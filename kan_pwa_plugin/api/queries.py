"""What the one-sided searches share: their arguments, checked, and the meaning of their status."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..attack.region import Region
from ..branching.effort import Effort
from ..clock import Deadline, stop_on_interrupt
from ..cores import torch_threads
from ..errors import InputError
from ..network.graph import Network
from ..search.driver import Problem
from ..search.optimum import Least, least_value
from . import arguments


def indices(name: str, given: Any, count: int) -> list[int]:
    """A list of positions below ``count``; all of them for None."""
    try:
        chosen = (
            list(range(count))
            if given is None
            else [operator.index(i) for i in torch.atleast_1d(torch.as_tensor(given))]
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a list of whole numbers, not {given!r}") from None
    if not all(0 <= i < count for i in chosen):
        raise InputError(f"{name} must be between 0 and {count - 1}, not {given!r}")
    return chosen


def one_output(network: Network, output: Any) -> list[int]:
    if len(chosen := indices("output", output, network.outputs)) != 1:
        raise InputError(f"output must be one index, not {output!r}")
    return chosen


class Query:
    """The clock starts when it is made."""

    def __init__(self, timeout: Any, max_subproblems: Any, device: Any) -> None:
        self.deadline = Deadline(None if timeout is None else arguments.number("timeout", timeout, finite=False))
        self._effort, self._device = Effort(self.deadline, arguments.subproblems(max_subproblems)), device
        #: Of the last search, as in ``Bounds``, or ``infeasible``.
        self.status = ""

    def least(
        self,
        network: Network,
        sides: tuple[Any, Any],
        specs: Tensor,
        cutoff: Callable[[float], float],
        constraints: Any = None,
        output_constraints: Any = None,
    ) -> Least:
        place = arguments.device_for(self._device, network, 1, searching=True)
        box, outputs = arguments.one_box(network, *sides), arguments.polytope(network, output_constraints, place, True)
        region = Region.within(box.to(place), arguments.polytope(network, constraints, place))
        with stop_on_interrupt(), torch.no_grad(), torch_threads():
            found = least_value(Problem(network.to(place), region, specs.to(place), outputs), cutoff, self._effort)
        self.status = "infeasible" if found.bound == torch.inf else found.status.value
        return found._replace(x=None if found.x is None else found.x.cpu())
