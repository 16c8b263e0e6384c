"""Batches on local processes.

The standard pools lose all running work when one worker dies, cannot end a worker that hangs, and re-run the user's
main script in each worker. Here every worker is a plain subprocess with a thread that feeds it.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..clock import interrupted
from ..errors import InputError

Batch = Sequence[int]
#: How often a batch is tried, since a worker may die through no fault of its batch.
TRIES = 2


class Crash(NamedTuple):
    """The outcome of a batch that gave no result."""

    cause: str


def pickled(job: Any) -> bytes:
    try:
        return pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"the model cannot be sent to a worker ({error}); run it with workers=0") from error


def on_processes(
    jobs: Sequence[Callable[[Batch], Any]], batches: Sequence[Batch], count: int, patience: Callable[[Batch], float]
) -> Generator[tuple[Batch, Any], None, None]:
    """Yield each batch with its result or a :class:`Crash`, as they finish. Ctrl-C ends it early.

    The ``jobs``, which differ only in their device, are dealt out to the ``count`` workers in turn.
    """
    waiting, payloads = list(reversed(batches)), [pickled(job) for job in jobs]
    done: queue.SimpleQueue[tuple[Batch, Any]] = queue.SimpleQueue()
    workers = [_Worker(payloads[i % len(jobs)]) for i in range(min(count, len(batches)))]

    def feed(worker: _Worker) -> None:
        with suppress(IndexError):
            while batch := waiting.pop():
                try:
                    done.put((batch, worker.run(batch, patience(batch))))
                except Exception as error:
                    done.put((batch, error))

    threads = [threading.Thread(target=feed, args=[worker], daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        left = len(batches)
        while left and not interrupted():
            with suppress(queue.Empty):
                batch, outcome = done.get(timeout=0.1)
                if isinstance(outcome, Exception):
                    raise outcome
                left -= 1
                yield batch, outcome
    finally:
        waiting.clear()
        for worker in workers:
            worker.retire()
        for thread in threads:
            thread.join()
        for worker in workers:
            worker.release()


class _Worker:
    def __init__(self, payload: bytes) -> None:
        self._payload, self._retired, self._lock = payload, False, threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, batch: Batch, seconds: float) -> Any:
        for _ in range(TRIES):
            with self._lock:
                if self._retired:
                    break
                fresh, process = self._process is None, self._process or _start()
                self._process = process
            assert process.stdin is not None and process.stdout is not None
            overdue = threading.Event()
            alarm = threading.Timer(min(seconds, threading.TIMEOUT_MAX / 2), _end, [process, overdue])
            alarm.daemon = True
            alarm.start()
            try:
                for message in [self._payload] * fresh + [batch]:
                    pickle.dump(message, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.release()
                if overdue.is_set():
                    return Crash(f"the worker gave no answer in {seconds:.0f} s, and was ended")
            finally:
                alarm.cancel()
        return Crash(f"the worker died in each of {TRIES} tries, perhaps for lack of memory")

    def retire(self) -> None:
        with self._lock:
            self._retired = True
            if self._process is not None:
                self._process.kill()

    def release(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


def _end(process: "subprocess.Popen[bytes]", overdue: threading.Event) -> None:
    """The flag comes first, or a busy machine could take the kill for a crash."""
    overdue.set()
    process.kill()


def _start() -> "subprocess.Popen[bytes]":
    """In a session of its own, so that Ctrl-C reaches only the parent."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
    )
