"""Networks made from networks: derivatives and differences."""

from typing import Any

import torch

from ..abstraction.abstraction import Abstraction, hinges_of
from ..errors import InputError
from ..loading import load
from ..memory import check_fits, out_of_memory_as_error
from ..network import derivatives, differences
from ..network.editing import without_errors
from ..network.graph import Network
from .models import network_of
from .queries import indices


@out_of_memory_as_error()
def jacobian(model: Any, outputs: Any = None, inputs: Any = None) -> Network:
    """The derivatives of a network, as a network. Apply it twice for second derivatives.

    At a kink, its bounds cover every one-sided slope. Across a jump they raise ``DomainError``. The steps that
    rounding leaves at a spline's knots have no slope either, and ``lipschitz`` bounds them.

    Args:
        model: A network, or anything that ``load`` reads as one.
        outputs: The indices of the outputs to differentiate. By default all.
        inputs: The indices of the inputs to differentiate by. By default all.

    Returns:
        A ``Network`` on the same inputs. Its output j · len(inputs) + i is ∂ outputs[j] / ∂ inputs[i].

    Raises:
        InputError: An index is out of range, or the model is an abstraction.
        ModelError: A basis of your own has no formula.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.jacobian("examples/demo.onnx").outputs
        2
    """
    network = network_of(model, "jacobian")
    rows, columns = indices("outputs", outputs, network.outputs), indices("inputs", inputs, network.inputs)
    if not (rows and columns):
        raise InputError("outputs and inputs must each have at least one index")
    check_fits(
        8 * min(len(rows), len(columns)) * len(rows) * len(columns), "this Jacobian", "pick some outputs or inputs"
    )
    with torch.no_grad():
        return derivatives.jacobian(network.to(torch.device("cpu")), rows, columns)


@out_of_memory_as_error()
def difference(model: Any, other: Any) -> Network:
    """The network model(x) − other(x). What the two share is merged, so its bounds are narrow where they are close.

    Args:
        model: A network, or anything that ``load`` reads. An abstraction stands for its ReLU network, without errors.
        other: The same, with as many inputs and outputs.

    Returns:
        A ``Network``.

    Raises:
        InputError: The two differ in their numbers of inputs or outputs.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> net = kp.load("examples/demo.onnx")
        >>> float(kp.bounds(kp.difference(net, net), -1, 1).upper[0]) < 1e-12
        True
    """
    first, second = (
        without_errors(hinges_of(own)) if isinstance(own, Abstraction) else own for own in map(load, (model, other))
    )
    if (first.inputs, first.outputs) != (second.inputs, second.outputs):
        raise InputError(
            f"one network has {first.inputs} inputs and {first.outputs} outputs, "
            f"and the other {second.inputs} and {second.outputs}"
        )
    with torch.no_grad():
        return differences.difference(first.to(torch.device("cpu")), second.to(torch.device("cpu")))
