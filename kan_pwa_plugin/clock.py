"""Time limits and Ctrl-C, as one question that long loops ask: is it time to stop?"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_interrupt = threading.Event()


class OutOfTime(Exception):
    """Raised by work that has no partial result; the caller falls back on the bound it already has."""


class Deadline:
    """A point in time. Ctrl-C inside :func:`stop_on_interrupt` makes every deadline pass at once."""

    def __init__(self, seconds: float | None = None) -> None:
        self._start = time.perf_counter()
        self._seconds = math.inf if seconds is None else seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return 0.0 if interrupted() else max(0.0, self._seconds - self.elapsed)

    @property
    def passed(self) -> bool:
        return time.perf_counter() - self._start >= self._seconds or _interrupt.is_set()

    def cancel(self) -> None:
        """Make it pass now. Another thread may call this."""
        self._seconds = 0.0

    def share(self, fraction: float) -> "Deadline":
        """A deadline after ``fraction`` of the time that is left."""
        return Deadline(self.remaining * fraction)

    def check(self) -> None:
        if self.passed:
            raise OutOfTime


NEVER = Deadline()


def interrupted() -> bool:
    return _interrupt.is_set()


@contextmanager
def stop_on_interrupt() -> Iterator[None]:
    """Turn the first Ctrl-C into a passed deadline; a second one raises ``KeyboardInterrupt`` as usual."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(_number: int, _frame: FrameType | None) -> None:
        if interrupted():
            raise KeyboardInterrupt
        _interrupt.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _interrupt.clear()
