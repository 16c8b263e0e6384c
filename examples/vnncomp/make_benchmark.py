"""Write a KAN benchmark in VNN-COMP's layout: onnx/, vnnlib/ and instances.csv.

Each property asks whether the first output can reach a threshold on a random box. The thresholds lie alternately just
above the certified maximum and just below an attained value, so the answers are known: see expected.csv.
"""

import argparse
from pathlib import Path

import numpy as np

import kan_pwa_plugin as kp

TIMEOUT = 30
#: How far a threshold is from the maximum, as a share of the output's range on the box.
DISTANCE = 0.01


def property_text(lower: np.ndarray, upper: np.ndarray, outputs: int, threshold: float) -> str:
    lines = [f"(declare-const X_{i} Real)" for i in range(len(lower))]
    lines += [f"(declare-const Y_{j} Real)" for j in range(outputs)]
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        lines += [f"(assert (>= X_{i} {low:.3f}))", f"(assert (<= X_{i} {high:.3f}))"]
    return "\n".join([*lines, f"(assert (>= Y_0 {np.format_float_positional(threshold, trim='0')}))", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    parser.add_argument("--model", type=Path, default=Path(__file__).parents[1] / "demo.onnx")
    parser.add_argument("--count", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.folder.exists() and (not options.folder.is_dir() or any(options.folder.iterdir())):
        parser.error(f"{options.folder} is not an empty folder")

    network, random = kp.load(options.model), np.random.default_rng(options.seed)
    for part in ("onnx", "vnnlib"):
        (options.folder / part).mkdir(parents=True)
    kp.export(network, options.folder / "onnx/kan.onnx")
    network = kp.load(options.folder / "onnx/kan.onnx")
    instances, expected = [], []
    for index in range(options.count):
        centre, radius = random.uniform(-0.5, 0.5, network.inputs), random.uniform(0.1, 0.5)
        lower, upper = (centre - radius).round(3), (centre + radius).round(3)
        found = kp.bounds(network, lower, upper, "bab", outputs=[0], gap=DISTANCE, timeout=TIMEOUT)
        step, holds = DISTANCE * (found.attained_upper[0] - found.attained_lower[0]), index % 2 == 0
        threshold = found.upper[0] + step if holds else found.attained_upper[0] - step
        name = f"vnnlib/property_{index}.vnnlib"
        (options.folder / name).write_text(property_text(lower, upper, network.outputs, threshold))
        instances.append(f"onnx/kan.onnx,{name},{TIMEOUT}\n")
        expected.append(f"onnx/kan.onnx,{name},{'unsat' if holds else 'sat'}\n")
    (options.folder / "expected.csv").write_text("".join(expected))
    (options.folder / "instances.csv").write_text("".join(instances))
    print(f"Wrote {options.count} instances to {options.folder}")


if __name__ == "__main__":
    main()
