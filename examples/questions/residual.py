"""Certify the residual of a physics-informed KAN on its whole domain. Run: python residual.py PICTURE.png

The KAN u(x, y) is trained to solve Poisson's equation u_xx + u_yy + sin(πx) sin(πy) = 0 on the unit square, with u = 0
on its edge. Training sees the residual, the left side, at 256 points. The certificate covers every point.
"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import kan_pwa_plugin as kp

sys.path.append(str(Path(__file__).parents[1]))
from rbf_kan import RbfKan


def source(x: Tensor) -> Tensor:
    return (math.pi * x[:, :1]).sin() * (math.pi * x[:, 1:]).sin()


class Residual(nn.Module):
    def __init__(self, network: kp.Network | kp.Abstraction) -> None:
        super().__init__()
        self.hessian = kp.jacobian(kp.jacobian(network))  # Its outputs are u_xx, u_xy, u_yx and u_yy.

    def forward(self, x: Tensor) -> Tensor:
        second = self.hessian(x)
        return second[:, :1] + second[:, 3:] + source(x)


def main(picture: Path) -> tuple[RbfKan, kp.Bounds]:
    torch.manual_seed(0)
    model = RbfKan([2, 3, 1], count=6, reach=1.5).double()
    points = torch.cartesian_prod(*[torch.linspace(0, 1, 16).double()] * 2).requires_grad_()
    on_edge = ((points == 0) | (points == 1)).any(1)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=400, history_size=30, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        u = model(points)
        (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        laplacian = sum(torch.autograd.grad(slopes[:, i].sum(), points, create_graph=True)[0][:, [i]] for i in (0, 1))
        total = (laplacian + source(points)).square().sum() + 100 * u[on_edge].square().sum()
        total.backward()
        return total

    optimiser.step(loss)

    example = points[:2].detach()
    residual = kp.load(Residual(kp.load(model, example_input=example)), example_input=example)
    result = kp.bounds(residual, 0, 1, "bab", gap=0.05, max_subproblems=10**6)
    print(f"The residual on the unit square\n{result}")

    limit = math.ceil(1000 * max(-result.lower[0], result.upper[0])) / 1000  # Rounded up, it still holds.
    axis = torch.linspace(0, 1, 101)
    values = residual(torch.cartesian_prod(axis, axis)).reshape(101, 101).T
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    panel = figure.add_subplot(xlabel="x", ylabel="y", title=f"Certified everywhere: |residual| ≤ {limit}")
    colours = panel.contourf(axis, axis, values, torch.linspace(-limit, limit, 16), cmap="RdBu_r")
    figure.colorbar(colours, label="sampled residual", ticks=[-limit, 0, limit])
    figure.savefig(picture)
    return model, result


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "residual.png"))
