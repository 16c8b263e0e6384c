"""A change of units changes no verdict and breaks no bound, in any kind of query.

The truth is a dense grid on the network in its first units. Scales go from 10⁻¹² to 10¹², for each input and for the
outputs. A shift is counted in multiples of the scale, and goes up to 10¹² too, where float64 has few digits left:
beyond ``NEAR``, answers must still be right, but may be loose or ``unknown``.
"""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.network.nodes import Input, Layer, Linear
from tests.tools import rbf_network

NEAR = 1e4
WORK = {"timeout": None, "max_subproblems": 3000}
GRID = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, 257, dtype=torch.float64)])


@cache
def original(kind):
    if kind == "gaussian":
        return rbf_network([2, 3, 2], seed=1)
    with torch.random.fork_rng():
        torch.manual_seed(4)
        activation = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}[kind]()
        module = torch.nn.Sequential(torch.nn.Linear(2, 5), activation, torch.nn.Linear(5, 2)).double()
    module[0].weight.data *= 3
    return kp.load(module)


class Units:
    """A network on the square [−1, 1]², with inputs (x + x_shift) · x_scale and outputs (y + y_shift) · y_scale."""

    def __init__(self, kind, x_scale, x_shift, y_scale, y_shift):
        self.arguments = kind, x_scale, x_shift, y_scale, y_shift
        self.first, self.x_scale, self.x_shift, self.y_scale, self.y_shift = original(kind), *self.arguments[1:]
        self.x_scale = np.array(x_scale)
        self.lower, self.upper = self.x(-1), self.x(1)
        self.near = max(abs(x_shift), abs(y_shift)) <= NEAR
        #: In the first units: what the change of units itself loses to rounding.
        self.noise = 1e-14 * (1 + abs(x_shift) + abs(y_shift))
        self.network = self.converted(self.first)

    def __repr__(self):
        return f"Units{self.arguments}"

    def converted(self, network):
        def affine(source, scale, shift):
            ones = torch.ones(2, dtype=torch.float64)
            return Layer(ones * shift, (Linear(source, (ones * torch.as_tensor(scale, dtype=ones.dtype)).diag()),))

        inner = [node.renumbered(range(1, len(network.nodes) + 1)) for node in network.nodes[1:]]
        last = affine(len(network.nodes), self.y_scale, self.y_shift * self.y_scale)
        return kp.Network((Input((2,)), affine(0, 1 / self.x_scale, -self.x_shift), *inner, last))

    def x(self, first):
        return (np.asarray(first) + self.x_shift) * self.x_scale

    def y(self, first):
        return (np.asarray(first) + self.y_shift) * self.y_scale

    def first_x(self, x):
        return torch.as_tensor(x / self.x_scale - self.x_shift)

    def first_y(self, y):
        return y / self.y_scale - self.y_shift

    def assert_bounds(self, lower, upper, seen, excess):
        """In the first units, the bounds hold the values ``seen``, and are at most ``excess`` outside them."""
        for room in seen.amin(0).numpy() - lower, upper - seen.amax(0).numpy():
            assert (room >= -self.noise).all()
            assert not self.near or (room <= excess).all()

    def assert_verdict(self, found, expected):
        assert found == expected or (not self.near and found == "unknown")


scales = st.sampled_from([1e-12, 1e12, 1e-9, 1e9, 3e-5, 7e5, 1.0])
shifts = st.sampled_from([0.0, 0.0, 3.0, -273.15, NEAR, -1e8, 1e12])
units = st.builds(
    Units, st.sampled_from(["gaussian", "relu", "tanh"]), st.tuples(scales, scales), shifts, scales, shifts
)


def in_any_units(test):
    test = settings(max_examples=4)(given(units=units)(test))
    test = example(units=Units("gaussian", (1e12, 1e-12), 3.0, 1e-12, 0.0))(test)
    return example(units=Units("tanh", (1e-12, 1e-12), 0.0, 1e12, -273.15))(test)


def slopes(network, output=0):
    x = GRID.clone().requires_grad_()
    return torch.autograd.grad(network.trace(x)[-1][:, output].sum(), x)[0]


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown"])
@in_any_units
def test_bounds_without_search(method, units):
    found, first = kp.bounds(units.network, units.lower, units.upper, method), kp.bounds(units.first, -1, 1, method)
    seen = units.first(GRID)
    excess = 1.25 * np.maximum(seen.amin(0).numpy() - first.lower, first.upper - seen.amax(0).numpy()) + 0.01
    units.assert_bounds(units.first_y(found.lower), units.first_y(found.upper), seen, excess)


@pytest.mark.parametrize(("method", "solver"), [("bab", "auto"), ("milp", "highs"), ("milp", "gurobi")])
@in_any_units
def test_searches_under_a_constraint(method, solver, units):
    constraint = [1 / units.x_scale], [2 * units.x_shift + 0.25]
    options = {"outputs": [0], "constraints": constraint, "solver": solver, "gap": 0.02, **WORK}
    found = kp.bounds(units.network, units.lower, units.upper, method, **options)
    seen = units.first(GRID[GRID.sum(1) <= 0.25])[:, :1]
    units.assert_bounds(units.first_y(found.lower), units.first_y(found.upper), seen, 0.03 * np.ptp(seen.numpy()))
    assert not units.near or (found.status == "optimal" and not found.notes)
    assert max(units.first_x(x[0]).sum() for x in (found.argmin, found.argmax)) <= 0.25 + 1e-9 + 1000 * units.noise


@in_any_units
def test_abstractions(units):
    abstraction, first = (
        kp.abstract(units.network, units.lower, units.upper, pieces=8),
        kp.abstract(units.first, -1, 1, pieces=8),
    )
    x = torch.as_tensor(units.x(GRID[::7]))
    error = abstraction.error_bound / units.y_scale
    assert (np.abs(np.asarray(abstraction(x) - units.network(x))) / units.y_scale <= error + units.noise).all()
    assert not units.near or (error <= 1.5 * first.error_bound + 1e-4).all()
    found = kp.bounds(abstraction, units.lower, units.upper, "milp", solver="highs", outputs=[0], **WORK)
    seen = units.first(GRID)[:, :1]
    units.assert_bounds(units.first_y(found.lower), units.first_y(found.upper), seen, 2 * error[0] + 0.01)


@in_any_units
def test_optima(units):
    seen = units.first(GRID)
    middle = float(seen[:, 1].median())
    options = {"atol": 1e-4 * units.y_scale, "rtol": 0, **WORK}
    box = units.network, units.lower, units.upper
    for constraint, values in (None, seen[:, :1]), (([[0, 1]], [units.y(middle)]), seen[seen[:, 1] <= middle, :1]):
        least, most = (find(*box, output_constraints=constraint, **options) for find in (kp.minimize, kp.maximize))
        units.assert_bounds(units.first_y(least.bound), units.first_y(most.bound), values, 0.02)
        assert not units.near or least.status == most.status == "optimal"
    impossible = kp.minimize(*box, output_constraints=([[0, 1]], [units.y(seen[:, 1].min() - 0.1)]), **options)
    assert impossible.x is None and (impossible.status == "infeasible" or not units.near)


@in_any_units
def test_verify(units):
    most = float(units.first(GRID)[:, 0].max())
    text = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0", "Y_1"))
    for i in range(2):
        text += f"(assert (>= X_{i} {units.lower[i]:.17e}))(assert (<= X_{i} {units.upper[i]:.17e}))"
    for threshold, expected in (most + 0.02, "unsat"), (most - 0.02, "sat"):
        found = kp.verify(units.network, f"{text}(assert (>= Y_0 {units.y(threshold):.17e}))", **WORK)
        units.assert_verdict(found.verdict, expected)


@in_any_units
def test_certify(units):
    kind, x_scale, *rest = units.arguments
    # One radius serves all inputs, and the ReLU network knows only one class.
    units = Units(kind.replace("relu", "tanh"), (x_scale[0],) * 2, *rest)
    lead = units.first(GRID) @ torch.tensor([1.0, -1.0], dtype=torch.float64)
    centre = GRID[lead.abs().where(GRID.abs().amax(1) <= 0.5, 0).argmax()]
    label, distance = int(lead[(centre == GRID).all(1)] < 0), (GRID - centre).abs().amax(1)
    beaten = lead * (1 - 2 * label) < 0
    assert beaten.any()
    edge = float(distance[beaten].min())
    for radius, robust in (min(0.8 * edge, 0.5), True), (1.2 * edge, False):
        found = kp.certify(
            units.network,
            units.x(centre)[None],
            radius * x_scale[0],
            labels=[label],
            method="bab",
            timeout=2 if not units.near else 600,
            workers=0,
        )
        units.assert_verdict(found.rows[0]["status"], "certified" if robust else "falsified")


@pytest.mark.parametrize(("norm", "dual"), [("inf", 1), (2, 2), (1, np.inf)])
@in_any_units
def test_lipschitz(norm, dual, units):
    seen = np.linalg.norm(slopes(units.first).numpy() * units.y_scale / units.x_scale, dual, axis=1).max()
    found = kp.lipschitz(units.network, units.lower, units.upper, norm=norm, gap=0.02, **WORK)
    assert found.upper >= seen * (1 - 10 * units.noise)
    if units.near and units.arguments[0] != "relu":
        assert found.upper <= 1.05 * seen and found.status == "optimal"


@in_any_units
def test_monotonic(units):
    slope = slopes(units.first)[:, 0]
    centre = GRID[slope.abs().where(GRID.abs().amax(1) <= 0.9, 0).argmax()]
    nearby = slope[(GRID - centre).abs().amax(1) <= 0.04]
    right, wrong = ("increasing", "decreasing")[:: int(nearby[0].sign())]
    assert (nearby * nearby[0] > 0).all()
    for direction, expected in (right, "unsat"), (wrong, "sat"):
        found = kp.monotonic(units.network, units.x(centre - 0.03), units.x(centre + 0.03), **{direction: [0]}, **WORK)
        units.assert_verdict(found.verdict, expected)


@in_any_units
def test_differences(units):
    other = original("tanh" if units.arguments[0] == "relu" else "relu")
    both = kp.difference(units.network, units.converted(other))
    found = kp.bounds(both, units.lower, units.upper, "bab", outputs=[0], gap=0.02, **WORK)
    seen = (units.first(GRID) - other(GRID))[:, :1]
    units.assert_bounds(found.lower / units.y_scale, found.upper / units.y_scale, seen, 0.03 * np.ptp(seen.numpy()))
