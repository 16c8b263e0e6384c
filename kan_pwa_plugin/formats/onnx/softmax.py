"""Handlers of softmax and log-softmax, in forms that cannot overflow.

The probability of class i is written 1 / (1 + Σ_{j≠i} exp(z_j − z_i)), as in Bonaert et al. (2021). Each difference
appears once, so its interval is exact, it stays within 0 and 1, and what the logits have in common cancels. The
log-softmax is z less the logarithm of Σ exp(z), which is built in pairs as b + softplus(a − b).
"""

import numpy as np

from .call import Call, Handler
from .sums import total

_MOST_PAIRED = 64  # with more classes the differences would be too many
# A difference is capped here, so that a wide box cannot overflow. That moves a probability by under 10⁻¹⁴⁷, which every
# bound's allowance for underflow covers. Later arithmetic could magnify even that, so then the exponential of
# the log-softmax is used instead.
_LARGEST_DIFFERENCE = 340.0


def logits_of(call: Call) -> np.ndarray:
    """[..., class]. Before opset 13, all the axes from ``axis`` on are taken together."""
    if call.opset < 13:
        return call.x.reshape(*call.x.shape[: call.get("axis", 1)], -1)
    return np.moveaxis(call.x, call.get("axis", -1), -1)


def _logarithms(call: Call, z: np.ndarray) -> np.ndarray:
    rest = z
    while half := rest.shape[-1] // 2:
        a, b = rest[..., :half], rest[..., half : 2 * half]
        rest = np.concatenate([call("Add", b, call("Softplus", call("Sub", a, b))), rest[..., 2 * half :]], -1)
    return call("Min", call("Sub", z, rest), 0.0)


def _softmax(call: Call) -> np.ndarray:
    z = logits_of(call)
    count = z.shape[-1]
    if call.op == "LogSoftmax":
        y = _logarithms(call, z)
    elif not 1 < count <= _MOST_PAIRED or (count > 2 and call.atoms.computes_after_softmax):
        y = call("Exp", _logarithms(call, z))
    elif count == 2:
        y = call("Sigmoid", call("Sub", z, z[..., ::-1]))
    else:
        differences = call("Sub", z[..., (np.arange(count)[:, None] + np.arange(1, count)) % count], z[..., None])
        capped = call("Min", differences, _LARGEST_DIFFERENCE)
        odds = total(call.atoms, call("Exp", capped), (z.ndim,))
        y = call("Reciprocal", call("Add", odds, 1.0))
    return y.reshape(call.x.shape) if call.opset < 13 else np.moveaxis(y, -1, call.get("axis", -1))


HANDLERS: dict[str, Handler] = {"Softmax": _softmax, "LogSoftmax": _softmax}
