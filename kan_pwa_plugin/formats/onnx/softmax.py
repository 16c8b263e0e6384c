"""Handlers of softmax and log-softmax.

The probability of class i is written 1 / (1 + Σ_{j≠i} exp(z_j − z_i)), as in Bonaert et al. (2021). Each difference
appears once, so its interval is exact, it stays within 0 and 1, and what the logits have in common cancels.
"""

import numpy as np

from .call import Call, Handler
from .sums import total

# With more classes the differences would be too many, and all are taken from the first class.
_MOST_PAIRED = 64


def logits_of(call: Call) -> np.ndarray:
    """[..., class]. Before opset 13, all the axes from ``axis`` on are taken together."""
    if call.opset < 13:
        return call.x.reshape(*call.x.shape[: call.get("axis", 1)], -1)
    return np.moveaxis(call.x, call.get("axis", -1), -1)


def _softmax(call: Call) -> np.ndarray:
    z, logarithm = logits_of(call), call.op == "LogSoftmax"
    count = z.shape[-1]
    if count <= _MOST_PAIRED:
        others = (np.arange(count)[:, None] + np.arange(1, count)) % count
        odds = (
            total(call.atoms, call("Exp", call("Sub", z[..., others], z[..., None])), (z.ndim,))
            if count > 1
            else np.zeros(z.shape)
        )
        y = (
            call("Neg", call("Log", call("Add", odds, 1.0)))
            if logarithm
            else call("Reciprocal", call("Add", odds, 1.0))
        )
    else:
        z = call("Sub", z, z[..., :1])
        whole = total(call.atoms, powers := call("Exp", z), (z.ndim - 1,))[..., None]
        y = call("Sub", z, call("Log", whole)) if logarithm else call("Div", powers, whole)
    return y.reshape(call.x.shape) if call.opset < 13 else np.moveaxis(y, -1, call.get("axis", -1))


HANDLERS: dict[str, Handler] = {"Softmax": _softmax, "LogSoftmax": _softmax}
