"""Conjunctions and disjunctions of linear inequalities. Variable i ≥ 0 is input i, and ~j is output j."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import chain, product
from typing import NamedTuple

#: (variable, coefficient) in the variables' order. The first coefficient is 1, so that equal forms compare equal.
Form = tuple[tuple[int, Fraction | int], ...]


class Atom(NamedTuple):
    """form ≤ value if ``upper``, else form ≥ value; without equality if ``strict``."""

    form: Form
    value: Fraction
    upper: bool
    strict: bool


class Junction(NamedTuple):
    """All of the parts, or any of them."""

    every: bool
    parts: tuple["Formula", ...]


Formula = Atom | Junction
TRUE, FALSE = Junction(True, ()), Junction(False, ())


def at_most(terms: Mapping[int, Fraction | int], limit: Fraction, strict: bool = False) -> Formula:
    """Σ coefficient · variable ≤ limit."""
    ordered = sorted(term for term in terms.items() if term[1])
    if not ordered:
        return TRUE if limit > 0 or (limit == 0 and not strict) else FALSE
    (first, lead), *rest = ordered
    form: Form = ((first, 1), *[(variable, Fraction(coefficient, lead)) for variable, coefficient in rest])
    return Atom(form, limit if lead == 1 else limit / lead, lead > 0, strict)


def join(every: bool, parts: Iterable[Formula]) -> Formula:
    flat: list[Formula] = []
    for part in parts:
        if isinstance(part, Junction) and part.every == every:
            flat += part.parts
        elif isinstance(part, Junction) and not part.parts:
            return part
        else:
            flat.append(part)
    return flat[0] if len(flat) == 1 else Junction(every, tuple(flat))


def holds(
    formula: Formula, x: Sequence[Fraction], y: Sequence[Fraction], top: Sequence[Fraction] | None = None
) -> bool:
    """The exact truth at a point. With ``top``, true only if it holds for all outputs from ``y`` to ``top``."""
    if isinstance(formula, Junction):
        return (all if formula.every else any)(holds(part, x, y, top) for part in formula.parts)
    value = sum(
        coefficient * (x[v] if v >= 0 else (top if top and (coefficient > 0) == formula.upper else y)[~v])
        for v, coefficient in formula.form
    )
    return not formula.strict if value == formula.value else (value < formula.value) == formula.upper


def expanded_size(formula: Formula, cap: int) -> tuple[int, int]:
    """How many disjuncts :func:`expand` gives, and how many atoms they hold in all. Neither is counted past ``cap``."""
    if isinstance(formula, Atom):
        return 1, 1
    count, atoms = int(formula.every), 0
    for part in formula.parts:
        more, theirs = expanded_size(part, cap)
        count, atoms = (
            (count * more, atoms * more + theirs * count) if formula.every else (count + more, atoms + theirs)
        )
        count, atoms = min(count, cap), min(atoms, cap)
    return count, atoms


def expand(formula: Formula) -> Iterator[tuple[Atom, ...]]:
    """The disjunctive normal form."""
    if isinstance(formula, Atom):
        yield (formula,)
    elif formula.every:
        for choice in product(*(list(expand(part)) for part in formula.parts)):
            yield tuple(chain.from_iterable(choice))
    else:
        for part in formula.parts:
            yield from expand(part)


def nearest(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def rounded(value: Fraction, up: bool) -> float:
    """The nearest float64 that is not below ``value``, or not above it."""
    result = nearest(value)
    if math.isinf(result):
        wrong_side = (result < 0) == up
    else:
        numerator, denominator = result.as_integer_ratio()
        excess = numerator * value.denominator - value.numerator * denominator
        wrong_side = excess < 0 if up else excess > 0
    return math.nextafter(result, math.inf if up else -math.inf) if wrong_side else result
