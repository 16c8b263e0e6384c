"""Compare a network with onnxruntime, allowing for the rounding of the model's own type and no more."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...errors import ModelError
from ...network.graph import Network
from ...network.nodes import Node
from ...numerics.interval import Interval
from ..breaks import break_probes
from .lookup import INDEX_INSIDE
from .replay import Session

#: Per box. A very wide network gets fewer, each of which tries many more values.
_POINTS, _FEWEST_POINTS = 16, 4
#: Centre and radius of each box sampled. The positive ones are for models with logarithms and roots.
_BOXES = ((0.0, 0.1), (0.0, 1.0), (0.0, 3.0), (0.0, 10.0), (0.5, 0.5), (5.0, 4.0))
_FAR_BOXES = ((-0.5, 0.5), (-5.0, 4.0), (100.0, 50.0), (-100.0, 50.0), (1e4, 5e3))
#: Points per box that may disagree, since rounding can put one on the other side of a jump or next to a pole.
_STRAYS = 1
_TRIALS = 4
#: The allowance, in multiples of the effect of one rounding at each node.
_ROUNDINGS = 64
#: A difference at a break is tried again at so many inputs nearby, within this share of each entry.
_NEIGHBOURS, _NEARBY = 8, 1e-4


def compare(network: Network, session: Session) -> bool:
    """Raise ModelError on a mismatch. Return whether any point was found at which the model is defined."""
    random = np.random.default_rng(0)
    # Some of onnxruntime's float64 kernels keep their attributes, or compute, in float32.
    epsilon = float(max(np.finfo(session.signature.dtype).eps, np.finfo(np.float32).eps))
    compared, count = False, min(_POINTS, max(_FEWEST_POINTS, network.batch_size // 16))
    for boxes in (_BOXES, _FAR_BOXES):
        for centre, radius in boxes:
            x = random.uniform(centre - radius, centre + radius, (count, network.inputs))
            x = x.astype(session.signature.dtype).astype(np.float64)
            theirs = _where_it_runs(network, session, x)
            if INDEX_INSIDE not in network.assumptions:
                _check_rows(session, x, theirs)
            compared |= _check_values(network, x, theirs, epsilon)
        if compared:
            break
    _check_breaks(network, session, epsilon)
    return compared


def _check_breaks(network: Network, session: Session, epsilon: float) -> None:
    """These inputs are few and extreme, so a difference counts if it is steady, which the runtime's rounding is not."""
    x = break_probes(network, torch.zeros(network.inputs, dtype=torch.float64)).numpy()
    if not len(x):
        return
    x, ours, theirs = _both(network, session, x)
    wrong = np.abs(ours - theirs) > _ROUNDINGS * epsilon * np.abs(ours)
    x, ours, theirs, wrong = (part[wrong.any(1)] for part in (x, ours, theirs, wrong))
    effects = _rounding_effects(network, x, ours, epsilon)
    while wrong.any() and (effect := next(effects, None)) is not None:
        wrong &= np.abs(ours - theirs) > _ROUNDINGS * effect
    random = np.random.default_rng(0)
    for point in np.flatnonzero(wrong.any(1)):
        nearby = x[point] * (1 + _NEARBY * random.uniform(-1, 1, (_NEIGHBOURS, network.inputs)))
        differences = np.subtract(*_both(network, session, nearby)[1:])
        steady = wrong[point] & (np.abs(differences - (ours - theirs)[point]).max(0) < np.abs(ours - theirs)[point] / 8)
        if steady.any():
            raise _mismatch(x[point], ours[point], theirs[point], int(steady.argmax()))


def _both(network: Network, session: Session, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``x`` in the model's type, and the outputs of the network and the runtime, both zero where either has none."""
    with np.errstate(over="ignore"):
        x = x.astype(session.signature.dtype).astype(np.float64)
    ours, theirs = network(x), _where_it_runs(network, session, x, tolerant=True)
    defined = np.isfinite(ours) & np.isfinite(theirs)
    return x, np.where(defined, ours, 0), np.where(defined, theirs, 0)


def _where_it_runs(network: Network, session: Session, x: np.ndarray, tolerant: bool = False) -> np.ndarray:
    """The runtime's outputs, with NaN in the rows at which an index leaves its table."""
    try:
        return session(x)
    except ModelError:
        if not (tolerant or INDEX_INSIDE in network.assumptions):
            raise
    theirs = np.full((len(x), network.outputs), np.nan)
    for row in range(len(x)):
        with suppress(ModelError):
            theirs[row] = session(x[row : row + 1])[0]
    return theirs


def _mismatch(x: np.ndarray, ours: np.ndarray, theirs: np.ndarray, out: int) -> ModelError:
    return ModelError(
        f"the model cannot be read faithfully: at an input of size {np.abs(x).max():.3g}, output {out} is "
        f"{theirs[out]:.7g} in onnxruntime and {ours[out]:.7g} over the real numbers. Remove any "
        "step that depends on rounding, overflow or integer arithmetic"
    )


def _check_rows(session: Session, x: np.ndarray, y: np.ndarray) -> None:
    """Changing every other row must leave the rest exactly as they were."""
    if session.signature.rows == 1:
        return
    for kept in (0, 1):
        changed = x / 2 + 0.25
        changed[kept::2] = x[kept::2]
        if not np.array_equal(session(changed)[kept::2], y[kept::2], equal_nan=True):
            raise ModelError(
                "the model mixes the rows of a batch, or is random; call eval() before exporting, and keep the batch "
                "on the first axis of the input and the output"
            )


def _check_values(network: Network, x: np.ndarray, theirs: np.ndarray, epsilon: float) -> bool:
    ours = network(x)
    if ours.shape != theirs.shape:
        raise ModelError(f"the model mixes the rows of a batch: it has {ours.shape[1]} outputs only for a single row")
    defined = np.isfinite(ours) & np.isfinite(theirs)
    error = np.abs(np.where(defined, ours, 0) - np.where(defined, theirs, 0))
    wrong = error > _ROUNDINGS * epsilon * np.abs(ours)
    strays = min(_STRAYS, defined.any(1).sum() // 2)
    effects = _rounding_effects(network, x, ours, epsilon)
    while wrong.any(1).sum() > strays and (effect := next(effects, None)) is not None:
        wrong &= error > _ROUNDINGS * effect
    if wrong.any(1).sum() > strays:
        point, out = np.unravel_index(np.argmax(error * wrong), error.shape)
        raise _mismatch(x[point], ours[point], theirs[point], int(out))
    return bool(defined.any())


def _rounding_effects(network: Network, x: np.ndarray, y: np.ndarray, epsilon: float) -> Iterator[np.ndarray]:
    """[batch, outputs] in a few trials, how far the outputs move when every node is disturbed by about one rounding."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(_TRIALS):
        values: list[Tensor] = []
        for node in network.nodes:
            value = node.evaluate(values) if values else torch.from_numpy(x)
            noise = torch.randn(value.shape, generator=generator, dtype=torch.float64)
            values.append(value + epsilon * noise * _magnitude(node, value, values))
        yield np.abs(values[-1].numpy() - y)


def _magnitude(node: Node, value: Tensor, earlier: list[Tensor]) -> Tensor:
    """[batch, size] the size of what a node adds up. Fast kernels err by a rounding of 1 even where φ is small."""
    if not earlier:
        return value.abs()
    total = node.magnitude([Interval(z, z) for z in earlier])
    for curves in node.curves:
        total = total + curves.operator.absolute.apply(curves.features(earlier[curves.source]).abs() + 1)
    return total
