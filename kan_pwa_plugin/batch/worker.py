"""A local worker: a pickled job and then batches come on stdin, and results go to stdout."""

import os
import pickle
import queue
import threading
from typing import Any, BinaryIO

from ..errors import InputError


def main() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not mix with the results
    # On Windows, loading a library such as NumPy hangs while a thread is blocked on stdin. So the pipe moves to a
    # descriptor that no library looks at, and its thread starts only after the job has made its imports.
    requests = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    try:
        payload = pickle.load(requests)
    except (EOFError, pickle.UnpicklingError):  # the parent died first
        return
    try:
        job = pickle.loads(payload)
    except (AttributeError, ImportError) as error:  # a class that only the user's script defines
        job = InputError(f"a worker cannot rebuild the model ({error}); run it with workers=0")
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[requests, messages], daemon=True).start()
    while batch := messages.get():
        pickle.dump(job if isinstance(job, InputError) else job(batch), results)
        results.flush()


def _listen(requests: BinaryIO, messages: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes when the parent dies, however it dies, and the worker then ends even within a batch."""
    try:
        while True:
            messages.put(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
