"""Live modules: by their structure where that is known, else through ONNX. Either result is checked by running them."""

import io
import math
from dataclasses import replace
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ..errors import InputError, ModelError
from ..network.expression import Expr
from ..network.formulas import ACTIVATIONS
from ..network.graph import Network
from . import pykan
from .chain import Chain
from .kan_layers import LAYER_KINDS
from .probe import check_agreement, check_basis, probes, run, running_in, working_copy
from .registry import described, describer_of
from .torch_layers import activation_of, append_torch_layer
from .watch import WriteBack, check_traceable
from .weights import Weights, as_float64

# Upstream's classes whose forward pass applies `layers` in order.
_STACKS = ("FastKAN", "FasterKAN", "KAN")
# A layer read by its structure must match in float64, far out too, where an edited copy might clamp.
_EXACT_SCALES, _EXACT = (0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 10.0, 100.0, 1e4, 1e6), 1e-9
_TRACED_SCALES, _TRACED = (0.1, 0.3, 1.0, 3.0), 1e-4
# A trace must match far out too. Float32 leaves too few digits to go as far.
_FAR_SCALES = {torch.float64: (1.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6), torch.float32: (1.0, 10.0, 30.0, 100.0, 1e3)}
_UNROUNDED = 1e-12
_OPSET = 17


@torch.inference_mode(False)  # tensors made in that mode do not count their changes
def network_from_module(module: nn.Module, example_input: Any = None) -> Network:
    """Read a module as it is in eval mode, leaving it untouched."""
    if isinstance(module, torch.jit.ScriptModule):
        raise ModelError("a TorchScript module cannot be read; pass the module it was made from, or export it to ONNX")
    while isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or hasattr(module, "_orig_mod"):
        module = next(module.children())
    for key, value in module.state_dict().items():
        if isinstance(value, Tensor):
            as_float64(value, key)
    twin = working_copy(module, torch.float64)
    example = _example(twin, example_input)
    registered = any(describer_of(part) for part in twin.modules())
    try:
        chain = Chain(tuple(example.shape[1:]))
        _append(chain, twin, example, "", trace_parts=registered)
        network = chain.finish()
        check_agreement(network, twin, probes(example, _TRACED_SCALES), _TRACED)
        return network
    except ModelError:
        if registered:
            raise
    dtype = next((p.dtype for p in module.parameters() if p.dtype == torch.float64), torch.float32)
    return _traced(module, example, dtype)


def _example(module: nn.Module, given: Any) -> Tensor:
    """A float64 batch [batch, ...] of inputs."""
    if given is None:
        inputs = next((count for part in module.modules() if (count := _inputs_of(part))), None)
        if inputs is None:
            raise InputError(f"the input shape of {type(module).__name__} is not evident; give example_input")
        return torch.zeros(2, inputs, dtype=torch.float64)
    try:
        example = torch.as_tensor(given[0] if isinstance(given, tuple) and len(given) == 1 else given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError("example_input must be one tensor or array, [batch, ...]") from error
    if example.numel() == 0 or not example.isfinite().all():
        raise InputError("example_input must be finite and not empty")
    return torch.atleast_2d(example.detach().cpu().double())


def _inputs_of(layer: Any) -> int | None:
    if (describe := describer_of(layer)) is not None:
        return described(layer, describe)[1].weight.shape[1]
    if _author(layer) == "MultKAN":
        cached = layer.cache_data.shape[1] if isinstance(layer.cache_data, Tensor) else 0
        return max(int(layer.input_id.max()) + 1, cached)
    for name in ("in_features", "input_dim", "inputdim", "in_dim", "num_features"):
        if isinstance(count := getattr(layer, name, None), int):
            return count
    return math.prod(layer.normalized_shape) if isinstance(layer, nn.LayerNorm) else None


def _author(module: nn.Module) -> str:
    """The name of the class whose forward pass runs, or nothing if it is replaced or hooked."""
    if "forward" in vars(module) or module._forward_hooks or module._forward_pre_hooks:
        return ""
    return next(kind.__name__ for kind in type(module).__mro__ if "forward" in vars(kind))


def _append(chain: Chain, module: Any, x: Tensor, name: str, trace_parts: bool) -> None:
    """Append a module whose input is like ``x``. With ``trace_parts``, unknown members go through ONNX one by one."""
    author, label = _author(module), name or type(module).__name__
    prefix = f"{name}." if name else ""
    if author == "Sequential" and isinstance(module, nn.Sequential) and describer_of(module) is None:
        _append_all(chain, module, x, prefix, trace_parts)
    elif not (author and append_torch_layer(chain, module, tuple(x.shape[1:]), label)):
        try:
            part = _known_kan(module, x, label, prefix, trace_parts)
        except ModelError:
            if not trace_parts or describer_of(module) is not None:
                raise
            part = _traced(module, x, torch.float32)
        chain.extend(part, label)


def _append_all(chain: Chain, members: Any, x: Tensor, prefix: str, trace_parts: bool) -> None:
    for key, member in members._modules.items():
        _append(chain, member, x, prefix + key, trace_parts)
        x = run(member, x).nan_to_num(0.0, 0.0, 0.0)


def _known_kan(module: Any, x: Tensor, label: str, prefix: str, trace_parts: bool) -> Network:
    """A KAN layer or model of a known class, as a network that has been compared with it."""
    chain, author, weights = Chain(tuple(x.shape[1:])), _author(module), Weights(module.state_dict())
    kind = next((kind for kind in LAYER_KINDS if author in kind.classes), None)
    if (describe := describer_of(module)) is not None:
        bias, curves = described(module, describe)
        chain.expect(curves.weight.shape[1], label)
        check_basis(curves.basis, chain.size)
        chain.layer(bias, [curves], label)
    elif author in _STACKS and list(module._modules) == ["layers"]:
        check_traceable(module, x)
        _append_all(chain, module.layers, x, f"{prefix}layers.", trace_parts)
    elif author == "MultKAN" or kind is not None:
        check_traceable(module, x)
        try:
            if kind is None:
                _append_pykan(chain, module, weights, prefix)
            else:
                kind.append(chain, weights, _Live(module), label)
        except (AttributeError, TypeError, IndexError) as error:
            raise ModelError(f"{label} lacks the attributes of upstream's {author}") from error
        weights.check_all_read()
    else:
        raise ModelError(f"{label} is not a known layer")
    network = chain.finish()
    check_agreement(network, module, probes(x, _EXACT_SCALES), _EXACT)
    return network


def _append_pykan(chain: Chain, model: Any, weights: Weights, prefix: str) -> None:
    if model.input_id.tolist() != list(range(chain.size)):
        selection = torch.eye(chain.size, dtype=torch.float64)[model.input_id.long()]
        chain.affine(selection, selection.new_zeros(len(selection)), f"{prefix}input_id")
    config = {key: getattr(model, key) for key in ("width", "mult_arity", "symbolic_enabled")}
    config |= {f"symbolic.funs_name.{depth}": layer.funs_name for depth, layer in enumerate(model.symbolic_fun)}

    def base(depth: int) -> Expr:
        return ACTIVATIONS["zero"] if model.base_fun_name == "zero" else _formula(model.act_fun[depth].base_fun)

    pykan.append_pykan(chain, weights, pykan.Layout(base, config), prefix)


def _formula(activation: Any) -> Expr:
    expr = activation_of(activation)
    if expr is None or (isinstance(activation, nn.Module) and not _author(activation)):
        raise ModelError(f"{activation} is not a known activation")
    return expr


class _Live:
    """Settings as a live layer's attributes have them."""

    def __init__(self, layer: Any) -> None:
        self._layer = layer

    def uses_switches(self, recorded: bool) -> bool:
        return recorded

    def rbf_width(self, grid: Tensor, switches: bool) -> float:
        return 1.0 if switches else float(self._layer.rbf.denominator)

    def base_activation(self) -> Expr:
        return _formula(self._layer.base_activation)

    def layernorm_eps(self) -> float:
        return float(self._layer.layernorm.eps)


def _traced(module: nn.Module, example: Tensor, dtype: torch.dtype) -> Network:
    """Read the export of a float64 copy, so that constants fold in float64, or failing that of a ``dtype`` copy.

    The latter is the network's ``original`` either way, since onnxruntime lacks many operators in float64.
    """
    from .onnx import network_from_onnx

    twin, name = _quiet_copy(module, dtype), type(module).__name__
    own = _exported(twin, example.to(dtype))
    try:
        double = twin if dtype == torch.float64 else _quiet_copy(module, torch.float64)
        network = network_from_onnx(own if double is twin else _exported(double, example), own)
        twin, dtype = double, torch.float64
    except ModelError:
        if dtype == torch.float64:
            raise
        network = network_from_onnx(own)
    for scales in _TRACED_SCALES, _FAR_SCALES[dtype]:
        check_agreement(network, twin, probes(example.to(dtype), scales), _TRACED)
    if dtype != torch.float64:
        note = f"{name} could not be traced in float64, so its constants are taken as float32 computes them."
    else:
        try:
            check_agreement(network, twin, probes(example, _TRACED_SCALES), _UNROUNDED)
            return network
        except ModelError:
            note = f"{name} is taken as its ONNX export, which rounds some constants, such as a slope or an epsilon."
    return replace(network, assumptions=(*network.assumptions, note))


def _quiet_copy(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    twin = working_copy(module, dtype)
    for part in twin.modules():
        if _author(part) == "MultKAN":
            vars(part)["save_act"] = False  # statistics over the batch, which pykan keeps for its plots
    return twin


def _exported(twin: nn.Module, example: Tensor) -> onnx.ModelProto:
    """Export a working copy to ONNX in memory."""
    check_traceable(twin, example, exported=True)
    file = io.BytesIO()
    try:
        with running_in(example.dtype), WriteBack():
            row = example[:1].clone()  # the forward pass may change its input
            torch.onnx.export(twin, (row,), file, dynamo=False, opset_version=_OPSET)  # type: ignore[arg-type]
    except Exception as error:  # The exporter raises many unrelated types.
        reason = str(error).strip().partition("\n")[0]
        raise ModelError(
            f"{type(twin).__name__} is not a known KAN and cannot be exported to ONNX ({reason}); "
            "export it yourself, or describe its layers with register_basis"
        ) from error
    return onnx.load_from_string(file.getvalue())
