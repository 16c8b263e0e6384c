"""A model's input: its name and type, and which of its axes is the batch."""

from dataclasses import dataclass

import numpy as np
import onnx

from ...errors import ModelError

FLOATS: dict[int, type[np.floating]] = {
    onnx.TensorProto.FLOAT16: np.float16,
    onnx.TensorProto.FLOAT: np.float32,
    onnx.TensorProto.DOUBLE: np.float64,
}


@dataclass(frozen=True)
class Signature:
    name: str
    dtype: type[np.floating]
    #: The shape of one sample.
    shape: tuple[int, ...]
    #: How many samples one run takes. None if any number.
    rows: int | None
    #: Whether there is a batch axis at all.
    batched: bool = True

    def shape_for(self, rows: int) -> tuple[int, ...]:
        """The shape of the input tensor that holds ``rows`` samples."""
        return (rows, *self.shape) if self.batched else self.shape


def signature_of(model: onnx.ModelProto) -> Signature:
    """The first axis is the batch, unless it is fixed and either the only axis or not the output's first too."""
    graph = model.graph
    weights = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in weights]
    for role, values in (("input", inputs), ("output", graph.output)):
        if len(values) != 1:
            raise ModelError(
                f"the model has {len(values)} {role}s {[value.name for value in values]}; "
                f"export it with a single {role} tensor"
            )
    name, tensor = inputs[0].name, inputs[0].type.tensor_type
    if tensor.elem_type not in FLOATS:
        raise ModelError(f"the input {name!r} is not a float16, float32 or float64 tensor; export the model in float32")
    lengths = lengths_of(inputs[0])
    if not tensor.HasField("shape") or 0 in lengths[1:]:
        raise ModelError(f"the shape of the input {name!r} is not fixed; export with only the batch axis dynamic")
    first_out = [*lengths_of(graph.output[0]), 0][0]
    batched = lengths == (0,) or (len(lengths) > 1 and (lengths[0] <= 1 or first_out in (0, lengths[0])))
    if not batched:
        return Signature(name, FLOATS[tensor.elem_type], lengths, 1, batched=False)
    return Signature(name, FLOATS[tensor.elem_type], lengths[1:], lengths[0] or None)


def lengths_of(value: onnx.ValueInfoProto) -> tuple[int, ...]:
    """A declared shape, with 0 for each dynamic axis."""
    return tuple(max(axis.dim_value, 0) for axis in value.type.tensor_type.shape.dim)
