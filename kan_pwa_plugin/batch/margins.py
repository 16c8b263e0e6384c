"""Prove that a class wins on whole boxes, for a batch of samples at once."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..api.bounding import bounds
from ..api.verification import verify
from ..clock import Deadline
from ..network.graph import Network
from ..properties.vnnlib import Property
from ..properties.vnnlib.formula import at_most, join
from ..properties.vnnlib.property import Declaration

#: The passes over a batch, each on the samples that the last one left. ``bab`` then searches those one by one.
_PASSES = {
    "ibp": ("ibp",),
    "crown": ("ibp", "crown"),
    "alpha-crown": ("ibp", "crown", "alpha-crown"),
    "bab": ("ibp", "crown"),
}
METHODS = tuple(_PASSES)
_HALVINGS, _BISECTIONS = 20, 7


def class_count(network: Network) -> int:
    """A single output is the score of class 1, against 0 for class 0."""
    return max(2, network.outputs)


@dataclass(frozen=True)
class Prover:
    """Arrays are ``x`` [sample, inputs], and ``labels`` and ``radius`` [sample]."""

    network: Network
    method: str
    #: [2, inputs] the range that inputs never leave, perhaps infinite.
    clip: np.ndarray
    device: str

    def scores(self, x: np.ndarray) -> np.ndarray:
        """[sample, class]."""
        return self.network(x) @ self._classes.T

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
        lower, upper = self.boxes(x, radius)
        count = len(self._classes)
        specs = self._classes[labels, None] - self._classes[(labels[:, None] + np.arange(1, count)) % count]
        margins = np.full(len(x), -np.inf)
        for method in _PASSES[self.method]:
            if (left := ~(margins > 0)).any():
                found = bounds(
                    self.network,
                    lower[left],
                    upper[left],
                    method,
                    specs=specs[left],
                    timeout=deadline.remaining,
                    device=self.device,
                )
                margins[left] = np.fmax(margins[left], found.lower.min(1))
        status = np.where(margins > 0, "certified", "unknown").astype(object)
        counterexamples = np.full(len(x), None, object)
        for i in np.flatnonzero(~(margins > 0)) if self.method == "bab" else ():
            query = self._property(x[i], radius[i], specs[i])
            answer = verify(self.network, query, deadline.remaining, device=self.device)
            status[i] = {"unsat": "certified", "sat": "falsified"}.get(answer.verdict, "unknown")
            if answer.counterexample is not None:
                counterexamples[i] = str(answer.counterexample.tolist())
        return status, margins, counterexamples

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

    def _property(self, x: np.ndarray, radius: float, specs: np.ndarray) -> Property:
        """Some other class ties or wins somewhere in the box."""
        parts, reach = [], max(Fraction(float(radius)), Fraction(repr(float(radius))))
        for i, centre in enumerate(map(Fraction, x.tolist())):
            for sign, end in zip((-1, 1), self.clip[:, i].tolist(), strict=True):
                parts.append(at_most({i: sign}, Fraction(min(sign * centre + reach, sign * end))))
        rivals = [at_most({~j: int(weight) for j, weight in enumerate(spec)}, Fraction(0)) for spec in specs]
        sizes = Declaration("X", "real", (len(x),)), Declaration("Y", "real", (self.network.outputs,))
        return Property("the robustness property", join(True, [*parts, join(False, rivals)]), *sizes)
