"""Certified output bounds and ReLU abstractions for networks with learnable activations.

The names in ``__all__`` and those in ``kan_pwa_plugin.lirpa.__all__`` are the public interface. They are imported on
first use, so that ``kan-pwa --help`` does not wait for torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "KanPwaError": "errors",
    "ModelError": "errors",
    "InputError": "errors",
    "DomainError": "errors",
    "SolverError": "errors",
    "MissingDependencyError": "errors",
    "Network": "network.graph",
    "Basis": "bases.basis",
    "Interval": "numerics.interval",
    "register_basis": "formats",
    "Abstraction": "abstraction.abstraction",
    "load": "loading",
    "export": "api.models",
    "abstract": "api.models",
    "bounds": "api.bounding",
    "Bounds": "api.results",
    "verify": "api.verification",
    "replay": "api.verification",
    "Verdict": "api.verification",
    "rewrite_property": "api.rewriting",
    "run_instances": "batch.instances",
    "certify": "batch.robustness",
    "feature_effects": "api.analysis",
    "add_kan_constr": "api.optimisation",
    "write_milp": "api.optimisation",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
