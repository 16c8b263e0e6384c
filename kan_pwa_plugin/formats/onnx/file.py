"""Load an ONNX file, and its external data, into one self-contained model."""

import os
from collections.abc import Iterator
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError, EncodeError, Message

from ...errors import ModelError
from ...files import PathLike

_LARGEST = 2**31 - 1  # What one protobuf message can hold.
#: The metadata entry in which an exported model keeps what was assumed in reading it, a sentence a line.
ASSUMPTIONS = "kan_pwa_assumptions"


def read_model(path: PathLike) -> onnx.ModelProto:
    """Parse a file. External data is loaded too, and must lie in or below the model's folder."""
    file = Path(path)
    try:
        if file.exists() and not file.is_file():
            raise ModelError(f"cannot read {path}: it is not a regular file")
        if file.stat().st_size > _LARGEST:
            raise ModelError(f"cannot read {path}: it is larger than 2 GB")
        data = file.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            raise ModelError(f"{path} is gzipped; unpack it first")
        model = onnx.ModelProto.FromString(data)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}") from error
    except DecodeError as error:
        raise ModelError(f"{path} is truncated or is not an ONNX file") from error
    if not (model.ir_version and model.opset_import and model.graph.output):
        raise ModelError(f"{path} is truncated or is not an ONNX file")
    room = _LARGEST
    for tensor in _external_tensors(model):
        tensor.raw_data = data = _external_data(tensor, file, room)
        room -= len(data)
        tensor.ClearField("data_location")
        tensor.ClearField("external_data")
    return model


def serialise(model: onnx.ModelProto) -> bytes:
    """The bytes of a model that refers to no other file."""
    for tensor in _external_tensors(model):
        raise ModelError(f"the external data of {tensor.name!r} is not loaded; pass the model's path instead")
    try:
        return model.SerializeToString()
    except (ValueError, EncodeError) as error:
        raise ModelError("the model is larger than 2 GB") from error


def _external_tensors(message: Message) -> Iterator[onnx.TensorProto]:
    """Search everywhere a tensor can be: initializers, attributes, sparse tensors, subgraphs and functions."""
    if isinstance(message, onnx.TensorProto):
        if message.data_location == onnx.TensorProto.EXTERNAL:
            yield message
    elif not isinstance(message, onnx.ValueInfoProto):
        for field, value in message.ListFields():
            if field.message_type is not None:
                for child in [value] if isinstance(value, Message) else value:
                    yield from _external_tensors(child)


def _external_data(tensor: onnx.TensorProto, model_file: Path, room: int) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    subject = f"{model_file}: the external data {location!r} of tensor {tensor.name!r}"
    try:
        folder = Path(os.path.realpath(model_file.parent))
        file = Path(os.path.realpath(folder / location))
        if os.path.isabs(location) or not file.is_relative_to(folder):
            raise ModelError(f"{subject} lies outside the model's folder; put the data file itself beside the model")
        if not file.is_file():
            raise ModelError(f"{subject} is missing; keep the data file beside the model")
        size, offset = file.stat().st_size, int(entries.get("offset", 0))
        length = int(entries.get("length", size - offset))
        if not 0 <= offset <= offset + length <= size:
            raise ModelError(f"{subject} is truncated")
        if length > room:
            raise ModelError(f"{subject} makes the model larger than 2 GB")
        with file.open("rb") as stream:
            stream.seek(offset)
            return stream.read(length)
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(f"{subject} cannot be read: {error}") from error
