"""Certified robustness of a classifier over a data set."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..api import arguments
from ..api.models import network_of
from ..clock import Deadline
from ..errors import InputError
from ..files import PathLike
from ..formats.data.arrays import DataSet, are_classes, as_samples, read_array, read_data_set
from ..network.graph import Network
from .job import Job, run_job
from .journal import Record
from .margins import METHODS, Prover, class_count

_BATCH = 128


@dataclass(frozen=True)
class Robustness:
    #: The samples that are answered, in order, by the columns of the results file.
    rows: list[Record]
    #: How many samples there are, which is more than the rows after Ctrl-C, and how many an earlier run answered.
    total: int
    resumed: int
    #: False if the data had no labels, and the network's own predictions were certified.
    labelled: bool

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
) -> Robustness:
    """Prove, for each sample, that its label has the strictly greatest output within ``radius`` in every input.

    ``data`` and ``labels`` are arrays or files; without labels, the network's predictions are certified. ``largest``
    also searches below ``radius`` for the largest radius of each sample that fails there. ``clip=(lower, upper)`` is
    the range of valid inputs. ``timeout`` is for each sample. The other options are those of :func:`run_instances`.
    """
    network = network_of(model, "certify")
    samples, classes = _data_set(network, data, labels, label_column)
    if scheduler is None:
        arguments.device_of(device)
    prover = Prover(network, arguments.choice("method", method, METHODS), _range(network, clip, samples), device)
    seconds = arguments.number("timeout", timeout, finite=False)
    job = _Samples(prover, samples, classes, arguments.number("radius", radius), bool(largest), seconds)
    rows, resumed = run_job(job, results, workers, scheduler)
    return Robustness(rows, job.count, resumed, classes is not None)


def _data_set(network: Network, data: Any, labels: Any, label_column: str | None) -> DataSet:
    count = class_count(network)
    if isinstance(data, str | os.PathLike):
        samples, own = read_data_set(data, network.inputs, count, label_column)
    elif label_column is not None:
        raise InputError("label_column applies only to a file; pass an array's labels as labels")
    else:
        samples, own = as_samples(arguments.array("data", data).numpy(), network.inputs, "data"), None
    if labels is not None:
        if own is not None:
            raise InputError(f"{data} has labels of its own, and more were given")
        own = read_array(labels) if isinstance(labels, str | os.PathLike) else arguments.array("labels", labels).numpy()
    if own is None:
        return DataSet(samples, None)
    if own.size != len(samples):
        raise InputError(f"there are {len(samples)} samples, and the labels have shape {list(own.shape)}")
    if not (valid := are_classes(own := own.ravel(), count)).all():
        row = int(valid.argmin())
        raise InputError(f"the label {own[row]:g} of sample {row} is not a class from 0 to {count - 1}")
    return DataSet(samples, own)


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
    columns = {
        "sample": int,
        "label": int,
        "predicted": int,
        "status": str,
        "margin": float,
        "radius": float,
        "notes": str,
    }

    def __init__(
        self, prover: Prover, samples: np.ndarray, labels: np.ndarray | None, radius: float, largest: bool, limit: float
    ) -> None:
        self._prover, self._samples, self._labels = prover, samples, labels
        self._radius, self._largest, self._limit = radius, largest, limit
        self.count, self.batch_size = len(samples), 1 if prover.method == "bab" else _BATCH

    def digest(self) -> str:
        network, grid = self._prover.network, torch.linspace(-4, 4, 33, dtype=torch.float64)
        settings = self._prover.method, self._radius, self._largest, self._limit, [n.sources for n in network.nodes]
        arrays: list[Any] = [self._samples, self._prover.clip, [] if self._labels is None else self._labels]
        for layer in network.layers.values():
            arrays += [layer.bias, *(term.weight for term in layer.linear), *(term.weight for term in layer.curves)]
            # A basis is known by its values. In float32 these do not depend on the machine's maths library.
            arrays += [term.basis.values(grid.repeat(term.weight.shape[1], 1)).float() for term in layer.curves]
        digest = hashlib.sha256(repr(settings).encode())
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()

    def seconds(self, query: int) -> float:
        return self._limit

    def failure(self, query: int, cause: str) -> Record:
        label = None if self._labels is None else self._labels[query]
        return {"sample": query, "label": label, "status": "error", "notes": cause}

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
        status[right], margins[right] = self._prover.prove(x[right], labels[right], radius, first)
        radii = np.where(status == "certified", self._radius, 0.0)
        if self._largest and (failed := right & (status != "certified")).any():
            radii[failed] = self._prover.largest_radius(x[failed], labels[failed], self._radius, deadline)
        notes = " ".join(self._prover.network.assumptions) or None
        return [
            {"sample": query, "label": labels[i], "predicted": predicted[i], "status": status[i], "radius": radii[i]}
            | {"margin": margins[i] if np.isfinite(margins[i]) else None, "notes": notes}
            for i, query in enumerate(queries)
        ]
