"""Options that several commands share, and what they stand for."""

import functools
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..files import named_models
from .output import say_notes, stage

if TYPE_CHECKING:
    from ..abstraction.abstraction import Abstraction
    from ..network.graph import Network
    from ..properties.vnnlib import Property

Command = Callable[..., Any]
_READING_SECONDS = 10.0


@dataclass(frozen=True)
class Reader:
    """What a state dict does not record."""

    rbf_width: str | None
    base_activation: str | None
    layernorm_eps: float | None
    family: str | None
    check: str | None

    def load(self, path: str, noting: bool = True) -> "Network | Abstraction":
        from ..loading import load

        widths = None if self.rbf_width is None else numbers("--rbf-width", self.rbf_width).ravel().tolist()
        with stage(f"Reading {path}", _READING_SECONDS):
            model = load(
                path,
                rbf_width=widths,
                base_activation=self.base_activation,
                layernorm_eps=self.layernorm_eps,
                family=self.family,
                check=self.check,
            )
        for assumption in model.assumptions if noting else ():
            _note_later(assumption)
        return model


@dataclass(frozen=True)
class Box:
    """The inputs of a query, as they were typed."""

    radius: str | None
    center: str | None
    lower: str | None
    upper: str | None
    spec: str | None

    def __post_init__(self) -> None:
        given = {field.name for field in fields(self) if getattr(self, field.name) is not None}
        if given not in ({"radius"}, {"radius", "center"}, {"lower", "upper"}, {"spec"}):
            raise InputError("give one box: --radius R [--center C], or --lower L --upper U, or --spec FILE.vnnlib")

    @property
    def files(self) -> list[str | None]:
        return [getattr(self, field.name) for field in fields(self)]

    @functools.cached_property
    def query(self) -> "Property | None":
        from ..properties.vnnlib import read_property

        return None if self.spec is None else read_property(self.spec)

    def sides(self, model: "Network | Abstraction") -> tuple[Any, Any]:
        """The lower and upper ends, [inputs] each."""
        from ..abstraction.abstraction import network_in
        from ..formats.data.arrays import read_vector

        if self.query is not None:
            return _around(self.query, model)
        vector = functools.partial(read_vector, shape=network_in(model).input_shape, tell=_note_later)
        if self.lower is not None and self.upper is not None:
            return vector("--lower", self.lower), vector("--upper", self.upper)
        assert self.radius is not None
        center = vector("--center", "0" if self.center is None else self.center)
        radius = vector("--radius", self.radius)
        if (radius < 0).any():
            raise InputError(f"--radius must not be negative, and is {radius.min():g}")
        # In decimal, so that 0.1 ± 0.2 is the box from -0.1 to 0.3 as it would be typed.
        pairs = [(Decimal(repr(c)), Decimal(repr(r))) for c, r in zip(center.tolist(), radius.tolist(), strict=True)]
        return [float(c - r) for c, r in pairs], [float(c + r) for c, r in pairs]


def _around(query: "Property", model: "Network | Abstraction") -> tuple[Any, Any]:
    from ..properties.cases import Cases

    cases = Cases(query, model)
    if cases.hull is None:
        raise InputError(f"the assertions of {query.name} contradict each other, so it has no box")
    cut = any(form[0][0] >= 0 for disjunct in cases.disjuncts for form in disjunct.rows)
    if cut or any(disjunct.box.maps[0] != cases.disjuncts[0].box.maps[0] for disjunct in cases.disjuncts):
        _note_later(f"the inputs of {query.name} are not one box, so a box around them was used")
    return cases.hull[0], cases.hull[1]


def _note_later(note: str) -> None:
    """Notes wait for the command's end, so that a fault is the only message."""
    click.get_current_context().meta.setdefault("notes", []).append(note)


def numbers(name: str, typed: str) -> Any:
    """An option's matrix. For a file of text, a note says which lines were read."""
    from ..formats.data.arrays import read_matrix

    return read_matrix(name, typed, _note_later)


def networks_in(entries: Iterable[str]) -> list[tuple[str | None, str]]:
    """The name, if any, and the path in each MODEL, NAME=MODEL or list of VNN-COMP."""
    found: list[tuple[str | None, str]] = []
    for entry in entries:
        name, equals, path = entry.partition("=")
        has_name = equals and name.replace("-", "_").isidentifier() and not os.path.exists(entry)
        found += named_models(entry) or [(name, path) if has_name else (None, entry)]
    return found


def _check_early(values: dict[str, Any]) -> None:
    """Report a missing file or an impossible number before the seconds that importing torch takes."""
    models = [path for _, path in networks_in(values.get("networks", ()))]
    for path in (
        *models,
        *values.get("files", ()),
        *(values.get(name) for name in ("model", "other", "spec", "counterexample", "check")),
    ):
        # A pykan checkpoint is named by what its files start with.
        if path is not None and not os.path.lexists(path) and not os.path.exists(f"{path}_state"):
            raise InputError(f"cannot read {path}: no such file")
    for name in "timeout", "gap", "max_error":
        if values.get(name) is not None and not values[name] >= 0:
            raise InputError(f"--{name.replace('_', '-')} must be at least 0, not {values[name]}")
    if not re.fullmatch(r"auto|cpu(:0)?|cuda(:\d+)?", values.get("device", "auto")):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {values['device']!r}")


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def _gathered(name: str, kind: type, *options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Add ``options`` to a command, which receives them as one object of the dataclass ``kind``."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> Any:
            _check_early(values)
            own = kind(**{field.name: values.pop(field.name) for field in fields(kind)})
            result = command(**values, **{name: own})
            say_notes(click.get_current_context().meta.pop("notes", ()))
            return result

        return _together(*options)(run)

    return decorate


def choice(name: str, values: str, description: str, default: str | None = None) -> Callable[[Command], Command]:
    return click.option(
        name, type=click.Choice(values.split(), case_sensitive=False), default=default, help=description
    )


reader_options = _gathered(
    "reader",
    Reader,
    click.option("--rbf-width", metavar="H", help="State dicts: the RBFs' width, or one for each layer."),
    click.option("--base-activation", metavar="NAME", help="State dicts: the base branch's activation, or an MLP's."),
    click.option("--layernorm-eps", type=float, help="State dicts: LayerNorm's epsilon."),
    click.option("--family", metavar="NAME", help="State dicts: the family, where the keys fit several."),
    click.option("--check", metavar="FILE.npz", help="Inputs x and outputs y that the model must reproduce."),
)
box_options = _gathered(
    "box",
    Box,
    click.option(
        "--radius", metavar="R", help="The box is the centre ± R. R, C, L, U: a number, 8/255, comma list or file."
    ),
    click.option("--center", "--centre", "center", metavar="C", help="The box's centre.  [default: 0]"),
    click.option("--lower", metavar="L", help="The box's lower ends."),
    click.option("--upper", metavar="U", help="The box's upper ends."),
    click.option("--spec", metavar="FILE.vnnlib", help="Take the box from a VNN-LIB property."),
)
pieces_option = click.option("--pieces", type=float, metavar="K", help="Average pieces per unit.")
abstraction_options = _together(
    pieces_option,
    click.option("--budget", type=int, help="Pieces in total."),
    click.option("--max-error", type=float, help="Use the fewest pieces that reach this error."),
    choice("--allocation", "knapsack uniform", "How units share the pieces.  [default: knapsack]"),
    choice("--breakpoints", "neuron edge", "Shared by a neuron's splines, or their own.  [default: neuron]"),
    choice("--sensitivities", "backward lipschitz", "How a unit's effect on the outputs is weighed."),
)
subproblems_option = click.option(
    "--max-subproblems", type=int, metavar="N", help="Limit a search by work, so that every run gives the same result."
)
device_option = click.option("--device", default="auto", help="auto, cpu, cuda or cuda:N.")
solver_option = choice("--solver", "auto gurobi highs", "The MILP solver.", "auto")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def fraction(_context: click.Context, _parameter: click.Parameter, value: str) -> float:
    """A number, or a quotient such as 8/255."""
    try:
        top, slash, bottom = value.partition("/")
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(f"{value!r} is not a number, such as 0.03 or 8/255") from None


def indices(_context: click.Context, _parameter: click.Parameter, value: str | None) -> list[int] | None:
    try:
        return None if value is None else [int(part) for part in value.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{value!r} is not a list of whole numbers, such as 0,1") from None


outputs_option = click.option("--outputs", metavar="0,1", callback=indices, help="Which outputs.  [default: all]")


def constraint_rows(name: str, typed: str, size: int) -> tuple[Any, Any]:
    """(A, b) from rows of ``size`` coefficients and a limit."""
    import numpy as np

    rows = np.atleast_2d(numbers(name, typed))
    if rows.shape[1:] != (size + 1,):
        raise InputError(f"each row of {name} needs {size} coefficients and then its limit")
    return rows[:, :-1], rows[:, -1]


def check_output(path: str, *inputs: str | None) -> None:
    """Refuse, before any work, to write over an input or into a folder that is not there."""
    target = Path(os.path.realpath(path))
    for other in filter(None, inputs):
        both_exist = os.path.exists(path) and os.path.exists(other)
        if target == Path(os.path.realpath(other)) or (both_exist and os.path.samefile(path, other)):
            raise InputError(f"writing {path} would overwrite {other}; choose another name")
    if os.path.isdir(target):
        raise InputError(f"cannot write {path}: it is a folder")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: its folder does not exist")


def model_files(path: str) -> list[str]:
    """The files that may make up a model: itself, PyTorch's external data, and the parts of a pykan checkpoint."""
    from ..formats.checkpoints.files import pykan_files

    return [path, f"{path}.data", *(str(file) for file in pykan_files(Path(path)) if file is not None)]
