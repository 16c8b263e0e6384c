"""The kinds of node, one to a file, each with all its rules. ``node`` says what an engine may ask of any kind."""

from ..terms import Curves, Linear
from .increments import Increments
from .input import Input
from .layer import Layer
from .node import Linearisation, Node, Partial
from .normalisation import Normalisation, Normalised, append_normalisation
from .product import Product
from .steps import Steps

__all__ = [
    "Curves",
    "Increments",
    "Input",
    "Layer",
    "Linear",
    "Linearisation",
    "Node",
    "Normalisation",
    "Normalised",
    "Partial",
    "Product",
    "Steps",
    "append_normalisation",
]
