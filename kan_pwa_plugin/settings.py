"""The options of a query that no argument carries."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Options:
    """A job takes its caller's to every worker."""

    #: Whether to use the compiled kernels where they can be.
    kernels: bool = True


@dataclass(slots=True)
class Settings:
    """The defaults of this process, which a user may assign to."""

    kernels: bool = True

    @contextmanager
    def changed(self, **values: bool) -> Iterator[None]:
        """Give some options other values within a block."""
        with using(replace(options(), **values)):
            yield


SETTINGS = Settings()
_in_force: ContextVar[Options | None] = ContextVar("options", default=None)


def options() -> Options:
    return _in_force.get() or Options(SETTINGS.kernels)


@contextmanager
def using(chosen: Options) -> Iterator[None]:
    token = _in_force.set(chosen)
    try:
        yield
    finally:
        _in_force.reset(token)
