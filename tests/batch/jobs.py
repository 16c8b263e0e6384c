"""A job that needs no torch, so that its workers start at once."""

import os
import signal
import time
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
        return 100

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
                time.sleep(300)
            if fault == "interrupt":
                signal.raise_signal(signal.SIGINT)
        return [{"query": query, "square": query**2} for query in queries]
