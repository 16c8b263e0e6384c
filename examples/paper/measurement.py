"""Answer the protocol's queries on one network."""

import time
from typing import Any

import numpy as np
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import Abstraction
from kan_pwa_plugin.abstraction.building import univariate
from kan_pwa_plugin.abstraction.planning import Plan, table_length
from kan_pwa_plugin.api.results import Bounds
from kan_pwa_plugin.batch.journal import Record
from kan_pwa_plugin.network.graph import Network
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.numerics.rounding import float32_hull

from .protocol import OUTPUTS, PIECES, Fit, Query

_SAMPLES, _STARTS, _STEPS = 4096, 16, 30


class Subject:
    """A network, and the last abstraction that was made of it."""

    def __init__(self, network: Network, seconds: float) -> None:
        self._network, self._seconds = network, seconds
        self._outputs = list(range(min(OUTPUTS, network.outputs)))
        # With these weights, a weighted sum over the outputs is the mean over those that are bounded.
        self._weights = (torch.arange(network.outputs) < OUTPUTS).double() / len(self._outputs)
        self._last: tuple[Fit, Abstraction] | None = None

    def answer(self, query: Query) -> Record:
        if query.kind == "abstraction":
            assert query.fit is not None
            return self._describe(query.fit)
        assert query.r is not None
        if query.kind == "effects":
            return _record(kp.feature_effects(self._network, -query.r / 2, query.r / 2, device="cpu"))
        found = kp.bounds(
            self._network if query.fit is None else self._abstraction(query.fit),
            -query.r / 2,
            query.r / 2,
            query.method,
            outputs=self._outputs,
            timeout=self._seconds if query.method in ("milp", "bab") else None,
            solver="highs",
            device="cpu",
        )
        return _record(found)

    def _abstraction(self, fit: Fit) -> Abstraction:
        if self._last is None or self._last[0] != fit:
            made = kp.abstract(
                self._network,
                -fit.fitted / 2,
                fit.fitted / 2,
                pieces=fit.k,
                allocation=fit.allocation,
                breakpoints=fit.breakpoints,
                sensitivities=fit.sensitivities,
                output_weights=self._weights,
                device="cpu",
            )
            self._last = fit, made
        return self._last[1]

    def _describe(self, fit: Fit) -> Record:
        started = time.perf_counter()
        made = self._abstraction(fit)
        record: Record = {"seconds": time.perf_counter() - started, "objective": made.summary.objective}
        record["error_bound"] = made.error_bound[self._outputs].mean()
        if fit.allocation == "knapsack":
            # The tables once more on their own: that times the DP.
            corner = torch.full((1, self._network.inputs), fit.fitted / 2, dtype=torch.float64)
            with torch.no_grad():
                domains = univariate(self._network, float32_hull(Interval(-corner, corner)))
                started = time.perf_counter()
                Plan(domains, fit.breakpoints, fit.sensitivities, self._weights, table_length(fit.breakpoints, fit.k))
            record["dp_seconds"] = time.perf_counter() - started
            record["fell_back"] = made.summary.allocation == "uniform"
        if fit.k == PIECES and fit.sensitivities == "lipschitz":
            record["sampled_error"], record["searched_error"] = self._true_error(made, fit.fitted / 2)
        return record

    def _true_error(self, made: Abstraction, half: float) -> tuple[float, float]:
        """The largest error at random points, and after climbing from the worst of them: means over the outputs."""

        def errors(x: torch.Tensor) -> torch.Tensor:
            return (self._network(x) - made(x))[:, self._outputs].abs()

        random = torch.from_numpy(np.random.default_rng(0).uniform(-half, half, (_SAMPLES, made.inputs)))
        worst = errors(random).topk(_STARTS, 0)
        points, largest = random[worst.indices.flatten()], worst.values[0]
        own = torch.eye(len(self._outputs)).repeat(_STARTS, 1)  # the output that each point climbs
        for step in np.geomspace(half / 10, half / 500, _STEPS):
            found = errors(points.requires_grad_())
            largest = torch.maximum(largest, found.detach().amax(0))
            (slope,) = torch.autograd.grad((found * own).sum(), points)
            points = (points.detach() + step * slope.sign()).clamp(-half, half)
        return float(worst.values[0].mean()), float(largest.mean())


def _record(found: Bounds) -> Record:
    if found.status == "interrupted":  # a query that was cut short is left for the next run
        raise KeyboardInterrupt
    record: dict[str, Any] = {"seconds": found.seconds, "status": found.status}
    for name in ("lower", "upper", "attained_lower", "attained_upper"):
        if (values := getattr(found, name)) is not None:
            record[name] = values.tolist()
    return record
