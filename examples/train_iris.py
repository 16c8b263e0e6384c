"""Train a [4, 8, 3] FastKAN with upstream's defaults on Fisher's iris data, and write iris.onnx.

The inputs are the four measurements, standardised. The data come with scikit-learn.
"""

from pathlib import Path

import torch
from rbf_kan import RbfKan
from sklearn.datasets import load_iris

import kan_pwa_plugin as kp


def main() -> None:
    torch.manual_seed(0)
    measurements, species = map(torch.tensor, load_iris(return_X_y=True))
    x = ((measurements - measurements.mean(0)) / measurements.std(0)).float()
    model = RbfKan([4, 8, 3], base=True, norm=True)
    optimiser = torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)
    for _ in range(300):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x + 0.1 * torch.randn_like(x)), species).backward()
        optimiser.step()
    kp.export(kp.load(model, example_input=x), Path(__file__).with_name("iris.onnx"))
    print(f"accuracy {(model(x).argmax(1) == species).float().mean():.3f}")


if __name__ == "__main__":
    main()
