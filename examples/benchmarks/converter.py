"""How many ReLUs an abstraction needs, and how well one abstraction serves many queries."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

import kan_pwa_plugin as kp

from .queries import queries
from .tightness import mean

Row = dict[str, object]
_SHARE = 0.02  # of the first output's attained range


def relus(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """On each network's second largest box: the ReLUs for a certified error of 2% of the first output's range."""
    for name, own in groupby(queries(folder), lambda query: query.name):
        query = sorted(own, key=lambda query: query.radius)[-2]
        network, box = query.network, (query.centre - query.radius, query.centre + query.radius)
        start, weights = time.process_time(), np.eye(network.outputs)[0]
        try:
            made = kp.abstract(network, *box, max_error=_SHARE * np.ptp(query.attained[:, 0]), output_weights=weights)
        except kp.InputError:
            yield {"network": name, "radius": query.radius, "ReLUs": "out of reach"}
            continue
        seconds, x = time.process_time() - start, np.random.default_rng(0).uniform(*box, (20000, network.inputs))
        errors = {"error_bound": made.error_bound[0], "sampled error": np.abs(made(x) - network(x))[:, 0].max()}
        yield {"network": name, "radius": query.radius, "ReLUs": made.relus, **errors, "CPU seconds": seconds}


def once(folder: Path | None, _timeout: float, budgets: tuple[int, ...] = (5, 64, 1024)) -> Iterator[Row]:
    """One saved abstraction of each of the paper's networks on its largest box, and ``crown`` on all its queries."""
    networks = [list(own) for _, own in groupby((q for q in queries(folder) if q.headline), lambda query: query.name)]
    for pieces in budgets:
        overshoots, seconds = [], 0.0
        for own in networks:
            widest, start = max(own, key=lambda query: query.radius), time.process_time()
            box = widest.centre - widest.radius, widest.centre + widest.radius
            with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
                kp.abstract(widest.network, *box, pieces=pieces).save(path := Path(scratch) / "once.onnx")
                seconds += time.process_time() - start
                saved = kp.load(path)
            overshoots += [query.overshoot((found := query.bounds(saved)).lower, found.upper) for query in own]
        yield {"pieces": pieces, "overshoot": mean(overshoots), "worst": max(overshoots), "CPU seconds": seconds}
