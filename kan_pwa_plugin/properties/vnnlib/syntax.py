"""S-expressions and their numbers."""

import re
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

from ...clock import NEVER, Deadline

DEEPEST = 200

_TOKEN = re.compile(r'[()]|;.*|"(?:[^"\\]|\\.)*"|[^\s()\[\];]*\s{0,8}\[[^()\[\];]*\]|[^\s();]+')
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE]([-+]?[0-9]+))?")
_LONGEST_WORD, _LARGEST_EXPONENT = 1200, 400  # beyond any float64 written out in full
#: Nesting one of these in itself adds no depth, so that a long sum may be written two terms at a time.
_ASSOCIATIVE = ("and", "or", "+")


class Fault(Exception):
    """What is wrong, and on which line. The parser adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Group(list["Group | str"]):
    """What stands between two parentheses."""

    __slots__ = ("line", "reopened")

    def __init__(self, line: int) -> None:
        self.line, self.reopened = line, 0


def groups(text: str, deadline: Deadline = NEVER) -> Iterator[Group]:
    """The outermost groups, one at a time."""
    stack: list[Group] = []
    for number, line in enumerate(text.split("\n"), 1):
        for match in _TOKEN.finditer(line):
            token = match[0]
            if token == "(":
                stack.append(Group(number))
                if len(stack) > DEEPEST:
                    raise Fault(number, f"the nesting is deeper than the limit of {DEEPEST}")
            elif token[0] == ";":
                break
            elif not stack:
                raise Fault(number, f"{token[:40]!r} stands outside any parentheses; comments start with ';'")
            elif token != ")":
                if len(token) > _LONGEST_WORD:
                    raise Fault(number, f"a word is longer than the limit of {_LONGEST_WORD} characters")
                if not stack[-1] and token in _ASSOCIATIVE and len(stack) > 1 and stack[-2][:1] == [token]:
                    stack.pop()
                    stack[-1].reopened += 1
                else:
                    stack[-1].append(token)
            elif stack[-1].reopened:
                stack[-1].reopened -= 1
            else:
                deadline.check()
                group = stack.pop()
                if stack:
                    stack[-1].append(group)
                else:
                    yield group
    if stack:
        raise Fault(stack[0].line, "a parenthesis opened here is never closed")


def rational(token: str, line: int) -> Fraction | None:
    """The exact value of a literal, or None if the token is not one."""
    match = _NUMBER.fullmatch(token)
    if match is None:
        return None
    if match[1] and abs(int(match[1])) > _LARGEST_EXPONENT:
        raise Fault(line, f"the exponent of {token[:40]!r} is beyond the limit of ±{_LARGEST_EXPONENT}")
    return Fraction(*Decimal(token).as_integer_ratio())
