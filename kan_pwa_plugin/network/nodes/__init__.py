"""The kinds of node, one to a file, each with all its rules. ``node`` says what an engine may ask of any kind."""

from ..terms import Curves, Linear
from .input import Input
from .layer import Layer
from .node import Linearisation, Node
from .normalisation import Normalised, append_layer_norm
from .product import Product

__all__ = ["Curves", "Input", "Layer", "Linear", "Linearisation", "Node", "Normalised", "Product", "append_layer_norm"]
