"""The operator for one node of a network: a whole layer or a product, relaxed on the bounds that the host has."""

import math
from collections import OrderedDict
from typing import Any

import torch
from auto_LiRPA.bound_ops import BoundOptimizableActivation
from auto_LiRPA.linear_bound import LinearBound
from torch import Tensor

from ..numerics.interval import Interval
from ..numerics.rounding import outward, round_down, round_outward
from ..propagation.relaxation import Relaxation
from .network_module import TRACED
from .node_bounds import Operator, bounds_of, has_bounds, hull, is_private_box, largest_input, solver_variables
from .node_milp import add_part
from .node_relaxation import Planes

# Where the host's linear bounds on a neuron are this many times wider than its range, as behind a LayerNorm whose
# variance can vanish, a slope on it loses more than it gains.
_DISTRUST = 1.5


class BoundKanNode(Operator, BoundOptimizableActivation):
    """Inputs: the node's sources [batch, size], then a constant that only keeps the host from merging operators.

    The host's coefficients A are [spec, box, size]. ``alpha`` holds, for each node that a backward pass starts from,
    offsets [lower or upper, spec, box, slope] to the chord slopes. Any offsets are sound, so none is clipped.
    """

    def __init__(self, attr: Any, inputs: Any, output_index: int, options: Any) -> None:
        super().__init__(attr, inputs, output_index, options)
        self.part = TRACED[attr["key"]]
        self.requires_input_bounds = list(range(len(inputs) - 1))
        self.alpha_batch_dim = 2
        self.alpha: dict[str, Tensor] = OrderedDict()
        # The last relaxation, and the host's bounds that it was made from while they are of the present input.
        self._relaxation: Relaxation | None = None
        self._made_from: list[Interval] | None = None
        self._interval: Interval | None = None
        self._dtype: torch.dtype | None = None

    def clear(self) -> None:
        """The host calls this whenever it is given an input."""
        self._made_from = None

    def update_requires_input_bounds(self) -> None:
        """Tell release 0.7 that on a box the interval rule is exact, so that it spares a backward pass."""
        self.ibp_intermediate = self._is_exact()

    def forward(self, *inputs: Tensor) -> Tensor:
        self.check_is_fed()
        return self.part.evaluate([x.as_subclass(Tensor) for x in inputs[:-1]])

    def interval_propagate(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        rounding = self._relax(inputs[:-1]).rounding
        lower, upper = round_outward(outward(*self._own_interval(), rounding), self._host_type())
        return lower, upper

    def bound_backward(
        self, lower_a: Any, upper_a: Any, *_inputs: Any, start_node: Any = None, **options: Any
    ) -> tuple[Any, Any, Any]:
        self.check_time()
        relaxation, dtype = self._relax(), self._host_type()
        cuts, pull = self._cuts(relaxation, exact=True), self._pull()
        coefficients: list[list[Tensor | None]] = [[None, None] for _ in self.inputs]
        biases: list[Any] = [0, 0]
        for side, (a, sign) in enumerate([(lower_a, 1), (upper_a, -1)]):
            if a is None:
                continue
            specs = sign * a.transpose(0, 1).double().expand(len(cuts[0]), -1, -1)
            offsets = self._offsets(start_node, side, specs, options.get("unstable_idx"))
            planes = self.part.planes(relaxation, specs, cuts, None if self._is_exact() else offsets)
            for pair, coefficient in zip(coefficients, planes.coefficients, strict=False):
                pair[side] = (sign * coefficient).transpose(0, 1).to(dtype).contiguous()
            # An optimiser needs a bound that depends on its parameters, even where they have no effect.
            bias = planes.bias + pull + (0 if offsets is None else 0 * offsets[..., 0])
            biases[side] = sign * round_down(bias, dtype).T
        return coefficients, biases[0], biases[1]

    def bound_forward(self, dim_in: int, *inputs: Any) -> Any:
        relaxation, dtype, size = self._relax(), self._host_type(), self.part.size
        cuts = self._cuts(relaxation, exact=False)
        identity = torch.eye(size, dtype=torch.float64, device=cuts[0].device)
        specs = torch.cat([identity, -identity]).expand(len(cuts[0]), -1, -1)
        offsets = None
        if self.opt_stage in ("opt", "reuse") and "_forward" in self.alpha and not self._is_exact():
            offsets = self.alpha["_forward"][:, 0].transpose(0, 1).repeat_interleave(size, 1).double()
        weight, bias = self._substitute(self.part.planes(relaxation, specs, cuts, offsets), dim_in, inputs[:-1])
        weight, bias = weight.to(dtype), round_down(bias + self._pull(), dtype)
        return LinearBound(weight[..., :size], bias[:, :size], -weight[..., size:], -bias[:, size:])

    def build_solver(self, *inputs: Any, model: Any, model_type: str = "mip", **_options: Any) -> None:
        ranges = [hull(bounds) for bounds in self._relax().ranges[1:]]
        sources = [solver_variables(model, values) for values in inputs[:-1]]
        with torch.no_grad():
            self.solver_vars = add_part(model, self.part, ranges, sources, model_type == "mip", f"lay{self.name}")
        model.update()

    def init_opt_parameters(self, start_nodes: Any) -> None:
        like = self._relax().ranges[0].lower
        slopes = 1 if self._is_exact() else self.part.free_slopes
        self.alpha = OrderedDict()
        for name, shape, *_ in start_nodes:
            specs = shape if isinstance(shape, int) else math.prod(shape)
            self.alpha[name] = like.new_zeros(2, specs, len(like), slopes, dtype=self._host_type()).requires_grad_()

    def narrow(self, bounds: Interval) -> Interval:
        """Intersect the host's ``bounds`` [box, size] on this node with its interval rule and limits."""
        if all(has_bounds(source) for source in self.inputs[:-1]):
            self._relax()
            bounds = bounds.meet(self._own_interval())
        elif (limits := self.part.network.nodes[-1].limits) is not None:
            bounds = bounds.meet(limits)
        # Ends cross only where the host has split a node so that no input is left, and then any bound holds.
        return Interval(torch.minimum(*bounds), torch.maximum(*bounds))

    def _relax(self, given: Any = None) -> Relaxation:
        sources, dtype = self.inputs[:-1], self._host_type()
        known = [bounds_of(source, None if given is None else given[i]) for i, source in enumerate(sources)]
        if self._relaxation is not None and dtype == self._dtype and _equal(known, self._made_from):
            return self._relaxation
        with torch.no_grad():
            pairs = zip(sources, known, strict=True)
            ranges = [node.narrow(bounds) if isinstance(node, BoundKanNode) else bounds for node, bounds in pairs]
            if self._relaxation is None or dtype != self._dtype or not _equal(ranges, self._relaxation.ranges[1:]):
                copies = [Interval(bounds.lower.clone(), bounds.upper.clone()) for bounds in ranges]
                self._relaxation, self._interval, self._dtype = self.part.relax(copies, dtype), None, dtype
        self._made_from = [Interval(bounds.lower.clone(), bounds.upper.clone()) for bounds in known]
        return self._relaxation

    def _own_interval(self) -> Interval:
        assert self._relaxation is not None
        if self._interval is None:
            self._interval = self.part.interval(self._relaxation)
        return self._interval

    def _host_type(self) -> torch.dtype:
        return self.inputs[-1].forward().dtype

    def _is_exact(self) -> bool:
        return len(self.inputs) == 2 and self.part.is_layer and is_private_box(self.inputs[0])

    def _cuts(self, relaxation: Relaxation, exact: bool) -> list[Tensor]:
        """For each source, [box, size] the neurons that get no slope."""
        assert self._made_from is not None
        return [
            ~(known.width <= _DISTRUST * settled.width + 1e-3 * settled.magnitude) | (exact and is_private_box(source))
            for source, known, settled in zip(self.inputs, self._made_from, relaxation.ranges[1:], strict=False)
        ]

    def _offsets(self, start_node: Any, side: int, specs: Tensor, chosen: Any) -> Tensor | None:
        """[box, spec, slope], or None outside an optimisation and where the host's specs are not those it announced."""
        if self.opt_stage not in ("opt", "reuse") or start_node is None or start_node.name not in self.alpha:
            return None
        alpha = self.alpha[start_node.name][side]
        if isinstance(chosen, Tensor) and chosen.ndim == 1 and len(alpha) not in (1, specs.shape[1]):
            alpha = alpha[chosen]
        fits = len(alpha) in (1, specs.shape[1]) and alpha.shape[1] == len(specs)
        return alpha.transpose(0, 1).double().nan_to_num(0, 0, 0) if fits else None

    def _pull(self) -> Tensor | int:
        """[box, 1] zeros, whose gradient says that narrower sources are better.

        Tables are not differentiable in their ranges. The slopes that bound a source affect only its bounds, so the
        sign is all that an optimiser like Adam needs in order to tighten them.
        """
        widths = [(source.upper - source.lower).flatten(1) for source in self.inputs[:-1]]
        pulls = [(w.detach() - w).nan_to_num(0, 0, 0).sum(1, keepdim=True) for w in widths if w.requires_grad]
        return sum(pulls) if self.opt_stage == "opt" else 0

    def _substitute(self, planes: Planes, dim_in: int, sources: Any) -> tuple[Tensor, Tensor]:
        """Put the sources' linear bounds into ``planes``: a weight [box, dim_in, spec] and a bias [box, spec]."""
        bias, reach = planes.bias, largest_input(self)
        weight, size = bias.new_zeros(len(bias), dim_in, bias.shape[1]), torch.zeros_like(bias)
        for coefficient, x in zip(planes.coefficients, sources, strict=True):
            matrix = coefficient.transpose(1, 2)
            for share, w, b in (matrix.clamp(min=0), x.lw, x.lb), (matrix.clamp(max=0), x.uw, x.ub):
                b = b.as_subclass(Tensor).double().unsqueeze(1)
                bias, size = bias + (b @ share)[:, 0], size + (b.abs() @ share.abs())[:, 0]
                if w is not None:
                    weight = weight + w.double() @ share
                    size = size + reach * (w.double().abs().sum(1, keepdim=True) @ share.abs())[:, 0]
        terms = dim_in + self.part.free_slopes + self.part.host_terms
        return weight, bias - torch.finfo(self._host_type()).eps * terms * size.detach()


def _equal(first: list[Interval], second: list[Interval] | None) -> bool:
    if second is None:
        return False
    pairs = [pair for one, other in zip(first, second, strict=True) for pair in zip(one, other, strict=True)]
    return all(a.device == b.device and torch.equal(a, b) for a, b in pairs)
