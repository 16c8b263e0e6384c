"""Networks and abstractions as modules that auto_LiRPA and α,β-CROWN can bound.

Importing this package does not import auto_LiRPA; :func:`register` does, and :func:`to_module` calls it.
"""

from .abcrown import abcrown_loader
from .conversion import to_module
from .host import register

__all__ = ["abcrown_loader", "register", "to_module"]
