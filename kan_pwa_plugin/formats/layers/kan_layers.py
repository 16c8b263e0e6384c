"""KAN layers that are known by their parameters' names. Each becomes one layer of the network."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...bases import formulas
from ...errors import ModelError
from ...network.nodes import Curves, Linear
from .chain import Chain, activation_terms, rescaled
from .weights import Settings, Weights


def _radial(chain: Chain, weights: Weights, settings: Settings, label: str) -> None:
    """FastKAN is W·rbf(LayerNorm(x)) + Linear(activation(x)). FasterKAN has another rbf and no second term."""
    n, raw = chain.size, chain.close()
    grid = weights.take("rbf.grid", None)
    weight = _radial_weight(weights, len(grid), n)
    switches = settings.uses_switches("rbf.inv_denominator" in weights)
    if switches:
        weights.take_or(1.0, "rbf.inv_denominator")  # saved by FasterKAN, and ignored by its forward pass
    expr = (formulas.switches if switches else formulas.gaussians)(grid, settings.rbf_width(grid, switches))
    source = raw
    if "layernorm.weight" in weights:
        source = chain.normalise(settings.layernorm_eps(), f"{label} LayerNorm")
        scale, shift = weights.take("layernorm.weight", n), weights.take_or(0.0, "layernorm.bias", n)
        if chain.live:
            chain.affine(scale, shift, f"{label} LayerNorm (scaled)")
            source = chain.close()
        else:
            expr = rescaled(expr, scale, shift)
    terms: list[Linear | Curves] = [Curves(source, chain.basis(expr, "switch" if switches else "Gaussian"), weight)]
    bias = weight.new_zeros(len(weight))
    if "base_linear.weight" in weights:
        terms += activation_terms(raw, settings.base_activation(), weights.take("base_linear.weight", len(bias), n))
        bias = weights.take_or(0.0, "base_linear.bias", len(bias))
    chain.layer(bias, terms, label)


def _radial_weight(weights: Weights, count: int, inputs: int | None = None) -> Tensor:
    """[out, neuron, basis]. FastKAN's first releases kept it under another name."""
    if "spline_weight" in weights and "spline_linear.weight" not in weights:
        return weights.take("spline_weight", None, inputs, count)
    weight = weights.take("spline_linear.weight", None, inputs and inputs * count)
    return weight[:, : max(1, weight.shape[1] // count) * count].unflatten(1, (-1, min(count, weight.shape[1])))


def _radial_inputs(weights: Weights) -> int:
    return _radial_weight(weights, len(weights.take("rbf.grid", None))).shape[1]


def _efficient(chain: Chain, weights: Weights, settings: Settings, label: str) -> None:
    """efficient-kan: B-splines with an optional scale per edge, plus a base activation."""
    n, source = chain.size, chain.close()
    knots, weight = weights.take("grid", n, None), weights.take("spline_weight", None, n, None)
    out, order = len(weight), knots.shape[1] - weight.shape[2] - 1
    if order < 0:
        raise ModelError(f"'{weights.prefix}grid' has too few knots for '{weights.prefix}spline_weight'")
    if order and (knots.diff() == 0).any():
        raise ModelError(f"'{weights.prefix}grid' has repeated knots, with which efficient-kan computes NaN")
    weight = weight * weights.take_or(1.0, "spline_scaler", out, n).unsqueeze(-1)
    splines = Curves(source, chain.basis(formulas.b_splines(knots, order), "B-spline"), weight)
    base = activation_terms(source, settings.base_activation(), weights.take("base_weight", out, n))
    chain.layer(weight.new_zeros(out), [splines, *base], label)


def _chebyshev(chain: Chain, weights: Weights, settings: Settings, label: str) -> None:
    """ChebyKAN: Σ_k c_k T_k(tanh x), where T_0 = 1 goes into the bias."""
    weight = weights.take("cheby_coeffs", chain.size, None, None).transpose(0, 1)
    count = weight.shape[2]
    if "arange" in weights and not torch.equal(weights.take("arange", count), torch.arange(count).double()):
        raise ModelError(f"'{weights.prefix}arange' does not hold the degrees 0 to {count - 1}")
    source = chain.close()
    bases = [chain.basis(formulas.chebyshev(count - 1), "Chebyshev")] if count > 1 else []
    chain.layer(weight[..., 0].sum(1), [Curves(source, basis, weight[..., 1:].contiguous()) for basis in bases], label)


def _fourier(chain: Chain, weights: Weights, settings: Settings, label: str) -> None:
    """FourierKAN: Σ_k a_k cos(kx) + b_k sin(kx), from k = 1."""
    both, source = weights.take("fouriercoeffs", 2, None, chain.size, None), chain.close()
    terms = [
        Curves(source, chain.basis(formulas.harmonics(op, weight.shape[2]), f"Fourier {op.lower()}"), weight)
        for op, weight in zip(("Cos", "Sin"), both, strict=True)
    ]
    chain.layer(weights.take_or(0.0, "bias", 1, both.shape[1])[0], terms, label)


class LayerKind(NamedTuple):
    name: str
    #: The key that gives such a layer away.
    marker: str
    #: What upstream calls the layer's class.
    classes: tuple[str, ...]
    inputs: Callable[[Weights], int]
    append: Callable[[Chain, Weights, Settings, str], None]


LAYER_KINDS = (
    LayerKind("FastKAN", "rbf.grid", ("FastKANLayer", "FasterKANLayer"), _radial_inputs, _radial),
    LayerKind("efficient-kan", "spline_weight", ("KANLinear",), lambda w: len(w.take("grid", None, None)), _efficient),
    LayerKind(
        "ChebyKAN",
        "cheby_coeffs",
        ("ChebyKANLayer",),
        lambda w: len(w.take("cheby_coeffs", None, None, None)),
        _chebyshev,
    ),
    LayerKind(
        "FourierKAN",
        "fouriercoeffs",
        ("NaiveFourierKANLayer",),
        lambda w: w.take("fouriercoeffs", 2, None, None, None).shape[2],
        _fourier,
    ),
)
