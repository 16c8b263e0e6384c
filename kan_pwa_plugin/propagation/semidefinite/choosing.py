"""Choose the parameters by Adam, on a smoothed bound with few points in float32. Nothing here affects soundness."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...clock import Deadline
from ...kernels.compilation import Kernels, kernels
from ...kernels.layout import ASCENT_ROWS, LANES, Array, Lifted
from ...numerics.eigenvalues import TopEigenpairs
from ...numerics.rounding import UNDERFLOW
from ...settings import options
from .inequality import Choice, row_weights, rows_of, times_form
from .lifting import Lifting

#: The grid points a neuron on which its parameters are chosen.
_SMOOTHED_POINTS = 32
#: Adam's learning rate at the first and the last step, and the decay of its two moments.
_FIRST_RATE = 0.2
_LAST_RATE = 0.02
_FIRST_MOMENT = 0.8
_SECOND_MOMENT = 0.95
#: How much the minima and the largest eigenvalue are smoothed, at the first and the last step.
_FIRST_TEMPERATURE = 0.07
_LAST_TEMPERATURE = 0.003
#: The curvature that each hidden neuron starts with, relative to how far it strays from its chord.
_FIRST_CURVATURE = 0.3
#: The semidefinite ascent is compiled up to so many hidden neurons times unknowns. Beyond, matrix products win.
_KERNEL_MIXING = 2**18


def choose(lifting: Lifting, effects: Tensor, steps: int, deadline: Deadline) -> Choice:
    """``effects`` [box, spec, symbol] are the objective's."""
    smoothed = _Smoothed(lifting, effects)
    point, small = smoothed.start(), lifting.mixing[0].numel() <= _KERNEL_MIXING
    code = kernels(deadline) if options().kernels and small and lifting.mixing.device.type == "cpu" else None
    if code is not None:
        point = smoothed.ascended_by(code, _schedule(steps), deadline)
    momentum, power = torch.zeros_like(point), torch.zeros_like(point)
    for temperature, rate, *_ in _schedule(steps) if code is None else ():
        if deadline.passed:
            break
        gradient = smoothed.gradient(point, temperature)
        momentum.lerp_(gradient, 1 - _FIRST_MOMENT)
        power.lerp_(gradient.square(), 1 - _SECOND_MOMENT)
        point.add_((momentum / power.sqrt()).nan_to_num_(0, 0, 0), alpha=rate)
    slopes, curvatures, weights, centres = (part.double() for part in smoothed.choice(point)[:4])
    slopes, curvatures = slopes * smoothed.scale, curvatures * smoothed.scale
    coefficients = effects + slopes @ lifting.hidden.effects
    return Choice(slopes, curvatures, weights, centres, coefficients[..., lifting.products], coefficients)


def _schedule(steps: int) -> list[tuple[float, ...]]:
    """For each step, its temperature and its rate, with Adam's correction. Then come the constants of the kernel."""
    rows: list[tuple[float, ...]] = []
    for step in range(steps):
        cooled = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (step / steps)
        rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / steps)
        rate *= (1 - _SECOND_MOMENT ** (step + 1)) ** 0.5 / (1 - _FIRST_MOMENT ** (step + 1))
        rows.append((cooled, rate, _FIRST_MOMENT, _SECOND_MOMENT, _FIRST_CURVATURE))
    return rows


class _Smoothed:
    """The bound as a function of a point [box, spec, parameter], in whose units all steps can have the same size."""

    def __init__(self, lifting: Lifting, effects: Tensor) -> None:
        hidden = lifting.mixing.shape[1]
        self._lifting, self._inputs = lifting, len(lifting.columns) - hidden
        self._parts = [hidden, hidden, lifting.mixing.shape[-1], len(lifting.kept)]
        own, products = effects[..., lifting.columns], effects[..., lifting.products].abs()
        curves = own[:, :, self._inputs :].transpose(1, 2) @ lifting.residuals[:, self._inputs :]
        heights = (curves.amax(-1) - curves.amin(-1)).mT
        heights = heights.index_add(-1, lifting.left, products).index_add(-1, lifting.right, products)
        #: [box, spec, 1] how far the hidden neurons stray from their chords, in all. The objective is divided by it.
        self.scale = heights.sum(-1, keepdim=True) + UNDERFLOW
        self._unit = (heights / self.scale + 0.25 / hidden).float()

        self._goal, self._model = _single(effects / self.scale), _single(lifting.hidden.effects)
        self._table = _thinned(lifting)
        self._centre, mixing = _single(lifting.hidden.centre).unsqueeze(1), _single(lifting.mixing)
        self._loadings, self._eigenpairs = mixing[..., : len(lifting.kept)], TopEigenpairs(mixing)
        weights = (self._unit @ mixing.square()).sqrt()
        self._weights = weights + 1e-8 * weights.sum(-1, keepdim=True)
        # The temperature is divided among the inputs, and again among the hidden neurons.
        self._crowd = torch.cat([mixing.new_full((size, 1, 1), size) for size in (self._inputs, hidden)])

    def start(self) -> Tensor:
        return self._unit.new_zeros(*self._unit.shape[:2], sum(self._parts))

    def ascended_by(self, code: Kernels, schedule: list[tuple[float, ...]], deadline: Deadline) -> Tensor:
        """The point that the compiled ascent reaches. It takes one box and spec at a time."""

        def padded(tensor: Tensor, mode: str = "constant") -> Array:
            widths = [(0, 0)] * (tensor.ndim - 1) + [(0, -tensor.shape[-1] % LANES)]
            return np.ascontiguousarray(np.pad(tensor.double().numpy(), widths, mode))  # type: ignore[call-overload]

        lifting, (boxes, specs, hidden) = self._lifting, self._unit.shape
        slots = np.full(lifting.features.shape[1:3], -1)
        np.put(slots, lifting.kept.numpy(), np.arange(len(lifting.kept)))
        columns, *indices = (
            np.ascontiguousarray(own)
            for own in (lifting.columns, lifting.products, lifting.left, lifting.right, lifting.free)
        )
        arrays = (
            padded(self._table, "edge"),
            padded(self._model),
            padded(_single(lifting.mixing).mT),
            self._centre[:, 0].double().numpy(),
        )
        goal, unit, weights = (
            padded(self._goal),
            *(own.double().contiguous().numpy() for own in (self._unit, self._weights)),
        )
        points, steps = np.zeros((boxes, specs, sum(self._parts))), np.array(schedule).reshape(-1, 5)
        length = LANES * max(weights.shape[-1], hidden + LANES, 4 * LANES, goal.shape[-1] // LANES, arrays[0].shape[-1])

        def ascend(at: tuple[int, int]) -> None:
            if not deadline.passed:
                table, model, mixing, centre = (own[at[0]] for own in arrays)
                lifted = Lifted(table, model, mixing, np.ascontiguousarray(centre), columns, slots, *indices)
                code.choose_parameters(
                    lifted, goal[at], unit[at], weights[at], steps, points[at], np.zeros((ASCENT_ROWS, length))
                )

        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(ascend, product(range(boxes), range(specs))))
        return torch.from_numpy(points).float().nan_to_num_(0, 0, 0)

    def choice(self, point: Tensor) -> Choice:
        """This also moves ``point`` back within its bounds."""
        slopes, curvatures, logs, centres = point.split(self._parts, -1)
        slopes, curvatures = self._unit * slopes, self._unit * (_FIRST_CURVATURE + curvatures)
        weights = self._weights * logs.exp()
        coefficients = self._goal + slopes @ self._model
        return Choice(
            slopes, curvatures, weights, centres.clamp_(-1, 1), coefficients[..., self._lifting.products], coefficients
        )

    def gradient(self, point: Tensor, temperature: float) -> Tensor:
        """Each entry up to a positive factor, which Adam does not see."""
        lifting, choice = self._lifting, self.choice(point)
        left, right, kept, centres = lifting.left, lifting.right, lifting.kept, choice.centres
        form = partial(times_form, lifting, choice)
        ratios, vectors, images = self._eigenpairs.update(form, choice.weights)
        largest = ratios[..., -1:].clamp(min=1e-20)
        emphasis = (ratios / largest).clamp(min=1e-2).log().div(temperature).softmax(-1).unsqueeze(-1)
        ratio = largest * emphasis[..., -1, :].pow(-temperature)
        prices = choice.weights * ratio

        # Each neuron's smoothed minimum is reached by a distribution on its points, whose moments are all that matters.
        middle, count = self._centre + centres @ self._loadings.mT, lifting.columns.shape[1]
        own = choice.coefficients[..., lifting.columns]
        mix = torch.cat([own, row_weights(lifting, choice._replace(weights=prices), middle)], -1).transpose(1, 2)
        moments = ((mix @ self._table).mul_(self._crowd / -temperature).softmax(-1) @ self._table.mT).transpose(1, 2)
        residuals, first, second, taus = moments.split([count, *2 * [lifting.features.shape[2]], 3], -1)
        first, second = first.flatten(2)[..., kept], second.flatten(2)[..., kept]
        tau, square, sag = taus[:, :, self._inputs :].unbind(-1)
        paid = prices * pad(second + centres * (centres - 2 * first), (0, prices.shape[-1] - len(kept)), value=1)
        # The swings of the hidden neurons that the eigenvectors deliver for what is paid.
        emphasis = emphasis * paid.sum(-1)[..., None, None]
        swings = images * (emphasis / ratio.unsqueeze(-1)).sqrt().mT
        products = (swings[:, :, left] * swings[:, :, right]).sum(-1) + tau[..., left] * middle[..., right]
        products += (tau[..., right] - middle[..., right]) * middle[..., left]
        symbols = choice.coefficients.mul(-len(lifting.free) / temperature).tanh_()
        symbols[..., lifting.columns], symbols[..., lifting.products] = residuals, products
        gradients = [
            self._centre + symbols @ self._model.mT - tau,
            square + middle * (middle - 2 * tau) + sag * (choice.curvatures > 0) - swings.square().sum(-1),
            choice.weights * (emphasis.mT @ vectors.square())[..., 0, :] - paid,
            prices[..., : len(kept)] * (first - centres) - form((tau - middle).unsqueeze(-1))[..., 0] @ self._loadings,
        ]
        return torch.cat(gradients, -1).nan_to_num_(0, 0, 0)


def _thinned(lifting: Lifting) -> Tensor:
    """[box, neuron, row, point] ``residuals``, then ``rows_of``, on a few points. Short tables repeat
    their last point.
    """
    last = (lifting.points < lifting.points[..., -1:]).sum(-1, keepdim=True)
    shares = torch.linspace(0, 1, _SMOOTHED_POINTS, device=last.device)
    chosen = (last * shares).round().long().unsqueeze(2)
    tables = lifting.residuals, lifting.features, lifting.places.unsqueeze(2)
    residuals, features, places = (table.gather(-1, chosen.expand(*table.shape[:3], -1)) for table in tables)
    return _single(torch.cat([residuals, rows_of(features, places[:, :, 0])], 2))


def _single(tensor: Tensor) -> Tensor:
    """float32, without the numbers so small that their products would be subnormal, which is slow."""
    return tensor.where(tensor.abs() > 1e-12, 0.0).float()
