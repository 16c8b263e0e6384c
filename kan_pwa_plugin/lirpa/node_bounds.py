"""What auto_LiRPA knows about the nodes that our operators read, and what the operators share."""

import math
from typing import Any

import torch
from auto_LiRPA.bound_ops import BoundFlatten, BoundInput, BoundReshape
from auto_LiRPA.perturbations import PerturbationLpNorm
from torch import Tensor

from ..clock import NEVER
from ..errors import InputError
from ..numerics.interval import Interval
from ..numerics.rounding import outward

#: The key in ``bound_opts`` of a deadline, at which a backward pass raises ``OutOfTime``.
DEADLINE = "kan_pwa_deadline"


class Operator:
    """Mixed into our operators. They always count as perturbed, or the host would take their value for their bounds."""

    from_input: bool
    options: dict[str, Any]

    @property
    def perturbed(self) -> bool:
        return True

    @perturbed.setter
    def perturbed(self, _value: bool) -> None:
        pass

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
    perturbation = getattr(origin, "perturbation", None) or getattr(given, "ptb", None)
    if isinstance(origin, BoundInput) or given is None:
        known = origin if isinstance(origin, BoundInput) else node
        given = known.lower, known.upper
    lower, upper = ((side.detach() if detach else side).as_subclass(Tensor).flatten(1).double() for side in given)
    if perturbation is None or _is_box(perturbation):
        return Interval(lower, upper)
    if not isinstance(perturbation, PerturbationLpNorm) or not perturbation.norm > 0:
        raise InputError(f"a KAN module cannot read a {type(perturbation).__name__} directly; use PerturbationLpNorm")
    # For other norms the host's "bounds" on an input are the ball's centre.
    radius = torch.as_tensor(perturbation.eps, dtype=torch.float64, device=lower.device).max()
    return outward(lower - radius, upper + radius, 2.0**-51)


def is_private_box(node: Any) -> bool:
    """Whether ``node`` is an input that ranges over a box, and has one reader. A slope on it then gains nothing."""
    return is_box(node) and all(len(set(link.output_name)) == 1 for link in _behind_reshapes(node))


def is_box(node: Any) -> bool:
    """Whether ``node`` is an input that ranges over a box."""
    origin = _behind_reshapes(node)[-1]
    return isinstance(origin, BoundInput) and _is_box(origin.perturbation)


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


def _is_box(perturbation: Any) -> bool:
    return isinstance(perturbation, PerturbationLpNorm) and perturbation.norm == math.inf
