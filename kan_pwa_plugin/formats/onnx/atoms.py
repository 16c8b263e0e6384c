"""The table of every scalar that the graph computes, filled a whole tensor at a time.

An atom is an operator applied to forms of earlier atoms. It is either a *neuron* (an input, a sum or product of
different neurons, an output of a normalisation) or a function of exactly one neuron, its *root*. A neuron is its own
root.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...network.nodes import Normalisation
from ...numerics.rounding import ROUNDING
from .forms import FORM, NONE, distinct, make
from .ranges import TRUTHS, range_of

INPUT, SUM, PRODUCT, NORMALISED, FILTERED = "Input", "Sum", "Product", "Normalised", "Filtered"
#: A value plus an abstraction's error.
INEXACT = "Inexact"
#: The templates of constants and of neurons.
CONSTANT, VARIABLE = 0, 1

#: Grades. Sums of powers are pieces of one activation, sums of anything graded FEATURE are layers.
ALGEBRAIC, SMOOTH, FEATURE = range(3)
_GRADES = {
    **dict.fromkeys((SUM, "Add", "Mul", "Pow", "Abs"), ALGEBRAIC),
    **dict.fromkeys(("Tanh", "Sigmoid", "Erf", "Atan", "Sqrt", "Div", "Reciprocal", "Min", "Max"), SMOOTH),
}
_STRAIGHT = {SUM, "Add", "Min", "Max", "Relu", "Abs", "Sign", "Where", *TRUTHS}

_FACTS = np.dtype(
    [
        ("step", np.int32),  # which call of Atoms.add made it
        ("first", np.int64),  # where its operands start
        ("arity", np.int64),
        ("is_sum", bool),
        ("root", np.int64),
        ("template", np.int64),  # equal for functions of a root that differ only in their constants
        ("grade", np.int8),
        ("curved", bool),  # whether it may be more than piecewise linear in its root
        ("stand_in", np.int64),  # a neuron of the same value that later steps read instead, or NONE
        ("depth", np.int32),  # of the earliest layer that could have it as a summand
        ("shared", bool),  # whether several nodes of the graph read it, or one reads it in several ways
        ("lower", np.float64),
        ("upper", np.float64),
    ],
    align=True,
)


class Filters(NamedTuple):
    """The sums Σ_c weight[f, c] · windows[w, c] for every window w and filter f, without their summands written out."""

    #: [window, cell] atoms, with NONE for padding.
    windows: np.ndarray
    #: [filter, cell].
    weight: np.ndarray


@dataclass(frozen=True)
class Step:
    """Consecutive atoms made by one operator."""

    op: str
    atoms: range
    kind: Normalisation | None = None
    filters: Filters | None = None
    #: [atom] the size of the errors.
    radius: np.ndarray | None = None


class Atoms:
    """Indexing by the name of a fact gives a writable array over all atoms."""

    def __init__(self, inputs: int, precision: type[np.floating] = np.float64) -> None:
        #: The floating type of the model's input.
        self.precision = precision
        self.steps = [Step("", range(1)), Step(INPUT, range(1, inputs + 1))]
        #: Sentences for the user on what had to be assumed.
        self.assumptions: set[str] = set()
        #: Whether a comparison or a rounding reads the result of arithmetic, whose constants may have been folded.
        self.folded_before_test = False
        #: Whether the result of a softmax goes into any arithmetic.
        self.computes_after_softmax = False
        #: For each call of an abstraction: the forms [input] that it is given, and the two ends of its domain.
        self.domains: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        #: How often multiples of one atom were added up to nothing.
        self.cancellations = 0
        self._facts, self._operands, self._used = np.zeros(inputs + 1, _FACTS), np.zeros(0, FORM), 0
        self._templates: dict[tuple[str, bytes], int] = {}
        self._known: dict[tuple[str, bool, Normalisation | None, tuple[int, ...], int], np.ndarray] = {}
        self["root"][:] = np.arange(inputs + 1)
        for fact, value in {"step": 1, "template": VARIABLE, "depth": 1, "lower": -np.inf, "upper": np.inf}.items():
            self[fact][1:] = value

    def __len__(self) -> int:
        return self.steps[-1].atoms.stop

    def __getitem__(self, fact: str) -> np.ndarray:
        return self._facts[fact][: len(self)]

    def made_by(self, atoms: np.ndarray, *ops: str) -> np.ndarray:
        """Whether each atom's operator is one of ``ops``."""
        return np.array([step.op in ops for step in self.steps])[self["step"][atoms]]

    def operands(self, atoms: np.ndarray) -> np.ndarray:
        """Forms [..., operand] for atoms [...] that all have the same number of operands."""
        return self._operands[self["first"][atoms][..., None] + np.arange(self["arity"][atoms].max(initial=0))]

    def range(self, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that hold for every input."""
        ends = [forms["scale"] * self[end][forms["atom"]] for end in ("lower", "upper")]
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        exact = (np.abs(forms["scale"]) == 1) & (forms["offset"] == 0)
        margins = [
            np.where(exact | (end == 0), 0, ROUNDING * (np.abs(end) + np.abs(forms["offset"])))
            for end in (lower, upper)
        ]
        return lower + forms["offset"] - margins[0], upper + forms["offset"] + margins[1]

    def add(
        self,
        op: str,
        operands: np.ndarray,
        neurons: bool = False,
        kind: Normalisation | None = None,
        radius: np.ndarray | None = None,
    ) -> np.ndarray:
        """Forms [row] for ``op`` on each row of ``operands`` [row, operand].

        Unless the results are to be ``neurons``, the operands in a row must share a root. Equal rows share an atom,
        and so do the rows of a repeated call, unless they have errors of some ``radius``.
        """
        if not len(operands):
            return np.empty(0, FORM)
        first, which = (np.arange(len(operands)),) * 2 if op in (NORMALISED, INEXACT) else distinct(operands)
        operands = operands[first]
        key = (op, neurons, kind, operands.shape, hash(operands.tobytes()))
        if op == INEXACT or key not in self._known or not np.array_equal(self.operands(self._known[key]), operands):
            step = Step(op, range(len(self), len(self) + len(operands)), kind, radius=radius)
            self._facts = _stored(self._facts, len(self), self._describe(step, operands, neurons))
            self._operands = _stored(self._operands, self._used, operands.ravel())
            self._used += operands.size
            self.steps.append(step)
            self._known[key] = np.array(step.atoms)
        return make(self._known[key][which])

    def add_filtered(self, filters: Filters) -> np.ndarray:
        """Atoms [window, filter] for the results of the filters. They are neurons, and have no operands."""
        count, read = len(filters.windows) * len(filters.weight), filters.windows
        step, facts = Step(FILTERED, range(len(self), len(self) + count), filters=filters), np.zeros(count, _FACTS)
        facts["step"], facts["root"], facts["template"] = len(self.steps), step.atoms, VARIABLE
        facts["lower"], facts["upper"] = -np.inf, np.inf
        # A sum in a window is never opened, so it must be a layer earlier.
        facts["depth"] = (self["depth"] + (self["is_sum"] & (self["template"] == VARIABLE)))[read].max()
        self._facts = _stored(self._facts, len(self), facts)
        self.steps.append(step)
        return np.array(step.atoms).reshape(len(read), -1)

    def flatten(self, forms: np.ndarray, keep: np.ndarray | None = None, signed: bool = True) -> sparse.csr_array:
        """[row, atom] coefficients of the row sums of ``forms`` [row, operand], with the constant in column NONE.

        Sums are replaced by their summands, again and again, except those marked in ``keep`` [atom].
        Unless ``signed``, the coefficients' sizes are added up, so that none cancel.
        """
        opened = self["is_sum"] if keep is None else self["is_sum"] & ~keep
        matrix = self._matrix(forms.ravel(), np.full(len(forms), forms.shape[1]), signed)
        while (sums := np.unique(matrix.indices[opened[matrix.indices]])).size:
            counts = self["arity"][sums]
            places = np.repeat(self["first"][sums] - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
            inner = matrix[:, sums] @ self._matrix(self._operands[places], counts, signed)
            matrix.data[opened[matrix.indices]] = 0
            matrix = matrix + inner
        matrix.eliminate_zeros()
        return matrix

    def _matrix(self, forms: np.ndarray, counts: np.ndarray, signed: bool) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(counts)), counts)
        values = np.concatenate([forms["scale"], np.bincount(rows, forms["offset"], len(counts))])
        columns = np.concatenate([forms["atom"], np.full(len(counts), NONE)])
        rows = np.concatenate([rows, np.arange(len(counts))])
        return sparse.csr_array((values if signed else np.abs(values), (rows, columns)), shape=(len(counts), len(self)))

    def _describe(self, step: Step, operands: np.ndarray, neurons: bool) -> np.ndarray:
        facts, (count, arity), sources = np.zeros(len(operands), _FACTS), operands.shape, operands["atom"]
        facts["step"], facts["is_sum"] = len(self.steps), step.op == SUM
        facts["first"], facts["arity"] = self._used + arity * np.arange(count), arity
        facts["lower"], facts["upper"] = range_of(step.op, *self.range(operands))
        if neurons:
            facts["root"], facts["template"] = step.atoms, VARIABLE
            facts["depth"] = self["depth"][sources].max() + (step.op != SUM)
            return facts
        roots = facts["root"] = self["root"][sources].max(1)
        facts["grade"] = np.maximum(self["grade"][sources].max(1), _GRADES.get(step.op, FEATURE))
        facts["curved"] = self["curved"][sources].any(1) | (step.op not in _STRAIGHT)
        # A curve of a sum comes a layer after that sum. The depth of any other neuron already counts its own node.
        after_root = self["depth"][roots] + self["is_sum"][roots]
        facts["depth"] = self["depth"][sources].max(1) if step.op == SUM else after_root
        shapes = self["template"][sources]
        first, which = distinct(shapes)
        keys = [(step.op, shape.tobytes()) for shape in shapes[first]]
        facts["template"] = np.array([self._templates.setdefault(key, len(self._templates) + 2) for key in keys])[which]
        return facts


def _stored(store: np.ndarray, used: int, new: np.ndarray) -> np.ndarray:
    """``store``, or a longer copy, with ``new`` after its first ``used`` entries."""
    if used + len(new) > len(store):
        old, store = store, np.zeros(2 * used + len(new), store.dtype)
        store[:used] = old[:used]
    store[used : used + len(new)] = new
    return store
