"""A model with a fixed batch, for a property that declares every row of it."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ...formats.onnx import network_from_onnx
from ...formats.onnx.signature import signature_of
from ...network.graph import Network
from .property import Property


def as_declared(network: Network, query: Property) -> Network:
    """``network``, or the same model with all rows of its batch as one input if that is what ``query`` is about."""
    if network.original is None or query.inputs.size == network.inputs:
        return network
    model = onnx.ModelProto.FromString(network.original)
    signature, graph = signature_of(model), model.graph
    shape = signature.shape_for(signature.rows or 1)
    if query.inputs.shape not in (shape, (int(np.prod(shape)),)):
        return network
    outputs = network.outputs * (signature.rows or 1)
    first, last = next(value for value in graph.input if value.name == signature.name), graph.output[0]
    x, y = f"{first.name}:whole batch", f"{last.name}:whole batch"
    for name, target in ((x, shape), (y, (1, outputs))):
        graph.initializer.append(numpy_helper.from_array(np.array(target, np.int64), f"{name}:shape"))
    graph.node.insert(0, helper.make_node("Reshape", [x, f"{x}:shape"], [first.name]))
    graph.node.append(helper.make_node("Reshape", [last.name, f"{y}:shape"], [y]))
    for value, name, size in ((first, x, query.inputs.size), (last, y, outputs)):
        value.CopyFrom(helper.make_tensor_value_info(name, value.type.tensor_type.elem_type, [1, size]))
    model.ir_version = max(model.ir_version, 4)  # before that, every initializer had to be an input too
    return network_from_onnx(model)
