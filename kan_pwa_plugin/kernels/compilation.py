"""Compile the kernels once for each machine and version, and keep them on disk.

Compiling takes about a minute. A call with a time limit does not wait for that: it uses the torch code, and leaves
the compiling to another process.
"""

import hashlib
import logging
import math
import os
import platform
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

from ..clock import Deadline
from ..progress import task
from .layout import Lifted, Program, Work

_LOADING_SECONDS = 2.0  # a call with less time than this leaves kernels on disk, since loading them takes part of it
_BELLMAN_SECONDS = 5.0
_COMPILING_SECONDS = 600  # after which a process that was compiling is taken for dead

_PLAIN = ("__init__", "compilation", "program", "running")  # no machine code comes from these


class Kernels(NamedTuple):
    bound_boxes: Any
    bound_subproblems: Any
    choose_parameters: Any


_loaded: list[Kernels | None] = []
_bellman: list[Callable[..., None] | None] = []
_lock = threading.Lock()


def kernels(deadline: Deadline) -> Kernels | None:
    """The kernels, or None if there is no time to get them, or if Numba cannot run here."""
    if _loaded:
        return _loaded[0]
    compiled = (folder() / "ready").exists()
    if not compiled and math.isfinite(deadline.remaining):
        _compile_elsewhere()
    if deadline.remaining < (_LOADING_SECONDS if compiled else math.inf):
        return None
    with _lock, task("Loading the kernels" if compiled else "Compiling the kernels, once", None):
        if not _loaded:
            if not compiled and not os.environ.get("NUMBA_DISABLE_JIT"):
                logging.getLogger(__name__).warning("Compiling the kernels. That takes about a minute, once.")
            _loaded.append(_load())
    return _loaded[0]


@cache
def folder() -> Path:
    """Under ``KAN_PWA_CACHE``, or the user's cache. Its name changes with anything that the machine code depends on."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    target = [sys.version, platform.machine()]
    with suppress(ImportError, RuntimeError):  # Numba compiles again for another processor, as in a shared home folder
        llvm = import_module("llvmlite.binding")
        target += [metadata.version("numba"), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()]
    here = Path(__file__).parent
    sources = [
        (path.read_bytes(), path.stat().st_mtime) for path in sorted(here.glob("*.py")) if path.stem not in _PLAIN
    ]
    digest = hashlib.sha256(repr((sources, str(here), target)).encode())
    return Path(os.environ.get("KAN_PWA_CACHE") or Path(home) / "kan-pwa") / f"kernels-{digest.hexdigest()[:16]}"


def _compile_elsewhere() -> None:
    claim = folder() / "compiling"
    with suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
        if not claim.exists() or time.time() - claim.stat().st_mtime > _COMPILING_SECONDS:
            claim.touch()
            code = (
                f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); import {__name__} as m; m._load()"
            )
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
            )
            threading.Thread(target=child.wait, daemon=True).start()


def bellman_kernel(deadline: Deadline) -> Callable[..., None] | None:
    """``kernels.bellman.tables``, which compiles in a few seconds, or None as for :func:`kernels`."""
    if not _bellman and deadline.remaining > _BELLMAN_SECONDS:
        with _lock:
            _bellman.append((_jitted(["bellman.tables"], _bellman_signature) or [None])[0])
    return _bellman[0] if _bellman else None


def _load() -> Kernels | None:
    compiled = _jitted(
        ["entries.bound_boxes", "entries.bound_subproblems", "semidefinite.choose_parameters"], _signatures
    )
    if compiled is not None and os.access(folder(), os.W_OK):
        (folder() / "ready").touch()
    return None if compiled is None else Kernels(*compiled)


def _jitted(names: list[str], signatures: Callable[[Any], list[tuple[Any, ...]]]) -> list[Any] | None:
    try:
        numba = import_module("numba")
    except ImportError:  # each release of Numba refuses any newer NumPy
        return None
    if numba.config.DISABLE_JIT:
        return None
    options = import_module(f"{__package__}.lanes").OPTIONS
    functions = [getattr(import_module(f"{__package__}.{name.split('.')[0]}"), name.split(".")[1]) for name in names]
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder())
    try:
        with suppress(OSError):
            folder().mkdir(parents=True, exist_ok=True)
        return [
            numba.njit(signature, cache=os.access(folder(), os.W_OK), **options)(function)
            for function, signature in zip(functions, signatures(numba.types), strict=True)
        ]
    finally:
        numba.config.CACHE_DIR = before


def _bellman_signature(types: Any) -> list[tuple[Any, ...]]:
    real = types.float64
    return [(real[:, :, ::1], real[:, :, :, ::1], types.boolean, real[:, :, ::1], real[:, ::1], types.int16[:, :, ::1])]


def _signatures(types: Any) -> list[tuple[Any, ...]]:
    real, whole = types.float64, types.int64
    flat, table, cube = real[::1], real[:, ::1], real[:, :, ::1]
    special = dict.fromkeys(("nodes", "terms", "blocks", "grids"), whole[:, ::1]) | {"rounding": real}
    special |= dict.fromkeys(("reached", "table_end"), whole[::1])
    special |= dict.fromkeys(("gradients", "choices", "gram", "vectors", "reach"), table)
    common = [types.NamedTuple([special.get(name, flat) for name in kind._fields], kind) for kind in (Program, Work)]
    common += [types.UniTuple(whole, 2), cube, whole[::1]]
    lifted = types.NamedTuple([cube, table, table, flat, *2 * [whole[:, ::1]], *4 * [whole[::1]]], Lifted)
    return [
        (*common, whole, whole, cube, whole, cube, real[:, :, :, ::1]),
        (*common, whole, table, flat, whole, flat, flat, cube, table),
        (lifted, flat, flat, flat, table, flat, table),
    ]
