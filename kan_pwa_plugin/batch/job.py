"""What a run is made of, and the loop that drives it."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from ..clock import interrupted, stop_on_interrupt
from ..cores import usable_cores
from ..errors import InputError, KanPwaError
from ..files import PathLike
from ..progress import task
from ..settings import Options, options, using
from .cluster import on_cluster
from .journal import Journal, Record, label, open_journal
from .migration import EarlierForm, migrate
from .processes import Crash, on_processes

#: Seconds past a batch's own time-out, for starting and reading models, before its local worker is ended.
_GRACE = 120.0


class Job(ABC):
    """Numbered queries. A job is pickled to each worker, which calls it on batches of those numbers."""

    #: The columns of the results, with their types. The first is the query's number.
    columns: Mapping[str, type]
    count: int
    batch_size: int = 1
    #: The caller's, which travel with the job.
    options = Options()

    @abstractmethod
    def digest(self) -> str:
        """A hash of everything that the results depend on."""

    @abstractmethod
    def answer(self, queries: Sequence[int]) -> list[Record]: ...

    @abstractmethod
    def failure(self, query: int, cause: str) -> Record: ...

    @abstractmethod
    def seconds(self, query: int) -> float:
        """A query's time-out."""

    def earlier_forms(self) -> Sequence[EarlierForm]:
        """How to read this job's results as earlier releases wrote them."""
        return []

    def on_each_gpu(self) -> Sequence["Job"]:
        """A copy of this job for each CUDA device that it may use."""
        return []

    def __call__(self, queries: Sequence[int]) -> list[Record]:
        try:
            with using(self.options):
                return self.answer(queries)
        except Exception as error:  # whatever one query does, the others are still answered
            if len(queries) > 1:
                return [record for query in queries for record in self([query])]
            cause = str(error) if isinstance(error, KanPwaError) else f"{type(error).__name__}: {error}"
            return [self.failure(queries[0], cause)]


def run_job(job: Job, results: PathLike | None, workers: Any, scheduler: str | None) -> tuple[list[Record], int]:
    """The records of the queries that are answered, in order, and how many of them ``results`` held already."""
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, not both")
    processes, digest, job.options = _processes(workers), job.digest(), options()

    def work(journal: Journal, queries: Sequence[int], title: str) -> dict[int, Record]:
        waiting = [query for query in queries if query not in journal.records]
        batches = [waiting[start : start + job.batch_size] for start in range(0, len(waiting), job.batch_size)]
        if scheduler is not None and batches:
            outcomes = on_cluster(job, batches, scheduler)
        elif processes != 0 and batches:
            jobs = job.on_each_gpu()
            count = processes or len(jobs) or usable_cores()
            outcomes = on_processes(jobs or [job], batches, count, lambda batch: sum(map(job.seconds, batch)) + _GRACE)
        else:
            outcomes = ((batch, job(batch)) for batch in batches)
        with closing(outcomes), task(title, len(queries)) as advance:
            advance(len(queries) - len(waiting))
            for batch, outcome in outcomes:
                if interrupted():  # a query that was cut short is left for the next run
                    break
                journal.append(
                    [job.failure(q, outcome.cause) for q in batch] if isinstance(outcome, Crash) else outcome
                )
                advance(len(batch))
        return journal.records

    def again(queries: list[int]) -> dict[int, Record]:
        return work(Journal(job.columns, label(digest), None), queries, "Checking earlier results") if queries else {}

    with stop_on_interrupt():
        records = None
        for form in job.earlier_forms():
            if results is not None and records is None:
                records = migrate(results, form, job.columns, digest, job.count, again)
        if records is not None:
            resumed = len(records)
        else:
            with open_journal(results, job.columns, label(digest), job.count) as journal:
                resumed, records = len(journal.records), work(journal, range(job.count), "Queries")
    return [records[query] for query in sorted(records)], resumed


def _processes(workers: Any) -> int | None:
    if workers is None:
        return None
    try:
        if operator.index(workers) >= 0:
            return operator.index(workers)
    except TypeError:
        pass
    raise InputError(f"workers must be a whole number that is not negative, not {workers!r}")
