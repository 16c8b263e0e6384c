"""A pretend GPU, so that a machine without one finds the operations that a real one would refuse.

All numbers stay on the CPU. The device is a property of a tensor's storage, so views and subclasses share it. Only the
calling thread is watched, and autograd's own operations are not.
"""

import traceback
from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)
_PLACE = {"device": GPU, "is_cuda": True, "is_cpu": False}
#: These take only a shape from their second tensor, or are made for copying between devices.
_MAY_MIX = {"copy_", "expand_as", "reshape_as", "view_as"}


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _holder(tensor):
    """A sparse tensor has no storage of its own."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _on_gpu(tensor):
    return hasattr(_holder(tensor), "on_gpu")


class SecondDevice(TorchFunctionMode):
    """``faults`` says what went wrong and where. They are not raised, because the code under test might catch them."""

    def __init__(self):
        super().__init__()
        self.faults, self.operations = set(), 0

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if function is torch.device:
            return function(*args, **kwargs)
        if name == "__get__":
            name = resolve_name(function).split(".")[-2]
        given = _tensors((args, kwargs))
        held = [tensor for tensor in given if _on_gpu(tensor)]
        if held and name in _PLACE:
            return _PLACE[name]
        target = kwargs.get("device")
        if name in ("cpu", "cuda"):
            function, args, target = torch.Tensor.to, (args[0], "cpu"), name
        elif name == "to" and len(args) > 1 and isinstance(args[1], torch.Tensor):
            target = GPU if _on_gpu(args[1]) else "cpu"
        elif name == "to" and len(args) > 1 and not isinstance(args[1], torch.dtype):
            args, target = (args[0], "cpu", *args[2:]), args[1]
        elif target is not None:
            kwargs["device"] = "cpu"
        elif held:
            self._check(name, args, given)
        to_gpu = bool(held) and name not in _MAY_MIX | {"__getitem__"} or bool(held) and _on_gpu(given[0])
        if target is not None:
            to_gpu = torch.device(target).type == "cuda"
        if to_gpu and kwargs.get("generator") is not None:
            self._report(name, "a CPU generator for a GPU tensor")
        self.operations += to_gpu
        result = function(*args, **kwargs)
        if target is not None:
            result = tree_map(lambda t: t.clone() if _on_gpu(t) != to_gpu else t, result)
        for tensor in _tensors(result) if to_gpu else ():
            if not any(_holder(tensor) is _holder(other) for other in given):
                _holder(tensor).on_gpu = True
        return result

    def _check(self, name, args, given):
        if name in ("numpy", "__array__"):
            self._report(name, "a GPU tensor as an array")
        if name in ("__getitem__", "__setitem__") and _on_gpu(args[0]):
            # Indices may come from the CPU, and so may the values for a plain slice.
            given = _tensors(args[2:]) if _tensors(args[1]) else []
        # A CPU scalar may join in, unless it is what is written to.
        written = args[0] if name.endswith("_") and not name.endswith("__") else None
        if name not in _MAY_MIX and any(not _on_gpu(t) and (t.ndim or t is written) for t in given):
            self._report(name, "tensors of two devices")

    def _report(self, name, what):
        caller = next(
            f for f in reversed(traceback.extract_stack()) if __file__ != f.filename and "/torch/" not in f.filename
        )
        self.faults.add(f"{caller.filename}:{caller.lineno}: {name}: {what}")


@contextmanager
def second_device():
    """Inside, ``device="cuda"`` is the pretend GPU."""
    with pytest.MonkeyPatch.context() as patch, SecondDevice() as device:
        patch.setattr(torch.cuda, "device_count", lambda: 1)
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        yield device
