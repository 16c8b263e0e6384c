"""Find auto_LiRPA, import it, and teach it our operators."""

import logging
import re
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ..errors import MissingDependencyError
from . import legacy

_HOW_TO_INSTALL = (
    "run `pip install appdirs graphviz packaging tqdm`, and then either "
    "`pip install --no-deps git+https://github.com/Verified-Intelligence/auto_LiRPA` for the current release or "
    "`pip install --no-deps auto_LiRPA==0.3` for the one on PyPI"
)


def register() -> None:
    """Register the operators with auto_LiRPA. Release 0.3 cannot be imported on a current torch before this call.

    Raises:
        MissingDependencyError: If auto_LiRPA is not installed.

    Example:
        ```python
        lirpa.register()
        from auto_LiRPA import BoundedModule
        ```
    """
    old, root = is_legacy(), logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        with warnings.catch_warnings(record=True):  # importing it changes the warning filters and the root logger
            host = legacy.import_patched() if old else import_module("auto_LiRPA")
    except ImportError as error:
        raise MissingDependencyError(f"auto_LiRPA cannot be imported ({error}): {_HOW_TO_INSTALL}") from error
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)
    from . import guard
    from .error_operators import BoundKanDomain, BoundKanError
    from .node_operator import BoundKanNode, BoundKanOutput

    operators = {
        "Domain": BoundKanDomain,
        "BoundedError": BoundKanError,
        "Node": BoundKanNode,
        "Output": BoundKanOutput,
    }
    # α,β-CROWN reads the bias of a Linear under this name, and ours are buffers.
    import_module("auto_LiRPA.bound_ops").BoundBuffers.param = property(lambda node: node.buffer)
    guard.install()
    for name, operator in operators.items():
        host.register_custom_op(f"kan_pwa::{name}", operator)


def is_legacy() -> bool:
    """Whether ``import auto_LiRPA`` finds release 0.3. Package metadata may describe another copy, so read the file."""
    spec = find_spec("auto_LiRPA")
    if spec is None or spec.origin is None:
        raise MissingDependencyError(f"auto_LiRPA is not installed: {_HOW_TO_INSTALL}")
    return re.search(r"""__version__ = ['"]0\.3['"]""", Path(spec.origin).read_text(encoding="utf-8")) is not None
