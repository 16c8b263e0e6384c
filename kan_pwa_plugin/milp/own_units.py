"""Tie a scaled model to variables in the user's own units, for models that the user solves.

A solver's tolerances are absolute, so each tie x = offset + scale · v is multiplied by about 1 / scale.

A wide x needs more. Presolve may solve the tie for v, which spreads 1 / scale over the network's rows, where it is
dropped. So the tie is written as two inequalities with some room between them. HiGHS fails on that where x is the
objective, so a model for any solver keeps the equation of a wide output, and gives it bounds so loose that presolve
removes the output and keeps v.
"""

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..numerics.interval import Interval
from .encoding import Encoding
from .model import Floats, Model

#: A variable with a larger range, or an objective of a smaller size, has reduced costs under a solver's tolerance.
WIDE, SMALL = 1e6, 1e-4
#: Solvers take numbers from here on for infinite.
INFINITE = 1e20
# HiGHS drops coefficients under 1e-9, and rejects them from 1e15.
_LEAST_COEFFICIENT, _MOST_COEFFICIENT = 2.0**-26, 2.0**46
# Larger terms of a row are rounded by more than a solver's tolerance.
_LARGEST_TERM = 2.0**28
_ROOM = 1e-5  # of a wide variable's half-range
_NOTHING = 1e-100  # an output within this of zero is zero but for the allowance for underflow


def in_own_units(encoding: Encoding, box: Interval, for_gurobi: bool) -> Model:
    """The model with more variables at its end: the inputs, which lie in ``box`` [1, inputs], and then the outputs.

    With ``for_gurobi``, wide ties are left to Gurobi's own scaling, which sees the user's rows too.
    """
    model, inputs = encoding.model, len(encoding.nodes[0].columns)
    columns, offset, scale = map(np.concatenate, zip(encoding.nodes[0], encoding.nodes[-1], strict=True))
    wide = 2 * scale > WIDE
    reach = np.where(wide, 2 * scale, scale)
    lower, upper = np.nextafter(offset - reach, -np.inf), np.nextafter(offset + reach, np.inf)
    lower[:inputs], upper[:inputs] = (side[0].cpu().numpy() for side in box)
    size, is_input = np.abs(offset) + scale, np.arange(len(scale)) < inputs
    factor = 1 / np.maximum(scale, size / _LARGEST_TERM).clip(1 / _MOST_COEFFICIENT, 1 / _LEAST_COEFFICIENT)
    if for_gurobi:
        factor[wide] = np.minimum(1, _MOST_COEFFICIENT / scale[wide])
    factor = 2.0 ** np.floor(np.log2(factor))  # multiplying by it is exact
    for faulty, fault in (
        (~(np.maximum(-lower, upper) < INFINITE), "reaches {size:.3g}, about what solvers take for infinite"),
        (
            is_input & (scale > 0) & (size * factor < 1e-2),
            "stays within {size:.3g} of zero, which no solver can resolve",
        ),
    ):
        for i in np.flatnonzero(faulty):
            name = f"input {i}" if is_input[i] else f"output {i - inputs}"
            raise InputError(f"{name} {fault.format(size=size[i])}; change its unit by a linear layer in the model")
    # What is too narrow for a coefficient is held by a row without one.
    tied = factor * scale >= _LEAST_COEFFICIENT
    room = np.where(tied, np.where(wide & (is_input | for_gurobi), _ROOM * scale, 0.0), scale)
    ties = sparse.csr_matrix(
        (-(factor * scale)[tied], (np.flatnonzero(tied), columns[tied])), shape=(len(scale), len(model.lower))
    )
    return Model(
        sparse.bmat([[model.matrix, None], [ties, sparse.diags(factor)]], format="csr"),
        np.concatenate([model.row_lower, factor * (offset - room)]),
        np.concatenate([model.row_upper, factor * (offset + room)]),
        np.concatenate([model.lower, lower]),
        np.concatenate([model.upper, upper]),
        np.concatenate([model.binary, np.zeros(len(scale), bool)]),
    )


def too_small(size: Floats) -> np.ndarray:
    """Whether outputs of this size are lost in a solver's tolerances."""
    return (size > _NOTHING) & (size < SMALL)


def cautions(encoding: Encoding) -> list[str]:
    """What the user's own rows and objective must allow for, since we cannot scale those."""
    found, outputs = [], encoding.nodes[-1]
    for name, quantities in ("input", encoding.nodes[0]), ("output", outputs):
        for i in np.flatnonzero(2 * quantities.scale > WIDE)[:1]:
            found.append(
                f"{name} {i} has a range of {2 * quantities.scale[i]:.3g}, and a solver can give wrong answers if "
                "constraints of your own contain so wide a variable, or your objective scales it down. For those, "
                "change its unit by a linear layer in the model"
            )
    for i in np.flatnonzero(too_small(size := np.abs(outputs.offset) + outputs.scale))[:1]:
        found.append(
            f"output {i} stays within {size[i]:.3g} of zero, where a solver's tolerances decide the answer. Divide it "
            "by that number wherever it enters your objective or your constraints"
        )
    return found
