"""The measurements summed up over the benchmarks. Every mean of ratios is geometric."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import gmean

from .protocol import BREAKPOINTS, OPTIMIZED, PIECES, STUDY_METHODS, VANILLA, WIDE, Fit
from .results import SERIES, Outcome, Results
from .sheets import Cell, Table

_TIE = 0.01
_TALLY = ["queries", "tighter by 1%", "level", "wider by 1%", "mean ratio", "best", "worst", "stopped early"]


def findings(results: Results) -> dict[str, Table]:
    """By the names of their files."""
    return {
        "summary_methods": _methods(results),
        "summary_allocation": _allocation(results),
        "summary_fallbacks": _fallbacks(results),
        "summary_error_bounds": _errors(results),
        "summary_sensitivities": _sensitivities(results),
    }


def _methods(results: Results) -> Table:
    names, radii = results.settings.benchmarks, results.settings.radii
    rows: list[list[Cell]] = []
    for label, (fit, method) in SERIES.items():
        found = [[results.outcome(name, fit, method, r) for name in names] for r in radii]
        attained = [[results.attained(name, r) for name in names] for r in radii]
        ratios = _ratios([[each.width for each in row] for row in found], attained)
        every = [each for row in found for each in row]
        totals = sum(each.seconds for each in every), sum(each.early for each in every)
        rows.append([label, *gmean(ratios, 1).tolist(), float(gmean(ratios, None)), *totals])
    header = ["method", *(f"r = {r:g}" for r in radii), "all", "seconds", "stopped early"]
    return Table(f"Certified width over attained width, at k = {PIECES}", header, rows)


def _allocation(results: Results) -> Table:
    settings = results.settings
    cases = sorted({(PIECES, r) for r in settings.radii} | {(k, WIDE) for k in settings.pieces})
    pairs = {
        (name, k, r): [results.outcome(name, replace(fit, k=k), "milp", r) for fit in (OPTIMIZED, VANILLA)]
        for name, (k, r) in product(settings.benchmarks, cases)
    }
    groups = {
        **{name: [pairs[name, k, r] for k, r in cases] for name in settings.benchmarks},
        **{f"k = {PIECES}, r = {r:g}": [pairs[n, PIECES, r] for n in settings.benchmarks] for r in settings.radii},
        **{f"k = {k}, r = {WIDE:g}": [pairs[n, k, WIDE] for n in settings.benchmarks] for k in settings.pieces},
        "both solved": [pair for pair in pairs.values() if not any(each.early for each in pair)],
        "all": list(pairs.values()),
    }
    rows = [[label, *_tally(group)] for label, group in groups.items() if group]
    return Table("Optimized's width over Vanilla's", ["among", *_TALLY], rows)


def _fallbacks(results: Results) -> Table:
    counts: dict[tuple[str, str], list[int]] = {}
    for query, record in results.records.items():
        if query.fit is not None and record["fell_back"] is not None:
            counts.setdefault((query.fit.breakpoints, query.fit.sensitivities), []).append(record["fell_back"])
    rows: list[list[Cell]] = [[*kind, len(each), sum(each)] for kind, each in counts.items()]
    title = "How often the knapsack gave way to the uniform allocation, for its smaller error_bound"
    return Table(title, ["breakpoints", "sensitivities", "abstractions", "fell back"], rows)


def _errors(results: Results) -> Table:
    rows: list[list[Cell]] = []
    bounds = {"objective": "Theorem 1", "error_bound": "error_bound"}
    for r, bound, error in product(sorted({WIDE, *results.settings.study_radii}), bounds, ("sampled", "searched")):
        records = [results.abstraction(name, Fit(fitted=r)) for name in results.settings.benchmarks]
        ratios = _ratios([each[bound] for each in records], [each[f"{error}_error"] for each in records])
        rows.append([r, bounds[bound], error, *_spread(ratios)])
    header = ["fitted on r", "bound", "error", "mean ratio", "least", "greatest"]
    return Table("Error bound over true error", header, rows)


def _sensitivities(results: Results) -> Table:
    rows: list[list[Cell]] = []
    radii = results.settings.study_radii
    for mode, method, among in product(BREAKPOINTS, STUDY_METHODS, dict.fromkeys([*((r,) for r in radii), radii])):
        pairs = [
            [
                results.outcome(name, Fit(fitted=r, breakpoints=mode, sensitivities=kind), method, r)
                for kind in ("backward", "lipschitz")
            ]
            for name, r in product(results.settings.benchmarks, among)
        ]
        rows.append([mode, method, among[0] if len(among) == 1 else "all", *_tally(pairs)])
    return Table("Width by backward over Lipschitz sensitivities", ["breakpoints", "method", "r", *_TALLY], rows)


def _tally(pairs: list[list[Outcome]]) -> list[Cell]:
    """The first of each pair against the second."""
    ratios = _ratios([new.width for new, _ in pairs], [old.width for _, old in pairs])
    wins, losses = int((ratios < 1 - _TIE).sum()), int((ratios > 1 + _TIE).sum())
    early = sum(new.early or old.early for new, old in pairs)
    return [len(pairs), wins, len(pairs) - wins - losses, losses, *_spread(ratios), early]


def _ratios(above: list, below: list) -> np.ndarray:
    """The floor is for a network that is constant on a box."""
    return np.maximum(above, 1e-12) / np.maximum(below, 1e-12)


def _spread(ratios: np.ndarray) -> list[Cell]:
    return [float(gmean(ratios)), float(ratios.min()), float(ratios.max())]
