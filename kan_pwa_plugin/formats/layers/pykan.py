"""pykan 0.2's MultKAN: B-splines, symbolic edges, and sum and multiplication nodes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ...bases.expression import Expr, Z, apply, substitute
from ...bases.formulas import b_splines
from ...bases.recognise import basis_for
from ...errors import ModelError
from ...network.nodes import Curves, Layer, Linear, Product
from .chain import Chain, activation_terms
from .weights import OTHER_ROUTES, Weights

MARKER = "act_fun.0.coef"

_ROOT = apply("Sqrt", Z)
SYMBOLIC: dict[str, Expr] = {
    **{f"x^{power}": Z**power for power in (1.5, 2, 3, 4, 5)},
    **{f"1/x^{power}": Z**-power for power in (2, 3, 4, 5)},
    **{op.lower(): apply(op, Z) for op in ("Exp", "Log", "Abs", "Sin", "Cos", "Tan", "Tanh")},
    **{f"arc{name}": apply(f"A{name}", Z) for name in ("sin", "cos", "tan", "tanh")},
    "1/x": 1 / Z,
    "sqrt": _ROOT,
    "x^0.5": _ROOT,
    "1/sqrt(x)": 1 / _ROOT,
    "1/x^0.5": 1 / _ROOT,
    "sgn": apply("Sign", Z),
    "gaussian": apply("Exp", -(Z**2)),
}
# Every symbolic function is smooth here. Neurons that lack an edge with a function evaluate it at this constant.
_HARMLESS = 0.5


@dataclass(frozen=True)
class Layout:
    """What a MultKAN's tensors leave open."""

    #: The base activation of a layer.
    base: Callable[[int], Expr]
    #: The entries of pykan's ``*_config.yml``, if there is one.
    config: Mapping[str, Any] | None


def inputs_of(weights: Weights) -> int:
    return len(weights.take("act_fun.0.grid", None, None))


def append_pykan(chain: Chain, weights: Weights, layout: Layout, name: str = "") -> None:
    """Append every layer: edges sum into subnodes, which are scaled, multiplied in groups, and scaled again."""
    depth = 0
    while f"act_fun.{depth}.coef" in weights:
        label = f"{name}act_fun.{depth}"
        _edges(chain, weights, layout, depth, label)
        subnodes = chain.size
        scale, bias = (weights.take(f"subnode_{part}_{depth}", subnodes) for part in ("scale", "bias"))
        chain.affine(scale, bias, label)
        scale = weights.take(f"node_scale_{depth}", None)
        if len(scale) != subnodes:
            _multiply(chain, _arities(layout.config, depth, subnodes, len(scale)), label)
        chain.affine(scale, weights.take(f"node_bias_{depth}", len(scale)), label)
        depth += 1


def _edges(chain: Chain, weights: Weights, layout: Layout, depth: int, label: str) -> None:
    n, source = chain.size, chain.close()
    numeric, symbolic = weights.under(f"act_fun.{depth}."), weights.under(f"symbolic_fun.{depth}.")
    knots, coefficients = numeric.take("grid", n, None), numeric.take("coef", n, None, None)
    out, order = coefficients.shape[1], knots.shape[1] - coefficients.shape[2] - 1
    if order < 0:
        raise ModelError(f"'{numeric.prefix}grid' has too few knots for '{numeric.prefix}coef'")
    mask = numeric.take("mask", n, out)
    weight = (coefficients * (mask * numeric.take("scale_sp", n, out)).unsqueeze(-1)).transpose(0, 1).contiguous()
    terms = activation_terms(source, layout.base(depth), (mask * numeric.take("scale_base", n, out)).T.contiguous())
    terms.insert(0, Curves(source, chain.basis(b_splines(knots, order, drop_degenerate=True), "B-spline"), weight))

    # A symbolic edge is mask · (c · f(a·z + b) + d).
    mask, (a, b, c, d) = symbolic.take("mask", out, n), symbolic.take("affine", out, n, 4).unbind(-1)
    if layout.config is not None and not layout.config.get("symbolic_enabled", True):
        mask = mask * 0
    c, bias = mask * c, (mask * d).sum(1)
    for function, used in _symbolic_edges(layout.config, depth, (mask if chain.live else c) != 0).items():
        if function == "x":
            terms.append(Linear(source, c * a * used))
            bias = bias + (c * b * used).sum(1)
        elif function in SYMBOLIC and chain.live:
            terms.append(_live_symbolic_curves(chain, source, function, used, a, b, c))
        elif function in SYMBOLIC:
            terms.append(_symbolic_curves(source, function, used, a, b, c))
        elif function != "0":
            raise ModelError(f"{label} has an edge fixed to '{function}', which is not in pykan; {OTHER_ROUTES}")
    chain.layer(bias, terms, label)


def _symbolic_edges(config: Mapping[str, Any] | None, depth: int, active: Tensor) -> dict[str, Tensor]:
    """For each function's name, which of the ``active`` edges [out, neuron] use it."""
    key = f"symbolic.funs_name.{depth}"
    edges: dict[str, Tensor] = {}
    for j, i in active.nonzero().tolist():
        if config is None:
            raise _needs_config(f"'symbolic_fun.{depth}.mask' shows symbolic edges, whose functions")
        try:
            function = str(config[key][j][i])
        except (LookupError, TypeError):
            raise ModelError(f"'{key}' in pykan's configuration does not match the state dict") from None
        edges.setdefault(function, torch.zeros_like(active))[j, i] = True
    return edges


def _symbolic_curves(source: int, function: str, used: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Curves:
    """The edges ``used`` [out, neuron] as curves, with one basis function for each edge that leaves a neuron."""
    j, i = used.nonzero().unbind(1)
    slot = (used.cumsum(0) - 1)[j, i]
    slope = a.new_zeros(used.shape[1], int(slot.max()) + 1)
    shift, weight = slope + _HARMLESS, a.new_zeros(len(used), *slope.shape)
    slope[i, slot], shift[i, slot], weight[j, i, slot] = a[j, i], b[j, i], c[j, i]
    return Curves(source, basis_for(substitute(SYMBOLIC[function], Z * slope + shift), function), weight)


def _live_symbolic_curves(
    chain: Chain, source: int, function: str, used: Tensor, a: Tensor, b: Tensor, c: Tensor
) -> Curves:
    """The same, with a node for the edges' arguments a·z + b, so that a and b are weights."""
    j, i = used.nonzero().unbind(1)
    arguments = Linear(source, a[j, i, None] * torch.eye(used.shape[1], dtype=torch.float64)[i])
    chain.nodes.append(Layer(b[j, i], (arguments,), label=f"the arguments of {function}"))
    weight = c[j, i] * torch.eye(len(used), dtype=torch.float64)[:, j]
    return Curves(len(chain.nodes) - 1, chain.basis(SYMBOLIC[function], function), weight)


def _arities(config: Mapping[str, Any] | None, depth: int, subnodes: int, nodes: int) -> list[int]:
    """How many consecutive subnodes each node multiplies. Sum nodes have one."""
    if config is None:
        raise _needs_config(f"'node_scale_{depth}' shows multiplication nodes, whose arities")
    try:
        (sums, products), arity = config["width"][depth + 1], config["mult_arity"]
        arities = [1] * sums + ([arity] * products if isinstance(arity, int) else [int(k) for k in arity[depth + 1]])
    except (LookupError, TypeError, ValueError):
        arities = []
    if (len(arities), sum(arities)) != (nodes, subnodes) or min(arities) < 1:
        raise ModelError(f"'width' and 'mult_arity' in pykan's configuration do not match 'node_scale_{depth}'")
    return arities


def _multiply(chain: Chain, arities: list[int], label: str) -> None:
    """Replace the subnodes by the nodes. Round k multiplies in the k-th factor of each node that has one."""
    subnodes = chain.close()
    factors = torch.eye(chain.size, dtype=torch.float64)
    places = torch.eye(len(arities), dtype=torch.float64)
    starts = [0, *accumulate(arities)]

    def gather(source: int, rows: Tensor) -> int:
        selection = Layer(rows.new_zeros(len(rows)), (Linear(source, rows),), label=f"{label} (factors)")
        chain.nodes.append(selection)
        return len(chain.nodes) - 1

    # Row j of `partial` picks node j's product so far out of the node `source`.
    source, partial, terms = subnodes, factors[starts[:-1]], []
    for k in range(1, max(arities) + 1):
        finished = [j for j, arity in enumerate(arities) if arity == k]
        terms.append(Linear(source, places[:, finished] @ partial[finished]))
        if growing := [j for j, arity in enumerate(arities) if arity > k]:
            left = source if source != subnodes and not finished else gather(source, partial[growing])
            right = gather(subnodes, factors[[starts[j] + k for j in growing]])
            chain.nodes.append(Product(left, right, len(growing), label=f"{label} (products)"))
            source, partial = len(chain.nodes) - 1, places[:, growing]
    chain.layer(places.new_zeros(len(arities)), terms, f"{label} (nodes)")


def _needs_config(what: str) -> ModelError:
    return ModelError(f"{what} are in pykan's *_config.yml; keep that file beside the *_state file, or pass the module")
