"""Verify every row of an ``instances.csv``."""

import copy
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..api import arguments
from ..api.display import Displayed, View, notes_of, tally
from ..api.verification import verify
from ..clock import Deadline
from ..errors import InputError
from ..files import PathLike
from ..fingerprints import fingerprint
from ..formats.data.instances import Instance, read_instances
from ..formats.data.text import read_bytes
from ..loading import load
from ..properties.networks import Named
from .devices import cuda_devices
from .job import Job, run_job
from .journal import PROVISIONAL, Record, label
from .migration import EarlierForm
from .snapshot import Changed, Snapshot

DEFAULT_SECONDS = 60.0
_LARGEST_MODEL = 2**31


@dataclass(frozen=True, repr=False)
class InstanceResults(Displayed):
    """The verdicts on a list of instances, as ``run_instances`` returns them.

    It is true only if every instance is ``"unsat"``.

    Attributes:
        rows: A dictionary for each instance that is answered, in order, with the keys ``instance``, ``model``,
            ``property``, ``verdict``, ``seconds``, ``notes`` and ``counterexample``.
        total: How many instances there are. After Ctrl-C this is more than the rows.
        resumed: How many of them an earlier run answered.
        notes: How many lines of the list were read, and which were skipped and why.
        counts: The number of rows with each verdict.
    """

    rows: list[Record]
    total: int
    resumed: int
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.counts["unsat"] == self.total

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
        notes = [*self.notes, *notes_of(self.rows, "instance")]
        return View(headline, [*names, "seconds"], len(self.rows), cells, notes=notes)


def run_instances(
    instances: PathLike,
    results: PathLike | None = None,
    *,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    max_subproblems: int | None = None,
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
        max_subproblems: A limit on each row's work, as in ``verify``.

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
    notes: list[str] = []
    job = _Instances(read_instances(instances, notes.append), Path(instances).absolute().parent, cap, device)
    job.max_subproblems = arguments.subproblems(max_subproblems)
    rows, resumed = run_job(job, results, workers, scheduler)
    return InstanceResults(rows, job.count, resumed, tuple(notes))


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
    max_subproblems: int | None = None

    def __init__(self, instances: list[Instance], folder: Path, cap: float | None, device: str) -> None:
        self._instances, self._folder, self._cap, self._device = instances, folder, cap, device
        self._last: dict[str, Any] = {}
        self.count = len(instances)

    def digest(self) -> str:
        return fingerprint(self._digests[-1], self.max_subproblems) if self.max_subproblems else self._digests[-1]

    def earlier_forms(self) -> list[EarlierForm]:
        return [EarlierForm(self.columns, self._doubtful, lambda new, old: new["verdict"] == old["verdict"])]

    def on_each_gpu(self) -> list["_Instances"]:
        jobs = []
        for device in cuda_devices(self._device):
            jobs.append(job := copy.copy(self))
            job._device = device
        return jobs

    def _doubtful(self, job: str, rows: Mapping[int, Record]) -> list[int] | None:
        """The rows that depend on something which the file's digest left out."""
        first, second, _ = map(label, self._digests)
        if job not in (first, second) or self.max_subproblems:
            return None
        scattered = self._files.scattered if job != second else {}
        return [query for query in rows if query in self._several or self._instances[query].model in scattered]

    @cached_property
    def _files(self) -> Snapshot:
        models = [name for row in self._instances for name in (row.model, *(path for _, path in row.models))]
        return Snapshot(self._folder, models, [row.property for row in self._instances])

    @cached_property
    def _several(self) -> dict[int, list[Any]]:
        """The models of each row that is about several networks."""
        return {
            query: [(name, self._files.of_model(path)) for name, path in row.models]
            for query, row in enumerate(self._instances)
            if row.models[1:] or row.property in self._files.of_several_networks
        }

    @cached_property
    def _digests(self) -> tuple[str, str, str]:
        """As the first two forms of a results file hashed the job, and then in full. Each adds only what the last left
        out.
        """
        content, scattered = self._files.contents, self._files.scattered
        rows = [
            (
                (row.model, row.property),
                self.seconds(i),
                [content[name] for name in (row.model, f"{row.model}.data", row.property)],
            )
            for i, row in enumerate(self._instances)
        ]
        first = hashlib.sha256(ascii(rows).encode()).hexdigest()
        parts = {row.model: scattered[row.model] for row in self._instances if row.model in scattered}
        second = fingerprint(first, parts) if parts else first
        return first, second, fingerprint(second, self._several) if self._several else second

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
        try:
            models = self._models(instance)
            with self._files.reading(instance.property) as spec:
                found = verify(
                    models, spec, deadline.remaining, device=self._device, max_subproblems=self.max_subproblems
                )
        except Changed as error:
            return self.failure(query, str(error)) | {PROVISIONAL: True}
        return self._names(query) | {
            "verdict": found.verdict,
            "seconds": round(deadline.elapsed, 3),
            "notes": ". ".join(note.removesuffix(".") for note in found.notes),
            "counterexample": None if found.counterexample is None else str(found.counterexample.tolist()),
        }

    def _names(self, query: int) -> Record:
        return {"instance": query, "model": self._instances[query].model, "property": self._instances[query].property}

    def _models(self, instance: Instance) -> Named:
        """Neighbouring rows mostly share their models."""
        self._last = loaded = {name: self._last[name] for _, name in instance.models if name in self._last}
        for _, name in instance.models:
            if name not in loaded:
                with self._files.reading(name) as path:
                    model = _unpacked(path) if path.suffix == ".gz" else load(path)
                loaded[name] = model
        return Named((network, loaded[name]) for network, name in instance.models)


def _unpacked(path: Path) -> Any:
    with TemporaryDirectory() as folder:
        plain = Path(folder, path.stem)
        plain.write_bytes(read_bytes(path, _LARGEST_MODEL))
        return load(plain)
