"""A network as constraints of the user's own optimisation model, or of a MILP file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..abstraction.abstraction import Abstraction, check_domain, form_of
from ..errors import InputError
from ..files import PathLike, atomic_path
from ..loading import load
from ..milp import gurobi, highs
from ..milp.encoding import FORMULATIONS, Encoding, encode, exact_pieces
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
    relaxation of the exact one.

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
    lower, upper = np.array(inputs.LB), np.array(inputs.UB)
    if isinstance(subject, Abstraction):  # a side without a bound takes the domain's
        lower, upper = np.where(lower > -1e20, lower, subject.lower), np.where(upper < 1e20, upper, subject.upper)
    elif not (np.abs([lower, upper]) < 1e20).all():
        raise InputError("every variable of x needs a finite lower and upper bound")
    abstraction, encoding = encoded(subject, lower, upper, pieces, formulation)
    if outputs is None:
        outputs = model.addMVar(subject.outputs, lb=-gp.GRB.INFINITY)
    variables = gurobi.add_to(model, encoding.model)
    for own, scaled in (inputs, encoding.nodes[0]), (outputs, encoding.nodes[-1]):
        model.addConstr(own == scaled.offset + scaled.scale * variables[scaled.columns])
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

    Raises:
        InputError: The box, an option or the file's name is malformed, or the file cannot be written.
        ModelError: The model cannot be read faithfully.
        DomainError: The box leaves an abstraction's domain, or an activation is not finite on it.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.write_milp("examples/demo.onnx", -0.5, 0.5, "demo.lp", maximise=True)
    """
    if Path(path).suffix not in (".mps", ".lp"):
        raise InputError(f"the name of a MILP file must end in .mps or .lp, not {Path(path).name!r}")
    abstraction, encoding = encoded(load(model), lower, upper, pieces, formulation)
    column = int(arguments.specification(form_of(abstraction), [output], None, 1).argmax())
    with atomic_path(path) as scratch:
        highs.write(encoding.model, {"x": encoding.nodes[0], "y": encoding.nodes[-1]}, f"y_{column}", maximise, scratch)


def encoded(
    subject: Any, lower: Any, upper: Any, pieces: float | None, formulation: str
) -> tuple[Abstraction, Encoding]:
    arguments.choice("formulation", formulation, tuple(FORMULATIONS))
    if isinstance(subject, Abstraction) and pieces is not None:
        raise InputError("an abstraction's pieces are fixed; pass the network to choose other ones")
    abstraction = subject if isinstance(subject, Abstraction) else abstract(subject, lower, upper, pieces=pieces)
    form = form_of(abstraction)
    box = arguments.one_box(form, lower, upper)
    check_domain(abstraction, box)
    with torch.no_grad():
        ranges = relax(form, box, CROWN, len(form.nodes)).ranges
        return abstraction, encode(form, ranges, exact_pieces(form, ranges), formulation)


def _variables(gp: Any, name: str, given: Any, count: int) -> Any:
    """An ``MVar`` [count] from an MVar, a Var, or a list or dictionary of them."""
    if isinstance(given, gp.MVar):
        flat = given.reshape(-1).tolist()
    else:
        flat = list(np.ravel(np.array(list(given.values()) if isinstance(given, dict) else given, dtype=object)))
    if len(flat) != count or not all(isinstance(entry, gp.Var) for entry in flat):
        raise InputError(f"{name} must be {count} Gurobi variables")
    return gp.MVar.fromlist(flat)
