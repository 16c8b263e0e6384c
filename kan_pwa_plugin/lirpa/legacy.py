"""What PyPI's auto_LiRPA 0.3 needs in order to run on current torch and NumPy. No other release is patched."""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import torch


@cache
def import_patched() -> ModuleType:
    """Supply the three names that it expects of its dependencies, import it, and mend four methods."""
    try:
        import_module("numpy.lib.arraysetops")
    except ImportError:
        stand_in = sys.modules["numpy.lib.arraysetops"] = ModuleType("numpy.lib.arraysetops")
        vars(stand_in)["isin"] = np.isin
    vars(import_module("torch.onnx.symbolic_helper")).setdefault("_set_opset_version", _set_opset_version)
    if not hasattr(torch._C.Node, "__getitem__"):
        torch._C.Node.__getitem__ = _attribute  # type: ignore[method-assign, assignment]
    host = import_module("auto_LiRPA")
    host.BoundedModule._named_members = _ignoring_new_options(host.BoundedModule._named_members)
    host.BoundedModule.get_alpha_crown_start_nodes = _dense_before_us(host.BoundedModule.get_alpha_crown_start_nodes)
    relu = import_module("auto_LiRPA.bound_ops").BoundRelu
    relu.init_opt_parameters = _dropping_unused_indices(relu.init_opt_parameters)
    buffers = import_module("auto_LiRPA.bound_ops").BoundBuffers
    buffers.__init__ = _as_constant(buffers.__init__)
    return host


def _set_opset_version(version: int) -> None:
    try:
        home = import_module("torch.onnx._internal.torchscript_exporter._globals")
    except ImportError:  # before torch 2.9
        home = import_module("torch.onnx._globals")
    home.GLOBALS.export_onnx_opset_version = version


def _attribute(node: Any, name: str) -> Any:
    return getattr(node, node.kindOf(name))(name)


def _ignoring_new_options(original: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
    def named_members(
        module: Any, members: Any, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[Any]:
        return original(module, members, prefix, recurse)

    return named_members


def _as_constant(original: Callable[..., None]) -> Callable[..., None]:
    """It takes a buffer for a batch of inputs. Later releases take it for a constant, and our weights are buffers."""

    def initialise(node: Any, *arguments: Any, **options: Any) -> None:
        original(node, *arguments, **options)
        node.from_input = False

    return initialise


def _dense_before_us(original: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """It gives ReLUs slopes for a later node's unstable neurons alone, and then asserts when we need all of them."""

    def start_nodes(module: Any, *arguments: Any, **options: Any) -> list[Any]:
        def feeds_us(name: str) -> bool:
            return any(type(module[r]).__name__.startswith("BoundKan") for r in module[name].output_name[:1])

        found = original(module, *arguments, **options)
        return [(name, shape, None if feeds_us(name) else unstable) for name, shape, unstable in found]

    return start_nodes


def _dropping_unused_indices(original: Callable[..., None]) -> Callable[..., None]:
    """Where most ReLUs are unstable, as in an abstraction, it makes slopes for all but keeps indices for those."""

    def init_opt_parameters(relu: Any, start_nodes: Any) -> None:
        original(relu, start_nodes)
        if all(alpha.shape[3:] == relu.inputs[0].lower.shape[1:] for alpha in relu.alpha.values()):
            relu.alpha_indices = None

    return init_opt_parameters
