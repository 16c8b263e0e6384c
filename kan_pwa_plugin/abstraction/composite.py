"""A model that calls abstractions, such as a plant in a loop with an abstracted controller."""

from typing import Any

import torch
from torch import Tensor

from ..errors import DomainError, InputError, ModelError
from ..network.marks import Restricted
from ..network.plain_torch import is_recorded
from ..numerics.interval import Interval, halved
from ..propagation.methods import CROWN, relax, tight_range
from .abstraction import Abstraction, Summary

#: Boxes are halved, to show that they stay in a domain, until so many have been bounded besides the given ones.
_MOST_PARTS = 2048


class Composite(Abstraction):
    """An abstraction of the model that has the original networks in the places of their abstractions.

    It is no ReLU network, and its domain need be no box: ``lower`` and ``upper`` are those of a box around the domain.
    """

    _form: Restricted

    def __init__(self, network: Restricted) -> None:
        unknown = torch.full((network.outputs,), torch.inf, dtype=torch.float64)
        super().__init__(network, network.box, Summary("none", "none", "none", 0, 0, 0.0, 0.0), unknown)

    def __call__(self, x: Any) -> Any:
        if is_recorded(x):
            raise ModelError("a loaded model with an abstraction in it cannot be traced; call the model itself")
        return self._form(x)

    def __repr__(self) -> str:
        return f"Abstraction(in {self._form!r})"

    def _relu_form(self) -> Restricted:
        raise InputError(
            "this takes a ReLU network, and the model only has an abstraction in it; abstract the whole model on a box"
        )

    def _check_inside(self, box: Interval) -> None:
        """The first abstraction to leave its domain is fed by others that have not, so the bounds cover its inputs."""
        fed, allowed, budget = self._form.fed, self._form.allowed, _MOST_PARTS
        if fed is None:
            return
        scale = box.width.amax(0).clamp(min=1e-300)
        while True:
            _refuse_any(fed(box.middle), allowed, "takes")
            found = _ranges(self._form, box)
            doubtful = ~((found.lower >= allowed.lower) & (found.upper <= allowed.upper)).all(1)
            if not doubtful.any():
                return
            lower, upper = box.lower[doubtful], box.upper[doubtful]
            if (budget := budget - max(2 * len(lower), fed.widest // 64, 32)) < 0:
                _refuse_any(torch.cat([found.lower, found.upper]), allowed, "may take")
            box = halved(Interval(lower, upper), scale)


@torch.no_grad()
def _ranges(network: Restricted, box: Interval) -> Interval:
    """[box, entry] bounds on what the abstractions are fed."""
    assert (fed := network.fed) is not None
    parts = zip(*(side.split(max(1, fed.batch_size // 64)) for side in box), strict=True)
    found = [tight_range(relax(fed, Interval(*part), CROWN, len(fed.nodes))) for part in parts]
    return Interval(*(torch.cat(side) for side in zip(*found, strict=True)))


def _refuse_any(values: Tensor, allowed: Interval, verb: str) -> None:
    """``values`` is [row, entry]."""
    outside = ~((values >= allowed.lower) & (values <= allowed.upper))
    if outside.any():
        row, i = outside.nonzero()[0].tolist()
        raise DomainError(
            f"on this box, an input of an abstraction in the model {verb} the value {values[row, i].item()!r}, outside "
            f"the abstraction's domain [{allowed.lower[i].item()!r}, {allowed.upper[i].item()!r}]; "
            "abstract on a larger box, or clamp that input"
        )
