"""State dicts, alone or wrapped in a checkpoint, with what they do not record given or assumed."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor

from ...bases.expression import Expr
from ...bases.formulas import ACTIVATIONS
from ...errors import InputError, ModelError
from ...network.graph import Network
from ..breaks import noting_jumps
from ..layers import pykan
from ..layers.chain import Chain
from ..layers.kan_layers import LAYER_KINDS, LayerKind
from ..layers.weights import OTHER_ROUTES, Weights

FAMILIES = ("fastkan", "fasterkan")
_MARKERS = (pykan.MARKER, *(kind.marker for kind in LAYER_KINDS))
_WRAPPER_KEYS = ("model_state_dict", "state_dict", "model")


@dataclass(frozen=True)
class Overrides:
    """The user's word on what a state dict does not record."""

    rbf_width: float | Sequence[float] | None = None
    base_activation: str | None = None
    layernorm_eps: float | None = None
    family: str | None = None

    def __post_init__(self) -> None:
        for option, choices in (("base_activation", tuple(ACTIVATIONS)), ("family", FAMILIES)):
            if getattr(self, option) not in (None, *choices):
                raise InputError(f"{option} must be one of {', '.join(choices)}, not {getattr(self, option)!r}")
        for option, rank in (("rbf_width", 1), ("layernorm_eps", 0)):
            value = getattr(self, option)
            if value is not None and not _positive(value, rank):
                raise InputError(f"{option} must be a positive number, not {value!r}")

    @property
    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]


def _positive(value: Any, rank: int) -> bool:
    try:
        numbers = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return False
    return numbers.ndim <= rank and numbers.size > 0 and bool(((numbers > 0) & (numbers < math.inf)).all())


class _Assumed:
    """Settings from the overrides, else from upstream's defaults, each of which is noted once."""

    def __init__(self, overrides: Overrides, layers: int, recorded_activation: Any = None) -> None:
        self.overrides, self.recorded_activation = overrides, recorded_activation
        self.notes: dict[str, None] = {}
        self.unused = dict.fromkeys(overrides.given)
        widths = np.ravel([] if overrides.rbf_width is None else overrides.rbf_width).astype(float).tolist()
        if len(widths) not in (0, 1, layers):
            raise InputError(f"rbf_width has {len(widths)} entries, but the state dict has {layers} layers")
        self._widths = iter(widths * layers)

    def _choose(self, option: str, default: Any, note: str) -> Any:
        self.unused.pop(option, None)
        if (value := getattr(self.overrides, option)) is not None:
            return value
        self.notes[f"{note} (override with {option})."] = None
        return default

    def uses_switches(self, recorded: bool) -> bool:
        if recorded and self.overrides.family is None:
            return True
        return self._choose("family", "fastkan", "The radial functions are FastKAN's Gaussians") == "fasterkan"

    def rbf_width(self, grid: Tensor, switches: bool) -> float:
        if self.overrides.rbf_width is not None:
            self.unused.pop("rbf_width", None)
            return next(self._widths)
        if switches:
            return self._choose("rbf_width", 1.0, "The RBF width is 1, as FasterKAN ignores its inv_denominator")
        # The ends as they were typed, before float32 rounded them.
        first, last = (float(str(np.float32(end)) if np.float32(end) == end else end) for end in grid[[0, -1]].numpy())
        spacing = (last - first) / max(len(grid) - 1, 1)
        if spacing == 0 or ((grid.diff() - spacing).abs() > 0.05 * abs(spacing)).any():
            raise ModelError("'rbf.grid' is not evenly spaced, so it does not imply the RBF width; give rbf_width")
        return self._choose("rbf_width", spacing, f"The RBF width is the grid spacing, {abs(spacing):.6g}")

    def base_activation(self) -> Expr:
        if self.recorded_activation is None:
            return ACTIVATIONS[self._choose("base_activation", "silu", "The base activation is SiLU")]
        name = str(self.recorded_activation).lower()
        name = self._choose("base_activation", name, f"The base activation is {name}, as the configuration says")
        if name not in ACTIVATIONS:
            raise ModelError(f"the configuration names an unknown base activation, '{name}'; give base_activation")
        return ACTIVATIONS[name]

    def layernorm_eps(self) -> float:
        return float(self._choose("layernorm_eps", 1e-5, "LayerNorm's epsilon is 1e-05"))


def network_from_checkpoint(
    checkpoint: Any, overrides: Overrides, pykan_config: Mapping[str, Any] | None = None
) -> Network:
    """Read a state dict, or a dictionary that holds one. Shapes come from the tensors, whatever a ``config`` says."""
    state = _unwrap(checkpoint, overrides)
    weights = Weights(state)
    if (prefix := next(iter(_prefixes(state, pykan.MARKER)), None)) is not None:
        recorded = (pykan_config or {}).get("base_fun_name")
        settings = _Assumed(overrides, 1, recorded)
        known = ACTIVATIONS.get(str(recorded)) if overrides.base_activation is None else None
        chain = Chain((pykan.inputs_of(weights.under(prefix)),))
        layout = pykan.Layout(lambda _depth: known or settings.base_activation(), pykan_config)
        pykan.append_pykan(chain, weights.under(prefix), layout)
        structure = "The inputs are those that prune_input kept, if it was used, as pykan does not save input_id"
    elif not any(_prefixes(state, marker) for marker in _MARKERS):
        settings, names = _Assumed(overrides, 1), _in_order(_prefixes(state, "weight"), "weight")
        chain = Chain((weights.under(names[0]).take("weight", None, None).shape[1],))
        for name in names:
            if name != names[0]:
                chain.activate(settings.base_activation(), f"before {name.rstrip('.')}")
            weight = weights.under(name).take("weight", None, None)
            chain.affine(weight, weights.under(name).take_or(0.0, "bias", len(weight)), name.rstrip(".") or "the layer")
        between = f"with {overrides.base_activation} between them and nothing after the last"
        structure = f"The Linear layers run in the order {_listed(names)}, {between}"
        settings.unused.pop("base_activation", None)
    else:
        layers = _layers(state)
        config = checkpoint.get("config")
        recorded = config.get("base_activation") if isinstance(config, Mapping) else None
        settings = _Assumed(overrides, len(layers), recorded)
        first, kind = layers[0]
        chain = Chain((kind.inputs(weights.under(first)),))
        for prefix, kind in layers:
            kind.append(chain, weights.under(prefix), settings, prefix.rstrip(".") or "the layer")
        order = _listed([prefix for prefix, _ in layers])
        structure = (
            f"The layers compute what upstream's do, in the order {order}, with nothing between them or after the last"
        )
    weights.check_all_read()
    if settings.unused:
        raise InputError(f"{next(iter(settings.unused))} does not apply: this state dict has nothing that it sets")
    return noting_jumps(chain.finish([*settings.notes, f"{structure} (if not, {OTHER_ROUTES})."]), first=1)


def _prefixes(state: Mapping[Any, Any], marker: str) -> list[str]:
    return [key.removesuffix(marker) for key in state if isinstance(key, str) and f".{key}".endswith(f".{marker}")]


def _unwrap(checkpoint: Any, overrides: Overrides) -> Mapping[str, Any]:
    if not isinstance(checkpoint, Mapping):
        raise ModelError(f"the checkpoint holds a {type(checkpoint).__name__}, not a state dict")
    found = _state_dicts(checkpoint, depth=3)
    if len(found) > 1:
        raise ModelError(f"the checkpoint holds several state dicts ({', '.join(found)}); load it and pass one of them")
    if found:
        return next(iter(found.values()))
    inner = next((checkpoint[key] for key in _WRAPPER_KEYS if isinstance(checkpoint.get(key), Mapping)), checkpoint)
    if not inner:
        raise ModelError("the state dict is empty")
    if _prefixes(inner, "weight") and all(str(key).rpartition(".")[2] in ("weight", "bias") for key in inner):
        if overrides.base_activation is None:
            raise ModelError(
                f"the key '{next(iter(inner))}' may be of a plain MLP, and a state dict does not record activations; "
                f"give base_activation, {OTHER_ROUTES}"
            )
        return inner
    raise ModelError(
        f"the key '{next(iter(inner))}' is not part of a KAN layer that is known by its keys, "
        f"and a state dict does not record activations; {OTHER_ROUTES}"
    )


def _state_dicts(node: Mapping[Any, Any], depth: int, path: str = "") -> dict[str, Mapping[str, Any]]:
    """The dictionaries with a known layer's keys, by their paths."""
    if any(_prefixes(node, marker) for marker in _MARKERS):
        return {path: node}
    found: dict[str, Mapping[str, Any]] = {}
    for key, value in node.items():
        if depth and isinstance(value, Mapping):
            found |= _state_dicts(value, depth - 1, f"{path}/{key}" if path else str(key))
    return found


def _layers(state: Mapping[str, Any]) -> list[tuple[str, LayerKind]]:
    """Each layer's prefix and kind. An old FastKAN layer has efficient-kan's marker too, and the first kind counts."""
    kinds = {prefix: kind for kind in reversed(LAYER_KINDS) for prefix in _prefixes(state, kind.marker)}
    return [(prefix, kinds[prefix]) for prefix in _in_order(list(kinds), next(iter(kinds.values())).marker)]


def _in_order(prefixes: list[str], marker: str) -> list[str]:
    """By their numbers, if they are one name with different numbers, such as kan1 and kan2, or
    layers.0 and layers.2.
    """
    parts = [re.fullmatch(r"(.*?)(\d{1,9})(\D*)", prefix) for prefix in prefixes]
    for prefix, part in zip(prefixes, parts, strict=True):
        if len(prefixes) > 1 and not (part and parts[0] and part.group(1, 3) == parts[0].group(1, 3)):
            raise ModelError(
                f"the layer of '{prefix}{marker}' is not in one numbered list with the others, "
                f"so the state dict does not say what runs before it; {OTHER_ROUTES}"
            )
    numbers = {prefix: int(part[2]) if part else 0 for prefix, part in zip(prefixes, parts, strict=True)}
    return sorted(prefixes, key=numbers.__getitem__)


def _listed(prefixes: list[str]) -> str:
    return ", ".join(prefix.rstrip(".") or "(one layer)" for prefix in prefixes)
