"""The operator for one node of a network: a whole layer or a product, relaxed on the bounds that the host has."""

import math
from collections import OrderedDict
from typing import Any

import torch
from auto_LiRPA.bound_ops import BoundInput, BoundLinear, BoundOptimizableActivation
from auto_LiRPA.linear_bound import LinearBound
from torch import Tensor

from ..errors import InputError
from ..numerics.interval import Interval
from ..numerics.rounding import outward, round_down, round_outward
from ..propagation.relaxation import Relaxation
from .forward_modes import substituted, zonotope
from .gradients import Pullback
from .identity import check_identity
from .network_module import TRACED
from .node_bounds import Operator, bounds_of, has_bounds, hull, is_box, is_private_box, largest_input, solver_variables
from .node_milp import add_part
from .node_relaxation import NodeRelaxation
from .parts import Part, Planes
from .split_points import bends

# Where the host's linear bounds on a neuron are this many times wider than its range, as behind a LayerNorm whose
# variance can vanish, a slope on it loses more than it gains.
_DISTRUST = 1.5


class BoundKanNode(Operator, BoundOptimizableActivation):
    """Inputs: the part's sources [batch, size], the module's identity or any parameters in training, and its anchor.

    The host's coefficients A are [spec, box, size]. ``alpha`` holds, for each node that a backward pass starts from,
    offsets [lower or upper, spec, box, slope] to the chord slopes. Any offsets are sound, so none is clipped.
    """

    def __init__(self, attr: Any, inputs: Any, output_index: int, options: Any) -> None:
        super().__init__(attr, inputs, output_index, options)
        self.plan, self._place = TRACED[attr["key"]], attr["place"]
        self._count, network = len(self.part.sources), self.part.network
        self.requires_input_bounds = list(range(self._count))
        self.splittable = isinstance(self.part, NodeRelaxation) and bool(
            network.relaxed_sources(len(network.nodes) - 1)
        )
        self.alpha_batch_dim = 2
        self.alpha: dict[str, Tensor] = OrderedDict()
        # The last relaxation, and the host's bounds that it was made from while they are of the present input.
        self._relaxation: Relaxation | None = None
        self._made_from: list[Interval] | None = None
        self._interval: Interval | None = None
        self._made_with: tuple[torch.dtype, bool] | None = None

    @property
    def part(self) -> Part:
        return self.plan.parts[self._place]

    @property
    def sources(self) -> list[Any]:
        return self.inputs[: self._count]

    @property
    def is_current(self) -> bool:
        """Whether it has been relaxed since the host was given its input."""
        return self._made_from is not None and self._relaxation is not None

    def clear(self) -> None:
        """The host calls this whenever it is given an input."""
        self._made_from = None
        self.plan.expire()
        if self.plan.reader is not None or self._is_tracked():
            self._relaxation = self._interval = None

    def update_requires_input_bounds(self) -> None:
        """Tell release 0.7 where our interval is as good as a backward pass, and that an input needs no split."""
        native = self.plan.ranges is not None and is_box(self._entry())
        self.ibp_intermediate = native or (self._is_exact() and not self.plan.whole)
        if type(self.sources[-1]) is BoundInput:
            # α,β-CROWN would split an input whose bounds are asked for, if any of its readers can be split, and fail.
            shared = any(0 in part.sources and len(part.sources) > 1 for part in self.plan.parts)
            self.requires_input_bounds = list(range(self._count - shared))
            self.splittable &= self._count > 1

    def check(self) -> None:
        super().check()
        if self.plan.identity is not None:
            check_identity(self.inputs[-2].forward(), self.plan.identity)

    def forward(self, *inputs: Tensor) -> Tensor:
        self.check()
        if self.plan.fed == 1:
            self.check_is_fed()
        return self.part.evaluate([x.as_subclass(Tensor) for x in inputs[: self._count]])

    def interval_propagate(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        rounding = self._relax(inputs[: self._count]).rounding
        lower, upper = round_outward(outward(*self._own_interval(), rounding), self._host_type())
        return lower, upper

    def least(self, specs: Tensor) -> Tensor:
        """[box, spec] lower bounds on ``specs`` [box, spec, size] times this node, after :meth:`interval_propagate`."""
        assert self._relaxation is not None
        specs = specs.double().expand(len(self._relaxation.ranges[0].lower), -1, -1)
        return round_down(self.part.least(self._relaxation, specs), self._host_type())

    def bound_backward(
        self, lower_a: Any, upper_a: Any, *_inputs: Any, start_node: Any = None, **options: Any
    ) -> tuple[Any, Any, Any]:
        self.check_time()
        if not options.get("reduce_bias", True):
            return self._by_neuron(lower_a)
        relaxation, dtype, exact = self._relax(), self._host_type(), self._is_exact()
        cuts, pull = self._cuts(relaxation, exact=not self._has_one_slope()), self._pull()
        coefficients: list[list[Tensor | None]] = [[None, None] for _ in self.inputs]
        biases: list[Any] = [0, 0]
        for side, (a, sign) in enumerate([(lower_a, 1), (upper_a, -1)]):
            if a is None:
                continue
            specs = sign * a.transpose(0, 1).double().expand(len(cuts[0]), -1, -1)
            offsets = self._offsets(start_node, side, specs, options.get("unstable_idx"))
            tilted = exact and not (specs.requires_grad or self._is_tracked())
            planes = self._planes(specs, cuts, None if exact else offsets, tilted)
            for pair, coefficient in zip(coefficients, planes.coefficients, strict=False):
                pair[side] = (sign * coefficient).transpose(0, 1).to(dtype).contiguous()
            # An optimiser needs a bound that depends on its parameters, even where they have no effect.
            bias = planes.bias + pull + (0 if offsets is None else 0 * offsets[..., 0])
            biases[side] = sign * round_down(bias, dtype).T
        return coefficients, biases[0], biases[1]

    def _by_neuron(self, a: Tensor) -> tuple[Any, Any, Any]:
        """What α,β-CROWN's branching heuristic asks for. It sets the bounds of the sources alone."""
        part, dtype = self.part, self._host_type()
        assert isinstance(part, NodeRelaxation)
        known = [bounds_of(source) for source in self.sources]
        boxes = a.shape[1]  # an input keeps the bounds of an earlier batch, which are the same for every box
        known = [own if len(own.lower) == boxes else Interval(*(s[:1].expand(boxes, -1) for s in own)) for own in known]
        found = part.neuron_planes(part.relax(known, dtype), a.transpose(0, 1).double())
        coefficients, biases = ([own.transpose(0, 1).to(dtype) for own in side] for side in found)
        return [(own, None) for own in coefficients], tuple(biases), 0

    def get_split_mask(self, lower: Tensor, upper: Tensor, input_index: int) -> Tensor:
        """The host keeps one mask for each node, so this one speaks for all the parts that read the source."""
        bounds = Interval(lower.detach().flatten(1).double(), upper.detach().flatten(1).double())
        source = self.part.sources[input_index]
        masks = [bends(p.network, 1 + p.sources.index(source), bounds) for p in self.plan.parts if source in p.sources]
        return torch.stack(masks).any(0).reshape(lower.shape)

    def bound_forward(self, dim_in: int, *inputs: Any) -> Any:
        dtype, size, offsets = self._host_type(), self.part.size, None
        if self.opt_stage in ("opt", "reuse") and "_forward" in self.alpha and not self._is_exact():
            offsets = self.alpha["_forward"][:, 0].transpose(0, 1).repeat_interleave(size, 1).double()
        rounding = torch.finfo(dtype).eps * (dim_in + self.part.free_slopes + self.part.host_terms)
        weight, bias = substituted(
            self._both_sides(offsets), dim_in, inputs[: self._count], largest_input(self), rounding
        )
        weight, bias = (
            weight.to(dtype),
            round_down(bias + self._pull() + (0 if offsets is None else 0 * offsets[..., 0]), dtype),
        )
        return LinearBound(weight[..., :size], bias[:, :size], -weight[..., size:], -bias[:, size:])

    def bound_dynamic_forward(self, *inputs: Any, max_dim: int, offset: int = 0) -> Any:
        """The module's symbols follow those of its input, part by part, so that no two branches share a number."""
        first, source = inputs[0].tot_dim, self.part.sources[0]
        if source >= self.plan.fed:
            first -= self.plan.entries_before[source - self.plan.fed + 1]
        first += self.plan.entries_before[self._place]
        ranges = [bounds_of(source) for source in self.sources]
        rounding = torch.finfo(self._host_type()).eps * (first + self.part.free_slopes + self.part.host_terms)
        window = range(offset, offset + max_dim)
        return zonotope(self._both_sides(None), ranges, inputs[: self._count], first, window, rounding)

    def _both_sides(self, offsets: Tensor | None) -> Planes:
        relaxation = self._relax()
        cuts = self._cuts(relaxation, exact=False)
        identity = torch.eye(self.part.size, dtype=torch.float64, device=cuts[0].device)
        return self._planes(torch.cat([identity, -identity]).expand(len(cuts[0]), -1, -1), cuts, offsets)

    def _planes(self, specs: Tensor, cuts: list[Tensor], offsets: Tensor | None, tilted: bool = False) -> Planes:
        assert self._relaxation is not None
        if self._has_one_slope():
            return self.part.parallel_planes(self._relaxation, specs, cuts, torch.finfo(self._host_type()).eps)
        return self.part.planes(self._relaxation, specs, cuts, offsets, tilted)

    def _has_one_slope(self) -> bool:
        """Whether the lower and the upper line must be parallel. Releases 0.3 and 0.7 name the option differently."""
        return "same-slope" in (self.options.get("relu"), self.options.get("activation_bound_option"))

    def build_gradient_node(self, gradient: Tensor) -> list[Any]:
        if self.plan.reader is not None:
            raise InputError("JacobianOP cannot follow weights that are being trained; convert kp.load(module) instead")
        self._pullbacks = [Pullback(self.part, k, gradient, self.plan.milp_pieces) for k in range(self._count)]
        needs = [[self.sources[k] for k in module.needs] for module in self._pullbacks]
        return [
            (module, (gradient, *(node.forward_value for node in nodes)), nodes)
            for module, nodes in zip(self._pullbacks, needs, strict=True)
        ]

    def build_solver(self, *inputs: Any, model: Any, model_type: str = "mip", **_options: Any) -> None:
        if not isinstance(part := self.part, NodeRelaxation):
            raise InputError('a module made with native="bounds" has no MILP; use native="ranges"')
        ranges = [hull(bounds) for bounds in self._relax().ranges[1:]]
        sources = [solver_variables(model, values) for values in inputs[: self._count]]
        with torch.no_grad():
            pieces, name = self.plan.milp_pieces, f"lay{self.name}"
            self.solver_vars = add_part(model, part, pieces, ranges, sources, model_type == "mip", name)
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
        if all(has_bounds(source) for source in self.sources):
            self._relax()
            bounds = bounds.meet(self._own_interval())
        elif (limits := self.part.network.nodes[-1].limits) is not None:
            bounds = bounds.meet(limits)
        # Ends cross only where the host has split a node so that no input is left, and then any bound holds.
        return Interval(torch.minimum(*bounds), torch.maximum(*bounds))

    def _relax(self, given: Any = None) -> Relaxation:
        pairs = [None] * self._count if given is None else given
        known = [bounds_of(node, pair, detach=False) for node, pair in zip(self.sources, pairs, strict=True)]
        tracked = self.opt_stage not in ("init", "opt") and torch.is_grad_enabled()
        tracked &= self.plan.reader is not None or any(side.requires_grad for bounds in known for side in bounds)
        if self._made_with != (mode := (self._host_type(), tracked)):
            self._relaxation = None
        if self._relaxation is not None and _equal(known, self._made_from):
            return self._relaxation
        with torch.set_grad_enabled(tracked):
            readers = zip(self.sources, known, strict=True)
            ranges = [node.narrow(bounds) if isinstance(node, BoundKanNode) else bounds for node, bounds in readers]
            if self._relaxation is None or not _equal(ranges, self.part.source_ranges(self._relaxation)):
                copies = [Interval(bounds.lower.clone(), bounds.upper.clone()) for bounds in ranges]
                self._relaxation, self._interval, self._made_with = self.part.relax(copies, mode[0]), None, mode
        self._made_from = [Interval(bounds.lower.detach().clone(), bounds.upper.detach().clone()) for bounds in known]
        return self._relaxation

    def _is_tracked(self) -> bool:
        """Whether the last relaxation carries gradients, to the sources' bounds or to the parameters."""
        return self._made_with is not None and self._made_with[1]

    def _own_interval(self) -> Interval:
        assert self._relaxation is not None
        if self._interval is None:
            with torch.set_grad_enabled(self._is_tracked()):
                self._interval = self.part.interval(self._relaxation)
        if self.plan.ranges is None or not has_bounds(entry := self._entry()):
            return self._interval
        return self._interval.meet(self.plan.ranges.on(bounds_of(entry))[self.part.index])

    def _entry(self) -> Any:
        """The host's node that feeds the module."""
        return self.sources[-1] if self.part.sources[-1] == 0 else self.sources[-1]._entry()

    def _host_type(self) -> torch.dtype:
        return self.inputs[-1].forward().dtype

    def _is_exact(self) -> bool:
        return self.plan.whole or (self._count == 1 and self.part.is_layer and is_private_box(self.inputs[0]))

    def _cuts(self, relaxation: Relaxation, exact: bool) -> list[Tensor]:
        """For each source, [box, size] the neurons that get no slope."""
        assert self._made_from is not None
        return [
            ~(known.width <= _DISTRUST * settled.width + 1e-3 * settled.magnitude) | (exact and is_private_box(source))
            for source, known, settled in zip(
                self.sources, self._made_from, self.part.source_ranges(relaxation), strict=True
            )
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
        widths = [(source.upper - source.lower).flatten(1) for source in self.sources]
        pulls = [(w.detach() - w).nan_to_num(0, 0, 0).sum(1, keepdim=True) for w in widths if w.requires_grad]
        return sum(pulls) if self.opt_stage == "opt" else 0


class BoundKanOutput(BoundLinear):
    """The identity that ends a module. IBP merges a specification into the last layer's curves through it."""

    def interval_propagate(self, *inputs: Any, C: Tensor | None = None, **options: Any) -> tuple[Tensor, Tensor]:
        lower, upper = super().interval_propagate(*inputs, C=C, **options)
        last = self.inputs[0]
        if C is None or not isinstance(last, BoundKanNode) or not last.is_current:
            return lower, upper
        least, minus_most = last.least(torch.cat([C, -C], 1)).chunk(2, 1)
        return lower.maximum(least), upper.minimum(-minus_most)


def _equal(first: list[Interval], second: list[Interval] | None) -> bool:
    if second is None:
        return False
    pairs = [pair for one, other in zip(first, second, strict=True) for pair in zip(one, other, strict=True)]
    return all(a.device == b.device and torch.equal(a, b) for a, b in pairs)
