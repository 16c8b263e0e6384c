"""A property, and the convex pieces into which it falls."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ...clock import NEVER, Deadline
from ...errors import InputError
from .formula import Atom, Form, Formula, Junction, expand, expanded_size, join

MOST_DISJUNCTS = 100_000
MOST_EXPANDED = 5_000_000


class Declaration(NamedTuple):
    """A tensor of VNN-LIB 2.0. The scalars of 1.0 are gathered into ``X`` and ``Y``."""

    name: str
    kind: str
    shape: tuple[int, ...]
    #: If several tensors were declared, this is all of them side by side, and these are the tensors.
    parts: tuple["Declaration", ...] = ()

    @staticmethod
    def of_all(tensors: "list[Declaration]") -> "Declaration":
        if len(tensors) == 1:
            return tensors[0]
        kind = next((tensor.kind for tensor in tensors if tensor.kind != "real"), "real")
        return Declaration(tensors[0].name, kind, (sum(tensor.size for tensor in tensors),), tuple(tensors))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def tensors(self) -> "tuple[Declaration, ...]":
        return self.parts or (self,)


class Declared(NamedTuple):
    """A network of VNN-LIB 2.0."""

    name: str
    inputs: Declaration
    outputs: Declaration
    #: The earlier network that has the same model, if the file says so.
    equal_to: str | None


class Range(NamedTuple):
    """The tightest atoms on either side of one linear form."""

    lower: Atom | None = None
    upper: Atom | None = None

    def within(self, atom: Atom) -> "Range":
        old = self[atom.upper]
        if old is not None and (not atom.strict if atom.value == old.value else (atom.value > old.value) == atom.upper):
            return self
        return Range(self.lower, atom) if atom.upper else Range(atom, self.upper)

    @property
    def point(self) -> Fraction | None:
        """The only value, if this is an equality."""
        return self.lower.value if self.lower and self.upper and self.lower.value == self.upper.value else None

    @property
    def empty(self) -> bool:
        if self.lower is None or self.upper is None:
            return False
        return self.lower.value > self.upper.value or (
            self.point is not None and (self.lower.strict or self.upper.strict)
        )


class Disjunct(NamedTuple):
    """Ranges of single inputs and of all other forms: first its own, then those that every disjunct shares."""

    box: ChainMap[int, Range]
    rows: ChainMap[Form, Range]

    def solve_equalities(self, fixed: set[int]) -> dict[int, tuple[Fraction, dict[int, Fraction]]]:
        """The equalities among inputs as x[pivot] = constant − Σ coefficient · x[other], with no pivot ``fixed``."""
        rows = [
            (sides.point, {v: Fraction(c) for v, c in form})
            for form, sides in self.rows.items()
            if sides.point is not None and form[0][0] >= 0
        ]
        pivots: dict[int, int] = {}
        for r in range(len(rows)):
            value, terms = rows[r]
            if not terms.keys() - fixed:
                continue
            _, pivot = max((abs(c), v) for v, c in terms.items() if v not in fixed)
            pivots[pivot] = r
            rows[r] = value, terms = value / terms[pivot], {v: c / terms[pivot] for v, c in terms.items()}
            for s, (theirs, other) in enumerate(rows):
                if s != r and (factor := other.get(pivot)):
                    rest = {
                        v: other.get(v, 0) - factor * terms.get(v, Fraction(0)) for v in other.keys() | terms.keys()
                    }
                    rows[s] = theirs - factor * value, {v: c for v, c in rest.items() if c}
        return {pivot: (rows[r][0], {v: c for v, c in rows[r][1].items() if v != pivot}) for pivot, r in pivots.items()}


@dataclass(frozen=True)
class Property:
    #: What to call it in messages.
    name: str
    formula: Formula
    inputs: Declaration
    outputs: Declaration
    #: The name that a VNN-LIB 2.0 file gives its network. None for 1.0.
    network: str | None = None
    #: The networks of a property of several. Their tensors lie side by side in ``inputs`` and ``outputs``.
    networks: tuple[Declared, ...] = ()

    def disjuncts(self, deadline: Deadline = NEVER) -> list[Disjunct]:
        """The disjuncts that are not plainly empty, each with both ends of every input."""
        formula = self.formula
        parts = formula.parts if isinstance(formula, Junction) and formula.every else (formula,)
        choices = join(True, (part for part in parts if isinstance(part, Junction)))
        count, atoms = expanded_size(choices, MOST_EXPANDED + 1)
        if count > MOST_DISJUNCTS or atoms > MOST_EXPANDED:
            raise InputError(
                f"{self.name} multiplies out to more than the limit of {MOST_DISJUNCTS:,} disjuncts, with "
                f"{MOST_EXPANDED:,} comparisons in all; split it into several properties"
            )
        shared = Disjunct(ChainMap(), ChainMap())
        if not _add(shared, (part for part in parts if isinstance(part, Atom))):
            return []
        loose = [i for i in range(self.inputs.size) if None in shared.box.get(i, Range())]
        found = []
        for own in expand(choices):
            deadline.check()
            disjunct = Disjunct(shared.box.new_child(), shared.rows.new_child())
            if _add(disjunct, own) and self._close(disjunct, loose):
                found.append(disjunct)
        return found

    def input_name(self, index: int) -> str:
        if self.network is None:
            return f"X_{index}"
        for tensor in self.inputs.tensors:
            if index < tensor.size:
                break
            index -= tensor.size
        place: list[str] = []
        for length in reversed(tensor.shape):
            index, digit = divmod(index, length)
            place.insert(0, str(digit))
        return f"{tensor.name}[{','.join(place)}]"

    def _close(self, disjunct: Disjunct, loose: list[int]) -> bool:
        """Find the ends that only follow from linear constraints, as a simplex's do. False if it is empty."""
        while loose := [i for i in loose if None in disjunct.box.get(i, Range())]:
            rows = [atom for form, sides in disjunct.rows.items() if form[0][0] >= 0 for atom in sides if atom]
            implied = [new for row in rows for new in _implied(row, disjunct.box)]
            if not implied:
                side = "lower" if disjunct.box.get(loose[0], Range()).lower is None else "upper"
                raise InputError(
                    f"{self.name} gives {self.input_name(loose[0])} no {side} bound; every input needs both"
                )
            if not _add(disjunct, implied):
                return False
        return True


def _add(disjunct: Disjunct, atoms: Iterable[Atom]) -> bool:
    """False if the disjunct becomes empty."""
    for atom in atoms:
        single = len(atom.form) == 1 and atom.form[0][0] >= 0
        ranges: MutableMapping = disjunct.box if single else disjunct.rows
        key = atom.form[0][0] if single else atom.form
        ranges[key] = sides = ranges.get(key, Range()).within(atom)
        if sides.empty:
            return False
    return True


def _implied(row: Atom, box: Mapping[int, Range]) -> list[Atom]:
    """The missing ends that ``row`` gives its inputs, when the others are at their most favourable."""
    ends = {v: box.get(v, Range())[(coefficient > 0) != row.upper] for v, coefficient in row.form}
    known = {v: coefficient * end.value for v, coefficient in row.form if (end := ends[v])}
    total, implied = sum(known.values()), []
    for v, coefficient in row.form:
        upper = (coefficient > 0) == row.upper
        if len(known) - (v in known) == len(ends) - 1 and box.get(v, Range())[upper] is None:
            implied.append(Atom(((v, 1),), (row.value - total + known.get(v, 0)) / coefficient, upper, False))
    return implied
