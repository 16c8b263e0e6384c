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
    """What :func:`add_kan_constr` added."""

    #: The output variables, which were made if none were given.
    y: Any
    #: What was encoded. At every solution, y is within twice its ``error_bound`` of the network's output.
    abstraction: Abstraction


def add_kan_constr(
    model: Any, network: Any, x: Any, y: Any = None, *, pieces: float | None = None, formulation: str = "incremental"
) -> KanConstraints:
    """Constrain the variables ``y`` of a ``gurobipy.Model`` to be the network's output at the variables ``x``.

    The network is abstracted with ``pieces`` on the bounds of ``x``, which must be finite; for other options, pass an
    abstraction. Every true pair (x, network(x)) stays feasible, so the model is a relaxation of the exact one.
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
    abstraction, encoding = _encoded(subject, lower, upper, pieces, formulation)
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
    """Write the MILP that bounds one ``output`` on a box, as ``.mps`` or ``.lp``. Its variables are x_i and y_j."""
    if Path(path).suffix not in (".mps", ".lp"):
        raise InputError(f"the name of a MILP file must end in .mps or .lp, not {Path(path).name!r}")
    abstraction, encoding = _encoded(load(model), lower, upper, pieces, formulation)
    column = int(arguments.specification(form_of(abstraction), [output], None, 1).argmax())
    with atomic_path(path) as scratch:
        highs.write(encoding.model, {"x": encoding.nodes[0], "y": encoding.nodes[-1]}, f"y_{column}", maximise, scratch)


def _encoded(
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
