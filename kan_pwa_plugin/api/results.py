"""What :func:`kan_pwa_plugin.bounds` returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .display import Displayed, View, above, below


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Displayed):
    """Certified bounds, as ``bounds`` and ``feature_effects`` return them.

    The arrays have one entry for each requested output, and a leading batch axis if the boxes had one. From
    ``feature_effects`` they have one for each input. Printing rounds the bounds outward, so the printed ones hold too.

    Attributes:
        lower: No real input of the query gives an output below this.
        upper: No real input of the query gives an output above this.
        attained_lower: The least value that a search saw the network take. It is None from the methods that do not
            search, and for an abstraction.
        attained_upper: The greatest such value.
        argmin: The inputs at which it takes ``attained_lower``, of shape (..., output, inputs).
        argmax: The inputs at which it takes ``attained_upper``.
        status: ``"done"`` (a method without search), ``"optimal"`` (the gap is closed), ``"timeout"``, ``"limit"``
            (``max_subproblems`` was reached), ``"interrupted"``, or ``"stalled"`` (memory or precision ran out first).
            The bounds hold in every case.
        seconds: How long the call took.
        method: The method that was asked for.
        engine: ``"native"`` or ``"lirpa"``.
        device: The torch device that did the work.
        solver: What solved MILPs, if any were: ``"highs"``, ``"gurobi"``, ``"gurobi-gpu"``, or several joined by ``+``.
        notes: What was assumed in reading the model, and remarks on the run.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.bounds("examples/demo.onnx", [[0, 0], [0.1, 0.1], [0.2, 0.2]], 0.5)
        >>> result.status, result.lower.shape
        ('done', (3, 1))
    """

    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    attained_lower: NDArray[np.float64] | None
    attained_upper: NDArray[np.float64] | None
    argmin: NDArray[np.float64] | None
    argmax: NDArray[np.float64] | None
    status: str
    seconds: float
    method: str
    engine: str
    device: str
    solver: str | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Convert the result for ``json.dump``.

        Returns:
            The fields by name, with arrays as lists. An infinite number becomes None.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
            if isinstance(value, np.ndarray)
            else value
            for name, value in values.items()
        }

    def _view(self) -> View:
        # Bounds are rounded outward and attained values inward, so that what is printed is true too.
        columns = [("lower", self.lower, below), ("upper", self.upper, above)]
        if self.attained_lower is not None and self.attained_upper is not None:
            columns += [("attained_lower", self.attained_lower, above), ("attained_upper", self.attained_upper, below)]

        def row(index: int) -> list[str]:
            place = np.unravel_index(index, self.lower.shape)
            return [*map(str, place), *(rounded(values[place]) for _, values, rounded in columns)]

        method = self.method if self.engine == "native" else f"{self.method} ({self.engine})"
        header = [*["box", "index"][-self.lower.ndim :], *(name for name, _, _ in columns)]
        headline = f"Bounds by {method}: {self.status} in {self.seconds:.2f} s"
        return View(headline, header, self.lower.size, row, notes=self.notes)
