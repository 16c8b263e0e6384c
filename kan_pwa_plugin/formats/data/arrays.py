"""Vectors, matrices and data sets, from text, ``.npy`` and ``.npz``. Nothing is unpickled."""

import io
import math
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...escaping import quoted
from ...files import PathLike
from .cells import Tell, untold
from .layout import LABEL_HEADINGS
from .tables import Chooser, Table, parse_table
from .text import MEBIBYTE, decode, read_bytes, tidy

LARGEST = 512 * MEBIBYTE

_SAMPLE_NAMES = ("x", "inputs", "data", "images", "samples", "features", "x_test", "arr_0")
_ID_NAMES = ("id", "index", "idx", "sample_id", "row_id", "row", "#")
_LABEL_NAMES = (*LABEL_HEADINGS, "y", "y_test", "arr_1")
_QUOTIENT = r"([-+]?[0-9]+(?:\.[0-9]+)?)(?:\s*/\s*([0-9]+(?:\.[0-9]+)?))?"
_DAMAGED = (ValueError, OSError, EOFError, MemoryError, OverflowError, RuntimeError, SyntaxError, TypeError)

Array = NDArray[np.float64]


class DataSet(NamedTuple):
    #: [sample, inputs], and [sample] if the file has labels.
    samples: Array
    labels: Array | None
    #: The headings of the inputs' columns, if it has any.
    columns: tuple[str, ...] = ()


def read_vector(name: str, value: str, shape: tuple[int, ...], tell: Tell = untold) -> Array:
    """[inputs], from a number, a list or a file, as the option ``name`` gave it. One number stands for all."""
    values, size = read_matrix(name, value, tell), math.prod(shape)
    if values.size == 1:
        return np.full(size, values.item())
    found = values.squeeze().shape
    if found in ((size,), tuple(length for length in shape if length != 1)):
        return values.reshape(size)
    if len(found) == 1:
        raise InputError(f"{name} has {values.size} values, but the network has {size} inputs")
    advice = "; after decimal commas, end each line with a semicolon" if found == (size, 2) else ""
    raise InputError(f"{name} has shape {list(found)}, and must be one row or column of {size} numbers{advice}")


def read_matrix(name: str, value: str, tell: Tell = untold) -> Array:
    """One row as it was typed, or the numbers in a file."""
    typed = tidy(value).strip().strip("[]()")
    quotients = [re.fullmatch(_QUOTIENT, part.strip()) for part in typed.split(",")]
    if "/" in typed and all(quotients) and not os.path.exists(value):
        pairs = [(float(found[1]), float(found[2] or 1)) for found in quotients if found]
        if not all(below for _, below in pairs):
            raise InputError(f"{name} {typed} divides by zero")
        if re.search(r"(^|,)[^/,]*(,|$)", typed) and re.search(r"[0-9],[0-9]", typed):
            raise InputError(
                f"{name} {typed} may have a decimal comma; use decimal points, and a space after each comma"
            )
        return np.array([[above / below for above, below in pairs]])
    if re.fullmatch(r"[-+]?[0-9]+,0[0-9]+", typed):
        raise InputError(f"{name} {typed} may be one number or two; write it with a decimal point")
    if re.fullmatch(r"[-+0-9.,;eE\s]*[0-9][.,;\s]*", typed):
        try:
            return parse_table(typed, name).values
        except InputError:
            if not os.path.exists(value):
                raise
    if not os.path.exists(value):
        raise InputError(f"{name} must be a finite number, a comma list or a file, and there is no file {value!r}")
    return read_array(value, tell)


def read_array(path: PathLike, tell: Tell = untold) -> Array:
    content = _read(path, tell=tell)
    if isinstance(content, Table):
        return content.values
    if len(content) != 1:
        raise InputError(f"{path} holds {len(content)} arrays, and must hold one")
    return _numbers(next(iter(content.values())), path)


def read_pair(path: PathLike) -> tuple[Array, Array]:
    """The arrays x and y of an .npz file."""
    content = _read(path)
    if isinstance(content, Table) or not {"x", "y"} <= content.keys():
        raise InputError(f"{path} must be an .npz file with the arrays x and y")
    return _numbers(content["x"], path), _numbers(content["y"], path)


def read_data_set(
    path: PathLike,
    inputs: int,
    classes: int,
    label_column: str | None = None,
    columns: Sequence[str] | None = None,
    tell: Tell = untold,
) -> DataSet:
    """A row for each sample. The labels are a second array, or a further column: ``first``, ``last`` or named.

    ``columns`` names the inputs' columns. Without it, columns of text and a column of ids are left out.
    """

    def wanted(names: list[str], numeric: list[bool]) -> list[int]:
        known, label = [name.lower() for name in names], (label_column or "").lower()
        if columns is None:
            spare = [name in _ID_NAMES or not own for name, own in zip(known, numeric, strict=True)]
            kept = [i for i, name in enumerate(known) if not spare[i] or name in (label, *_LABEL_NAMES)]
            return kept if len(names) > len(kept) >= inputs else list(range(len(names)))
        if missing := [name for name in columns if known.count(name.lower()) != 1]:
            raise InputError(f"{path} must have one column {quoted(missing[0])}; its header is {', '.join(names)}")
        picked = [known.index(name.lower()) for name in columns]
        places = {"first": 0, "last": len(names) - 1} | {name: i for i, name in enumerate(known)}
        if label and label not in places:
            raise InputError(f"{path} has no column {quoted(label)}; give first, last or a name in its header")
        labels = [places[name] for name in ([label] if label else _LABEL_NAMES) if name in places]
        return picked + [i for i in labels if i not in picked][:1]

    content, header = _read(path, wanted, tell), []
    if columns is not None:
        if len(columns) != inputs or not isinstance(content, Table) or not content.header:
            raise InputError(f"columns must name {inputs} columns in the header of a CSV file")
        label_column = "last" if content.values.shape[1] > inputs else label_column
    names = tuple(content.header) if isinstance(content, Table) else ()
    if isinstance(content, Table):
        values, header = content.values, [name.lower() for name in content.header]
    elif len(content) == 1:
        values = _numbers(next(iter(content.values())), path)
    else:
        x, y = ([key for key in content if key.lower() in own] for own in (_SAMPLE_NAMES, _LABEL_NAMES))
        if len(x) != 1 or len(y) != 1:
            raise InputError(f"{path} holds the arrays {', '.join(content)}; name the samples x and the labels y")
        return DataSet(as_samples(_numbers(content[x[0]], path), inputs, path), _numbers(content[y[0]], path))
    if values.ndim != 2 or values.shape[1] != inputs + 1:
        # A column called y is as likely a coordinate.
        if label_column is not None or set(header) & (set(_LABEL_NAMES) - {"y"}):
            raise InputError(
                f"the network takes {inputs} inputs, so with the labels {path} must have {inputs + 1} columns, "
                f"and it has {values.shape[-1]}; name the inputs' columns with `columns` if there are others"
            )
        return DataSet(as_samples(values, inputs, path), None, names)
    if isinstance(content, Table) and inputs == 1 and not (header or label_column or (values % 1).any()):
        raise InputError(f"{path} may hold two columns, or one with decimal commas; give it a header")
    column = _label_column(values, header, classes, label_column, path)
    if isinstance(content, Table) and not (valid := are_classes(values[:, column], classes)).all():
        row = int(valid.argmin())
        cause = f"the label {values[row, column]:g} is not a class from 0 to {classes - 1}"
        raise InputError(f"{path}, line {content.lines[row]}: {cause}")
    return DataSet(np.delete(values, column, 1), values[:, column], names[:column] + names[column + 1 :])


def as_samples(values: Array, inputs: int, name: PathLike) -> Array:
    """[sample, inputs]."""
    if values.ndim == 1 and (inputs == 1 or len(values) == inputs):
        values = values.reshape(-1, inputs)
    if values.ndim < 2 or math.prod(values.shape[1:]) != inputs or not len(values):
        raise InputError(f"{name} has shape {list(values.shape)}, but the network takes samples of {inputs} inputs")
    return values.reshape(len(values), inputs)


def are_classes(labels: Array, classes: int) -> NDArray[np.bool_]:
    return (labels % 1 == 0) & (labels >= 0) & (labels < classes)


def _label_column(values: Array, header: list[str], classes: int, asked: str | None, path: PathLike) -> int:
    ends = {"first": 0, "last": values.shape[1] - 1}
    if asked is not None:
        columns = ends | {name: i for i, name in enumerate(header)}
        if asked.lower() not in columns:
            raise InputError(f"{path} has no column {quoted(asked)}; give first, last or a name in its header")
        return columns[asked.lower()]
    for name in _LABEL_NAMES:
        if name in header and (name != "y" or "x" not in header):
            return header.index(name)
    possible = [column for column in ends.values() if are_classes(values[:, column], classes).all()]
    if len(possible) != 1:
        raise InputError(
            f"{path} has one column more than the network has inputs, and {'both' if possible else 'neither'} of its "
            f"first and last columns could be classes from 0 to {classes - 1}; head the labels 'label', give the label "
            "column, or name the inputs' columns"
        )
    return possible[0]


def _read(path: PathLike, wanted: Chooser | None = None, tell: Tell = untold) -> Table | dict[str, np.ndarray]:
    data = read_bytes(path, LARGEST)
    if not data.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        text = decode(data, path)
        if text.lstrip().startswith("["):  # a list, as Python, NumPy or JSON prints it
            text = re.sub(r"[\[\]]", " ", text)
        return parse_table(text, str(path), wanted, tell)
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        members = loaded.zip.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{path} is an archive, but not .npz; save the numbers as CSV, .npy or .npz")
        if sum(member.file_size for member in members) > LARGEST:
            raise InputError(f"{path} holds more than the limit of {LARGEST // MEBIBYTE} MiB")
        return {key: np.asarray(loaded[key]) for key in loaded.files}
    except InputError:
        raise
    except (*_DAMAGED, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise InputError(f"{path} is damaged, or holds Python objects and not plain numbers") from error


def _numbers(array: np.ndarray, path: PathLike) -> Array:
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"{path} must hold real numbers, not {array.size} entries of type {array.dtype}")
    values = array.astype(np.float64)
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{path} has a NaN or infinite entry at {np.argwhere(~finite)[0].tolist()}")
    return values
