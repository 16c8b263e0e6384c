"""Overshoot and time of every method, with auto_LiRPA's on the raw graph in the same process."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kan_pwa_plugin as kp

from .peer import is_plain, peer_bounds
from .queries import queries

Row = dict[str, object]
_PEERS = {"crown": "CROWN", "alpha-crown": "CROWN-Optimized"}


def mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def one_pass(folder: Path | None, _timeout: float) -> Iterator[Row]:
    """The methods without search. Time against the peer is over the queries that it finishes."""
    cases = [query for query in queries(folder) if query.headline]
    for method, engine in ("ibp", "native"), ("crown", "native"), ("alpha-crown", "native"), ("crown", "lirpa"):
        cases[0].bounds(method=method, engine=engine)  # imports and first calls are not the method's time
        ours = [query.bounds(method=method, engine=engine) for query in cases]
        yield _summary(
            method + " (engine=lirpa)" * (engine == "lirpa"),
            [
                (query.overshoot(result.lower, result.upper), result.seconds)
                for query, result in zip(cases, ours, strict=True)
            ],
        )
        if engine == "native" and method in _PEERS:
            theirs, own_seconds = [], 0.0
            for query, result in zip(cases, ours, strict=True):
                if is_plain(query.network) and (found := peer_bounds(query, _PEERS[method])):
                    theirs.append(
                        (float((found[1] - found[0]).mean() / np.diff(query.attained, axis=0).mean()), found[2])
                    )
                    own_seconds += result.seconds
            if theirs:
                ratio = sum(seconds for _, seconds in theirs) / own_seconds
                yield {**_summary(f"auto_LiRPA {_PEERS[method]}", theirs), "times ours": ratio}


def searches(folder: Path | None, timeout: float) -> Iterator[Row]:
    """``milp`` with HiGHS, and ``bab``."""
    cases = [query for query in queries(folder) if query.headline]
    for method in "milp", "bab":
        scores = []
        for query in cases:
            result = query.bounds(method=method, timeout=timeout, solver="highs")
            scores.append((query.overshoot(result.lower, result.upper), result.seconds))
            if scores[-1][0] > 1.002:
                label = f"{method}: {query.name} ±{query.radius}"
                yield {"method": label, "overshoot": scores[-1][0], "seconds": result.seconds}
        yield _summary(method, scores)


def paper_mode(folder: Path | None, timeout: float) -> Iterator[Row]:
    """One abstraction on ±2.5 with five pieces a spline, bounded by HiGHS, against the widths its authors logged."""
    abstractions, ratios, overshoots = {}, [], []
    for query in (query for query in queries(folder) if query.paper_width):
        if query.name not in abstractions:
            abstractions[query.name] = kp.abstract(query.network, -2.5, 2.5, pieces=5, breakpoints="edge")
        result = query.bounds(abstractions[query.name], method="milp", solver="highs", timeout=timeout)
        overshoots.append(query.overshoot(result.lower, result.upper))
        ratios.append(float((result.upper - result.lower).mean() / query.paper_width))
        if ratios[-1] > 1:
            yield {"query": f"{query.name} ±{query.radius}", "width / the paper's": ratios[-1], "status": result.status}
    if ratios:
        theirs = [own / ratio for own, ratio in zip(overshoots, ratios, strict=True)]
        yield {"query": f"geometric mean of {len(ratios)}", "width / the paper's": mean(ratios)}
        for name, own in ("ours", overshoots), ("the paper's", theirs):
            yield {"query": name, "overshoot": mean(own), "worst": max(own)}


def _summary(name: str, scores: list[tuple[float, float]]) -> Row:
    overshoots, seconds = zip(*scores, strict=True)
    return {
        "method": name,
        "queries": len(scores),
        "overshoot": mean(overshoots),
        "worst": max(overshoots),
        "seconds": sum(seconds),
    }
