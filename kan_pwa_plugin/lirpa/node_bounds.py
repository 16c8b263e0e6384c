"""What auto_LiRPA knows about the nodes that our operators read, and what the operators share."""

import math
from typing import Any

import torch
from auto_LiRPA.bound_ops import BoundFlatten, BoundInput, BoundReshape
from torch import Tensor

from ..clock import NEVER
from ..errors import InputError
from ..numerics.interval import Interval
from . import perturbations

#: The key in ``bound_opts`` of a deadline, at which a backward pass raises ``OutOfTime``.
DEADLINE = "kan_pwa_deadline"


class Operator:
    """Mixed into our operators. They always count as perturbed, or the host would take their value for their bounds."""

    from_input: bool
    options: dict[str, Any]
    inputs: list[Any]
    #: How many of its inputs are values. The others are constants.
    _count = 1

    @property
    def perturbed(self) -> bool:
        return True

    @perturbed.setter
    def perturbed(self, _value: bool) -> None:
        pass

    def check(self) -> None:
        """Refuse what the host has been told, or has done to the constants, if the operator cannot honour it."""
        if self.options.get("buffers", {}).get("has_batchdim"):
            raise InputError("auto_LiRPA's option buffers.has_batchdim cannot work on a KAN, whose buffers are weights")
        for node in self.inputs[self._count :]:
            if getattr(node, "perturbation", None) is not None:
                raise InputError(f"'{node.ori_name}' is perturbed, but a KAN module's bounds do not cover its weights")
        if (dtype := self.inputs[-1].forward().dtype) not in (torch.float32, torch.float64):
            raise InputError(f"a KAN module is bounded in torch.float32 or torch.float64, not in {dtype}")

    def check_is_fed(self) -> None:
        if not self.from_input:  # the host folds such nodes into constants, perturbed or not
            raise InputError("a KAN module must be fed from an input of the model, and this one is fed a constant")

    def check_time(self) -> None:
        self.options.get(DEADLINE, NEVER).check()


def has_bounds(node: Any) -> bool:
    current = getattr(node, "is_lower_bound_current", None)
    return (current is None or current()) and all(getattr(node, side, None) is not None for side in ("lower", "upper"))


def bounds_of(node: Any, given: Any = None, detach: bool = True) -> Interval:
    """Bounds [box, size] in float64: the host's on ``node``, or the pair ``given`` that it passed for that node."""
    origin = _behind_reshapes(node)[-1]
    if not isinstance(origin, BoundInput):
        given = (node.lower, node.upper) if given is None else given
    elif perturbations.ball_norm(origin.perturbation) is None:
        given = origin.lower, origin.upper
    else:
        given = perturbations.around_ball(origin)
    return Interval(*((side.detach() if detach else side).as_subclass(Tensor).flatten(1).double() for side in given))


def is_private_box(node: Any) -> bool:
    """Whether ``node`` is an input that ranges over a box, and has one reader. A slope on it then gains nothing."""
    return is_box(node) and all(len(set(link.output_name)) == 1 for link in _behind_reshapes(node))


def is_box(node: Any) -> bool:
    """Whether ``node`` is an input that ranges over a box."""
    origin = _behind_reshapes(node)[-1]
    return isinstance(origin, BoundInput) and perturbations.is_box(origin.perturbation)


def largest_input(node: Any) -> float:
    """The largest magnitude of any perturbed input that ``node`` depends on."""
    seen, waiting, largest = {node.name}, [node], 0.0
    while waiting:
        current = waiting.pop()
        if isinstance(current, BoundInput) and current.from_input and current.perturbation is not None:
            largest = max(largest, float(bounds_of(current).magnitude.max()))
        waiting += [source for source in current.inputs if source.name not in seen]
        seen.update(source.name for source in current.inputs)
    return largest


def hull(bounds: Interval) -> Interval:
    """[box, size] -> [1, size]. The host makes one MILP for a whole batch."""
    return Interval(bounds.lower.amin(0, keepdim=True), bounds.upper.amax(0, keepdim=True))


def solver_variables(model: Any, values: Any) -> list[Any]:
    """A node's Gurobi variables, flat. The host gives a tensor instead where a node is not perturbed."""
    if isinstance(values, Tensor):
        lower, upper = hull(Interval(values.flatten(1), values.flatten(1)))
        return [model.addVar(lb=low, ub=high) for low, high in zip(lower[0].tolist(), upper[0].tolist(), strict=True)]
    return list(values)


def _behind_reshapes(node: Any) -> list[Any]:
    chain = [node]
    while isinstance(chain[-1], BoundFlatten | BoundReshape) and node.output_shape is not None:
        source = chain[-1].inputs[0]
        if math.prod(source.output_shape[1:]) != math.prod(node.output_shape[1:]):  # it moves entries between boxes
            break
        chain.append(source)
    return chain
