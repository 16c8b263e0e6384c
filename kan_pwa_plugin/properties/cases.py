"""A property's disjuncts in float64. Every rounding enlarges them, so that ``unsat`` holds for the exact property."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..abstraction.abstraction import Abstraction, check_domain, network_in
from ..clock import NEVER, Deadline
from ..errors import InputError
from ..network.graph import LARGEST_INPUT, Network
from ..numerics.interval import Interval
from ..propagation.methods import IBP, relax
from ..search.attempt import Case
from .vnnlib import Property
from .vnnlib.formula import Atom, nearest, rounded
from .vnnlib.property import Disjunct, Range

_LARGEST_LIMIT = 1e200
_KEPT_ENDS = 2**20


class Cases(Sequence[Case]):
    """One case for each disjunct, made when it is asked for."""

    def __init__(self, query: Property, model: Network | Abstraction, deadline: Deadline = NEVER) -> None:
        self._model = model
        self.network = network_in(model)
        _check_sizes(query, self.network)
        self.disjuncts: list[Disjunct] = query.disjuncts(deadline)
        self.notes: list[str] = []
        self._own_ends: dict[int, np.ndarray] = {}
        self._shared = np.zeros((2, self.network.inputs))
        #: [2, inputs] the ends of a box around all cases. None if there are no cases.
        self.hull: np.ndarray | None = None
        for index, disjunct in enumerate(self.disjuncts):
            deadline.check()
            if index == 0:
                self._place(self._shared, disjunct.box.maps[1])
            ends = self._ends(disjunct)
            if index * ends.size < _KEPT_ENDS:
                self._own_ends[index] = ends
            hull = ends if self.hull is None else self.hull
            self.hull = np.array([np.minimum(hull[0], ends[0]), np.maximum(hull[1], ends[1])])
        if self.hull is not None:
            if np.abs(self.hull).max() > LARGEST_INPUT:
                raise InputError(
                    f"the input bounds of {query.name} are too large: they must stay within ±{LARGEST_INPUT:g}"
                )
            if isinstance(model, Abstraction):
                check_domain(model, self._hull_box)

    def __len__(self) -> int:
        return len(self.disjuncts)

    def __getitem__(self, index: Any) -> Any:
        disjunct, inputs = self.disjuncts[index], self.network.inputs
        ends = self._own_ends.get(index)
        ends = self._ends(disjunct) if ends is None else ends.copy()
        rows = [row for sides in disjunct.rows.values() for atom in sides if atom and (row := self._row(atom, ends))]
        matrix = np.array([row for row, _ in rows]).reshape(len(rows), inputs + self.network.outputs)
        limit = torch.from_numpy(np.array([limit for _, limit in rows], dtype=np.float64))
        box = Interval(torch.from_numpy(ends[:1]), torch.from_numpy(ends[1:]))
        return Case(
            box, torch.from_numpy(matrix[:, :inputs].copy()), torch.from_numpy(matrix[:, inputs:].copy()), limit
        )

    @property
    def only_compare_outputs(self) -> bool:
        """Whether all that is said of the outputs is that one is at least another, which a softmax does not change."""
        atoms = (atom for disjunct in self.disjuncts for sides in disjunct.rows.values() for atom in sides if atom)
        on_outputs = (atom for atom in atoms if atom.form[0][0] < 0)
        return all(not a.value and len(a.form) == 2 and a.form[1][0] < 0 and a.form[1][1] == -1 for a in on_outputs)

    def _ends(self, disjunct: Disjunct) -> np.ndarray:
        ends = self._shared.copy()
        self._place(ends, disjunct.box.maps[0])
        return ends

    def _place(self, ends: np.ndarray, ranges: Mapping[int, Range]) -> None:
        domain = (self._model.lower, self._model.upper) if isinstance(self._model, Abstraction) else None
        for i, sides in ranges.items():
            for atom in filter(None, sides):
                end = rounded(atom.value, atom.upper)
                # A domain that was given as 0.3 ends at the float64 nearest to 3/10, which is a little less.
                if domain is not None and end != nearest(atom.value) == domain[atom.upper][i]:
                    end = nearest(atom.value)
                    self.notes[:] = [
                        "input bounds at the ends of the abstraction's domain were read as the nearest float64"
                    ]
                ends[int(atom.upper), i] = end

    def _row(self, atom: Atom, ends: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Coefficients [inputs + outputs] and a limit that ``atom`` implies on the box. None if they say nothing.

        Rounding a coefficient by δ moves the row by at most |δ| times the size of its variable.
        """
        inputs = self.network.inputs
        if all(abs(coefficient) == 1 for _, coefficient in atom.form):  # the usual case, which needs no fractions
            row = np.zeros(inputs + self.network.outputs)
            for variable, coefficient in atom.form:
                row[variable if variable >= 0 else inputs + ~variable] = coefficient if atom.upper else -coefficient
            end = rounded(atom.value, atom.upper) * (1 if atom.upper else -1)
            return None if end > _LARGEST_LIMIT else (row, max(end, -_LARGEST_LIMIT))
        largest = max(abs(Fraction(coefficient)) for _, coefficient in atom.form)
        scale = Fraction(2) ** (largest.denominator.bit_length() - largest.numerator.bit_length())
        scale *= 1 if atom.upper else -1
        row, limit = np.zeros(inputs + self.network.outputs), atom.value * scale
        for variable, coefficient in atom.form:
            exact = coefficient * scale
            row[variable if variable >= 0 else inputs + ~variable] = near = float(exact)
            if near != exact:
                size = np.abs(ends[:, variable]).max() if variable >= 0 else self._output_sizes[~variable]
                if not math.isfinite(size):
                    return None
                limit += abs(exact - Fraction(near)) * Fraction(size)
        return None if limit > _LARGEST_LIMIT else (row, max(rounded(limit, True), -_LARGEST_LIMIT))

    @property
    def _hull_box(self) -> Interval:
        return Interval(*torch.from_numpy(self.hull).unsqueeze(1))

    @cached_property
    def _output_sizes(self) -> np.ndarray:
        return relax(self.network, self._hull_box, IBP, len(self.network.nodes)).ranges[-1].magnitude[0].numpy()


def _check_sizes(query: Property, network: Network) -> None:
    # A file of version 1.0 need not declare the outputs after those it uses.
    outputs_fit = query.outputs.size == network.outputs or (not query.network and query.outputs.size < network.outputs)
    if query.inputs.size != network.inputs or not outputs_fit:
        raise InputError(
            f"{query.name} declares {query.inputs.size} inputs and {query.outputs.size} outputs, but the network has "
            f"{network.inputs} and {network.outputs}"
        )
    check_shapes(query, network)


def check_shapes(query: Property, network: Network) -> None:
    theirs, ours = ([n for n in shape if n != 1] for shape in (query.inputs.shape, network.input_shape))
    if len(theirs) > 1 and len(ours) > 1 and theirs != ours:
        raise InputError(f"{query.name} declares an input of shape {theirs}, but the network's is {ours}")
