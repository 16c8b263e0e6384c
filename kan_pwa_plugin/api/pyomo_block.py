"""A network as a block of a Pyomo model, in the manner of OMLT (Ceccon et al., 2022)."""

from typing import Any

from ..errors import InputError, MissingDependencyError
from ..loading import load
from .optimisation import KanConstraints, encoded, warn_of_units


def add_kan_block(
    block: Any, network: Any, lower: Any, upper: Any, *, pieces: float | None = None, formulation: str = "incremental"
) -> KanConstraints:
    """Fill a Pyomo block with the MILP of a network's abstraction, which contains every input and output of the
    network.

    The block gets the variables ``inputs`` and ``outputs``, indexed from 0 and with bounds. Tie them to your own by
    constraints.

    Args:
        block: An empty ``Block`` of your model, or a ``ConcreteModel``.
        network: A network, an abstraction, or anything that ``load`` reads.
        lower: The lower ends of the inputs: one number, or one for each.
        upper: Their upper ends.
        pieces: The average pieces for each unit of a network, 5 by default.
        formulation: The MILP encoding, as in ``bounds``.

    Returns:
        An object with the variables ``y``, which are ``block.outputs``, and the ``abstraction``. Its ``error_bound``
        says how far they may be from the network's outputs.

    Raises:
        InputError: An argument is malformed, or the block has such variables already.
        MissingDependencyError: Pyomo is not installed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import pyomo.environ as pyo
        >>> model = pyo.ConcreteModel()
        >>> model.kan = pyo.Block()
        >>> y = kp.add_kan_block(model.kan, "examples/demo.onnx", -1, 1).y
        >>> model.objective = pyo.Objective(expr=y[0], sense=pyo.maximize)
    """
    try:
        import pyomo.environ as pyo
    except ImportError as error:
        raise MissingDependencyError("add_kan_block needs Pyomo: pip install 'kan-pwa-plugin[pyomo]'") from error
    if not hasattr(block, "add_component"):
        raise InputError(f"the first argument must be a Pyomo block, not {type(block).__name__}")
    if taken := [name for name in ("inputs", "outputs", "scaled", "rows") if hasattr(block, name)]:
        raise InputError(f"the block already has a component named {taken[0]}; give an empty one")
    abstraction, encoding, model = encoded(load(network), lower, upper, pieces, formulation)
    warn_of_units(encoding)
    block.inputs, block.outputs = (pyo.Var(range(count)) for count in (abstraction.inputs, abstraction.outputs))
    block.scaled, block.rows = pyo.Var(range(len(encoding.model.lower))), pyo.ConstraintList()
    variables = [*block.scaled.values(), *block.inputs.values(), *block.outputs.values()]
    for variable, low, high, binary in zip(variables, model.lower, model.upper, model.binary, strict=True):
        variable.domain, variable.bounds = pyo.Binary if binary else pyo.Reals, (float(low), float(high))
    for sense, matrix, sides in model.one_sided():
        for start, end, side in zip(matrix.indptr, matrix.indptr[1:], sides.tolist(), strict=False):
            if end > start:
                terms = zip(matrix.indices[start:end].tolist(), matrix.data[start:end].tolist(), strict=True)
                row = pyo.quicksum(weight * variables[i] for i, weight in terms)
                block.rows.add(row == side if sense == "=" else row >= side if sense == ">" else row <= side)
    return KanConstraints(block.outputs, abstraction)
