"""The meaning of an assertion's S-expression."""

from collections.abc import Callable
from fractions import Fraction
from itertools import combinations, pairwise

from ...clock import Deadline
from ...escaping import quoted
from .formula import FALSE, TRUE, Atom, Formula, at_most, join
from .syntax import Fault, Group, rational

#: Coefficients by variable, and a constant.
Linear = tuple[dict[int, Fraction | int], Fraction]

_ZERO = Fraction(0)
_MOST_BITS = 20_000
_MOST_DISTINCT = 100
_ORDERS = ("<=", "<", ">=", ">")
_EQUAL, _UNEQUAL = ("=", "=="), ("!=", "distinct")


class Terms:
    def __init__(self, variable: Callable[[str, int], int], deadline: Deadline) -> None:
        """``variable`` turns a word and its line into a variable's number."""
        self._variable, self._deadline = variable, deadline

    def formula(self, term: Group | str, line: int, wanted: bool = True) -> Formula:
        """The condition that ``term`` has the truth value ``wanted``, so that negations end at the comparisons."""
        if isinstance(term, str):
            if term not in ("true", "false"):
                raise Fault(line, f"a condition was expected, not {quoted(term)}")
            return TRUE if (term == "true") == wanted else FALSE
        self._deadline.check()
        (operator, operands), line = _split(term), term.line
        if operator in ("and", "or"):
            return join((operator == "and") == wanted, [self.formula(part, line, wanted) for part in operands])
        if operator == "not" and len(operands) == 1:
            return self.formula(operands[0], line, not wanted)
        if operator not in ("=>", *_ORDERS, *_EQUAL, *_UNEQUAL):
            raise Fault(line, f"{quoted(operator)} with {len(operands)} operands is not a supported condition")
        if len(operands) < 2:
            raise Fault(line, f"{quoted(operator)} needs two operands")
        if operator == "=>":
            premises = [self.formula(part, line, not wanted) for part in operands[:-1]]
            return join(not wanted, [*premises, self.formula(operands[-1], line, wanted)])
        if operator in _UNEQUAL and len(operands) > _MOST_DISTINCT:
            raise Fault(line, f"{quoted(operator)} has more than the limit of {_MOST_DISTINCT} operands")
        sides = [self.linear(operand, line) for operand in operands]
        pairs = combinations(sides, 2) if operator in _UNEQUAL else pairwise(sides)
        return join(wanted, [_comparison(operator, left, right, wanted) for left, right in pairs])

    def linear(self, term: Group | str, line: int) -> Linear:
        if isinstance(term, str):
            value = rational(term, line)
            return ({self._variable(term, line): 1}, _ZERO) if value is None else ({}, value)
        (operator, operands), line = _split(term), term.line
        if not operands and rational(operator, line) is not None:  # (-1.5)
            return self.linear(operator, line)
        if operator not in ("+", "-", "*", "/") or len(operands) < 1 + (operator == "/"):
            raise Fault(line, f"{quoted(operator)} with {len(operands)} operands is not supported arithmetic")
        total, *rest = [self.linear(operand, line) for operand in operands]
        if operator == "-" and not rest:
            return _scaled(total, Fraction(-1))
        for other in rest:
            self._deadline.check()
            if operator in "+-":
                total = _add_into(total, other, 1 if operator == "+" else -1)
            elif other[0] and (operator == "/" or total[0]):
                raise Fault(line, "a product or quotient of variables is not linear, and is not supported")
            elif operator == "*":
                total = _scaled(other, total[1]) if other[0] else _scaled(total, other[1])
            elif other[1]:
                total = _scaled(total, 1 / other[1])
            else:
                raise Fault(line, "division by zero")
            changed = [total[0][v] for v in (other[0] if operator in "+-" else total[0])]
            if any(max(abs(n.numerator), n.denominator).bit_length() > _MOST_BITS for n in (total[1], *changed)):
                raise Fault(line, f"a number grows beyond the limit of {_MOST_BITS} bits")
        return total


def _split(group: Group) -> tuple[str, list[Group | str]]:
    if not group or not isinstance(group[0], str):
        raise Fault(group.line, "an operator must follow '('")
    return group[0], group[1:]


def _scaled(linear: Linear, factor: Fraction) -> Linear:
    return {variable: coefficient * factor for variable, coefficient in linear[0].items()}, linear[1] * factor


def _add_into(total: Linear, other: Linear, sign: int) -> Linear:
    for variable, coefficient in other[0].items():
        total[0][variable] = total[0].get(variable, 0) + sign * coefficient
    return total[0], total[1] + other[1] if sign > 0 else total[1] - other[1]


def _less(left: Linear, right: Linear, strict: bool) -> Formula:
    for variable, number, upper in (left, right, True), (right, left, False):  # the usual case: a variable and a number
        if not number[0] and variable[1] is _ZERO and len(variable[0]) == 1 and 1 in variable[0].values():
            return Atom(((next(iter(variable[0])), 1),), number[1], upper, strict)
    terms, constant = _add_into((dict(left[0]), left[1]), right, -1)
    return at_most(terms, -constant, strict)


def _comparison(operator: str, left: Linear, right: Linear, wanted: bool) -> Formula:
    if operator in _ORDERS:
        if (operator[0] == "<") != wanted:
            left, right = right, left
        return _less(left, right, (len(operator) == 1) == wanted)
    equal = (operator in _EQUAL) == wanted
    return join(equal, [_less(left, right, not equal), _less(right, left, not equal)])
