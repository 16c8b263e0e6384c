"""The tables of measurements: the paper's, then those of its future work."""

from dataclasses import replace
from itertools import product

import numpy as np

from .protocol import BREAKPOINTS, EFFECTS, OPTIMIZED, PIECES, STUDY_METHODS, VANILLA, WIDE, Fit
from .results import SERIES, Results
from .sheets import Cell, Table, Timed

_TABLE_RADII = (0.01, 0.1)


def tables(results: Results) -> dict[str, Table]:
    """By the names of their files."""
    return {
        "benchmarks": _benchmarks(results),
        "ibp_vanilla_optimized": _by_radius(results, "The paper's Table II", _TABLE_RADII),
        "width_by_radius": _by_radius(results, "Width against r", results.settings.radii),
        "width_by_pieces": _by_pieces(results),
        "time_by_pieces": _times(results),
        "error_bounds": _errors(results),
        "sensitivities": _sensitivities(results),
        "feature_effects": _effects(results),
    }


def _benchmarks(results: Results) -> Table:
    columns = "shape", "parameters", "source", "test_error"
    rows = [[name, *(results.network(name)[column] for column in columns)] for name in results.settings.benchmarks]
    return Table("The networks", ["benchmark", "shape", "spline weights", "source", "test RMSE"], rows)


def _by_radius(results: Results, title: str, radii: tuple[float, ...]) -> Table:
    rows: list[list[Cell]] = []
    for name, r in product(results.settings.benchmarks, radii):
        found = [results.outcome(name, fit, method, r) for fit, method in SERIES.values()]
        rows.append([name, r, *(Timed(each.width, each.early) for each in found), results.attained(name, r)])
    return Table(f"{title}, at k = {PIECES}", ["benchmark", "r", *SERIES, "attained"], rows)


def _by_pieces(results: Results) -> Table:
    rows: list[list[Cell]] = []
    for name, k in product(results.settings.benchmarks, results.settings.pieces):
        found = [results.outcome(name, replace(fit, k=k), "milp", WIDE) for fit in (VANILLA, OPTIMIZED)]
        fell_back = "yes" if results.abstraction(name, Fit(k=k))["fell_back"] else "no"
        rows.append([name, k, *(Timed(f.width, f.early) for f in found), fell_back, results.attained(name, WIDE)])
    header = ["benchmark", "k", "Vanilla", "Optimized", "fell back on uniform", "attained"]
    return Table(f"Width against k, at r = {WIDE:g}", header, rows)


def _times(results: Results) -> Table:
    rows: list[list[Cell]] = []
    for name, k in product(results.settings.benchmarks, results.settings.pieces):
        found = [results.outcome(name, replace(fit, k=k), "milp", WIDE) for fit in (VANILLA, OPTIMIZED)]
        made = results.abstraction(name, Fit(k=k))
        times: list[Cell] = [*(Timed(f.seconds, f.early) for f in found), made["seconds"], made["dp_seconds"]]
        rows.append([name, k, *times, made["dp_seconds"] / (made["dp_seconds"] + found[1].seconds)])
    header = ["benchmark", "k", "Vanilla MILP", "Optimized MILP", "whole abstraction", "DP", "DP / (DP + MILP)"]
    return Table(f"Seconds against k, at r = {WIDE:g}", header, rows)


def _errors(results: Results) -> Table:
    columns = "objective", "error_bound", "sampled_error", "searched_error"
    rows: list[list[Cell]] = [
        [name, r, *(results.abstraction(name, Fit(fitted=r))[column] for column in columns)]
        for name, r in product(results.settings.benchmarks, sorted({WIDE, *results.settings.study_radii}))
    ]
    header = ["benchmark", "fitted on r", "Theorem 1", "error_bound", "sampled error", "searched error"]
    return Table("Optimized's error bounds against its true error", header, rows)


def _sensitivities(results: Results) -> Table:
    rows: list[list[Cell]] = []
    settings = results.settings
    for name, r, mode, method in product(settings.benchmarks, settings.study_radii, BREAKPOINTS, STUDY_METHODS):
        fits = [Fit(fitted=r, breakpoints=mode, sensitivities=kind) for kind in ("lipschitz", "backward")]
        found = [results.outcome(name, fit, method, r) for fit in fits]
        rows.append([name, r, mode, method, *(Timed(f.width, f.early) for f in found), results.attained(name, r)])
    header = ["benchmark", "r", "breakpoints", "method", "lipschitz", "backward", "attained"]
    return Table(f"Width by each kind of sensitivities, fitted on the query's box at k = {PIECES}", header, rows)


def _effects(results: Results) -> Table:
    rows: list[list[Cell]] = []
    for name in results.settings.benchmarks:
        certified, attained = results.effects(name)
        rows += [[name, int(i), certified[i], attained[i]] for i in np.argsort(certified)[::-1]]
    title = f"How far each input moves output 0 as it ranges over ±{EFFECTS / 2:g}, with the others at 0"
    return Table(title, ["benchmark", "input", "certified", "attained"], rows)
