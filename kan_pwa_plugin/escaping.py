"""Users' text, made safe to show."""

import re

_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[ "]*[-=+@＝＋－＠])')


def printable(text: object) -> str:
    """One line, with control characters and undecodable bytes spelled out, so that a terminal acts on none."""
    line = str(text)
    return (
        line
        if line.isprintable()
        else "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
    )


def quoted(text: str) -> str:
    """The start of a cell or a token, for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def inert(text: str) -> str:
    """A CSV cell that a spreadsheet does not take for a formula, even if it splits the line at semicolons."""
    return _FORMULA_START.sub("'", printable(text))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
