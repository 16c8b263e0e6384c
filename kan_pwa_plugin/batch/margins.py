"""Prove that a class wins on whole boxes, or find an input where it does not, for a batch of samples at once."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..api import arguments
from ..branching.effort import Effort
from ..clock import Deadline
from ..cores import torch_threads
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.balls import Ball
from ..properties.witness import Replay
from ..search.margins import PASSES, margins_on_ball, margins_on_boxes
from .threshold import score_network

METHODS = tuple(PASSES)
_HALVINGS, _BISECTIONS = 20, 7


def class_count(network: Network) -> int:
    """A single output is the score of class 1, against a threshold for class 0."""
    return max(2, network.outputs)


@dataclass(frozen=True)
class Prover:
    """Arrays are ``x`` [sample, inputs], and ``labels`` and ``radius`` [sample]."""

    network: Network
    method: str
    #: [2, inputs] the range that inputs never leave, perhaps infinite.
    clip: np.ndarray
    device: str
    norm: float = math.inf
    #: Where a single output changes class.
    threshold: float = 0.0

    def scores(self, x: np.ndarray) -> np.ndarray:
        """[sample, class]."""
        return self._scoring(x) @ self._classes.T

    def boxes(self, x: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One step outwards covers the rounding of the sum, and a second that of a radius typed in decimal.
        reach = np.nextafter(radius, np.where(radius > 0, np.inf, 0))[:, None]
        lower = np.maximum(np.nextafter(x - reach, -np.inf), self.clip[0])
        return lower, np.minimum(np.nextafter(x + reach, np.inf), self.clip[1])

    def prove(
        self, x: np.ndarray, labels: np.ndarray, radius: np.ndarray, deadline: Deadline
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[sample] ``certified``, ``falsified`` or ``unknown``, a lower bound on the label's lead, and any input that
        falsifies it, as text.
        """
        network, count = self._placed, len(self._classes)
        rows = self._classes[labels, None] - self._classes[(labels[:, None] + np.arange(1, count)) % count]
        lower, upper, specs = (torch.from_numpy(part).to(network.device) for part in (*self.boxes(x, radius), rows))
        boxes, effort, counterexamples = Interval(lower, upper), Effort(deadline), np.full(len(x), None, object)

        def refutes(i: int, points: Tensor) -> bool:
            counterexamples[i] = self._counterexample(x[i], radius[i], rows[i], points.cpu().numpy())
            return counterexamples[i] is not None

        def on_ball(i: int, box: Interval) -> Tensor:
            ball = Ball(lower.new_tensor(x[i, None]), radius[i], self.norm)
            return margins_on_ball(network, box, ball, specs[i], self.method, partial(refutes, i), effort)

        with torch.no_grad(), torch_threads():
            if self.norm == math.inf or not len(x):
                margins = margins_on_boxes(network, boxes, specs, self.method, refutes, effort)
            else:
                margins = torch.stack([on_ball(i, box) for i, box in enumerate(boxes.each())])
        least = margins.amin(1).cpu().numpy()
        status = np.where(least > 0, "certified", np.where(counterexamples.astype(bool), "falsified", "unknown"))
        return status.astype(object), least, np.where(least > 0, np.array(None), counterexamples)

    def largest_radius(self, x: np.ndarray, labels: np.ndarray, failed: float, deadline: Deadline) -> np.ndarray:
        """[sample] radii below ``failed`` that were each proved, or 0. They are within 1% of one that was not."""
        low, high, bisections = np.zeros(len(x)), np.full(len(x), failed), np.zeros(len(x), int)
        while (rows := np.flatnonzero((bisections < _BISECTIONS) & (high > failed / 2**_HALVINGS))).size:
            if deadline.passed:
                break
            middle = (low[rows] + high[rows]) / 2
            share = deadline.share(1 / 4 if self.method == "bab" else 1)
            proved = self.prove(x[rows], labels[rows], middle, share)[0] == "certified"
            bisections[rows] += low[rows] > 0
            low[rows], high[rows] = np.where(proved, middle, low[rows]), np.where(proved, high[rows], middle)
        return low

    @property
    def _classes(self) -> np.ndarray:
        """[class, outputs] each class's score as a function of the outputs."""
        return np.eye(self.network.outputs) if self.network.outputs > 1 else np.array([[0.0], [1.0]])

    @cached_property
    def _scoring(self) -> Network:
        return score_network(self.network, self.threshold) if self.threshold else self.network.logits or self.network

    @cached_property
    def _placed(self) -> Network:
        return self._scoring.to(arguments.device_of(self.device))

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self.network)

    def _counterexample(self, x: np.ndarray, radius: float, specs: np.ndarray, points: np.ndarray) -> str | None:
        """One of ``points``, as text, at which another class ties or wins both in the original model and in float64."""
        if not len(points):
            return None
        reach, kind = np.nextafter(radius, 0), self._replay.dtype
        lower = np.clip(np.nextafter(x - reach, np.inf), self.clip[0], x)
        upper = np.clip(np.nextafter(x + reach, -np.inf), x, self.clip[1])
        # Numbers of the model's own type, wherever the box holds one.
        with np.errstate(over="ignore"):
            typed = (points := points.clip(lower, upper)).astype(kind)
        typed = np.where(typed < lower, np.nextafter(typed, kind(np.inf)), typed)
        typed = np.where(typed > upper, np.nextafter(typed, kind(-np.inf)), typed)
        points = np.where((lower <= typed) & (typed <= upper), typed, points)
        points = (
            points[np.linalg.norm(points - x, self.norm, axis=1) * (1 + 1e-12) <= radius]
            if self.norm < math.inf
            else points
        )
        if not len(points):
            return None
        outputs = self._replay(points) - self.threshold, self._scoring(points)
        leads = np.maximum(*((y @ specs.T).min(1) for y in outputs))
        return str(points[leads <= 0][0].tolist()) if (leads <= 0).any() else None
