"""Hashes of what the user gave. Stored results carry them, so they must not depend on how a model is read."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .errors import ModelError
from .formats.checkpoints.files import pykan_files
from .formats.modules.authorship import unwrapped
from .formats.modules.module_copy import working_copy
from .formats.modules.probe import running_in


def fingerprint(*values: Any) -> str:
    """The SHA-256 of nested containers, arrays and objects, by content. A change to the encoding orphans results."""
    digest = _Digest()
    digest.add(values)
    return digest.hash.hexdigest()


def of_onnx(model: ModelProto) -> str:
    return fingerprint("onnx", model.SerializeToString(deterministic=True))


def of_checkpoint(path: Path) -> str:
    """The file's bytes, with those of the configuration that pykan keeps beside it."""
    try:
        return fingerprint("checkpoint", [file.read_bytes() for file in pykan_files(path) if file is not None])
    except OSError as error:
        raise ModelError(f"cannot read {error.filename or path}: {error.strerror or error}") from error


def of_module(module: nn.Module, shape: Sequence[int]) -> str | None:
    """The weights, and the torch calls of one forward pass. None if the pass cannot be made.

    The calls show what no attribute does: an edited ``forward``, a hook, or a constant in a closure or a global.
    """
    module = unwrapped(module)
    for rows in (2, 1):
        x = (torch.arange(rows * int(np.prod(shape)), device="cpu") % 7 + 1).double().reshape(rows, *shape) / 8
        with suppress(Exception):  # The user's code can raise anything.
            twin = working_copy(module, torch.float64)
            with running_in(torch.float64), _Calls() as calls:  # no call of ours may be among them
                y = twin(x)
            calls.digest.add(y)
            return fingerprint("module", module.state_dict(), calls.digest.hash.digest())
    return None


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._known: dict[int, tuple[int, Any]] = {}

    def number(self, value: Any) -> None:
        """From now on ``value`` is written as a number. It is kept alive so that no other object gets its id."""
        self._known.setdefault(id(value), (len(self._known), value))

    def add(self, value: Any) -> None:
        if id(value) in self._known:
            self._put("known", str(self._known[id(value)][0]).encode())
        elif isinstance(value, Tensor):
            data = value.detach().cpu().to_dense().reshape(-1).clone(memory_format=torch.contiguous_format)
            self._put(f"{value.dtype}{list(value.shape)}", data.view(torch.uint8).numpy().tobytes())
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._put(f"{value.dtype.str}{list(value.shape)}", value.tobytes())
        elif isinstance(value, np.ndarray | np.generic):
            self.add(value.tolist())
        elif isinstance(value, bytes):
            self._put("bytes", value)
        elif isinstance(value, Mapping | list | tuple):
            self._put("mapping" if isinstance(value, Mapping) else "list", str(len(value)).encode())
            for item in value.items() if isinstance(value, Mapping) else value:
                self.add(item)
        elif isinstance(value, set | frozenset):
            self.add(sorted(map(fingerprint, value)))
        elif isinstance(value, type | ModuleType | FunctionType):
            self._put("name", getattr(value, "__qualname__", value.__name__).encode())
        elif is_dataclass(value) or hasattr(value, "__dict__"):
            self.number(value)
            kind = type(value)
            names = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
            kept = [name for name in names if not isinstance(getattr(kind, name, None), cached_property)]
            self.add([kind, {name: getattr(value, name, None) for name in kept}])
        else:
            self._put("value", ascii(value).encode())

    def _put(self, kind: str, data: bytes) -> None:
        self.hash.update(f"{kind}:{len(data)}:".encode())
        self.hash.update(data)


class _Calls(TorchFunctionMode):
    """Hashes each call. A computed tensor counts by the call that made it, since its digits vary by machine."""

    def __init__(self) -> None:
        super().__init__()
        self.digest = _Digest()

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        attribute = getattr(getattr(func, "__self__", None), "__name__", "") if name == "__get__" else ""
        if name != "_set_grad_enabled":  # This one restores the caller's mode, which is not the model's.
            self.digest.add([name, attribute, args, sorted((kwargs or {}).items())])
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else [result]:
            if isinstance(part, Tensor):
                self.digest.number(part)
        return result
