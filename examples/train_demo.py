"""Train the demo network, a [2, 6, 4, 1] FastKAN for sin(3x)·cos(2y) + xy on [−1, 1]², and write demo.onnx."""

from pathlib import Path

import torch
from rbf_kan import RbfKan

import kan_pwa_plugin as kp


def main() -> None:
    torch.manual_seed(0)
    inputs = torch.rand(2048, 2) * 2 - 1
    x, y = inputs.split(1, 1)
    target = torch.sin(3 * x) * torch.cos(2 * y) + x * y
    model = RbfKan([2, 6, 4, 1], base=True)
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1500)
    for _ in range(1500):
        optimiser.zero_grad()
        loss = (model(inputs) - target).square().mean()
        loss.backward()
        optimiser.step()
        schedule.step()
    kp.export(model.state_dict(), Path(__file__).with_name("demo.onnx"))
    print(f"root mean square error {loss.sqrt().item():.4f}")


if __name__ == "__main__":
    main()
