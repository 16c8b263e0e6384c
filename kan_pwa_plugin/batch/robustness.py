"""Certified robustness of a classifier over a data set."""

import copy
import itertools
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..api import arguments
from ..api.display import Displayed, View, below, notes_of, tally
from ..api.models import network_of
from ..api.verification import OVER_THE_REALS
from ..clock import Deadline
from ..errors import InputError
from ..escaping import quoted
from ..files import PathLike
from ..fingerprints import fingerprint
from ..formats.data.arrays import DataSet, are_classes, as_samples, read_array, read_data_set
from ..formats.data.cells import Tell
from ..network.graph import Network
from .devices import cuda_devices
from .first_digest import first_digests, within_sight
from .job import Job, run_job
from .journal import Record, label
from .margins import METHODS, Prover, class_count
from .migration import EarlierForm
from .threshold import usual_threshold

_BATCH = 128
#: How far a network's outputs may be, relative to their size, from those that an earlier release computed for it.
_READING_ERROR = 1e-3


@dataclass(frozen=True, repr=False)
class Robustness(Displayed):
    """What was proved of each sample, as ``certify`` returns it.

    It is true only if every sample is certified.

    Attributes:
        rows: A dictionary for each sample that is answered, in order, with the keys ``sample``, ``label``,
            ``predicted``, ``status``, ``margin`` (a lower bound on the label's lead), ``radius``, ``notes`` and
            ``counterexample``.
        total: How many samples there are. After Ctrl-C this is more than the rows.
        resumed: How many of them an earlier run answered.
        labelled: False if the data had no labels, and the network's own predictions were certified.
        columns: The headings of the columns that were taken as the inputs, in order, if the data's file has any.
        notes: How many lines of each file were read, which were skipped and why, and how the outputs were taken.
        counts: The number of rows with each status: ``"certified"``, ``"unknown"``, ``"falsified"``,
            ``"misclassified"`` and ``"error"``.
        certified_accuracy: The share of all samples whose label provably wins on their whole box.
        radii: For each row, the largest radius that was proved, or 0.
    """

    rows: list[Record]
    total: int
    resumed: int
    labelled: bool
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.counts["certified"] == self.total

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(row["status"] for row in self.rows)
        return {status: found[status] for status in ("certified", "unknown", "falsified", "misclassified", "error")}

    @property
    def certified_accuracy(self) -> float:
        """The share of all samples whose label provably wins on their whole box."""
        return self.counts["certified"] / self.total

    @property
    def radii(self) -> np.ndarray:
        """[row] the largest radius that was proved, or 0."""
        return np.array([row["radius"] or 0.0 for row in self.rows])

    @property
    def _columns_line(self) -> str:
        names = [quoted(name) for name in self.columns]
        shown = names if len(names) <= 8 else [*names[:6], "...", names[-1]]
        return f"The inputs, in order, are the columns {', '.join(shown)}"

    def _view(self) -> View:
        formats: dict[str, Callable[[Any], str]] = dict.fromkeys(("sample", "label", "predicted", "status"), str)
        formats |= {"margin": below, "radius": below}

        def cells(index: int) -> list[str]:
            row = self.rows[index]
            return ["" if row[name] is None else written(row[name]) for name, written in formats.items()]

        share = "Certified accuracy" if self.labelled else "No labels were given. Predictions certified"
        lines = [f"{share}: {self.counts['certified']:,} of {self.total:,}"]
        lines += [self._columns_line] * bool(self.columns)
        headline = f"Robustness: {tally(self.counts, self.total)}"
        return View(
            headline, list(formats), len(self.rows), cells, lines, [*self.notes, *notes_of(self.rows, "sample")]
        )


def certify(
    model: Any,
    data: Any,
    radius: float,
    *,
    labels: Any = None,
    label_column: str | None = None,
    largest: bool = False,
    clip: Any = None,
    method: str = "crown",
    timeout: float = 10.0,
    results: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    columns: Sequence[str] | str | None = None,
    norm: int | float | str = "inf",
    threshold: float | None = None,
) -> Robustness:
    """Prove, for each sample, that its label has the strictly greatest output within ``radius`` in every input.

    Every method also attacks the samples that it cannot certify, and a ``"falsified"`` row holds its counterexample. A
    single output means class 1 above ``threshold``. After a final softmax or sigmoid, the logits are compared.

    Args:
        model: A network, or anything that ``load`` reads as one, such as a path or an ``nn.Module``.
        data: The samples: an array with a row for each, or the path of a ``.npy``, ``.npz`` or CSV file.
        radius: How far each input may move, in either direction.
        labels: The class of each sample, as an array or a file. If neither this nor the data's file gives labels, the
            network's own predictions are certified.
        label_column: The column of the data's file that holds the labels.
        largest: Whether to search below ``radius`` for the largest radius of each sample that fails there.
        clip: A pair ``(lower, upper)``, the range that inputs never leave.
        method: ``"ibp"``, ``"crown"``, ``"alpha-crown"`` or ``"bab"``, as in ``bounds``.
        timeout: Seconds for each sample.
        results: A CSV file to which rows are appended as they come. The same call resumes from it.
        workers: The number of local processes, or 0 to work in this process. By default there is one for each CUDA
            device, or else for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        device: ``"auto"`` (CUDA if torch has it), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        columns: The names of a CSV file's columns of inputs, in the network's order. By default they are all its
            columns but the labels, a column of ids and any columns of text.
        norm: How ``radius`` is measured: 1, 2 or ``"inf"``. On an L1 or L2 ball ``"ibp"`` is ``"crown"``, and the two
            dearer methods add an ascent and no branching.
        threshold: Where a single output changes class. By default it is 0.5 after a final sigmoid, and otherwise 0.

    Returns:
        A ``Robustness``, with the ``certified_accuracy``, the ``counts`` of each status, the ``radii`` and the
        ``rows``.

    Raises:
        InputError: The data, the labels or an option is malformed, the model is an abstraction, its threshold is
            needed, or ``results`` belongs to another job or cannot be written.
        ModelError: The model cannot be read faithfully.
        MissingDependencyError: A scheduler was given, and Dask is not installed.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> result = kp.certify("examples/demo.onnx", [[0.5, 0.0], [-0.5, 0.0]], 0.05, labels=[1, 0], workers=0)
        >>> result.certified_accuracy
        1.0
    """
    network = network_of(model, "certify")
    notes: list[str] = []
    columns = columns.split(",") if isinstance(columns, str) else columns
    samples, classes, names = _data_set(network, data, labels, label_column, columns, notes.append)
    if scheduler is None:
        arguments.device_of(device)
    prover = Prover(
        network,
        arguments.choice("method", method, METHODS),
        _range(network, clip, samples),
        device,
        arguments.norm(norm),
        _threshold(network, threshold, samples, notes),
    )
    seconds = arguments.number("timeout", timeout, finite=False)
    job = _Samples(prover, samples, classes, arguments.number("radius", radius), bool(largest), seconds)
    job.threshold_was_found = threshold is None and prover.threshold != 0
    rows, resumed = run_job(job, results, workers, scheduler)
    notes += [OVER_THE_REALS] * any(row["radius"] or row["status"] == "certified" for row in rows)
    return Robustness(rows, job.count, resumed, classes is not None, names, tuple(notes))


def _threshold(network: Network, given: Any, samples: np.ndarray, notes: list[str]) -> float:
    if given is None:
        return usual_threshold(network, samples, notes) if network.outputs == 1 else 0.0
    if network.outputs != 1:
        raise InputError(f"threshold applies to a single output, and the network has {network.outputs}")
    if (value := arguments.array("threshold", given)).numel() != 1 or not value.isfinite().all():
        raise InputError(f"threshold must be one finite number, not {given!r}")
    return float(value)


def _data_set(
    network: Network, data: Any, labels: Any, label_column: str | None, columns: Sequence[str] | None, tell: Tell
) -> DataSet:
    count = class_count(network)
    if isinstance(data, str | os.PathLike):
        samples, own, names = read_data_set(
            data, network.inputs, count, label_column, columns and [str(name).strip() for name in columns], tell
        )
    elif columns is not None:
        raise InputError("columns applies only to a file")
    elif label_column is not None:
        raise InputError("label_column applies only to a file; pass an array's labels as labels")
    elif isinstance(data, tuple) and len(data) == 2 and [np.ndim(part) > 1 for part in data] == [True, False]:
        raise InputError("data must be the samples alone; pass their classes as labels")
    else:
        samples, own, names = as_samples(arguments.array("data", data).numpy(), network.inputs, "data"), None, ()
    if labels is not None:
        if own is not None:
            raise InputError(f"{data} has labels of its own, and more were given")
        is_file = isinstance(labels, str | os.PathLike)
        own = read_array(labels, tell) if is_file else arguments.array("labels", labels).numpy()
    if own is None:
        return DataSet(samples, None, names)
    if own.size != len(samples):
        raise InputError(f"there are {len(samples)} samples, and the labels have shape {list(own.shape)}")
    if not (valid := are_classes(own := own.ravel(), count)).all():
        row = int(valid.argmin())
        raise InputError(f"the label {own[row]:g} of sample {row} is not a class from 0 to {count - 1}")
    return DataSet(samples, own, names)


def _range(network: Network, clip: Any, samples: np.ndarray) -> np.ndarray:
    if clip is None:
        return np.full((2, network.inputs), [[-np.inf], [np.inf]])
    if not isinstance(clip, tuple | list | np.ndarray) or len(clip) != 2:
        raise InputError("clip must be a pair (lower, upper)")
    ends = torch.cat(arguments.boxes(network, *clip)[0]).numpy()
    if len(ends) != 2:
        raise InputError("clip must be one range, for all samples")
    if (outside := (samples < ends[0]) | (samples > ends[1])).any():
        row, i = np.argwhere(outside)[0]
        raise InputError(
            f"input {i} of sample {row} is {float(samples[row, i])!r}, outside the clipping range {ends[:, i].tolist()}"
        )
    return ends


class _Samples(Job):
    first_columns = {
        "sample": int,
        "label": int,
        "predicted": int,
        "status": str,
        "margin": float,
        "radius": float,
        "notes": str,
    }
    columns = first_columns | {"counterexample": str}
    #: Earlier releases answered the same call with a threshold of 0.
    threshold_was_found = False

    def __init__(
        self, prover: Prover, samples: np.ndarray, labels: np.ndarray | None, radius: float, largest: bool, limit: float
    ) -> None:
        self._prover, self._samples, self._labels = prover, samples, labels
        self._radius, self._largest, self._limit = radius, largest, limit
        self.count, self.batch_size = len(samples), 1 if prover.method == "bab" else _BATCH

    def digest(self) -> str:
        threshold = self._prover.threshold
        return fingerprint(self._digest_at_zero, threshold) if threshold else self._digest_at_zero

    @cached_property
    def _digest_at_zero(self) -> str:
        network = self._prover.network
        # A network that was built by hand is its own source, and its outputs stand for the code of its bases.
        model = network.fingerprint or (network.nodes, network(self._samples[:_BATCH]).astype(np.float32))
        data = [np.asarray(array, "<f8") for array in self._data]
        ball = () if self._prover.norm == np.inf else (self._prover.norm,)
        return fingerprint("certify", model, data, self._options, *ball)

    def earlier_forms(self) -> list[EarlierForm]:
        def all_rows(job: str, rows: Mapping[int, Record]) -> list[int] | None:
            return list(rows) if job == label(self._digest_at_zero) else None

        first = EarlierForm(self.first_columns, self._doubtful, _confirms)
        return [first, EarlierForm(self.columns, all_rows, _confirms)] if self.threshold_was_found else [first]

    def on_each_gpu(self) -> list["_Samples"]:
        jobs = []
        for device in cuda_devices(self._prover.device):
            jobs.append(job := copy.copy(self))
            job._prover = replace(self._prover, device=device)
        return jobs

    def seconds(self, query: int) -> float:
        return self._limit

    def failure(self, query: int, cause: str) -> Record:
        known = None if self._labels is None else self._labels[query]
        return {"sample": query, "label": known, "status": "error", "notes": cause}

    def answer(self, queries: Sequence[int]) -> list[Record]:
        deadline, x = Deadline(self._limit * len(queries)), self._samples[list(queries)]
        scores = self._prover.scores(x)
        if not np.isfinite(scores).all():
            raise InputError("the network's outputs are not finite at this sample")
        predicted = scores.argmax(1)
        labels = predicted if self._labels is None else self._labels[list(queries)].astype(int)
        status, margins = np.full(len(x), "misclassified", object), np.full(len(x), np.nan)
        right, first = predicted == labels, deadline.share(0.4 if self._largest else 1)
        radius = np.full(right.sum(), self._radius)
        counterexamples = np.full(len(x), None, object)
        status[right], margins[right], counterexamples[right] = self._prover.prove(
            x[right], labels[right], radius, first
        )
        radii = np.where(status == "certified", self._radius, 0.0)
        if self._largest and (failed := right & (status != "certified")).any():
            radii[failed] = self._prover.largest_radius(x[failed], labels[failed], self._radius, deadline)
        notes = " ".join(self._prover.network.assumptions) or None
        return [
            {"sample": query, "label": labels[i], "predicted": predicted[i], "status": status[i], "radius": radii[i]}
            | {
                "margin": margins[i] if np.isfinite(margins[i]) else None,
                "counterexample": counterexamples[i],
                "notes": notes,
            }
            for i, query in enumerate(queries)
        ]

    @property
    def _data(self) -> list[Any]:
        return [self._samples, self._prover.clip, [] if self._labels is None else self._labels]

    @property
    def _options(self) -> tuple[str, float, bool, float]:
        return self._prover.method, self._radius, self._largest, self._limit

    def _doubtful(self, job: str, rows: Mapping[int, Record]) -> list[int] | None:
        """A digest that differs may be this job's, from a graph built otherwise. Then no row is taken on trust."""
        if self._prover.norm < np.inf:  # the first form knew only boxes
            return None
        network, queries = self._prover.network, np.array(sorted(rows))
        others = itertools.product(METHODS, [self._radius], (False, True), {self._limit, 10.0})
        own, *rest = map(label, first_digests(network, self._data, [self._options, *others]))
        parts = np.split(queries, range(_BATCH, len(queries), _BATCH))
        if self._prover.threshold:
            return queries.tolist() if self.threshold_was_found and job not in set(rest) - {own} else None
        if job == own:
            boxes = (self._prover.boxes(self._samples[part], np.full(len(part), self._radius)) for part in parts)
            return queries[~np.concatenate([within_sight(network, *box) for box in boxes])].tolist()
        if job in rest:
            return None
        scores = self._prover.scores(self._samples[queries])
        return queries.tolist() if all(map(self._fits, (rows[query] for query in queries), scores)) else None

    def _fits(self, row: Record, scores: np.ndarray) -> bool:
        """Whether this job could have written the row, judging by its options and by the scores at the sample."""
        if row["status"] == "error":
            return True
        known = row["predicted"] if self._labels is None else self._labels[row["sample"]]
        if row["label"] != known or row["predicted"] not in range(len(scores)) or row["radius"] is None:
            return False
        if row["status"] == "certified":
            possible = row["radius"] == self._radius
        else:
            possible = row["radius"] == 0 or (self._largest and row["radius"] < self._radius)
        lead = scores[row["predicted"]] - np.delete(scores, row["predicted"]).max()
        return (
            possible
            and (row["status"] != "falsified" or self._prover.method == "bab")
            and max(row["margin"] or 0, 0) <= lead + _READING_ERROR * (1 + np.abs(scores).max())
        )


def _confirms(new: Record, old: Record) -> bool:
    same = all(new[name] == old[name] for name in ("label", "predicted", "status"))
    return same and all(
        old[name] is None or (new[name] is not None and new[name] >= old[name]) for name in ("margin", "radius")
    )
