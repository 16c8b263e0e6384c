"""A network as constraints of the user's own optimisation model, or of a MILP file."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..abstraction.abstraction import Abstraction, check_domain, form_of, keeps_products, near
from ..errors import InputError
from ..files import PathLike, atomic_path
from ..loading import load
from ..milp import gurobi
from ..milp.encoding import FORMULATIONS, Encoding, encode, exact_pieces
from ..milp.model import Model
from ..milp.own_units import INFINITE, SMALL, WIDE, cautions, in_own_units, too_small
from ..milp.text import FORMATS
from ..propagation.methods import CROWN, relax
from . import arguments
from .models import abstract


@dataclass(frozen=True, eq=False)
class KanConstraints:
    """What ``add_kan_constr`` added.

    Attributes:
        y: The output variables, as an ``MVar``. They were made if none were given.
        abstraction: What was encoded. At every solution, ``y`` is within twice its ``error_bound`` of the network's
            output.
    """

    y: Any
    abstraction: Abstraction


def add_kan_constr(
    model: Any, network: Any, x: Any, y: Any = None, *, pieces: float | None = None, formulation: str = "incremental"
) -> KanConstraints:
    """Constrain variables of a Gurobi model to be a network's inputs and outputs.

    The network is abstracted on the bounds of ``x``. Every true pair (x, network(x)) stays feasible, so the model is a
    relaxation of the exact one. If an input or an output has a range above 10⁶, Gurobi's ``ScaleFlag`` is set to 2,
    unless you have chosen one.

    Args:
        model: The ``gurobipy.Model`` to add to.
        network: A network, or anything that ``load`` reads. Pass an abstraction to choose its other options.
        x: The input variables: an ``MVar``, a ``Var``, or a list or dictionary of them. Their bounds must be finite;
            with an abstraction, a missing bound is taken from its domain.
        y: The output variables, in the same form. By default they are made.
        pieces: The average number of pieces for each unit, 5 by default.
        formulation: How the pieces are encoded: ``"incremental"``, whose relaxation is tighter, or ``"big-m"``.

    Returns:
        A ``KanConstraints``, with the output variables ``y`` and the ``abstraction`` that was encoded.

    Raises:
        InputError: The variables do not fit the network or lack bounds, or an option is malformed.
        ModelError: The network cannot be read faithfully.
        DomainError: The bounds of ``x`` leave an abstraction's domain, or an activation is not finite within them.
        MissingDependencyError: gurobipy is not installed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import gurobipy as gp
        >>> model = gp.Model(env=gp.Env(params={"OutputFlag": 0}))
        >>> x = model.addMVar(2, lb=-0.5, ub=0.5)
        >>> added = kp.add_kan_constr(model, "examples/demo.onnx", x)
        >>> model.setObjective(added.y.sum(), gp.GRB.MAXIMIZE)
        >>> model.optimize()
        >>> model.Status == gp.GRB.OPTIMAL  # model.ObjBound is now an upper bound
        True
    """
    gp = gurobi.gurobipy()
    if not isinstance(model, gp.Model):
        raise InputError(f"the first argument must be a gurobipy.Model, not {type(model).__name__}")
    subject = load(network)
    model.update()
    inputs = _variables(gp, "x", x, subject.inputs)
    outputs = None if y is None else _variables(gp, "y", y, subject.outputs)
    lower, upper, kinds = np.array(inputs.LB), np.array(inputs.UB), np.array(inputs.VType)
    binary, semi = kinds == gp.GRB.BINARY, np.isin(kinds, [gp.GRB.SEMICONT, gp.GRB.SEMIINT])
    lower, upper = np.where(binary, lower.clip(0, 1), lower), np.where(binary, upper.clip(0, 1), upper)
    lower, upper = np.where(semi, lower.clip(max=0), lower), np.where(semi, upper.clip(min=0), upper)  # these may be 0
    if isinstance(subject, Abstraction):  # a side without a bound takes the domain's
        lower = np.where(lower > -INFINITE, lower, subject.lower)
        upper = np.where(upper < INFINITE, upper, subject.upper)
    elif not (np.abs([lower, upper]) < INFINITE).all():
        raise InputError("every variable of x needs a finite lower and upper bound")
    abstraction, encoding, whole = encoded(subject, lower, upper, pieces, formulation, for_gurobi=True)
    warn_of_units(encoding)
    if outputs is None:
        outputs = model.addMVar(subject.outputs, lb=-gp.GRB.INFINITY)
    gurobi.add_to(model, whole, last=inputs.tolist() + outputs.tolist())
    if (whole.upper - whole.lower > WIDE).any() and model.Params.ScaleFlag == -1:
        model.Params.ScaleFlag = 2
    model.update()
    return KanConstraints(outputs, abstraction)


def write_milp(
    model: Any,
    lower: Any,
    upper: Any,
    path: PathLike,
    *,
    output: int = 0,
    maximise: bool = False,
    pieces: float | None = None,
    formulation: str = "incremental",
    objective_scale: float = 1.0,
) -> None:
    """Write the mixed-integer linear program that bounds one output on a box, for any solver.

    Its input variables are named ``x_i`` and its output variables ``y_j``.

    Args:
        model: A network or an abstraction, or anything that ``load`` reads, such as a path or an ``nn.Module``.
        lower: The lower ends of the input box: one number for all inputs, or one for each, flat or in the input's
            shape.
        upper: The upper ends, in the same form.
        path: The file to write, whose name ends in ``.mps`` or ``.lp``.
        output: The index of the output that is the objective.
        maximise: Whether the optimum is an upper bound. By default it is a lower bound.
        pieces: The average number of pieces for each unit of a network, 5 by default.
        formulation: How the pieces are encoded: ``"incremental"``, whose relaxation is tighter, or ``"big-m"``.
        objective_scale: The objective is the output times this. An output that stays under 10⁻⁴ needs one, since a
            solver's tolerances are absolute.

    Raises:
        InputError: The box, an option or the file's name is malformed, the file cannot be written, or the numbers are
            too large or too small for a solver.
        ModelError: The model cannot be read faithfully.
        DomainError: The box leaves an abstraction's domain, or an activation is not finite on it.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.write_milp("examples/demo.onnx", -0.5, 0.5, "demo.lp", maximise=True)
    """
    if Path(path).suffix not in FORMATS:
        raise InputError(f"the name of a MILP file must end in .mps or .lp, not {Path(path).name!r}")
    if not 0 < (cost := arguments.number("objective_scale", objective_scale)) < INFINITE:
        raise InputError(f"objective_scale must be above 0 and below {INFINITE:g}, not {objective_scale!r}")
    abstraction, encoding, whole = encoded(load(model), lower, upper, pieces, formulation)
    index = int(arguments.specification(form_of(abstraction), [output], None, 1).argmax())
    counts = {"v": len(encoding.model.lower), "x": abstraction.inputs, "y": abstraction.outputs}
    names = [f"{prefix}_{i}" for prefix, count in counts.items() for i in range(count)]
    column = names.index(f"y_{index}")
    if too_small(cost * (size := np.maximum(-whole.lower, whole.upper)[column])):
        raise InputError(
            f"the objective stays under {SMALL:g}, where a solver's tolerances decide the answer; "
            f"pass objective_scale=1e{-np.floor(np.log10(size)):.0f}, and divide the optimum by it"
        )
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as file:
        file.writelines(f"{line}\n" for line in FORMATS[Path(path).suffix](whole, names, column, cost, maximise))


def warn_of_units(encoding: Encoding) -> None:
    for caution in cautions(encoding):
        warnings.warn(caution, stacklevel=3)


def encoded(
    subject: Any, lower: Any, upper: Any, pieces: float | None, formulation: str, for_gurobi: bool = False
) -> tuple[Abstraction, Encoding, Model]:
    """The abstraction, its scaled MILP, and that MILP with the inputs and outputs in their own units."""
    arguments.choice("formulation", formulation, tuple(FORMULATIONS))
    if isinstance(subject, Abstraction) and pieces is not None:
        raise InputError("an abstraction's pieces are fixed; pass the network to choose other ones")
    abstraction = subject if isinstance(subject, Abstraction) else abstract(subject, lower, upper, pieces=pieces)
    form = form_of(abstraction)
    box = arguments.one_box(form, lower, upper)
    check_domain(abstraction, box)
    if isinstance(subject, Abstraction):
        small = near(subject, box)
        abstraction, form = small if keeps_products(subject) else subject, form_of(small)
    with torch.no_grad():
        ranges = relax(form, box, CROWN, len(form.nodes)).ranges
        encoding = encode(form, ranges, exact_pieces(form, ranges), formulation)
    return abstraction, encoding, in_own_units(encoding, box, for_gurobi)


def _variables(gp: Any, name: str, given: Any, count: int) -> Any:
    """An ``MVar`` [count] from an MVar, a Var, or a list or dictionary of them."""
    if isinstance(given, gp.MVar):
        flat = given.reshape(-1).tolist()
    else:
        flat = list(np.ravel(np.array(list(given.values()) if isinstance(given, dict) else given, dtype=object)))
    if len(flat) != count or not all(isinstance(entry, gp.Var) for entry in flat):
        raise InputError(f"{name} must be {count} Gurobi variables")
    return gp.MVar.fromlist(flat)
