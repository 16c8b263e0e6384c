"""The exceptions raised for faults in what the user gave us."""


class KanPwaError(Exception):
    """Base class. The message names the cause and, where there is one, the remedy."""


class ModelError(KanPwaError):
    """A model or saved abstraction cannot be read faithfully."""


class InputError(KanPwaError, ValueError):
    """A box, option, property or data file is malformed, or a file cannot be written."""


class DomainError(KanPwaError, ValueError):
    """A query leaves the domain of an abstraction, or the domain on which an activation is finite."""


class SolverError(KanPwaError):
    """The requested solver or engine cannot take this problem."""


class MissingDependencyError(KanPwaError, ImportError):
    """An optional package is needed and is not installed."""
