"""Work through the queries, keeping each answer in a journal from which a later run resumes."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import torch

from kan_pwa_plugin.api.models import network_of
from kan_pwa_plugin.batch.journal import Record, label, open_journal
from kan_pwa_plugin.errors import InputError, MissingDependencyError
from kan_pwa_plugin.files import atomic_path
from kan_pwa_plugin.network.graph import Network
from kan_pwa_plugin.progress import task

from .benchmarks import BENCHMARKS
from .measurement import Subject
from .protocol import Query, Settings, queries
from .training import train

#: The version of what is measured, not of the package, so that a journal resumes after an upgrade.
_PROTOCOL = "0.1.0"
_SUFFIXES = (".pkl", ".pt", ".onnx")
_LISTS = ("lower", "upper", "attained_lower", "attained_upper")
_COLUMNS: dict[str, type] = {
    "query": int,
    **dict.fromkeys(("benchmark", "kind", "method"), str),
    "r": float,
    **dict.fromkeys(("allocation", "breakpoints", "sensitivities"), str),
    "k": int,
    **dict.fromkeys(("fitted", "seconds", "dp_seconds", "objective", "error_bound"), float),
    **dict.fromkeys(("sampled_error", "searched_error", "test_error"), float),
    **dict.fromkeys(("fell_back", "parameters"), int),
    **dict.fromkeys(("status", "shape", "source", *_LISTS), str),
}


def run(settings: Settings, checkpoints: Path | None, folder: Path, say: Callable[[str], None]) -> dict[Query, Record]:
    """Every query's answer. Without ``checkpoints``, the networks are trained and kept in ``folder``."""
    if checkpoints is None:
        _check_packages(settings)
        files = {name: folder / "checkpoints" / f"{name}.pt" for name in settings.benchmarks}
    else:
        files = {name: _find(checkpoints, name) for name in settings.benchmarks}
    networks = {} if checkpoints is None else {name: _load(file) for name, file in files.items()}
    digest = hashlib.sha256(repr((_PROTOCOL, settings)).encode())
    for name in networks:
        digest.update(files[name].read_bytes())
    _make(folder)
    wanted = queries(settings)
    with open_journal(folder / "journal.csv", _COLUMNS, label(digest.hexdigest()), len(wanted)) as journal:
        if journal.records:
            say(f"Resuming: {len(journal.records)} of {len(wanted)} queries are answered")
        for name, file in files.items():
            waiting = [(i, q) for i, q in enumerate(wanted) if q.benchmark == name and i not in journal.records]
            if not waiting:
                continue
            say(f"{name}: {len(waiting)} queries")
            origin: Record = {"source": "checkpoint"}
            if checkpoints is None and waiting[0][1].kind == "network":
                origin = _train(name, settings, file)
            network = networks.get(name) or _load(file)
            subject = Subject(network, settings.seconds)
            with task(name, len(waiting)) as advance:
                for number, query in waiting:
                    answer = origin | _size(network) if query.kind == "network" else subject.answer(query)
                    fit = asdict(query.fit) if query.fit else {}
                    journal.append([{"query": number} | asdict(query) | fit | answer])
                    advance(1)
        return {query: _parsed(journal.records[number]) for number, query in enumerate(wanted)}


def _check_packages(settings: Settings) -> None:
    needed = filter(None, (BENCHMARKS[name].package for name in settings.benchmarks))
    if missing := [package for package in needed if find_spec(package) is None]:
        raise MissingDependencyError(f"training needs {', '.join(missing)}: pip install 'kan-pwa-plugin[reproduce]'")


def _find(folder: Path, name: str) -> Path:
    for suffix in _SUFFIXES:
        if (file := folder / f"{name}{suffix}").is_file():
            return file
    raise InputError(f"{folder} has no {name}{', '.join(_SUFFIXES)}; choose the benchmarks that it has with --only")


def _load(file: Path) -> Network:
    return network_of(file, "the evaluation")


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error


def _train(name: str, settings: Settings, file: Path) -> Record:
    _make(file.parent)
    model, error = train(BENCHMARKS[name], settings.steps, settings.examples)
    with atomic_path(file) as scratch:
        torch.save(model.state_dict(), scratch)
    return {"source": BENCHMARKS[name].source, "test_error": error}


def _size(network: Network) -> Record:
    weights = sum(term.weight.numel() for layer in network.layers.values() for term in layer.curves)
    return {"shape": [node.size for node in network.nodes], "parameters": weights}


def _parsed(record: Record) -> Record:
    return record | {name: json.loads(record[name].replace("inf", "Infinity") or "null") for name in _LISTS}
