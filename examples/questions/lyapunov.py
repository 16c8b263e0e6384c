"""Prove that a KAN controller brings a pendulum upright. Run: python lyapunov.py PICTURE.png

The claim is dV/dt < -V/2 wherever 0.001 <= V <= 1. So from V <= 1 the Lyapunov function V falls exponentially to 0.001.
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import kan_pwa_plugin as kp

sys.path.append(str(Path(__file__).parents[1]))
from rbf_kan import RbfKan

INNER, OUTER, REACH = 0.001, 1.0, 2.2  # The ellipse V <= OUTER fits into the box ±REACH.


class ClosedLoop(nn.Module):
    """From a state (angle, speed) to (dV/dt + V/2, V, torque)."""

    def __init__(self) -> None:
        super().__init__()
        self.controller = RbfKan([2, 3, 1])

    def forward(self, x: Tensor) -> Tensor:
        angle, speed, torque = x[:, :1], x[:, 1:], self.controller(x)
        acceleration = angle.sin() - 0.1 * speed + torque
        v = (angle**2 + (angle + speed) ** 2) / 2
        v_dot = angle * speed + (angle + speed) * (speed + acceleration)
        return torch.cat([v_dot + v / 2, v, torque], 1)


def main(picture: Path) -> tuple[RbfKan, kp.Optimum]:
    torch.manual_seed(0)
    loop = ClosedLoop()
    optimiser = torch.optim.Adam(loop.parameters(), 0.02)
    states = REACH * (2 * torch.rand(512, 2) - 1) * torch.rand(512, 1).sqrt()
    for _ in range(600):  # Ask for more decrease than the claim needs, little torque, and none when upright.
        excess, v, torque = loop(states).T
        loss = (excess / v + 0.5).relu().mean() + 0.01 * torque.square().mean()
        optimiser.zero_grad()
        (loss + 10 * loop.controller(torch.zeros(1, 2)).square().sum()).backward()
        optimiser.step()

    network = kp.load(loop, example_input=states[:2])
    ring = ([[0, -1, 0], [0, 1, 0]], [-INNER, OUTER])  # These rows say -V <= -INNER and V <= OUTER.
    worst = kp.maximize(network, -REACH, REACH, output_constraints=ring, rtol=0.01, timeout=None, max_subproblems=10**6)
    print(f"Greatest dV/dt + V/2 on the ring (the value is attained, the bound certified)\n{worst}")
    verdict = "Proved" if worst.bound < 0 else "Not proved"
    print(f"{verdict}: dV/dt < -V/2 wherever {INNER} <= V <= {OUTER}")

    axis = torch.linspace(-REACH, REACH, 201)
    excess, v, _ = network(torch.cartesian_prod(axis, axis)).reshape(201, 201, 3).permute(2, 1, 0)
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    panel = figure.add_subplot(xlabel="angle", ylabel="angular speed")
    rate = (0.5 - excess / v).where((v >= INNER) & (v <= OUTER), torch.nan)
    figure.colorbar(panel.contourf(axis, axis, rate, 8, cmap="Blues"), label="sampled rate of decay, −(dV/dt) / V")
    panel.contour(axis, axis, v, [INNER, OUTER], colors="k")
    panel.set_title(f"{verdict}: dV/dt < −V/2 between the two ellipses")
    figure.savefig(picture)
    return loop.controller, worst


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "lyapunov.png"))
