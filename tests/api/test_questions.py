"""Slopes, differences, optima and balls, against grids, autograd and closed forms."""

import copy
import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
import torch
from click.testing import CliRunner
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.cli import commands
from tests.families.models import FAMILIES, Apply, fix_edge, pykan
from tests.network.test_derivatives import autograd_jacobian
from tests.tools import AMPLE, assert_contains, attained, box_of, family, rbf_network, width

GRID = torch.cartesian_prod(*[torch.linspace(-1, 1, 201, dtype=torch.float64)] * 2)


@pytest.mark.parametrize(("norm", "dual"), [(1, math.inf), (2, 2), ("inf", 1)])
@pytest.mark.parametrize("name", ["fastkan-base", "mlp-tanh"])
def test_a_lipschitz_constant_is_the_largest_dual_norm(name, norm, dual):
    truth, network = family(name)
    largest = float(autograd_jacobian(truth, GRID / 2)[:, 1].norm(dual, dim=1).max())
    result = kp.lipschitz(network, -0.5, 0.5, output=1, norm=norm, gap=0.02, **AMPLE)
    assert result.status == "optimal" and largest <= result.upper <= 1.021 * result.attained <= 1.03 * largest
    assert float(autograd_jacobian(truth, torch.tensor(result.x[None]))[0, 1].norm(dual)) == pytest.approx(
        result.attained
    )


def test_a_jump_has_no_lipschitz_constant_and_no_verdict():
    network = kp.load(Apply(lambda x: x - (x > 0.3).to(x.dtype)), example_input=torch.rand(1, 1))
    assert (result := kp.lipschitz(network, 0, 1, **AMPLE)).upper == math.inf and "jump" in result.notes[-1]
    assert kp.monotonic(network, 0, 1, increasing=[0], **AMPLE).verdict == "unknown"
    assert kp.lipschitz(network, 0.4, 1, **AMPLE).upper == pytest.approx(1, 2e-3)


def test_monotonicity_is_proved_or_refuted():
    network = kp.load(
        Apply(lambda x: (x[:, :1].sin() - x[:, 1:] ** 3 - 0.1 * x[:, 1:]).tanh()), example_input=torch.rand(1, 2)
    )
    assert kp.monotonic(network, -1, 1, increasing=[0], decreasing=[1], **AMPLE).verdict == "unsat"
    result = kp.monotonic(network, -1, 1.6, increasing=[0], decreasing=[1], **AMPLE)
    assert result.verdict == "sat" and result.counterexample[0] > math.pi / 2 and "input 0" in result.notes[-1]
    relu = kp.load(nn.ReLU(), example_input=torch.rand(1, 1))
    assert kp.monotonic(relu, -1, 1, increasing=[0], atol=1e-9, **AMPLE).verdict == "unsat"


def perturbed(module, size):
    other = copy.deepcopy(module)
    for parameter in (p for p in other.parameters() if p.requires_grad):
        parameter.data += size * torch.randn_like(parameter)
    return other


@pytest.mark.parametrize("size", [1e-4, 0.5])
@pytest.mark.parametrize("name", ["fastkan-base", "fastkan", "efficient-kan", "mlp-relu", "pykan-products"])
def test_a_difference_is_sound_and_narrow_where_the_networks_are_close(name, size):
    module = FAMILIES[name](2, 0).double()
    first, second = kp.load(module), kp.load(perturbed(module, size))
    gap = kp.difference(first, second)
    assert torch.allclose(gap(GRID[::97]), first(GRID[::97]) - second(GRID[::97]), atol=1e-9)
    truth = attained(lambda x: first(x) - second(x), box_of(first, 0.1, 0.9), 500, 10)
    for method in "ibp", "crown", "bab":
        assert_contains(result := kp.bounds(gap, 0.1, 0.9, method, max_subproblems=200), *truth, 1e-12)
        assert (
            size > 0.1
            or name in ("fastkan", "pykan-products")
            or width(result) < 0.03 * width(kp.bounds(first, 0.1, 0.9))
        )


def test_a_pruned_network_is_paired_with_its_original():
    whole = rbf_network([2, 5, 1])
    first, last = whole.nodes[1:]
    last.curves[0].weight[:, 1] *= 1e-3
    kept = [3, 0, 2, 4]
    layers = [
        type(first)(
            first.bias[kept], curves=(type(first.curves[0])(0, first.curves[0].basis, first.curves[0].weight[kept]),)
        ),
        type(last)(last.bias, curves=(type(last.curves[0])(1, last.curves[0].basis, last.curves[0].weight[:, kept]),)),
    ]
    pruned = whole.with_nodes([whole.nodes[0], *layers])
    result, values = kp.bounds(kp.difference(whole, pruned), -1, 1), whole(GRID) - pruned(GRID)
    assert_contains(result, float(values.min()), float(values.max()))
    assert width(result) < 1.2 * float(values.max() - values.min())


def test_a_difference_has_derivatives_and_an_export(tmp_path):
    model = pykan([2, 2, 1])
    other = copy.deepcopy(kp.load(model))
    fix_edge(model, 0, 0, 0, "sin", [0.1, 0, 0.1, 0])
    gap = kp.difference(model, other)
    assert torch.allclose(kp.jacobian(gap)(GRID[5::997]), autograd_jacobian(gap, GRID[5::997]).flatten(1))
    kp.export(gap, tmp_path / "gap.onnx")
    assert torch.allclose(kp.load(tmp_path / "gap.onnx")(GRID[::997]), gap(GRID[::997]), atol=1e-5)


def test_an_error_bound_is_tightened_on_request():
    network = rbf_network([2, 4, 1])
    plain, tight = (kp.abstract(network, -1, 1, tighten=seconds) for seconds in (0, 60))
    worst = float((network(GRID) - tight(GRID)).abs().max())
    assert worst <= tight.error_bound[0] <= 1.05 * worst < plain.error_bound[0]


@pytest.mark.parametrize("same", [False, True])
def test_a_property_of_two_networks(same):
    module = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    f, g = kp.load(module), kp.load(perturbed(module, 0.01))
    most = float((f(GRID) - g(GRID)).max() if same else f(GRID).max() - g(GRID).min())
    text = "(vnnlib-version <2.0>)" + "".join(
        f"(declare-network {n} (declare-input X{n} real [2]) (declare-output Y{n} real [1]))" for n in "fg"
    )
    text += "".join(f"(assert (<= -1 X{n}[{i}] 1))" for n in "fg"[: 2 - same] for i in (0, 1))
    text += "(assert (== Xf[0] Xg[0]))(assert (== Xg[1] Xf[1]))" * same
    assert (
        kp.verify({"g": g, "f": f}, f"{text}(assert (>= Yf[0] (+ Yg[0] {most + 1e-3:.6f})))", **AMPLE).verdict
        == "unsat"
    )
    x = kp.verify([f, g], f"{text}(assert (>= Yf[0] (+ Yg[0] {most - 1e-3:.6f})))", **AMPLE).counterexample
    assert f(x[:2]) - g(x[2:]) >= most - 1.1e-3 and (not same or (x[:2] == x[2:]).all())
    with pytest.raises(kp.InputError, match="declares 1 outputs for g, but that network has 2"):
        kp.verify([f, nn.Linear(2, 2)], f"{text}(assert (>= Yf[0] Yg[0]))")


@pytest.mark.parametrize("name", ["fastkan-base", "efficient-kan", "mlp-relu"])
def test_a_network_and_its_jacobian_are_read_inside_a_module(name):
    network = family(name)[1]
    slopes = kp.jacobian(network, outputs=[0])
    module = Apply(lambda x: (slopes(x) * x).sum(1, keepdim=True) - network(x)[:, :1])
    read = kp.load(module, example_input=torch.rand(2, 2))
    assert torch.allclose(read(GRID[3::397]), module(GRID[3::397]), atol=1e-6)
    assert_contains(kp.bounds(read, 0.1, 0.3), *attained(module, box_of(read, 0.1, 0.3), 300, 5), 1e-6)


@pytest.mark.parametrize("on_outputs", [False, True])
@pytest.mark.parametrize("on_inputs", [False, True])
@pytest.mark.parametrize(("search", "sign"), [(kp.minimize, 1), (kp.maximize, -1)])
def test_optima_under_constraints(search, sign, on_inputs, on_outputs):
    network = rbf_network([2, 4, 2])
    y, level = network(GRID), float(network(GRID)[:, 1].quantile(0.3))
    options = {
        "constraints": ([[1, 2]], [0.2]) if on_inputs else None,
        "output_constraints": ([[0, 1]], [level]) if on_outputs else None,
    }
    allowed = ((GRID @ torch.tensor([1.0, 2]).double() <= 0.2) | (not on_inputs)) & (
        (y[:, 1] <= level) | (not on_outputs)
    )
    best = float((sign * y[allowed, 0]).min())
    result = search(network, -1, 1, atol=1e-4, rtol=0, **options, **AMPLE)
    assert result.status == "optimal" and best - 0.05 < sign * result.value <= sign * result.bound + 1e-4 <= best + 1e-4
    assert network(result.x)[0] == pytest.approx(result.value) and (
        not on_outputs or network(result.x)[1] <= level + 1e-12
    )
    assert not on_inputs or result.x @ [1, 2] <= 0.2 + 1e-9


def test_impossible_output_constraints_are_infeasible():
    network = rbf_network([2, 4, 2])
    result = kp.minimize(
        network, -1, 1, output_constraints=([[0, 1]], [float(network(GRID)[:, 1].min()) - 0.01]), **AMPLE
    )
    assert (result.status, result.x, result.bound) == ("infeasible", None, math.inf)


def test_the_pyomo_block_holds_the_networks_maximum():
    network, model = rbf_network([2, 3, 1]), pyo.ConcreteModel()
    model.kan = pyo.Block()
    added = kp.add_kan_block(model.kan, network, -1, 1, pieces=10)
    model.objective = pyo.Objective(expr=added.y[0], sense=pyo.maximize)
    pyo.SolverFactory("appsi_highs").solve(model)
    best, error, x = (
        float(network(GRID).max()),
        2 * added.abstraction.error_bound[0],
        [pyo.value(model.kan.inputs[i]) for i in (0, 1)],
    )
    assert best - 1e-3 <= pyo.value(model.objective) <= network(x)[0] + error


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2)])
def test_a_linear_classifier_is_certified_up_to_its_distance(norm, dual):
    module, x = nn.Linear(30, 1), np.random.default_rng(0).normal(size=(1, 30))
    distance = abs(kp.load(module)(x).item()) / np.linalg.norm(module.weight.detach().numpy()[0], dual)
    inside, outside = (kp.certify(module, x, share * distance, norm=norm, workers=0).rows[0] for share in (0.96, 1.02))
    assert (inside["status"], outside["status"]) == ("certified", "falsified")
    assert np.linalg.norm(json.loads(outside["counterexample"]) - x[0], norm) <= 1.02 * distance


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("name", ["fastkan-base", "fastkan", "efficient-kan", "mlp-relu"])
def test_a_balls_margin_holds_and_beats_its_box(name, norm):
    network, x = family(name, 3)[1], np.array([[0.3, -0.4, 0.9]])
    ball, box = (kp.certify(network, x, 0.15, norm=own, workers=0).rows[0] for own in (norm, "inf"))
    steps = torch.randn(4000, 3).double() ** 3
    y = network(
        torch.from_numpy(x)
        + 0.15 * steps / steps.norm(norm, dim=1, keepdim=True) * (torch.rand(4000, 1) * 3).clamp(max=1)
    )
    assert box["margin"] - 1e-3 < ball["margin"] <= float((y[:, ball["label"]] - y[:, 1 - ball["label"]]).min())


@pytest.mark.parametrize(
    ("command", "key", "expected"),
    [
        ("maximize --radius 1", "value", pytest.approx(1.071, abs=1e-3)),
        ("minimize --radius 1 --output-constraints -1,-0.5 --atol 1e-3", "value", pytest.approx(0.5, abs=2e-3)),
        ("monotonic --radius 1 --increasing 0", "verdict", "sat"),
        ("lipschitz --radius 0.1 --norm 2", "status", "optimal"),
        ("diff examples/demo.onnx --radius 1", "upper", [pytest.approx(0, abs=1e-9)]),
    ],
)
def test_commands(command, key, expected, monkeypatch, request):
    monkeypatch.chdir(request.config.rootpath)
    name, *options = command.split()
    done = CliRunner().invoke(commands, [name, "examples/demo.onnx", *options, "--json"], catch_exceptions=False)
    assert json.loads(done.stdout)[key] == expected


JUMPS = {
    "between far clamps": lambda x: torch.where(x > 0, x - 1, x).clamp(-1e6, 1e6),
    "small, between clamps": lambda x: torch.where(x > 0, x - 0.01, x).clamp(-1e3, 1e3),
    "before a steep rise": lambda x: torch.where(x > 0, (25 * x).exp() - 2, x),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_counts_however_large_the_function_is_elsewhere(name):
    network = kp.load(Apply(JUMPS[name]), example_input=torch.rand(1, 1))
    assert kp.lipschitz(network, -0.01, 0.01, **AMPLE).upper == math.inf
    assert kp.monotonic(network, -0.01, 0.01, increasing=[0], **AMPLE).verdict == "unknown"
    module = nn.Sequential(nn.Linear(2, 2), Apply(JUMPS[name]), nn.Linear(2, 1)).double()
    module[0].bias.data.zero_()
    moved = copy.deepcopy(module)
    moved[0].bias.data += 1e-3
    values = (module(GRID / 100) - moved(GRID / 100)).detach()
    assert_contains(kp.bounds(kp.difference(module, moved), -0.01, 0.01), float(values.min()), float(values.max()))


def test_a_slight_step_is_a_jump():
    network = kp.load(Apply(lambda x: torch.where(x > 0, x - 2.0**-24, x)), example_input=torch.rand(1, 1))
    assert kp.lipschitz(network, -1, 1, **AMPLE).status == "jump"
    assert not kp.jacobian(kp.jacobian(family("efficient-kan")[1])).assumptions


def test_a_slope_that_exists_only_on_a_kink_is_no_witness():
    flat = kp.load(Apply(lambda x: -x.relu()), example_input=torch.rand(1, 1))
    assert kp.monotonic(flat, -1, 0, increasing=[0], max_subproblems=200).verdict != "sat"
    assert kp.lipschitz(flat, -1, 0, max_subproblems=200).attained == 0
    straight = Apply(lambda x: (x[:, :1] - x[:, 1:]).relu() - (x[:, 1:] - x[:, :1]).relu())
    result = kp.lipschitz(kp.load(straight, example_input=torch.rand(1, 2)), -1, 1, max_subproblems=200)
    assert result.attained == pytest.approx(2) and result.upper >= 2
