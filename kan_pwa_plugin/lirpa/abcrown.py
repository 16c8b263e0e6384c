"""The loader that α,β-CROWN calls in place of its own ONNX conversion."""

import os
from importlib import import_module
from typing import Any

import torch
from torch import nn

from ..abstraction.abstraction import Abstraction, check_domain, near, network_in
from ..errors import InputError, MissingDependencyError
from ..loading import load
from ..numerics.interval import Interval
from .abcrown_settings import prepare
from .conversion import to_module


def abcrown_loader(file_root: str, onnx_path: str, vnnlib_path: str) -> tuple[nn.Module, tuple[int, ...], Any]:
    """The module, its input shape and the property, for ``model.onnx_loader`` in α,β-CROWN's configuration.

    Args:
        file_root: The folder that the two paths start from.
        onnx_path: A saved abstraction, or any file that :func:`kan_pwa_plugin.load` reads.
        vnnlib_path: The property, which α,β-CROWN's own reader reads.

    Returns:
        What α,β-CROWN expects of a loader.

    Raises:
        InputError: If the property does not fit the model, or α,β-CROWN has a setting that cannot work on it.
        DomainError: If the property leaves an abstraction's domain.

    Example:
        ```yaml
        model:
          onnx_loader: Customized("kan_pwa_plugin.lirpa", "abcrown_loader")
        ```
    """
    try:
        reader = import_module("read_vnnlib")
    except ImportError as error:
        raise MissingDependencyError(
            "abcrown_loader runs inside α,β-CROWN: name it as model.onnx_loader in the configuration of abcrown.py"
        ) from error
    model = load(os.path.join(file_root, onnx_path))
    network = network_in(model)
    cases = reader.read_vnnlib(os.path.join(file_root, vnnlib_path))
    for ranges, _ in cases:
        ends = torch.tensor(ranges, dtype=torch.float64)
        if len(ends) != network.inputs:
            raise InputError(f"{vnnlib_path} has {len(ends)} inputs, but the network has {network.inputs}")
        if isinstance(model, Abstraction):  # exactly, before the box is rounded to α,β-CROWN's floating type
            check_domain(model, Interval(ends[None, :, 0], ends[None, :, 1]))
    if isinstance(model, Abstraction) and cases:
        ends = torch.tensor([ranges for ranges, _ in cases], dtype=torch.float64)
        model = near(model, Interval(ends[..., 0], ends[..., 1]))
    return to_module(model, native=prepare(model)), (-1, network.inputs), cases
