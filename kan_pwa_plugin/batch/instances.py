"""Verify every row of an ``instances.csv``."""

import copy
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf.message import DecodeError
from onnx import ModelProto

from ..api import arguments
from ..api.display import Displayed, View, notes_of, tally
from ..api.verification import verify
from ..clock import Deadline
from ..errors import InputError, KanPwaError
from ..files import PathLike
from ..fingerprints import fingerprint, of_checkpoint, of_onnx
from ..formats import is_onnx_file
from ..formats.checkpoints.files import pykan_files
from ..formats.data.instances import Instance, locate, read_instances
from ..formats.data.text import read_bytes
from ..formats.onnx import read_model
from ..loading import load
from .devices import cuda_devices
from .job import Job, run_job
from .journal import Record, label
from .migration import FirstForm

DEFAULT_SECONDS = 60.0
_LARGEST_MODEL = 2**31


@dataclass(frozen=True, repr=False)
class InstanceResults(Displayed):
    """The verdicts on a list of instances, as ``run_instances`` returns them.

    Attributes:
        rows: A dictionary for each instance that is answered, in order, with the keys ``instance``, ``model``,
            ``property``, ``verdict``, ``seconds``, ``notes`` and ``counterexample``.
        total: How many instances there are. After Ctrl-C this is more than the rows.
        resumed: How many of them an earlier run answered.
        counts: The number of rows with each verdict.
    """

    rows: list[Record]
    total: int
    resumed: int

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(row["verdict"] for row in self.rows)
        return {verdict: found[verdict] for verdict in ("unsat", "sat", "unknown", "timed-out", "error")}

    def _view(self) -> View:
        names = "instance", "model", "property", "verdict"

        def cells(index: int) -> list[str]:
            row = self.rows[index]
            return [*(str(row[name]) for name in names), "" if row["seconds"] is None else f"{row['seconds']:.2f}"]

        headline = f"Instances: {tally(self.counts, self.total)}"
        return View(headline, [*names, "seconds"], len(self.rows), cells, notes=notes_of(self.rows, "instance"))


def run_instances(
    instances: PathLike,
    results: PathLike | None = None,
    *,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
) -> InstanceResults:
    """Verify every instance of a list in the format of VNN-COMP.

    An instance that fails gets the verdict ``"error"`` with its cause, and the run goes on.

    Args:
        instances: A CSV file of rows ``model,property,timeout``, whose paths are relative to its folder.
        results: A CSV file to which verdicts are appended as they come. The same call resumes from it.
        timeout: A cap on each row's own time, in seconds.
        workers: The number of local processes, or 0 to work in this process. By default there is one for each CUDA
            device, or else for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        device: ``"auto"`` (CUDA if torch has it and the work is large), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        An ``InstanceResults``, with the ``rows`` and the ``counts`` of each verdict.

    Raises:
        InputError: The list or an option is malformed, or ``results`` belongs to another job or cannot be written.
        MissingDependencyError: A scheduler was given, and Dask is not installed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> run = kp.run_instances("examples/instances.csv", workers=0)
        >>> [row["verdict"] for row in run.rows]
        ['unsat', 'sat']
    """
    cap = None if timeout is None else arguments.number("timeout", timeout)
    if scheduler is None:
        arguments.device_of(device)
    job = _Instances(read_instances(instances), Path(instances).absolute().parent, cap, device)
    rows, resumed = run_job(job, results, workers, scheduler)
    return InstanceResults(rows, job.count, resumed)


class _Instances(Job):
    columns = {
        "instance": int,
        "model": str,
        "property": str,
        "verdict": str,
        "seconds": float,
        "notes": str,
        "counterexample": str,
    }

    def __init__(self, instances: list[Instance], folder: Path, cap: float | None, device: str) -> None:
        self._instances, self._folder, self._cap, self._device = instances, folder, cap, device
        self._last: tuple[Path, Any] | None = None
        self.count = len(instances)

    def digest(self) -> str:
        return fingerprint(self._first_digest, self._scattered) if self._scattered else self._first_digest

    def first_form(self) -> FirstForm:
        return FirstForm(self.columns, self._doubtful, lambda new, old: new["verdict"] == old["verdict"])

    def on_each_gpu(self) -> list["_Instances"]:
        jobs = []
        for device in cuda_devices(self._device):
            jobs.append(job := copy.copy(self))
            job._device = device
        return jobs

    def _doubtful(self, job: str, rows: Mapping[int, Record]) -> list[int] | None:
        if job != label(self._first_digest):
            return None
        return [query for query in rows if self._instances[query].model in self._scattered]

    @cached_property
    def _scattered(self) -> dict[str, str]:
        """The fingerprints of the models that have parts in files which the first digest leaves out."""
        names = dict.fromkeys(row.model for row in self._instances)
        return {name: found for name in names if (found := _if_scattered(locate(self._folder, name)))}

    @cached_property
    def _first_digest(self) -> str:
        """The list's rows and the bytes of the files that they name, exactly as release 071c188 hashed them."""

        @cache
        def content(written: str) -> bytes:
            path = locate(self._folder, written)
            with suppress(OSError, ValueError):
                if path.is_file():
                    with path.open("rb") as file:
                        return hashlib.file_digest(file, "sha256").digest()
            return b""

        rows = [
            (
                (row.model, row.property),
                self.seconds(i),
                [content(name) for name in (row.model, f"{row.model}.data", row.property)],
            )
            for i, row in enumerate(self._instances)
        ]
        return hashlib.sha256(ascii(rows).encode()).hexdigest()

    def seconds(self, query: int) -> float:
        limits = self._instances[query].timeout, self._cap
        return min((limit for limit in limits if limit is not None), default=DEFAULT_SECONDS)

    def answer(self, queries: Sequence[int]) -> list[Record]:
        return [self._answer(query) for query in queries]

    def failure(self, query: int, cause: str) -> Record:
        return self._names(query) | {"verdict": "error", "notes": cause}

    def _answer(self, query: int) -> Record:
        instance, deadline = self._instances[query], Deadline(self.seconds(query))
        if instance.fault:
            raise InputError(instance.fault)
        model = self._model(locate(self._folder, instance.model))
        found = verify(model, locate(self._folder, instance.property), deadline.remaining, device=self._device)
        return self._names(query) | {
            "verdict": found.verdict,
            "seconds": round(deadline.elapsed, 3),
            "notes": ". ".join(note.removesuffix(".") for note in found.notes),
            "counterexample": None if found.counterexample is None else str(found.counterexample.tolist()),
        }

    def _names(self, query: int) -> Record:
        return {"instance": query, "model": self._instances[query].model, "property": self._instances[query].property}

    def _model(self, path: Path) -> Any:
        """Neighbouring rows mostly share their model."""
        last = self._last
        if last is None or last[0] != path:
            self._last = last = path, _unpacked(path) if path.suffix == ".gz" else load(path)
        return last[1]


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


def _unpacked(path: Path) -> Any:
    with TemporaryDirectory() as folder:
        plain = Path(folder, path.stem)
        plain.write_bytes(read_bytes(path, _LARGEST_MODEL))
        return load(plain)
