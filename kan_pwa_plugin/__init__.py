"""Certified output bounds and ReLU abstractions for networks with learnable activations.

The names in ``__all__`` and those in ``kan_pwa_plugin.lirpa.__all__`` are the public interface. They are imported on
first use, so that ``kan-pwa --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "jacobian": "api.calculus",
    "difference": "api.calculus",
    "lipschitz": "api.slopes",
    "Lipschitz": "api.slopes",
    "monotonic": "api.slopes",
    "Monotonicity": "api.slopes",
    "minimize": "api.optima",
    "maximize": "api.optima",
    "Optimum": "api.optima",
    "add_kan_block": "api.pyomo_block",
}

if TYPE_CHECKING:
    # Editors and type checkers read these imports, which a test keeps in step with _HOMES. They do not see the other
    # branch, so they also report a misspelt name.
    from .abstraction.abstraction import Abstraction as Abstraction
    from .api.analysis import feature_effects as feature_effects
    from .api.bounding import bounds as bounds
    from .api.calculus import difference as difference
    from .api.calculus import jacobian as jacobian
    from .api.models import abstract as abstract
    from .api.models import export as export
    from .api.optima import Optimum as Optimum
    from .api.optima import maximize as maximize
    from .api.optima import minimize as minimize
    from .api.optimisation import add_kan_constr as add_kan_constr
    from .api.optimisation import write_milp as write_milp
    from .api.pyomo_block import add_kan_block as add_kan_block
    from .api.results import Bounds as Bounds
    from .api.rewriting import rewrite_property as rewrite_property
    from .api.slopes import Lipschitz as Lipschitz
    from .api.slopes import Monotonicity as Monotonicity
    from .api.slopes import lipschitz as lipschitz
    from .api.slopes import monotonic as monotonic
    from .api.verification import Verdict as Verdict
    from .api.verification import replay as replay
    from .api.verification import verify as verify
    from .bases.basis import Basis as Basis
    from .batch.instances import run_instances as run_instances
    from .batch.robustness import certify as certify
    from .errors import DomainError as DomainError
    from .errors import InputError as InputError
    from .errors import KanPwaError as KanPwaError
    from .errors import MissingDependencyError as MissingDependencyError
    from .errors import ModelError as ModelError
    from .errors import SolverError as SolverError
    from .formats import register_basis as register_basis
    from .loading import load as load
    from .network.graph import Network as Network
    from .numerics.interval import Interval as Interval
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
