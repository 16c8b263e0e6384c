"""An abstraction's error bound behind a LayerNorm: sound, within what the ranges imply, and never growing."""

import warnings

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.abstraction.abstraction import form_of
from kan_pwa_plugin.abstraction.error_bounds import ErrorBound
from kan_pwa_plugin.network.editing import errors_as_inputs
from kan_pwa_plugin.numerics.interval import Interval
from tests.tools import attained, box_of, family, rbf_network

CENTRE = torch.tensor([-1.0, 0.0, 0.5, 1.5])


@pytest.mark.filterwarnings("ignore:The error bound")
@pytest.mark.parametrize("radius", [0.1, 2.0])
def test_it_holds_is_within_the_ranges_and_does_not_grow(radius, tmp_path):
    (truth, network), lower, upper = family("fastkan", 4), CENTRE - radius, CENTRE + radius
    own, before = kp.bounds(network, lower, upper), np.inf
    for pieces in 1, 2, 3, 9:
        abstraction = kp.abstract(network, lower, upper, pieces=pieces)
        abstraction.save(tmp_path / "saved.onnx")
        for each in abstraction, kp.load(tmp_path / "saved.onnx"):
            low, high = attained(lambda x, each=each: truth(x) - each(x), box_of(network, lower, upper), 500, 10)
            theirs = kp.bounds(each, lower, upper)
            assert (np.maximum(-low, high) <= each.error_bound).all()
            assert (each.error_bound <= 1.001 * np.maximum(own.upper - theirs.lower, theirs.upper - own.lower)).all()
        assert (abstraction.error_bound <= before).all()
        before = abstraction.error_bound


@pytest.mark.parametrize("seed", range(3))
def test_no_choice_of_errors_moves_a_node_beyond_its_deviation(seed):
    form = form_of(kp.abstract(rbf_network([2, 5, 4, 3], seed), -0.3, 0.3, pieces=3))
    free, errors = errors_as_inputs(form)
    box = Interval(
        *(torch.cat(pair, 1) for pair in zip(box_of(form, -0.3, 0.3), (e[None] for e in errors), strict=True))
    )
    low, high = attained(lambda x: free(x) - form(x[:, :2]), box)
    bound = ErrorBound(form, box_of(form, -0.3, 0.3)).at_outputs().numpy()
    assert (np.maximum(-low, high) <= bound).all() and (bound < 3 * high).all()


def test_a_large_error_is_explained(tmp_path):
    network = family("fastkan", 4)[1]
    with pytest.warns(UserWarning, match=r"unit 0 of .*\(variance\).* products=.keep.* smaller box"):
        abstraction = kp.abstract(network, -1, 1)
    abstraction.save(tmp_path / "saved.onnx")
    assert len(abstraction.notes) == 1 and kp.load(tmp_path / "saved.onnx").notes == abstraction.notes
    with pytest.warns(UserWarning, match=r"at unit \d+ of node \d. Use more pieces"):
        kp.abstract(rbf_network([8, 5, 4, 1]), -2, 2, pieces=1)
    with warnings.catch_warnings(action="error"):
        assert kp.abstract(network, CENTRE - 0.01, CENTRE + 0.01).notes == ()
