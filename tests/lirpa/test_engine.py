"""``engine="lirpa"``."""

import sys

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa
from kan_pwa_plugin.lirpa import host
from kan_pwa_plugin.milp import gurobi
from kan_pwa_plugin.milp.outcome import Outcome
from tests.lirpa.tools import assert_contains, family, sampled, width

LOWER = torch.tensor([[0.2, -0.6], [-1.0, 0.25], [0.3, -0.7]], dtype=torch.float64)
UPPER = torch.tensor([[0.3, -0.5], [0.5, 1.0], [0.3, -0.7]], dtype=torch.float64)


def ends(result):
    return torch.from_numpy(result.lower), torch.from_numpy(result.upper)


@pytest.mark.parametrize(("name", "abstracted"), [("fastkan", False), ("image", False), ("pykan-products", True)])
def test_each_method_is_sound_and_no_looser_than_the_one_before(name, abstracted, capsys):
    network, specs = family(name), torch.tensor([[[1.0, -1.0]], [[0.5, 2.0]], [[0.0, 1.0]]], dtype=torch.float64)
    model = kp.abstract(network, -1, 1) if abstracted else network
    truth = sampled(lambda x: (network(x).unflatten(0, (-1, 3)) * specs[:, 0]).sum(-1).reshape(-1, 1), LOWER, UPPER)
    capsys.readouterr()
    for method in "alpha-crown", "crown", "ibp":
        bounds = ends(kp.bounds(model, LOWER, UPPER, method, specs=specs, engine="lirpa"))
        assert_contains(bounds, truth)
        truth = bounds
    assert capsys.readouterr().out == ""
    assert torch.get_default_dtype() == torch.float32 and torch.is_grad_enabled()


@pytest.mark.parametrize("constraints", [None, ([[1.0, 1.0]], [0.0])])
def test_milp_agrees_with_the_native_engine(constraints):
    pytest.importorskip("gurobipy")
    model = kp.abstract(family("fastkan-base"), -1, 1)
    options = {"specs": [[1.0, 0.0], [1.0, -1.0]], "constraints": constraints}
    lower, upper = [[-1, -1], [-0.5, 0]], [[1, 1], [0.5, 0.5]]
    ours = kp.bounds(model, lower, upper, "milp", engine="lirpa", **options)
    native = kp.bounds(model, lower, upper, "milp", solver="highs", **options)
    assert (ours.status, ours.solver) == ("optimal", "gurobi")
    torch.testing.assert_close(ends(ours), ends(native), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["fastkan", "mlp-relu"])
def test_milp_on_a_network(name):
    pytest.importorskip("gurobipy")
    bounds = ends(kp.bounds(family(name), LOWER, UPPER, "milp", engine="lirpa", pieces=2))
    assert_contains(bounds, sampled(family(name), LOWER, UPPER))
    assert width((bounds[0][2], bounds[1][2])) < 1e-3


@pytest.mark.parametrize("method", ["crown", "alpha-crown", "milp"])
def test_no_time_still_gives_a_bound(method):
    if method == "milp":
        pytest.importorskip("gurobipy")
    model = kp.abstract(family("fastkan-base"), -1, 1)
    result = kp.bounds(model, LOWER, UPPER, method, engine="lirpa", timeout=0)
    assert result.status == "timeout"
    assert_contains(ends(result), sampled(family("fastkan-base"), LOWER, UPPER))


def test_a_licence_limit_is_a_clear_error(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    class Limited(gurobipy.Model):
        def optimize(self, *_):
            raise gurobipy.GurobiError(gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED, "Model too large")

    monkeypatch.setattr(gurobipy, "Model", Limited)
    with pytest.raises(kp.SolverError, match="too large for this Gurobi licence"):
        kp.bounds(family("mlp-tanh"), -1, 1, "milp", engine="lirpa")
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bab"}, "no branch and bound"),
        ({"method": "milp", "solver": "highs"}, "Gurobi only"),
        ({"constraints": (np.ones((1, 2)), [0.0])}, "constraints only with"),
    ],
)
def test_what_the_engine_cannot_do(options, message):
    with pytest.raises(kp.KanPwaError, match=message):
        kp.bounds(family("mlp-tanh"), -1, 1, engine="lirpa", **options)


def test_a_missing_host_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "auto_LiRPA", None)
    for call in host.register, lambda: lirpa.to_module(family("mlp-tanh")):
        with pytest.raises(kp.MissingDependencyError, match="pip install --no-deps"):
            call()


def relu_network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 1)).double()


@pytest.mark.parametrize("factor", [1e-25, 1e-14, 1e-10, 1e-7, 1e8, 1e10, 1e25])
@pytest.mark.parametrize("undone_by", ["inputs", "weights"])
def test_milp_on_badly_scaled_networks(factor, undone_by):
    pytest.importorskip("gurobipy")
    for seed in range(4):
        model, edge = relu_network(seed), torch.full((1, 2), 2.0, dtype=torch.float64)
        plain = kp.bounds(model, -2, 2, "milp", solver="highs")
        model[0].weight.data *= factor
        if undone_by == "inputs":
            edge /= factor
        else:
            model[0].bias.data *= factor
            model[2].weight.data /= factor
        result = kp.bounds(model, -edge, edge, "milp", engine="lirpa")
        assert_contains(ends(result), sampled(model, -edge, edge))
        assert not any("cannot be right" in note for note in result.notes)
        if factor in (1e-7, 1e8):
            assert width(ends(result)) < width(ends(plain)) + 1e-3


def test_a_milp_bound_that_samples_contradict_is_discarded(monkeypatch):
    pytest.importorskip("gurobipy")
    monkeypatch.setattr(gurobi, "solve", lambda *_: Outcome(0.99, None, True))
    result = kp.bounds(relu_network(0), LOWER[1:2], UPPER[1:2], "milp", engine="lirpa")
    assert_contains(ends(result), sampled(relu_network(0), LOWER[1:2], UPPER[1:2]))
    assert any("CROWN bound was kept" in note for note in result.notes)


@pytest.mark.parametrize("layers", [1, 5])
def test_alpha_crown_without_a_slope_to_choose(layers):
    model, lower = relu_network(0)[:layers], torch.full((1, 2), 0.5, dtype=torch.float64)
    found, crown = (
        ends(kp.bounds(model, lower, lower + 1e-3, method, engine="lirpa", pieces=3))
        for method in ("alpha-crown", "crown")
    )
    assert_contains(found, sampled(model, lower, lower + 1e-3))
    torch.testing.assert_close(found, crown)


@pytest.mark.parametrize("seed", [21, 82, 196, 385])
def test_milp_on_weights_of_very_different_sizes(seed):
    pytest.importorskip("gurobipy")
    torch.manual_seed(seed)
    random, slope = np.random.default_rng(seed), (0, 1e-8, 1e-5, 0.01)[seed % 4]
    activation = nn.LeakyReLU(slope) if slope else nn.ReLU()
    model = nn.Sequential(nn.Linear(2, 4), activation, nn.Linear(4, 3), activation, nn.Linear(3, 2)).double()
    for layer in model[::2]:
        layer.weight.data *= torch.tensor(10 ** random.uniform(-5, 5, tuple(layer.weight.shape)))
    values = model(torch.cartesian_prod(*[torch.linspace(-1, 1, 101).double()] * 2)).detach().numpy()
    result = kp.bounds(model, -1, 1, "milp", engine="lirpa")
    assert (result.lower <= values).all() and (values <= result.upper).all()
    assert not any("cannot be right" in note for note in result.notes)
