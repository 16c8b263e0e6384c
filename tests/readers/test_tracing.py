"""What a trace loses is refused, and what it keeps is read in float64."""

import operator

import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from tests.families.layers import Apply

FAR = 2.0**24  # beyond every probe
X = torch.tensor([[0.5, -2.0], [3 * FAR, 2 * FAR], [-FAR, 5 * FAR]], dtype=torch.float64)


def load(function):
    return kp.load(Apply(function), example_input=torch.zeros(1, 2))


def changed(change, read=lambda h: h):
    def forward(x):
        h = x * 1
        result = read(h)
        change(h)
        return result

    return forward


def clamp(h):
    return h.clamp_(max=FAR)


def branch(condition):
    return lambda x: x.clamp(max=FAR) if condition(x) else x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (changed(lambda h: clamp(h.view(-1))), "changed in place"),
        (changed(lambda h: clamp(h.detach())), "changed in place"),
        (changed(lambda h: clamp(h.T[0])), "changed in place"),
        (changed(lambda h: clamp(h[:, None])), "changed in place"),
        (changed(lambda h: clamp(h.split(1, 1)[0])), "changed in place"),
        (changed(clamp, lambda h: h[:, :1]), "changed in place"),
        (changed(lambda h: torch.clamp(h, max=FAR, out=h.view(h.shape))), "changed in place"),
        (changed(lambda h: clamp(h.data)), r"\.data"),
        (changed(lambda h: setattr(h, "data", h.clamp(max=FAR))), r"\.data"),
        (lambda x: x + (x - FAR).relu().data, r"\.data"),
        (lambda x: x + torch.tensor((x - FAR).relu()), "holds constant"),
        (branch(lambda x: len(x[x > FAR])), "a size that depends"),
        (branch(lambda x: (x > FAR).nonzero().numel()), "a size that depends"),
        (branch(lambda x: (2 * x.masked_select(x > FAR)).shape[0]), "a size that depends"),
        (branch(lambda x: torch.is_nonzero((x > FAR).any())), "is_nonzero"),
        (branch(lambda x: True in (x > FAR)), "into Python"),
        (lambda x: nn.functional.softplus(x, threshold=12), "threshold"),
        (lambda x: x if torch.jit.is_tracing() else x.clamp(max=5000), "not read faithfully"),
    ],
)
def test_what_a_trace_loses_is_refused(function, message):
    with pytest.raises(kp.ModelError, match=message):
        load(function)


def test_inference_mode_hides_nothing():
    with torch.inference_mode(), pytest.raises(kp.ModelError, match="changed in place"):
        load(changed(lambda h: clamp(h.view(-1))))


CHANGES = {
    "whole": clamp,
    "column": lambda h: clamp(h[:, 0]),
    "columns": lambda h: clamp(h[..., :1]),
    "nested": lambda h: clamp(h[:, :2][:, 1]),
    "twice": lambda h: clamp(h[:, 0].mul_(2)),
    "last": lambda h: clamp(h[:, h.shape[1] - 1]),
    "mask": lambda h: operator.setitem(h, h > FAR, FAR),
    "assigned": lambda h: operator.setitem(h, (slice(None), 0), h[:, 0].clamp(max=FAR)),
    "added": lambda h: operator.iadd(h, h.clamp(min=FAR) - FAR),
    "added to a column": lambda h: operator.setitem(h, (..., 0), operator.iadd(h[:, 0], (h[:, 1] - FAR).relu())),
    "relu": nn.ReLU(inplace=True),
}


@pytest.mark.parametrize("name", CHANGES)
def test_changes_in_place_that_a_trace_keeps(name):
    function = changed(CHANGES[name])
    torch.testing.assert_close(load(function)(X), function(X))


def test_constants_fold_in_float64_and_counterexamples_replay():
    def function(x):
        return torch.erf(x * torch.tensor(0.1).exp()) + 0.3

    network = load(function)
    assert not network.assumptions
    expected = torch.erf(X * torch.tensor(0.1, dtype=torch.float64).exp()) + 0.3
    torch.testing.assert_close(network(X), expected, rtol=1e-14, atol=0)
    declared = "".join(f"(declare-const {kind}_{i} Real)" for kind in "XY" for i in (0, 1))
    box = "".join(f"(assert (>= X_{i} 0))(assert (<= X_{i} 1))" for i in (0, 1))
    assert kp.verify(network, f"{declared}{box}(assert (>= Y_0 1))").verdict == "sat"


@pytest.mark.parametrize(
    ("function", "note"),
    [
        (lambda x: x @ torch.ones(2, 2, dtype=torch.float32), "could not be traced in float64"),
        (lambda x: nn.functional.leaky_relu(x, 0.1), "rounds some constants"),
    ],
)
def test_rounded_constants_are_declared(function, note):
    assert note in " ".join(load(function).assumptions)
