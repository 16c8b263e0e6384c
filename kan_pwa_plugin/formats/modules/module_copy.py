"""A copy of a user's module that can be run, and changed, without touching the original."""

import copy
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import ModelError


def working_copy(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """A copy in eval mode on the CPU. Unlike ``deepcopy``, it copes with lambdas and cached activations."""
    copier = _Copier(dtype)
    twin = copier.clone(module)
    members = set(twin.modules())
    for part in copier.memo.values():
        if isinstance(part, nn.Module) and part not in members:  # in a plain list, where eval() does not look
            part.training = False
    try:
        twin.eval()
    except NotImplementedError:  # what torch.export makes has only one mode
        pass
    except Exception as error:  # The user's code can raise anything.
        raise ModelError(f"{type(module).__name__}.eval() fails ({type(error).__name__}: {error})") from error
    return twin


class _Copier:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.memo: dict[int, Any] = {}

    def clone(self, value: Any) -> Any:
        memo, clone = self.memo, self.clone
        if id(value) in memo:
            return memo[id(value)]
        if isinstance(value, torch.jit.ScriptModule):
            raise ModelError("a TorchScript module cannot be read; use the module it was made from, or export to ONNX")
        if isinstance(value, Tensor):
            data = value.detach().cpu().to(self.dtype if value.is_floating_point() else value.dtype, copy=True)
            memo[id(value)] = nn.Parameter(data, requires_grad=False) if isinstance(value, nn.Parameter) else data
        elif isinstance(value, nn.Module):
            twin = memo[id(value)] = object.__new__(type(value))
            vars(twin).update({key: clone(item) for key, item in vars(value).items() if key != "_compiled_call_impl"})
        elif isinstance(value, dict):
            memo[id(value)] = copy.copy(value)
            memo[id(value)].update({key: clone(item) for key, item in value.items()})
        elif type(value) in (list, tuple, set):
            memo[id(value)] = type(value)(clone(item) for item in value)
        elif type(value) is partial:
            memo[id(value)] = partial(clone(value.func), *map(clone, value.args), **clone(value.keywords))
        elif isinstance(value, FunctionType) and any(isinstance(held, nn.Module | Tensor) for held in _held(value)):
            self._clone_function(value)
        elif isinstance(getattr(value, "__self__", None), nn.Module) and hasattr(value, "__func__"):
            return value.__func__.__get__(clone(value.__self__))
        return memo.get(id(value), value)

    def _clone_function(self, function: FunctionType) -> None:
        """``lambda x: self.layer(x)`` must call the copy's layer."""
        cells = tuple(CellType() for _ in function.__closure__ or ())
        twin = self.memo[id(function)] = FunctionType(function.__code__, function.__globals__, closure=cells)
        vars(twin).update(vars(function))
        twin.__defaults__, twin.__kwdefaults__ = self.clone(function.__defaults__), self.clone(function.__kwdefaults__)
        for cell, source in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                cell.cell_contents = self.clone(source.cell_contents)


def _held(function: FunctionType) -> list[Any]:
    """A function's default arguments, and the variables that it closes over."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            values.append(cell.cell_contents)
    return values
