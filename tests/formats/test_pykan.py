import pytest
import torch

from kan_pwa_plugin.errors import ModelError
from kan_pwa_plugin.formats import load_network
from kan_pwa_plugin.formats.layers.pykan import SYMBOLIC
from tests.families.models import fix_edge, pykan

X = torch.linspace(-3, 3, 60).reshape(20, 3).sin() * 2


def assert_read(model, tmp_path, x=X):
    model.saveckpt(str(tmp_path / "0.1"))
    for network in (load_network(model), load_network(tmp_path / "0.1")):
        assert network.original is None
        with torch.no_grad():
            torch.testing.assert_close(network(x), model(x), rtol=1e-4, atol=1e-4)
    return network


@pytest.mark.parametrize(
    ("width", "options"),
    [
        ([3, 2, 1], {"k": [1, 5], "grid": [7, 2], "base_fun": "identity"}),
        ([3, 2], {"base_fun": "zero"}),
        ([3, [1, 2], [0, 1]], {"mult_arity": 3}),
        ([3, [0, 3], [1, 1]], {"mult_arity": [[], [4, 2, 3], [2]]}),
    ],
)
def test_options(width, options, tmp_path):
    assert_read(pykan(width, **options), tmp_path)


def test_grids_updated_from_samples_and_repeated_knots(tmp_path):
    model = pykan([3, 2, 1], grid=5)
    model.save_act = True
    model.update_grid(torch.randn(200, 3, generator=torch.Generator().manual_seed(0)) ** 3)
    model.act_fun[0].grid.data[1, 4:7] = model.act_fun[0].grid[1, 5].item()
    cached = model.cache_data
    load_network(model)
    assert model.cache_data is cached
    assert_read(model, tmp_path)


def test_every_symbolic_function(tmp_path):
    from kan.utils import SYMBOLIC_LIB

    assert set(SYMBOLIC_LIB) == {*SYMBOLIC, "x", "0"}
    model = pykan([3, len(SYMBOLIC_LIB)])
    for target, function in enumerate(SYMBOLIC_LIB):
        fix_edge(model, 0, target % 3, target, function, [0.1, 0.6, 0.8, -0.2])
    assert_read(model, tmp_path)
    model.symbolic_enabled = False
    assert_read(model, tmp_path)


def test_a_function_is_not_evaluated_on_other_neurons(tmp_path):
    model = pykan([3, 2])
    fix_edge(model, 0, 0, 0, "log", [1.0, 0.0, 1.0, 0.0])
    fix_edge(model, 0, 0, 1, "log", [2.0, 0.5, 1.0, 0.0])
    fix_edge(model, 0, 2, 1, "log", [-1.0, 0.0, 1.0, 0.0])
    x = (X.abs() + 0.1) * torch.tensor([1, -1, -1])
    points = x.double().T.sort().values
    for basis in assert_read(model, tmp_path, x).outgoing[0].bases:
        assert all(part.isfinite().all() for part in basis.tabulate(points))


def test_pruned_inputs(tmp_path):
    model = pykan([3, 2, 1], ckpt_path=str(tmp_path)).prune_input(active_inputs=[0, 2], log_history=False)
    with torch.no_grad():
        torch.testing.assert_close(load_network(model)(X), model(X), rtol=1e-4, atol=1e-5)
        from_state = load_network(model.state_dict())
        torch.testing.assert_close(from_state(X[:, [0, 2]]), model(X), rtol=1e-4, atol=1e-5)
    assert any("prune_input" in sentence for sentence in from_state.assumptions)


def test_an_edge_fixed_to_the_users_own_function_is_traced():
    model = pykan([3, 1], k=1)
    fix_edge(model, 0, 1, 0, torch.erf, [1.0, 0.2, 0.7, 0.0])
    with torch.no_grad():
        torch.testing.assert_close(load_network(model)(X), model(X), rtol=1e-4, atol=1e-5)


def test_either_file_names_the_checkpoint(tmp_path):
    model = pykan([3, [1, 1], 1])
    expected = assert_read(model, tmp_path)(X)
    for name in ("0.1_state", "0.1_config.yml"):
        assert torch.equal(load_network(tmp_path / name)(X), expected)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: len(text) // 3], "truncated"),
        (lambda text: text + "extra: !!python/object/apply:os.getcwd []\n", "needs code"),
        (lambda text: text.replace("mult_arity: 2", "mult_arity: 3"), "'mult_arity' .* do not match"),
        (lambda text: text.replace("- sin", "- spline"), "fixed to 'spline'"),
        (lambda text: text.replace("silu", "swoosh"), "give base_activation"),
    ],
)
def test_faulty_configs(edit, message, tmp_path):
    model = pykan([3, [1, 1], 1], k=1)
    fix_edge(model, 0, 0, 0, "sin", [1.0, 0.0, 1.0, 0.0])
    model.saveckpt(str(tmp_path / "0.1"))
    config = tmp_path / "0.1_config.yml"
    config.write_text(edit(config.read_text()))
    with pytest.raises(ModelError, match=message):
        load_network(config)
