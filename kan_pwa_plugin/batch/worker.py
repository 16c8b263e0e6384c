"""A local worker: a pickled job and then batches come on stdin, and results go to stdout."""

import os
import pickle
import queue
import sys
import threading
from typing import Any

from ..errors import InputError


def main() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not mix with the results
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[messages], daemon=True).start()
    try:
        job = pickle.loads(messages.get())
    except (AttributeError, ImportError) as error:  # a class that only the user's script defines
        job = InputError(f"a worker cannot rebuild the model ({error}); run it with workers=0")
    while batch := messages.get():
        pickle.dump(job if isinstance(job, InputError) else job(batch), results)
        results.flush()


def _listen(messages: "queue.SimpleQueue[Any]") -> None:
    """Stdin closes when the parent dies, however it dies, and the worker then ends even in the middle of a batch."""
    try:
        while True:
            messages.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
