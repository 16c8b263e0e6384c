"""Write disjuncts as VNN-LIB 1.0, in the narrow dialect that older verifiers read.

Each input is bounded once at the top level, there is at most one ``or``, comparisons are ``<=`` and ``>=``, and numbers
have no exponent. Every rounding enlarges the set of counterexamples, so that ``unsat`` carries over.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from ...errors import InputError
from .formula import Atom, Form, nearest, rounded
from .property import Disjunct, Range


def to_text(disjuncts: Sequence[Disjunct], lower: Sequence[float], upper: Sequence[float], outputs: int) -> str:
    """``lower`` … ``upper`` is a box around all disjuncts, and may have further inputs after theirs."""
    lines = [f"(declare-const X_{i} Real)" for i in range(len(lower))]
    lines += [f"(declare-const Y_{j} Real)" for j in range(outputs)]
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        lines += [f"(assert (>= X_{i} {_decimal(Fraction(low), False)}))"]
        lines += [f"(assert (<= X_{i} {_decimal(Fraction(high), True)}))"]
    if len(disjuncts) == 1:
        lines += [f"(assert {comparison})" for comparison in _comparisons(disjuncts[0].rows.values())]
    else:
        branches = [_comparisons([*each.box.maps[0].values(), *each.rows.values()]) for each in disjuncts]
        if all(branches):
            lines += ["(assert (or", *(f"    (and {' '.join(branch)})" for branch in branches), "))"]
    return "\n".join(lines) + "\n"


def has_weighted_sums(disjuncts: Sequence[Disjunct]) -> bool:
    return any(abs(coefficient) != 1 for each in disjuncts for form in each.rows for _, coefficient in form)


def _comparisons(ranges: Iterable[Range]) -> list[str]:
    return [_comparison(atom) for sides in ranges for atom in sides if atom]


def _comparison(atom: Atom) -> str:
    scale, sign = math.lcm(*(coefficient.denominator for _, coefficient in atom.form)), "<=" if atom.upper else ">="
    if len(atom.form) == 2 and atom.form[1][1] == -1 and not atom.value:
        return f"({sign} {_name(atom.form[0][0])} {_name(atom.form[1][0])})"
    return f"({sign} {_sum(atom.form, scale)} {_decimal(atom.value * scale, atom.upper)})"


def _sum(form: Form, scale: int) -> str:
    terms = []
    for variable, coefficient in form:
        name, whole = _name(variable), int(coefficient * scale)
        terms.append(name if whole == 1 else f"(- {name})" if whole == -1 else f"(* {whole}.0 {name})")
    return terms[0] if len(terms) == 1 else f"(+ {' '.join(terms)})"


def _name(variable: int) -> str:
    return f"X_{variable}" if variable >= 0 else f"Y_{~variable}"


def _decimal(value: Fraction, up: bool) -> str:
    """Few digits, which are not below ``value`` (or not above it) when read exactly."""
    number = nearest(value)
    if not math.isfinite(rounded(value, up)) or not math.isfinite(number):
        raise InputError("the property has a number that is too large for float64")
    while True:
        text = np.format_float_positional(number, trim="0")
        if Fraction(text) >= value if up else Fraction(text) <= value:
            return text
        number = math.nextafter(number, math.inf if up else -math.inf)
