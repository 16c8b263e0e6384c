"""Compile the kernels once for each machine and version, and keep them on disk.

Compiling takes about a minute. Most calls do not wait for that: they use the torch code, and leave the compiling to
another process.
"""

import logging
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..clock import Deadline
from ..progress import task
from . import cache
from .layout import Lifted, Program, Work

_LOADING_SECONDS = 2.0  # a call with less time than this leaves kernels on disk, since loading them takes part of it
_BELLMAN_SECONDS = 5.0  # to compile that one kernel
_COMPILING_SECONDS = 600  # after which a process that was compiling is taken for dead


class Kernels(NamedTuple):
    bound_boxes: Any
    bound_subproblems: Any
    choose_parameters: Any


_loaded: list[Kernels | None] = []
_bellman: list[Callable[..., None] | None] = []
_lock = threading.Lock()


def kernels(deadline: Deadline, wait: bool = False) -> Kernels | None:
    """None if Numba cannot run here, or if they cannot be had at once. Without a time limit, ``wait`` compiles them."""
    if _loaded:
        return _loaded[0]
    ready = cache.is_sound("kernels")
    if not ready and not (wait and math.isinf(deadline.remaining)):
        _compile_elsewhere()
    elif deadline.remaining >= _LOADING_SECONDS:
        with _lock, task("Loading the kernels" if ready else "Compiling the kernels, once", None):
            if not _loaded and not ready and not os.environ.get("NUMBA_DISABLE_JIT"):
                logging.getLogger(__name__).warning("Compiling the kernels. That takes about a minute, once.")
            _loaded[:] = _loaded or [_load()]
    return _loaded[0] if _loaded else None


def bellman_kernel(deadline: Deadline) -> Callable[..., None] | None:
    """``kernels.bellman.tables``, which compiles in a few seconds, or None as for :func:`kernels`."""
    if not _bellman and deadline.remaining > _BELLMAN_SECONDS:
        with _lock:
            _bellman.append((cache.jitted("bellman", ["bellman.tables"], _bellman_signature) or [None])[0])
    return _bellman[0] if _bellman else None


def _compile_elsewhere() -> None:
    claim = cache.folder() / "compiling"
    with suppress(OSError):
        claim.parent.mkdir(parents=True, exist_ok=True)
        if not claim.exists() or time.time() - claim.stat().st_mtime > _COMPILING_SECONDS:
            claim.touch()
            root, quiet = str(Path(__file__).parents[2]), subprocess.DEVNULL
            code = f"import sys; sys.path.insert(0, {root!r}); import {__name__} as m; m._load_quietly()"
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
            )
            threading.Thread(target=child.wait, daemon=True).start()


def _load_quietly() -> None:
    if hasattr(os, "nice"):  # the caller's own work comes first
        os.nice(10)
    _load()


def _load() -> Kernels | None:
    names = ["entries.bound_boxes", "entries.bound_subproblems", "semidefinite.choose_parameters"]
    compiled = cache.jitted("kernels", names, _signatures)
    with suppress(OSError):
        if cache.is_sound("kernels"):
            (cache.folder() / "compiling").unlink()
    return None if compiled is None else Kernels(*compiled)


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
