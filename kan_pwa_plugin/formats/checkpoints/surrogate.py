"""The JSON files of KAN surrogates for optimisation (Karia, Lastrucci and Schweidtmann, 2025).

An edge is base · SiLU(z) + scale · spline(z). The inputs and outputs are standardised. Each table is keyed
"layer,out,in".
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...bases.formulas import ACTIVATIONS, b_splines
from ...bases.recognise import basis_for
from ...errors import ModelError
from ...network.graph import Network
from ...network.nodes import Curves
from ..layers.chain import Chain, activation_terms


def network_from_json(path: Path) -> Network:
    try:
        data = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise ModelError(f"cannot read {path}: it starts like JSON, but is not valid ({error})") from error
    if not isinstance(data, dict) or "coefs_dict" not in data:
        raise ModelError(f"{path} is JSON, but holds no 'coefs_dict', so it is not a KAN surrogate")
    try:
        return _read(data)
    except KeyError as error:
        raise ModelError(f"{path} lacks the entry {error}") from error
    except (TypeError, ValueError, IndexError, RuntimeError, OverflowError) as error:
        raise ModelError(f"{path} has a malformed entry ({error})") from error


def _read(data: dict[str, Any]) -> Network:
    def table(name: str, prefix: tuple[int, ...], *shape: int) -> Tensor:
        entries = data[f"{name}_dict"]
        if not 0 < np.prod(shape, dtype=float) <= len(entries):
            raise ValueError(f"{name}_dict does not have the shape {list(shape)}")
        values = [entries[",".join(map(str, (*prefix, *index)))] for index in np.ndindex(*shape)]
        return torch.tensor(values, dtype=torch.float64).view(shape)

    width, degree = data["width"], data["degree"]
    if data["knots_size"] != data["coefs_size"] + degree + 1:
        raise ValueError("the numbers of knots and coefficients do not fit the degree")
    chain, deviation = Chain((width[0],)), table("std_input", (), width[0])
    chain.affine(1 / deviation, -table("mean_input", (), width[0]) / deviation, "the standardised input")
    for k in range(len(width) - 1):
        edges, source = (width[k + 1], width[k]), chain.close()
        knots = table("knots", (k,), *edges, data["knots_size"])
        if (knots != knots[0]).any() or (knots.diff() <= 0).any():
            raise ValueError(f"the edges that leave a neuron of layer {k} must share rising knots")
        weight = table("coefs", (k,), *edges, data["coefs_size"]) * table("scale_sp", (k,), *edges).unsqueeze(-1)
        splines = Curves(source, basis_for(b_splines(knots[0], degree), "B-spline"), weight)
        base = activation_terms(source, ACTIVATIONS["silu"], table("scale_base", (k,), *edges))
        chain.layer(table("biases", (k,), edges[0]), [splines, *base], f"layer {k}")
    chain.affine(table("std_output", (), width[-1]), table("mean_output", (), width[-1]), "the output")
    return chain.finish()
