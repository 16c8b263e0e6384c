"""Opening checkpoint files without running any code that they name."""

import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from ...errors import ModelError
from ..layers.weights import OTHER_ROUTES

_PYKAN_STATE, _PYKAN_CONFIG = "_state", "_config.yml"
_ZIP, _PICKLE = b"PK", b"\x80"


def is_checkpoint(path: Path) -> bool:
    """Whether a file starts as ``torch.save`` or ``pickle`` starts one, which no ONNX file does."""
    try:
        with path.open("rb") as file:
            start = file.read(2)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}") from error
    if not start:
        raise ModelError(f"cannot read {path}: the file is empty")
    return start.startswith((_ZIP, _PICKLE))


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
        raise ModelError(f"cannot read {path}: it is truncated or damaged, or not from torch.save") from error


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


def read_pykan_config(path: Path) -> Mapping[str, Any]:
    try:
        config = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}") from error
    except yaml.constructor.ConstructorError as error:
        raise ModelError(f"{path} needs code to be loaded, which is never run; {OTHER_ROUTES}") from error
    except yaml.YAMLError as error:
        raise ModelError(f"cannot read {path}: it is truncated or damaged, or not YAML") from error
    for key in ("base_fun_name", "mult_arity", "symbolic_enabled", "width"):
        if not isinstance(config, Mapping) or key not in config:
            raise ModelError(f"cannot read {path}: it has no '{key}', so it is truncated or not from pykan")
    return config
