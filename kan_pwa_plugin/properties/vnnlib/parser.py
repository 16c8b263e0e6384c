"""The commands of a VNN-LIB file: declarations and assertions."""

import re

from ...clock import NEVER, Deadline
from ...errors import InputError
from ...escaping import quoted
from ...files import PathLike
from ...formats.data.text import MEBIBYTE, read_text
from .formula import Formula, join
from .property import Declaration, Declared, Property
from .syntax import Fault, Group, groups
from .terms import Terms

LARGEST = 64 * MEBIBYTE

_MOST_ELEMENTS = 10**7
_SCALAR = re.compile(r"([XY])_(0|[1-9][0-9]{0,6})")
_INDEXED = re.compile(r"([A-Za-z]\w*)\s*(?:\[\s*([0-9]{1,9}(?:\s*,\s*[0-9]{1,9})*)?\s*\])?")
_TYPES = ("real", "float16", "float32", "float64")
_SETTINGS = ("set-logic", "set-info", "set-option")
_ENDINGS = ("check-sat", "get-model", "get-value", "exit")


def read_property(path: PathLike, deadline: Deadline = NEVER) -> Property:
    """Read a file, which may be gzipped. Raises ``OutOfTime`` at the deadline."""
    return parse_property(read_text(path, LARGEST), str(path), deadline)


def parse_property(text: str, name: str = "the property", deadline: Deadline = NEVER) -> Property:
    script = _Script(deadline)
    try:
        for command in groups(text, deadline):
            script.run(command)
    except Fault as fault:
        raise InputError(f"{name}, {fault}") from None
    return script.result(name)


class _Script:
    def __init__(self, deadline: Deadline) -> None:
        self._terms = Terms(self._variable, deadline)
        self._assertions: list[Formula] = []
        self._scalars: dict[str, int] = {}
        self._network: str | None = None
        self._tensors: dict[str, list[Declaration]] = {"input": [], "output": []}
        self._networks: dict[str, Declared] = {}
        self._ended = False

    def run(self, command: Group) -> None:
        head, line = command[0] if command else "", command.line
        if not isinstance(head, str):
            raise Fault(line, "a command must follow '('")
        if head in _ENDINGS:
            self._ended = True
        elif self._ended:
            raise Fault(line, f"{quoted(head)} comes after the end of the query")
        elif head == "assert":
            if len(command) != 2:
                raise Fault(line, "assert takes one condition; join several with 'and'")
            self._assertions.append(self._terms.formula(command[1], line))
        elif head in ("declare-const", "declare-fun"):
            self._declare_scalar([part for part in command[1:] if part != []], line)
        elif head == "declare-network":
            self._declare_network(command)
        elif head == "vnnlib-version":
            if not re.fullmatch(r"<?[12]\.0>?", "".join(map(str, command[1:]))):
                raise Fault(line, "only the VNN-LIB versions 1.0 and 2.0 are supported")
        elif head not in _SETTINGS:
            raise Fault(line, f"the command {quoted(head)} is not supported")

    def result(self, name: str) -> Property:
        formula = join(True, self._assertions)
        if self._network is not None:
            given, computed = map(Declaration.of_all, self._tensors.values())
            networks = tuple(self._networks.values()) if len(self._networks) > 1 else ()
            return Property(name, formula, given, computed, self._network, networks)
        inputs = {variable for variable in self._scalars.values() if variable >= 0}
        if not inputs:
            raise InputError(f"{name} declares no inputs, so it is not a VNN-LIB property")
        if max(inputs) >= len(inputs):
            missing = min(set(range(len(inputs))) - inputs)
            raise InputError(f"{name} declares X_{max(inputs)} but not X_{missing}; inputs are numbered from 0")
        outputs = -min(self._scalars.values())
        return Property(name, formula, Declaration("X", "real", (len(inputs),)), Declaration("Y", "real", (outputs,)))

    def _declare_scalar(self, words: list[Group | str], line: int) -> None:
        match = _SCALAR.fullmatch(str(words[0])) if len(words) == 2 else None
        if match is None or str(words[1]).lower() != "real":
            raise Fault(line, "a declaration must read (declare-const X_0 Real) or (declare-const Y_0 Real)")
        if self._network is not None:
            raise Fault(line, "declare-const of VNN-LIB 1.0 cannot be mixed with declare-network of 2.0")
        if match[0] in self._scalars:
            raise Fault(line, f"{match[0]} is declared twice")
        self._scalars[match[0]] = int(match[2]) if match[1] == "X" else ~int(match[2])

    def _declare_network(self, command: Group) -> None:
        if self._scalars:
            raise Fault(command.line, "declare-const of VNN-LIB 1.0 cannot be mixed with declare-network of 2.0")
        if len(command) < 2 or not isinstance(name := command[1], str):
            raise Fault(command.line, "the network needs a name")
        if name in self._networks:
            raise Fault(command.line, f"the network {quoted(name)} is declared twice; networks are each declared once")
        own: dict[str, list[Declaration]] = {"input": [], "output": []}
        equal_to = None
        for part in command[2:]:
            if isinstance(part, Group) and part[:1] in (["equal-to"], ["isomorphic-to"]):
                if len(part) != 2 or str(part[1]) not in self._networks:
                    raise Fault(part.line, f"{part[0]} must name a network that is declared before this one")
                # What isomorphic networks share is found from their models, and no proof relies on the claim.
                equal_to = str(part[1]) if part[0] == "equal-to" else equal_to
            elif isinstance(part, str) or not part or part[0] not in ("declare-input", "declare-output"):
                raise Fault(command.line, "a network may declare inputs and outputs; hidden nodes are not supported")
            else:
                own[str(part[0]).removeprefix("declare-")].append(_declaration(part))
        for role, tensors in own.items():
            self._tensors[role] += tensors
        names = [tensor.name for tensors in self._tensors.values() for tensor in tensors]
        if not all(own.values()) or len(set(names)) < len(names):
            raise Fault(command.line, "the network must declare an input and an output, all with different names")
        given, computed = map(Declaration.of_all, own.values())
        self._network, self._networks[name] = self._network or name, Declared(name, given, computed, equal_to)

    def _variable(self, word: str, line: int) -> int:
        if word in self._scalars:
            return self._scalars[word]
        match = _INDEXED.fullmatch(word)
        tensors = ((role, k, tensor) for role, own in self._tensors.items() for k, tensor in enumerate(own))
        for role, position, tensor in tensors:
            if match and match[1] == tensor.name:
                indices, flat = _integers(match[2]), 0
                if len(indices) != len(tensor.shape) or any(map(int.__ge__, indices, tensor.shape)):
                    raise Fault(line, f"{quoted(word)} is not an element of a tensor of shape {list(tensor.shape)}")
                for index, length in zip(indices, tensor.shape, strict=True):
                    flat = flat * length + index
                flat += sum(earlier.size for earlier in self._tensors[role][:position])
                return flat if role == "input" else ~flat
        advice = "; VNN-LIB has decimal points" if re.fullmatch(r"[-+]?\d*,\d+", word) else ""
        raise Fault(line, f"{quoted(word)} is neither a finite number nor a declared variable{advice}")


def _declaration(part: Group) -> Declaration:
    words = [word for word in map(str, part[1:]) if not word.startswith('"')]  # the tensor's name in the ONNX file
    match = _INDEXED.fullmatch("".join(words[1:]))
    if match is None or "[" not in match[0] or not _INDEXED.fullmatch(words[0]):
        raise Fault(part.line, "a tensor needs a name, a type and a shape, as in (declare-input X float32 [1,2])")
    tensor = Declaration(words[0], match[1].lower(), _integers(match[2]))
    if tensor.kind not in _TYPES:
        raise Fault(part.line, f"the type {quoted(match[1])} is not one of {', '.join(_TYPES)}")
    if not 0 < tensor.size <= _MOST_ELEMENTS:
        raise Fault(part.line, f"a tensor must have between 1 and {_MOST_ELEMENTS:,} elements")
    return tensor


def _integers(listed: str | None) -> tuple[int, ...]:
    return tuple(map(int, listed.split(","))) if listed else ()
