"""How this folder was recorded. Run it only with release 10d9003 on the path.

The tests take each file's options from here. Most models are those of results.v1.
"""

import runpy
from pathlib import Path

import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.settings import SETTINGS

HERE = Path(__file__).parent
FIRST = runpy.run_path(str(HERE.with_name("results.v1") / "record.py"))
POINTS = FIRST["POINTS"]
PAIR = """(vnnlib-version <2.0>)
(declare-network f (declare-input X real [1]) (declare-output Y real [1]))
(declare-network g (declare-input A real [1]) (declare-output B real [1]))
(assert (<= 0.5 X[0] 1)) (assert (== X[0] A[0])) (assert (>= (- B[0] Y[0]) 0.1))
"""
SINGLE = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0 1))(assert (>= Y_0 1.5))\n"
ROWS = [
    "f.onnx,single.vnnlib,600",
    "g.onnx,single.vnnlib,600",
    "f.onnx,pair.vnnlib,600",
    "\"[('f', 'f.onnx'), ('g', 'g.onnx')]\",pair.vnnlib,600",
    "\"[('f', 'g.onnx')]\",single.vnnlib,600",
]


def jobs():
    """The model and the options of each ``certify`` file."""
    first = FIRST["HERE"]
    return {
        "box": (first / "layernorm.onnx", {"radius": 0.3, "clip": (-1, 1), "timeout": 600}),
        "ball": (first / "normalize.onnx", {"radius": 0.7, "norm": 2, "labels": FIRST["LABELS"], "timeout": 600}),
        "module": (FIRST["module"](nn.Tanh()), {"radius": 0.4, "largest": True, "timeout": 600}),
        "sigmoid": (HERE / "sigmoid.onnx", {"radius": 0.25, "timeout": 600}),
    }


def linear(*weights):
    layer = nn.Linear(len(weights), 1, bias=False)
    layer.weight.data = torch.tensor([weights])
    return layer


if __name__ == "__main__":
    SETTINGS.kernels = False
    models = {"f": linear(1.0), "g": linear(2.0), "sigmoid": nn.Sequential(linear(1.0, -2.0, 0.5), nn.Sigmoid())}
    for name, model in models.items():
        x = torch.zeros(1, 3 if name == "sigmoid" else 1)
        torch.onnx.export(model, (x,), HERE / f"{name}.onnx", dynamo=False, opset_version=17)
    for name, (model, options) in jobs().items():
        kp.certify(model, POINTS, results=HERE / f"{name}.csv", workers=0, **options)
        FIRST["keep"](HERE / f"{name}.csv", 8)
    (HERE / "pair.vnnlib").write_text(PAIR)
    (HERE / "single.vnnlib").write_text(SINGLE)
    for name, rows in ("list", [*ROWS[:2], ROWS[4]]), ("pairs", ROWS):
        (HERE / f"{name}.csv").write_text("\n".join([*rows, ""]))
        kp.run_instances(HERE / f"{name}.csv", HERE / f"{name}-results.csv", workers=0)
        FIRST["keep"](HERE / f"{name}-results.csv", len(rows) - 1)
