"""What is measured: the settings of a run, and the list of queries that they stand for.

As in the authors' code, r is the whole width of a box around the origin, so its radius is r/2.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

#: The box that the paper fits on, its usual pieces per spline, and how many outputs it bounds.
WIDE, PIECES, OUTPUTS = 5.0, 5, 5
#: The box of the sensitivity analysis.
EFFECTS = 2.0
OWN_METHODS = ("crown", "alpha-crown", "bab")
STUDY_METHODS = ("alpha-crown", "milp")
BREAKPOINTS = ("edge", "neuron")


@dataclass(frozen=True)
class Settings:
    benchmarks: tuple[str, ...]
    #: The limit of each MILP or branch-and-bound query, for all of its outputs together.
    seconds: float = 30.0
    #: These include ``WIDE`` and ``PIECES``.
    #: The values of r. The names of the fields go into the digest of stored results, so they stay.
    radii: tuple[float, ...] = (0.01, 0.05, 0.1, 0.5, 1.0, 2.0, WIDE)
    pieces: tuple[int, ...] = (2, 3, 4, PIECES, 6, 7)
    #: The values of r at which the sensitivities are compared, all among ``radii``.
    study_radii: tuple[float, ...] = (0.1, 1.0, WIDE)
    steps: int = 4000
    examples: int = 8000


def quick(settings: Settings) -> Settings:
    return replace(
        settings, seconds=0.5, radii=(0.01, 0.1, WIDE), pieces=(3, PIECES), study_radii=(0.1,), steps=500, examples=800
    )


@dataclass(frozen=True)
class Fit:
    """An abstraction, fitted on the box of width ``fitted``. The defaults are the paper's *Optimized*."""

    allocation: str = "knapsack"
    k: int = PIECES
    fitted: float = WIDE
    breakpoints: str = "edge"
    sensitivities: str = "lipschitz"


VANILLA, OPTIMIZED = Fit("uniform"), Fit("knapsack")


@dataclass(frozen=True)
class Query:
    benchmark: str
    #: ``network`` (train or read it), ``abstraction``, ``bounds`` or ``effects``.
    kind: str
    #: None for the network's own curves.
    fit: Fit | None = None
    method: str = ""
    r: float | None = None


def queries(settings: Settings) -> list[Query]:
    """Each query once, with those of one abstraction together so that it is made once."""
    return [query for name in settings.benchmarks for query in _queries(name, settings)]


def _queries(name: str, settings: Settings) -> Iterator[Query]:
    yield Query(name, "network")
    for r, method in product(settings.radii, OWN_METHODS):
        yield Query(name, "bounds", None, method, r)
    uses: dict[Fit, list[tuple[str, float]]] = {}
    for k, fit in product(settings.pieces, (VANILLA, OPTIMIZED)):
        uses[replace(fit, k=k)] = [("milp", r) for r in (settings.radii if k == PIECES else [WIDE])]
    uses[VANILLA] += [("ibp", r) for r in settings.radii]
    for r, breakpoints, sensitivities in product(settings.study_radii, BREAKPOINTS, ("lipschitz", "backward")):
        fit = Fit(fitted=r, breakpoints=breakpoints, sensitivities=sensitivities)
        uses.setdefault(fit, []).extend((method, r) for method in STUDY_METHODS)
    for fit, wanted in uses.items():
        yield Query(name, "abstraction", fit)
        yield from (Query(name, "bounds", fit, method, r) for method, r in dict.fromkeys(wanted))
    yield Query(name, "effects", None, "crown", EFFECTS)
