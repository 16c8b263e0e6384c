"""auto_LiRPA on a FastKAN's raw graph of Sub, Pow, Exp and Linear, without the plugin's operators."""

import contextlib
import io
import time
import warnings

import numpy as np
import torch
from torch import Tensor, nn

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa

from .queries import Query


class RawLayer(nn.Module):
    def __init__(self, layer: object) -> None:
        super().__init__()
        (term,) = layer.curves
        self.register_buffer("centres", term.basis.centres[0, :, 0].float())
        self.width = term.basis.scale
        self.linear = nn.Linear(term.weight[0].numel(), layer.size)
        self.linear.load_state_dict({"weight": term.weight.flatten(1), "bias": layer.bias})

    def forward(self, x: Tensor) -> Tensor:
        bumps = torch.exp(-(((x.unsqueeze(-1) - self.centres) / self.width) ** 2))
        return self.linear(bumps.view(x.shape[0], -1))


def is_plain(network: kp.Network) -> bool:
    """Whether it is Gaussian layers and nothing else."""
    layers = network.layers.values()
    return all(not layer.linear and [term.basis.name for term in layer.curves] == ["Gaussian"] for layer in layers)


def peer_bounds(query: Query, method: str) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Lower and upper bounds, and the seconds of ``compute_bounds`` alone. None where auto_LiRPA fails."""
    lirpa.register()  # for the patches that release 0.3 needs
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    centre = torch.tensor(query.centre[None], dtype=torch.float32)
    specs = torch.eye(query.network.outputs)[None, : query.attained.shape[1]]
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            model = BoundedModule(nn.Sequential(*map(RawLayer, query.network.layers.values())), centre)
            box = BoundedTensor(centre, PerturbationLpNorm(norm=np.inf, eps=query.radius))
            start = time.perf_counter()
            with torch.set_grad_enabled(method != "CROWN"):
                lower, upper = (
                    side[0].detach().numpy() for side in model.compute_bounds((box,), C=specs, method=method)
                )
    except Exception:  # 0.7 asserts on some ranges, and 0.3 cannot take the graph at all
        return None
    return (lower, upper, time.perf_counter() - start) if np.isfinite([lower, upper]).all() else None
