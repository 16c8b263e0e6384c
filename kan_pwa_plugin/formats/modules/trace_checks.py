"""What a trace of a forward pass would lose in silence: refused, or spelt out for the tracer."""

import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ...errors import ModelError
from .probe import run
from .rewrites import FOLDED, REWRITTEN, mistranslation

# Calls that read no values. Any other call that gives Python a number is taken to reveal them.
_KINDS = {"dim", "ndim", "ndimension", "dtype", "device", "layout", "requires_grad", "element_size", "get_device"}
_KINDS |= {"is_floating_point", "is_complex", "is_cuda", "is_cpu", "is_sparse", "is_nested", "is_leaf", "__hash__"}
_KINDS |= {"grad_fn", "names", "is_meta", "is_mps", "is_xpu", "is_quantized", "is_mkldnn", "result_type", "itemsize"}
_SIZES = {"shape", "size", "numel", "nelement", "__len__", "stride", "is_contiguous"}
# Calls whose result's size depends on values.
_SELECTIONS = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
# Calls whose result a trace holds as a constant.
_COPIES = {"data", "tensor", "new_tensor", "as_tensor", "asarray", "__deepcopy__"}
# Calls with an argument whose values they ignore, and its position.
_TEMPLATES = dict.fromkeys(("to", "type_as", "view_as", "expand_as", "reshape_as"), 1)
_TEMPLATES |= dict.fromkeys(("zeros_like", "ones_like", "new_zeros", "new_ones", "new_tensor"), 0)
_RANDOM = "draws random numbers in eval mode; draw them only `if self.training`"


def check_traceable(module: nn.Module, example: Tensor, exported: bool = False) -> None:
    """Refuse a forward pass that no single trace describes or, if it is to be ``exported``, that ONNX would alter."""
    first, generators = _Watch(example, exported), _generators()
    first.run(module)
    # Whatever the first call left in the module must not matter to the second.
    second, numbers = _Watch(example, exported, first.derived()), _numbers(module)
    second.run(module)
    fault = first.fault or second.fault or (_RANDOM if _generators() != generators else None)
    for key, value in _numbers(module).items():
        if fault is None and numbers.get(key) != value:
            fault = f"changes '{key}' at every call, so it is no fixed function; do that only `if self.training`"
    if fault is not None:
        raise ModelError(f"{type(module).__name__}'s forward pass {fault}")


def _generators() -> tuple[Any, Any]:
    """The states of Python's and NumPy's random numbers."""
    state: Any = np.random.get_state(legacy=False)
    return random.getstate(), str(state["state"])


def _numbers(module: nn.Module) -> dict[str, str]:
    """The numbers, and the tensors of one entry, that a module holds: where it would count its calls."""
    found = {}
    for prefix, part in module.named_modules():
        for key, value in (vars(part) | part._buffers | part._parameters).items():
            if isinstance(value, int | float) or (isinstance(value, Tensor) and value.numel() == 1):
                found[f"{prefix}.{key}".lstrip(".")] = repr(value.item() if isinstance(value, Tensor) else value)
    return found


class _Kernels(TorchDispatchMode):
    """Sees every kernel, and by calling it from Python shows :class:`_Watch` those that TorchScript runs."""

    def __init__(self, watch: "_Watch") -> None:
        super().__init__()
        self._watch, self.random = watch, False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it, and that takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags and not func.__name__.startswith("rrelu"):
            self.random = True
        if torch._C._is_torch_function_all_disabled():
            self._watch.out_of_sight(func.__name__, [args, list((kwargs or {}).values())])
        return func(*args, **kwargs or {})


class _Watch(TorchFunctionMode):
    """Notes the first ``fault``. Like the tracer, it knows tensors by their identity.

    Not every way of making a tensor is a call that it sees, so a new one depends on whatever its memory does.
    """

    def __init__(self, x: Tensor, exported: bool, earlier: dict[int, Tensor] | None = None) -> None:
        """``earlier`` are the tensors that depend on the input of an earlier call."""
        super().__init__()
        self._x, self._earlier = x.clone(), earlier or {}
        self._kept = set(map(_address, self._earlier.values()))
        self.fault: str | None = None
        self._exported = exported
        #: Every tensor seen, by the address of its memory. Holding them keeps addresses and ids distinct.
        self._sharing: dict[int, dict[int, Tensor]] = {_address(self._x): {id(self._x): self._x}}
        #: Those whose values, and those whose sizes, depend on the input's values.
        self._dependent: set[int] = {id(self._x)}
        self._ragged: set[int] = set()
        #: The tensor that each slice was cut from.
        self._whole: dict[int, Tensor] = {}
        #: Those that were changed through another tensor, and by which call.
        self._stale: dict[int, str] = {}

    def run(self, module: nn.Module) -> None:
        with torch.jit.optimized_execution(False), _Kernels(self) as kernels, self:
            y = run(module, self._x)
        self._meet(y)
        self.read(y)
        if kernels.random:
            self.fault = _RANDOM

    def derived(self) -> dict[int, Tensor]:
        """The tensors that depend on the input, by their ids."""
        return {key: t for group in self._sharing.values() for key, t in group.items() if key in self._dependent}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        given = list(tensors_in([args, list(kwargs.values())]))
        versions = [_version(tensor) for tensor in given]
        self._meet(*given)
        result = func(*args, **kwargs)
        if isinstance(func, torch._ops.OpOverload):
            name = name.partition(".")[0]
            if func._schema.is_mutable or (self._exported and name in REWRITTEN):
                self._refuse(f"calls {name} where it cannot be followed, as in TorchScript; use plain operations")
        if name in ("__get__", "__set__"):
            attribute = getattr(getattr(func, "__self__", None), "__name__", "")
            if (name, attribute) == ("__set__", "data"):
                self._refuse("assigns to a tensor's .data, which a trace does not record; assign to a new name")
            name = attribute
        if name == "type" and isinstance(result, str):
            name = "dtype"
        made = list(tensors_in(result))
        for tensor in made:
            self._sharing.setdefault(_address(tensor), {})[id(tensor)] = tensor
        if name not in _KINDS | _SIZES:
            self.read(*given)
        dependent = any(id(tensor) in self._dependent for tensor in self._sources(name, args, given))
        if dependent:
            self._follow(name, args, given, result)
        if name == "__getitem__" and result is not args[0] and _is_slicing(args[1]):
            self._whole[id(result)] = args[0]
        for tensor in _written(given, versions, result):
            self._write(tensor, name, dependent)
        if self._exported and (fault := mistranslation(name, args, kwargs)):
            self._refuse(fault)
        if self._exported and dependent and name in FOLDED:
            self._refuse(f"applies {name} to a value that depends on the input; apply it to the weights alone")
        return result

    def out_of_sight(self, name: str, arguments: Any) -> None:
        """A kernel that runs while ``__torch_function__`` is switched off."""
        given = list(tensors_in(arguments))
        self._meet(*given)
        if any(id(tensor) in self._dependent for tensor in given):
            self._refuse(f"calls {name} with __torch_function__ disabled, where it cannot be followed")

    def _meet(self, *tensors: Tensor) -> None:
        """A tensor that no seen call made, as from ``as_subclass``, is taken for the others on its memory."""
        for tensor in tensors:
            group = self._sharing.setdefault(_address(tensor), {})
            if id(tensor) not in group:
                for known in self._dependent, self._ragged:
                    if not known.isdisjoint(group):
                        known.add(id(tensor))
                group[id(tensor)] = tensor
                if _address(tensor) in self._kept:
                    self._earlier[id(tensor)] = tensor

    def read(self, *tensors: Tensor) -> None:
        for tensor in tensors:
            if id(tensor) in self._earlier:
                self._refuse(
                    "keeps a value that depends on its input and uses it in the next call, so it is no fixed function; "
                    "update such state only `if self.training`"
                )
            if id(tensor) in self._stale:
                self._refuse(
                    f"reads a tensor that was changed in place ({self._stale[id(tensor)]}) through another that shares "
                    "its memory, such as a view, .data or .detach(), and a trace loses that change; "
                    "use the operation that returns a new tensor"
                )

    def _refuse(self, fault: str) -> None:
        self.fault = self.fault or fault

    def _sources(self, name: str, args: Any, given: list[Tensor]) -> list[Tensor]:
        """The arguments of a call, without one that only lends its type or a fixed shape."""
        place = _TEMPLATES.get(name, len(args))
        if place >= len(args) or not isinstance(args[place], Tensor) or any(id(t) in self._ragged for t in given):
            return given
        return given[:place] + given[place + 1 :]

    def _follow(self, name: str, args: Any, given: list[Tensor], result: Any) -> None:
        """A call with an argument that depends on the input."""
        made = {id(tensor) for tensor in tensors_in(result)}
        ragged = any(id(tensor) in self._ragged for tensor in given)
        counted = name in _SIZES or (bool(made) and isinstance(result, list | tuple))
        if (ragged and counted) or (name not in _KINDS | _SIZES and _is_plain(result)):
            what = "a size that depends" if counted else "a value that depends"
            self._refuse(
                f"takes {what} on the input into Python ({name}), so no trace of it holds for all inputs; "
                "use tensor operations such as torch.where"
            )
        if name in _COPIES and not made <= {id(tensor) for tensor in given}:
            self._refuse(
                f"takes {'.data' if name == 'data' else name + '()'} of a value that depends on the input, "
                "which a trace holds constant; use the tensor itself"
            )
        self._dependent |= made
        if ragged or self._selects(name, args, given):
            self._ragged |= made

    def _selects(self, name: str, args: Any, given: list[Tensor]) -> bool:
        """Whether the size of a call's result can depend on the input's values."""
        if name in _SELECTIONS or (name == "where" and len(args) == len(given) == 1):
            return True
        if name == "__getitem__":
            masks = (index for index in tensors_in(args[1]) if index.dtype in (torch.bool, torch.uint8))
            if any(id(mask) in self._dependent for mask in masks):
                return True
        # A single whole number can serve as a size, and repeat_interleave takes many.
        counts = (t for t in given if id(t) in self._dependent and not t.is_floating_point() and t.dtype != torch.bool)
        return any(count.ndim == 0 or name == "repeat_interleave" for count in counts)

    def _write(self, target: Tensor, name: str, dependent: bool) -> None:
        """:class:`WriteBack` carries a change to the tensors that ``target`` is a slice of, and to no others."""
        followed, whole = {id(target)}, target
        while id(whole) in self._whole:
            whole = self._whole[id(whole)]
            followed.add(id(whole))
        for key, other in self._sharing[_address(target)].items():
            if dependent:
                self._dependent.add(key)
            if key not in followed and key not in self._stale and _overlap(target, other):
                self._stale[key] = name


class WriteBack(TorchFunctionMode):
    """Follows ``h[:, 0].clamp_()``, which the exporter drops, by the assignment to ``h[:, 0]``, which it keeps."""

    def __init__(self) -> None:
        super().__init__()
        #: For each slice: itself, the tensor that it was cut from, and the index.
        self._slices: dict[int, tuple[Tensor, Tensor, Any]] = {}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = list(tensors_in([args, list(kwargs.values())]))
        versions = [_version(tensor) for tensor in given]
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") == "__getitem__" and result is not args[0] and _is_slicing(args[1]):
            self._slices[id(result)] = result, args[0], args[1]
        for tensor in _written(given, versions, result):
            while id(tensor) in self._slices:
                part, tensor, index = self._slices[id(tensor)]
                tensor[index] = part.clone()
        return result


def _written(given: list[Tensor], versions: list[int], result: Any) -> list[Tensor]:
    """The arguments that a call changed. Of those that share a version, it is the one returned, or else the first."""
    targets = {id(tensor) for tensor in list(tensors_in(result)) or given[:1]}
    changed = (tensor for tensor, version in zip(given, versions, strict=True) if _version(tensor) != version)
    return list({id(tensor): tensor for tensor in changed if id(tensor) in targets}.values())


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, slice):
        yield from tensors_in([value.start, value.stop, value.step])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _is_plain(value: Any) -> bool:
    """Whether this holds anything but tensors: numbers, text, or a handle on memory."""
    if isinstance(value, list | tuple):
        return any(map(_is_plain, value))
    return not (value is None or value is NotImplemented or isinstance(value, Tensor))


def _is_slicing(index: Any) -> bool:
    """Whether an index gives a view without a new axis. While tracing, a size is a tensor with no axes."""
    parts = index if isinstance(index, tuple) else (index,)
    return all(
        part is Ellipsis
        or type(part) in (int, slice)
        or (isinstance(part, Tensor) and part.ndim == 0 and part.dtype == torch.int64 and torch.jit.is_tracing())
        for part in parts
    )


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _address(tensor: Tensor) -> int:
    """Tensors without memory, such as empty ones, share none."""
    return (tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0) or id(tensor)


def _overlap(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors on one block of memory have an entry in common."""
    if not first.numel() or not second.numel():
        return False
    if first.element_size() != second.element_size():
        return True
    places = torch.arange(first.untyped_storage().nbytes() // first.element_size())
    one, other = (places.as_strided(t.shape, t.stride(), t.storage_offset()) for t in (first, second))
    return bool(torch.isin(one, other).any())
