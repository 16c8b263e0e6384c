"""Several inputs, or several outputs, as one flat vector each: the tensors side by side, in the model's order."""

import copy
import math
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ...errors import ModelError
from .signature import FLOATS, lengths_of


def joined(model: onnx.ModelProto) -> onnx.ModelProto:
    """``model`` itself if it has one input and one output. An input of whole numbers is cast from
    the vector's floats.
    """
    weights = {tensor.name for tensor in model.graph.initializer}
    given = [value for value in model.graph.input if value.name not in weights]
    kinds = [value.type.tensor_type.elem_type for value in given]
    if not given or (
        len(given) == len(model.graph.output) == 1 and kinds[0] not in (TensorProto.INT32, TensorProto.INT64)
    ):
        return model
    model = copy.deepcopy(model)
    graph, real = model.graph, next((kind for kind in kinds if kind in FLOATS), TensorProto.FLOAT)
    shapes = [lengths_of(value) for value in given]
    batched = all(shape and shape[0] == shapes[0][0] for shape in shapes) and (
        shapes[0][0] <= 1 or all(len(s) > 1 for s in shapes)
    )
    rows = (shapes[0][0] or None) if batched else 1
    if any(0 in shape[batched:] for shape in shapes):
        raise ModelError("the shape of some input is not fixed; export with only the batch axis dynamic")
    sizes, before, after = (
        [math.prod(shape[batched:]) for shape in shapes],
        list[onnx.NodeProto](),
        list[onnx.NodeProto](),
    )

    def add(
        nodes: list[onnx.NodeProto], op: str, source: str, target: str, operand: Any = None, **attributes: Any
    ) -> str:
        if operand is not None:
            graph.initializer.append(numpy_helper.from_array(np.array(operand, np.int64), f"{target}:operand"))
        nodes.append(
            helper.make_node(op, [source, *[f"{target}:operand"] * (operand is not None)], [target], **attributes)
        )
        return target

    for value, kind, shape, end, size in zip(given, kinds, shapes, np.cumsum(sizes), sizes, strict=True):
        part = add(before, "Gather", "joined inputs", f"{value.name}:part", range(end - size, end), axis=1)
        part = add(before, "Reshape", part, f"{value.name}:shaped", (-1, *shape[1:]) if batched else shape)
        add(before, "Cast", part, value.name, to=kind)
    for value in graph.output:
        flat = add(after, "Flatten", value.name, f"{value.name}:flat", axis=int(batched and len(lengths_of(value)) > 0))
        add(after, "Cast", flat, f"{value.name}:real", to=real)
    after.append(
        helper.make_node("Concat", [f"{value.name}:real" for value in graph.output], ["joined outputs"], axis=1)
    )
    nodes = [*before, *map(copy.deepcopy, graph.node), *after]
    for field in "node", "input", "output":
        graph.ClearField(field)  # type: ignore[arg-type]
    graph.node.extend(nodes)
    graph.input.append(helper.make_tensor_value_info("joined inputs", real, [rows, sum(sizes)]))
    graph.output.append(helper.make_tensor_value_info("joined outputs", real, [rows, None]))
    model.ir_version = max(model.ir_version, 4)  # before that, every initializer had to be an input too
    return model
