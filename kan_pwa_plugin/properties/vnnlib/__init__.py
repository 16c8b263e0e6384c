"""VNN-LIB 1.0 and 2.0, in exact rational arithmetic. A property describes the counterexample."""

from .parser import parse_property, read_property
from .property import Property

__all__ = ["Property", "parse_property", "read_property"]
