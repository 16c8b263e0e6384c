"""From promising points to a counterexample that the original model and the exact formula agree on."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..attack.region import Polytope
from ..clock import Deadline
from ..errors import ModelError
from ..formats.onnx.file import serialise
from ..formats.onnx.replay import Session
from ..formats.onnx.writer import to_onnx
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.methods import IBP, relax
from ..search.attempt import Case
from .cases import Cases
from .vnnlib import Property
from .vnnlib.formula import Atom, holds, nearest, rounded
from .vnnlib.property import Range

_EXACT_TRIES = 16
_NEIGHBOURS = 64
_NEWTON_STEPS = 4


class Found(NamedTuple):
    #: [inputs], and [outputs] as the replay gave them.
    x: np.ndarray
    y: np.ndarray
    notes: list[str]


class Replay:
    """A network's original ONNX model, or else its export, in onnxruntime."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _session(self) -> Session | None:
        if self.network.original is not None:
            return Session(self.network.original)
        try:
            return Session(serialise(to_onnx(self.network)))
        except ModelError:  # a user's own basis has no ONNX form
            return None

    @property
    def dtype(self) -> type[np.floating]:
        return np.float64 if self._session is None else self._session.signature.dtype

    @property
    def notes(self) -> list[str]:
        if self.network.original is not None:
            return []
        how = "the network as it was read, in float64" if self._session is None else "its float32 ONNX export"
        return [f"the model is not an ONNX file, so the counterexample was replayed on {how}"]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.network(x) if self._session is None else self._session(x)


class JointReplay(Replay):
    """Several networks as one, each replayed on its own model. Their inputs lie side by side, or are the same."""

    def __init__(self, joint: Network, parts: Sequence[Network]) -> None:
        super().__init__(joint)
        self._parts = [Replay(part) for part in parts]

    @property
    def dtype(self) -> type[np.floating]:
        """The narrowest, whose numbers all the models take exactly."""
        return min((part.dtype for part in self._parts), key=lambda kind: np.dtype(kind).itemsize)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self._parts for note in part.notes))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        ends = np.cumsum([part.network.inputs for part in self._parts])
        inputs = np.split(x, ends[:-1], 1) if x.shape[1] == ends[-1] else [x] * len(ends)
        return np.concatenate([part(own) for part, own in zip(self._parts, inputs, strict=True)], 1)


class Witness:
    """:func:`decide`'s ``confirm``. It keeps the counterexample that it accepts."""

    def __init__(self, query: Property, cases: Cases, replay: Replay, deadline: Deadline) -> None:
        self._formula, self._cases, self._replay, self._deadline = query.formula, cases, replay, deadline
        self._random = np.random.default_rng(0)
        self._inside: dict[int, Tensor | None] = {}
        self.found: Found | None = None

    def __call__(self, index: int, x: Tensor) -> bool:
        return any(self.accepts(index, points) for points in self._candidates(index, x))

    def accepts(self, index: int, points: np.ndarray) -> bool:
        """Move ``points`` [batch, inputs] to the nearest inputs of the model in a case's box, and replay them."""
        disjunct, case = self._cases.disjuncts[index], self._cases[index]
        ranges = [disjunct.box[i] for i in range(points.shape[1])]
        low, high = (np.array([_inward(sides[end], self._replay.dtype) for sides in ranges]) for end in (0, 1))
        # Where the box holds no number of the model's type, the input is a real number and the model gets it rounded.
        pinned = {i: _middle(ranges[i]) for i in np.flatnonzero(~(low <= high)).tolist()}
        points = self._typed(points).clip(low, high)
        points[:, list(pinned)] = [nearest(value) for value in pinned.values()]
        solved = disjunct.solve_equalities(set(np.flatnonzero(~(low < high)).tolist()))
        for pivot, (constant, others) in solved.items():
            points[:, pivot] = nearest(constant) - sum(nearest(c) * points[:, v] for v, c in others.items())
        y = self._replay(points)
        rows, matrix = np.concatenate([points, y], 1), torch.cat([case.on_inputs, case.on_outputs], 1).numpy()
        with np.errstate(invalid="ignore"):
            near = (rows @ matrix.T - case.limit.numpy() <= 1e-12 * (np.abs(rows) @ np.abs(matrix).T)).all(1)
        for row in np.flatnonzero(near & np.isfinite(rows).all(1))[:_EXACT_TRIES]:
            exact = [pinned[i] if i in pinned else Fraction(value) for i, value in enumerate(points[row].tolist())]
            for pivot, (constant, others) in solved.items():
                exact[pivot] = constant - sum(c * exact[v] for v, c in others.items())
            if self._check(exact):
                return True
        return False

    def _check(self, exact: list[Fraction]) -> bool:
        """The only place that accepts a counterexample."""
        x, notes, network = np.array([nearest(value) for value in exact]), self._replay.notes, self._replay.network
        y, kind = self._replay(x[None])[0], np.dtype(self._replay.dtype)
        if not self._holds(exact, y, y):
            return False
        if self._typed(x).tolist() != exact:
            # The replay saw another input, so the real one needs a proof of its own.
            ends = torch.tensor(
                [[[rounded(value, up) for value in exact]] for up in (False, True)], dtype=torch.float64
            )
            real = relax(network, Interval(*ends), IBP, len(network.nodes)).ranges[-1]
            if not self._holds(exact, real.lower[0].numpy(), real.upper[0].numpy()):
                return False
            notes.append(
                f"the counterexample is not a {kind} vector; it is proved for the network at that input, and replayed "
                "at the rounded input"
            )
        elif not self._holds(exact, *[network(x)] * 2):
            notes.append(f"the counterexample depends on the model's {kind} rounding, and fails in float64")
        self.found = Found(x, y, notes)
        return True

    def _holds(self, x: list[Fraction], lower: np.ndarray, upper: np.ndarray) -> bool:
        finite = np.isfinite([lower, upper]).all()
        return bool(finite) and holds(
            self._formula, x, *(list(map(Fraction, side.tolist())) for side in (lower, upper))
        )

    def _typed(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x.astype(self._replay.dtype).astype(np.float64)

    def _candidates(self, index: int, x: Tensor) -> Iterator[np.ndarray]:
        """The points themselves; then, since rounding spoils points on a boundary, others near them."""
        yield x.numpy()
        case, equalities = self._cases[index], self._cases.disjuncts[index].rows
        if (inside := self._deepest(index, case)) is not None and not self._deadline.passed:
            yield torch.cat([x.lerp(inside, share) for share in (1e-6, 1e-4, 1e-2)]).numpy()
        if self._deadline.passed or not any(sides.point is not None for sides in equalities.values()):
            return
        x = torch.stack([self._on_equalities(case, point) for point in x[:4]]).repeat(_NEIGHBOURS, 1)
        spread = 10 ** self._random.uniform(-8, -5.5, (len(x), 1)) * case.box.magnitude.numpy()
        yield x.numpy() + spread * self._random.standard_normal(tuple(x.shape))

    def _deepest(self, index: int, case: Case) -> Tensor | None:
        if index not in self._inside:
            own = ~case.on_outputs.ne(0).any(1)
            polytope = Polytope(case.on_inputs[own], case.limit[own])
            self._inside[index] = polytope.deepest_point(case.box) if own.any() else None
        return self._inside[index]

    def _on_equalities(self, case: Case, x: Tensor) -> Tensor:
        """Newton's method on the rows that come in opposite pairs."""
        matrix = torch.cat([case.on_inputs, case.on_outputs], 1)
        paired = (torch.cdist(matrix, -matrix, p=1) == 0) & ((case.limit + case.limit[:, None]).abs() < 1e-9)
        rows = paired.triu().any(1)

        def residual(point: Tensor) -> Tensor:
            return matrix[rows] @ torch.cat([point, self._replay.network(point)]) - case.limit[rows]

        for _ in range(_NEWTON_STEPS if rows.any() else 0):
            slopes = torch.autograd.functional.jacobian(residual, x).nan_to_num(0, 0, 0) * (case.box.width > 0)
            x = (x - torch.linalg.pinv(slopes) @ residual(x).nan_to_num(0, 0, 0)).clamp(*case.box)[0]
        return x


def _inward(end: Atom | None, dtype: type[np.floating]) -> float:
    """The number of type ``dtype`` that is nearest to this end of a range and meets it."""
    assert end is not None
    with np.errstate(over="ignore"):
        value = dtype(nearest(end.value))
    if end.strict if float(value) == end.value else (float(value) > end.value) == end.upper:
        value = np.nextafter(value, dtype(-math.inf if end.upper else math.inf))
    return float(value)


def _middle(sides: Range) -> Fraction:
    return sum((end.value for end in sides if end), Fraction(0)) / 2
