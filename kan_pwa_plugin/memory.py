"""Refuse work that cannot fit in memory before it starts, and not with an allocator's traceback or a killed process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from .errors import InputError


@cache
def total_bytes() -> float:
    """The machine's memory, or the container's limit if that is less. Infinite where neither can be told."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes":
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def check_fits(numbers: float, what: str, advice: str = "use a smaller model") -> None:
    """Refuse ``what`` if so many float64 numbers would take more than half of the memory."""
    if 16 * numbers > total_bytes():
        raise InputError(
            f"{what} would take about {8 * numbers / 2**30:,.1f} GB, "
            f"and this machine has {total_bytes() / 2**30:.1f} GB; {advice}"
        )


@contextmanager
def out_of_memory_as_error() -> Iterator[None]:
    """For what no estimate foresaw. torch reports a failed allocation as a ``RuntimeError``."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            text in str(error) for text in ("can't allocate", "out of memory")
        ):
            raise
        raise InputError("this job does not fit in memory; use fewer boxes or outputs, or a smaller model") from error
