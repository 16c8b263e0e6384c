"""What a trace loses is refused, and what it keeps is read in float64."""

import operator
import random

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


def scripted(body):
    return torch.jit.CompilationUnit(f"def f(x):\n    h = x * 1\n    {body}\n    return h\n").f


class Declared(torch.autograd.Function):
    @staticmethod
    def forward(_context, x):
        return x.clamp(max=FAR)

    @staticmethod
    def symbolic(graph, x):
        return graph.op("Identity", x)


TWICE = torch.tensor([0, 0])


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
        (branch(lambda x: scripted("pass")(x).max() > FAR), "into Python"),
        (branch(lambda x: torch.autograd.Variable(x).max() > FAR), "into Python"),
        (scripted(f"h.view(-1).clamp_(max={FAR})"), "TorchScript"),
        (branch(lambda x: torch.rand(1) < 1e-6), "random"),
        (branch(lambda x: random.random() < 1e-9), "random"),
        (changed(lambda h: h.apply_(lambda value: min(value, FAR))), "apply_"),
        (lambda x: x.index_add(1, TWICE, (x - FAR).relu()), "index_add"),
        (lambda x: x.index_put((x > FAR,), x.new_tensor(FAR), accumulate=True), "accumulate"),
        (lambda x: nn.functional.cosine_similarity(x, x + 1), "cosine_similarity"),
        (lambda x: torch.inverse(x[:, None] * x[..., None] + torch.eye(2)), "weights alone"),
        (Declared.apply, "symbolic"),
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


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x // 3,
        lambda x: (x.long() // 3).to(x.dtype),
        lambda x: x[:, : x.shape[1] // 2],
        lambda x: x.trunc(),
        lambda x: x.tanh().cosh().cumprod(1),
        lambda x: torch.cdist(x, torch.eye(2).to(x)),
        lambda x: nn.functional.rms_norm(x, (2,), eps=0.5),
        lambda x: x @ torch.linalg.solve(torch.eye(2).to(x) + 1, torch.ones(2, 1).to(x)),
    ],
)
def test_calls_that_the_exporter_lacks_or_alters(function):
    torch.testing.assert_close(load(function)(X), function(X), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / (x.abs() + torch.finfo(x.dtype).eps),
        lambda x: (1 - x.clamp(max=1 - torch.finfo(x.dtype).eps)).log(),
        changed(lambda h: clamp(h.float())),
        changed(lambda h: clamp(h.double())),
    ],
)
def test_a_forward_pass_that_depends_on_the_type_is_read_in_its_own(function):
    x = torch.cat([X, X * 1e-7]).float()
    torch.testing.assert_close(load(function)(x.double()).float(), function(x))


def test_a_float64_module_with_operators_that_onnxruntime_has_in_float32_only():
    model = nn.Sequential(nn.Linear(2, 2), Apply(torch.erf)).double()
    torch.testing.assert_close(kp.load(model)(X), model(X).detach(), rtol=1e-12, atol=0)


def test_constants_fold_in_float64_and_counterexamples_replay():
    def function(x):
        return torch.erf(x * torch.tensor(0.1).exp()) + 0.3

    network = load(function)
    assert not network.assumptions
    expected = torch.erf(X * torch.tensor(0.1, dtype=torch.float64).exp()) + 0.3
    torch.testing.assert_close(network(X), expected, rtol=1e-14, atol=0)
    declared = "".join(f"(declare-const {kind}_{i} Real)" for kind in "XY" for i in (0, 1))
    box = "".join(f"(assert (>= X_{i} 0))(assert (<= X_{i} 1))" for i in (0, 1))
    assert kp.verify(network, f"{declared}{box}(assert (>= Y_0 1))", None, max_subproblems=100).verdict == "sat"


@pytest.mark.parametrize(
    ("function", "note"),
    [
        (lambda x: x @ torch.ones(2, 2, dtype=torch.float32), "could not be traced in float64"),
        (lambda x: nn.functional.leaky_relu(x, 0.1), "rounds some constants"),
    ],
)
def test_rounded_constants_are_declared(function, note):
    assert note in " ".join(load(function).assumptions)
