"""Whose code runs when a module is called."""

from torch import nn
from torch.nn.modules import module as torch_module

from ...errors import ModelError

# These are trusted by name without any check of their calls, so a namesake does not count.
_CONTAINERS = {kind.__name__: kind for kind in (nn.Sequential, nn.DataParallel, nn.parallel.DistributedDataParallel)}


def author_of(module: nn.Module) -> str:
    """The name of the class whose forward pass runs, or nothing if it is replaced, wrapped or hooked."""
    kind = type(module)
    if "forward" in vars(module) or _hooked(module):
        return ""
    if kind.__call__ is not nn.Module.__call__ or kind._call_impl is not nn.Module._call_impl:
        return ""
    if isinstance(module, nn.Sequential) and kind.__iter__ is not nn.Sequential.__iter__:  # type: ignore[attr-defined]
        return ""
    author = next(base for base in kind.__mro__ if "forward" in vars(base))
    return author.__name__ if _CONTAINERS.get(author.__name__, author) is author else ""


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside any wrappers that only change how it is run."""
    if torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
        raise ModelError("a forward hook is registered for all modules, and can change any of them; remove it first")
    while author_of(module) in ("DataParallel", "DistributedDataParallel") or _is_compiled(module):
        module = next(module.children())
    return module


def _hooked(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def _is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules and type(module).__module__.startswith("torch.") and not _hooked(module)
