"""Batches on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from pickle import loads
from queue import Empty, SimpleQueue
from typing import Any

from ..clock import interrupted
from ..errors import InputError, MissingDependencyError, SolverError
from .processes import Batch, Crash, pickled

_CONNECT_SECONDS = 10
_IN_FLIGHT = 2000


def on_cluster(
    job: Callable[[Batch], Any], batches: Sequence[Batch], address: str
) -> Generator[tuple[Batch, Any], None, None]:
    """Yield each batch with its result or a :class:`Crash`, as they finish. Dask re-runs a dead worker's batches."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise MissingDependencyError("a scheduler needs Dask: pip install 'dask[distributed]'") from error
    payload = pickled(job)
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        # A task's result can be made again when the worker that holds it dies, and scattered data cannot.
        shared, waiting = client.submit(bytes, payload, pure=False), list(reversed(batches))
        running: dict[Any, Batch] = {}
        done: SimpleQueue[Any] = SimpleQueue()
        while (waiting or running) and not interrupted():
            while waiting and len(running) < _IN_FLIGHT:
                future = client.submit(_answer, shared, tuple(waiting[-1]), pure=False)
                running[future] = waiting.pop()
                future.add_done_callback(done.put)
            with suppress(Empty):
                future = done.get(timeout=0.1)
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Crash("every worker that tried this died, perhaps for lack of memory")
                except (Exception, CancelledError) as error:
                    raise SolverError(
                        f"the cluster at {address} failed ({type(error).__name__}: {error}); its workers need the same "
                        "kan-pwa-plugin, and the results so far are kept"
                    ) from error
                yield running.pop(future), outcome


def _answer(payload: bytes, batch: Batch) -> Any:
    return _job(payload)(batch)


@lru_cache(maxsize=1)
def _job(payload: bytes) -> Callable[[Batch], Any]:
    return loads(payload)
