"""Counterexamples as text: VNN-COMP's ``((X_0 0.5) ...)``, and the listing of VNN-LIB 2.0."""

import math
import re
from collections.abc import Sequence
from itertools import islice

from ...errors import InputError
from ...escaping import quoted
from ...files import PathLike
from ...formats.data.cells import number_in
from ...formats.data.text import read_text
from .parser import LARGEST
from .property import Property

_PAIR = re.compile(r"\(\s*X_([0-9]{1,9})\s+(\(\s*-\s+[^\s()]+\s*\)|[^\s()]+)\s*\)")
_HEADING = re.compile(r"^[ \t]*(\w+)[ \t]+\w+[ \t]*\[([0-9, ]{0,60})\][ \t]*$", re.MULTILINE)


def assignment_lines(query: Property, x: Sequence[float], y: Sequence[float]) -> list[str]:
    """In the form that goes with the property's version."""
    if query.network is None:
        pairs = [f"({name}_{i} {value!r})" for name, values in (("X", x), ("Y", y)) for i, value in enumerate(values)]
        return ("(" + "\n ".join(pairs) + ")").split("\n")
    lines, inputs, outputs = [], iter(x), iter(y)
    for network in query.networks or [query]:
        for declared, values in (network.inputs, inputs), (network.outputs, outputs):
            for tensor in declared.tensors:
                lines.append(f"{tensor.name} {tensor.kind} [{','.join(map(str, tensor.shape))}]")
                lines += map(repr, islice(values, tensor.size))
    return lines


def read_assignment(path: PathLike, names: Sequence[str] = ("X",)) -> list[float]:
    """The inputs in a file of either form. Its verdict and outputs are of no use, since it will be replayed.

    In the form of VNN-LIB 2.0, the inputs are the tensors with these ``names``, or else as many of the first.
    """
    text = re.sub(r";.*", "", read_text(path, LARGEST))
    if pairs := _PAIR.findall(text):
        by_index = {int(index): re.sub(r"[()\s]", "", word) for index, word in pairs}
        if sorted(by_index) != list(range(len(re.findall(r"\bX_", text)))):
            raise InputError(f"{path} must give each of X_0, X_1, ... one value")
        words = [by_index[i] for i in range(len(by_index))]
    elif headings := list(_HEADING.finditer(text)):
        by_name = {heading[1]: heading for heading in headings}
        headings = [by_name[name] for name in names] if by_name.keys() >= set(names) else headings[: len(names)]
        sizes = [math.prod(map(int, heading[2].replace(",", " ").split())) for heading in headings]
        words = [
            word for heading, size in zip(headings, sizes, strict=True) for word in text[heading.end() :].split()[:size]
        ]
    else:
        raise InputError(f"{path} holds no counterexample of the form ((X_0 0.5) (X_1 -0.25) ...)")
    values = [number_in(word) for word in words]
    if None in values:
        index = values.index(None)
        raise InputError(f"{path}: input {index} is {quoted(words[index])}, which is not a finite number")
    return [value for value in values if value is not None]
