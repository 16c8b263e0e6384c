"""Open whatever the user has: a model, or a saved abstraction."""

import os
from collections.abc import Sequence
from typing import Any

from onnx import ModelProto

from .abstraction.abstraction import Abstraction, read_abstraction
from .abstraction.onnx_format import is_abstraction
from .formats import is_onnx_file, load_network
from .formats.onnx import read_model
from .network.graph import Network


def load(
    source: Any,
    *,
    example_input: Any = None,
    rbf_width: float | Sequence[float] | None = None,
    base_activation: str | None = None,
    layernorm_eps: float | None = None,
    family: str | None = None,
) -> Network | Abstraction:
    """Read an ONNX file, a checkpoint, a state dict, an ``nn.Module``, or a saved abstraction.

    ``example_input`` is a batch that a module accepts, for when its input shape is not evident. The other options
    give what a state dict does not record; the network's ``assumptions`` list those that were needed and left out.
    """
    if isinstance(source, Network | Abstraction):
        return source
    if isinstance(source, str | os.PathLike) and is_onnx_file(source):
        source = read_model(source)
    if isinstance(source, ModelProto) and is_abstraction(source):
        return read_abstraction(source)
    return load_network(
        source,
        example_input=example_input,
        rbf_width=rbf_width,
        base_activation=base_activation,
        layernorm_eps=layernorm_eps,
        family=family,
    )
