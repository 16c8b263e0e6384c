"""Stand-ins for the paper's three data sets, of the same shapes, from what packages ship or compute."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kan_pwa_plugin.progress import task

Array = NDArray[np.float64]
#: Inputs [example, inputs] and targets [example, outputs].
Examples = tuple[Array, Array]

_FLOW_COST = 16  # a solved power flow counts as this many examples, because each takes a good part of a second


def temperatures(count: int, random: np.random.Generator) -> Examples:
    """A week of hourly temperatures, and the next six. NOAA's series for Seattle in 2010."""
    from vega_datasets import local_data

    return _forecasts([local_data.seattle_temps()["temp"].to_numpy()], 168, 6, count, random)


def wrist_motion(count: int, random: np.random.Generator) -> Examples:
    """50 readings of one gyroscope axis during shoulder exercises, and the next five. From arXiv:1802.01489."""
    from seglearn.datasets import load_watch

    watch = load_watch()
    axis = list(watch["X_labels"]).index("wy")
    return _forecasts([recording[:, axis] for recording in watch["X"]], 50, 5, count, random)


def power_flows(count: int, random: np.random.Generator) -> Examples:
    """The 22 loads of the IEEE 14-bus system, each within 20% of its usual value, and the optimal power flow.

    The 186 outputs are the buses' voltages (28) and net injections (28), the generators' power (10), and the
    branches' flows at both ends (80) and losses (40).
    """
    from pypower.api import case14, ppoption, runopf
    from pypower.idx_brch import PF, PT, QF, QT
    from pypower.idx_bus import PD, QD, VA, VM
    from pypower.idx_gen import GEN_BUS, PG, QG

    loads, solutions, attempts = [], [], max(4, count // _FLOW_COST)
    with task("Solving power flows", attempts) as advance:
        for _ in range(attempts):
            case = case14()
            case["bus"][:, [PD, QD]] *= random.uniform(0.8, 1.2, (14, 2))
            demand = case["bus"][:, [PD, QD]]
            solved = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
            advance(1)
            if solved["success"]:
                power, flows = solved["gen"][:, [PG, QG]], solved["branch"][:, [PF, QF, PT, QT]]
                injections = -demand
                injections[solved["gen"][:, GEN_BUS].astype(int) - 1] += power
                parts = solved["bus"][:, [VM, VA]], injections, power, flows, flows[:, :2] + flows[:, 2:]
                loads.append(demand[demand[:, 0] > 0].ravel())
                solutions.append(np.concatenate([part.ravel() for part in parts]))
    return _standardised(np.array(loads), 0), _standardised(np.array(solutions), 0)


def _forecasts(series: list[Array], past: int, future: int, count: int, random: np.random.Generator) -> Examples:
    windows = np.concatenate([sliding_window_view(values, past + future) for values in series])
    chosen = _standardised(windows[random.permutation(len(windows))[:count]], None)
    return chosen[:, :past], chosen[:, past:]


def _standardised(values: Array, axis: int | None) -> Array:
    """The floor keeps a solver's noise in a constant column from being blown up."""
    return (values - values.mean(axis)) / np.maximum(values.std(axis), 1e-3)
