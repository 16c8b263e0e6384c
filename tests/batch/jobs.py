"""A job that needs no torch, so that its workers start at once."""

import os
import signal
import threading
from pathlib import Path

from kan_pwa_plugin.batch.job import Job


class Squares(Job):
    """``faults`` says what happens at some queries: raise, die, die once, hang or interrupt."""

    columns = {"query": int, "square": float, "notes": str}

    def __init__(self, folder, count=6, batch_size=1, faults=None):
        self.folder, self.count, self.batch_size, self.faults = Path(folder), count, batch_size, faults or {}

    def digest(self):
        return str(self.count)

    def seconds(self, query):
        return 3600

    def failure(self, query, cause):
        return {"query": query, "notes": cause}

    def answer(self, queries):
        for query in queries:
            fault, mark = self.faults.get(query), self.folder / f"tried-{query}"
            first = not mark.exists()
            with mark.open("a") as file:
                print(os.getpid(), file=file)
            if fault == "raise":
                raise ValueError("=no")
            if fault == "die" or (fault == "die once" and first):
                os.kill(os.getpid(), signal.SIGKILL)
            if fault == "hang":
                threading.Event().wait()
            if fault == "interrupt":
                signal.raise_signal(signal.SIGINT)
        return [{"query": query, "square": query**2} for query in queries]


class Inspector(Squares):
    """Its notes say how things stood in the worker, where a real job imports NumPy while it is unpickled."""

    def __init__(self, folder, count=1, gpus=0, device="cpu", together=1):
        super().__init__(folder, count)
        self.gpus, self.device, self.together = gpus, device, together

    def __setstate__(self, state):
        vars(self).update(state, threads=threading.active_count())

    def on_each_gpu(self):
        return [Inspector(self.folder, self.count, 0, f"cuda:{i}", self.together) for i in range(self.gpus)]

    def answer(self, queries):
        (self.folder / f"worker-{os.getpid()}").touch()
        while len(list(self.folder.glob("worker-*"))) < self.together:  # so that no worker takes all the queries
            threading.Event().wait(0.01)
        detached = os.path.samestat(os.fstat(0), os.stat(os.devnull))
        return [{"query": q, "notes": f"{os.getpid()} {self.device} {self.threads} {detached}"} for q in queries]
