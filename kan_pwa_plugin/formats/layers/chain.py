"""Assembling a network from layers that run one after another."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ...bases.basis import Basis
from ...bases.expression import Expr, Z, substitute
from ...bases.formulas import ACTIVATIONS
from ...bases.recognise import basis_for
from ...errors import ModelError
from ...network.graph import Network
from ...network.marks import Restricted
from ...network.nodes import Curves, Input, Layer, Linear, Node, Normalisation, append_normalisation
from ...network.operators import Dense, Diagonal, Operator
from .weights import Weights


class Chain:
    """A network under construction. Its latest layer stays open, so that affine maps fold into it."""

    #: Whether the weights stay tied to a module's parameters. They must then stay out of the bases, and no zero is
    #: dropped, since training may change it.
    live = False

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.nodes: list[Node] = [Input(shape)]
        self._open: Layer | None = None
        self._assumptions: list[str] = []

    @property
    def size(self) -> int:
        """The length of the current value."""
        return (self._open or self.nodes[-1]).size

    def weights_of(self, module: torch.nn.Module) -> Weights:
        return Weights(module.state_dict())

    def basis(self, expr: Expr, name: str) -> Basis:
        return basis_for(expr, name)

    def close(self) -> int:
        """The position of a node that holds the current value."""
        if self._open is not None:
            self.nodes.append(self._open)
            self._open = None
        return len(self.nodes) - 1

    def expect(self, size: int, label: str) -> None:
        if size != self.size:
            raise ModelError(f"{label} takes {size} inputs, but what comes before it gives {self.size}")

    def layer(self, bias: Tensor, terms: Iterable[Linear | Curves], label: str) -> None:
        """Make a bias plus terms, which read closed nodes, the current value."""
        terms = [term for term in terms if self.live or term.operator.weight.any()]
        linear = tuple(term for term in terms if isinstance(term, Linear))
        curves = tuple(term for term in terms if isinstance(term, Curves))
        if not terms:
            linear = (Linear(self.close(), bias.new_zeros(len(bias), self.size)),)
        self._open = Layer(bias, linear, curves, label=label)

    def affine(self, weight: Tensor, bias: Tensor, label: str) -> None:
        """Apply ``weight`` [out, neuron], or [out] for a diagonal matrix, and add ``bias`` [out]."""
        self.expect(weight.shape[-1], label)
        operator = Diagonal(weight[:, None]) if weight.ndim == 1 else Dense(weight)
        if self._open is None:
            self.layer(bias, [Linear(self.close(), operator)], label)
            return

        def after(inner: Operator) -> Operator:
            return inner.scaled(weight) if weight.ndim == 1 else Dense(inner.rmatvec(weight) + 0.0)

        self._open = replace(
            self._open,
            bias=(weight * self._open.bias if weight.ndim == 1 else (weight @ self._open.bias[:, None])[:, 0]) + bias,
            linear=tuple(term.changed(operator=after(term.operator)) for term in self._open.linear),
            curves=tuple(term.changed(operator=after(term.operator)) for term in self._open.curves),
        )

    def activate(self, expr: Expr, label: str) -> None:
        """Apply one function to each entry."""
        ones = torch.ones(self.size, dtype=torch.float64)
        self.layer(0 * ones, activation_terms(self.close(), expr, Diagonal(ones[:, None])), label)

    def normalise(self, epsilon: float, label: str) -> int:
        """Apply LayerNorm without its scale and shift, and return the position of the result."""
        return append_normalisation(self.nodes, self.close(), Normalisation(epsilon), label)

    def extend(self, other: Network, label: str) -> None:
        """Apply a whole network."""
        self.expect(other.inputs, label)
        if isinstance(other, Restricted):
            raise ModelError(f"{label} calls an abstraction, and cannot be read beside a layer with a registered basis")
        self._assumptions += [note for note in other.assumptions if note not in self._assumptions]
        start = self.close()
        position = list(range(start, start + len(other.nodes)))
        self.nodes += [node.renumbered(position) for node in other.nodes[1:]]
        last = self.nodes[-1]
        if len(other.nodes) > 1 and isinstance(last, Layer) and last.limits is None:
            self._open = last
            self.nodes.pop()

    def finish(self, assumptions: Iterable[str] = ()) -> Network:
        if self._open is None:
            ones = torch.ones(self.size, dtype=torch.float64)
            self.affine(ones, ones * 0, "the output")
        self.close()
        network = Network(tuple(self.nodes), (*self._assumptions, *assumptions))
        network.check_finite()
        return network


def activation_terms(source: int, expr: Expr, weight: Tensor | Operator) -> list[Linear | Curves]:
    """The term ``weight @ expr(z)``, with ``weight`` [out, neuron]."""
    if expr is ACTIVATIONS["zero"]:
        return []
    if expr is Z:
        return [Linear(source, weight)]
    name = next((name for name, known in ACTIVATIONS.items() if known is expr), None)
    return [Curves(source, _named_basis(name) if name else basis_for(expr), weight)]


def rescaled(expr: Expr, scale: Tensor, shift: Tensor) -> Expr:
    """expr(scale · z + shift), with ``scale`` and ``shift`` [neuron]."""
    return substitute(expr, Z * scale[:, None] + shift[:, None])


@cache
def _named_basis(name: str) -> Basis:
    return basis_for(ACTIVATIONS[name], name)
