"""Open whatever the user has: a model, or a saved abstraction."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from onnx import ModelProto
from torch import nn

from . import fingerprints
from .abstraction.abstraction import Abstraction, read_abstraction
from .abstraction.composite import Composite
from .abstraction.onnx_format import is_abstraction
from .errors import InputError, ModelError
from .formats import is_onnx_file, load_network
from .formats.checkpoints.samples import check_samples
from .formats.onnx import read_model
from .memory import out_of_memory_as_error
from .network.graph import Network
from .network.marks import Restricted


@out_of_memory_as_error()
def load(
    source: Any,
    *,
    example_input: Any = None,
    rbf_width: float | Sequence[float] | None = None,
    base_activation: str | None = None,
    layernorm_eps: float | None = None,
    family: str | None = None,
    check: Any = None,
) -> Network | Abstraction:
    """Read a model or a saved abstraction.

    A module or an ONNX file is compared with the network that was read from it, and refused if they differ.
    ``rbf_width`` and the three options after it give what a state dict does not record; the network's ``assumptions``
    list those that were needed and left out.

    Args:
        source: The path of an ONNX file, a checkpoint, safetensors, a surrogate's JSON or a saved abstraction; or an
            ``nn.Module``, a state dict or an ``onnx.ModelProto``. A ``Network`` or an ``Abstraction`` is returned as it
            is.
        example_input: A batch that the module accepts, for when its input shape is not evident. For a module
            of several arguments, a tuple with a batch for each.
        rbf_width: The width of the radial basis functions: one number, or one for each layer. By default it is the grid
            spacing for FastKAN, and 1 for FasterKAN.
        base_activation: The activation of the base branch, or between a plain MLP's layers, such as ``"relu"``. By
            default it is what a stored configuration names, or else ``"silu"``.
        layernorm_eps: The epsilon of the LayerNorms, 1e-5 by default.
        family: ``"fastkan"`` or ``"fasterkan"``, whose state dicts can have the same keys.
        check: Inputs and the outputs that the original model gave for them, as a pair of arrays or an ``.npz`` file of
            ``x`` and ``y``. The network must reproduce them, which tests what was assumed.

    Returns:
        A ``Network``, or an ``Abstraction`` if the source is one or calls one.

    Raises:
        ModelError: The model cannot be read faithfully. The message names the operator or key at fault.
        InputError: The source is no kind of model, an option does not apply to it, or ``example_input`` is needed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> net = kp.load("examples/demo.onnx")
        >>> net.inputs, net.outputs
        (2, 1)
    """
    if check is not None:
        model = load(
            source,
            example_input=example_input,
            rbf_width=rbf_width,
            base_activation=base_activation,
            layernorm_eps=layernorm_eps,
            family=family,
        )
        if isinstance(model, Abstraction):
            raise InputError("check needs a network, and an abstraction does not reproduce it")
        checked = model.assuming(check_samples(model, check))
        object.__setattr__(checked, "fingerprint", model.fingerprint)
        return checked
    if isinstance(source, Network | Abstraction):
        return source
    if isinstance(source, str | os.PathLike) and is_onnx_file(source):
        source = read_model(source)
    if isinstance(source, ModelProto) and is_abstraction(source):
        return read_abstraction(source)
    options: dict[str, Any] = {
        "rbf_width": rbf_width,
        "base_activation": base_activation,
        "layernorm_eps": layernorm_eps,
        "family": family,
    }
    found = fingerprints.of_checkpoint(Path(source)) if isinstance(source, str | os.PathLike) else None
    network = load_network(source, example_input=example_input, **options)
    if isinstance(source, ModelProto):
        found = fingerprints.of_onnx(source)
    elif isinstance(source, nn.Module):
        found = fingerprints.of_module(source, network.input_shape)
    elif isinstance(source, Mapping):
        found = fingerprints.fingerprint("state dict", source)
    elif found != fingerprints.of_checkpoint(Path(source)):
        raise ModelError(f"{source} changed while it was read")
    if found is not None:
        # Options that were left out do not count, so that a new option changes no fingerprint.
        given = {name: _plain(value) for name, value in sorted(options.items()) if value is not None}
        object.__setattr__(network, "fingerprint", fingerprints.fingerprint(found, given))
    return Composite(network) if isinstance(network, Restricted) else network


def _plain(option: Any) -> Any:
    """The command line gives as ``[1.0]`` what a script gives as ``1``."""
    return option if isinstance(option, str) else np.asarray(option, dtype=np.float64).ravel().tolist()
