"""A single affine form whose least value bounds an objective, among the traces that keep some limits."""

import torch
from torch import Tensor

from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from .affine import Form, Forms

#: How many constraints an affine bound takes in, the most violated first.
_CONSTRAINT_ROUNDS = 2


def combined(weights: Tensor, form: Form) -> Form:
    """The single form Σ weights · form, with ``weights`` [size, box]."""
    return Form(
        (weights * form.centre).sum(0, keepdim=True),
        (weights.unsqueeze(1) * form.generators).sum(0, keepdim=True),
        (weights.abs() * form.noise).sum(0, keepdim=True),
    )


def within_limits(form: Form, forms: Forms, limits: dict[int, Interval]) -> Form:
    """``form`` plus multiples of the nodes' ``limits`` [size] that its least corner breaks most."""
    rows = [row for index, own in limits.items() for row in _excesses(forms[index], own)]
    if not rows:
        return form
    width = max(row.generators.shape[1] for row in (form, *rows))
    form, *rows = (_padded(row, width) for row in (form, *rows))
    centres, generators, noises = (torch.cat(parts) for parts in zip(*rows, strict=True))
    for _ in range(_CONSTRAINT_ROUNDS):
        excess = centres - noises - (generators * form.generators.sign()).sum(1)
        row = (excess / generators.abs().sum(1)).nan_to_num(-torch.inf).argmax(0, keepdim=True)
        centre, noise = centres.gather(0, row), noises.gather(0, row)
        slopes = generators.gather(0, row.expand(1, width, -1))
        # The bound is concave in the multiplier, and bends most where an input's generator changes sign.
        bends = (-form.generators / slopes)[0, : forms.network.inputs]
        trials = torch.cat([bends, 0 * noise]).nan_to_num(0, 0, 0).clamp(min=0)
        values = trials * (centre - noise) - torch.addcmul(form.generators, trials[:, None], slopes).abs().sum(1)
        weight = trials.gather(0, values.nan_to_num(-torch.inf).argmax(0, keepdim=True))
        size = weight * (centre.abs() + slopes.abs().sum(1)) + form.centre.abs() + form.generators.abs().sum(1)
        form = Form(
            form.centre + (weight * centre).where(weight > 0, 0.0),
            form.generators + weight * slopes,
            form.noise + (weight * noise + forms.margin(size)).where(weight > 0, 0.0),
        )
    return form


def _excesses(form: Form, limits: Interval) -> list[Form]:
    """How far a node is beyond each of its finite limits, which is never positive on a trace of interest."""
    parts = []
    for sign, limit in (-1, limits.lower), (1, limits.upper):
        if (rows := limit.isfinite()).any():
            noise = form.noise[rows] + ROUNDING * limit[rows, None].abs()
            parts.append(Form(sign * (form.centre[rows] - limit[rows, None]), sign * form.generators[rows], noise))
    return parts


def _padded(form: Form, noise_symbols: int) -> Form:
    return form._replace(
        generators=torch.nn.functional.pad(form.generators, (0, 0, 0, noise_symbols - form.generators.shape[1]))
    )
