"""An abstraction's ReLU form as a module of Linear, ReLU and error nodes.

    relu_s = ReLU(Linear(n_s))        n_j = BoundedError(Σ Linear(n_s) + Σ Linear(relu_s), radius_j)

Every tensor has rank 2, and every ReLU follows a Linear: auto_LiRPA's MILP and α,β-CROWN's branching need both.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..abstraction.relu_form import Gates, gates
from ..errors import InputError
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import round_down, round_outward
from ..propagation.methods import IBP, relax
from .identity import check_state, identity_buffer, identity_of
from .tensors import Affine, anchor, flat, frozen

_NEGLIGIBLE = 1e-11  # Gurobi drops coefficients under 1e-13 in silence, so weights under this go into the error
_LEAST_ROUNDOFF = 2.0**-44  # float64 can afford a wide margin


class ReluModule(nn.Module):
    """Calling it evaluates the ReLU network without its errors."""

    def __init__(self, form: Network, domain: Interval, dtype: torch.dtype) -> None:
        """``form`` holds on ``domain`` [1, inputs], and ``dtype`` represents its numbers exactly."""
        super().__init__()
        self._inputs, self._bits = form.inputs, torch.finfo(dtype).bits
        self.lower, self.upper = (frozen(side[0], dtype) for side in round_outward(domain, dtype))
        sizes = [bounds.magnitude[0] for bounds in relax(form, domain, IBP, len(form.nodes) - 1).ranges]
        relus, self.anchor = gates(form), anchor(dtype, form.device)
        self.gates = nn.ModuleDict()
        for source, (neurons, knots, _) in relus.items():
            self.gates[str(source)] = Affine(nn.functional.one_hot(neurons, form.nodes[source].size), -knots, dtype)
        self.layers = nn.ModuleList(_Sum(form, index, relus, sizes, dtype) for index in form.layers)
        self.output = Affine.identity(form.outputs, dtype, form.device)
        self._identity = identity_of(self._bits, [layer.reads for layer in self.layers])
        self.identity = identity_buffer(self._identity, form.device)

    def forward(self, x: Tensor) -> Tensor:
        x = flat(x, self._inputs)
        if torch.jit.is_tracing():
            x = _Domain.apply(x, self.lower, self.upper, self.identity, self.anchor, self._bits, self._identity)
        values = [x]
        relus: dict[int, Tensor] = {}
        for source, layer in enumerate(self.layers):
            if str(source) in self.gates:
                relus[source] = self.gates[str(source)](values[source]).relu()
            values.append(layer(values, relus))
        return self.output(values[-1])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """The weights, the errors and the domain hold only together, and only unrounded."""
        own = {key: value for key, value in self.state_dict(prefix=prefix).items() if value.is_floating_point()}
        own.pop(f"{prefix}anchor")
        for key in own if own.keys() & state_dict.keys() else ():
            if key not in state_dict or state_dict[key].shape != own[key].shape:
                raise InputError(f"an abstraction loads only whole, and '{key}' is missing or has another shape")
            check_precision(state_dict[key].dtype, self._bits)
            if self._bits == 32 and not torch.equal(state_dict[key].float().double(), state_dict[key].double()):
                raise InputError(f"this abstraction's errors do not cover rounding '{key}' to float32")
        check_state(state_dict, prefix, self.identity)
        state_dict.setdefault(f"{prefix}anchor", self.anchor)  # the first release's modules had none
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_precision(fn(self.lower.detach().clone()).dtype, self._bits)
        return super()._apply(fn, recurse)


class WithinDomain(nn.Module):
    """A module whose bounds hold only on ``domain`` [1, inputs]: an abstraction that kept its products."""

    def __init__(self, module: nn.Module, domain: Interval, dtype: torch.dtype) -> None:
        super().__init__()
        self.module, self._bits, self.anchor = module, torch.finfo(dtype).bits, anchor(dtype, domain.lower.device)
        self.lower, self.upper = (frozen(side[0], dtype) for side in round_outward(domain, dtype))
        self._identity = identity_of(self._bits, list(domain))
        self.identity = identity_buffer(self._identity, domain.lower.device)

    def forward(self, x: Tensor) -> Tensor:
        x = flat(x, len(self.lower))
        if torch.jit.is_tracing():
            x = _Domain.apply(x, self.lower, self.upper, self.identity, self.anchor, self._bits, self._identity)
        y: Tensor = self.module(x)
        return y


def check_precision(dtype: torch.dtype, bits: int) -> None:
    """Refuse to round the weights further than the errors allow for."""
    if torch.finfo(dtype).bits < bits:
        raise InputError(
            f"this abstraction's errors cover float{bits} and not {dtype}; call to_module with the dtype you need"
        )


class _Sum(nn.Module):
    """One layer. Its error grows by what the host can lose in rounding the sums that the layer takes part in."""

    def __init__(
        self, form: Network, index: int, relus: dict[int, Gates], sizes: list[Tensor], dtype: torch.dtype
    ) -> None:
        """``sizes`` bound each earlier node's magnitude."""
        super().__init__()
        layer = form.layers[index]
        # Each term's source, whether it reads that node's ReLUs, its weight, and the magnitude of what it reads.
        terms = [(term.source, False, term.weight, sizes[term.source]) for term in layer.linear]
        for source, (neurons, knots, weights) in relus.items():
            if index in weights:
                terms.append((source, True, weights[index], sizes[source][neurons] + knots.abs()))
        terms = terms or [(0, False, layer.bias.new_zeros(layer.size, form.inputs), sizes[0])]
        radius = torch.zeros_like(layer.bias) if layer.error is None else layer.error.magnitude
        total = layer.bias.abs() + radius
        self.reads = [term[:2] for term in terms]
        self.terms = nn.ModuleList()
        for _, _, weight, size in terms:
            kept = weight.where(weight.abs() >= _NEGLIGIBLE, 0.0)
            radius, total = radius + (weight - kept).abs() @ size, total + weight.abs() @ size
            self.terms.append(Affine(kept, 0 * layer.bias if self.terms else layer.bias, dtype))
        longest = max(layer.size, *(len(size) for *_, size in terms)) + 4 * len(form.nodes) + 8
        radius = radius + max(torch.finfo(dtype).eps / 2, _LEAST_ROUNDOFF) * longest * total
        self.radius = frozen(-round_down(-radius, dtype), dtype)

    def forward(self, values: list[Tensor], relus: dict[int, Tensor]) -> Tensor:
        reads = zip(self.terms, self.reads, strict=True)
        first, *rest = (term(relus[source] if gated else values[source]) for term, (source, gated) in reads)
        total = sum(rest, first)
        return _BoundedError.apply(total, self.radius) if torch.jit.is_tracing() else total


class _Domain(torch.autograd.Function):
    """Marks, in a trace, the input that must stay within the domain."""

    @staticmethod
    def forward(_context: Any, x: Tensor, *_constants: Any) -> Tensor:
        return x.clone()

    @staticmethod
    def symbolic(graph: Any, x: Any, *constants: Any) -> Any:
        *tensors, bits, identity = constants
        return graph.op("kan_pwa::Domain", x, *tensors, bits_i=bits, identity_i=identity).setType(x.type())


class _BoundedError(torch.autograd.Function):
    """Marks, in a trace, a value that may be off by ``radius``."""

    @staticmethod
    def forward(_context: Any, x: Tensor, radius: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def symbolic(graph: Any, x: Any, radius: Any) -> Any:
        return graph.op("kan_pwa::BoundedError", x, radius).setType(x.type())
