"""From files, state dicts and live modules to networks."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from onnx import ModelProto
from torch import nn

from ..errors import InputError
from ..network.graph import Network
from .checkpoints.files import kind_of, pykan_files, read_checkpoint, read_pykan_config, read_safetensors
from .checkpoints.state_dict import Overrides, network_from_checkpoint
from .checkpoints.surrogate import network_from_json
from .modules.registry import register_basis
from .modules.structure import network_from_module

__all__ = ["is_onnx_file", "load_network", "register_basis"]


def load_network(source: Any, *, example_input: Any = None, **options: Any) -> Network:
    """Read an ONNX file or ``ModelProto``, a checkpoint file, a state dict (wrapped or not), or an ``nn.Module``.

    The arguments are those of :func:`kan_pwa_plugin.load`; ``options`` are the fields of ``Overrides``.
    """
    overrides = Overrides(**options)
    if isinstance(source, Mapping):
        return network_from_checkpoint(source, overrides)
    if isinstance(source, str | os.PathLike) and not is_onnx_file(source):
        path, config_path = pykan_files(Path(source))
        if (kind := kind_of(path)) == "json":
            if overrides.given:
                raise InputError(f"{overrides.given[0]} applies only to state dicts; a surrogate's JSON records it")
            return network_from_json(path)
        checkpoint = read_safetensors(path) if kind == "safetensors" else read_checkpoint(path)
        return network_from_checkpoint(checkpoint, overrides, read_pykan_config(config_path) if config_path else None)
    if not isinstance(source, str | os.PathLike | ModelProto | nn.Module):
        raise InputError(f"a model is a path, an ONNX model, a state dict or an nn.Module, not {type(source).__name__}")
    if overrides.given:
        raise InputError(f"{overrides.given[0]} applies only to state dicts; modules and ONNX models record it")
    if isinstance(source, nn.Module):
        return network_from_module(source, example_input)
    from .onnx import network_from_onnx, read_model

    return network_from_onnx(source if isinstance(source, ModelProto) else read_model(source))


def is_onnx_file(path: str | os.PathLike[str]) -> bool:
    """Whether a model file is for the ONNX reader, judging by its first bytes. A missing or empty file is refused."""
    file, config = pykan_files(Path(path))
    return kind_of(file) == "onnx" and config is None
