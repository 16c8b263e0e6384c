"""Where a classifier with a single output changes class."""

import numpy as np
import torch

from ..bases.expression import Z
from ..bases.recognise import expression_of
from ..errors import InputError
from ..network.graph import Network
from ..network.nodes import Layer, Linear

_PROBES = 32
_SCALES = 10.0 ** np.arange(-1, 7)


def usual_threshold(network: Network, samples: np.ndarray, notes: list[str]) -> float:
    """One half after a sigmoid, and otherwise 0.

    An output that never crosses its threshold is certified at any radius. So 0 is taken without a word only once inputs
    on both sides of it have been found, and it is refused for an output that looks like a probability.
    """
    if _sigmoid_of(network) is not None:
        notes.append("the model ends in a sigmoid, so it predicts class 1 where its output is above 0.5")
        return 0.5
    random, near = np.random.default_rng(0), samples[np.linspace(0, len(samples) - 1, _PROBES).astype(int)]
    own = network(near)[:, 0]
    noise, values = 1e-9 * np.abs(own[np.isfinite(own)]).max(initial=0), own
    for scale in _SCALES * (np.abs(samples).max() or 1):
        values = np.append(values, network(near + scale * random.standard_normal(near.shape)))
        if (values > noise).any() and (values < -noise).any():
            return 0.0
    values = np.append(values, network(samples))
    if (values > noise).any() and (values < -noise).any():
        return 0.0
    values, last = values[np.isfinite(values)], network.nodes[-1]
    cause = "no input was found on each side of 0, where a single output is taken to change class"
    squashed = bool(last.curves) and sum(network.nodes[source].size for source in last.sources) == 1
    if values.size and (squashed or ((values >= -noise) & (values <= 1 + noise)).all()):
        raise InputError(f"{cause}; give the threshold, such as 0.5 for a probability")
    notes.append(f"{cause}; give the threshold if it is another")
    return 0.0


def score_network(network: Network, threshold: float) -> Network:
    """A network whose output has the sign of this one's less ``threshold``."""
    logit = _sigmoid_of(network) if threshold == 0.5 else None
    source, shift = (len(network.nodes) - 1, threshold) if logit is None else (logit, 0.0)
    one = torch.ones(1, 1, dtype=torch.float64, device=network.device)
    score = Layer(-shift * one[0], (Linear(source, one),), label="the score")
    return Network((*network.nodes[: source + 1], score), network.assumptions)


def _sigmoid_of(network: Network) -> int | None:
    """The node of one neuron whose sigmoid the output is."""
    last = network.nodes[-1]
    if not isinstance(last, Layer) or last.linear or len(last.curves) != 1 or last.bias.any():
        return None
    (term,) = last.curves
    if term.operator.shape != (1, 1) or term.weight.item() != 1:
        return None
    expr = expression_of(term.basis)
    return term.source if expr is not None and expr.op == "Sigmoid" and expr.args[0] is Z else None
