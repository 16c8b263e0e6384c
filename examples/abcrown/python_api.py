"""Prove a property of a KAN through α,β-CROWN's Python API. Run it in α,β-CROWN's environment."""

from pathlib import Path

import torch
from abcrown import ABCrownSolver, ConfigBuilder, VerificationSpec, input_vars, output_vars

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa

module = lirpa.to_module(kp.load(Path(__file__).parents[1] / "demo.onnx"), native="bounds")
x, y = input_vars(2), output_vars(1)
inside = (x >= -torch.ones(2)) & (x <= torch.ones(2))
spec = VerificationSpec.build_spec(input_vars=x, output_vars=y, input_constraint=inside, output_constraint=y[0] < 1.1)
config = ConfigBuilder.from_defaults().set(
    general__device="cpu",
    solver__bound_prop_method="crown",
    bab__branching__method="naive",
    bab__branching__input_split__enable=True,
)
print("Result:", ABCrownSolver(spec, module, config=config).solve().status)
