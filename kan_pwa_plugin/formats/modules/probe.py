"""Running a user's module, on a copy, to see whether a network says the same."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor, nn

from ...bases.basis import Basis
from ...errors import ModelError
from ...network.graph import Network
from ...network.plain_torch import while_reading
from ..breaks import break_probes

#: An input as large as an image gets fewer rows, each of which tries many more values.
_ROWS_PER_SCALE, _ROWS_OF_IMAGES, _IMAGE = 8, 2, 2048


@contextmanager
def running_in(dtype: torch.dtype) -> Iterator[None]:
    """Tensors that a forward pass creates get this type. Its warnings and its use of random numbers stay inside."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with torch.no_grad(), while_reading(), torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_default_dtype(before)


def run(module: nn.Module, x: Tensor) -> Tensor:
    """The module's output for the batch ``x``."""
    name = type(module).__name__
    try:
        with running_in(x.dtype if x.is_floating_point() else torch.float64):
            y = module(x.clone())
    except Exception as error:  # The user's code can raise anything.
        raise ModelError(
            f"{name} fails on an input of shape {list(x.shape)} ({type(error).__name__}: {error}); "
            "give example_input, a batch that it accepts"
        ) from error
    if not isinstance(y, Tensor):
        raise ModelError(f"{name} returns a {type(y).__name__}; wrap it in a module that returns one tensor")
    return y


def probes(example: Tensor, scales: tuple[float, ...]) -> Tensor:
    """Inputs [batch, ...] around the example's first row, at each scale: half in any direction, half above it."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(len(scales), _rows(example), example[0].numel(), generator=generator, dtype=torch.float64)
    noise[:, ::2].abs_()
    steps = noise * torch.tensor(scales, dtype=torch.float64)[:, None, None]
    return (example[:1] + steps.reshape(-1, *example.shape[1:])).to(example.dtype)


def _rows(x: Tensor) -> int:
    return _ROWS_OF_IMAGES if x[0].numel() >= _IMAGE else _ROWS_PER_SCALE


def check_agreement(network: Network, module: nn.Module, x: Tensor, tolerance: float, least_size: bool = False) -> None:
    """Refuse unless the two agree wherever the module is finite on ``x``.

    A row may differ by ``tolerance`` times the size of the outputs, plus what moving the input by that fraction does.
    With ``least_size``, the last few rows give a least size for all.
    """
    name = type(module).__name__
    try:
        expected = run(module, x)
    except ModelError:
        expected = _row_by_row(module, x)
    if expected.numel() != len(x) * network.outputs:
        raise ModelError(f"{name} gives outputs of shape {list(expected.shape)} for a batch of {len(x)}")
    expected, rows = expected.double().reshape(len(x), -1), x.double().reshape(len(x), -1)
    finite = expected.isfinite().all(1)
    if not finite.any():
        raise ModelError(f"{name} is NaN or infinite on every input tried; give an example_input where it is finite")
    expected, rows = expected[finite], rows[finite]
    found = network(rows)
    size = expected.abs().amax(1, keepdim=True)
    allowed = tolerance * (size + (size[-_rows(x) :] if least_size else size).median())
    if not ((found - expected).abs() <= allowed).all():
        nudge = tolerance * (1 + rows.abs())
        moves = [network(rows + nudge * signs) - found for signs in (1, -1, (-1) ** torch.arange(rows.shape[1]))]
        allowed = allowed + torch.stack(moves).abs().nan_to_num(0.0, 0.0).amax((0, 2)).unsqueeze(1)
    wrong = ~((found - expected).abs() <= allowed)
    if wrong.any():
        alone = _row_by_row(module, x).double()[finite]
        if ((alone - expected).abs() > allowed).any():
            raise ModelError(
                f"{name}'s output for one sample depends on the other samples of its batch, so it is no function "
                "of one input; take every maximum, mean or the like along the feature axes only"
            )
        raise ModelError(
            f"{name} was not read faithfully: its forward pass gives {expected[wrong][0]:.9g} "
            f"where the network that was read gives {found[wrong][0]:.9g}"
        )


def _row_by_row(module: nn.Module, x: Tensor) -> Tensor:
    """NaN in the rows on which it fails, as where an index leaves its table. If all fail, that is the error."""
    rows = {}
    for index, row in enumerate(x.split(1)):
        with suppress(ModelError):
            rows[index] = run(module, row).reshape(1, -1)
    missing = torch.full_like(next(iter(rows.values())) if rows else run(module, x[:1]), torch.nan)
    return torch.cat([rows.get(index, missing) for index in range(len(x))])


def check_breaks(network: Network, module: nn.Module, example: Tensor, tolerance: float) -> None:
    """:func:`check_agreement` on either side of the network's breaks, and beyond them, wherever the module runs."""
    rows = break_probes(network, example[0].double().flatten()).reshape(-1, *example.shape[1:]).to(example.dtype)
    usable = []
    for batch in [rows] if len(rows) and runs(module, rows) else rows.unsqueeze(1):
        with suppress(ModelError):
            usable.append(batch[run(module, batch).reshape(len(batch), -1).isfinite().all(1)])
    if sum(map(len, usable)):
        # Ordinary inputs set the scale of the outputs, which may all be zero beyond the knots.
        check_agreement(network, module, torch.cat([*usable, probes(example, (1.0,))]), tolerance, least_size=True)


def runs(module: nn.Module, x: Tensor) -> bool:
    try:
        run(module, x)
    except ModelError:
        return False
    return True


def check_basis(basis: Basis, neurons: int) -> None:
    """Refuse a user's basis whose interpolation error is seen to miss its own values. Passing does
    not prove it right.
    """
    ends = torch.tensor([0.03, 0.4, 3.0, 20.0], dtype=torch.float64)[:, None, None] * basis.scale
    points = ends * (torch.linspace(-1, 1, 17, dtype=torch.float64) + 0.01).expand(neurons, -1)
    try:
        values, interpolation_error = basis.tabulate(points)
    except NotImplementedError as error:
        raise ModelError(str(error)) from error
    if values.shape != (len(ends), neurons, basis.size, points.shape[-1]):
        raise ModelError(f"{basis.name}.values must map [..., neuron, point] to [..., neuron, basis, point]")
    rounding = 1e-12 * values.abs().amax(-1, keepdim=True)
    for share in (0.2, 0.5, 0.8):
        z = torch.lerp(points[..., :-1], points[..., 1:], share)
        missed = (
            basis.values(z) - torch.lerp(values[..., :-1], values[..., 1:], share)
        ).abs() > interpolation_error + rounding
        if missed.any():
            where = z[missed.any(-2)][0]
            raise ModelError(f"{basis.name}'s derivative or curvature does not enclose its values near z = {where:.6g}")
