"""Networks and independent truth that many tests share."""

from collections import Counter
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.bases.gaussian import Gaussian
from kan_pwa_plugin.branching.input_splitting import InputSplitting
from kan_pwa_plugin.branching.neuron_splitting import NeuronSplitting
from kan_pwa_plugin.branching.torch_subproblems import TorchSubproblems
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.network.nodes import Curves, Input, Layer
from kan_pwa_plugin.numerics.interval import Interval
from kan_pwa_plugin.search.refinement import CONTRADICTION
from tests.families.models import FAMILIES, example_input

#: For a search that should finish: far more work than it needs, and no clock.
AMPLE = {"timeout": None, "max_subproblems": 10**6}


def rbf_network(widths, seed=0, count=6, width=0.5):
    generator = torch.Generator().manual_seed(seed)
    basis, nodes = Gaussian(torch.linspace(-1.25, 1.25, count), width), [Input((widths[0],))]
    for source, (n, m) in enumerate(zip(widths, widths[1:], strict=False)):
        weight = torch.randn(m, n, count, generator=generator, dtype=torch.float64) / n**0.5 / 1.5
        nodes.append(Layer(torch.zeros(m, dtype=torch.float64), curves=(Curves(source, basis, weight),)))
    return kp.Network(tuple(nodes))


@cache
def family(name, inputs=2, seed=0):
    """A family's torch module in float64, which is the truth, and the network read from it."""
    module = FAMILIES[name](inputs, seed)
    shape = example_input(name, inputs).shape[1:]
    network = kp.load(module, example_input=example_input(name, inputs))
    module = module.double()
    return (lambda x: module(x.reshape(-1, *shape))), network


def box_of(network, lower, upper):
    return Interval(
        *(
            torch.zeros(1, network.inputs, dtype=torch.float64) + torch.as_tensor(side, dtype=torch.float64)
            for side in (lower, upper)
        )
    )


def sample(box, count, seed=0):
    """Points inside a box, on its faces and at its corners."""
    spread = torch.rand(count, box.lower.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    spread[::2] = spread[::2] * 3 - 1
    return (box.lower + box.width * spread).clamp(*box)


def attained(function, box, count=2000, steps=25):
    """The range of ``function`` by sampling, then signed gradient steps from the best samples."""
    x = sample(box, count)
    with torch.no_grad():
        y = function(x)
    outputs = y.shape[1]
    signs = torch.cat([torch.eye(outputs), -torch.eye(outputs)]).double().repeat(4, 1)
    x, seen = x[torch.cat([y, -y], 1).topk(4, dim=0).indices.flatten()], [y]
    for step in range(steps):
        y = function(x.requires_grad_())
        seen.append(y.detach())
        gradient = torch.autograd.grad((y * signs).sum(), x)[0].nan_to_num()
        x = (x.detach() + gradient.sign() * box.width * 0.3 * 1e-3 ** ((step / steps) ** 2)).clamp(*box)
    return torch.cat(seen).amin(0).numpy(), torch.cat(seen).amax(0).numpy()


def assert_contains(result, low, high, noise=0.0):
    """``noise`` allows for the rounding of the truth itself, relative to its size."""
    slack = noise * (1 + np.maximum(abs(low), abs(high)))
    assert CONTRADICTION not in result.notes, "a MILP cut off a real trace, so its encoding or its solver is wrong"
    assert np.isfinite([result.lower, result.upper]).all()
    assert (result.lower <= low + slack).all(), (result.method, result.lower, low)
    assert (result.upper >= high - slack).all(), (result.method, result.upper, high)


def splitting_neurons(root, objective, bounds, memory):
    return NeuronSplitting(TorchSubproblems(root, objective), root, bounds, memory)


@contextmanager
def counted_work():
    """Count what searches do: the subproblems of ``neurons`` and of ``inputs``, and the ``milps``
    and their ``nodes``.
    """
    work, minimise = Counter(), Solver.minimise

    def counting(name, step):
        def counted(self, order, cutoffs, effort):
            before = effort.subproblems
            points = step(self, order, cutoffs, effort)
            work["inputs" if name == "inputs" or self.subproblems.inputs_only else name] += effort.subproblems - before
            return points

        return counted

    def solve(*arguments):
        answer = minimise(*arguments)
        work.update(milps=1, nodes=answer.nodes)
        return answer

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NeuronSplitting, "step", counting("neurons", NeuronSplitting.step))
        patch.setattr(InputSplitting, "step", counting("inputs", InputSplitting.step))
        patch.setattr(Solver, "minimise", solve)
        yield work


def searched(*arguments, max_subproblems=AMPLE["max_subproblems"], **options):
    """``kp.bounds`` without a clock. It fails if ``bab`` bounded no subproblem, or ``milp`` solved no MILP."""
    with counted_work() as work:
        result = kp.bounds(*arguments, max_subproblems=max_subproblems, **options)
    done = {"bab": work["neurons"] + work["inputs"], "milp": work["milps"]}
    assert done.get(result.method) != 0, f"{result.method} ended as {result.status} before any search"
    return result


def width(result):
    return float(np.mean(result.upper - result.lower))
