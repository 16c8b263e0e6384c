"""Drive auto_LiRPA as its users do, and sample the truth to compare with."""

from contextlib import contextmanager

import torch

from kan_pwa_plugin import lirpa
from kan_pwa_plugin.lirpa.host import is_legacy
from tests import tools


def family(name, inputs=2, seed=0):
    return tools.family(name, inputs, seed)[1]


@contextmanager
def default_type(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def bounded(module, example, iterations=4, **options):
    lirpa.register()
    from auto_LiRPA import BoundedModule

    return BoundedModule(module, example, {"optimize_bound_args": {"iteration": iterations}, **options})


def box(lower, upper):
    from auto_LiRPA import BoundedTensor, PerturbationLpNorm

    return BoundedTensor((lower + upper) / 2, PerturbationLpNorm(x_L=lower, x_U=upper))


def ball(centre, radius, norm):
    from auto_LiRPA import BoundedTensor, PerturbationLpNorm

    return BoundedTensor(centre, PerturbationLpNorm(eps=radius, norm=norm))


def compute(host, method, *x, **options):
    return tuple(side.detach().double() for side in host.compute_bounds(x=x, method=method, **options))


def sampled(function, lower, upper, count=3000):
    """The least and the largest values [box, outputs] at random points, a third of them on faces and corners."""
    generator = torch.Generator().manual_seed(0)
    fraction = (1.4 * torch.rand(count, *lower.shape, generator=generator, dtype=torch.float64) - 0.2).clamp(0, 1)
    points = torch.lerp(lower.double(), upper.double(), fraction)
    values = function(points.flatten(0, 1)).detach().unflatten(0, (count, -1))
    return values.amin(0), values.amax(0)


def assert_contains(bounds, truth, slack=0.0):
    lower, upper = (torch.as_tensor(side) for side in bounds)
    assert lower.isfinite().all() and upper.isfinite().all()
    assert (lower <= truth[0] + slack).all() and (upper >= truth[1] - slack).all(), (bounds, truth)


def width(bounds):
    return float((bounds[1] - bounds[0]).sum())


def gurobi_range(host, x, specs=None, model_type="mip"):
    """Dual bounds [1, spec] from auto_LiRPA's own model, by the recipe in the docs."""
    import gurobipy

    host.compute_bounds(x=(x,), method="IBP")
    if specs is not None:
        host.compute_bounds(C=specs, method="CROWN")
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        setattr(host, "model" if is_legacy() else "solver_model", model)
        found = []
        for variable in host.build_solver_module(C=specs, model_type=model_type):
            for sense in gurobipy.GRB.MINIMIZE, gurobipy.GRB.MAXIMIZE:
                model.setObjective(variable, sense)
                model.optimize()
                assert model.Status == gurobipy.GRB.OPTIMAL
                found.append(model.ObjBound)
    found = torch.tensor([found], dtype=torch.float64)
    return found[:, 0::2], found[:, 1::2]
