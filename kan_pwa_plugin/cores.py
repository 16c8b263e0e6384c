"""How many processes or threads can work at once, and how many of them torch should use.

Torch's threads spin while they wait for each other. On small tensors that only costs, and if another process holds one
of their cores it costs many times over.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_CROWDED, _WATCHED_SECONDS = 0.8, 0.05  # the share of the time below which a thread is taken to wait for a core


class _State(threading.local):
    #: Torch's threads in this thread, as the user had them when the query began.
    chosen: int | None = None


_state = _State()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many the user allows."""
    import torch

    return _state.chosen or torch.get_num_threads()


@contextmanager
def torch_threads(alone: bool = False) -> Iterator[None]:
    """A block in which torch may be left with one thread: from the start if ``alone``, or by :class:`Crowding`."""
    import torch

    before, outer, _state.chosen = torch.get_num_threads(), _state.chosen, threads()
    try:
        if alone and before > 1:
            torch.set_num_threads(1)
        yield
    finally:
        _state.chosen = outer
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


class Crowding:
    """Within :func:`torch_threads`: leaves torch one thread once this one is seen to wait."""

    def __init__(self) -> None:
        self._start = time.perf_counter(), time.thread_time()

    def check(self) -> None:
        import torch

        wall, own = now = time.perf_counter(), time.thread_time()
        if wall - self._start[0] >= _WATCHED_SECONDS:
            if (
                _state.chosen
                and own - self._start[1] < _CROWDED * (wall - self._start[0])
                and torch.get_num_threads() > 1
            ):
                torch.set_num_threads(1)
            self._start = now
