"""The exceptions raised for faults in what the user gave us."""


class KanPwaError(Exception):
    """The base class of this package's errors. The message names the cause and, where there is one, the remedy.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> try:
        ...     kp.bounds("examples/demo.onnx", [0, 0, 0], 1)
        ... except kp.KanPwaError as error:
        ...     print(error)
        lower has 3 values, but the network has 2 inputs
    """


class ModelError(KanPwaError):
    """A model or saved abstraction cannot be read faithfully.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import torch
        >>> layer = torch.nn.Linear(2, 1)
        >>> layer.bias.data[0] = float("nan")
        >>> kp.load(layer)
        Traceback (most recent call last):
        kan_pwa_plugin.errors.ModelError: ...NaN or infinite...
    """


class InputError(KanPwaError, ValueError):
    """A box, option, property or data file is malformed, a file cannot be written, or a job is too large.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.bounds("examples/demo.onnx", 1, -1)
        Traceback (most recent call last):
        kan_pwa_plugin.errors.InputError: lower is above upper at input 0: 1.0 > -1.0
    """


class DomainError(KanPwaError, ValueError):
    """A query leaves the domain of an abstraction, or the domain on which an activation is finite.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.bounds(kp.abstract("examples/demo.onnx", 0, 0.1), 0, 1)
        Traceback (most recent call last):
        kan_pwa_plugin.errors.DomainError: input 0 ranges over [0.0, 1.0], outside the abstraction's domain ...
    """


class SolverError(KanPwaError):
    """The requested solver or engine cannot take this problem.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> kp.bounds("examples/demo.onnx", -1, 1, method="bab", engine="lirpa")
        Traceback (most recent call last):
        kan_pwa_plugin.errors.SolverError: ...branch and bound...
    """


class MissingDependencyError(KanPwaError, ImportError):
    """An optional package is needed and is not installed. The message says how to install it.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> try:
        ...     result = kp.bounds("examples/demo.onnx", -1, 1, engine="lirpa")
        ... except kp.MissingDependencyError:
        ...     result = kp.bounds("examples/demo.onnx", -1, 1)
    """
