"""A whole network as one linear map of functions of single neurons.

A curve is its chord plus a *residual*. Substituting the chords leaves every node linear in the released neurons, in
those residuals, and in one noise symbol for each product: the product of its factors' τ, which run from −1 to 1 over
their ranges. A neuron's residuals have few principal components. These are its *features*, taken as polylines through
its table's points. Outer nodes add *free* symbols, of which nothing is known but that they are within ±1.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics.rounding import UNDERFLOW, radius_of
from ..affine import Fit, Forms
from ..curve_fits import BasisFit
from ..grids import Spacing
from ..relaxation import Relaxation
from ..tables import Table
from .features import heaviest, joined, principal_components
from .roles import Roles

#: And so are the free symbols that together move a hidden neuron by this share of its range, on average.
_NEGLECTED_SYMBOLS = 5e-3
#: The cells on which the curves of a wide elementwise node are fitted by cubics.
_OUTER_CELLS = 32
_POINTS = 9  # for a node without curves


class Image(NamedTuple):
    """A node is centre + effects · symbols ± noise, with ``effects`` [box, size, symbol]."""

    centre: Tensor
    effects: Tensor
    noise: Tensor


class Part(NamedTuple):
    """One node's neurons. A released neuron's first residual is its τ."""

    #: [box, neuron, point] the points, and their τ.
    points: Tensor
    places: Tensor
    #: [box, neuron, residual, point] polylines within ±1, and how far the true residuals may be from them.
    residuals: Tensor
    errors: Tensor
    #: [box, neuron, basis] each basis function is level + chord · (z − middle) + peak · residual.
    level: Tensor
    peak: Tensor


class Lifting(NamedTuple):
    """The neurons are those of the released nodes, then those of the hidden ones."""

    roles: Roles
    parts: dict[int, Part]
    #: The same for all neurons together, padded. ``columns`` [neuron, residual] are the residuals' symbols.
    points: Tensor
    places: Tensor
    residuals: Tensor
    errors: Tensor
    columns: Tensor
    #: The symbols of the products between hidden neurons, and the positions of their factors among those neurons.
    products: Tensor
    left: Tensor
    right: Tensor
    free: Tensor
    #: For each target, and for the τ of all hidden neurons.
    images: dict[int, Image]
    hidden: Image
    #: [box, neuron, feature, point] within ±1, and where those that count are in the flat [neuron, feature].
    features: Tensor
    kept: Tensor
    #: [box, hidden, column] The hidden τ are their centre plus this times the kept features, followed by numbers
    #: within ±1: product symbols, free symbols, and one more for each hidden neuron.
    mixing: Tensor


def lift(relaxation: Relaxation, roles: Roles) -> Lifting:
    """All the nodes that are needed must have their ranges, except the last."""
    network, rounding = relaxation.network, relaxation.rounding
    parts = {index: _part(relaxation, index, index in roles.released) for index in (*roles.released, *roles.hidden)}
    forms = _forms(relaxation, roles, parts)
    every = torch.arange(forms.noise_symbols + 1, device=relaxation.ranges[0].lower.device)  # the last is padding
    symbols = {index: _symbols(forms, index, part, every, index in roles.released) for index, part in parts.items()}
    products = torch.cat([every[:0], *(every[forms.leftovers[index]] for index in roles.products)])
    free = every[~torch.isin(every, torch.cat([products, *(own.flatten() for own in symbols.values())]))]
    starts = dict(zip(roles.hidden, accumulate((network.nodes[i].size for i in roles.hidden), initial=0), strict=False))
    factors = [
        [starts[source] + entry % network.nodes[source].size for source in network.nodes[index].factors]
        for index in roles.products
        for entry in range(network.nodes[index].size)
    ]
    left, right = torch.tensor(factors, dtype=torch.long, device=every.device).reshape(-1, 2).T

    centre, effects, noise = (
        torch.cat(side, 1) for side in zip(*(_image(forms, i) for i in roles.hidden), strict=True)
    )
    middle = torch.cat([relaxation.ranges[index].middle for index in roles.hidden], 1)
    unit = torch.cat([radius_of(relaxation.ranges[index]) for index in roles.hidden], 1)
    hidden = Image((centre - middle) / unit, effects.div_(unit.unsqueeze(-1)), noise / unit)
    own = [hidden.effects[..., columns] for columns in symbols.values()]
    features, kept, loadings, noise = principal_components(
        own, [(p.residuals, p.errors) for p in parts.values()], rounding
    )
    # The free symbols that matter least are left to the noise.
    loose = hidden.effects[..., free]
    used = heaviest(loose.abs().sum(1), _NEGLECTED_SYMBOLS * len(unit[0])).any(0)
    noise += hidden.noise + loose[..., ~used].abs().sum(-1)
    noise += 8 * rounding * (hidden.centre.abs() + loadings.abs().sum(-1) + noise + 1)
    mixing = torch.cat([loadings, hidden.effects[..., products], loose[..., used], torch.diag_embed(noise)], -1)

    height = max(columns.shape[1] for columns in symbols.values())
    columns = torch.cat([pad(part, (0, height - part.shape[1]), value=len(every) - 1) for part in symbols.values()])
    points, places, residuals, errors = (joined([part[k] for part in parts.values()]) for k in range(4))
    images = {index: _image(forms, index) for index in roles.targets}
    return Lifting(
        roles,
        parts,
        points,
        places,
        residuals,
        errors,
        columns,
        products,
        left,
        right,
        free,
        images,
        hidden,
        features,
        kept,
        mixing,
    )


def _part(relaxation: Relaxation, index: int, released: bool) -> Part:
    bounds, table = relaxation.ranges[index], relaxation.tables.get(index)
    lower, upper, middle = (side.unsqueeze(-1) for side in (*bounds, bounds.middle))
    if table is None:
        shares = torch.linspace(0, 1, _POINTS, dtype=lower.dtype, device=lower.device)
        points = torch.lerp(lower, upper, shares).clamp(lower, upper).cummax(-1).values
        values = errors = level = points.unsqueeze(2)[:, :, :0]
    else:
        points, errors, level = table.points, table.errors, (table.values[..., :1] + table.values[..., -1:]) / 2
        values = table.values - level - table.chords.unsqueeze(-1) * (points - middle).unsqueeze(2)
    peak = (values.abs() + errors).amax(-1, keepdim=True) + UNDERFLOW
    places, values, errors = (points - middle) / radius_of(bounds).unsqueeze(-1), values / peak, errors / peak
    if released:
        values, errors = torch.cat([places.unsqueeze(2), values], 2), pad(errors, (0, 0, 1, 0))
    return Part(points, places, values, errors, level[..., 0], peak[..., 0])


def _forms(relaxation: Relaxation, roles: Roles, parts: dict[int, Part]) -> Forms:
    """Affine forms in which the shapes of a neuron's curves are its residuals."""
    network, ranges, last = relaxation.network, relaxation.ranges, max(roles.targets)
    forms = Forms(network, relaxation.rounding, ranges[0].transposed)
    forms.settle(ranges[0].transposed)
    for index in range(1, last + 1):
        if index in roles.released or index not in roles.needed:
            forms.release(ranges[index].transposed)
            continue
        fits = {source: _fit(relaxation, source, index, parts.get(source)) for source in network.incoming[index]}
        forms.extend(relaxation.linearised(index), fits, relaxation.size_of_terms(index).T, index in roles.products)
        if index < last:
            node = network.nodes[index]
            loose = index not in roles.products and (not node.is_affine or bool(fits.keys() & roles.outer))
            forms.settle(ranges[index].transposed, leftovers=loose)
    return forms


def _fit(relaxation: Relaxation, source: int, reader: int, part: Part | None) -> Fit:
    edges, bounds, table = relaxation.network.outgoing[source], relaxation.ranges[source], relaxation.tables[source]
    weight = edges.weights[reader]
    if part is None:  # the remainder is not merged, so it must be small
        points = Spacing(edges, bounds).points(weight.new_full((1,), _OUTER_CELLS))
        fine = Table.on(edges, points, relaxation.network.describe(source), table.peak)
        return BasisFit.on(fine, bounds, relaxation.rounding, cubic=True).weighted(weight, shared=edges.outputs > 1)
    level, slope = weight.flatten(1) @ part.level.flatten(1).T, torch.einsum("onb,xnb->onx", weight, table.chords)
    return Fit(level, slope, weight.flatten(1).unsqueeze(-1) * part.peak.flatten(1).T, 0 * level)


def _symbols(forms: Forms, index: int, part: Part, every: Tensor, released: bool) -> Tensor:
    """[neuron, residual]. Curves that feed nothing that is needed have no symbols, and get the padding."""
    shape = part.peak.shape[1:]
    shapes = every[forms.shapes[index]].view(shape) if index in forms.shapes else every[-1].expand(shape)
    places = every[forms.leftovers.get(index, slice(shape[0]))].unsqueeze(1)
    return torch.cat([places, shapes], 1) if released else shapes


def _image(forms: Forms, index: int) -> Image:
    centre, generators, noise = forms[index]
    noise = noise + 2 * forms.margin(centre.abs() + generators.abs().sum(1) + noise)
    return Image(
        centre.T, pad(generators.permute(2, 0, 1), (0, forms.noise_symbols + 1 - generators.shape[1])), noise.T
    )
