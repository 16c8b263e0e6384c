"""The four examples of examples/questions, against their own torch models on dense grids."""

import math

import pytest
import sympy
import torch
from matplotlib.image import imread
from questions import lyapunov, optimum, residual, symbolic


def grid(low, high, count=401):
    return torch.cartesian_prod(*[torch.linspace(low, high, count, dtype=torch.float64)] * 2)


def gradient(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty folder, where it must leave its picture and nothing else."""

    def run(example):
        monkeypatch.chdir(tmp_path)
        results = example.main(picture := tmp_path / "picture.png")
        assert list(tmp_path.iterdir()) == [picture] and imread(picture)[..., :3].std() > 0.05
        return results

    return run


def assert_is_the_range(result, truth, points, gap, atol):
    """The bounds hold on the grid, the attained values are attained, and the two are as close as was asked."""
    values = truth(points)
    assert result.status == "optimal"
    assert result.lower[0] - atol <= values.min() and values.max() <= result.upper[0] + atol
    witnesses = torch.stack([torch.tensor(result.argmin[0]), torch.tensor(result.argmax[0])])
    assert points.min() <= witnesses.min() and witnesses.max() <= points.max()
    assert truth(witnesses).tolist() == pytest.approx([result.attained_lower[0], result.attained_upper[0]], abs=atol)
    assert result.upper[0] - result.lower[0] <= (1 + gap) * (result.attained_upper[0] - result.attained_lower[0]) + atol


def test_the_lyapunov_function_decreases(run, capsys):
    controller, worst = run(lyapunov)
    controller.double()

    def truth(points):
        x = points.clone().requires_grad_()
        angle, speed = x.T
        v = angle**2 + angle * speed + speed**2 / 2
        flow = torch.stack([speed, angle.sin() - 0.1 * speed + controller(x)[:, 0]], 1)
        return ((gradient(v, x) * flow).sum(1) + v / 2).detach(), v.detach()

    # One grid reaches beyond the box, which must hold the whole ring, and one resolves the inner ellipse.
    points = torch.cat([grid(-3, 3), grid(-0.1, 0.1)])
    excess, v = truth(points)
    ring = (v >= 0.001) & (v <= 1)
    assert points[ring].abs().max() < lyapunov.REACH
    assert worst.status == "optimal" and excess[ring].max() <= worst.bound <= 0.95 * excess[ring].max() < 0
    excess, v = truth(torch.tensor(worst.x[None]))
    assert excess.item() == pytest.approx(worst.value, abs=1e-7) and 0.001 - 1e-9 <= v.item() <= 1
    assert "Proved" in capsys.readouterr().out


def test_the_residual_is_bounded(run):
    model, result = run(residual)

    def truth(points):
        x = points.clone().requires_grad_()
        slopes = gradient(model(x), x)
        laplacian = gradient(slopes[:, 0], x)[:, 0] + gradient(slopes[:, 1], x)[:, 1]
        return (laplacian + (math.pi * x).sin().prod(1)).detach()

    points = grid(0, 1, 201)
    assert_is_the_range(result, truth, points, gap=0.05, atol=1e-9)
    assert max(-result.lower[0], result.upper[0]) < 0.2
    solution = (math.pi * points).sin().prod(1) / (2 * math.pi**2)
    assert (model(points)[:, 0] - solution).abs().max() < 0.2 * solution.max()


def test_the_formula_is_close_to_its_model(run):
    model, formula, result = run(symbolic)
    model.double()
    expression = formula.symbolic_formula(var=["x", "y"])[0][0]
    evaluate = sympy.lambdify(sympy.symbols("x y"), expression, "numpy")

    def truth(points):
        return model(points)[:, 0].detach() - torch.from_numpy(evaluate(*points.numpy().T))

    # pykan writes its formula out in single precision.
    assert_is_the_range(result, truth, grid(-1, 1, 201), gap=0.01, atol=2e-5)
    assert 1e-3 < max(-result.lower[0], result.upper[0]) < 0.5


def test_the_minima_are_global(run):
    model, free, constrained = run(optimum)
    model.double().requires_grad_(False)
    points = grid(-2, 2)
    values = model(points)[:, 0]
    assert (values - optimum.cost(points)[:, 0]).square().mean().sqrt() < 0.1
    for best, least_sum in (free, -4), (constrained, 1.5):
        least = float(values[points.sum(1) >= least_sum - 1e-12].min())
        assert best.status == "optimal" and least - 1e-3 < best.bound <= least
        assert best.bound <= best.value <= best.bound + 1e-5
        assert model(torch.tensor(best.x[None])).item() == pytest.approx(best.value, abs=1e-6)
        assert abs(best.x).max() <= 2 and best.x.sum() >= least_sum - 1e-9
    assert constrained.bound > free.value + 0.1
