"""The formulas of the usual activations and KAN bases."""

import math

import torch
from torch import Tensor

from .expression import Expr, Z, apply, constant


def leaky_relu(slope: Tensor | float) -> Expr:
    """``slope`` is a number or [neuron, 1]."""
    return apply("Where", Z < 0, Z * slope, Z)


def elu(alpha: float) -> Expr:
    return apply("Relu", Z) + alpha * (apply("Exp", apply("Min", Z, 0)) - 1)


def softplus(beta: float, threshold: float) -> Expr:
    """PyTorch's softplus, which is the identity beyond a threshold and so has a small jump there."""
    return apply("Where", beta * Z > threshold, Z, apply("Softplus", beta * Z) / beta)


ACTIVATIONS: dict[str, Expr] = {
    "silu": Z * apply("Sigmoid", Z),
    "relu": apply("Relu", Z),
    "leaky_relu": leaky_relu(0.01),
    "elu": elu(1.0),
    "gelu": Z / 2 * (1 + apply("Erf", Z / math.sqrt(2))),
    "gelu_tanh": Z / 2 * (1 + apply("Tanh", math.sqrt(2 / math.pi) * (Z + 0.044715 * Z**3))),
    "tanh": apply("Tanh", Z),
    "sigmoid": apply("Sigmoid", Z),
    "softplus": softplus(1.0, 20.0),
    "mish": Z * apply("Tanh", apply("Softplus", Z)),
    "sin": apply("Sin", Z),
    "identity": Z,
    "zero": constant(0.0),
}


def gaussians(centres: Tensor, width: float) -> Expr:
    """FastKAN's basis, with ``centres`` [basis]."""
    return apply("Exp", -(((Z - centres) / width) ** 2))


def switches(centres: Tensor, width: float) -> Expr:
    """FasterKAN's reflectional switch functions 1 − tanh², with ``centres`` [basis]."""
    return 1 - apply("Tanh", (Z - centres) / width) ** 2


def chebyshev(degree: int) -> Expr:
    """T_1(tanh z) … T_degree(tanh z)."""
    return apply("Cos", apply("Acos", apply("Tanh", Z)) * torch.arange(1, degree + 1))


def harmonics(op: str, count: int) -> Expr:
    """cos(kz) or sin(kz), for k = 1 … count."""
    return apply(op, Z * torch.arange(1, count + 1))


def b_splines(knots: Tensor, order: int, *, drop_degenerate: bool = False) -> Expr:
    """The B-splines of degree ``order`` on ``knots`` [neuron or 1, knot], by the Cox–de Boor recursion.

    They are right-continuous and zero outside the knots. Where repeated knots make a term 0/0, that term is zero.
    With ``drop_degenerate`` the whole function that it belongs to is zero, as pykan has it.
    """
    size = knots.shape[-1] - order - 1
    t = [knots[:, shift : shift + size].double() for shift in range(order + 2)]
    splines = [apply("GreaterOrEqual", Z, t[i]) & apply("Less", Z, t[i + 1]) for i in range(order + 1)]
    for k in range(1, order + 1):
        spans = [t[i + k] - t[i] for i in range(len(splines))]
        shares = [spline / span.where(span != 0, 1.0) for spline, span in zip(splines, spans, strict=True)]
        splines = [(Z - t[i]) * shares[i] - (Z - t[i + k + 1]) * shares[i + 1] for i in range(len(shares) - 1)]
        if drop_degenerate and any((span == 0).any() for span in spans):
            splines = [spline * ((spans[i] != 0) & (spans[i + 1] != 0)) for i, spline in enumerate(splines)]
    return splines[0]
