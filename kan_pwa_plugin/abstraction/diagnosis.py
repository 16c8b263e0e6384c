"""Tell the user when an abstraction's error is large beside the output range, where it comes from, and what helps."""

from torch import Tensor

from ..bases.elementary import InverseSquareRoot
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.relaxation import Relaxation
from .error_bounds import ErrorBound

_LARGE = 0.5  # of the width of a certified range
_STEEP = 30  # the ratio between the ends of a variance's range, from which 1 / deviation is nearly a pole


def diagnose(
    errors: ErrorBound, relaxation: Relaxation, error: Tensor, outputs: Interval, products: str
) -> tuple[str, ...]:
    """No sentence or one. ``relaxation`` has the ranges that the form was fitted on, and ``error`` is its bound."""
    network, shares = relaxation.network, _shares(error, outputs)
    if not shares.max() > _LARGE:
        return ()
    ranges = [Interval(bounds.lower[0], bounds.upper[0]) for bounds in relaxation.ranges]
    own = [_shares(*pair) for pair in zip(errors.at_nodes(relaxation.ranges), ranges, strict=False)]
    # The first node where the error is large, or else the one where it is largest.
    index = max(range(len(own)), key=lambda i: (min(float(own[i].max()), _LARGE), -i))
    steep = [
        i
        for i in network.outgoing
        if i < max(index, len(own) * (products == "keep")) and _is_steep_variance(network, i, ranges[i])
    ]
    if steep:
        lower, upper = (float(side) for side in ranges[steep[-1]])
        advice = (
            "Bounds on smaller boxes do not suffer from that, and neither does what restrict gives."
            if products == "keep"
            else 'More pieces help little; use products="keep", which leaves normalisations exact, or a smaller box.'
        )
        cause = (
            f"It comes from unit 0 of {network.describe(steep[-1])}, which ranges from {lower:.3g} to {upper:.3g}: "
            f"1 / deviation is steep where the variance nearly vanishes. {advice}"
        )
    else:
        cause = (
            f"It first becomes large at unit {int(own[index].argmax())} of {network.describe(index)}. Use more pieces, "
            "which cut the error by about their square, or a smaller box."
        )
    worst = int(shares.argmax())
    size = f"{float(error[worst]):.3g}, and its certified range is only {float(outputs.width[worst]):.3g} wide"
    return (f"The error bound of output {worst} is {size}. {cause}",)


def _shares(error: Tensor, bounds: Interval) -> Tensor:
    """On a range that is as narrow as rounding, an error of that size is no fault."""
    return (error / (bounds.width + 1e-6 * bounds.magnitude + 1e-100)).nan_to_num(0)


def _is_steep_variance(network: Network, index: int, bounds: Interval) -> bool:
    root = any(isinstance(basis, InverseSquareRoot) for basis in network.outgoing[index].bases)
    return root and bool(bounds.upper > _STEEP * bounds.lower)
