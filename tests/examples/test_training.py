"""Each of the paper's benchmarks can be trained."""

import numpy as np
import pytest
import torch
from paper.benchmarks import BENCHMARKS
from paper.datasets import temperatures
from paper.training import heat_loss, heat_solution, train

import kan_pwa_plugin as kp

# The paper's Table I, in order.
PARAMETERS = [20, 30, 60, 70, 70, 100, 140, 260, 420, 1010, 1312, 3616, 22272, 53248]


@pytest.mark.parametrize("name, parameters", list(zip(BENCHMARKS, PARAMETERS, strict=True)))
def test_a_few_steps_give_a_network_of_the_papers_size(name, parameters):
    benchmark = BENCHMARKS[name]
    if benchmark.package:
        pytest.importorskip(benchmark.package)
    model, error = train(benchmark, 3, 40)
    assert np.isfinite(error) and sum(weight.numel() for weight in model.parameters()) == parameters
    x = torch.rand(8, benchmark.widths[0])
    torch.testing.assert_close(kp.load(model.state_dict())(x), model(x), atol=1e-4, rtol=0)


def test_training_learns_and_repeats():
    errors = [train(BENCHMARKS["fxy"], steps, 400)[1] for steps in (1, 200, 200)]
    assert errors[1] == errors[2] < errors[0] / 5


def test_the_heat_loss_vanishes_only_at_the_solution():
    assert heat_loss(heat_solution) < 1e-8
    assert heat_loss(lambda points: heat_solution(points) + 0.1) > 1e-3  # the edge alone tells these apart
    assert heat_loss(lambda points: 2 * heat_solution(points)) > 0.1  # and here, the inside alone


def test_a_forecast_continues_its_window():
    pytest.importorskip("vega_datasets")
    past, future = temperatures(200, np.random.default_rng(0))
    assert np.abs(future[:, 0] - past[:, -1]).mean() < np.abs(future[:, -1] - past[:, -1]).mean() / 2
