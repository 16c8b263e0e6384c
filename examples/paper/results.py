"""A finished run's answers, looked up by what was asked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kan_pwa_plugin.batch.journal import Record

from .protocol import EFFECTS, OPTIMIZED, OWN_METHODS, VANILLA, Fit, Query, Settings

#: The curves of the tables and figures. The paper's IBP is taken to run on *Vanilla*'s abstraction.
SERIES: dict[str, tuple[Fit | None, str]] = {
    "IBP": (VANILLA, "ibp"),
    "Vanilla": (VANILLA, "milp"),
    "Optimized": (OPTIMIZED, "milp"),
    **{method: (None, method) for method in OWN_METHODS},
}


class Outcome(NamedTuple):
    #: The mean over the outputs.
    width: float
    seconds: float
    #: Whether the search stopped before it was finished. The bound holds all the same.
    early: bool


@dataclass(frozen=True)
class Results:
    settings: Settings
    records: dict[Query, Record]

    def network(self, name: str) -> Record:
        return self.records[Query(name, "network")]

    def abstraction(self, name: str, fit: Fit) -> Record:
        return self.records[Query(name, "abstraction", fit)]

    def effects(self, name: str) -> tuple[list[float], list[float]]:
        """For each input, its certified effect and the effect that a scan attains."""
        record = self.records[Query(name, "effects", None, "crown", EFFECTS)]
        return _widths(record), _widths(record, "attained_")

    def outcome(self, name: str, fit: Fit | None, method: str, r: float) -> Outcome:
        record = self.records[Query(name, "bounds", fit, method, r)]
        return Outcome(float(np.mean(_widths(record))), record["seconds"], record["status"] not in ("done", "optimal"))

    def attained(self, name: str, r: float) -> float:
        """The mean width between values that the network takes at concrete inputs."""
        return float(np.mean(_widths(self._search(name, r), "attained_")))

    def contradictions(self) -> list[Query]:
        """The queries with a certified interval that misses an attained value. There must be none."""
        found = []
        for query, record in self.records.items():
            if query.r is not None:
                seen = record if query.kind == "effects" else self._search(query.benchmark, query.r)
                low, high = (np.array(seen[f"attained_{side}"]) for side in ("lower", "upper"))
                if not ((record["lower"] <= low) & (high <= record["upper"])).all():
                    found.append(query)
        return found

    def _search(self, name: str, r: float) -> Record:
        return self.records[Query(name, "bounds", None, "bab", r)]


def _widths(record: Record, prefix: str = "") -> list[float]:
    return np.subtract(record[f"{prefix}upper"], record[f"{prefix}lower"]).tolist()
