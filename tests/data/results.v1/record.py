"""How this folder was recorded. Run it only with release 071c188 and its examples folder on the path.

The tests take the live modules and each file's options from here.
"""

import shutil
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import kan_pwa_plugin as kp

HERE = Path(__file__).parent
POINTS = np.array([[(7 * i + 5 * j * (i + 1)) % 17 / 8 - 1 for j in range(3)] for i in range(12)])
LABELS = [0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 0, 1]
PAPER = {"benchmarks": ("demo",), "seconds": 0.5, "radii": (0.1, 5.0), "pieces": (5,), "study_radii": ()}


class Unit(nn.Module):
    def forward(self, x):
        return functional.normalize(x, dim=1)


class RootMeanSquare(nn.Module):
    def forward(self, x):
        return x * (x.square().mean(1, keepdim=True) + 1e-3).rsqrt()


def module(*middle, gain=1):
    """Its weights are exact fractions, the same on every machine."""
    model = nn.Sequential(nn.Linear(3, 4), *middle, nn.Linear(4, 2))
    for k, weight in enumerate(model.parameters()):
        weight.data = ((torch.arange(weight.numel()) * 7 + 3 * k) % 11 - 5).reshape(weight.shape) / 8
    model[0].weight.data *= gain
    return model


def jobs():
    """The model and the options of each ``certify`` file."""
    return {
        "layernorm": (HERE / "layernorm.onnx", {"radius": 0.03, "largest": True, "clip": (-1, 1)}),
        "state-dict": (kp.load(torch.load(HERE / "fastkan.pt"), rbf_width=0.75), {"radius": 0.05, "labels": LABELS}),
        "module": (module(nn.Tanh()), {"radius": 0.4, "method": "bab", "timeout": 600}),
        "rmsnorm": (module(RootMeanSquare(), nn.SiLU()), {"radius": 0.05, "labels": LABELS}),
        "normalize": (HERE / "normalize.onnx", {"radius": 0.05, "method": "alpha-crown", "timeout": 600}),
        "relu6": (module(nn.ReLU6(), gain=32), {"radius": 0.05}),
    }


def keep(path, rows):
    path.write_bytes(b"".join(path.read_bytes().splitlines(True)[: rows + 1]))


if __name__ == "__main__":
    from paper.protocol import Settings
    from paper.running import run

    from tests.families.layers import FastKANLayer

    torch.manual_seed(0)
    for name, model in (("layernorm", module(nn.LayerNorm(4), nn.SiLU())), ("normalize", module(Unit(), nn.Tanh()))):
        torch.onnx.export(model, (torch.zeros(1, 3),), HERE / f"{name}.onnx", dynamo=False, opset_version=17)
    stack = nn.ModuleDict({"layers": nn.ModuleList([FastKANLayer(3, 3, 4), FastKANLayer(3, 2, 4)])})
    torch.save(stack.state_dict(), HERE / "fastkan.pt")
    for name, (model, options) in jobs().items():
        kp.certify(model, POINTS, results=HERE / f"{name}.csv", workers=0, **options)
        keep(HERE / f"{name}.csv", 8)

    for name in ("demo.onnx", "holds.vnnlib", "fails.vnnlib"):
        shutil.copyfile(Path(kp.__file__).parents[1] / "examples" / name, HERE / name)
    import onnx

    external = {"save_as_external_data": True, "location": "weights.bin", "size_threshold": 64}
    onnx.save(onnx.load(HERE / "demo.onnx"), HERE / "split.onnx", **external)
    rows = ["demo.onnx,holds.vnnlib,600", "demo.onnx,fails.vnnlib,600", "missing.onnx,holds.vnnlib"]
    for name, model in (("list", "demo"), ("split-list", "split")):
        (HERE / f"{name}.csv").write_text("\n".join([*rows, rows[0], ""]).replace("demo", model))
        kp.run_instances(HERE / f"{name}.csv", HERE / f"{name}-results.csv", workers=0)
        keep(HERE / f"{name}-results.csv", 3)

    run(Settings(**PAPER), HERE, HERE, print)
    keep(HERE / "journal.csv", 15)
