"""Opening checkpoint files without running any code that they name."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from ...errors import ModelError
from ..layers.weights import OTHER_ROUTES

_PYKAN_STATE, _PYKAN_CONFIG = "_state", "_config.yml"
_ZIP, _PICKLE = b"PK", b"\x80"


#: How other kinds of file start, and what to do with them.
_OTHERS = {
    b"\x89HDF": "an HDF5 file, as Keras writes; convert the model to ONNX",
    b"\x93NUMPY": "one NumPy array, and no model",
    b"GGUF": "a GGUF file; convert the model to ONNX",
    b"version https://git-lfs": "a Git LFS pointer, and not the file itself; run `git lfs pull`",
    b"<!DOCTYPE": "a web page; download the raw file",
    b"<html": "a web page; download the raw file",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"BZh": "compressed by bzip2; unpack it first",
    b"\xfd7zXZ": "compressed by xz; unpack it first",
}


def kind_of(path: Path) -> str:
    """``torch``, ``safetensors``, ``json`` or ``onnx``, by a file's first bytes. A file of another known kind is
    refused.
    """
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}") from error
    if not start:
        raise ModelError(f"cannot read {path}: the file is empty")
    if start[5:9] == b"\0\0\0{":
        return "safetensors"
    if start.startswith((_ZIP, _PICKLE)):
        return "torch"
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    if text.startswith((b"{", b"[")):
        return "json"
    other = next((what for magic, what in _OTHERS.items() if text.lower().startswith(magic.lower())), None)
    other = "a TensorFlow Lite file; convert the model to ONNX" if start[4:8] == b"TFL3" else other
    if other is None and len(start) > 8 and all(32 <= byte < 127 or byte in b"\t\r\n" for byte in start):
        other = "a text file, and no model: a model is ONNX, a PyTorch checkpoint, safetensors or a surrogate's JSON"
    if other is not None:
        raise ModelError(f"{path} is {other}")
    return "onnx"


def read_safetensors(path: Path) -> dict[str, Any]:
    from safetensors import SafetensorError
    from safetensors.torch import load

    try:
        return load(path.read_bytes())
    except (SafetensorError, OSError, KeyError) as error:
        raise ModelError(f"cannot read {path}: it is a truncated or damaged safetensors file ({error})") from error


def read_checkpoint(path: Path) -> Any:
    """The tensors, NumPy arrays and plain containers in a file from ``torch.save``."""
    try:
        with warnings.catch_warnings(), torch.serialization.safe_globals(_numpy_globals()), path.open("rb") as file:
            warnings.simplefilter("ignore")
            return torch.load(file, weights_only=True, map_location="cpu")
    except Exception as error:  # A damaged pickle can raise almost anything.
        needed = re.search(r"GLOBAL ([\w.]+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if needed or "TorchScript" in str(error):
            code = needed[1] if needed else "TorchScript"
            raise ModelError(
                f"{path} needs code ({code}) to be unpickled, which is never run; "
                f"save only the state dict, {OTHER_ROUTES}"
            ) from error
        if zipfile.is_zipfile(path) and not any(name.endswith("data.pkl") for name in _members(path)):
            what = "a NumPy .npz archive" if all(name.endswith(".npy") for name in _members(path)) else "a ZIP archive"
            raise ModelError(f"{path} is {what}, and not from torch.save") from error
        raise ModelError(f"cannot read {path}: it is truncated or damaged, or not from torch.save") from error


def _members(path: Path) -> list[str]:
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return ["data.pkl"]


def _numpy_globals() -> list[Any]:
    """What pickles of numeric arrays and scalars name, under NumPy 1 and 2."""
    builders: list[Any] = [np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]]
    named = [(f, f"numpy.{core}.multiarray.{f.__name__}") for f in builders for core in ("core", "_core")]
    wanted = [*named, np.ndarray, np.dtype, *{type(np.dtype(code)) for code in "?bhilqBHILQefdU"}]
    # Leaving `safe_globals` removes what it was given, so the caller's own entries stay out of it.
    present = torch.serialization.get_safe_globals()
    return [entry for entry in wanted if entry not in present]


def pykan_files(path: Path) -> tuple[Path, Path | None]:
    """The file to open and the configuration beside it, given either file of a pykan checkpoint or their prefix.

    Any other path comes back as it is, with no configuration.
    """
    if str(path).endswith(_PYKAN_CONFIG):
        return Path(str(path).removesuffix(_PYKAN_CONFIG) + _PYKAN_STATE), path
    if not path.is_file() and Path(f"{path}{_PYKAN_STATE}").is_file():
        path = Path(f"{path}{_PYKAN_STATE}")
    config = Path(str(path).removesuffix(_PYKAN_STATE) + _PYKAN_CONFIG)
    return path, config if path.name.endswith(_PYKAN_STATE) and config.is_file() else None


class _PykanLoader(yaml.SafeLoader):
    """Reads as data the few Python objects that pykan writes. Nothing that a tag names is imported or called."""


def _python_object(loader: _PykanLoader, tag: str, node: yaml.Node) -> Any:
    name = tag.rpartition(".")[2]
    if isinstance(node, yaml.SequenceNode) and tag == "tuple":
        return loader.construct_sequence(node, deep=True)
    if isinstance(node, yaml.MappingNode) and tag == "object/apply:numpy.dtype":
        return str(loader.construct_mapping(node, deep=True)["args"][0])
    if isinstance(node, yaml.SequenceNode) and re.fullmatch(r"object/apply:numpy\._?core\.multiarray\.scalar", tag):
        code, data = loader.construct_sequence(node, deep=True)
        if re.fullmatch(r"[iufb][1248]", code):
            return np.frombuffer(data, f"<{code}").item()
    if tag.startswith("object:torch.nn.modules.") and name in ("SiLU", "Identity", "ReLU", "Tanh", "Sigmoid"):
        return name.lower()
    if tag == "object/apply:torch.device":
        return "device"
    raise yaml.constructor.ConstructorError(problem=tag)


_PykanLoader.add_multi_constructor("tag:yaml.org,2002:python/", _python_object)


def read_pykan_config(path: Path) -> Mapping[str, Any]:
    try:
        config = yaml.load(path.read_bytes(), _PykanLoader)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}") from error
    except yaml.constructor.ConstructorError as error:
        raise ModelError(f"{path} needs code to be loaded, which is never run; {OTHER_ROUTES}") from error
    except (yaml.YAMLError, ValueError, TypeError, LookupError) as error:
        raise ModelError(f"cannot read {path}: it is truncated or damaged, or not YAML") from error
    for key in ("base_fun_name", "mult_arity", "symbolic_enabled", "width"):
        if not isinstance(config, Mapping) or key not in config:
            raise ModelError(f"cannot read {path}: it has no '{key}', so it is truncated or not from pykan")
    return config
