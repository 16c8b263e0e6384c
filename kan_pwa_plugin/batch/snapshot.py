"""The files of an instance list as they were when it was hashed. Workers read them later, and must find the same."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto

from ..errors import InputError, KanPwaError
from ..fingerprints import of_checkpoint, of_onnx
from ..formats import is_onnx_file
from ..formats.checkpoints.files import pykan_files
from ..formats.data.instances import locate
from ..formats.data.text import read_bytes
from ..formats.onnx import read_model
from ..properties.vnnlib.parser import LARGEST


class Changed(InputError):
    """A file is not the one that the job's digest stands for."""


class Snapshot:
    """Files go by their names in the list."""

    def __init__(self, folder: Path, models: Iterable[str], properties: Iterable[str]) -> None:
        self._folder, self._models, specs = folder, set(models), set(properties)
        names = {*self._models, *(f"{name}.data" for name in self._models), *specs}
        #: The hash of each file's bytes, or nothing if it cannot be read.
        self.contents = {name: _content(locate(folder, name)) for name in names}
        #: The fingerprints of the models that have parts in yet other files.
        self.scattered = {name: found for name in self._models if (found := _if_scattered(locate(folder, name)))}
        self.of_several_networks = {name for name in specs if _declares_several(locate(folder, name))}

    def of_model(self, name: str) -> tuple[bytes, bytes, str | None]:
        return self.contents[name], self.contents[f"{name}.data"], self.scattered.get(name)

    @contextmanager
    def reading(self, name: str) -> Iterator[Path]:
        """The file's path. Raises ``Changed``, in place of any result or error, if the block may have read another."""
        before = self._stamps(name)
        try:
            yield locate(self._folder, name)
        finally:
            if not self._is_same(name) or self._stamps(name) != before:
                raise Changed(f"{name} changed after the run began; verify a copy that nothing writes to")

    def _is_same(self, name: str) -> bool:
        path = locate(self._folder, name)
        if name not in self._models:
            return _content(path) == self.contents[name]
        data = locate(self._folder, f"{name}.data")
        return (_content(path), _content(data), _if_scattered(path)) == self.of_model(name)

    def _stamps(self, name: str) -> list[tuple[int, ...]]:
        """These show a file that was replaced and put back."""
        path, stamps = locate(self._folder, name), list[tuple[int, ...]]()
        with suppress(OSError, ValueError):
            for file in filter(None, (*pykan_files(path), locate(self._folder, f"{name}.data"))):
                status = file.stat()
                stamps.append((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return stamps


def _content(path: Path) -> bytes:
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return b""


def _if_scattered(path: Path) -> str | None:
    """A model that cannot be read has no fingerprint. Its rows report why."""
    with suppress(KanPwaError, OSError, ValueError, DecodeError):
        if pykan_files(path) != (path, None):
            return of_checkpoint(path)
        if path.is_file() and path.suffix != ".gz" and is_onnx_file(path):
            bare = ModelProto.FromString(path.read_bytes())
            if (whole := read_model(path)) != bare:
                places = {e.value for t in bare.graph.initializer for e in t.external_data if e.key == "location"}
                return None if places == {f"{path.name}.data"} else of_onnx(whole)
    return None


def _declares_several(path: Path) -> bool:
    with suppress(InputError, OSError, ValueError):
        return path.is_file() and read_bytes(path, LARGEST).replace(b"\0", b"").count(b"declare-network") > 1
    return False
