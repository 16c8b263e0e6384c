"""Machine code on disk, keyed by all that it depends on, and never trusted unless it is whole.

Numba's own cache goes by the path and the date of a source file, and runs what it finds. So it is given a private
folder, which is filled from a zip archive, whose checksums show any damage.
"""

import hashlib
import os
import platform
import sys
import types
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..errors import InputError
from ..files import atomic_path

_PLAIN = ("__init__", "cache", "program", "running")  # no machine code comes from these
_HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")
_DAMAGE = OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile


@cache
def folder() -> Path:
    """Under ``KAN_PWA_CACHE``, or the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _HARMLESS)
    target = [sys.version, platform.machine()]
    with suppress(ImportError, RuntimeError):
        llvm = import_module("llvmlite.binding")
        target += [metadata.version(name) for name in ("numba", "llvmlite")]
        target += [llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()]
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")) if path.stem not in _PLAIN]
    digest = hashlib.sha256(repr((sources, settings, target)).encode())
    return Path(os.environ.get("KAN_PWA_CACHE") or Path(home) / "kan-pwa") / f"kernels-{digest.hexdigest()[:16]}"


def is_sound(name: str) -> bool:
    """Whether the archive is there, and undamaged."""
    with suppress(*_DAMAGE), zipfile.ZipFile(folder() / f"{name}.zip") as archive:
        return bool(archive.namelist()) and archive.testzip() is None
    return False


def jitted(name: str, functions: list[str], signatures: Callable[[Any], list[tuple[Any, ...]]]) -> list[Any] | None:
    """The ``functions``, each given as module.name, from the archive or else compiled. None if Numba cannot run."""
    try:
        numba = import_module("numba")
    except ImportError:  # each release of Numba refuses any newer NumPy
        return None
    if numba.config.DISABLE_JIT:
        return None
    with ExitStack() as stack:
        stack.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
        numba.config.CACHE_DIR, source = "", None
        with suppress(*_DAMAGE):
            source = _unpacked(name, Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))))
        compiled = [_compiled(numba, *pair, source) for pair in zip(functions, signatures(numba.types), strict=True)]
        if source is not None and any(own.stats.cache_misses for own in compiled):
            with suppress(OSError, InputError):
                _pack(name, source.with_name("__pycache__"), 2 * len(compiled))
        return compiled


def _unpacked(name: str, private: Path) -> Path:
    """A stand-in for the source file, with a fixed date, and beside it whatever the archive holds."""
    (source := private / "kernels.py").touch()
    os.utime(source, (10**9, 10**9))
    if is_sound(name):
        with zipfile.ZipFile(folder() / f"{name}.zip") as archive:
            archive.extractall(private / "__pycache__")
    return source


def _compiled(numba: Any, name: str, signature: tuple[Any, ...], source: Path | None) -> Any:
    module, _, attribute = name.partition(".")
    function = getattr(import_module(f"{__package__}.{module}"), attribute)
    if source is not None:
        function = types.FunctionType(function.__code__.replace(co_filename=str(source)), function.__globals__)
    dispatcher = numba.njit(cache=source is not None, **import_module(f"{__package__}.lanes").OPTIONS)(function)
    with suppress(OSError):  # the disk is full, which shows only once the code is ready
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _pack(name: str, files: Path, expected: int) -> None:
    """Each function has an index and its code."""
    if len(paths := sorted(files.glob("*.nb[ic]"))) == expected:
        folder().mkdir(parents=True, exist_ok=True)
        with atomic_path(folder() / f"{name}.zip") as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for path in paths:
                archive.write(path, path.name)
