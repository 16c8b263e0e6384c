"""Run the kernels on a network, with the rows shared among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from .. import cores, tuning
from ..network.graph import Network
from . import layout as at
from .compilation import Kernels
from .layout import Array, Program, Work
from .program import program_of, work_for

_SHARED_WORK = 2**19  # weights times rows, from which a second thread repays its start
_CHUNKS = 4  # for each thread, since rows differ in cost


class Compiled:
    """A network that the kernels can bound."""

    def __init__(self, program: Program, code: Kernels) -> None:
        self.program, self.code = program, code
        #: Where each node's neurons are in a row of all neurons, and the length of such a row.
        self.parts = [slice(start, start + size) for start, size in program.nodes[:-1, [at.NEURON, at.SIZE]].tolist()]
        self.width = int(program.nodes[-1, at.NEURON])
        #: About how many operations a box takes, with a backward pass for each hidden neuron.
        self.cost = (len(program.weights) + 500) * (
            1 + int(program.nodes[:, at.TIGHTEN] @ program.nodes[:, at.SIZE]) // 4
        )
        #: With few basis functions, more cells cost next to nothing.
        functions = np.maximum(1, program.nodes[:-1, at.SIZE] * (program.nodes[:-1, at.ROWS] - 1))
        self.cheap_cells = (tuning.CHEAP_GRID_ELEMENTS // functions).clip(4, tuning.CHEAP_GRID_CELLS - 1)
        self._idle: tuple[list[Work], list[Work]] = [], []

    def run(
        self,
        kernel: Callable[..., None],
        rows: int,
        grids: tuple[Array | float, Array | float],
        *arguments: object,
        reach: bool = False,
    ) -> None:
        """Call ``kernel`` on ``rows`` rows in all, with the ``grids``' density and fewest cells for each node."""

        def on(part: tuple[int, int]) -> None:
            try:
                work = self._idle[reach].pop()
            except IndexError:
                work = work_for(self.program, reach)
            work.density[:], work.fewest[:] = grids
            work.interval_width[:] = 0
            kernel(self.program, work, part, *arguments)
            self._idle[reach].append(work)

        threads = min(rows, cores.threads()) if rows > 1 and rows * self.cost >= _SHARED_WORK else 1
        if threads == 1:
            on((0, rows))
            return
        with ThreadPoolExecutor(threads) as pool:
            list(
                pool.map(
                    on, pairwise(np.linspace(0, rows, min(rows, threads * _CHUNKS) + 1).round().astype(int).tolist())
                )
            )


_known: WeakKeyDictionary[Network, Compiled] = WeakKeyDictionary()


def compiled(network: Network, code: Kernels) -> Compiled | None:
    """None if the kernels do not take the network."""
    if (found := _known.get(network)) is None and (program := program_of(network)):
        found = _known[network] = Compiled(program, code)
    return found
