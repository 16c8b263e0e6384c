"""A network as a block of a Pyomo model, in the manner of OMLT (Ceccon et al., 2022)."""

from typing import Any

import numpy as np

from ..errors import InputError, MissingDependencyError
from ..loading import load
from .optimisation import KanConstraints, encoded


def add_kan_block(
    block: Any, network: Any, lower: Any, upper: Any, *, pieces: float | None = None, formulation: str = "incremental"
) -> KanConstraints:
    """Fill a Pyomo block with the MILP of a network's abstraction, which contains every input and output of the
    network.

    The block gets the variables ``inputs`` and ``outputs``, indexed from 0. Tie them to your own by constraints.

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
    abstraction, encoding = encoded(load(network), lower, upper, pieces, formulation)
    model, matrix = encoding.model, encoding.model.matrix
    block.inputs, block.outputs = (pyo.Var(range(count)) for count in (abstraction.inputs, abstraction.outputs))
    block.scaled = pyo.Var(
        range(len(model.lower)),
        within=lambda _, i: pyo.Binary if model.binary[i] else pyo.Reals,
        bounds=lambda _, i: (float(model.lower[i]), float(model.upper[i])),
    )
    block.rows = pyo.ConstraintList()
    for start, end, *sides in zip(matrix.indptr, matrix.indptr[1:], model.row_lower, model.row_upper, strict=False):
        terms = zip(matrix.indices[start:end].tolist(), matrix.data[start:end].tolist(), strict=True)
        low, high = (float(side) if np.isfinite(side) else None for side in sides)
        if end > start and (low, high) != (None, None):
            block.rows.add((low, pyo.quicksum(weight * block.scaled[i] for i, weight in terms), high))
    for own, quantities in (block.inputs, encoding.nodes[0]), (block.outputs, encoding.nodes[-1]):
        for i, (column, offset, scale) in enumerate(zip(*(part.tolist() for part in quantities), strict=True)):
            block.rows.add(own[i] == offset + scale * block.scaled[column])
    return KanConstraints(block.outputs, abstraction)
