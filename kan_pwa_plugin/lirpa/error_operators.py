"""The two operators of an abstraction: the check of its domain, and the bounded error. Both compute the identity."""

from typing import Any

from auto_LiRPA.bound_ops import Bound
from auto_LiRPA.linear_bound import LinearBound
from torch import Tensor

from ..errors import DomainError, InputError
from ..numerics.interval import Interval
from ..numerics.rounding import round_outward
from .identity import check_identity
from .node_bounds import Operator, bounds_of, has_bounds, solver_variables
from .relu_module import check_precision


class BoundKanDomain(Operator, Bound):
    """Inputs: a value [batch, inputs], the ends [inputs] of the domain, and the module's identity and anchor. It
    refuses bounds that leave the domain.
    """

    def __init__(self, attr: Any, inputs: Any, output_index: int, options: Any) -> None:
        super().__init__(attr, inputs, output_index, options)
        self.requires_input_bounds = [0]

    def check(self) -> None:
        super().check()
        check_identity(self.inputs[3].forward(), self.attr["identity"])

    def forward(self, x: Tensor, *_domain: Tensor) -> Tensor:
        self.check()
        self.check_is_fed()
        return x

    def interval_propagate(self, x: Any, *_domain: Any) -> tuple[Tensor, Tensor]:
        return self._check(bounds_of(self.inputs[0], x))

    def bound_backward(self, lower_a: Any, upper_a: Any, *_inputs: Any, **_options: Any) -> tuple[Any, int, int]:
        self._check()
        return [(lower_a, upper_a), *[(None, None)] * 4], 0, 0

    def bound_forward(self, _dim_in: int, x: Any, *_domain: Any) -> Any:
        self._check()
        return LinearBound(x.lw, x.lb, x.uw, x.ub)

    def bound_dynamic_forward(self, x: Any, *_domain: Any, **_options: Any) -> Any:
        self._check()
        return x

    def build_solver(self, x: Any, *_domain: Any, model: Any, **_options: Any) -> None:
        self.solver_vars = solver_variables(model, x)
        model.update()
        if has_bounds(self.inputs[0]):
            self._check()
        else:  # the caller gave the host the hidden bounds alone
            like = self.inputs[1].forward().double()
            self._check(Interval(*(like.new_tensor([model.getAttr(end, self.solver_vars)]) for end in ("LB", "UB"))))

    def _check(self, bounds: Interval | None = None) -> tuple[Tensor, Tensor]:
        lower, upper = (node.forward().detach() for node in self.inputs[1:3])
        check_precision(lower.dtype, self.attr["bits"])
        bounds = bounds_of(self.inputs[0]) if bounds is None else bounds
        outside = ~((bounds.lower >= lower) & (bounds.upper <= upper))
        if outside.any():
            row, i = outside.nonzero()[0].tolist()
            raise DomainError(
                f"auto_LiRPA bounds input {i} of the abstraction by [{bounds.lower[row, i].item()!r}, "
                f"{bounds.upper[row, i].item()!r}], outside its domain [{lower[i].item()!r}, {upper[i].item()!r}]; "
                "abstract on a larger box, or convert the network itself, which serves any box"
            )
        rounded = round_outward(bounds, lower.dtype)
        return rounded.lower, rounded.upper


class BoundKanError(Operator, Bound):
    """Inputs: a value [batch, size], and the ``radius`` [size] by which it may be off."""

    def forward(self, x: Tensor, _radius: Tensor) -> Tensor:
        return x

    def interval_propagate(self, x: Any, _radius: Any) -> tuple[Tensor, Tensor]:
        return x[0] - self._radius(), x[1] + self._radius()

    def bound_backward(self, lower_a: Any, upper_a: Any, *_inputs: Any, **_options: Any) -> tuple[Any, Any, Any]:
        self.check_time()
        below, above = (0 if a is None else a.abs() @ self._radius() for a in (lower_a, upper_a))
        return [(lower_a, upper_a), (None, None)], -below, above

    def bound_forward(self, _dim_in: int, x: Any, _radius: Any) -> Any:
        return LinearBound(x.lw, x.lb - self._radius(), x.uw, x.ub + self._radius())

    def bound_dynamic_forward(self, *_inputs: Any, **_options: Any) -> Any:
        raise InputError("auto_LiRPA's dynamic-forward cannot add the branches of an abstraction; convert the network")

    def build_gradient_node(self, _gradient: Tensor) -> Any:
        raise InputError("an abstraction's slopes say nothing about the network's; convert the network itself")

    def build_solver(self, x: Any, _radius: Any, *, model: Any, **_options: Any) -> None:
        self.solver_vars = []
        for i, (exact, radius) in enumerate(zip(x, self._radius().tolist(), strict=True)):
            value = model.addVar(lb=-float("inf"), name=f"lay{self.name}_{i}")
            model.addConstr(value == exact + model.addVar(lb=-radius, ub=radius, name=f"error{self.name}_{i}"))
            self.solver_vars.append(value)
        model.update()

    def _radius(self) -> Tensor:
        return self.inputs[1].forward().detach()
