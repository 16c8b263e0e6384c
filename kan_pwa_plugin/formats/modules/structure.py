"""Live modules: by their structure where that is known, else through ONNX. Either result is checked by running them."""

import math
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...bases.expression import Expr
from ...bases.formulas import ACTIVATIONS
from ...errors import InputError, ModelError
from ...network.graph import Network
from ..breaks import noting_jumps
from ..layers import pykan
from ..layers.chain import Chain
from ..layers.kan_layers import LAYER_KINDS
from ..layers.weights import Weights, as_float64
from .authorship import author_of, unwrapped
from .joining import joined
from .kinks import kinks_of
from .module_copy import working_copy
from .probe import check_agreement, check_basis, check_breaks, probes, run, running_in, runs
from .registry import described, describer_of
from .torch_layers import activation_of, append_torch_layer
from .trace_checks import check_traceable
from .tracing import NEAR_SCALES, TOLERANCE, traced

# Upstream's classes whose forward pass applies `layers` in order.
STACKS = ("FastKAN", "FasterKAN", "KAN")
# A layer read by its structure must match in float64, far out too, where an edited copy might clamp.
_EXACT_SCALES, _EXACT = (0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 10.0, 100.0, 1e4, 1e6), 1e-9
# The calls that find a B-spline's cell.
_CELLS = Counter(("ge", "lt", "and", "to"))
_GUESSES = 8
_PYKAN_PARTS = {"act_fun": "KANLayer", "symbolic_fun": "Symbolic_KANLayer"}


@torch.inference_mode(False)  # tensors made in that mode do not count their changes
def network_from_module(module: nn.Module, example_input: Any = None) -> Network:
    """Read a module as it is in eval mode, leaving it untouched."""
    module = unwrapped(module)
    if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
        raise ModelError(f"{type(module).__name__} has lazy layers without weights; run it once, or load its weights")
    for key, value in module.state_dict().items():
        if isinstance(value, Tensor):
            as_float64(value, key)
    several = isinstance(example_input, tuple) and len(example_input) > 1 and not np.isscalar(example_input[0])
    if several:
        module, example_input = joined(module, example_input)
    twin = working_copy(module, torch.float64)
    example = example_of(twin, example_input)
    if not several and _returns_several(twin, example):
        return network_from_module(*joined(module, [example]))
    if not several and isinstance(example_input, Tensor) and _takes_only_integers(twin, example_input):
        return network_from_module(*joined(module, [example_input]))
    dtype = next((p.dtype for p in module.parameters() if p.dtype == torch.float64), torch.float32)
    registered = any(describer_of(part) for part in twin.modules())
    try:
        chain = Chain(tuple(example.shape[1:]))
        _append(chain, twin, example, "", dtype if registered else None)
        network = chain.finish()
        check_agreement(network, twin, probes(example, NEAR_SCALES), TOLERANCE)
        check_breaks(network, twin, example, TOLERANCE)
        return noting_jumps(network, first=1)
    except ModelError:
        if registered:
            raise
    return traced(module, example, dtype)


def _returns_several(module: nn.Module, example: Tensor) -> bool:
    with suppress(Exception), running_in(example.dtype):  # The user's code can raise anything, and will again.
        result = working_copy(module, example.dtype)(example.clone())
        return not isinstance(result, Tensor) and any(isinstance(leaf, Tensor) for leaf in tree_leaves(result))
    return False


def _takes_only_integers(module: nn.Module, example: Tensor) -> bool:
    """Whether it takes indices, as an embedding does. Any other module gets an example of integers as floats."""
    if example.is_floating_point():
        return False
    twin = working_copy(module, torch.float64)
    return runs(twin, example) and not runs(twin, example.double())


def _guessed_width(module: nn.Module) -> int | None:
    """The first width that a layer names, or else that a weight has, on which the module runs."""
    named = [count for part in module.modules() if (count := _inputs_of(part))]
    shaped = [length for parameter in module.parameters() if parameter.ndim > 1 for length in parameter.shape[1::-1]]
    # A linear layer behind a basis has one input for each centre of each of the module's inputs.
    grids = [len(grid) for grid in module.buffers() if grid.ndim == 1 and len(grid) > 1]
    guesses = list(dict.fromkeys(named + shaped))[:_GUESSES]
    guesses += dict.fromkeys(count // size for count in named[:1] for size in grids if count % size == 0)
    for count in guesses if len(set(guesses)) > 1 or not named else ():
        with suppress(Exception), running_in(torch.float64):  # The user's code can raise anything.
            working_copy(module, torch.float64)(torch.zeros(2, count))
            return count
    return named[0] if named else None


def example_of(module: nn.Module, given: Any) -> Tensor:
    """A float64 batch [batch, ...] of inputs."""
    if given is None:
        inputs = _guessed_width(module)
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
    if author_of(layer) == "MultKAN":
        cached = layer.cache_data.shape[1] if isinstance(layer.cache_data, Tensor) else 0
        return max(int(layer.input_id.max()) + 1, cached)
    for name in ("in_features", "input_dim", "inputdim", "in_dim", "num_features"):
        if isinstance(count := getattr(layer, name, None), int):
            return count
    return math.prod(layer.normalized_shape) if isinstance(layer, nn.LayerNorm) else None


def _append(chain: Chain, module: Any, x: Tensor, name: str, trace_parts: torch.dtype | None) -> None:
    """Append a module whose input is like ``x``.

    With ``trace_parts``, which is the model's own type, unknown members go through ONNX one by one.
    """
    author, label = author_of(module), name or type(module).__name__
    prefix = f"{name}." if name else ""
    if author == "Sequential" and isinstance(module, nn.Sequential) and describer_of(module) is None:
        _append_all(chain, module, x, prefix, trace_parts)
    elif not (author and append_torch_layer(chain, module, tuple(x.shape[1:]), label)):
        try:
            part = _known_kan(module, x, label, prefix, trace_parts)
        except ModelError:
            if trace_parts is None or describer_of(module) is not None:
                raise
            part = traced(module, x, trace_parts)
        chain.extend(part, label)


def _append_all(chain: Chain, members: Any, x: Tensor, prefix: str, trace_parts: torch.dtype | None) -> None:
    for key, member in members._modules.items():
        _append(chain, member, x, prefix + key, trace_parts)
        x = run(member, x).nan_to_num(0.0, 0.0, 0.0)


def _known_kan(module: Any, x: Tensor, label: str, prefix: str, trace_parts: torch.dtype | None) -> Network:
    """A KAN layer or model of a known class, as a network that has been compared with it."""
    chain, author, weights = Chain(tuple(x.shape[1:])), author_of(module), Weights(module.state_dict())
    kind = next((kind for kind in LAYER_KINDS if author in kind.classes), None)
    if (describe := describer_of(module)) is not None:
        if not author:
            raise ModelError(f"{label} has a hook or a replaced call, which its registered basis does not describe")
        bias, curves = described(module, describe)
        chain.expect(curves.weight.shape[1], label)
        check_basis(curves.basis, chain.size)
        chain.layer(bias, [curves], label)
    elif author in STACKS and list(module._modules) == ["layers"]:
        check_traceable(module, x)
        if not isinstance(module.layers, nn.ModuleList | nn.Sequential):
            raise ModelError(f"{label}.layers is not a list of layers")
        _check_kinks(module, x, kinks_of(nn.Sequential(*module.layers), x), label)
        _append_all(chain, module.layers, x, f"{prefix}layers.", trace_parts)
    elif author == "MultKAN" or kind is not None:
        check_traceable(module, x)
        try:
            if kind is None:
                append_live_pykan(chain, module, weights, prefix)
            else:
                kind.append(chain, weights, LiveSettings(module), label)
        except (AttributeError, TypeError, IndexError) as error:
            raise ModelError(f"{label} lacks the attributes of upstream's {author}") from error
        weights.check_all_read()
        if kind is not None:
            activation = getattr(module, "base_activation", None)
            expected = kinks_of(activation, x) if activation_of(activation) is not None else Counter()
            _check_kinks(module, x, expected + _CELLS if author == "KANLinear" else expected, label)
    else:
        raise ModelError(f"{label} is not a known layer")
    network = chain.finish()
    check_agreement(network, module, probes(x, _EXACT_SCALES), _EXACT)
    check_breaks(network, module, x, _EXACT)
    return network


def _check_kinks(module: nn.Module, x: Tensor, expected: Counter[str], label: str) -> None:
    """An edited copy of upstream's class may clamp so seldom that no comparison shows it."""
    if extra := kinks_of(module, x) - expected:
        raise ModelError(f"{label} calls {next(iter(extra))}, which upstream's class does not")


def append_live_pykan(chain: Chain, model: Any, weights: Weights, prefix: str) -> None:
    for key, author in _PYKAN_PARTS.items():
        if any(author_of(layer) != author for layer in getattr(model, key)):
            raise ModelError(f"{prefix}{key} holds a layer that is hooked, or is not pykan's")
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
    if expr is None or (isinstance(activation, nn.Module) and not author_of(activation)):
        raise ModelError(f"{activation} is not a known activation")
    return expr


class LiveSettings:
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
