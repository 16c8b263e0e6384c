"""Check a guess at what a file means against inputs and outputs that the original model gave."""

import os
from typing import Any

import numpy as np
import torch

from ...errors import InputError, ModelError
from ...network.graph import Network
from ..data.arrays import read_pair

_TOLERANCE = 1e-4  # of the largest output, which is far above the rounding of float32


def check_samples(network: Network, samples: Any) -> str:
    """Raise ModelError unless the network reproduces ``samples``, a pair or an .npz file. Return a
    note that it does.
    """
    try:
        pair = read_pair(samples) if isinstance(samples, str | os.PathLike) else samples
        x, y = (np.asarray(torch.as_tensor(part).detach().cpu().double()) for part in pair)
        x = x.reshape(-1, network.inputs)
        y = y.reshape(len(x), network.outputs)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        sizes = f"{network.inputs} inputs and {network.outputs} outputs"
        raise InputError(
            f"check must be a pair of arrays, or an .npz file of x and y, with {sizes} a sample"
        ) from error
    if not (len(x) and np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError("check must hold at least one sample, and only finite numbers")
    ours = network(x)
    if (wrong := ~(np.abs(ours - y) <= _TOLERANCE * np.abs(y).max())).any():
        row, out = np.argwhere(wrong)[0]
        raise ModelError(
            f"the model was not read as it was trained: output {out} of sample {row} should be {y[row, out]:.7g}, "
            f"and is {ours[row, out]:.7g}. {' '.join(network.assumptions)}".strip()
        )
    return f"The network reproduces the {len(x)} samples that were given to check it."
