"""Find the certified minimum of a KAN surrogate, free and under a constraint. Run: python optimum.py PICTURE.png

The surrogate learns a cost with several valleys. The certificates are about the surrogate, not about that cost.
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import kan_pwa_plugin as kp

sys.path.append(str(Path(__file__).parents[1]))
from rbf_kan import RbfKan


def cost(x: Tensor) -> Tensor:
    """This stands for an expensive simulation."""
    a, b = x[:, :1], x[:, 1:]
    return (3 * a).sin() + (2.5 * b).sin() + 0.25 * ((a - 0.5) ** 2 + (b - 0.3) ** 2 + a * b)


def main(picture: Path) -> tuple[RbfKan, kp.Optimum, kp.Optimum]:
    torch.manual_seed(0)
    model, samples = RbfKan([2, 5, 1], count=10), 4 * torch.rand(500, 2) - 2
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(600):
        optimiser.zero_grad()
        (model(samples) - cost(samples)).square().mean().backward()
        optimiser.step()

    network = kp.load(model, example_input=samples[:2])
    free = kp.minimize(network, -2, 2, timeout=None, max_subproblems=10**6)
    print(f"Minimum on the square (the value is attained, the bound certified)\n{free}")
    half = ([[-1, -1]], [-1.5])  # This row says -a - b <= -1.5.
    constrained = kp.minimize(network, -2, 2, constraints=half, timeout=None, max_subproblems=10**6)
    print(f"Minimum where a + b >= 1.5\n{constrained}")

    axis = torch.linspace(-2, 2, 101)
    values = network(torch.cartesian_prod(axis, axis)).reshape(101, 101).T
    figure = Figure(figsize=(6, 4.6), layout="constrained")
    panel = figure.add_subplot(xlabel="a", ylabel="b", title="Certified global minima of a surrogate")
    figure.colorbar(panel.contourf(axis, axis, values, 12, cmap="Blues"), label="surrogate's cost")
    panel.plot([-0.5, 2], [2, -0.5], "--", color="#d55e00", label="a + b = 1.5")
    for name, best, colour in ("free", free, "k"), ("a + b ≥ 1.5", constrained, "#d55e00"):
        if best.x is not None:
            panel.plot(*best.x, "*", color=colour, markersize=14, label=f"{name}: {best.value:.3f}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture)
    return model, free, constrained


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "optimum.png"))
